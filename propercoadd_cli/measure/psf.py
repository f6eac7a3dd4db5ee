"""A frame's PSF from its stars. As they get fewer it is varying, constant, a Moffat profile, or the stated seeing."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from propercoadd_cli.measure.blocks import median
from propercoadd_cli.measure.denoise import significant_detail
from propercoadd_cli.measure.fitting import StarModels, fit_stars, window_half
from propercoadd_cli.measure.peaks import find_peaks, spread_out, strike_spikes
from propercoadd_cli.measure.polynomial import powers_up_to
from propercoadd_cli.measure.profile import centroids, enclosed_share, fit_moffat, moffat, offsets
from propercoadd_cli.measure.psf_planes import Residuals, fine_half, improved_planes, star_residuals, with_unit_light
from propercoadd_cli.measure.shapes import (
    STARS_A_TERM,
    Shapes,
    axes,
    field_terms,
    measure_shapes,
    pick_stars,
    without_twins,
)
from propercoadd_cli.measure.star_pixels import FEWEST_STARS, outskirts, pedestals, star_pixels
from propercoadd_cli.model.psf import FWHM_PER_SIGMA, PolynomialPsf, oversampling_for, sinc_matrix

TRIAL_WIDTHS = 3.5, 10.0, 28.0  # FWHM, pixels; each finds stars from under half of it to about twice
SHARPEST_SHOULDER = 0.15  # of a Gaussian of FWHM 1, as whole pixels see it
MOST_STARS = 160
FIRST_STARS = 60  # for each term of the polynomial: the brightest are enough for the first, rough round
MOST_PIXELS = 600_000  # in all the stars' stamps: bounds the time and the memory for a wide PSF
SURE_STARS = 5  # fewer may well be galaxies
LEAST_SNR = 60.0  # of all the stars together, for a model with more freedom than a Moffat profile
TOLERANCES = 0.25, 0.1  # of the model in the first round and in later ones: how wrong it may still be
TAPER = 0.4  # of the half-side
NEIGHBOUR_GAP = 2.5  # FWHM; a nearer peak may be a lobe of the PSF
MANY_NEIGHBOURS = 1.5  # in the mean stamp. A doubled PSF gives each star one


class MeasuredPsf(NamedTuple):
    psf: PolynomialPsf
    origin: str
    warnings: tuple[str, ...] = ()


def measure_psf(image: np.ndarray, seeing: float | None, photon_noise: float | None) -> MeasuredPsf | None:
    """The PSF of a normalised frame; None if it has no stars and no `seeing`."""
    strike_spikes(image, SHARPEST_SHOULDER)
    found = _find_stars(image)
    if found is not None:
        stars, degree = found
        too_wide = seeing is not None and FWHM_PER_SIGMA * median(stars.sigma) > 1.4 * seeing
        if not (too_wide and len(stars.x) < FEWEST_STARS) and (measured := _model(image, stars, degree, photon_noise)):
            return measured
    if seeing is None:
        return None
    psf = moffat_psf(stamp_half(seeing), np.eye(2) * (seeing / FWHM_PER_SIGMA) ** 2)
    warning = f"no stars to measure the PSF on; a Moffat profile with the stated seeing, {seeing:.2f} pixels, is used"
    return MeasuredPsf(tapered(psf, psf.planes[0]), "Moffat profile of the stated seeing", (warning,))


def stamp_half(length: float) -> int:
    """Holds 99% of a Moffat profile of beta 2.5."""
    return int(np.ceil(6 + 3 * length))


def moffat_psf(half: int, covariance: np.ndarray) -> PolynomialPsf:
    short, long = axes(covariance)
    step = oversampling_for(short)
    stamp = moffat(fine_half(half, step), step**2 * covariance)
    return PolynomialPsf(with_unit_light(stamp[None], step, long), oversampling=step)


def _find_stars(image: np.ndarray) -> tuple[Shapes, int] | None:
    """Search at one width after another, until one finds stars about as wide as itself."""
    best, most = None, 0.0
    for width in TRIAL_WIDTHS:
        if 3 * width > min(image.shape):
            break
        shapes = measure_shapes(image, find_peaks(image, width, 4 * width), width)
        if not len(shapes.x):
            continue
        stars, degree = pick_stars(shapes, image.shape)
        evidence = np.minimum(stars.snr, LEAST_SNR).sum()
        if evidence > 1.2 * most:
            best, most = (stars, degree), evidence
        if len(stars.x) >= FEWEST_STARS and axes(stars.covariance)[1] < 2.5 * width:
            break
    return best


def _model(image: np.ndarray, stars: Shapes, degree: int, photon_noise: float | None) -> MeasuredPsf | None:
    covariance = stars.covariance
    short, long = axes(covariance)
    width = float(np.sqrt(short * long))
    widest = FWHM_PER_SIGMA * np.percentile(stars.sigma, 95) if degree else width
    stars, jump = without_twins(stars, stamp_half(widest))
    half = min(stamp_half(widest) + int(long - short + jump), max(image.shape) // 2)
    most = int(np.clip(MOST_PIXELS // (2 * half + 1) ** 2, 12, MOST_STARS))
    everyone = stars = stars.pick(np.argsort(-stars.flux, kind="stable"))
    stars = stars.pick(spread_out(stars.x, stars.y, image.shape, most))
    starts = x, y = stars.x, stars.y
    smooth_only = len(x) < FEWEST_STARS or float(np.linalg.norm(stars.snr)) < LEAST_SNR
    psf, (rows, columns) = moffat_psf(half, covariance), image.shape
    psf, step = replace(psf, x0=columns / 2, y0=rows / 2, x_scale=columns / 2, y_scale=rows / 2), psf.oversampling

    if not smooth_only:
        bright = stars.pick(np.arange(np.clip(np.count_nonzero(stars.flux > stars.flux[0] / 10), FEWEST_STARS, 25)))
        centred = _without_neighbours(star_residuals(image, psf, bright.x, bright.y, bright.flux, 1), everyone, long)
        first = _median_star(psf, centred.values, bright, width)
        psf = replace(psf, planes=with_unit_light(first[None], step, long))

    for tolerance in (TOLERANCES[0], *[TOLERANCES[1]] * max(step - 1, 1)):  # a finer grid settles more slowly
        fits = fit_stars(image, psf, *starts, window_half(psf.at(x[0], y[0])))
        fits = fits.pick(fits.flux > 0)
        if not len(fits.x):
            return None
        photons = fits.photon_noise() if photon_noise is None else photon_noise
        good = fits.well_fitted(photons)
        if tolerance < TOLERANCES[0] and good.any():
            fits = fits.pick(good)
        while degree and len(fits.x) < 0.8 * STARS_A_TERM * len(powers_up_to(degree)):
            degree -= 1
        powers = powers_up_to(degree)
        psf = replace(psf, planes=psf.planes[: len(powers)], powers=psf.powers[: len(powers)])
        starts = fits.x, fits.y
        if tolerance == TOLERANCES[0]:
            fits = fits.pick(np.arange(min(len(fits.x), FIRST_STARS * len(powers))))
        x, y = fits.x, fits.y
        if not (smooth_only or jump):  # a star's place is its centre of light, at every phase
            dx, dy = x - np.rint(x), y - np.rint(y)
            x, y = [x, y] + centroids(StarModels.of(psf, x, y).draw(dx, dy, half), dx, dy, long)
        residuals = _without_neighbours(star_residuals(image, psf, x, y, fits.flux, step), everyone, long)
        weights, level_doubt = star_pixels(residuals.values, residuals.light, fits.flux, photons, width, tolerance)
        terms = field_terms(x, y, image.shape, degree)
        planes = improved_planes(psf, residuals, weights, level_doubt, terms, covariance, smooth_only)
        if not planes[0].sum() > 0:
            return None
        psf = replace(psf, planes=with_unit_light(planes, step, long), powers=powers)

    psf = tapered(psf, np.tensordot(terms.mean(axis=0), psf.planes, 1))
    counted = f"{len(x)} star{'s' * (len(x) > 1)}"
    if smooth_only:
        warning = f"too few bright stars for a full PSF model; a Moffat profile fitted to {counted} is used"
        return MeasuredPsf(psf, f"Moffat profile fitted to {counted}", (warning,))
    doubt = (f"the PSF rests on {counted} only, which may be galaxies",) * (len(x) < SURE_STARS)
    return MeasuredPsf(
        psf, f"measured on {counted}, " + (f"varying with degree {degree}" if degree else "constant"), doubt
    )


def tapered(psf: PolynomialPsf, mean: np.ndarray) -> PolynomialPsf:
    """Bring the stamp down to zero at its edge, where a step would ring around bright stars, and count what is lost."""
    half = len(mean) // 2
    inward = (half + 1 - np.abs(np.arange(-half, half + 1))) / (TAPER * (half + 1))
    ramp = np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2
    window = np.outer(ramp, ramp).astype(np.float32)
    return replace(
        psf, planes=psf.planes * window, enclosed=min(1.0, enclosed_share(mean) * float(np.sum(mean * window)))
    )


def _without_neighbours(residuals: Residuals, stars: Shapes, fwhm: float) -> Residuals:
    """Where most stamps hold several of the other `stars`, those become NaN: in rows, they would line up."""
    stamps, (x, y) = residuals.values, residuals.centres
    dx, dy = stars.x - x[:, None], stars.y - y[:, None]
    half = stamps.shape[1] // 2
    near = np.nonzero(np.maximum(np.abs(dx), np.abs(dy)) < half + fwhm)
    intruders = np.transpose(near)[np.hypot(dx[near], dy[near]) > NEIGHBOUR_GAP * fwhm]
    if len(intruders) > MANY_NEIGHBOURS * len(stamps):
        across, up = offsets(2 * half + 1)
        reach = np.minimum(np.hypot(across, up), NEIGHBOUR_GAP * fwhm / 1.5)
        for star, other in intruders:
            stamps[star, np.hypot(across - dx[star, other], up - dy[star, other]) < reach] = np.nan
    return residuals


def _median_star(start: PolynomialPsf, residuals: np.ndarray, stars: Shapes, width: float) -> np.ndarray:
    """A first model that assumes no shape, and that neighbours and tracks do not reach. `residuals` are centred."""
    step, side = start.oversampling, residuals.shape[1]
    # The light of a galaxy under most of the stars would else pass for wings.
    around = np.nan_to_num(outskirts(residuals, 3))
    levels = np.partition(around, around.shape[1] // 2)[:, around.shape[1] // 2]
    under, doubt = pedestals(levels, np.full(len(levels), around.shape[1]), stars.flux / side**2)
    residuals -= under[:, None, None]
    ranked = np.sort(np.nan_to_num(residuals) / stars.flux[:, None, None], axis=0)
    middle = (ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2
    finer = sinc_matrix(np.arange(-(step // 2), (side - 1) * step + step // 2 + 1) / step, side) / step
    middle = start.planes[0] + finer @ middle @ finer.T
    variance = np.full(middle.shape, np.pi / 2 * np.mean(stars.flux**-2) / len(ranked) / step**2)
    doubt /= (side * step) ** 2
    smooth, _ = fit_moffat(middle, variance, step**2 * stars.covariance, 0.0)
    return smooth + significant_detail(middle - smooth, variance, step * width, doubt)
