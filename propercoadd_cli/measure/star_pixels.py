"""What the stamps of stars say of the PSF, once neighbours, tracks and errors of the sky are set aside."""

from functools import lru_cache

import numpy as np

from propercoadd_cli.jit import compiled
from propercoadd_cli.measure.blocks import SIGMA_PER_MEDIAN, robust_scatter
from propercoadd_cli.measure.profile import offsets
from propercoadd_cli.measure.surface import blur
from propercoadd_cli.model.scan import nth_smallest

FEWEST_STARS = 3  # with fewer, a neighbour or a track cannot be told from the PSF
STAR_TO_STAR = 0.02  # how far true stars differ; keeps the brightest from deciding alone
OUTLIER_SIGMAS = 4.0
SKY_ERROR = 0.05  # the level that all the stamps may share, in units of the noise, before the stars are asked
WING_ERROR = 0.05  # of a star's light: how much more or less than the model the stamp may hold, before they are asked
UNEVEN = 3.0  # light under a star counts as noise so many times its level: its unevenness does not average out
TRIED_STEP = 7  # between the pixels of the outskirts that give a scatter


def star_pixels(
    stamps: np.ndarray, models: np.ndarray, flux: np.ndarray, photon_noise: float, width: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The stars scaled to flux 1, and inverse variances that are 0 on neighbours, tracks and bad pixels."""
    if stamps.shape != models.shape or len(stamps) != len(flux):
        raise ValueError(f"stamps of shape {stamps.shape}, models of {models.shape} and {len(flux)} fluxes")
    shape, rim, scale = stamps.shape, outskirts(stamps.shape[1]), flux.astype(np.float32)
    stamps, models = (np.ascontiguousarray(planes, np.float32).reshape(len(flux), -1) for planes in (stamps, models))
    residual, light = both = np.empty((2, *stamps.shape), np.float32)
    _find_residuals(stamps, models, scale, rim, residual, light)
    unrest = max(1.0, robust_scatter(residual[:, rim[::TRIED_STEP]]))  # a crowded field's stars act as noise
    noise = np.float32(unrest**2), np.float32(photon_noise)

    _take_off_mirrored(residual, light)
    sigma = round(max(width / 3, 0.8), 1)
    smooth, spread = blur(both.reshape(2, *shape), sigma).reshape(both.shape)
    scatter = max(robust_scatter(smooth[:, rim[::TRIED_STEP]]) / unrest, 1 / (2 * np.sqrt(np.pi) * sigma))
    odd = np.empty(stamps.shape, np.float32)
    _mark_odd(residual, light, smooth, spread, noise, np.float32(OUTLIER_SIGMAS * scatter), np.float32(tolerance), odd)
    x, y = offsets(shape[1])
    near, good = (np.abs(x - y) <= np.ceil(width / 2)).astype(np.float32), np.isfinite(stamps)
    clear = good & (near @ odd.reshape(shape) @ near == 0).reshape(stamps.shape)
    # What most stars show belongs to the PSF, whatever the model says so far. Neighbours that happen to lie in the
    # same place differ in that their heights are no one share of the stars' fluxes.
    common = np.flatnonzero((scale @ odd > 0.7 * flux.sum()) & (odd.sum(axis=0) >= FEWEST_STARS))
    if len(common):
        excess, own = residual[:, common], light[:, common]
        least = np.maximum((excess / scale[:, None])[np.argsort(-flux)[:FEWEST_STARS]].min(axis=0), 0)
        leeway = (OUTLIER_SIGMAS + 1) * np.sqrt(noise[0] + noise[1] * own) + own
        clear[:, common] |= good[:, common] & (excess < 4 * least * scale[:, None] + leeway)

    levels, counts = np.empty((2, len(flux)))
    _find_levels(stamps, models, scale, rim, clear, levels, counts)
    under = pedestals(levels, counts, flux / stamps.shape[1])
    unevenness = (UNEVEN * (under - np.percentile(under, 25)).astype(np.float32)) ** 2
    values, weights = smooth, spread  # their memory is free
    _scale(stamps, light, clear, scale, under, noise[0] + unevenness, noise[1], values, weights)
    return values.reshape(shape), weights.reshape(shape)


@lru_cache(maxsize=16)
def outskirts(side: int) -> np.ndarray:
    """Indices into a flattened stamp. They are shared: never write to them."""
    return np.flatnonzero(np.hypot(*offsets(side)) > 0.6 * (side // 2))


def pedestals(level: np.ndarray, count: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """The error of the sky under each star: the `level` of `count` pixels around it, less the part that grows with
    its `flux`, which is given per pixel of its stamp.
    """
    errors, brightest = np.empty(len(level), np.float32), float(flux.max())
    # Faint stars of much the same flux cannot tell wings from sky, and the stamp's sum would take up the noise.
    _fit_pedestals(np.array([level, 1 / count, flux / brightest], float), WING_ERROR * brightest, errors)
    return errors


@compiled
def _fit_pedestals(stars: np.ndarray, wing_doubt: float, errors: np.ndarray) -> None:
    """A robust fit of a shared level and of wings. `stars` has rows of levels, their variances, and fluxes."""
    (level, variance, flux), count = (stars[0], stars[1], stars[2]), stars.shape[1]
    weight, sizes = np.empty(count), level.copy()
    middle = nth_smallest(sizes, count // 2)
    for k in range(count):
        sizes[k] = abs(level[k] - middle)
    # Where the levels differ from star to star, as in a crowded field, they may share as much.
    doubt = SKY_ERROR + 2 * SIGMA_PER_MEDIAN * nth_smallest(sizes, count // 2)
    for k in range(count):
        weight[k] = 1 / (variance[k] + doubt**2 + (level[k] - middle) ** 2)
    for _ in range(4):
        a, b, c, p, q = 1 / doubt**2, 0.0, 1 / wing_doubt**2, 0.0, 0.0
        for k in range(count):
            a, b, c = a + weight[k], b + weight[k] * flux[k], c + weight[k] * flux[k] ** 2
            p, q = p + weight[k] * level[k], q + weight[k] * flux[k] * level[k]
        shared, wings = (c * p - b * q) / (a * c - b * b), (a * q - b * p) / (a * c - b * b)
        for k in range(count):
            errors[k], sizes[k] = level[k] - wings * flux[k], abs(level[k] - shared - wings * flux[k])
        scatter = SIGMA_PER_MEDIAN * nth_smallest(sizes, count // 2)
        for k in range(count):
            spread = max(variance[k], scatter**2) + (0.1 * wings * flux[k]) ** 2
            weight[k] = 1 / (spread + (level[k] - shared - wings * flux[k]) ** 2 / 4)


@compiled
def _find_residuals(
    stamps: np.ndarray, models: np.ndarray, flux: np.ndarray, rim: np.ndarray, residual: np.ndarray, light: np.ndarray
) -> None:
    """Less their median on the `rim`, and 0 on bad pixels."""
    around, zero = np.empty(len(rim)), np.float32(0)
    for star in range(len(stamps)):
        stamp, model, scale = stamps[star], models[star], flux[star]
        for k, pixel in enumerate(rim):
            around[k] = stamp[pixel] - model[pixel] * scale if stamp[pixel] == stamp[pixel] else zero
        level = np.float32(nth_smallest(around, len(rim) // 2))
        for k in range(len(stamp)):
            rest = stamp[k] - model[k] * scale - level
            residual[star, k], light[star, k] = rest if rest == rest else zero, max(model[k], zero) * scale


@compiled
def _take_off_mirrored(residual: np.ndarray, light: np.ndarray) -> None:
    """An error of the model's profile shows on both sides of a star; a neighbour or a track on one."""
    for star in range(len(residual)):
        mirrored = residual[star, ::-1].copy()
        for k in range(len(mirrored)):
            residual[star, k] -= min(max(mirrored[k], np.float32(0)), light[star, k])


@compiled
def _mark_odd(
    residual: np.ndarray,
    light: np.ndarray,
    smooth: np.ndarray,
    smooth_light: np.ndarray,
    noise: tuple[np.float32, np.float32],
    smooth_limit: np.float32,
    tolerance: np.float32,
    odd: np.ndarray,
) -> None:
    for star in range(len(odd)):
        for k in range(odd.shape[1]):
            rest, own, allowed = residual[star, k], light[star, k], tolerance * smooth_light[star, k]
            sigma = np.sqrt(noise[0] + noise[1] * own)
            is_spike = max(rest, -rest - own - own) > np.float32(OUTLIER_SIGMAS + 1) * sigma + np.float32(3) * allowed
            odd[star, k] = is_spike | (smooth[star, k] > smooth_limit * sigma + allowed)


@compiled
def _find_levels(
    stamps: np.ndarray,
    models: np.ndarray,
    flux: np.ndarray,
    rim: np.ndarray,
    clear: np.ndarray,
    levels: np.ndarray,
    counts: np.ndarray,
) -> None:
    """The mean residual of the `clear` pixels of the `rim`, and their number, which counts as at least 1."""
    for star in range(len(stamps)):
        total, count = 0.0, 0
        for k in rim:
            if clear[star, k]:
                total, count = total + (stamps[star, k] - models[star, k] * flux[star]), count + 1
        levels[star], counts[star] = total / max(count, 1), max(count, 1)


@compiled
def _scale(
    stamps: np.ndarray,
    light: np.ndarray,
    clear: np.ndarray,
    flux: np.ndarray,
    under: np.ndarray,
    variances: np.ndarray,
    photon_noise: np.float32,
    values: np.ndarray,
    weights: np.ndarray,
) -> None:
    for star in range(len(stamps)):
        scale, level, blank = flux[star], under[star], variances[star]
        for k in range(stamps.shape[1]):
            value = stamps[star, k]
            values[star, k] = ((value if value == value else np.float32(0)) - level) / scale
        for k in range(stamps.shape[1]):
            variance = blank + photon_noise * light[star, k] + (np.float32(STAR_TO_STAR) * light[star, k]) ** 2
            weights[star, k] = np.float32(clear[star, k]) * scale * scale / variance
