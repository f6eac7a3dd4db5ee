"""The list of stars that registration and the flux scales rest on."""

from dataclasses import fields

import numpy as np

from propercoadd_cli.compiled.stars import cut_stamps
from propercoadd_cli.deferred import fft
from propercoadd_cli.measure.blocks import row_medians
from propercoadd_cli.measure.fitting import Fits, StarModels, fit_stars, window_half
from propercoadd_cli.measure.peaks import find_peaks, first_of_each, spread_out, strike_spikes
from propercoadd_cli.measure.profile import core_moments, offsets
from propercoadd_cli.measure.shapes import axes
from propercoadd_cli.model.measurement import Stars
from propercoadd_cli.model.psf import Psf, fit_stamp

MOST_STARS = 300
MOST_SATURATED = 60
MOST_PIXELS = 2_000_000  # in all the stars' stamps: bounds the time and the memory for a wide PSF
LEAST_SNR = 4.5
BELL_SHAPED = 0.95  # the PSF's correlation with a Gaussian; below it a fit needs a better start than a peak
ROUNDEST_SHOULDER = 0.7  # spares stars that are sharper than the PSF at the centre says
SHARPER = 1.1  # than the model's peak: more than a PSF errs by, and less than a hot pixel is at a FWHM of 1
BLENDED = 0.1  # of a star's light, or of its squares, may be another's before it stops being clean
WING_SIGMAS = 3.0
SATURATED_ERROR = 0.3  # pixels
BEST_POSITION = 0.002  # pixels: what interpolating a PSF allows


