"""The search for companions: add the one that explains most, refit all, and keep those that stand above the noise."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from propercoadd_cli.speckle.fringes import Fit, Fringes, inner

MOST_COMPANIONS = 4
LEAST_SNR = 5.0
FALSE_ALARMS = 1e-3  # in one search; raises LEAST_SNR on large frames
WORTH_A_TRY = 3.0  # sigma, before the fit
CLOSEST = 0.8  # lambda / D; a closer pair cannot be told from a stretched star
BRIGHTEST_START = 0.8  # the fit cannot leave r = 1, where the fringes' contrast is stationary

# Spiders, fixed aberrations and dispersion leave features in the mean power spectrum that no number of frames averages
# away. They are allowed for as a flux ratio of 1 sigma at lambda / D from each star, which falls with distance.
POWER_SYSTEMATICS = 0.02
SMEAR_FACTOR = 4.0  # more of that for fully smeared speckles, whose side lobes the envelope lacks
SCORE_SYSTEMATICS = 0.005
SYSTEMATICS_SLOPE = -1.5
RAY_STEPS = np.arange(1, 4, 0.25)  # lambda / D from a star


@dataclass(frozen=True)
class Findings:
    fit: Fit
    snr: np.ndarray
    errors: np.ndarray  # like fit.stars
    contrast: np.ndarray  # as in SpeckleCoadd


@dataclass(frozen=True)
class _Maps:
    """For a further star at each offset [dy, dx]."""

    ratio: np.ndarray  # its best flux ratio
    gain: np.ndarray  # the root of the χ² that it would gain
    noise: np.ndarray  # of the ratio, from the scatter between stretches of time
    clutter: np.ndarray  # the same, from all that the fit leaves at that distance


def find_companions(fringes: Fringes) -> Fit:
    fit = fringes.start()
    while len(fit.stars) < MOST_COMPANIONS and (larger := _add_star(fringes, fit)):
        fit = larger
    while len(fit.stars):
        snr = judge(fringes, fit).snr
        if snr.min() >= _threshold(fringes) and is_sound(fringes, fit):
            break
        fit = _brightest_first(fringes, fringes.fit(fit.envelope, fit.without(int(np.argmin(snr))).stars))
    return fit


def judge(fringes: Fringes, fit: Fit) -> Findings:
    maps, shape = _maps(fringes, fit), fringes.band.shape
    noise = np.maximum(maps.noise, maps.clutter)
    snr, smear = np.empty(len(fit.stars)), 1 + SMEAR_FACTOR * min(fringes.stretch(fit), 1) ** 2
    for index, (dx, dy, ratio) in enumerate(fit.stars):
        floor = smear * systematics(fringes, fit.without(index), dx, dy)
        local = max(
            noise[round(dy) % shape[0], round(dx) % shape[1]], _along_ray(maps.ratio, dx, dy, fringes.band.cutoff)
        )
        snr[index] = ratio / np.hypot(local, floor)

    dy, dx = _offsets(shape)
    total = np.hypot(noise, smear * systematics(fringes, fit.keeping([]), dx, dy))
    distances = np.arange(np.ceil(CLOSEST / fringes.band.cutoff), min(shape) // 2)
    typical = np.array(ndimage.median(total, np.hypot(dx, dy).round().astype(int), distances.astype(int)))
    limits = np.maximum(-2.5 * np.log10(_threshold(fringes) * typical), 0)
    return Findings(fit, snr, _errors(fringes, fit), np.column_stack([distances, limits]))


def systematics(fringes: Fringes, fit: Fit, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """The flux ratio that imperfect optics may feign at an offset, beside the stars of a fit."""
    size = POWER_SYSTEMATICS if fringes.squared else SCORE_SYSTEMATICS
    return size * np.sqrt(
        sum(
            (ratio * np.maximum(np.hypot(dx - x, dy - y) * fringes.band.cutoff, CLOSEST) ** SYSTEMATICS_SLOPE) ** 2
            for x, y, ratio in _peaks(fringes, fit.stars)
        )
    )


def _peaks(fringes: Fringes, stars: np.ndarray) -> np.ndarray:
    """Where these stars and the primary show in R: in a power spectrum, at the offset of every pair."""
    stars = np.vstack([(0, 0, 1), stars])
    if not fringes.squared:
        return stars
    pairs = [(*(a[:2] - b[:2]), a[2] * b[2]) for i, a in enumerate(stars) for j, b in enumerate(stars) if i != j]
    return np.array([(0, 0, 1), *pairs])


def _add_star(fringes: Fringes, fit: Fit) -> Fit | None:
    maps, (dy, dx) = _maps(fringes, fit), _offsets(fringes.band.shape)
    open_to = maps.ratio > WORTH_A_TRY * np.hypot(maps.noise, systematics(fringes, fit, dx, dy))
    for x, y, _ in np.vstack([(0, 0, 1), fit.stars]):
        open_to &= np.hypot(dx - x, dy - y) * fringes.band.cutoff > CLOSEST
    if not open_to.any():
        return None
    best = np.unravel_index(np.argmax(np.where(open_to, maps.gain, -np.inf)), open_to.shape)
    # Beside a nearly equal pair, a third star's two sides look alike until the fit is redone.
    sides = (1, -1) if fringes.squared and len(fit.stars) else (1,)
    ratio = min(maps.ratio[best], BRIGHTEST_START)
    starts = [np.vstack([fit.stars, (side * dx[best], side * dy[best], ratio)]) for side in sides]
    trials = [_brightest_first(fringes, fringes.fit(fit.envelope, stars)) for stars in starts]
    return min((trial for trial in trials if is_sound(fringes, trial)), key=lambda trial: trial.misfit, default=None)


def _brightest_first(fringes: Fringes, fit: Fit) -> Fit:
    """Make the brightest star the primary."""
    stars = np.vstack([(0, 0, 1), fit.stars])
    if not (brightest := int(np.argmax(stars[:, 2]))):
        return fit
    x, y, ratio = stars[brightest]
    envelope = fit.envelope + np.log(ratio) * (2 if fringes.squared else 1) * fringes.constant
    if not fringes.squared:
        envelope[-2:] += x, y
    return Fit(envelope, (np.delete(stars, brightest, axis=0) - (x, y, 0)) / (1, 1, ratio), fit.misfit)


def is_sound(fringes: Fringes, fit: Fit) -> bool:
    """Whether all stars are positive and resolved from each other."""
    places = np.vstack([(0, 0), fit.stars[:, :2]])
    gaps = np.linalg.norm(places[:, None] - places, axis=2)[np.triu_indices(len(places), 1)]
    return bool(np.all(fit.stars[:, 2] > 0) and gaps.min() * fringes.band.cutoff > CLOSEST)


def _maps(fringes: Fringes, fit: Fit) -> _Maps:
    carrier, shape = fringes.carrier(fit), fringes.band.shape
    smooth = _orthonormal(fringes.basis * fringes.model(fit))

    def matched(values: np.ndarray) -> np.ndarray:
        return fringes.at_offsets((values - inner(smooth, values) @ smooth) * np.conj(carrier))

    whole = np.full(shape, np.sum(np.abs(carrier) ** 2))
    if fringes.squared:  # the square of a real wave has a part at twice the offset
        twice = np.ix_(*(2 * np.arange(side) % side for side in shape))
        whole = (whole + fringes.at_offsets(np.conj(carrier) ** 2)[twice]) / 2
    # What of a star's pattern the envelope cannot mimic. Only that part tells.
    length = np.sqrt(
        np.maximum(whole - sum(fringes.at_offsets(row * np.conj(carrier)) ** 2 for row in smooth), 1e-6 * whole)
    )

    gain = matched(fringes.data - fringes.model(fit)) / length
    variance = sum(matched(row) ** 2 for row in fringes.scatter(fit)) / length**2
    noise, clutter = (np.sqrt(_ring_mean(each, fringes.band.cutoff)) / length for each in (variance, gain**2))
    return _Maps(gain / length, gain, noise, clutter)


def _along_ray(ratio: np.ndarray, dx: float, dy: float, cutoff: float) -> float:
    """The scatter before and behind a star, as seen from the primary. A spider's spike is a ridge, and shows here."""
    distance = np.hypot(dx, dy)
    along = distance + np.concatenate([RAY_STEPS, -RAY_STEPS]) / cutoff
    along = along[along > distance / 2] / distance
    return float(
        np.sqrt(np.mean(ndimage.map_coordinates(ratio, (along * dy, along * dx), order=1, mode="grid-wrap") ** 2))
    )


