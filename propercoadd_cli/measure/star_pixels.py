"""What the stamps of stars say of the PSF, once neighbours, tracks and errors of the sky are set aside."""

from functools import lru_cache

import numpy as np

from propercoadd_cli.measure.blocks import median, robust_scatter
from propercoadd_cli.measure.profile import offsets
from propercoadd_cli.measure.surface import blur

FEWEST_STARS = 3  # with fewer, a neighbour or a track cannot be told from the PSF
STAR_TO_STAR = 0.02  # how far true stars differ; keeps the brightest from deciding alone
OUTLIER_SIGMAS = 4.0
SKY_ERROR = 0.05  # the level that all the stamps may share, in units of the noise, before the stars are asked
WING_ERROR = 0.05  # of a star's light: how much more or less than the model the stamp may hold, before they are asked
UNEVEN = 3.0  # light under a star counts as noise so many times its level: its unevenness does not average out
TRIED_STEP = 7  # between the pixels of the outskirts that give a scatter


def star_pixels(
    residuals: np.ndarray, light: np.ndarray, flux: np.ndarray, photon_noise: float, width: float, tolerance: float
) -> tuple[np.ndarray, float]:
    """Take the sky's error off the stars' `residuals` from their models, `light`, and scale them to flux 1, in place.

    Returns their inverse variances, which are 0 on neighbours, tracks and bad pixels, and the doubt of the level
    that they still share.
    """
    if residuals.shape != light.shape or len(light) != len(flux):
        raise ValueError(f"residuals of shape {residuals.shape}, models of {light.shape} and {len(flux)} fluxes")
    side, scale = light.shape[1], flux.astype(np.float32)[:, None, None]
    light, good = np.maximum(light, 0), np.isfinite(residuals)
    residuals[~good] = 0
    around = outskirts(residuals)
    excess = residuals - np.partition(around, around.shape[1] // 2)[:, around.shape[1] // 2, None, None]
    excess *= good
    unrest = max(1.0, robust_scatter(outskirts(excess, TRIED_STEP)))  # a crowded field's stars act as noise
    variance = np.float32(photon_noise) * light
    variance += unrest**2
    # An error of the model's profile shows on both sides of a star; a neighbour or a track on one.
    mirrored = np.maximum(excess[:, ::-1, ::-1], 0)
    excess -= np.minimum(mirrored, light, out=mirrored)
    clear = good & _clear_of_intruders(excess, light, np.sqrt(variance), scale, unrest, width, tolerance)

    counted = outskirts(clear)
    counts = np.maximum(np.count_nonzero(counted, axis=1), 1)
    under, doubt = pedestals((around * counted).sum(axis=1) / counts, counts, flux / side**2)
    under = under[:, None, None]
    residuals -= under
    residuals /= scale
    variance += (UNEVEN * (under - np.sort(under, axis=0)[len(under) // 4])) ** 2
    light *= STAR_TO_STAR
    variance += np.square(light, out=light)
    weights = np.divide(scale**2, variance, out=variance)
    weights *= clear
    return weights, doubt / side**2


def _clear_of_intruders(
    excess: np.ndarray,
    light: np.ndarray,
    noise: np.ndarray,
    flux: np.ndarray,
    unrest: float,
    width: float,
    tolerance: float,
) -> np.ndarray:
    """False on and around the pixels where a star has more `excess` than the `tolerance` of its model allows."""
    sigma = round(max(width / 3, 0.8), 1)
    smooth, allowed = blur(excess, sigma), blur(light, sigma)
    scatter = max(robust_scatter(outskirts(smooth, TRIED_STEP)) / unrest, 1 / (2 * np.pi**0.5 * sigma))
    allowed *= tolerance
    smooth -= allowed
    odd = smooth > OUTLIER_SIGMAS * scatter * noise
    allowed *= 3
    allowed += (OUTLIER_SIGMAS + 1) * noise
    odd |= (excess > allowed) | (excess + allowed < -2 * light)
    x, y = offsets(light.shape[1])
    near, marks = (np.abs(x - y) <= np.ceil(width / 2)).astype(np.float32), odd.astype(np.float32)
    clear = near @ (marks.reshape(-1, len(near)) @ near).reshape(marks.shape) == 0
    # What most stars show belongs to the PSF, whatever the model says so far. Neighbours that happen to lie in the
    # same place differ in that their heights are no one share of the stars' fluxes.
    flux = flux[:, 0]
    common = np.s_[:, (np.tensordot(flux[:, 0], marks, 1) > 0.7 * flux.sum()) & (marks.sum(axis=0) >= FEWEST_STARS)]
    least = np.maximum((excess[common] / flux)[np.argsort(-flux[:, 0])[:FEWEST_STARS]].min(axis=0), 0)
    clear[common] |= excess[common] < 4 * least * flux + (OUTLIER_SIGMAS + 1) * noise[common] + light[common]
    return clear


def outskirts(stamps: np.ndarray, step: int = 1) -> np.ndarray:
    """For each stamp, a row of every `step`-th pixel that lies far from its centre."""
    return stamps.reshape(len(stamps), -1).take(_far_from_centre(stamps.shape[1])[::step], axis=1)


@lru_cache(maxsize=16)
def _far_from_centre(side: int) -> np.ndarray:
    return np.flatnonzero(np.hypot(*offsets(side)) > 0.6 * (side // 2))


def pedestals(level: np.ndarray, count: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, float]:
    """The error of the sky under each star: the `level` of `count` pixels around it, less the part that grows with
    its `flux`, which is given per pixel of its stamp. Also the error of that part, as a share of the flux.
    """
    brightest, middle = float(flux.max()), median(level)
    design = np.array([np.ones(len(flux)), flux / brightest])
    # Where the levels differ from star to star, as in a crowded field, they may share as much.
    doubt = SKY_ERROR + 2 * robust_scatter(level - middle)
    # Faint stars of much the same flux cannot tell wings from sky, and the stamp's sum would take up the noise.
    prior = np.diag([doubt**-2, (WING_ERROR * brightest) ** -2])
    weight = 1 / (1 / count + doubt**2 + (level - middle) ** 2)
    for _ in range(4):
        covariance = np.linalg.inv(design * weight @ design.T + prior)
        shared, slope = covariance @ design @ (weight * level)
        wings = slope * design[1]
        misfit = level - shared - wings
        weight = 1 / (np.maximum(1 / count, robust_scatter(misfit) ** 2) + (0.1 * wings) ** 2 + misfit**2 / 4)
    return (level - wings).astype(np.float32), float(covariance[1, 1] ** 0.5 / brightest)
