"""The noise of blank sky: measured, taken from a variance plane, or as a keyword states it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from propercoadd_cli.deferred import ndimage
from propercoadd_cli.measure.blocks import BLOCK, Blocks, Tiling, median
from propercoadd_cli.measure.sky import Sky
from propercoadd_cli.measure.surface import Surface, fill_gaps, fit_polynomial, fit_surface, highest_degree
from propercoadd_cli.model.frame import Pixels
from propercoadd_cli.model.mesh import Mesh

PHOTON_LEFTOVER = 0.1  # under a source, a smaller step in sigma is what removing its photons left, not one in depth
NEGLIGIBLE = 0.003  # variation of the noise that is not worth a map
STEEPEST_STEP = 2.5  # between nodes. Beyond it the mesh's cubics could swing below zero
MOST_PHOTONS = 0.1  # of a plane's variance; where sources hold more, its level comes from around them


class Noise(NamedTuple):
    sigma: Mesh
    origin: str
    warnings: tuple[str, ...] = ()


def scaled(mesh: Mesh, factor: float) -> Mesh:
    return replace(mesh, values=mesh.values * factor)


def measure_noise(blocks: Blocks, sky: Sky) -> Mesh:
    """The scatter within blank blocks. It is a mean of squares, which whole-number data do not upset."""
    tiling = blocks.tiling
    variance, freedom = _relative_variance(blocks, sky, sky.rough_noise)
    known = (freedom > 0) & (variance > 0)
    if not known.any():
        return Mesh.constant(median(sky.rough_noise))
    # 1 / freedom undoes the bias of the logarithm of a sample variance.
    logarithm = np.log(np.where(known, variance, 1)) + 1 / np.maximum(freedom, 1) + 2 * np.log(sky.rough_noise)
    surface = fit_surface(logarithm, known * freedom / 2, tiling)
    sigma = np.exp(np.clip(surface.values, surface.values[known].min(), surface.values[known].max()) / 2)
    if np.std(np.log(sigma[known])) < NEGLIGIBLE:
        surface, sigma = Surface(sigma, 0), np.full_like(sigma, median(sigma[known]))
    sigma *= np.sqrt(np.average(variance * (sky.rough_noise / sigma) ** 2, weights=freedom))
    return _gentle(surface._replace(values=sigma).mesh(tiling))


def smooth_plane(pixels: Pixels, tiling: Tiling, sources: tuple[Blocks, Sky] | None = None) -> Mesh | None:
    """A sigma plane with its steps in depth, and without the photons of the frame's `sources`."""
    if pixels.sigma is None:
        return None
    plane = Blocks.of(pixels.sigma, pixels.flags, tiling).mean
    usable = np.isfinite(plane) & (plane > 0)
    (level,) = tiling.quantiles(plane, usable if sources is None else usable & (sources[1].blank > 0), 0.5)
    if not np.isfinite(level).any():
        return None
    if sources is not None and not np.isfinite(level).all():
        under, around = _under_sources(plane, usable, level, *sources), fill_gaps(level)
        level = np.where(np.isfinite(level), level, np.where(abs(under / around - 1) < PHOTON_LEFTOVER, around, under))
    known = np.isfinite(level)
    logarithm = np.log(np.where(known, level, 1))
    smooth = fit_polynomial(logarithm, known / NEGLIGIBLE**2, highest_degree(tiling))
    if np.percentile(np.abs(logarithm - smooth.values)[known], 99.5) < 3 * NEGLIGIBLE:
        bounded = np.clip(smooth.values, logarithm[known].min(), logarithm[known].max())
        return _gentle(smooth._replace(values=np.exp(bounded)).mesh(tiling))
    return _gentle(tiling.mesh(fill_gaps(level)))


def compare(blocks: Blocks, sky: Sky, sigma: Mesh) -> float:
    """The scatter within blank blocks over `sigma`."""
    variance, freedom = _relative_variance(blocks, sky, blocks.tiling.on_tiles(sigma))
    return float(np.sqrt(np.average(variance, weights=freedom)))


def hidden_share(correlation: np.ndarray | None) -> float:
    """The share of a pixel's variance that moves its whole block, and so is missing from the scatter within it."""
    if correlation is None:
        return 0.0
    half = len(correlation) // 2
    pairs = np.maximum(BLOCK - np.abs(np.arange(-half, half + 1)), 0)
    return float((pairs @ correlation @ pairs - BLOCK**2) / (BLOCK**2 * (BLOCK**2 - 1)))


def _relative_variance(blocks: Blocks, sky: Sky, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each tile's variance over its sigma squared, and the degrees of freedom behind it."""
    unit = median(sky.rough_noise)  # keeps the squares within float32 in any units
    squares = np.minimum(blocks.scatter / np.float32(unit), np.float32(1e6)) ** 2
    variance, freedom = blocks.tiling.means(squares, np.maximum(sky.blank - 1, 0))
    return variance * (unit / sigma) ** 2, freedom * blocks.freedom / (BLOCK**2 - 1)


def _under_sources(plane: np.ndarray, usable: np.ndarray, level: np.ndarray, blocks: Blocks, sky: Sky) -> np.ndarray:
    """Each tile's sigma less the sources' photons; NaN where those are too many to take off.

    `level` is the plane on blank sky. The variance that a unit of light adds is read off the bright blocks.
    """
    tiling, unit = blocks.tiling, np.float32(np.nanmedian(level))
    variance = np.clip(np.where(usable, plane, unit) / unit, 0, 1e9) ** 2
    light = np.clip((blocks.mean - tiling.on_blocks(sky.level)).astype(np.float64) / median(sky.rough_noise), 0, None)
    around = tiling.spread(fill_gaps(level) / unit) ** 2
    bright = usable & (light > 3 * tiling.spread(sky.rough_noise / median(sky.rough_noise)))
    photons = light * (max(median((variance - around)[bright] / light[bright]), 0) if bright.any() else 0)
    (rest,) = tiling.quantiles(variance - photons, usable & (photons < MOST_PHOTONS * variance), 0.5)
    return unit * np.sqrt(rest)


def _gentle(mesh: Mesh) -> Mesh:
    """Raise the nodes beside a steep step, so that the map stays positive between and beyond them."""
    if mesh.values.max() < 1.5 * mesh.values.min():
        return mesh
    values = np.pad(mesh.values, 1, mode="edge")  # level beyond the outermost nodes
    while True:
        floor = ndimage.maximum_filter(values, 3, mode="nearest") / STEEPEST_STEP
        if np.all(values >= floor):
            break
        values = np.maximum(values, floor)
    return replace(mesh, values=values, x0=mesh.x0 - mesh.x_step, y0=mesh.y0 - mesh.y_step)
