"""A frame's shift, PSF and star list, fitted on all the stack's stars at once, each too faint to use alone."""

from dataclasses import replace

import numpy as np

from propercoadd_cli.compiled.peaks import smooth_frame
from propercoadd_cli.compiled.stars import cut_stamps
from propercoadd_cli.deferred import fft
from propercoadd_cli.measure.blocks import robust_scatter, row_medians
from propercoadd_cli.measure.fitting import StarModels, fit_stars, window_half
from propercoadd_cli.measure.peaks import spread_out, strike_spikes
from propercoadd_cli.measure.profile import core_moments, offsets
from propercoadd_cli.measure.psf import (
    LEAST_SNR,
    MOST_PIXELS,
    MOST_STARS,
    SHARPEST_SHOULDER,
    SURE_STARS,
    TOLERANCES,
    MeasuredPsf,
    moffat_psf,
    stamp_half,
    tapered,
)
from propercoadd_cli.measure.psf_planes import improved_planes, star_residuals, with_unit_light
from propercoadd_cli.measure.star_pixels import star_pixels
from propercoadd_cli.measure.stars import BEST_POSITION
from propercoadd_cli.model.guide import Guide
from propercoadd_cli.model.measurement import Stars
from propercoadd_cli.model.psf import FWHM_PER_SIGMA, PolynomialPsf, fwhm

DETECTED = 7.0  # sigmas of all stars together; among a million shifts, chance reaches 5
LOUDEST = 3.0  # sigmas: no source counts for more in the search, so that a few cannot make a match
BY_ITSELF = 20.0  # a star of this S/N is better placed by its own pixels
PSF_ERROR = 3.0  # of a flux, over that with a known PSF, when width, wings and sky are fitted too
ROUNDS = 4
SEARCH_SIDE = 1024  # samples along a side of the image that is searched, at most