def find_stars(image: np.ndarray, psf: Psf, cores: np.ndarray, photon_noise: float | None) -> Stars:
    """The stars of a normalised frame, in its units. `cores` has rows x, y and radius of its saturated patches."""
    middle = image.shape[1] / 2, image.shape[0] / 2
    stamp, fine = psf.at(*middle), psf.fine_at(*middle)
    centre, covariance = core_moments(fine, psf.oversampling)
    (short, long), half = axes(covariance), window_half(stamp)
    width = max((short * long) ** 0.5, 1.5)
    most = min(max(MOST_PIXELS // max(stamp.size * psf.varies, 9 * half**2), 30), MOST_STARS)
    saturated = _saturated_stars(image, psf, cores[:, : min(MOST_SATURATED, most)], half)

    strike_spikes(image, min(_shoulder(stamp), ROUNDEST_SHOULDER))
    peaks = find_peaks(image, width, max(long, width))
    chosen = spread_out(peaks.x, peaks.y, image.shape, most)
    x, y = peaks.x[chosen] - centre[0], peaks.y[chosen] - centre[1]
    core_x, core_y, radius = cores[:, :MOST_STARS]
    free = np.all(np.hypot(x[:, None] - core_x, y[:, None] - core_y) > 1.5 * radius + long, axis=1)
    x, y = x[free], y[free]
    if not len(x):
        return saturated
    if _likeness_to_gaussian(fine, psf.oversampling * centre, psf.oversampling**2 * covariance) < BELL_SHAPED:
        x, y = _best_overlap(image, psf, x, y, half, int(long))
    fits = fit_stars(image, psf, x, y, half)
    fits = fits.pick((fits.snr > LEAST_SNR * peaks.roughness) & (np.hypot(fits.x - x, fits.y - y) < max(long, 2)))
    fits = fits.pick(_look_like_stars(fits, half))
    fits = fits.pick(np.argsort(-fits.snr, kind="stable"))
    fits = fits.pick(first_of_each(fits.x, fits.y, max(short, 0.7 * long)))
    if not len(fits.x):
        return saturated

    photons = fits.photon_noise() if photon_noise is None else photon_noise
    variance = peaks.roughness**2 + photons * fits.level
    # A star's slopes are about three quarters as bright as its core.
    position_error = np.sqrt((variance - photons * fits.level / 4) / fits.slope_power) / fits.flux
    borrowed = _pedestals(image, fits, stamp, 2 * half) * fit_stamp(stamp, half).sum() / fits.power
    borrowed = np.minimum(borrowed, 0.9 * fits.flux)
    alone = (fits.unexplained < BLENDED * fits.snr**2 + _chance(half) * variance) & (borrowed < BLENDED * fits.flux)
    found = Stars(
        fits.x,
        fits.y,
        np.hypot(position_error, BEST_POSITION),
        (fits.flux - borrowed) / psf.enclosed,
        np.sqrt(variance / fits.power + (borrowed / 4) ** 2) / psf.enclosed,
        fits.well_fitted(photons) & alone,
    )
    return Stars(*(np.concatenate([getattr(part, f.name) for part in (saturated, found)]) for f in fields(Stars)))


def _around(image: np.ndarray, x: np.ndarray, y: np.ndarray, radius: np.ndarray | float, count: int) -> np.ndarray:
    """For each (x, y), a row of the pixels at `count` points on a circle; NaN off the frame."""
    points = (x + 1j * y)[:, None] + np.reshape(radius, (-1, 1)) * np.exp(2j * np.pi * np.arange(count) / count)
    return cut_stamps(image, points.real.ravel(), points.imag.ravel(), 0).reshape(points.shape)


def _pedestals(image: np.ndarray, fits: Fits, stamp: np.ndarray, radius: int) -> np.ndarray:
    """The light that each star stands on, as on a galaxy; 0 where it might be noise."""
    count, middle = min(6 * radius, 64), np.array([len(stamp) // 2])
    wings = np.nan_to_num(_around(stamp, middle, middle, radius, count))
    rings = _around(image, fits.x, fits.y, radius, count) - fits.flux.astype(np.float32)[:, None] * wings
    levels = row_medians(rings, 0.0)
    return np.where(levels * np.sqrt(np.isfinite(rings).sum(axis=1)) > 4 * 1.25, levels, 0)  # four sigmas of a median


def _chance(half: int) -> float:
    """Five sigmas of the sum of squares of the noise in a window."""
    return 5 * 2**0.5 * (2 * half + 1)


def _shoulder(stamp: np.ndarray) -> float:
    y, x = divmod(int(stamp.argmax()), len(stamp))
    row, column = [0.0, *stamp[y].tolist(), 0.0], [0.0, *stamp[:, x].tolist(), 0.0]
    return float(min(row[x] + row[x + 2], column[y] + column[y + 2]) / (2 * row[x + 1]))


def _likeness_to_gaussian(stamp: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> float:
    (xx, xy), (_, yy) = covariance + 0.01 * np.eye(2)
    x, y = (axis - middle for axis, middle in zip(offsets(len(stamp)), centre, strict=True))
    gaussian = np.exp(-0.5 * np.minimum((yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy), 100))
    return float(np.vdot(gaussian, stamp) / np.linalg.norm(gaussian) / np.linalg.norm(stamp))


def _best_overlap(
    image: np.ndarray, psf: Psf, x: np.ndarray, y: np.ndarray, half: int, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """The whole pixel within `reach` of each (x, y) at which the PSF matches the frame best."""
    x, y, reach = np.rint(x), np.rint(y), max(reach // 2, 2)
    side = fft.next_fast_len(2 * (half + reach) + 1, real=True)
    data = fft.rfft2(np.nan_to_num(cut_stamps(image, x, y, half + reach)), (side, side))
    data *= fft.rfft2(StarModels.of(psf, x, y).centred(half), (side, side)).conj()
    overlap = fft.irfft2(data, (side, side))[:, : 2 * reach + 1, : 2 * reach + 1]
    dy, dx = np.divmod(overlap.reshape(len(x), -1).argmax(axis=1), 2 * reach + 1)
    return x + dx - reach, y + dy - reach


def _look_like_stars(fits: Fits, half: int) -> np.ndarray:
    """False where one pixel explains more than the PSF does, or the PSF explains little."""
    spike = (fits.brightest > fits.snr) & (fits.brightest > SHARPER * fits.model_peak)
    return ~spike & (fits.unexplained < fits.snr**2 + _chance(half))


def _saturated_stars(image: np.ndarray, psf: Psf, cores: np.ndarray, half: int) -> Stars:
    """Fit the wings around each saturated patch. A patch with no wings is a hot pixel or a track."""
    x, y, radius = cores
    if not len(x):
        return Stars(x, x, x, x, x, np.zeros(0, bool))
    fits = fit_stars(image, psf, x, y, half + np.minimum(radius, 100).astype(int))
    rim = np.sort(_around(image, x, y, radius + 1.5, 8))
    winged = rim[:, 1] > WING_SIGMAS
    sound = (fits.flux > 0) & (np.hypot(fits.x - x, fits.y - y) < 1 + 0.3 * radius)
    # Where the fit fails, count the light of a star as high as the rim, and of the patch filled to that height.
    least = rim[:, 1] * (1 / StarModels.of(psf, x, y).centred(half).max(axis=(1, 2)) + np.pi * radius**2)
    flux = np.where(sound, fits.flux, least) / psf.enclosed
    error = np.where(sound, SATURATED_ERROR, SATURATED_ERROR + 0.2 * radius)
    columns = np.where(sound, fits.x, x), np.where(sound, fits.y, y), error, flux, 0.3 * flux, np.zeros(len(x), bool)
    return Stars(*(column[winged] for column in columns))
