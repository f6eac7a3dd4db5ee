"""The level at which stars stop getting brighter, where no keyword tells it or the keyword is too high."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.jit import compiled
from propercoadd_cli.measure.blocks import BLOCK, Blocks, flag_rows
from propercoadd_cli.model.connected import take_group, touching_groups
from propercoadd_cli.model.frame import SATURATED, Pixels
from propercoadd_cli.model.scan import any_set, find_above

LOWEST_CEILING = 30.0  # sigmas above the sky; below it noise alone can flatten a top
OBJECTS = 12  # the brightest ones that are looked at
HALF_WINDOW = 40
TOP = 0.94  # of the peak: flat-fielding leaves a clipped top about this even
CORE, SKIRT = 0.5, 0.1  # of the peak
FLAT_SHARE = 0.22  # of the area above half the peak that lies in the top; a Gaussian has 0.09, a Moffat less
FLAT_PIXELS = 5  # four can be the centre of a star that sits on a pixel's corner
MARGIN = 0.9  # of an uneven ceiling: other stars clip a little lower
STARLIKE = 0.09  # a block's mean over its peak: a lone hot pixel gives a sixteenth, and any star more
TIED_PIXELS, TIED_SHARE = 3, 0.08  # exactly at the peak, and their share of the core: more than rounding gives
SAME_CEILING = 0.8, 1.15  # how far flat-fielding moves the ceiling from star to star
UNCLIPPED = 0.02, 0.7  # of the ceiling: stars that show the PSF's own top
_USUAL_SATURATED = 2**16  # pixels; a frame with more is searched twice
USUAL_TOP = 0.4  # the most area that their tops have, over that of a clipped one


class _Bright(NamedTuple):
    """Blocks that hold more than a hot pixel."""

    rows: np.ndarray
    columns: np.ndarray
    heights: np.ndarray  # of their peaks, above the sky


class _Top(NamedTuple):
    height: float  # above the sky
    tied: int  # pixels exactly at the peak
    top: int  # pixels near the peak
    core: int  # pixels above half of it
    skirt: int  # pixels above a tenth

    @property
    def is_flat(self) -> bool:
        return self.top >= FLAT_PIXELS and self.top >= FLAT_SHARE * self.core and self.skirt > 1.3 * self.core


def measure_saturation(pixels: Pixels, blocks: Blocks, sky: float, noise: float) -> float:
    """The ceiling of the pixels that are not flagged, or infinity if the stars show none."""
    lowest = LOWEST_CEILING * noise
    bright = _starlike(blocks, sky, lowest)
    if not len(bright.heights):
        return np.inf
    height = float(bright.heights.max())
    tops = _tops(pixels, bright, sky, height / 2, np.inf)
    highest = [top for top in tops if top.height == height]
    tied = sum(top.tied for top in highest)
    is_clipped = tied >= TIED_PIXELS and tied >= TIED_SHARE * sum(top.core for top in highest)
    if is_clipped and any(top.skirt > top.tied for top in highest):
        return float(blocks.peak[bright.rows, bright.columns].max())
    flat = [top for top in tops if top.is_flat]
    if not flat:
        return np.inf
    ceiling = max(top.height for top in flat)
    flat = [top for top in flat if top.height > SAME_CEILING[0] * ceiling]
    if any(top.height > SAME_CEILING[1] * ceiling and top.core >= 2 * FLAT_PIXELS for top in tops):
        return np.inf
    # Trailed and defocused stars are flat at any brightness; clipped ones only at the ceiling.
    fainter = _tops(pixels, bright, sky, UNCLIPPED[0] * ceiling, UNCLIPPED[1] * ceiling)
    usual = [top.top for top in fainter if top.skirt >= FLAT_PIXELS]
    if not usual or np.median(usual) > USUAL_TOP * max(top.top for top in flat):
        return np.inf
    return sky + MARGIN * min(top.height for top in flat)


def saturated_pixels(pixels: Pixels, level: float, highest: float = np.inf) -> np.ndarray:
    """The rows and columns of the pixels that are flagged as saturated or reach `level`. No good one tops `highest`."""
    limit = np.float32(level if level < np.finfo(np.float32).max else np.inf)
    if (limit == np.inf or limit > highest) and pixels.flags is None:
        return np.zeros((2, 0), np.intp)
    evidence, places = (pixels.image, flag_rows(pixels), limit), np.empty((2, _USUAL_SATURATED), np.intp)
    if (count := _list_saturated(*evidence, places)) > _USUAL_SATURATED:
        places = np.empty((2, count), np.intp)
        _list_saturated(*evidence, places)
    return places[:, :count]


@compiled
def _list_saturated(image: np.ndarray, flags: np.ndarray, limit: np.float32, places: np.ndarray) -> int:
    """Lists as many as `places` holds, and counts all."""
    width = image.shape[1]
    count, marks, in_row = 0, np.empty(width, np.uint8), np.empty(width, np.intp)
    for y in range(len(image)):
        line, flagged = image[y], flags[y % len(flags)]
        for x in range(width):
            marks[x] = np.uint8(line[x] >= limit) | flagged[x] & np.uint8(SATURATED)
        for k in range(find_above(marks, np.uint8(0), in_row) if any_set(marks) else 0):
            if count < places.shape[1]:
                places[0, count], places[1, count] = y, in_row[k]
            count += 1
    return count


def saturated_cores(places: np.ndarray) -> np.ndarray:
    """Rows x, y and radius of the connected patches among `places`, largest first."""
    if not places.size:
        return np.zeros((3, 0))
    cells = places // BLOCK
    cells -= cells.min(axis=1, keepdims=True)
    touched = np.zeros(cells.max(axis=1) + 1, bool)
    touched[tuple(cells)] = True
    grouped, starts = touching_groups(touched)
    labels = np.empty(touched.shape, np.intp)
    labels[tuple(grouped)] = np.repeat(np.arange(len(starts)), np.diff(starts, append=grouped.shape[1]))
    patch = labels[tuple(cells)]
    # A pixel counts by the lengths of its row and its column, so that a bleed trail hardly moves the centre.
    weight = np.ones(len(patch))
    for line in places:
        _, which, length = np.unique(patch * (int(line.max()) + 1) + line, return_inverse=True, return_counts=True)
        weight *= length[which] ** 2.0
    y, x = (np.bincount(patch, weight * line) / np.bincount(patch, weight) for line in places)
    radius = np.sqrt(np.bincount(patch) / np.pi)
    return np.array([x, y, radius])[:, np.argsort(-radius, kind="stable")]


def _starlike(blocks: Blocks, sky: float, lowest: float) -> _Bright:
    rows, columns = np.divmod(np.flatnonzero((blocks.peak > sky + lowest) & (blocks.count > 0)), blocks.peak.shape[1])
    heights = blocks.peak[rows, columns].astype(np.float64) - sky
    is_wide = blocks.mean[rows, columns] - sky > STARLIKE * heights
    return _Bright(rows[is_wide], columns[is_wide], heights[is_wide])


def _tops(pixels: Pixels, bright: _Bright, sky: float, lowest: float, highest: float) -> list[_Top]:
    """The brightest objects that peak between two heights above the sky."""
    rows, columns, heights = (values[bright.heights > lowest] for values in bright)
    table = np.empty((OBJECTS, len(_Top._fields)))
    count = _find_tops(pixels.image, flag_rows(pixels), rows, columns, heights, float(sky), float(highest), table)
    return [_Top(height, *map(int, areas)) for height, *areas in table[:count].tolist()]


@compiled
def _find_tops(
    image: np.ndarray,
    flags: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    heights: np.ndarray,
    sky: float,
    highest: float,
    table: np.ndarray,
) -> int:
    """Fills rows of `table` with the fields of a _Top, and returns their number. `heights` is used up."""
    count = 0
    for _ in range(OBJECTS if highest == np.inf else 6 * OBJECTS):
        height, row, column = 0.0, 0, 0
        for k in range(len(heights)):
            if heights[k] > height:
                height, row, column = heights[k], rows[k], columns[k]
        if height == 0 or count == OBJECTS:
            break
        for k in range(len(heights)):
            heights[k] *= max(abs(rows[k] - row), abs(columns[k] - column)) > HALF_WINDOW // BLOCK
        if height < highest:
            count += _measure_top(image, flags, row * BLOCK, column * BLOCK, sky, height, table[count])
    return count


@compiled
def _measure_top(
    image: np.ndarray, flags: np.ndarray, y: int, x: int, sky: float, height: float, fields: np.ndarray
) -> bool:
    """The object that peaks in the block at (x, y); False if its top is already flagged."""
    y0, x0 = max(y - HALF_WINDOW, 0), max(x - HALF_WINDOW, 0)
    window = image[y0 : y + BLOCK + HALF_WINDOW, x0 : x + BLOCK + HALF_WINDOW]
    skirt, places = np.zeros(window.shape, np.uint8), np.empty((2, window.size), np.intp)
    count, in_top, peak, peak_y, peak_x = 0, 0, -np.inf, 0, 0
    for i in range(window.shape[0]):
        for j in range(window.shape[1]):
            value, flag = window[i, j] - sky, flags[(y0 + i) % len(flags), x0 + j]
            blocks_away = max(abs((y0 + i - y) // BLOCK), abs((x0 + j - x) // BLOCK))
            if flag & SATURATED or (flag and value > height and blocks_away <= 1):
                return False  # the rim of a masked top is level too
            if not flag and value > SKIRT * height:
                skirt[i, j], places[0, count], places[1, count] = 1, i, j
                count, in_top = count + 1, in_top + (value >= TOP * height)
                if value > peak and blocks_away == 0:
                    peak, peak_y, peak_x = value, i, j
    if in_top > 2:  # else it is not flat, whoever else is in the window
        count = int(take_group(skirt, peak_y, peak_x, np.bool_(False), places, np.intp(0)))
    tied, top, core = 0, 0, 0
    for k in range(count):
        value = window[places[0, k], places[1, k]] - sky
        tied, top, core = tied + (value >= height), top + (value >= TOP * height), core + (value >= CORE * height)
    fields[0], fields[1], fields[2], fields[3], fields[4] = height, tied, top, core, count
    return True
