"""A cell's frames, as one record of arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine.fourier import noise_spectrum, remembered_transform, stamp_transform
from propercoadd_cli.compiled import stack as sums
from propercoadd_cli.compiled.fft import rfft2
from propercoadd_cli.model.box import Box

_RESHAPED = 0.7  # the part of the noise of an exact reshaping that the sky's prior lets through, as measured


class Coverage(NamedTuple):
    """What each pixel of a stack rests on."""

    share: np.ndarray  # of the information on a faint star; the rest has to be filled in
    weight: np.ndarray  # the share of Σ F², which is that of the information on smooth light
    variance: np.ndarray  # of the real frames' mean, over what it is with all frames at weight 1, times share²
    frames: np.ndarray  # with a good pixel
    gaps: np.ndarray  # as the compiled loops list them

    def sharpness(self) -> np.ndarray:
        """Σ P² of the real frames over that of all."""
        is_empty = self.frames == 0
        return (self.share + is_empty) / (self.weight + is_empty)

    def inverse_variance(self) -> np.ndarray:
        """Of a star's flux, over that with all frames at weight 1.

        The real frames' stars are reshaped to P_R, which adds noise. The factor is that for Gaussians, to second order.
        """
        reshaping = 1 + _RESHAPED * (1 / self.sharpness() - 1) ** 2
        return self.share**2 / (reshaping * self.variance + (self.frames == 0))


@dataclass(frozen=True)
class Stack:
    """Frames on a cell's padded box, free of sky and divided by their noise. A coadd is a stack of one frame.

    Fluxes count in the plan's `flux_unit`, so that float32 holds whatever the frames' units are. The steps of a cell
    change the large arrays in place.
    """

    # [frame, y, x]
    pixels: np.ndarray
    weight: np.ndarray  # inverse variance, about 1; 0 where a pixel is not to be used
    psf: np.ndarray  # of a star on one of the cell's pixels, so off centre by the frame's shift
    covariance: np.ndarray  # of the noise against lag
    # [frame]
    flux_scale: np.ndarray  # F_j / σ_j
    photon_noise: np.ndarray  # as in CellPsf
    is_coadd: np.ndarray  # and so never rejected
    layer: np.ndarray  # its number in the job; -1 for the coadd of the cell's earlier batches
    rejected: np.ndarray  # pixels of the cell itself
    # [y, x]
    mask: np.ndarray  # the bits of MASK that any frame has
    lower_limit: np.ndarray  # the highest flux at which a frame is saturated; else 0
    extra_exposures: np.ndarray  # those in earlier coadds, beyond one each

    cell: Box  # within the padded box
    zone: Box  # the cell and half its margin; further out, transforms wrap around

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[1], self.pixels.shape[2]

    @cached_property
    def information(self) -> np.ndarray:
        """Each frame's squared signal-to-noise ratio for a star of unit flux."""
        return self.flux_scale**2 * np.square(self.psf).sum(axis=(1, 2))

    def coverage(self) -> Coverage:
        shares = [values / values.sum() for values in (self.information, self.flux_scale**2)]
        return Coverage(*sums.coverage(self.weight, np.array(shares)))

    def transforms(self, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """M̂, F P̂ and N of one frame. N is None for white noise."""
        M_hat, star = rfft2(self.pixels[j]), self.flux_scale[j] * self.psf[j]
        if np.count_nonzero(self.covariance[j]) == 1:  # not resampled, so its PSF may be that of the last cell
            return M_hat, remembered_transform(star, self.shape), None
        return M_hat, stamp_transform(star, self.shape), noise_spectrum(self.covariance[j], self.shape)


def brightness(psf: np.ndarray) -> np.ndarray:
    """The height of a star of unit flux where a fit looks: Σ P³ / Σ P²."""
    squares = psf * psf
    return (squares * psf).sum(axis=(-2, -1)) / squares.sum(axis=(-2, -1))
