"""The sky under the sources, and the blocks that show nothing else."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled.sky import mask_sources
from propercoadd_cli.deferred import ndimage
from propercoadd_cli.measure.blocks import BLOCK, Blocks, Tiling, median, robust_scatter, sample_places
from propercoadd_cli.measure.surface import Surface, blur, fill_gaps, fit_polynomial, fit_surface, highest_degree
from propercoadd_cli.model.mesh import Mesh

SOURCE_SIGMAS = 3.7  # blank sky passes it so seldom that masking lowers the level by under 0.002 sigma
ODD_BLOCK_SIGMAS = 5.0
ODD_SCATTER_SIGMAS = 4.75  # a hot pixel or a track; noise does it in one block of a million
LEAST_BLANK = 0.25  # of the frame; a crowded field gets thinner masks until this much is left
WING_REACH = 2.0  # blocks, around a source at the threshold; wings fall as the fourth power of the radius
LONGEST_WING = 16.0
STAR_SPAN = 56  # pixels; over so many, a few bright stars side by side still leave half the tiles blank
STEEP = 2.0  # a tile's typical scatter over the noise around it, where a source fills it
GRADIENT_DEGREE = 2
GALAXY_ROUNDS = 5
GALAXY_SIGMAS = 6.0
FAINTEST_GALAXY = 0.1  # its peak, in units of a pixel's noise
GALAXY_GROWTH = 0.6  # of the visible radius: an exponential disc falls another tenfold or more on the way


class Sky(NamedTuple):
    level: Mesh
    description: str
    scale: float  # of its finest ripples, pixels
    blank: np.ndarray  # for each block, its number of good pixels if it holds no source, else 0
    rough_noise: np.ndarray  # for each tile, good to a few percent
    mean: float  # the one level that fits best
    medians: np.ndarray | None = None  # of each tile, sources and all; NaN where it has no pixels
    is_gradient: bool = True  # it holds no more than moonlight and vignetting do


def measure_sky(blocks: Blocks, usable: np.ndarray, *, scale: float | None, rounds: int, limit: float = 0.0) -> Sky:
    """Mask the sources and fit what is left, `rounds` times over. `usable` marks the blocks to look at."""
    tiling = blocks.tiling
    noise, steep = _rough_noise(blocks, usable)
    unit = median(noise)
    block_noise = tiling.spread((noise / BLOCK).astype(np.float32))
    excess = _excess_scatter(blocks.mean, block_noise, usable)
    # In a crowded field the excess is starlight, which is to be masked; elsewhere it is noise.
    allowance = 1.0 if blocks.is_by_ripple else excess
    block_noise *= allowance
    precision = (unit / noise / excess) ** 2  # of one pixel, in units of `unit`

    def fit(levels: np.ndarray, pixels: np.ndarray) -> Surface:
        found = fit_surface(levels / unit, pixels * precision, tiling, scale, limit)
        return found._replace(values=found.values * unit)

    # Sources crowd the upper half of a tile's values first, so the lower quartile holds out longer than the median.
    quartile, middle = tiling.quantiles(blocks.mean, usable, 0.25, 0.5)
    levels = np.nan_to_num(np.minimum(middle, quartile + excess * noise / BLOCK))
    pixels = tiling.sums(usable) * BLOCK**2 / 2.0  # a quantile has about twice the variance of a mean
    galaxies = _extended_sources(levels / unit, pixels * precision, noise / unit, tiling, scale)
    surface = fit(levels, pixels * ~(galaxies | steep))

    open_sky = usable & ~tiling.spread(galaxies)
    # Correlated noise has fewer degrees of freedom in a block, and so a longer tail.
    spiky = blocks.scatter > block_noise * np.float32(
        _scatter_quantile(blocks.freedom, ODD_SCATTER_SIGMAS) * BLOCK / allowance * min(allowance, 2) ** 0.7
    )
    for _ in range(rounds * (1 + blocks.is_by_ripple)):
        residual = blocks.mean - tiling.on_blocks(tiling.mesh(surface.values))
        with np.errstate(over="ignore"):  # an infinite deviation is masked like any other
            deviation = residual * usable / block_noise
        ordinary = (deviation < ODD_BLOCK_SIGMAS) & (deviation > -ODD_BLOCK_SIGMAS * excess / allowance)
        blank = blocks.count * _blank_blocks(deviation, open_sky & ordinary & ~spiky, usable)
        offsets, pixels = tiling.means(residual, blank)
        levels = surface.values + offsets
        surface = fit(levels, pixels)
    mean = float(np.average(levels, weights=pixels * precision))
    is_gradient = surface.degree <= GRADIENT_DEGREE and surface.ripple is None
    return Sky(
        surface.mesh(tiling), surface.describe(tiling), surface.scale(tiling), blank, noise, mean, middle, is_gradient
    )


def confirm_sky(blocks: Blocks, usable: np.ndarray, level: float, sigma: float) -> Sky | None:
    """The stated sky, if most of the frame is blank at that level and with that noise. Far quicker than measuring."""
    tiling = blocks.tiling
    with np.errstate(over="ignore", invalid="ignore"):  # an absurd sigma just fails the test
        deviation = np.where(usable, (blocks.mean - np.float32(level)) / np.float32(sigma / BLOCK), np.float32(0))
    blank = usable & (np.abs(deviation) < ODD_BLOCK_SIGMAS)
    blank &= blocks.scatter < _scatter_quantile(blocks.freedom, ODD_SCATTER_SIGMAS) * sigma
    mask_sources(deviation, SOURCE_SIGMAS, WING_REACH, LONGEST_WING, blank)
    seen = deviation.take(sample_places(blank, 20_000))
    if 2 * np.count_nonzero(blank) < np.count_nonzero(usable) or abs(seen.mean()) > 0.1 or abs(seen.std() - 1) > 0.05:
        return None
    return Sky(Mesh.constant(level), "constant", np.inf, blocks.count * blank, np.full(tiling.shape, sigma), level)


def _scatter_quantile(freedom: int, sigmas: float) -> float:
    """The scatter, over its true value, that is as rare as so many sigmas (after Wilson and Hilferty)."""
    spread = 2 / (9 * freedom)
    return (1 - spread + sigmas * spread**0.5) ** 1.5


def _rough_noise(blocks: Blocks, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each tile's noise, and the tiles whose own scatter is a source's."""
    (scatter,) = blocks.tiling.quantiles(blocks.scatter, usable & (blocks.scatter > 0), 0.5)
    filled = fill_gaps(scatter) / _scatter_quantile(blocks.freedom, 0)
    # The median of three by three, taken by rows and then by columns, drops the tiles that a bright star fills.
    for axis in (0, 1):
        places = np.arange(filled.shape[axis])
        before, after = (filled.take(places + step, axis, mode="clip") for step in (-1, 1))
        filled = np.clip(filled, np.minimum(before, after), np.maximum(before, after))
    # In a small frame, three tiles are narrower than such a star.
    if (span := STAR_SPAN // blocks.tiling.size | 1) > 3:
        around = ndimage.percentile_filter(filled, 35, span)
        filled = np.where(filled > STEEP * around, around, filled)
    return filled, scatter > STEEP * filled


def _excess_scatter(means: np.ndarray, expected: np.ndarray, usable: np.ndarray) -> float:
    """How much more the blocks' means scatter than white noise would: correlation and crowding add to it."""
    rows = slice(None, None, max(1, means.size // 20_000))
    steps = (np.diff(means[rows].astype(np.float64)) / expected[rows, 1:])[usable[rows, 1:] & usable[rows, :-1]]
    return max(1.0, robust_scatter(steps) / 2**0.5) if steps.size else 1.0


def _blank_blocks(deviation: np.ndarray, allowed: np.ndarray, usable: np.ndarray) -> np.ndarray:
    enough = LEAST_BLANK * np.count_nonzero(allowed)
    for reach in (WING_REACH, WING_REACH / 2, 0.0):
        blank = allowed.copy()
        mask_sources(deviation, SOURCE_SIGMAS, reach, LONGEST_WING, blank)
        if np.count_nonzero(blank) > enough:
            return blank
    return allowed if allowed.any() else usable


def _extended_sources(
    levels: np.ndarray, weights: np.ndarray, noise: np.ndarray, tiling: Tiling, scale: float | None
) -> np.ndarray:
    """The tiles under galaxies and halos: hills that rise well clear of the sky's own unevenness.

    A hill that peaks on the frame's edge is taken for glow, and one wider than `scale` for sky.
    """
    known, degree = weights > 0, highest_degree(tiling)

    def above(ground: np.ndarray) -> np.ndarray:
        return (levels - fit_polynomial(levels, weights * ground, degree).values) / noise * known

    least = median((weights * noise**2)[known]) ** -0.5
    covered, low = np.zeros_like(known), known
    for _ in range(GALAXY_ROUNDS):
        # With each round the ground is fitted on less of the hills, so more of them shows.
        for _ in range(2):
            height = above(low)
            scatter, middle = max(robust_scatter(height[low]), least), median(height[known & ~covered])
            low = known & ~covered & (height <= max(2 * scatter, middle)) & (height >= min(-4 * scatter, middle))
        # Clipped, or smoothing would spread a bright core over its surroundings.
        smooth = blur(np.clip(height, -10 * scatter, 10 * scatter), 1.0)
        unevenness = max(robust_scatter(smooth[known & ~covered]), least / 4)
        seeds = (smooth > GALAXY_SIGMAS * unevenness) & (height > FAINTEST_GALAXY)
        if not seeds.any():
            break
        grown = _grow_hills(smooth > 2 * unevenness, seeds, height, (scale or np.inf) / tiling.size)
        if np.count_nonzero(low & ~grown) < 0.1 * np.count_nonzero(known):
            break
        settled = np.count_nonzero(grown) <= 1.1 * np.count_nonzero(covered)
        covered, low = grown, low & ~grown
        if settled:
            break
    return covered


def _grow_hills(raised: np.ndarray, seeds: np.ndarray, height: np.ndarray, widest: float) -> np.ndarray:
    labels, count = ndimage.label(raised)
    # The radius of the largest circle inside, so that a trail or a chain of stars counts as narrow.
    radius = np.zeros(count + 1)
    np.maximum.at(radius, labels[raised], ndimage.distance_transform_edt(raised)[raised])
    rim = np.ones_like(raised)
    rim[1:-1, 1:-1] = False
    inner_peak, rim_peak = np.zeros((2, count + 1))
    np.maximum.at(inner_peak, labels[seeds & ~rim], height[seeds & ~rim])
    np.maximum.at(rim_peak, labels[rim], height[rim])
    hills = ((inner_peak > rim_peak) & (2 * radius < widest))[labels] & raised
    if not hills.any():
        return hills
    distance, nearest = ndimage.distance_transform_edt(~hills, return_indices=True)
    return distance <= GALAXY_GROWTH * radius[labels[tuple(nearest)]]