def measure_guided(image: np.ndarray, guide: Guide, photon_noise: float | None) -> tuple[MeasuredPsf, Stars] | None:
    """Of a normalised frame, in its units. None if it does not show the stars."""
    strike_spikes(image, SHARPEST_SHOULDER)
    shift = 0j if guide.is_placed else _search(image, guide)
    if shift is None:
        return None
    places, photons = guide.places + shift, photon_noise or 0.0
    corner, margin = complex(*image.shape[::-1]) - 1 - places, 2 * guide.fwhm
    inside = np.flatnonzero(np.min([places.real, places.imag, corner.real, corner.imag], axis=0) > margin)
    most = int(np.clip(MOST_PIXELS // (2 * stamp_half(guide.fwhm) + 1) ** 2, 30, MOST_STARS))
    chosen = inside[spread_out(places.real[inside], places.imag[inside], image.shape, most)]
    if len(chosen) < SURE_STARS:
        return None
    places, expected = places[chosen], guide.flux[chosen]

    psf = moffat_psf(stamp_half(guide.fwhm), np.eye(2) * (guide.fwhm / FWHM_PER_SIGMA) ** 2)
    for round_ in range(ROUNDS + 1):
        stars, shift, flux = _forced_stars(image, psf, places, expected, photons)
        places, usable = places + shift, stars.clean & (flux > 0)
        snr = float(np.linalg.norm((flux / stars.flux_error)[usable]))
        if np.count_nonzero(usable) < SURE_STARS or snr < DETECTED:
            return None
        if round_ < ROUNDS:
            tolerance = TOLERANCES[round_ > 1]
            psf = _improved(image, psf, stars.x[usable], stars.y[usable], flux[usable], photons, tolerance, snr)
    psf = tapered(psf, psf.planes[0])
    stars = _forced_stars(image, psf, places, expected, photons)[0]
    stars = replace(stars, flux=stars.flux / psf.enclosed, flux_error=stars.flux_error / psf.enclosed)
    counted = f"{np.count_nonzero(usable)} of the stack's stars"
    if snr >= LEAST_SNR:
        return MeasuredPsf(psf, f"measured on {counted}"), stars
    warning = (
        f"its stars are faint (S/N {snr:.0f} together), so its PSF leaves its fluxes uncertain by {PSF_ERROR / snr:.0%}"
    )
    return MeasuredPsf(psf, f"Moffat profile fitted to {counted}", (warning,)), stars


def _search(image: np.ndarray, guide: Guide) -> complex | None:
    """The shift, of up to half the frame, that puts the most light under the stars."""
    step = max(1, int(guide.fwhm / 2), -(-max(image.shape) // SEARCH_SIDE))
    sigma = max(guide.fwhm / FWHM_PER_SIGMA, step / 2)
    kernels = (np.exp(-0.5 * (np.arange(-round(2 * s), round(2 * s) + 1) / s) ** 2) for s in (sigma, 3 * sigma))
    sharp, wide = (smooth_frame(image, kernel / kernel.sum(), step) for kernel in kernels)
    sharp -= wide  # what is left of the sky
    limit = LOUDEST * robust_scatter(sharp.ravel())
    shape = np.array([fft.next_fast_len(2 * side, real=True) for side in sharp.shape])
    points, sides = np.array([guide.places.imag, guide.places.real]).T / step, np.array(sharp.shape)
    points = points[np.all(abs(points - sides / 2) < sides, axis=1)][: 2 * MOST_STARS]
    marks = np.zeros(shape, np.float32)
    marks[tuple((np.rint(points).astype(int) % shape).T)] = 1
    spectrum = fft.rfft2(sharp.clip(-limit, limit), tuple(shape)) * fft.rfft2(marks).conj()
    overlap = np.roll(fft.irfft2(spectrum, tuple(shape)), sides // 2, (0, 1))[: sides[0], : sides[1]]
    if not overlap.max() - overlap.mean() > DETECTED * overlap.std():
        return None
    dy, dx = np.unravel_index(overlap.argmax(), overlap.shape) - sides // 2
    return step * complex(dx, dy)


def _forced_stars(
    image: np.ndarray, psf: PolynomialPsf, places: np.ndarray, expected: np.ndarray, photons: float
) -> tuple[Stars, complex, np.ndarray]:
    """The stars as fitted at `places`, the shift that they call for, and the best guess at each one's flux.

    Fitting a faint star's place, or listing only those that stand out, would make the frame seem too bright.
    """
    half = window_half(psf.planes[0][:: psf.oversampling, :: psf.oversampling])
    flux, power, _ = _linear_fit(image, psf, places, half)
    bright = np.flatnonzero(flux * np.sqrt(power) > BY_ITSELF)
    own = places.copy()
    if len(bright):
        fits = fit_stars(image, psf, places.real[bright], places.imag[bright], half)
        moved = fits.x + 1j * fits.y
        sound = (fits.flux > 0) & (abs(moved - places[bright]) < half / 2)
        own[bright[sound]] = moved[sound]
    flux, power, pulls = _linear_fit(image, psf, own, half)
    whole = power > 0.9 * power.max()

    # The median, weighted as least squares would be but for the brightest, which may vary or be blended.
    order = np.argsort(flux / expected)
    say = np.cumsum((whole * np.minimum(expected, np.sort(expected)[-SURE_STARS]) ** 2)[order])
    guess = expected * (flux / expected)[order[np.searchsorted(say, say[-1] / 2)]]
    guess = np.where(own == places, guess, flux)

    stamp = psf.at(0, 0)
    slope_power = np.sum(np.square(np.gradient(stamp))) / 2
    variance = 1 + photons * np.maximum(guess, 0) * np.sum(stamp**3) / np.sum(stamp**2)
    information = np.maximum(guess, 1e-3) ** 2 * slope_power / variance
    weight = whole * np.minimum(information, np.sort(information)[-SURE_STARS])
    steps = np.where(own == places, pulls / (np.maximum(guess, 1e-3) * slope_power), own - places)
    shift = complex(weight @ steps / max(weight.sum(), 1e-300))
    shift *= min(1, half / 4 / max(abs(shift), 1e-9))  # a linear step holds only within the core
    own = np.where(own == places, own + shift, own)
    errors = np.hypot(information**-0.5, BEST_POSITION), np.sqrt(variance / power)
    return Stars(own.real, own.imag, errors[0], flux, errors[1], whole), shift, guess


def _linear_fit(image: np.ndarray, psf: PolynomialPsf, places: np.ndarray, half: int) -> tuple[np.ndarray, ...]:
    """Each star's flux, the PSF's squares on its good pixels, and its residual times the PSF's slope in x + iy."""
    x, y, reach = places.real, places.imag, 2 * half
    data = cut_stamps(image, x, y, reach)
    models = StarModels.of(psf, x, y).draw(x - np.rint(x), y - np.rint(y), reach)
    good, ring = np.isfinite(data), np.hypot(*offsets(2 * reach + 1)) > 1.5 * half
    dy, dx = np.gradient(models, axis=(1, 2))
    models *= good
    power = np.maximum(np.square(models).sum(axis=(1, 2), dtype=float), 1e-30)
    flux = np.nansum(data * models, axis=(1, 2)) / power
    levels = row_medians((data - flux.astype(np.float32)[:, None, None] * models)[:, ring], 0.0)
    data = np.nan_to_num(data - levels[:, None, None])
    flux = np.sum(data * models, axis=(1, 2)) / power
    return flux, power, -np.sum((data - flux[:, None, None] * models) * (dx + 1j * dy), axis=(1, 2))


def _improved(
    image: np.ndarray,
    psf: PolynomialPsf,
    x: np.ndarray,
    y: np.ndarray,
    flux: np.ndarray,
    photons: float,
    tolerance: float,
    snr: float,
) -> PolynomialPsf:
    step = psf.oversampling
    width, covariance = fwhm(psf.planes[0]) / step, core_moments(psf.planes[0], step)[1]
    residuals = star_residuals(image, psf, x, y, flux, step)
    weights, doubt = star_pixels(residuals.values, residuals.light, flux, photons, width, tolerance)
    planes = improved_planes(psf, residuals, weights, doubt, np.ones((len(x), 1)), covariance, snr < LEAST_SNR)
    return replace(psf, planes=with_unit_light(planes, step, width)) if planes[0].sum() > 0 else psf
