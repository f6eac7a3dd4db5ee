"""A PSF given as an image, brought to a whole number of samples a pixel, odd sides and a sum of 1."""

import math

import numpy as np

from propercoadd_cli.io.hdus import Hdu, Unreadable
from propercoadd_cli.io.keywords import is_positive
from propercoadd_cli.io.limits import MAX_PSF_SIDE, MAX_PSF_VALUES
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.io.planes import Plane, describe_shape
from propercoadd_cli.model.psf import PolynomialPsf, narrowest_fwhm, oversampling_for, refine, sinc_matrix

MEASURE_INSTEAD = "give --psf-from none to measure the PSF instead"

_OVERSAMPLING_KEYWORDS = ("OVERSAMP", "OVERSAMPLING", "PSF_OVER")
_OFF_CENTRE = 0.25  # pixels: above what lopsided wings do to a centroid, and half the slip of an even stamp
# Of the light, under a window as wide as the core: half for a Gaussian, a quarter with wide wings, less for a speckle.
_CORE_SHARE = 0.2
_CENTROID_STEPS = 20  # each closes about half of the distance left
_HALF_SAMPLE_MATCH = 0.1  # samples


def read_stamp(hdu: Hdu, oversampling: float | None, keep_centre: bool, notes: Notes) -> PolynomialPsf:
    if len(hdu.shape) != 2:
        raise Unreadable(f"is a cube ({describe_shape(hdu.shape)}), not one stamp; {MEASURE_INSTEAD}")
    check_size(hdu.shape)
    if oversampling is None:
        factors = (notes.number(hdu.cards, keyword, is_positive) for keyword in _OVERSAMPLING_KEYWORDS)
        oversampling = next(filter(None, factors), None) or 1 / (notes.number(hdu.cards, "PSF_SAMP", is_positive) or 1)
    stamp = normalised(Plane.of(hdu).values())
    offset = np.zeros(2) if keep_centre else _offset(stamp, oversampling)
    if offset.any():
        x, y = offset / oversampling
        moved = "was moved to the centre; if the stars are off by as much, give --keep-psf-centre"
        notes.warn(f"its PSF stamp is off centre by ({x:+.2f}, {y:+.2f}) pixels and {moved}")
    (stamp,), samples = regridded(stamp[None], oversampling, offset)
    return PolynomialPsf.constant(normalised(stamp), oversampling=samples)


def check_size(shape: tuple[int, ...]) -> None:
    if max(shape[-2:]) > MAX_PSF_SIDE or math.prod(shape) > MAX_PSF_VALUES:
        limit = f"{MAX_PSF_SIDE} a side and {MAX_PSF_VALUES:,} values"
        raise Unreadable(f"has {describe_shape(shape)} values, over the limit of {limit}")


def normalised(stamp: np.ndarray) -> np.ndarray:
    if not np.isfinite(stamp).all():
        raise Unreadable(f"has NaN or infinite values; {MEASURE_INSTEAD}")
    if not stamp.any():
        raise Unreadable(f"is zero everywhere; {MEASURE_INSTEAD}")
    stamp = stamp / abs(stamp).max()
    if stamp.max() < 1 or stamp.sum() < 0.5:  # the wings of a real PSF never cancel half of its peak
        raise Unreadable(f"is negative; {MEASURE_INSTEAD}")
    return stamp / stamp.sum()


def regridded(planes: np.ndarray, oversampling: float, offset: np.ndarray | None = None) -> tuple[np.ndarray, int]:
    """Square planes with odd sides about the sample [ny // 2, nx // 2], or about `offset` (x, y) samples from it,
    and their samples to a pixel: as many as the PSF needs, unless it comes on the frame's pixels.

    Samples are interpolated, not summed: they are taken to include the pixel's response already.
    """
    count, height, width = planes.shape
    offset, own_half = np.zeros(2) if offset is None else offset, max(height // 2, width // 2)
    reach = own_half / oversampling
    if reach > MAX_PSF_SIDE or reach < 1:
        raise Unreadable(f"would be {2 * reach + 1:.3g} pixels wide at its sampling, outside 3 to {MAX_PSF_SIDE}")
    check_size((count, *[2 * int(reach + 1e-9) + 1] * 2))
    square = np.zeros((count, 2 * own_half + 1, 2 * own_half + 1))
    top, left = own_half - height // 2, own_half - width // 2
    square[:, top : top + height, left : left + width] = planes
    if oversampling == 1 and not offset.any():
        return square, 1
    narrowest = narrowest_fwhm(square[0])
    factor, samples = oversampling_for(narrowest), oversampling_for(narrowest / oversampling)
    if factor > 1:
        square = refine(square, factor)
    side, half = square.shape[1], int(reach * samples + 1e-9)
    steps = np.arange(-half, half + 1) * oversampling / samples
    across, down = (sinc_matrix(side // 2 + factor * (steps + shift), side) for shift in offset)
    return down @ square @ across.T, samples


def _offset(stamp: np.ndarray, oversampling: float) -> np.ndarray:
    """How far (x, y), in samples, to move the stamp: zero if it has no core, or if that or its light is central."""
    sides = np.array(stamp.shape[::-1])
    x, y = (np.arange(side) - side // 2 for side in sides)

    def centroid(light: np.ndarray) -> np.ndarray:
        return np.array([light.sum(axis=0) @ x, light.sum(axis=1) @ y]) / light.sum()

    whole = centroid(stamp)
    middle = np.where(sides % 2, 0.0, -0.5)  # where many programs put the centre of an even stamp
    if middle.any() and np.hypot(*(whole - middle)) < _HALF_SAMPLE_MATCH:
        return middle
    if np.hypot(*whole) < _OFF_CENTRE * oversampling:
        return np.zeros(2)
    # The centroid under a Gaussian window that follows it, which noise and cut wings hardly move.
    light = np.maximum(stamp, 0)
    variance = max(1.0, np.count_nonzero(stamp > stamp.max() / 2) / math.pi)
    row, column = np.unravel_index(np.argmax(stamp), stamp.shape)
    core = np.array([x[column], y[row]], float)
    for _ in range(_CENTROID_STEPS):
        window = np.outer(*(np.exp(-((axis - at) ** 2) / (2 * variance)) for axis, at in ((y, core[1]), (x, core[0]))))
        core = centroid(light * window)
    if np.hypot(*core) < _OFF_CENTRE * oversampling or (light * window).sum() < _CORE_SHARE * stamp.sum():
        return np.zeros(2)
    return core
