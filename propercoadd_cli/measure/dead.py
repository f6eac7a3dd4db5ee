"""Parts of a frame that show no sky, although no mask says so."""

import numpy as np

from propercoadd_cli.deferred import ndimage
from propercoadd_cli.jit import compiled
from propercoadd_cli.measure.blocks import BLOCK, robust_scatter, sample
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.scan import nth_smallest

FLAT_PATCH = 3  # blocks a side; whole-number noise of 0.4 or more hardly ever leaves so many pixels equal
WIDEST_STRIP = 12  # blocks
DARK = 1.5  # of a pixel's noise
SEGMENT = 64  # rows of a column that are judged together
SEGMENTS_IN_A_RUN = 4  # longer than a trailed star, and than chance
SEGMENT_SIGMAS = 2.5
SEGMENT_CLIP = 2.0  # of a pixel's noise: bounds what a star adds


def flat_patches(flat: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Patches of one value, such as padding, with the blocks around them that they may fill in part."""
    if np.count_nonzero(flat) < FLAT_PATCH**2:
        return np.zeros_like(flat)
    inside = ndimage.minimum_filter(flat | empty, FLAT_PATCH, mode="nearest")
    return ndimage.maximum_filter(ndimage.maximum_filter(inside, FLAT_PATCH) & flat, 3)


def dark_edges(means: np.ndarray, usable: np.ndarray, shape: tuple[int, int], noise: float) -> np.ndarray:
    """Strips along the edges that end in a step up to the sky: overscan, or a detector that has yet to settle."""
    dark = np.zeros_like(usable)
    rows, columns = (-(-side // BLOCK) for side in shape)
    if min(rows, columns) >= 4 * WIDEST_STRIP:
        _mark_dark_edges(means, usable, rows, columns, noise, dark)
    return dark


@compiled
def _mark_dark_edges(
    means: np.ndarray, usable: np.ndarray, rows: int, columns: int, noise: float, dark: np.ndarray
) -> None:
    profile, values = np.empty(2 * WIDEST_STRIP), np.empty(max(rows, columns))
    for edge in range(4):
        is_side = edge >= 2
        length, lines = (rows, columns) if is_side else (columns, rows)
        first, inward = (lines - 1, -1) if edge % 2 else (0, 1)
        for depth in range(len(profile)):
            line, count = first + inward * depth, 0
            for k in range(length):
                y, x = (k, line) if is_side else (line, k)
                values[count] = means[y, x]
                count += usable[y, x]
            profile[depth] = nth_smallest(values[:count], count // 2) if count else np.inf
        for depth in range(_dark_width(profile, noise)):
            for k in range(length):
                y, x = (k, first + inward * depth) if is_side else (first + inward * depth, k)
                dark[y, x] = True


@compiled
def _dark_width(profile: np.ndarray, noise: float) -> int:
    """From the median of each line of blocks, counted from an edge; it is infinite where a line has none."""
    inner, steps = np.empty(WIDEST_STRIP), np.empty(WIDEST_STRIP - 1)
    for k in range(WIDEST_STRIP):
        inner[k] = profile[WIDEST_STRIP + k]
        if inner[k] == np.inf:
            return 0
        if k:
            steps[k - 1] = inner[k] - inner[k - 1]
    # The sky's own slope, as the lines farther in show it, is no step.
    slope, sky = max(nth_smallest(steps, len(steps) // 2), 0.0), nth_smallest(inner, len(inner) // 2)
    for width in range(WIDEST_STRIP):
        is_low = sky - profile[width] > DARK * noise + 2 * slope * (1.5 * WIDEST_STRIP - width)
        if not is_low and profile[width] < np.inf:
            return width if width and profile[width] - profile[width - 1] > DARK * noise / 4 else 0
    return 0


def bad_columns(image: np.ndarray) -> tuple[Box, ...]:
    """Long runs of a normalised frame's columns that are warmer or colder than the columns on both sides.

    At about one sigma a pixel they escape the rejection of outliers, yet add up to false sources.
    """
    height, width = image.shape
    if height < SEGMENT * SEGMENTS_IN_A_RUN or width < SEGMENT:
        return ()
    sums = np.zeros((height // SEGMENT, width), np.float32)
    _sum_segments(image, sums)
    left, right = sums[:, 2:-2] - sums[:, :-4], sums[:, 2:-2] - sums[:, 4:]
    limit = SEGMENT_SIGMAS * max(robust_scatter(sample(left.ravel(), 3000)), SEGMENT**0.5)
    boxes = []
    for odd in (np.minimum(left, right) > limit, np.maximum(left, right) < -limit):
        for x in np.flatnonzero(np.count_nonzero(odd, axis=0) >= SEGMENTS_IN_A_RUN).tolist():
            # One segment that falls short does not end a run, and a run may begin within the segment before it.
            places = np.flatnonzero(odd[:, x])
            for run in np.split(places, np.flatnonzero(np.diff(places) > 2) + 1):
                if len(run) >= SEGMENTS_IN_A_RUN:
                    start, end = int(run[0] - 1) * SEGMENT, int(run[-1] + 2) * SEGMENT
                    boxes.append(Box(x + 2, x + 3, max(start, 0), min(end, height)))
    return tuple(boxes)


@compiled
def _sum_segments(image: np.ndarray, sums: np.ndarray) -> None:
    clip = np.float32(SEGMENT_CLIP)
    for y in range(len(sums) * SEGMENT):
        line, total = image[y], sums[y // SEGMENT]
        for x in range(len(line)):
            value = line[x] if line[x] == line[x] else np.float32(0)
            value = clip if value > clip else value
            total[x] += -clip if value < -clip else value


def covering_boxes(marked: np.ndarray, shape: tuple[int, int]) -> tuple[Box, ...]:
    """Rectangles of pixels that cover the marked blocks and do not overlap."""
    if not marked.any():
        return ()
    starts = np.flatnonzero(np.r_[True, (marked[1:] != marked[:-1]).any(axis=1)])
    boxes = (
        Box(*(BLOCK * int(edge) for edge in (x0, x1, y0, y1))).overlap(Box.of(shape))
        for y0, y1 in zip(starts, [*starts[1:], len(marked)], strict=True)
        for x0, x1 in np.flatnonzero(np.diff(np.r_[False, marked[y0], False])).reshape(-1, 2)
    )
    return tuple(box for box in boxes if not box.is_empty)
