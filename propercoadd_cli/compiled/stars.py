"""Stamps and fits of stars in a float32 image whose bad pixels are NaN.

A star's PSF is the sum of terms[star, k] * planes[k]. It is interpolated with a sinc under the window
(1 - (d / TAPS)²)³, scaled to sum 1.
"""

import numpy as np

from propercoadd_cli.compiled import _loops

TAPS = 6  # samples each way


def cut_stamps(image: np.ndarray, x: np.ndarray, y: np.ndarray, half: int) -> np.ndarray:
    """The pixels around the one nearest to each (x, y); NaN off the image."""
    stamps = np.empty((len(x), 2 * half + 1, 2 * half + 1), np.float32)
    _loops.cut_stamps(np.ascontiguousarray(image, np.float32), *_places(x, y), stamps)
    return stamps


def sample_stamps(
    planes: np.ndarray, terms: np.ndarray, x: np.ndarray, y: np.ndarray, half: int, step: int = 1
) -> np.ndarray:
    """Each star's sum of the planes at (x + step * i, y + step * j), for i and j up to ±half.

    NaN and the outside count as 0.
    """
    stamps = np.empty((len(x), 2 * half + 1, 2 * half + 1), np.float32)
    _loops.sample_stamps(*_mixture(planes, terms, len(x), step), *_places(x, y), step, stamps)
    return stamps


def fit_stars(
    image: np.ndarray,
    planes: np.ndarray,
    terms: np.ndarray,
    oversampling: int,
    x: np.ndarray,
    y: np.ndarray,
    halves: np.ndarray | int,
) -> np.ndarray:
    """Least squares in position and flux, from (x, y), in windows that reach `halves` pixels each way.

    The planes are square and centred. Returns a row for each field of `measure.fitting.Fits`.
    """
    table = np.zeros((len(x), 11))
    table[:, 0], table[:, 1] = _places(x, y)
    windows = np.maximum(halves, np.zeros(len(x), np.intp))
    _loops.fit_stars(image, *_mixture(planes, terms, len(x), oversampling), oversampling, windows, table)
    return table.T


def fit_gaussians(
    image: np.ndarray, x: np.ndarray, y: np.ndarray, sigma: float, narrowest: float, widest: float
) -> np.ndarray:
    """Adaptive moments, starting from round Gaussians of width `sigma`: rows x, y, flux, xx, yy and xy.

    The flux is 0 where they do not settle, lean on bad pixels, or have a sigma outside the limits.
    """
    table = np.zeros((len(x), 6))
    table[:, 0], table[:, 1] = _places(x, y)
    table[:, 3:5] = sigma**2
    _loops.fit_gaussians(image, narrowest, widest, table)
    return table.T


def _places(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    places = np.array([x, y], np.float64)
    if not (np.abs(places) < 2**31).all():
        raise ValueError("a position is not finite, or far beyond any image")
    return places


def _mixture(planes: np.ndarray, terms: np.ndarray, stars: int, step: int) -> tuple[np.ndarray, np.ndarray]:
    if terms.shape != (stars, len(planes)) or step < 1:
        raise ValueError(f"terms of shape {terms.shape} for {stars} stars and {len(planes)} planes, with step {step}")
    return np.ascontiguousarray(planes, np.float32), np.ascontiguousarray(terms, np.float32)
