"""One frame in, its Measurement out."""

from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np

from propercoadd_cli.compiled.sky import normalise
from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.measure.background import Background, survey_background
from propercoadd_cli.measure.blocks import Tiling
from propercoadd_cli.measure.correlation import blank_covariance, noise_correlation
from propercoadd_cli.measure.dead import bad_columns
from propercoadd_cli.measure.given import (
    SHAPE_TOLERANCE,
    Setting,
    check_gain,
    check_psf,
    check_saturation,
    is_impossible_gain,
    sky_confirms_gain,
)
from propercoadd_cli.measure.guided import measure_guided
from propercoadd_cli.measure.noise import smooth_plane
from propercoadd_cli.measure.profile import core_moments, enclosed_share
from propercoadd_cli.measure.psf import measure_psf
from propercoadd_cli.measure.residuals import QUICK_LOOK, Ripples, brightest_places, shape_error
from propercoadd_cli.measure.saturation import measure_saturation, saturated_cores, saturated_pixels
from propercoadd_cli.measure.shapes import axes
from propercoadd_cli.measure.stars import find_stars
from propercoadd_cli.measure.symptoms import symptoms
from propercoadd_cli.model.bands import with_bands
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Frame, Pixels
from propercoadd_cli.model.guide import Guide
from propercoadd_cli.model.measurement import Measurement, Stars
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.options import Options
from propercoadd_cli.model.psf import PolynomialPsf, Psf, fwhm

MOST_IN_A_PIXEL = 0.6  # of a centred star's light. At a FWHM of 1 a Gaussian has 0.58 there, and a Moffat profile less
LEAST_CLEAN = 0.15  # of the bright sources; even a field of galaxies or a cluster has more
NOTABLE_DEAD_SHARE = 0.05
STRIP = 256  # rows that are normalised at a time


def measure_frame(frame: Frame, pixels: Pixels, options: Options, guide: Guide | None = None) -> Measurement:
    """Measure what the frame does not give, and check what it does. `pixels.image` is overwritten."""
    if frame.is_coadd:
        return _measure_coadd(frame, pixels)
    background = survey_background(frame, pixels, options)
    sky_level, noise_level = background.sky.level.median, background.noise.median
    ceiling = (
        np.inf if background.is_noiseless else measure_saturation(pixels, background.blocks, sky_level, noise_level)
    )
    saturation = check_saturation(frame, ceiling, sky_level, noise_level)
    faults = () if background.is_noiseless else tuple(symptoms(pixels, noise_level, options.reading))
    saturated = saturated_pixels(pixels, saturation.value, float(background.blocks.peak.max()))

    image = _normalised(pixels, with_bands(background.sky.level, background.bands), background.noise)
    image[tuple(saturated)] = np.nan
    dead = background.dead + bad_columns(image)
    for box in dead:
        image[box.slices] = np.nan
    cores = saturated_cores(saturated)
    is_sane = frame.gain and ("gain" in frame.obeyed or not is_impossible_gain(frame.gain, noise_level))
    gain = frame.gain if is_sane else None
    psf, stars = _psf_and_stars(frame, background, image, cores, options, gain, guide)

    correlation = None
    # In a crowded field correlated noise cannot be told from stars.
    if options.noise == "auto" and not (background.is_noiseless or background.blocks.is_by_ripple):
        stamp = psf.value.at(*Box.of(frame.shape).centre)
        correlation = noise_correlation(blank_covariance(image, background.sky.blank), stamp)
    noise = background.final_noise(correlation)

    settled = _settle_gain(frame, background, image, psf.value, stars, correlation)
    if settled.value != gain:
        psf, stars = _psf_and_stars(frame, background, image, cores, options, settled.value, guide)
    width, covariance = _central_shape(psf.value, frame)
    stars = _untilted(stars, background.noise, covariance)
    sky, sky_origin, sky_warnings = background.final_sky(options, width)

    origins = {
        "psf": psf.origin,
        "sky": sky_origin,
        "variance": noise.origin + ", correlated" * (correlation is not None),
        "saturation": saturation.origin,
    }
    if settled.value != frame.gain:
        origins["gain"] = settled.origin
    if dead:
        given = frame.origins.get("mask", "none")
        origins["mask"] = f"{given}; " * (given != "none") + "dead patches, edges or columns measured"
    peak = psf.value.enclosed * psf.value.at(*Box.of(frame.shape).centre).max()
    doubts = _doubts(peak, stars, psf.origin, sum(np.prod(box.shape) for box in dead) / image.size)
    contested = (*sky_warnings, *noise.warnings, *saturation.warnings, *settled.warnings, *psf.warnings)
    return Measurement(
        sky=sky,
        noise=noise.sigma,
        correlation=correlation,
        psf=psf.value,
        fwhm=width,
        ellipticity=_ellipticity(covariance),
        saturation=saturation.value,
        stars=_in_stored_units(stars, background.noise.at(stars.x, stars.y)),
        origins=origins,
        warnings=(*faults, *contested, *doubts),
        dead=dead,
        gain=settled.value,
        has_few_stars=frame.psf is None and bool(psf.warnings),
        is_guided=guide is not None,
        levels=background.levels(options) if sky_origin.startswith("measured") else None,
    )


