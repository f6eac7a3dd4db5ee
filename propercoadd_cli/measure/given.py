"""Each value that a frame gives, held against its pixels. Here is what counts as a plain contradiction."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from propercoadd_cli.measure.residuals import Ripples
from propercoadd_cli.measure.saturation import MARGIN
from propercoadd_cli.model.claims import UNCONTESTED, Ruling, contest
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.mesh import Mesh

SKY_TOLERANCE = 0.25  # of the noise: enough to move a faint star by more than its error
NOISE_TOLERANCE = 0.05  # in sigma
PLANE_TOLERANCE = 0.1  # the same for a plane, whose steps are followed only to a tile
GAIN_TOLERANCE = 2.0  # a factor
ROUGH_STARS = 6.0  # flat fields and aliasing make real stars seem up to so many times noisier than their photons
GAIN_SIGMAS = 4.0
FEWEST_ELECTRONS = 0.03  # of noise in a pixel: a sky of one photon in a thousand pixels
SHAPE_TOLERANCE = 0.05  # of a star's brightness; about what an error of 8% in the FWHM leaves
SATURATED_SKY = 3.0  # sigmas above the sky; a level below that would take blank pixels


T = TypeVar("T")


class Setting(NamedTuple, Generic[T]):
    """A value as it is used."""

    value: T
    origin: str
    warnings: tuple[str, ...] = ()


def check_sky(frame: Frame, given: float, measured: Mesh, noise: float, error: float) -> Ruling:
    """`error` is in units of the noise. Light can only add, so the darkest part of the frame decides."""
    tolerance = (SKY_TOLERANCE + 4 * error) * noise
    if np.sqrt(np.mean((measured.values - given) ** 2)) < tolerance:
        return UNCONTESTED
    low, high = np.percentile(measured.values, [5, 95])
    shown = " to ".join(dict.fromkeys(f"{level:.5g}" for level in (low, high)))
    if abs(low - given) < tolerance:
        warning = (
            f"its sky is given as {given:.5g} ({frame.origins.get('sky', 'given')}), and the pixels show {shown}; what "
            "lies above it is kept as light, and --remeasure sky would subtract it"
        )
        return Ruling(False, (warning,))
    return contest(frame, "sky", f"{given:.5g}", f"the pixels show {shown}")


def noise_differs(ratio: float, error: float, tolerance: float = NOISE_TOLERANCE) -> bool:
    """`ratio` is the pixels' sigma over the given one."""
    return bool(abs(np.log(ratio)) > tolerance + 3 * error)


def check_variance(frame: Frame, given: Mesh, ratio: float, error: float, *, is_plane: bool) -> Ruling:
    if not noise_differs(ratio, error, PLANE_TOLERANCE if is_plane else NOISE_TOLERANCE):
        return UNCONTESTED
    return contest(frame, "variance", f"{given.median**2:.4g}", f"the pixels show {(ratio * given.median) ** 2:.4g}")


def check_saturation(frame: Frame, ceiling: float, sky: float, noise: float) -> Setting[float]:
    """`ceiling` is the level at which the stars are clipped, or infinite."""
    measured = Setting(ceiling, "measured on flat-topped stars" if np.isfinite(ceiling) else "none seen")
    if frame.saturation is None:
        return measured
    given = Setting(frame.saturation, frame.origins.get("saturation", "given"))
    if frame.saturation < sky + SATURATED_SKY * noise:
        evidence = f"the sky itself is at {sky:.6g}"
    elif ceiling < MARGIN * frame.saturation:
        evidence = f"stars are clipped below that, at {ceiling:.6g}"
    else:  # a ceiling just under the given level only refines it
        return measured if ceiling < frame.saturation and "saturation" not in frame.obeyed else given
    return _ruled(contest(frame, "saturation", f"{frame.saturation:.6g}", evidence), given, measured)


def is_impossible_gain(gain: float, noise: float) -> bool:
    return gain * noise < FEWEST_ELECTRONS


def sky_confirms_gain(gain: float, sky: float, noise: float) -> bool:
    """It cannot refute one, as its level may hold a bias or have been subtracted."""
    return 1 / GAIN_TOLERANCE < sky / (gain * noise**2) < GAIN_TOLERANCE and not is_impossible_gain(gain, noise)


def check_gain(frame: Frame, gain: float, ripples: Ripples, noise: float) -> Setting[float | None]:
    """`noise` is a pixel's times the sum of its autocorrelation: resampling hides photon noise as it does the sky's."""
    given: Setting[float | None] = Setting(gain, frame.origins.get("gain", "given"))
    expected = 1 / (gain * noise)
    is_too_high = ripples.excess(expected * ROUGH_STARS) > GAIN_SIGMAS
    is_too_low = ripples.excess(expected / GAIN_TOLERANCE) < -GAIN_SIGMAS or is_impossible_gain(gain, noise)
    if not (is_too_high or is_too_low):
        return given
    shown = 1 / (ripples.photon_noise() * noise) if ripples.excess(0) > GAIN_SIGMAS else None
    measured = Setting(shown, "measured on stars" if shown else "unknown")
    evidence = f"its stars' photon noise shows {shown:.3g}" if shown else "its pixels are far less noisy than that"
    return _ruled(contest(frame, "gain", f"{gain:.4g}", f"{evidence}, as if the counts were rescaled"), given, measured)


def check_psf(frame: Frame, errors: Sequence[float], widths: Sequence[float]) -> Ruling:
    """From the shape errors that the given and a measured PSF leave, and their FWHMs."""
    if not (errors[0] > SHAPE_TOLERANCE and errors[0] > 2 * errors[1]):
        return UNCONTESTED
    evidence = f"its stars miss that by {errors[0]:.0%} and fit one of FWHM {widths[1]:.2f}"
    return contest(frame, "psf", f"one of FWHM {widths[0]:.2f} pixels", evidence)


def _ruled(ruling: Ruling, given: Setting[T], measured: Setting[T]) -> Setting[T]:
    return (measured if ruling.is_overruled else given)._replace(warnings=ruling.warnings)
