"""A smooth map through noisy values at scattered places: a Gaussian process whose scale the values choose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

SCALES = 2.0 ** np.arange(-4, 2)  # tried, in widths of the area that the places cover
SCATTERS = 0.004, 0.02  # tried: how far the values stray from any smooth map, beyond their errors


class Kriging(NamedTuple):
    places: np.ndarray  # complex
    coefficients: np.ndarray
    mean: float
    scale: float
    misses: np.ndarray  # each value less what the others predict for it
    sigmas: np.ndarray  # the misses' standard deviations

    def at(self, places: np.ndarray) -> np.ndarray:
        return self.mean + _matern(abs(places[..., None] - self.places) / self.scale) @ self.coefficients


def krige(places: np.ndarray, values: np.ndarray, variances: np.ndarray) -> Kriging:
    """The likeliest of the scales and scatters."""
    distances, mean, power = abs(places[:, None] - places), float(values.mean()), float(values.var())
    fits = []
    for scale in SCALES * distances.max():
        signal = power * _matern(distances / scale)
        for scatter in SCATTERS:
            covariance = signal + np.diag(variances + scatter**2)
            inverse = np.linalg.inv(covariance)
            pulls, precision = inverse @ (values - mean), inverse.diagonal()
            fit = Kriging(places, power * pulls, mean, scale, pulls / precision, precision**-0.5)
            fits.append((pulls @ (values - mean) + np.linalg.slogdet(covariance)[1], fit))
    return min(fits, key=lambda entry: entry[0])[1]


def _matern(distance: np.ndarray) -> np.ndarray:
    """Of order 5/2: smooth, yet with some power on fine scales, as cloud has."""
    return (1 + distance * (5**0.5 + distance * 5 / 3)) * np.exp(-(5**0.5) * distance)
