"""How far a star between pixels differs from the interpolated PSF of an undersampled coadd.

Light beyond the Nyquist frequency folds back with a phase that depends on the star's place, which P_R cannot show. But
P_R's power just below that frequency tells how much there is. The laws here follow simulated coadds of 1 to 12 frames
with Gaussian and Moffat PSFs of 0.8 to 3 pixels. They lie between what one frame and a well dithered stack show.
"""

import numpy as np

_FIRST_FREQUENCY = 0.3  # cycles a pixel; below it, a PSF can be moved by interpolation
_REACH = 3.0  # pixels; the interpolation's error is all but gone beyond twice this


def aliasing(planes: np.ndarray) -> np.ndarray:
    """Each PSF's share of power near the Nyquist frequency: 0.1 for a FWHM of 1, 0.01 for 2, and 0.0002 for 3."""
    frequencies = abs(np.fft.fftfreq(planes.shape[1]))
    ramp = np.maximum(frequencies - _FIRST_FREQUENCY, 0) / (0.5 - _FIRST_FREQUENCY)
    power = abs(np.fft.fft2(planes)) ** 2
    return (power * (ramp + ramp[:, None])).sum(axis=(1, 2)) / power.sum(axis=(1, 2))


def flux_error(aliasing: np.ndarray) -> np.ndarray:
    """The r.m.s. error, as a share of a star's flux."""
    return aliasing**1.5


def position_error(aliasing: np.ndarray) -> np.ndarray:
    """The r.m.s. error along each axis, in pixels."""
    return aliasing / 4


def leftover(aliasing: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The most flux that a star of unit flux feigns this many pixels away."""
    return aliasing / (1 + (distance / _REACH) ** 6)


def misfit(aliasing: np.ndarray) -> np.ndarray:
    """The largest share of a star's S/N that a pair or a galaxy can gain over a point source."""
    return 2 * aliasing
