"""A frame's PSF from its stars. As they get fewer it is varying, constant, a Moffat profile, or the stated seeing."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from propercoadd_cli.measure.blocks import median
from propercoadd_cli.measure.denoise import fit_distortions, significant_detail
from propercoadd_cli.measure.fitting import StarModels, cut_out, fit_stars, window_half
from propercoadd_cli.measure.peaks import find_peaks, spread_out, strike_spikes
from propercoadd_cli.measure.polynomial import powers_up_to
from propercoadd_cli.measure.profile import centroids, enclosed_share, fit_moffat, moffat, offsets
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
from propercoadd_cli.model.psf import FWHM_PER_SIGMA, PolynomialPsf

TRIAL_WIDTHS = 3.5, 10.0, 28.0  # FWHM, pixels; each finds stars from under half of it to about twice
SHARPEST_SHOULDER = 0.29  # of a Gaussian of FWHM 1.5
MOST_STARS = 160
MOST_PIXELS = 600_000  # in all the stars' stamps: bounds the time and the memory for a wide PSF
SURE_STARS = 5  # fewer may well be galaxies
LEAST_SNR = 60.0  # of all the stars together, for a model with more freedom than a Moffat profile
TOLERANCES = 0.25, 0.1  # of the model in each round: how wrong it may still be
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
    stamp = moffat(_stamp_half(seeing), np.eye(2) * (seeing / FWHM_PER_SIGMA) ** 2)
    warning = f"no stars to measure the PSF on; a Moffat profile with the stated seeing, {seeing:.2f} pixels, is used"
    return MeasuredPsf(
        PolynomialPsf.constant(stamp, enclosed_share(stamp)), "Moffat profile of the stated seeing", (warning,)
    )


def _stamp_half(length: float) -> int:
    """Holds 99% of a Moffat profile of beta 2.5."""
    return int(np.ceil(6 + 3 * length))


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
    stars, jump = without_twins(stars, _stamp_half(widest))
    half = min(_stamp_half(widest) + int(long - short + jump), max(image.shape) // 2)
    most = int(np.clip(MOST_PIXELS // (2 * half + 1) ** 2, 12, MOST_STARS))
    everyone = stars = stars.pick(np.argsort(-stars.flux, kind="stable"))
    stars = stars.pick(spread_out(stars.x, stars.y, image.shape, most))
    x, y = stars.x, stars.y
    smooth_only = len(x) < FEWEST_STARS or float(np.linalg.norm(stars.snr)) < LEAST_SNR
    cut = partial(_cut_stars, image, half, everyone, long)
    psf = PolynomialPsf.constant(moffat(half, covariance) if smooth_only else _median_star(cut, stars, width))

    for tolerance in TOLERANCES:
        fits = fit_stars(image, psf, x, y, window_half(psf.at(x[0], y[0])))
        fits = fits.pick(fits.flux > 0)
        if not len(fits.x):
            return None
        photons = fits.photon_noise() if photon_noise is None else photon_noise
        good = fits.well_fitted(photons)
        if tolerance < TOLERANCES[0] and good.any():
            fits = fits.pick(good)
        while degree and len(fits.x) < 0.8 * STARS_A_TERM * len(powers_up_to(degree)):
            degree -= 1
        models = StarModels.of(psf, fits.x, fits.y).centred(half)
        x, y = np.array([fits.x, fits.y]) + (0 if smooth_only or jump else centroids(models, long))
        light = models * fits.flux.astype(np.float32)[:, None, None]
        values = cut(x, y) - light
        weights = star_pixels(values, light, fits.flux, photons, width, tolerance)
        values += models
        planes = _fit_planes(values, weights, field_terms(x, y, image.shape, degree), covariance, smooth_only)
        if not planes[0].sum() > 0:
            return None
        rows, columns = image.shape
        planes = (planes / planes[0].sum()).astype(np.float32)
        psf = PolynomialPsf(planes, powers_up_to(degree), columns / 2, rows / 2, columns / 2, rows / 2)

    psf = _tapered(psf, StarModels.of(psf, x, y).centred(half).mean(axis=0))
    counted = f"{len(x)} star{'s' * (len(x) > 1)}"
    if smooth_only:
        warning = f"too few bright stars for a full PSF model; a Moffat profile fitted to {counted} is used"
        return MeasuredPsf(psf, f"Moffat profile fitted to {counted}", (warning,))
    doubt = (f"the PSF rests on {counted} only, which may be galaxies",) * (len(x) < SURE_STARS)
    return MeasuredPsf(
        psf, f"measured on {counted}, " + (f"varying with degree {degree}" if degree else "constant"), doubt
    )


def _tapered(psf: PolynomialPsf, mean: np.ndarray) -> PolynomialPsf:
    """Bring the stamp down to zero at its edge, where a step would ring around bright stars, and count what is lost."""
    half = len(mean) // 2
    inward = (half + 1 - np.abs(np.arange(-half, half + 1))) / (TAPER * (half + 1))
    ramp = np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2
    window = np.outer(ramp, ramp).astype(np.float32)
    return replace(
        psf, planes=psf.planes * window, enclosed=min(1.0, enclosed_share(mean) * float(np.sum(mean * window)))
    )


def _cut_stars(image: np.ndarray, half: int, stars: Shapes, fwhm: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Stamps at (x, y). Where most hold several of the other `stars`, those are NaN: in rows, they would line up."""
    stamps = cut_out(image, x, y, half)
    dx, dy = stars.x - x[:, None], stars.y - y[:, None]
    intrudes = (np.maximum(np.abs(dx), np.abs(dy)) < half + fwhm) & (np.hypot(dx, dy) > NEIGHBOUR_GAP * fwhm)
    if np.count_nonzero(intrudes) > MANY_NEIGHBOURS * len(x):
        across, up = offsets(2 * half + 1)
        reach = np.minimum(np.hypot(across, up), NEIGHBOUR_GAP * fwhm / 1.5)
        for star, other in np.argwhere(intrudes):
            stamps[star, np.hypot(across - dx[star, other], up - dy[star, other]) < reach] = np.nan
    return stamps


