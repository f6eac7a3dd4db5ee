"""The level at which stars stop getting brighter, where no keyword tells it or the keyword is too high."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.deferred import ndimage
from propercoadd_cli.measure.blocks import BLOCK, Blocks
from propercoadd_cli.model.frame import SATURATED, Pixels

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
    if pixels.flags is not None and np.bitwise_or.reduce(pixels.flags, axis=None) & SATURATED:
        places = [np.flatnonzero((pixels.flags & SATURATED).astype(bool))]
    else:
        places = [np.zeros(0, np.intp)]
    if limit < np.inf and (limit <= highest or pixels.flags is not None):
        places.append(np.flatnonzero(pixels.image >= limit))
    return np.array(np.divmod(np.unique(np.concatenate(places)), pixels.image.shape[1]))


def saturated_cores(places: np.ndarray) -> np.ndarray:
    """Rows x, y and radius of the connected patches among `places`, largest first."""
    if not places.size:
        return np.zeros((3, 0))
    cells = places // BLOCK
    cells -= cells.min(axis=1, keepdims=True)
    touched = np.zeros(cells.max(axis=1) + 1, bool)
    touched[tuple(cells)] = True
    patch = ndimage.label(touched, np.ones((3, 3)))[0][tuple(cells)].astype(np.intp) - 1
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
    tops: list[_Top] = []
    for _ in range(OBJECTS if highest == np.inf else 6 * OBJECTS):
        if not len(heights) or len(tops) == OBJECTS:
            break
        first = heights.argmax()
        row, column, height = int(rows[first]), int(columns[first]), float(heights[first])
        if height < highest and (top := _measure_top(pixels, row * BLOCK, column * BLOCK, sky, height)):
            tops.append(top)
        apart = np.maximum(np.abs(rows - row), np.abs(columns - column)) > HALF_WINDOW // BLOCK
        rows, columns, heights = rows[apart], columns[apart], heights[apart]
    return tops


def _measure_top(pixels: Pixels, y: int, x: int, sky: float, height: float) -> _Top | None:
    """The object that peaks in the block at (x, y); None if its top is already flagged."""

    def around(reach: int) -> tuple[slice, slice]:
        return np.s_[max(y - reach, 0) : y + BLOCK + reach, max(x - reach, 0) : x + BLOCK + reach]

    window = around(HALF_WINDOW)
    light = pixels.image[window].astype(float) - sky
    if pixels.flags is not None:
        masked = pixels.image[around(BLOCK)][pixels.flags[around(BLOCK)] > 0].astype(float) - sky
        if (pixels.flags[window] & SATURATED).any() or (masked > height).any():
            return None  # the rim of a masked top is level too
        light[pixels.flags[window] > 0] = 0
    skirt = light > SKIRT * height
    # Only a top that may be flat or clipped need be parted from the others in the window.
    if np.count_nonzero(light >= TOP * height) >= FLAT_PIXELS or np.count_nonzero(light >= height) > 1:
        labels, block = ndimage.label(skirt)[0], np.s_[y - window[0].start :, x - window[1].start :]
        skirt = labels == labels[block][:BLOCK, :BLOCK].flat[light[block][:BLOCK, :BLOCK].argmax()]
    light = light[skirt]
    tied, top, core = (int(np.count_nonzero(light >= share * height)) for share in (1, TOP, CORE))
    return _Top(height, tied, top, core, len(light))