def _doubts(peak: float, stars: Stars, psf_origin: str, dead_share: float) -> Iterator[str]:
    if peak > MOST_IN_A_PIXEL:
        yield (
            f"stars are narrower than a pixel (one holds up to {peak:.0%} of their light), which is too undersampled: "
            "fluxes may be several percent off, and stars may be taken for hot pixels"
        )
    bright = stars.flux > 20 * stars.flux_error
    if np.count_nonzero(bright) >= 20 and stars.clean[bright].mean() < LEAST_CLEAN:
        yield f"most stars do not fit the PSF ({psf_origin}); they may be doubled, or the PSF not this frame's"
    if dead_share > NOTABLE_DEAD_SHARE:
        yield f"{dead_share:.0%} of the frame shows no sky (patches of one value, or dark edges) and is not used"


def _measure_coadd(frame: Frame, pixels: Pixels) -> Measurement:
    """An earlier coadd knows all but its stars."""
    noise = smooth_plane(pixels, Tiling.of(frame.shape))
    if noise is None or pixels.sigma is None or frame.psf is None:
        raise UnusableFrame(frame.name, "the coadd holds no data; make it again from its frames")
    image = pixels.image
    cores = saturated_cores(saturated_pixels(pixels, np.inf))
    normalise(image, pixels.flags, np.zeros((1, image.shape[1]), np.float32), pixels.sigma)
    stars = find_stars(image, frame.psf, cores, None)
    rows, columns = (
        np.clip(np.rint(at).astype(int), 0, side - 1) for at, side in zip((stars.y, stars.x), frame.shape, strict=True)
    )
    sigma = pixels.sigma[rows, columns]
    width, covariance = _central_shape(frame.psf, frame)
    return Measurement(
        sky=Mesh.constant(0),
        noise=noise,
        correlation=None,
        psf=frame.psf,
        fwhm=width,
        ellipticity=_ellipticity(covariance),
        saturation=np.inf,
        stars=_in_stored_units(stars, np.where(np.isfinite(image[rows, columns]), sigma, noise.at(stars.x, stars.y))),
        origins=dict.fromkeys(("psf", "sky", "variance", "saturation"), "earlier coadd"),
    )


def _settle_gain(
    frame: Frame, background: Background, image: np.ndarray, psf: Psf, stars: Stars, correlation: np.ndarray | None
) -> Setting[float | None]:
    """Most frames are cleared by their sky, which costs nothing."""
    gain, noise = frame.gain, background.noise.median
    if not gain or background.is_noiseless or sky_confirms_gain(gain, background.sky.level.median, noise):
        return Setting(gain, "given")
    smoothing = 1.0 if correlation is None else max(float(correlation.sum()), 1.0)
    return check_gain(frame, gain, Ripples.of(image, psf, stars), noise * smoothing)


def _psf_and_stars(
    frame: Frame,
    background: Background,
    image: np.ndarray,
    cores: np.ndarray,
    options: Options,
    gain: float | None,
    guide: Guide | None,
) -> tuple[Setting[Psf], Stars]:
    photon_noise = 1 / (gain * background.noise.median) if gain else None
    if guide is not None:
        if guided := measure_guided(image, guide, photon_noise):
            return Setting(*guided[0]), guided[1]
        raise UnusableFrame(frame.name, "does not show the other frames' stars")
    psf = _settle_psf(frame, image, options, photon_noise)
    if frame.psf is not None and "psf" not in options.remeasure and not background.is_noiseless:
        places = brightest_places(background.blocks, background.sky.level.median, background.noise.median)
        psf = _checked_psf(frame, image, psf, places, photon_noise)
    return psf, find_stars(image, psf.value, cores, photon_noise)


