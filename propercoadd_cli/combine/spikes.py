"""What is sharper than the PSF, found in one frame alone: hot and cold pixels, and cosmic rays.

The sky is nowhere negative, so no light can make a pixel stand further above its neighbours than a star's centre does.
"""

import numpy as np

from propercoadd_cli.compiled.cutout import flag_spikes
from propercoadd_cli.model.psf import fit_stamp

_SIGMAS = 5.0  # noise passes this in one pixel of a million
_FRINGE_SIGMAS = 3.0  # beside a spike
# Stars may be sharper than the PSF says. Squaring a Gaussian's shoulders allows for 30% in width,
_SAFETY_POWER = 2
_ROUNDEST = 0.6 ** np.array([1, 1, 2, 2])  # and these for stars of FWHM 2.4 in a frame whose PSF is given as wide
_BRIGHT_PART = 0.05  # of the peak; speckles may be sharper than the core, but fainter pixels are mostly noise
UNKNOWN_PHOTON_VARIANCE = 0.1  # for a sigma of light, where no gain is known: a sky of 100 electrons


def mask_spikes(image: np.ndarray, flags: np.ndarray, psf: np.ndarray, variance: float, photon_variance: float) -> None:
    """`photon_variance` is what a unit of light adds to a pixel's `variance`, or NaN."""
    if not np.isnan(photon_variance):
        variance += photon_variance * float(tail_light(photon_variance, _SIGMAS))
    photon_variance = UNKNOWN_PHOTON_VARIANCE if np.isnan(photon_variance) else photon_variance
    flag_spikes(image, flags, _shoulders(psf), variance, photon_variance, _SIGMAS, _FRINGE_SIGMAS)


def tail_light(photon_variance: np.ndarray | float, sigmas: float) -> np.ndarray:
    """Few photons have a longer tail than a Gaussian. Counting the photons of this much more light allows for it.

    It is a third of the excess that is as rare as so many `sigmas`, by Bernstein's inequality, on a sky of noise 1.
    """
    skew = sigmas**2 * photon_variance / 6
    return (skew + np.hypot(skew, sigmas)) / 3


def faintest_spike(psf: np.ndarray) -> float:
    """How many sigmas a hot pixel on blank sky must have to be found."""
    shoulders = _shoulders(psf)
    return float(_SIGMAS * np.sqrt(1 + 1 / max(2 * shoulders.max() ** 2, 8 * shoulders.mean() ** 2)))


def _shoulders(psf: np.ndarray) -> np.ndarray:
    """The least that two opposite neighbours of a pixel of the PSF hold on average, over it, in four directions."""
    width, flat = len(psf) + 2, fit_stamp(psf, len(psf) // 2 + 1).ravel()
    bright, steps = (
        np.flatnonzero(flat >= _BRIGHT_PART * flat.max()),
        np.array([[1], [width], [width + 1], [width - 1]]),
    )
    shoulders = ((flat[bright + steps] + flat[bright - steps]) / (2 * flat[bright])).min(axis=1)
    return np.minimum(np.maximum(shoulders, 1e-4) ** _SAFETY_POWER, _ROUNDEST)
