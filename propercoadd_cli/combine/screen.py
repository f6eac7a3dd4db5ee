"""A first, coarse search for outliers, against the median of the frames.

The median does not know that PSFs differ, so it is generous near light. What it finds is tested again.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from propercoadd_cli.combine.gaps import Rejected
from propercoadd_cli.combine.lanes import WIDTH, larger, load, smaller, store
from propercoadd_cli.combine.layer import Patch
from propercoadd_cli.combine.nearby import largest_nearby
from propercoadd_cli.combine.planes import PART, addresses, floats, marks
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
_SORTED = 33 * WIDTH  # pixels at a time; the jury's values for them stay in the fastest cache
_FAINT = 0.02  # of a PSF's peak; bounds that excess in the wings


def screen(patches: Sequence[Patch]) -> tuple[Rejected, np.ndarray, np.ndarray]:
    """The suspect pixels of each patch; the median flux, NaN where too few frames make it; and the good exposures."""
    jury, shape = _jury(patches), patches[0].shape
    median, variance, light = _median(jury)
    core = max(2, round(0.6 / np.sqrt(min(patch.peak for patch in patches))))  # about 0.7 FWHM of the widest PSF
    frames = [patch for patch in patches if not patch.is_coadd]
    tolerances = _ANY_PSF_TOLERANCE + _PEAK_TOLERANCE * np.maximum(_excess(frames, jury, core) - 1, 0)
    found = [np.empty(shape, bool) for _ in frames]

    def compare() -> tuple[np.ndarray, np.ndarray]:
        stand_out, votes = np.zeros(len(frames), bool), np.zeros(shape, np.int32)
        _compare(
            addresses([frame.pixels for frame in frames], shape),
            addresses([frame.depth for frame in frames], shape),
            np.array([[frame.amplitude for frame in frames], tolerances], np.float32),
            (median.ravel(), variance.ravel(), largest_nearby(light, core).ravel()),
            addresses(found, shape, bool),
            stand_out,
            votes.ravel(),
        )
        for patch in patches:
            if patch.count is not None:
                votes += patch.count * (patch.depth > 0)
        return stand_out, votes

    stand_out, votes = compare()
    # On a rim, frames outside the jury may be all that make up the number.
    if len(jury) < len(patches) and len(unheard := np.flatnonzero(np.isnan(median) & (votes >= LEAST_EXPOSURES))):
        for plane, values in zip((median, variance, light), _median(patches, unheard), strict=True):
            plane.put(unheard, values)
        stand_out, votes = compare()
    in_turn = (suspects if is_any else None for suspects, is_any in zip(found, stand_out, strict=True))
    return [None if patch.is_coadd else next(in_turn) for patch in patches], median, votes


def _excess(patches: Sequence[Patch], jury: Sequence[Patch], core: int) -> np.ndarray:
    """For each patch, the most by which its image of a star outshines the median's nearby."""
    half = max(len(patch.psf) for patch in (*patches, *jury)) // 2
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
def _count_covered(depths: np.ndarray, shape: tuple[int, int], counts: np.ndarray) -> None:
    for k in range(len(depths)):
        for y in range(0, shape[0], _COVERAGE_STEP):
            line = floats(depths[k], y * shape[1], shape[1])
            for x in range(0, shape[1], _COVERAGE_STEP):
                counts[k] += line[x] != 0


def _jury(patches: Sequence[Patch]) -> Sequence[Patch]:
    """The patches that make the median: coadds, and frames from all through the stack that cover the cell well."""
    singles = [patch for patch in patches if not patch.is_coadd]
    if len(singles) <= _JURY:
        return patches
    coverage, shape = np.zeros(len(singles), np.intp), singles[0].shape
    _count_covered(addresses([patch.depth for patch in singles], shape), shape, coverage)
    fit = np.flatnonzero(coverage >= _WELL_COVERED * np.sort(coverage)[-_JURY])
    chosen = fit[np.linspace(0, len(fit) - 1, _JURY).round().astype(int)]
    return [*(patch for patch in patches if patch.is_coadd), *(singles[index] for index in chosen)]