def _checked_psf(
    frame: Frame, image: np.ndarray, given: Setting[Psf], places: np.ndarray, photon_noise: float | None
) -> Setting[Psf]:
    """A PSF is measured only where the stars miss the given one, and must rest on enough of them."""
    error = shape_error(image, given.value, places[:, :QUICK_LOOK], photon_noise or 0)
    if not error < SHAPE_TOLERANCE:
        error = shape_error(image, given.value, places, photon_noise or 0)
    if not error > SHAPE_TOLERANCE:
        return given
    measured = measure_psf(image, None, photon_noise)
    if measured is None or measured.warnings:
        return given
    # Both afresh, as measuring has struck the cosmic rays from the image.
    rivals = given.value, measured.psf
    errors = [shape_error(image, psf, places, photon_noise or 0) for psf in rivals]
    ruling = check_psf(frame, errors, [_central_shape(psf, frame)[0] for psf in rivals])
    if ruling.is_overruled:
        return Setting(measured.psf, measured.origin, ruling.warnings)
    return given._replace(warnings=ruling.warnings)


def _settle_psf(frame: Frame, image: np.ndarray, options: Options, photon_noise: float | None) -> Setting[Psf]:
    warnings: tuple[str, ...] = ()
    if frame.psf is None or "psf" in options.remeasure:
        if measured := measure_psf(image, frame.seeing if frame.psf is None else None, photon_noise):
            return Setting(measured.psf, measured.origin, measured.warnings)
        warnings = ("no stars to remeasure the PSF on; the given one is used",)
    if frame.psf is None:
        way_out = (
            "give a PSF (extension PSF or a sidecar NAME.psf) or the seeing (--table, or a keyword with --seeing-unit)"
        )
        raise UnusableFrame(frame.name, f"no stars to measure the PSF on; if the frame is not blank, {way_out}")
    psf = frame.psf
    if psf.enclosed == 1:
        psf = replace(psf, enclosed=enclosed_share(psf.fine_at(*Box.of(frame.shape).centre)))
    if isinstance(psf, PolynomialPsf):
        psf = psf.refined()
    return Setting(psf, frame.origins.get("psf", "given"), warnings)


def _central_shape(psf: Psf, frame: Frame) -> tuple[float, np.ndarray]:
    """The FWHM and the covariance at the frame's centre, in pixels."""
    fine = psf.fine_at(*Box.of(frame.shape).centre)
    return fwhm(fine) / psf.oversampling, core_moments(fine, psf.oversampling)[1]


def _ellipticity(covariance: np.ndarray) -> float:
    short, long = axes(covariance)
    return 1 - short / long


def _untilted(stars: Stars, noise: Mesh, covariance: np.ndarray) -> Stars:
    """Undo the shift towards lower noise that dividing by the noise gave each star."""
    if noise.is_constant:
        return stars
    x, y = stars.x, stars.y
    slope = np.log([noise.at(x + 1, y) / noise.at(x - 1, y), noise.at(x, y + 1) / noise.at(x, y - 1)]) / 2
    dx, dy = covariance @ slope
    return replace(stars, x=x + dx, y=y + dy)


def _in_stored_units(stars: Stars, noise: np.ndarray) -> Stars:
    """Brightest first."""
    stars = replace(stars, flux=stars.flux * noise, flux_error=stars.flux_error * noise)
    order = np.argsort(-stars.flux, kind="stable")
    return Stars(*(getattr(stars, field.name)[order] for field in fields(Stars)))


def _normalised(pixels: Pixels, sky: Mesh, noise: Mesh) -> np.ndarray:
    """Turn the image, in place, into one with no sky, noise 1 and NaN in its bad pixels."""
    image, flags = pixels.image, pixels.flags
    height, width = image.shape
    step = height if sky.is_constant and noise.is_constant else STRIP
    for y in range(0, height, step):
        end = min(y + step, height)
        maps = (mesh.on_box(Box(0, width, y, y + 1 if mesh.is_constant else end)) for mesh in (sky, noise))
        normalise(image[y:end], None if flags is None else flags[y:end], *maps)
    return image
