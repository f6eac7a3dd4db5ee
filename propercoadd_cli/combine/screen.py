"""A first, coarse search for outliers, against the median of the frames.

The median does not know that PSFs differ, so it is generous near light. What it finds is tested again.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from propercoadd_cli.combine.gaps import Rejected
from propercoadd_cli.combine.layer import Patch
from propercoadd_cli.combine.nearby import largest_nearby
from propercoadd_cli.jit import compiled, compiled_brief
from propercoadd_cli.model.psf import fit_stamp

LEAST_EXPOSURES = 3  # with fewer, nobody can say which one is wrong
OUTLIER_SIGMA = 5.8  # noise gives one such pixel in 150 million
_JURY = 11  # frames; a median of more would cost time and find little more
_WELL_COVERED = 0.95
_COVERAGE_STEP = 8  # pixels between those that are tried
_MEDIAN_VARIANCE = np.pi / 2  # over that of the mean
_LEAST_LIGHT = 2.0  # sigma of the median; what is fainter widens no threshold
_ANY_PSF_TOLERANCE = 0.6  # of the nearby light: frames are up to half a pixel apart here
_PEAK_TOLERANCE = 1.5  # times the excess of a frame's PSF over the typical one
_FAINT = 0.02  # of a PSF's peak; bounds that excess in the wings


def screen(patches: Sequence[Patch]) -> tuple[Rejected, np.ndarray, np.ndarray]:
    """The suspect pixels of each patch; the median flux, NaN where too few frames make it; and the good exposures."""
    jury = _jury(patches)
    median, variance, exposures = _median(jury)
    core = max(2, round(0.6 / np.sqrt(min(patch.peak for patch in patches))))  # about 0.7 FWHM of the widest PSF
    light = largest_nearby(median - np.float32(_LEAST_LIGHT) * np.sqrt(variance), core)
    np.maximum(light, 0, out=light)
    variance[exposures < LEAST_EXPOSURES] = np.inf
    tolerances = _ANY_PSF_TOLERANCE + _PEAK_TOLERANCE * np.maximum(_excess(patches, jury, core) - 1, 0)
    suspects: Rejected = []
    votes = np.zeros(median.shape, np.int32)
    for patch, tolerance in zip(patches, tolerances.astype(np.float32), strict=True):
        if patch.count is None:
            found, amplitude = np.empty(median.shape, bool), np.float32(patch.amplitude)
            stands_out = _compare(
                patch.pixels, patch.depth, amplitude, median, variance, light, tolerance, found, votes
            )
            suspects.append(found if stands_out else None)
        else:
            votes += patch.count * (patch.depth > 0)
            suspects.append(None)
    median[exposures < LEAST_EXPOSURES] = np.nan
    return suspects, median, votes


def _excess(patches: Sequence[Patch], jury: Sequence[Patch], core: int) -> np.ndarray:
    """For each patch, the most by which its image of a star outshines the median's nearby."""
    half = max(len(patch.psf) for patch in patches) // 2
    stamps = np.sort([fit_stamp(patch.psf, half) for patch in jury], axis=0)
    typical = largest_nearby(stamps[(len(jury) - 1) // 3], core)  # below the median, as some frames may be missing
    return np.array([_largest_ratio(patch.psf, typical, np.float32(_FAINT * patch.peak)) for patch in patches])


@compiled_brief
def _largest_ratio(stamp: np.ndarray, wider: np.ndarray, least: np.float32) -> float:
    border, largest = (len(wider) - len(stamp)) // 2, np.float32(0)
    for y in range(len(stamp)):
        for x in range(len(stamp)):
            largest = max(largest, stamp[y, x] / max(wider[y + border, x + border], least))
    return float(largest)


@compiled
def _coverage(depth: np.ndarray) -> int:
    count = 0
    for y in range(0, depth.shape[0], _COVERAGE_STEP):
        for x in range(0, depth.shape[1], _COVERAGE_STEP):
            count += depth[y, x] != 0
    return count


def _jury(patches: Sequence[Patch]) -> Sequence[Patch]:
    """The patches that make the median: coadds, and frames from all through the stack that cover the cell well."""
    singles = [patch for patch in patches if not patch.is_coadd]
    if len(singles) <= _JURY:
        return patches
    coverage = np.array([_coverage(patch.depth) for patch in singles])
    fit = np.flatnonzero(coverage >= _WELL_COVERED * np.sort(coverage)[-_JURY])
    chosen = fit[np.linspace(0, len(fit) - 1, _JURY).round().astype(int)]
    return [*(patch for patch in patches if patch.is_coadd), *(singles[index] for index in chosen)]


def _median(patches: Sequence[Patch]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median flux, its variance and the exposures behind it. A coadd has a vote for each exposure."""
    shape = patches[0].pixels.shape
    single = sum(not patch.is_coadd for patch in patches)
    most_votes = max(single + 1, LEAST_EXPOSURES)  # more would change nothing
    votes = [1 if patch.count is None else min(int(patch.count.max()), most_votes) for patch in patches]
    values = np.empty((shape[0], sum(votes), shape[1]), np.float32)
    exposures, amplitudes = np.zeros((2, *shape), np.float32)
    place = 0
    for patch, count in zip(patches, votes, strict=True):
        for vote in range(count):
            depth = patch.depth if patch.count is None else patch.depth * (patch.count > vote)
            _cast_vote(patch.pixels, depth, np.float32(patch.amplitude), place, values, exposures, amplitudes)
            place += 1
    median = np.empty(shape, np.float32)
    _sorted_middle(values, _sorting_network(place), exposures, median)
    variance = np.float32(_MEDIAN_VARIANCE) * exposures / np.maximum(amplitudes**2, np.float32(1e-20))
    return median, variance, exposures


@cache
def _sorting_network(size: int) -> np.ndarray:
    """Batcher's odd-even merge sort as pairs to exchange. It has no branches, so it sorts a whole row at once."""
    pairs = []
    run = 1
    while run < size:
        gap = run
        while gap:
            for start in range(gap % run, size - gap, 2 * gap):
                ends = range(start, min(start + gap, size - gap))
                pairs += [(low, low + gap) for low in ends if low // (2 * run) == (low + gap) // (2 * run)]
            gap //= 2
        run *= 2
    return np.array(pairs, np.intp).reshape(-1, 2)


@compiled
def _cast_vote(
    pixels: np.ndarray,
    depth: np.ndarray,
    amplitude: np.float32,
    place: int,
    values: np.ndarray,
    exposures: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    for y in range(pixels.shape[0]):
        line = values[y, place]
        for x in range(pixels.shape[1]):
            line[x] = pixels[y, x] / amplitude if depth[y, x] > 0 else np.float32(np.inf)
            exposures[y, x] += np.float32(depth[y, x] > 0)
            amplitudes[y, x] += amplitude * np.sqrt(depth[y, x])


@compiled
def _sorted_middle(values: np.ndarray, network: np.ndarray, counts: np.ndarray, median: np.ndarray) -> None:
    """Of an even count the lower middle is taken, as most outliers are bright."""
    for y in range(values.shape[0]):
        for pair in range(len(network)):
            low, high = values[y, network[pair, 0]], values[y, network[pair, 1]]
            for x in range(values.shape[2]):
                a, b = low[x], high[x]
                low[x], high[x] = a if a < b else b, b if a < b else a
        for x in range(values.shape[2]):
            count = int(counts[y, x])
            median[y, x] = values[y, (count - 1) // 2, x] if count else np.float32(0)


@compiled
def _compare(
    pixels: np.ndarray,
    depth: np.ndarray,
    amplitude: np.float32,
    median: np.ndarray,
    variance: np.ndarray,
    light: np.ndarray,
    tolerance: np.float32,
    found: np.ndarray,
    votes: np.ndarray,
) -> bool:
    """Also adds the frame's good pixels to `votes`."""
    count = np.int32(0)
    for y in range(pixels.shape[0]):
        for x in range(pixels.shape[1]):
            excess = max(
                abs(pixels[y, x] - amplitude * median[y, x]) - tolerance * amplitude * light[y, x], np.float32(0)
            )
            spread = np.float32(1) + depth[y, x] * amplitude * amplitude * variance[y, x]
            found[y, x] = excess * excess * depth[y, x] > np.float32(OUTLIER_SIGMA**2) * spread
            count |= np.int32(found[y, x])
        for x in range(pixels.shape[1]):
            votes[y, x] += np.int32(depth[y, x] > 0)
    return bool(count)
