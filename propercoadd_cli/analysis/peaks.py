"""Peaks of a map, and how far each stands above the ground that joins it to a higher one."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled.saddles import saddles

OFF_PIXEL = 0.8  # a peak between pixels shows at least this much of its height on one, for a FWHM of 2 or more
SADDLE_FLOOR = 0.5  # of the threshold; blank sky joins no peaks above this level
LEAST_DIP = 0.1  # of the pass to a higher peak: smaller bumps are the texture of one object


class Peaks(NamedTuple):
    """Highest first."""

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    saddle: np.ndarray  # the highest pass toward a higher peak; the floor where there is none above it


def find_peaks(image: np.ndarray, least: float, floor: float) -> Peaks:
    """The local maxima of at least `least`. Passes are followed down to `floor`, which must be lower."""
    order, saddle = saddles(image, floor)
    height = image.ravel()[order].astype(np.float64)
    found = (height >= least) & (saddle < height)
    y, x = np.divmod(order[found], image.shape[1])
    return Peaks(x, y, height[found], saddle[found])


def clear_peaks(
    significance: np.ndarray, threshold: float, photon_noise: np.ndarray | None = None, off_pixel: float = OFF_PIXEL
) -> tuple[Peaks, np.ndarray]:
    """The peaks that may reach `threshold` and are no ripple on another source, and which rise that far on their own.

    Light that lifts the map by h adds h * photon_noise to its variance.
    """
    floor = SADDLE_FLOOR * threshold
    peaks = find_peaks(significance, off_pixel * threshold, floor)
    noise = 1 if photon_noise is None else np.sqrt(1 + photon_noise[peaks.y, peaks.x] * peaks.saddle)
    stands_out = peaks.height - peaks.saddle >= np.maximum(threshold * noise, LEAST_DIP * peaks.saddle)
    kept = stands_out | (peaks.saddle <= floor)
    return Peaks(*(column[kept] for column in peaks)), stands_out[kept]


def peak_heights(image: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The top of the Gaussian through pixels (x, y) and their four neighbours. None may lie on the edge."""

    def logarithm(dx: int, dy: int) -> np.ndarray:
        return np.log(np.maximum(image[y + dy, x + dx], np.maximum(image[y, x], 1e-3) / 4, dtype=np.float64))

    middle = top = logarithm(0, 0)
    for low, high in ((logarithm(-1, 0), logarithm(1, 0)), (logarithm(0, -1), logarithm(0, 1))):
        slope, bend = (high - low) / 2, np.maximum(2 * middle - low - high, 1e-9)
        shift = np.clip(slope / bend, -1, 1)
        top = top + shift * (slope - shift * bend / 2)
    return np.exp(top)
