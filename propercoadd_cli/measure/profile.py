"""Smooth descriptions of a PSF stamp: its moments, a Moffat profile, and the light beyond its edge."""

from functools import lru_cache

import numpy as np

from propercoadd_cli.jit import compiled, compiled_brief
from propercoadd_cli.model.psf import FWHM_PER_SIGMA, fwhm

TYPICAL_BETA = 3.5  # between pure turbulence, 4.8, and most real images, 2.5
BETA_RANGE = 1.6, 30.0  # toward 1 the wings hold endless light, and any error in them is multiplied
WING_TOLERANCE = 0.05  # of the profile: keeps the core from deciding the wings
LEAST_ENCLOSED = 0.7
NEGLIGIBLE_LIGHT = 2e-4


@lru_cache(maxsize=16)
def offsets(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The x and the y of each pixel of a stamp, from its centre."""
    y, x = np.indices((side, side)) - float(side // 2)
    return x, y


def core_moments(stamp: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre (x, y) and covariance of the Gaussian whose square has the moments of the stamp's square."""
    x, y, xx, xy, yy = _moments_of_square(np.ascontiguousarray(stamp, np.float32))
    return np.array([x, y]), np.array([[2 * xx, 2 * xy], [2 * xy, 2 * yy]])


@compiled_brief
def _moments_of_square(stamp: np.ndarray) -> tuple[float, float, float, float, float]:
    half, total, x, y, xx, xy, yy = len(stamp) // 2, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for v in range(-half, len(stamp) - half):
        for u in range(-half, len(stamp) - half):
            weight = max(float(stamp[half + v, half + u]), 0.0) ** 2
            total, x, y = total + weight, x + weight * u, y + weight * v
            xx, xy, yy = xx + weight * u * u, xy + weight * u * v, yy + weight * v * v
    x, y = x / total, y / total
    return x, y, xx / total - x * x, xy / total - x * y, yy / total - y * y


def centroids(stamps: np.ndarray, width: float) -> np.ndarray:
    """Rows x and y of the centres of light of nearly centred stamps, in a window several times their `width`."""
    x, y = offsets(stamps.shape[-1])
    window = np.exp(-np.minimum((np.hypot(x, y) / (2.5 * width)) ** 4, 30))
    windows = np.array([window, window * x, window * y], np.float32).reshape(3, -1)
    total, *moments = windows @ stamps.reshape(len(stamps), -1).T
    return np.array(moments) / total


def moffat(half: int, covariance: np.ndarray, beta: float = TYPICAL_BETA) -> np.ndarray:
    """A stamp of sum 1 with the half-maximum contour of a Gaussian."""
    x, y = offsets(2 * half + 1)
    (a, b), (_, c) = np.linalg.inv(covariance) * 4 / FWHM_PER_SIGMA**2
    stamp = (1 + (2 ** (1 / beta) - 1) * (a * x * x + 2 * b * x * y + c * y * y)) ** -beta
    return stamp / stamp.sum()


def fit_moffat(stamp: np.ndarray, variance: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The centred elliptical Moffat profile nearest to `stamp`. Where the wings are lost in noise they are typical."""
    x, y = offsets(len(stamp))
    squares = np.array([x * x, 2 * x * y, y * y], np.float64).reshape(3, -1)
    start = moffat(len(stamp) // 2, covariance).ravel()
    data, inverse = stamp.ravel().astype(np.float64), np.linalg.inv(covariance) / 2
    peak = max(data @ start / (start @ start), 1e-3) * start.max()
    weight = 1 / (variance.ravel() + (WING_TOLERANCE * np.maximum(data, peak * start / start.max())) ** 2)
    prior = np.array([0, 0, 0, 0, 0.15**-2])

    def evaluate(p: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        model, normal, pull = np.empty(len(data)), np.empty((5, 5)), np.empty(5)
        loss = _moffat_equations(p, squares, data, weight, model, normal, pull)
        offset = p - 1 / TYPICAL_BETA
        return loss + prior[4] * offset[4] ** 2, model, normal + np.diag(prior), pull - prior * offset

    p = np.array([np.log(peak), *inverse.ravel()[[0, 1, 3]], 1 / TYPICAL_BETA])
    (loss, model, normal, pull), damping = evaluate(p), 1e-3
    for _ in range(20):
        trial = p + np.linalg.solve(normal + damping * np.diag(np.diag(normal) + 1e-30), pull)
        trial[4] = np.clip(trial[4], 1 / BETA_RANGE[1], 1 / BETA_RANGE[0])
        valid = trial[1] > 0 and trial[1] * trial[3] > trial[2] ** 2 and abs(trial[0] - p[0]) < 2
        if not valid or (outcome := evaluate(trial))[0] > loss:
            damping = 10 * damping + 0.01
            continue
        gain, p, (loss, model, normal, pull), damping = loss - outcome[0], trial, outcome, damping / 10
        if gain < 0.3:
            break
    return model.reshape(stamp.shape)


@compiled
def _moffat_equations(
    p: np.ndarray,
    squares: np.ndarray,
    data: np.ndarray,
    weight: np.ndarray,
    model: np.ndarray,
    normal: np.ndarray,
    pull: np.ndarray,
) -> float:
    """Fill in the model and the normal equations of a step from `p`, and return chi-squared.

    The profile is exp(p0) (1 + q / beta) ** -beta, with q a quadratic form in p1..p3 and p4 = 1 / beta.
    """
    slopes, loss = np.empty((5, len(data))), 0.0
    for k in range(len(data)):
        q = p[1] * squares[0, k] + p[2] * squares[1, k] + p[3] * squares[2, k]
        base = 1 + p[4] * q
        logarithm = np.log(base) / p[4]
        model[k] = slopes[0, k] = value = np.exp(p[0] - logarithm)
        for term in range(3):
            slopes[1 + term, k] = -value * squares[term, k] / base
        slopes[4, k] = value * (logarithm - q / base) / p[4]
        loss += weight[k] * (data[k] - value) ** 2
    for i in range(5):
        total = 0.0
        for k in range(len(data)):
            total += slopes[i, k] * weight[k] * (data[k] - model[k])
        pull[i] = total
        for j in range(i + 1):
            total = 0.0
            for k in range(len(data)):
                total += slopes[i, k] * weight[k] * slopes[j, k]
            normal[i, j] = normal[j, i] = total
    return loss


def enclosed_share(stamp: np.ndarray) -> float:
    """The share of the light that lies within the stamp, if its wings go on as they fall in its outer half."""
    half = len(stamp) // 2
    radius = np.hypot(*offsets(len(stamp)))
    rim = stamp[(radius > half - 1.5) & (radius <= half)]
    if half < 3 or rim.mean() <= 3 * rim.std() / np.sqrt(rim.size) or np.median(rim) <= 0:
        return 1.0
    if rim.mean() * np.pi * half**2 / (BETA_RANGE[0] - 1) < NEGLIGIBLE_LIGHT * stamp.sum():
        return 1.0
    inner, outer = (radius > 0.45 * half) & (radius <= 0.7 * half), (radius > 0.7 * half) & (radius <= half)
    if not stamp[inner].mean() > stamp[outer].mean() > 0:
        return 1.0  # a pedestal or noise, not wings

    # Among Moffat profiles of this FWHM, take the one that falls as much from the inner ring to the outer.
    betas = np.geomspace(*BETA_RANGE, 40)
    cores = fwhm(stamp) ** 2 / (4 * (2 ** (1 / betas) - 1))

    def ring_means(ring: np.ndarray) -> np.ndarray:
        squares = np.sort(radius[ring] ** 2)[:: max(1, np.count_nonzero(ring) // 200)]
        return np.mean((1 + squares / cores[:, None]) ** -betas[:, None], axis=1)

    outer_means = ring_means(outer)
    fall = np.log(ring_means(inner) / outer_means)
    edge = half + 0.5
    # The light beyond a circle is known in closed form; average it over the directions of the square's edge.
    reach = (edge / np.cos((np.arange(8) + 0.5) * np.pi / 32)) ** 2
    beyond = np.pi * cores / (betas - 1) * np.mean((1 + reach / cores[:, None]) ** (1 - betas[:, None]), axis=1)
    steepness = np.log(stamp[inner].mean() / stamp[outer].mean())
    outside = stamp[outer].mean() * np.exp(np.interp(steepness, fall, np.log(beyond / outer_means))) / stamp.sum()
    return 1.0 if outside < NEGLIGIBLE_LIGHT else max(float(1 / (1 + outside)), LEAST_ENCLOSED)
