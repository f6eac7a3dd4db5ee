"""Stacked stars without their noise: a smooth form, plus the detail that stands clear of the noise."""

from functools import lru_cache

import numpy as np

from propercoadd_cli.measure.profile import offsets
from propercoadd_cli.measure.surface import blur, gaussian_matrix

NOISE_MARGIN = 2.0  # detail is kept where its local power exceeds the noise's this many times


def significant_detail(residuals: np.ndarray, variances: np.ndarray, fwhm: float, uneven: float = 0.0) -> np.ndarray:
    """Split stamps into octaves of scale, and damp each octave wherever it holds little but noise.

    `uneven` is the light under the stars that may be left on any scale.
    """
    side = residuals.shape[-1]
    kept, finer, finer_kernel = np.zeros_like(residuals), residuals, np.eye(side)[side // 2]
    sigma = max(0.7, round(fwhm / 8))
    while True:
        last = sigma > side / 6
        coarser = np.zeros_like(residuals) if last else blur(residuals, sigma)
        kernel = np.zeros(side) if last else gaussian_matrix(side, sigma)[side // 2]
        passed = (finer_kernel @ finer_kernel) ** 2 - 2 * (finer_kernel @ kernel) ** 2 + (kernel @ kernel) ** 2
        band = finer - coarser
        noise = passed * blur(variances, sigma / 2) / _within_stamp(side, sigma / 2) + uneven**2
        power = blur(band**2 / noise, 2 * sigma) / _within_stamp(side, 2 * sigma)
        kept += band * (1 - NOISE_MARGIN / np.maximum(power, NOISE_MARGIN))
        if last:
            return kept
        finer, finer_kernel, sigma = coarser, kernel, 2 * sigma


@lru_cache(maxsize=64)
def _within_stamp(side: int, sigma: float) -> np.ndarray:
    """The share of each pixel's smoothing kernel that lies on the stamp."""
    return blur(np.ones((side, side)), sigma)


def fit_distortions(planes: np.ndarray, variances: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The part of each plane that scales, moves or stretches the `mean` PSF: the wings then change with the core."""
    x, y = offsets(len(mean))
    dy, dx = np.gradient(mean)
    # Scaling twice over lets the wings change by more or less than the core does.
    scaling_dy, scaling_dx = np.gradient(x * dx + y * dy)
    modes = np.reshape([mean, dx, dy, x * dx, y * dy, x * dy + y * dx, x * scaling_dx + y * scaling_dy], (7, -1))
    fitted = np.empty_like(planes)
    for k, (plane, variance) in enumerate(zip(planes, variances, strict=True)):
        weighted = modes / variance.ravel()
        fitted[k] = (np.linalg.lstsq(weighted @ modes.T, weighted @ plane.ravel(), rcond=None)[0] @ modes).reshape(
            mean.shape
        )
    return fitted
