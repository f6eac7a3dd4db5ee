"""Where a normalised frame may hold stars. Such a frame has no sky, noise 1, and NaN in its bad pixels."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.jit import compiled
from propercoadd_cli.measure.blocks import median, robust_scatter
from propercoadd_cli.model.psf import FWHM_PER_SIGMA
from propercoadd_cli.model.scan import find_above

THRESHOLD = 5.0  # sigmas of the smoothed frame
THIN = 0.4  # of what a star's brightest pixel has beside it; hot pixels and tracks have less
RIDGE = 0.6  # of a peak's height; a satellite's trail keeps more than this on both sides
REGIONS_A_SIDE = 6


class Peaks(NamedTuple):
    """Highest first."""

    x: np.ndarray
    y: np.ndarray
    significance: np.ndarray
    roughness: float  # the noise on a star's scale over that of white noise; at least 1


@compiled
def strike_spikes(image: np.ndarray, shoulder: float) -> None:
    """Set to NaN the pixels that are too sharp for starlight.

    `shoulder` is the mean of two opposite neighbours of a star's brightest pixel, over that pixel.
    """
    height, width = image.shape
    thin, threshold = np.float32(2 * THIN * shoulder), np.float32(THRESHOLD)
    allowance = np.float32(3.5)  # 2.5 sigmas of the sum of two pixels
    earlier, spikes = np.empty(width, np.intp), np.empty(width, np.intp)
    earlier_count = 0
    for y in range(1, height):
        count, line = 0, image[y]
        for k in range(find_above(line[1:-1], threshold, spikes) if y < height - 1 else 0):
            x = spikes[k] + 1
            least = thin * line[x] - allowance
            spikes[count] = x
            count += (line[x - 1] + line[x + 1] < least) | (image[y - 1, x] + image[y + 1, x] < least)
        # A row is changed only once the next has been judged beside it.
        for k in range(earlier_count):
            image[y - 1, earlier[k]] = np.nan
        earlier, spikes, earlier_count = spikes, earlier, count


def find_peaks(image: np.ndarray, fwhm: float, length: float) -> Peaks:
    """The peaks after smoothing to `fwhm` that fall off within 1.5 `length`."""
    sigma, step = fwhm / FWHM_PER_SIGMA, max(1, int(fwhm / 1.75))
    kernel = np.exp(-0.5 * (np.arange(-round(2 * sigma), round(2 * sigma) + 1) / sigma) ** 2)
    smooth = np.empty([-(-side // step) for side in image.shape], np.float32)
    _smooth(image, (kernel / np.linalg.norm(kernel)).astype(np.float32), step, smooth)
    stride = max(1, int(np.sqrt(smooth.size / 10_000)))
    sample = smooth[::stride, ::stride]
    sample = sample[sample != 0]
    roughness = 1.0
    if sample.size:
        # Only the lower half is free of sources.
        lower = sample[sample <= median(sample)]
        roughness = max(1.0, robust_scatter(lower - lower.max()))
    found = np.empty((smooth.size // 25 + 16, 3))
    count = _peaks(smooth, step, THRESHOLD * roughness, max(1.5 * length / step, 3.0), found)
    x, y, height = found[np.argsort(-found[:count, 2], kind="stable")].T
    return Peaks(x, y, height / roughness, roughness)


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
    first = np.empty(len(x), bool)
    _mark_first(np.array([x, y], float), float(distance), first)
    return first


@compiled
def _mark_first(places: np.ndarray, distance: float, first: np.ndarray) -> None:
    x, y = places[0], places[1]
    for k in range(len(first)):
        close = 0
        for earlier in range(k):
            close += (x[earlier] - x[k]) ** 2 + (y[earlier] - y[k]) ** 2 <= distance * distance
        first[k] = close == 0


@compiled
def _smooth(image: np.ndarray, kernel: np.ndarray, step: int, smooth: np.ndarray) -> None:
    """Convolve along both axes with a symmetric kernel, and keep every `step`-th pixel."""
    height, width = image.shape
    half, zero = len(kernel) // 2, np.float32(0)
    padded, across = np.zeros(width + 2 * half, np.float32), np.zeros(width, np.float32)
    down, beyond = padded[half : half + width], np.zeros(width, np.float32)
    for row in range(smooth.shape[0]):
        y, weight = row * step, kernel[half]
        for x in range(width):
            down[x] = weight * (image[y, x] if image[y, x] == image[y, x] else zero)
        for k in range(1, half + 1):
            weight = kernel[half + k]
            below, above = image[y - k] if y >= k else beyond, image[y + k] if y + k < height else beyond
            for x in range(width):
                low, high = below[x], above[x]
                down[x] += weight * ((low if low == low else zero) + (high if high == high else zero))
        weight = kernel[half]
        for x in range(width):
            across[x] = weight * down[x]
        for k in range(1, half + 1):
            weight, left, right = kernel[half + k], padded[half - k :], padded[half + k :]
            for x in range(width):
                across[x] += weight * (left[x] + right[x])
        kept = smooth[row]
        for column in range(len(kept)):
            kept[column] = across[np.uint64(column * step)]


@compiled
def _peaks(smooth: np.ndarray, step: int, threshold: float, radius: float, found: np.ndarray) -> int:
    rows, columns = smooth.shape
    ring_x, ring_y = np.zeros(16, np.int64), np.zeros(16, np.int64)
    for k in range(16):
        ring_x[k], ring_y[k] = np.rint(radius * np.cos(k * np.pi / 16)), np.rint(radius * np.sin(k * np.pi / 16))
    count, places = 0, np.empty(columns, np.intp)
    for y in range(1, rows - 1):
        line = smooth[y]
        for place in range(find_above(line[1:-1], np.float32(threshold), places)):
            x = places[place] + 1
            top = line[x]
            if top <= line[x - 1] or top < line[x + 1] or count == len(found):
                continue
            highest = True
            for i in range(x - 1, x + 2):
                highest = highest and top > smooth[y - 1, i] and top >= smooth[y + 1, i]
            if not highest:
                continue

            # The lower of two opposite points is blind to a neighbour on one side, but not to a galaxy or a trail.
            base, ridge = 0.0, -np.inf
            for k in range(16):
                one = smooth[min(y + ring_y[k], rows - 1), min(max(x + ring_x[k], 0), columns - 1)]
                other = smooth[max(y - ring_y[k], 0), min(max(x - ring_x[k], 0), columns - 1)]
                base += min(one, other) / 16
                # A trail has no gaps, as a row of evenly spaced stars has.
                between = smooth[min(y + ring_y[k] // 2, rows - 1), min(max(x + ring_x[k] // 2, 0), columns - 1)]
                ridge = max(ridge, min(one, other, 2 * between))
            base = max(base, 0.0)
            if top - base < threshold or ridge - base > RIDGE * (top - base):
                continue

            left, right, below, above = line[x - 1], line[x + 1], smooth[y - 1, x], smooth[y + 1, x]
            found[count, 0] = step * (x + 0.5 * (right - left) / ((top - left) + (top - right) + 1e-6 * top))
            found[count, 1] = step * (y + 0.5 * (above - below) / ((top - below) + (top - above) + 1e-6 * top))
            found[count, 2] = top - base
            count += 1
    return count
