"""Cut from a frame the patch that lies on a cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine import fourier
from propercoadd_cli.combine.cells import CellPlan
from propercoadd_cli.combine.earlier import split_by_psf
from propercoadd_cli.combine.interpolation import between_nodes
from propercoadd_cli.combine.kernel import Filter
from propercoadd_cli.combine.layer import Layer, Patch, even_depth
from propercoadd_cli.combine.sampling import Interpolated, Moved, Sampling, sample
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import BAD, SATURATED, Pixels
from propercoadd_cli.model.mesh import PackedMesh, fill_box, fill_points
from propercoadd_cli.model.psf import CellPsf, peak_and_powers
from propercoadd_cli.model.scan import find_above, nth_smallest

_DEEP_PART = 0.9  # a patch's noise is that at this quantile of its depth; shallower parts are weighted down
_SAMPLE_STEP = 8
_LEAST_MEASURED_POWER = 0.03  # a measured noise spectrum is not known better than this
_WILDEST = np.float32(1e9)  # sigma; keeps squares and sums of a corrupt pixel within float32
_LARGEST = float(np.finfo(np.float32).max)
_PATCHING_REACH = 2
_LEAST_SMOOTH_NOISE = 0.5  # of the lowest node: bounds the overshoot of a cubic at a step in depth


class _View(NamedTuple):
    """How a layer shows on a cell."""

    layer: Layer
    sampling: Sampling
    move: Moved | Interpolated
    covariance: np.ndarray | None  # of its noise there, over the variance of its own pixels
    variance: float  # the centre of that


class _Cut(NamedTuple):
    """A layer's planes on a cell, as a Patch holds them."""

    pixels: np.ndarray
    depth: np.ndarray
    flags: np.ndarray
    exposures: np.ndarray | None
    mask: np.ndarray | None
    frame_sigma: float  # of the frame's own pixels, where the patch is deep


def cut_patches(layers: Sequence[Layer], plan: CellPlan, box: Box, regularize: float) -> list[list[Patch]]:
    """Each layer on the cell `box` and its margin.

    That is one patch, or none where it has nothing on the cell itself. An earlier coadd gives one for each of its
    PSFs there that differ.
    """
    # Each step is taken for all layers in a row: between passes over pixels, which empty the processor's caches,
    # Python takes several times as long for the small ones, and holds the GIL meanwhile.
    padded = plan.padded(box)
    cell = box.moved_to(padded)
    views = [_view(layer, padded, plan) for layer in layers]
    cuts = [(view, _cut(view, cell) if view else None) for view in views]
    return [_patches(view, cut, plan, cell, regularize) if view and cut else [] for view, cut in cuts]


