"""Where a normalised frame may hold stars. Such a frame has no sky, noise 1, and NaN in its bad pixels."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled.peaks import find_maxima, find_spikes, smooth_frame
from propercoadd_cli.measure.blocks import median, robust_scatter
from propercoadd_cli.model.psf import FWHM_PER_SIGMA

THRESHOLD = 5.0  # sigmas of the smoothed frame
THIN = 0.4  # of what a star's brightest pixel has beside it; hot pixels and tracks have less
RIDGE = 0.6  # of a peak's height; a satellite's trail keeps more than this on both sides
REGIONS_A_SIDE = 6
_HALF_RING = np.array([turn(np.arange(16) * np.pi / 16) for turn in (np.cos, np.sin)])


class Peaks(NamedTuple):
    """Highest first."""

    x: np.ndarray
    y: np.ndarray
    significance: np.ndarray
    roughness: float  # the noise on a star's scale over that of white noise; at least 1


def strike_spikes(image: np.ndarray, shoulder: float) -> None:
    """Set to NaN the pixels that are too sharp for starlight.

    `shoulder` is the mean of two opposite neighbours of a star's brightest pixel, over that pixel.
    """
    allowance = 3.5  # 2.5 sigmas of the sum of two pixels
    image[find_spikes(image, THRESHOLD, 2 * THIN * shoulder, allowance)] = np.nan


def find_peaks(image: np.ndarray, fwhm: float, length: float) -> Peaks:
    """The peaks after smoothing to `fwhm` that fall off within 1.5 `length`."""
    sigma, step = fwhm / FWHM_PER_SIGMA, max(1, int(fwhm / 1.75))
    kernel = np.exp(-0.5 * (np.arange(-round(2 * sigma), round(2 * sigma) + 1) / sigma) ** 2)
    smooth = smooth_frame(image, kernel / np.linalg.norm(kernel), step)
    stride = max(1, int(np.sqrt(smooth.size / 10_000)))
    sample = smooth[::stride, ::stride]
    sample = sample[sample != 0]
    roughness = 1.0
    if sample.size:
        # Only the lower half is free of sources.
        lower = sample[sample <= median(sample)]
        roughness = max(1.0, robust_scatter(lower - lower.max()))
    x, y, height = _isolated_maxima(smooth, THRESHOLD * roughness, max(1.5 * length / step, 3.0))
    order = np.argsort(-height, kind="stable")
    return Peaks(step * x[order], step * y[order], height[order] / roughness, roughness)


def spread_out(x: np.ndarray, y: np.ndarray, shape: tuple[int, ...], most: int) -> np.ndarray:
    """Indices of `most` entries of a ranked list: the first ones, and the first in each part of the frame."""
    if len(x) <= most:
        return np.arange(len(x))
    region = (y * REGIONS_A_SIDE // shape[0]) * REGIONS_A_SIDE + x * REGIONS_A_SIDE // shape[1]
    order = np.argsort(region, kind="stable")
    rank = np.empty(len(x), int)
    rank[order] = np.arange(len(x)) - np.searchsorted(region[order], region[order])
    rank[: most // 4] = -1
    return np.sort(np.argsort(rank, kind="stable")[:most])


def first_of_each(x: np.ndarray, y: np.ndarray, distance: float) -> np.ndarray:
    """True for the entries with no earlier one within `distance`."""
    # Only those that are as close along x need be tried, and they follow one another once sorted.
    first, order = np.ones(len(x), bool), np.argsort(x)
    x, y = x[order], y[order]
    for lag in range(1, len(x)):
        dx = x[lag:] - x[:-lag]
        if dx.min() > distance:
            break
        close = np.hypot(dx, y[lag:] - y[:-lag]) <= distance
        first[np.maximum(order[lag:], order[:-lag])[close]] = False
    return first


def _isolated_maxima(smooth: np.ndarray, threshold: float, radius: float) -> tuple[np.ndarray, ...]:
    """The x, y and height of the maxima that stand `threshold` above a ring around them, and are no part of a trail."""
    y, x = find_maxima(smooth, threshold)
    (rows, columns), top = smooth.shape, smooth[y, x].astype(float)

    # The lower of two opposite points is blind to a neighbour on one side, but not to a galaxy or a trail.
    ring = np.rint(radius * _HALF_RING).astype(int)
    dx, dy = np.hstack([ring, -ring, ring // 2])
    places = (y * columns + x)[:, None] + (dy * columns + dx)
    by_edge = (np.minimum(x, columns - 1 - x) <= radius + 1) | (np.minimum(y, rows - 1 - y) <= radius + 1)
    places[by_edge] = np.ravel_multi_index((y[by_edge, None] + dy, x[by_edge, None] + dx), smooth.shape, "clip")
    one, other, between = smooth.take(places).T.reshape(3, ring.shape[1], len(x)).copy()
    lower = np.minimum(one, other)
    base = np.maximum(lower.mean(axis=0), 0)
    # A trail has no gaps, as a row of evenly spaced stars has.
    ridge = np.minimum(lower, 2 * between).max(axis=0)
    kept = (top - base >= threshold) & (ridge - base <= RIDGE * (top - base))
    x, y, top = x[kept], y[kept], top[kept]

    def vertex(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return 0.5 * (after - before) / ((top - before) + (top - after) + 1e-6 * top)

    along_x, along_y = vertex(smooth[y, x - 1], smooth[y, x + 1]), vertex(smooth[y - 1, x], smooth[y + 1, x])
    return x + along_x, y + along_y, top - base[kept]