def _median_star(cut: Callable[[np.ndarray, np.ndarray], np.ndarray], stars: Shapes, width: float) -> np.ndarray:
    """A first model that assumes no shape, and that neighbours and tracks do not reach."""
    bright = stars.pick(np.arange(np.clip(np.count_nonzero(stars.flux > stars.flux[0] / 10), FEWEST_STARS, 25)))
    stamps = cut(bright.x, bright.y)
    # The light of a galaxy under most of the stars would else pass for wings.
    around = np.nan_to_num(outskirts(stamps, 3))
    levels = np.partition(around, around.shape[1] // 2)[:, around.shape[1] // 2]
    stamps -= pedestals(levels, np.full(len(levels), around.shape[1]), bright.flux / stamps[0].size)[:, None, None]
    stamps = np.nan_to_num(stamps) / bright.flux[:, None, None]
    ranked = np.sort(stamps, axis=0)
    middle = (ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2
    variance = np.full(middle.shape, np.pi / 2 * np.mean(bright.flux**-2) / len(stamps))
    smooth = fit_moffat(middle, variance, stars.covariance)
    return smooth + significant_detail(middle - smooth, variance, width)


def _fit_planes(
    values: np.ndarray, weights: np.ndarray, terms: np.ndarray, covariance: np.ndarray, smooth_only: bool
) -> np.ndarray:
    """Fit each pixel with a polynomial in the stars' places, and rid each term's plane of its noise."""
    stars, side, count = len(values), values.shape[1], terms.shape[1]
    values, weights = values.reshape(stars, -1), weights.reshape(stars, -1)
    # In terms that are orthogonal over the stars, the first plane is the mean PSF and the planes' errors are apart.
    say = weights @ np.maximum(values.mean(axis=0), 0) ** 2 + 1e-30
    mixing = np.linalg.inv(np.linalg.cholesky(terms.T * (say / say.sum()) @ terms + 1e-9 * np.eye(count)))
    terms = terms @ mixing.T
    normal = (weights.T @ (terms[:, :, None] * terms[:, None]).reshape(stars, -1)).reshape(-1, count, count)
    # For pixels that too few stars show. It must not pull on the core, whose weight is tiny where stars are bright.
    shown = np.where(normal[:, :1, :1] > 0, normal[:, :1, :1], np.inf)
    floor = np.minimum(1e-6 * median(normal[:, 0, 0]), 1e-4 * shown) + 1e-9
    inverse = np.linalg.inv(normal + floor * np.eye(count)) if count > 1 else 1 / (normal + floor)
    planes = np.einsum("pij,pj->ip", inverse, (weights * values).T @ terms).reshape(count, side, side)
    variances = np.einsum("pii->ip", inverse).reshape(count, side, side)

    smooth = np.empty_like(planes)
    smooth[0] = fit_moffat(planes[0], variances[0], covariance)
    if smooth_only:
        return np.concatenate([smooth[:1], np.zeros_like(smooth[1:])])
    width = float(np.sqrt(np.prod(axes(covariance))))
    seen = normal[:, 0, 0].reshape(side, side) > 0
    variances = np.where(seen, variances, np.median(variances, axis=(1, 2), keepdims=True))
    smooth[0] += significant_detail((planes[0] - smooth[0]) * seen, variances[0], width)
    if count > 1:
        smooth[1:] = fit_distortions(planes[1:], variances[1:], smooth[0])
        smooth[1:] += significant_detail((planes[1:] - smooth[1:]) * seen, variances[1:], width)
    return np.tensordot(mixing.T, smooth, 1)
