"""Smooth descriptions of a PSF stamp: its moments, a Moffat profile, and the light beyond its edge."""

from functools import lru_cache

import numpy as np

from propercoadd_cli.measure.blocks import median
from propercoadd_cli.model.least_squares import solve
from propercoadd_cli.model.psf import FWHM_PER_SIGMA, fwhm

TYPICAL_BETA = 3.5  # between pure turbulence, 4.8, and most real images, 2.5
BETA_DOUBT = 0.15  # of 1 / beta
BETA_RANGE = 1.6, 30.0  # toward 1 the wings hold endless light, and any error in them is multiplied
WING_TOLERANCE = 0.05  # of the profile: keeps the core from deciding the wings
HALO = 0.003  # of the light lies flat in a real star's stamp, so a level that is known better is the star's own
LEAST_ENCLOSED = 0.7
NEGLIGIBLE_LIGHT = 2e-4


@lru_cache(maxsize=16)
def offsets(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The x and the y of each pixel of a stamp, from its centre."""
    y, x = np.indices((side, side)) - float(side // 2)
    return x, y


def core_moments(stamp: np.ndarray, oversampling: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Centre (x, y) and covariance of the Gaussian whose square has the moments of the stamp's square, in pixels."""
    powers = ((np.arange(len(stamp)) - len(stamp) // 2) / oversampling) ** np.arange(3)[:, None]
    moments = powers @ np.maximum(stamp, 0, dtype=float) ** 2 @ powers.T
    (_, x, xx), (y, xy, _), (yy, _, _) = (moments / moments[0, 0]).tolist()
    return np.array([x, y]), 2 * np.array([[xx - x * x, xy - x * y], [xy - x * y, yy - y * y]])


def light_window(distances: np.ndarray, width: float) -> np.ndarray:
    """Along one axis, a smooth window that holds nearly all the light of a star of this FWHM and little noise."""
    squares = (distances / (2.3 * width)) ** 2
    return np.exp(-np.minimum(squares * squares, 30))


def centroids(stamps: np.ndarray, dx: np.ndarray, dy: np.ndarray, width: float) -> np.ndarray:
    """Rows x and y of how far the centres of light lie from (dx, dy), which count from the stamps' centres."""
    axis = np.arange(stamps.shape[-1]) - stamps.shape[-1] // 2
    x, y = axis - dx[:, None], axis - dy[:, None]
    across, down = (light_window(z, width)[:, None] * np.stack([np.ones_like(z), z], axis=1) for z in (x, y))
    moments = down.astype(np.float32) @ stamps @ across.astype(np.float32).swapaxes(1, 2)
    return np.array([moments[:, 0, 1], moments[:, 1, 0]]) / moments[:, 0, 0]


def moffat(half: int, covariance: np.ndarray, beta: float = TYPICAL_BETA) -> np.ndarray:
    """A stamp of sum 1 with the half-maximum contour of a Gaussian."""
    x, y = offsets(2 * half + 1)
    (a, b), (_, c) = np.linalg.inv(covariance) * 4 / FWHM_PER_SIGMA**2
    stamp = (1 + (2 ** (1 / beta) - 1) * (a * x * x + 2 * b * x * y + c * y * y)) ** -beta
    return stamp / stamp.sum()


def fit_moffat(
    stamp: np.ndarray, variance: np.ndarray, covariance: np.ndarray, level_doubt: float
) -> tuple[np.ndarray, float]:
    """The centred elliptical Moffat profile nearest to `stamp`, and the level, of about `level_doubt`, that it is on.

    Where the wings are lost in noise they are typical.
    """
    level_doubt = max(level_doubt**2 - (HALO / stamp.size) ** 2, 0) ** 0.5
    x, y = (axis.ravel() for axis in offsets(len(stamp)))
    data, start = stamp.ravel().astype(np.float64), moffat(len(stamp) // 2, covariance).ravel()
    peak = max(data @ start / (start @ start), 1e-3) * start.max()
    weight = 1 / (variance.ravel() + (WING_TOLERANCE * np.maximum(data, peak * start / start.max())) ** 2)
    # The profile is the same at opposite points, so each pair is fitted as one.
    half = len(data) // 2 + 1
    weight[half - 1] /= 2
    root = np.sqrt((weight + weight[::-1])[:half])
    data, x, y = (weight * data + (weight * data)[::-1])[:half] / root, x[:half], y[:half]

    def profile(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """exp(height) (1 + q / beta) ** -beta, with q = (a x + b y)² + (c y)². The priors' come last."""
        height, a, b, c, inverse_beta, level = parameters
        u, v = a * x + b * y, c * y
        q = u * u + v * v
        base = 1 + inverse_beta * q
        logarithm = np.log(base) / inverse_beta
        values = root * np.exp(height - logarithm)
        fall, slopes = -2 * values / base, np.zeros((6, half + 2))
        slopes[:4, :half] = values, fall * u * x, fall * u * y, fall * v * y
        slopes[4:, :half] = values * (logarithm - q / base) / inverse_beta, level_doubt * root
        slopes[4, half], slopes[5, half + 1] = 1 / BETA_DOUBT, 1
        return np.append(values + level * level_doubt * root, [inverse_beta / BETA_DOUBT, level]), slopes

    (a, _), (b, c) = np.linalg.cholesky(np.linalg.inv(covariance) / 2)
    first, room = np.array([np.log(peak), a, b, c]), np.array([10, np.inf, np.inf, np.inf])
    bounds = np.append(first - room, [1 / BETA_RANGE[1], -np.inf]), np.append(first + room, [1 / BETA_RANGE[0], np.inf])
    wanted = np.append(data, [1 / TYPICAL_BETA / BETA_DOUBT, 0])
    best = solve(profile, wanted, np.append(first, [1 / TYPICAL_BETA, 0]), bounds, tolerance=0.3)
    values = profile(np.append(best.parameters[:-1], 0))[0][:half] / root
    # A second image of the star lifts the fitted level too, but a true one shows all over the outskirts.
    outskirts = (data / root - values)[np.hypot(x, y) > 0.6 * (len(stamp) // 2)]
    level = sorted([0.0, float(best.parameters[-1] * level_doubt), median(outskirts)])[1]
    return np.concatenate([values, values[-2::-1]]).reshape(stamp.shape), level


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