def _view(layer: Layer, padded: Box, plan: CellPlan) -> _View | None:
    sampling, move = sample(layer.warp, padded, layer.shape, plan)
    if move.window.is_empty:
        return None
    covariance = move.covariance(layer.correlation)
    variance = 1.0 if covariance is None else float(covariance[len(covariance) // 2, len(covariance) // 2])
    return _View(layer, sampling, move, covariance, variance)


def _cut(view: _View, cell: Box) -> _Cut | None:
    layer, sampling, move, _, variance = view
    window = layer.windows.read(move.window)
    frame_sigma, depth = _depth(layer, window, sampling, move)
    pixels, flags, is_flagged = _normalised(layer, window, move.window, frame_sigma * variance**0.5)
    pixels, flags = move.image(pixels, flags)
    if depth is None and isinstance(move, Moved) and not is_flagged:
        if move.covered.overlap(cell).is_empty:
            return None
        depth = even_depth(sampling.shape, move.covered)
    else:
        depth = np.ones(sampling.shape, np.float32) if depth is None else depth
        if not _clear_flagged(depth, flags, cell):
            return None
    count = None if window.nframes is None else move.plane(window.nframes)
    return _Cut(pixels, depth, flags, count, None if window.mask is None else move.plane(window.mask), frame_sigma)


def _patches(view: _View, cut: _Cut, plan: CellPlan, cell: Box, regularize: float) -> list[Patch]:
    layer, sampling, move, covariance, variance = view
    flux_scale = layer.flux_scale * layer.psf.enclosed
    amplitude = flux_scale * plan.flux_unit / (cut.frame_sigma * variance**0.5 * sampling.area)
    noise, slow_noise = None, 1.0
    if covariance is not None:
        least = 0.0 if layer.correlation is None else _LEAST_MEASURED_POWER
        noise = fourier.noise_spectrum(covariance, sampling.shape, 1 / variance, least)
        slow_noise = float(noise[0, 0])
    is_steady = isinstance(move, Moved) and layer.noise.is_constant and not layer.psf.varies

    def patch(stamp: np.ndarray, photon_noise: float) -> Patch:
        transform = fourier.remembered_transform if is_steady else fourier.stamp_transform
        response = transform(stamp, sampling.shape, amplitude)
        return Patch(
            cut.pixels,
            cut.depth,
            cut.flags,
            Filter(response, regularize * amplitude / slow_noise**0.5, noise),
            amplitude,
            stamp,
            information=amplitude**2 * peak_and_powers(stamp)[1] / slow_noise,
            photon_noise=photon_noise * flux_scale * plan.flux_unit,
            count=cut.exposures,
            mask=cut.mask,
        )

    if isinstance(layer.psf, CellPsf):
        return split_by_psf(layer.psf, move, cut.flags, cell.slices, patch)
    stamp = layer.psf.at(*sampling.centre)
    _, squares, cubes = peak_and_powers(stamp)
    brightness = cubes / squares  # of a unit star, where the fit looks
    return [patch(move.psf(stamp), brightness / (layer.gain * cut.frame_sigma**2) if layer.gain else np.nan)]


def _depth(
    layer: Layer, window: Pixels, sampling: Sampling, move: Moved | Interpolated
) -> tuple[float, np.ndarray | None]:
    """The noise where the patch is deep, and each of its pixels' inverse variance in that unit; None if even."""
    if window.sigma is not None:
        sigma = window.sigma if window.flags is None else np.where(window.flags == BAD, np.inf, window.sigma)
        deep = _deep_noise(sigma[::_SAMPLE_STEP, ::_SAMPLE_STEP].astype(np.float64).ravel()) or layer.noise.median
        return deep, move.plane(np.square(np.float32(deep) / sigma))
    if layer.noise.is_constant:
        return layer.noise.median, None
    depth, least = np.empty(sampling.shape, np.float32), _LEAST_SMOOTH_NOISE * layer.least_noise
    return _smooth_depth(layer.noise.packed, least, layer.shape, sampling.nodes, depth), depth


@compiled
def _smooth_depth(
    noise: PackedMesh, least: float, shape: tuple[int, int], nodes: np.ndarray, depth: np.ndarray
) -> float:
    """Returns the noise that a depth of 1 stands for."""
    _, rows, columns = nodes.shape
    x, y, sigma = np.empty(rows * columns), np.empty(rows * columns), np.empty(rows * columns)
    for k in range(len(sigma)):
        x[k] = min(max(nodes[0, k // columns, k % columns], 0), shape[1] - 1)
        y[k] = min(max(nodes[1, k // columns, k % columns], 0), shape[0] - 1)
    fill_points(noise, x, y, sigma)
    deep, at_nodes = max(_deep_noise(sigma), least), np.empty((rows, columns), np.float32)
    for k in range(len(sigma)):
        at_nodes[k // columns, k % columns] = (deep / max(sigma[k], least)) ** 2
    between_nodes(at_nodes, depth)
    return deep


@compiled
def _deep_noise(sigma: np.ndarray) -> float:
    """0 where no value is finite."""
    known, count = np.empty(len(sigma)), 0
    for value in sigma:
        known[count] = value
        count += value < np.inf
    return nth_smallest(known[:count], int((1 - _DEEP_PART) * count)) if count else 0.0


def _normalised(layer: Layer, window: Pixels, box: Box, sigma: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """The window less its sky, over `sigma`, with bad pixels patched; its flags; and whether any is set."""
    flags = window.flags
    for part in map(box.overlap, layer.dead):
        if not part.is_empty:
            flags = np.zeros(box.shape, np.uint8) if flags is None else flags
            flags[part.within(box)] |= BAD
    has_flags, flags = flags is not None, np.empty(box.shape, np.uint8) if flags is None else flags
    scale, limit = np.float32(1 / sigma), np.float32(min(layer.saturation, _LARGEST))
    is_flagged = _normalise(window.image, flags, has_flags, layer.sky.packed, box.x0, box.y0, scale, limit)
    return window.image, flags, is_flagged


@compiled
def _normalise(
    image: np.ndarray,
    flags: np.ndarray,
    has_flags: bool,
    sky: PackedMesh,
    x0: int,
    y0: int,
    scale: np.float32,
    limit: np.float32,
) -> bool:
    """Unless it `has_flags`, what `flags` holds is overwritten."""
    levels = np.empty((len(image) if sky[0].size > 1 else 1, image.shape[1]), np.float32)
    fill_box(sky, x0, y0, levels)
    seen, kept = np.uint8(0), np.uint8(0xFF * has_flags)
    for y in range(image.shape[0]):
        line, line_flags, level = image[y], flags[y], levels[min(y, len(levels) - 1)]
        for x in range(image.shape[1]):
            line_flags[x] = line_flags[x] & kept | np.uint8(SATURATED) * np.uint8(line[x] >= limit)
            line[x] = min(max((line[x] - level[x]) * scale, -_WILDEST), _WILDEST)
            seen = np.uint8(seen | line_flags[x])
    if has_flags:
        _patch_bad_pixels(image, flags)
    return bool(seen)


@compiled
def _patch_bad_pixels(image: np.ndarray, flags: np.ndarray) -> None:
    """Give each bad pixel the mean of its good neighbours, the nearest counting most. Saturated ones stay."""
    rows, columns = image.shape
    places = np.empty(columns, np.intp)
    for y in range(rows):
        for x in places[: find_above(flags[y], np.uint8(0), places)]:
            if flags[y, x] == BAD:
                total, weights = 0.0, 1e-9
                for i in range(max(y - _PATCHING_REACH, 0), min(y + _PATCHING_REACH + 1, rows)):
                    for j in range(max(x - _PATCHING_REACH, 0), min(x + _PATCHING_REACH + 1, columns)):
                        if flags[i, j] != BAD:
                            squared = (i - y) * (i - y) + (j - x) * (j - x)
                            weight = 1 / (squared * squared * squared)
                            total += weight * image[i, j]
                            weights += weight
                image[y, x] = total / weights


@compiled
def _clear_flagged(depth: np.ndarray, flags: np.ndarray, cell: Box) -> bool:
    """Returns whether the cell itself has any value that is good, or saturated."""
    for y in range(depth.shape[0]):
        for x in range(depth.shape[1]):
            depth[y, x] = np.float32(0) if flags[y, x] else depth[y, x]
    for y in range(cell.y0, cell.y1):
        for x in range(cell.x0, cell.x1):
            if flags[y, x] == 0 or flags[y, x] & SATURATED:
                return True
    return False
