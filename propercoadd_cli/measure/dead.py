"""Parts of a frame that show no sky, although no mask says so."""

from itertools import product
from math import ceil, log, sqrt

import numpy as np

from propercoadd_cli.compiled.sky import sum_segments
from propercoadd_cli.deferred import ndimage
from propercoadd_cli.measure.blocks import BLOCK, median, robust_scatter, row_medians, sample
from propercoadd_cli.model.box import Box

FLAT_PATCH = 3  # blocks a side; whole-number noise of 0.4 or more hardly ever leaves so many pixels equal
CHANCE_PATCHES = 1e-4  # a frame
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
    # A sky of few photons leaves blocks of zeros by chance. How often shows between two blocks that vary.
    varied = ~(flat | empty)
    between = flat[:, 1:-1][varied[:, :-2] & varied[:, 2:]]
    chance = (np.count_nonzero(between) + 0.5) / (between.size + 1)
    side = max(FLAT_PATCH, ceil(sqrt(log(CHANCE_PATCHES / flat.size) / log(chance)))) | 1
    inside = ndimage.minimum_filter(flat | empty, side, mode="mirror")
    return ndimage.maximum_filter(ndimage.maximum_filter(inside, side) & flat, 3)


def dark_edges(means: np.ndarray, usable: np.ndarray, shape: tuple[int, int], noise: float) -> np.ndarray:
    """Strips along the edges that end in a step up to the sky: overscan, or a detector that has yet to settle."""
    dark = np.zeros_like(usable)
    rows, columns = (-(-side // BLOCK) for side in shape)
    if min(rows, columns) >= 4 * WIDEST_STRIP:
        planes = [plane[:rows, :columns] for plane in (means, usable, dark)]
        for is_side, inward in product((False, True), (1, -1)):
            level, seen, marks = ((plane.T if is_side else plane)[::inward] for plane in planes)
            lines = np.where(seen[: 2 * WIDEST_STRIP], level[: 2 * WIDEST_STRIP], np.nan)
            marks[: _dark_width(row_medians(lines, np.inf).astype(float), noise)] = True
    return dark


def _dark_width(profile: np.ndarray, noise: float) -> int:
    """From the median of each line of blocks, counted from an edge; it is infinite where a line has none."""
    inner = profile[WIDEST_STRIP:]
    if inner.max() == np.inf:
        return 0
    # The sky's own slope, as the lines farther in show it, is no step.
    slope, sky = max(median(np.diff(inner)), 0.0), median(inner)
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
    sums = sum_segments(image, SEGMENT, SEGMENT_CLIP)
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