def _errors(fringes: Fringes, fit: Fit) -> np.ndarray:
    """The larger of two estimates: from the scatter between stretches of time, and from the residuals."""
    slopes = fringes.slopes(fit)
    sizes = np.linalg.norm(slopes, axis=1)
    slopes /= sizes[:, None]
    inverse = np.linalg.pinv(inner(slopes, slopes), hermitian=True)
    scatter = np.sum((inverse @ inner(slopes, fringes.scatter(fit))) ** 2, axis=1)
    residual = np.diag(inverse) * fit.misfit / (len(fringes.data) * (1 if fringes.squared else 2) - len(slopes))
    return (np.sqrt(np.maximum(scatter, residual)) / sizes)[len(fit.envelope) :].reshape(-1, 3)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    sizes, directions = np.linalg.eigh(inner(rows, rows))
    kept = sizes > 1e-12 * sizes.max()
    return (directions[:, kept] / np.sqrt(sizes[kept])).T @ rows


def _ring_mean(values: np.ndarray, cutoff: float) -> np.ndarray:
    """Over rings about twice as wide as lambda / D."""
    rings, width = np.hypot(*_offsets(values.shape)).round().astype(int), 2 * round(0.8 / cutoff) + 1
    totals, counts = (
        np.convolve(np.bincount(rings.ravel(), each), np.ones(width))[width // 2 :] for each in (values.ravel(), None)
    )
    return totals[rings] / counts[rings]


def _offsets(shape: tuple[int, ...]) -> np.ndarray:
    """(dy, dx) of each element of a map."""
    return np.array(np.meshgrid(*(fft.fftfreq(side) * side for side in shape), indexing="ij"))


def _threshold(fringes: Fringes) -> float:
    return max(LEAST_SNR, -special.ndtri(FALSE_ALARMS / len(fringes.data)))
