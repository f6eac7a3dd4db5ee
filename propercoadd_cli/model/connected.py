"""Groups of marked pixels that touch. For sparse masks this is far quicker than scipy's labels, and frees the GIL."""

import numpy as np

from propercoadd_cli.jit import compiled
from propercoadd_cli.model.scan import find_above


def touching_groups(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the marked pixels, group by group, and where each group starts. Corners count."""
    left = np.array(marked, bool, order="C").view(np.uint8)
    places = np.empty((2, np.count_nonzero(left)), np.intp)
    starts = np.empty(places.shape[1], np.intp)
    return places, starts[: _take_all(left, places, starts)]


@compiled
def take_group(left: np.ndarray, y: int, x: int, corners: np.bool_, places: np.ndarray, count: np.intp) -> np.intp:
    """Move the group at (x, y) from the mask `left` to `places`, which holds `count` pixels. Returns the new count."""
    rows, columns = left.shape
    places[0, count], places[1, count], left[y, x] = y, x, 0
    done, count = count, count + 1
    while done < count:
        y, x, done = places[0, done], places[1, done], done + 1
        for i in range(max(y - 1, 0), min(y + 2, rows)):
            for j in range(max(x - 1, 0), min(x + 2, columns)):
                if left[i, j] and (corners or i == y or j == x):
                    places[0, count], places[1, count], left[i, j] = i, j, 0
                    count += 1
    return count


@compiled
def _take_all(left: np.ndarray, places: np.ndarray, starts: np.ndarray) -> int:
    groups, count, in_row = 0, np.intp(0), np.empty(left.shape[1], np.intp)
    for y in range(len(left)):
        for k in range(find_above(left[y], np.uint8(0), in_row)):
            if left[y, in_row[k]]:
                starts[groups] = count
                groups, count = groups + 1, take_group(left, y, in_row[k], np.bool_(True), places, count)
    return groups
