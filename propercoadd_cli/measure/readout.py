"""Steps between amplifiers, and banded rows or columns. They are too sharp for the smooth sky, and add up to sources.

Each function looks at rows; it is given the transposed frame for columns. Lengths are in pixels, unless said.
"""

from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled.sky import mask_sources, summarise_blocks
from propercoadd_cli.deferred import ndimage
from propercoadd_cli.measure.blocks import BLOCK, Blocks, robust_scatter, row_medians
from propercoadd_cli.measure.sky import LONGEST_WING, SOURCE_SIGMAS, measure_sky
from propercoadd_cli.model.bands import Band, add_bands
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Pixels

SMALLEST_FRAME = 128
SAMPLES = 12  # blocks in each quarter of a row, for the first look
SIGMAS = 5.0
SUSPECT_SIGMAS = 4.7  # for a closer look, which noise asks for in one large frame of a hundred
FAINTEST = 0.1  # of a pixel's noise; bands so faint add 3% to the errors of stars
STEP_REACH = 32  # rows on either side that a step is measured on
CURVED, SLOPE = 5, 1  # degrees of the sky there: to tell a step from a nebula's rim, and to measure its height
BAND_SCALE = 16.0  # the sigma of a Gaussian; what is wider is left to the smooth sky, or is a galaxy
THIN_MASK = 1.0  # blocks around a source: half the smooth sky's, as each row needs blank pixels of its own
CHUNK = 256  # rows at a time
# The rise over a row of blocks, less that which the slopes before and after it foretell.
_RISE = np.r_[-np.ones(4), 0, np.ones(4)] / 4
_STEP_FILTER = np.convolve(_RISE, np.r_[-0.5, np.zeros(4), 1, np.zeros(4), -0.5])


class _Look(NamedTuple):
    is_banded: bool
    suspects: list[int]  # rows near which there may be a step