def _median(patches: Sequence[Patch], places: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The median flux, its variance, and the light that it surely shows. A coadd has a vote for each exposure.

    With `places`, which are indices into a flattened patch, each is one row of the values there.
    """

    def part(plane: np.ndarray) -> np.ndarray:
        return plane if places is None else plane.take(places[None])

    single = sum(not patch.is_coadd for patch in patches)
    most_votes = max(single + 1, LEAST_EXPOSURES)  # more would change nothing
    voters = [
        (patch, part(patch.depth) if patch.count is None else part(patch.depth) * (part(patch.count) > vote))
        for patch in patches
        for vote in range(1 if patch.count is None else min(int(patch.count.max()), most_votes))
    ]
    images = [part(patch.pixels) for patch, _ in voters]
    shape = images[0].shape
    median, variance, light = (np.empty(shape, np.float32) for _ in range(3))
    _find_median(
        addresses(images, shape),
        addresses([depth for _, depth in voters], shape),
        np.array([patch.amplitude for patch, _ in voters], np.float32),
        _sorting_network(len(voters)),
        median.ravel(),
        variance.ravel(),
        light.ravel(),
    )
    return median, variance, light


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
def _find_median(
    images: np.ndarray,
    depths: np.ndarray,
    amplitudes: np.ndarray,
    network: np.ndarray,
    medians: np.ndarray,
    variances: np.ndarray,
    lights: np.ndarray,
) -> None:
    """Of an even count the lower middle is taken, as most outliers are bright."""
    values = np.zeros((len(images), _SORTED), np.float32)  # lanes beyond the last pixel must hold no NaN
    exposures, summed = np.empty(_SORTED, np.float32), np.empty(_SORTED, np.float32)
    middles = np.empty(_SORTED, np.float32)  # apart from `medians`, so that no loop needs masked stores
    for start in range(0, len(medians), _SORTED):
        size = min(_SORTED, len(medians) - start)
        for x in range(size):
            exposures[x] = summed[x] = 0
        for k in range(len(images)):
            pixels, depth, amplitude = floats(images[k], start, size), floats(depths[k], start, size), amplitudes[k]
            for x in range(size):
                flux = pixels[x] / amplitude
                values[k, x] = flux if depth[x] > 0 else np.float32(np.inf)
            for x in range(size):
                exposures[x] += np.float32(depth[x] > 0)
                summed[x] += amplitude * np.sqrt(depth[x])
        for pair in range(len(network)):
            low, high = values[network[pair, 0]], values[network[pair, 1]]
            for x in range(0, size, WIDTH):
                a, b = load(low, x), load(high, x)
                store(low, x, smaller(a, b))
                store(high, x, larger(a, b))
        median, variance, light = medians[start:], variances[start:], lights[start:]
        for x in range(size):
            middle = values[max(int(exposures[x]) - 1, 0) >> 1, x]
            middles[x] = middle if exposures[x] else np.float32(0)
        for x in range(size):
            variance[x] = np.float32(_MEDIAN_VARIANCE) * exposures[x] / max(summed[x] * summed[x], np.float32(1e-20))
        for x in range(size):
            light[x] = max(middles[x] - np.float32(_LEAST_LIGHT) * np.sqrt(variance[x]), np.float32(0))
        for x in range(size):
            middle = middles[x]
            median[x] = middle if exposures[x] >= LEAST_EXPOSURES else np.float32(np.nan)


@compiled
def _compare(
    images: np.ndarray,
    depths: np.ndarray,
    scales: np.ndarray,
    jury: tuple[np.ndarray, np.ndarray, np.ndarray],
    suspects: np.ndarray,
    stand_out: np.ndarray,
    all_votes: np.ndarray,
) -> None:
    """`scales` has a row of amplitudes and one of tolerances. Also adds the frames' good pixels to the votes."""
    for start in range(0, len(all_votes), PART):
        size = min(PART, len(all_votes) - start)
        median, variance, light, votes = jury[0][start:], jury[1][start:], jury[2][start:], all_votes[start:]
        for k in range(len(images)):
            pixels, depth = floats(images[k], start, size), floats(depths[k], start, size)
            found, is_any = marks(suspects[k], start, size), np.int32(0)
            amplitude, tolerance = scales[0, k], scales[1, k]
            for x in range(size):  # where the median is NaN, so is the excess, and nothing is found
                excess = abs(pixels[x] - amplitude * median[x]) - tolerance * amplitude * light[x]
                spread = np.float32(1) + depth[x] * amplitude * amplitude * variance[x]
                found[x] = excess * abs(excess) * depth[x] > np.float32(OUTLIER_SIGMA**2) * spread
                is_any = np.int32(is_any | np.int32(found[x]))
            stand_out[k] |= is_any != 0
            for x in range(size):
                votes[x] += np.int32(depth[x] > 0)
