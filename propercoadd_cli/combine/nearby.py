"""A maximum filter by doubling, many times as fast on a cell as scipy's."""

import numpy as np

from propercoadd_cli.jit import compiled


def largest_nearby(image: np.ndarray, reach: int) -> np.ndarray:
    """The largest value within `reach` pixels along both axes, as float32."""
    largest = np.empty(image.shape, np.float32)
    _filter(np.ascontiguousarray(image, np.float32), reach, largest)
    return largest


@compiled
def _filter(image: np.ndarray, reach: int, largest: np.ndarray) -> None:
    """The image lies in one long line, with a border of -inf, so that both axes are the same but for their stride."""
    rows, columns = image.shape
    width = columns + 2 * reach
    length = (rows + 2 * reach + 1) * width
    line, other = np.empty(length, np.float32), np.empty(length, np.float32)
    for k in range(length):
        line[k] = -np.inf
    for y in range(rows):
        row = line[(y + reach) * width + reach :]
        for x in range(columns):
            row[x] = image[y, x]
    for stride in (1, width):
        covered = 1
        while covered <= 2 * reach:
            step = min(covered, 2 * reach + 1 - covered)
            length, covered, ahead = length - step * stride, covered + step, line[step * stride :]
            for k in range(length):
                other[k] = line[k] if line[k] > ahead[k] else ahead[k]
            line, other = other, line
    for y in range(rows):
        row = line[y * width :]
        for x in range(columns):
            largest[y, x] = row[x]