def remove_readout(pixels: Pixels, blocks: Blocks, usable: np.ndarray, noise: float) -> tuple[tuple[Band, ...], Blocks]:
    """The pattern, and the blocks of the frame without it. A frame with none costs only a look at some blocks."""
    image = pixels.image
    if min(image.shape) < SMALLEST_FRAME:
        return (), blocks
    whole = np.s_[: image.shape[0] // BLOCK, : image.shape[1] // BLOCK]
    means, seen = blocks.mean[whole], usable[whole]
    rows, columns = _look(means, seen, noise), _look(means.T, seen.T, noise)
    if not any((*rows, *columns)):
        return (), blocks
    flags = np.broadcast_to(np.uint8(0), image.shape) if pixels.flags is None else pixels.flags
    y_edges = _edges(image, flags, rows.suspects, noise)
    x_edges = _edges(image.T, flags.T, columns.suspects, noise)
    bands = _amplifiers(image, flags, x_edges, y_edges, noise)
    # Among crowded stars no row shows its own level.
    if (rows.is_banded or columns.is_banded) and not blocks.is_crowded:
        residual = _without(image, bands)
        _subtract_sky(residual, pixels, blocks, usable)
        height, width = image.shape
        for x0, x1 in pairwise(x_edges) if rows.is_banded else ():
            if (offsets := _row_offsets(residual[:, x0:x1], flags[:, x0:x1], noise)) is not None:
                bands += (Band(Box(x0, x1, 0, height), offsets[:, None]),)
        for y0, y1 in pairwise(y_edges) if columns.is_banded else ():
            if (offsets := _row_offsets(residual[y0:y1].T, flags[y0:y1].T, noise)) is not None:
                bands += (Band(Box(0, width, y0, y1), offsets[None]),)
        del residual
    if not bands:
        return (), blocks
    # Saturation is a matter of the stored values.
    return bands, replace(Blocks.of(_without(image, bands), pixels.flags, blocks.tiling), peak=blocks.peak)


def _look(means: np.ndarray, usable: np.ndarray, noise: float) -> _Look:
    """Whether the four quarters of the rows of blocks rise and fall together, as sources do not make them."""
    picked = np.linspace(0, means.shape[1] - 1, 4 * SAMPLES).astype(int)
    levels = means[:, picked]
    if not usable.all():
        levels[~usable[:, picked]] = np.nan
    levels = np.ascontiguousarray(levels)
    levels -= row_medians(levels[:: max(len(levels) // (2 * SAMPLES), 1)].T, np.nan)
    # Sources only add, so the lower quartile holds out longer than the median.
    quarters = np.sort(levels.reshape(-1, 4, SAMPLES))[:, :, SAMPLES // 4].astype(float) / noise

    rises = np.diff(quarters, 2, axis=0)
    rises = rises[np.isfinite(rises).all(axis=1)]
    if len(rises) < SMALLEST_FRAME // BLOCK // 2:
        return _Look(False, [])
    # In units of a row's offset: a block has four rows, and a second difference six times the variance.
    together, chance = (robust_scatter(rises @ signs) / 24**0.5 for signs in ([1, 1, 1, 1], [1, -1, 1, -1]))
    is_banded = together**2 - chance**2 > FAINTEST**2 and together > chance * (1 + SIGMAS / len(rises) ** 0.5)

    steps = np.nan_to_num([np.correlate(quarter, _STEP_FILTER, "valid") for quarter in quarters.T])
    # Over the whole row or either half, where their quarters agree in sign.
    totals = [part.sum(axis=0) / len(part) ** 0.5 * (np.ptp(np.sign(part), axis=0) == 0) for part in _stretches(steps)]
    heights = np.abs(totals).max(axis=0)
    # In a small frame a step would raise its own limit.
    elsewhere = abs(np.arange(len(heights)) - heights.argmax()) > min(len(_RISE), len(heights) // 4)
    limit = max(SUSPECT_SIGMAS * robust_scatter(steps[:, elsewhere]), FAINTEST)
    suspects = []
    while heights.max() > limit:
        row = int(heights.argmax())
        suspects.append(BLOCK * (row + len(_STEP_FILTER) // 2) + BLOCK // 2)
        heights[max(row - len(_RISE), 0) : row + len(_RISE) + 1] = 0
    return _Look(bool(is_banded), suspects)


def _stretches(quarters: np.ndarray) -> tuple[np.ndarray, ...]:
    """What a border between amplifiers may run along."""
    return quarters, quarters[:2], quarters[2:]


def _profile(image: np.ndarray, flags: np.ndarray, row: int, noise: float) -> np.ndarray:
    """The level of each row within STEP_REACH of `row`, over the noise; NaN where it has none."""
    near = np.s_[row - STEP_REACH : row + STEP_REACH]
    slab = np.where(flags[near] == 0, image[near] / np.float32(noise), np.float32(np.nan))
    slab -= row_medians((slab - row_medians(slab, 0.0)[:, None]).T, 0.0)  # the sky's shape along the rows
    means, counts = _blank_means(slab, flags[near])
    return np.where(counts > 0, means, np.nan)


def _step(profile: np.ndarray, degree: int, edge: int = STEP_REACH) -> tuple[float, float]:
    """The height of a step before the row `edge`, on a polynomial, and its error."""
    rows = np.flatnonzero(np.isfinite(profile))
    if min(np.count_nonzero(rows < edge), np.count_nonzero(rows >= edge)) < STEP_REACH // 2:
        return 0.0, np.inf
    design = np.column_stack([rows >= edge, np.vander(rows / STEP_REACH - 1, degree + 1)])
    covariance = np.linalg.inv(design.T @ design)
    terms = covariance @ design.T @ profile[rows]
    misfit = profile[rows] - design @ terms
    scatter = np.std(misfit, ddof=len(terms))
    # A misfit that is smooth, as across an edge-on galaxy, does not average out.
    smoothness = max(2 * np.var(misfit) / max(np.var(np.diff(misfit)), 1e-12), 1)
    return float(terms[0]), float(scatter * smoothness * covariance[0, 0] ** 0.5)


def _edges(image: np.ndarray, flags: np.ndarray, suspects: list[int], noise: float) -> list[int]:
    """The first row of each amplifier, and the end. A step must run along half the frame, and be sharp."""
    edges = set()
    cuts = np.linspace(0, image.shape[1], 5).astype(int)
    for row in suspects:
        quarters = np.array([_profile(image[:, x0:x1], flags[:, x0:x1], row, noise) for x0, x1 in pairwise(cuts)])
        found = []
        for parts, edge in product(_stretches(quarters), STEP_REACH + np.arange(-BLOCK, BLOCK + 1)):
            if np.isnan(parts[:, edge - 1 : edge + 1]).any():
                continue  # across a gap any slope looks sharp
            height, error = _step(parts.mean(axis=0), CURVED, edge)
            if abs(height) > max(SIGMAS * error, FAINTEST) and all(
                1 / 3 < _step(quarter, SLOPE, edge)[0] / height < 3 for quarter in parts
            ):
                found.append((error / abs(height), row - STEP_REACH + int(edge)))
        if found and STEP_REACH <= (best := min(found)[1]) <= len(image) - STEP_REACH:
            edges.add(best)
    return [0, *sorted(edges), len(image)]


def _amplifiers(
    image: np.ndarray, flags: np.ndarray, x_edges: list[int], y_edges: list[int], noise: float
) -> tuple[Band, ...]:
    """The offsets, about their mean, that the steps across all their borders give."""
    boxes = [Box(*x, *y) for y, x in product(pairwise(y_edges), pairwise(x_edges))]
    if len(boxes) == 1:
        return ()
    across, unit = len(x_edges) - 1, np.eye(len(boxes))
    equations, heights = [], []
    for k, (x0, x1, y0, y1) in enumerate(boxes):
        if y0:
            equations.append(unit[k] - unit[k - across])
            heights.append(_step(_profile(image[:, x0:x1], flags[:, x0:x1], y0, noise), SLOPE)[0])
        if x0:
            equations.append(unit[k] - unit[k - 1])
            heights.append(_step(_profile(image[y0:y1].T, flags[y0:y1].T, x0, noise), SLOPE)[0])
    offsets = noise * np.linalg.lstsq(np.array(equations), np.array(heights), rcond=None)[0]
    offsets -= np.average(offsets, weights=[np.prod(box.shape) for box in boxes])
    return tuple(Band(box, np.array(offset, np.float32)) for box, offset in zip(boxes, offsets, strict=True))


def _without(image: np.ndarray, bands: tuple[Band, ...]) -> np.ndarray:
    image = image.copy()
    add_bands(image, Box.of(image.shape), bands, -1)
    return image


def _subtract_sky(image: np.ndarray, pixels: Pixels, blocks: Blocks, usable: np.ndarray) -> None:
    blocks = Blocks.of(image, pixels.flags, blocks.tiling)
    sky = measure_sky(blocks, usable, scale=None, rounds=1).level
    for y in range(0, len(image), CHUNK):
        image[y : y + CHUNK] -= sky.on_box(Box(0, image.shape[1], y, min(y + CHUNK, len(image))))


def _row_offsets(residual: np.ndarray, flags: np.ndarray, noise: float) -> np.ndarray | None:
    """Each row's mean on blank sky, as far as it stands clear of its error. They are taken off `residual`."""
    chunks = [np.s_[y : y + CHUNK] for y in range(0, len(residual), CHUNK)]
    means, counts = np.concatenate([_blank_means(residual[rows] / noise, flags[rows]) for rows in chunks], axis=1)
    known = (counts > 0).astype(float)
    if not known.any():
        return None
    smooth = ndimage.gaussian_filter1d(means * known, BAND_SCALE)
    means -= smooth / np.maximum(ndimage.gaussian_filter1d(known, BAND_SCALE), 1e-6)
    variance = robust_scatter(means[counts > 0]) ** 2 - 1 / np.median(counts[counts > 0])
    if variance < FAINTEST**2:
        return None
    offsets = (noise * means * variance * counts / (variance * counts + 1)).astype(np.float32)
    residual -= offsets[:, None]
    return offsets


def _blank_means(rows: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """Of rows with noise 1: the means without the sources, and the numbers of pixels behind them."""
    rows = np.where(flags == 0, rows, np.float32(np.nan))
    medians = row_medians(rows, 0.0)
    rows -= medians[:, None]
    shape = -(-rows.shape[0] // BLOCK), -(-rows.shape[1] // BLOCK)
    deviation = summarise_blocks(np.nan_to_num(rows), flags, shape)[1] * BLOCK
    blank = np.ones(shape, bool)
    mask_sources(deviation, SOURCE_SIGMAS, THIN_MASK, LONGEST_WING, blank)
    good = blank.repeat(BLOCK, 0).repeat(BLOCK, 1)[: len(rows), : rows.shape[1]] & (abs(rows) < SIGMAS)
    counts = good.sum(axis=1)
    return np.array([medians + rows.sum(axis=1, where=good) / np.maximum(counts, 1), counts])
