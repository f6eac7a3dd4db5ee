"""The five ways to add up one cell's frames. All see the same calibration, masks and fills."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from propercoadd_cli.combine.formulas import ProperSum
from propercoadd_cli.combine.fourier import central_stamp, stamp_transform
from propercoadd_cli.combine.job import Job
from propercoadd_cli.combine.regularization import safe_epsilon
from propercoadd_cli.combine.stack import Stack
from propercoadd_cli.model.frame import SATURATED
from propercoadd_cli.model.psf import fwhm

WEIGHTED = ("equal", "annis", "jiang")
METHODS = (*WEIGHTED, "matched-filter", "proper")


class Stacked(NamedTuple):
    """One method's result on a cell's padded box, as half-plane transforms."""

    image: np.ndarray
    response: np.ndarray  # a unit star in the image
    matched: ProperSum  # the image filtered with its own PSF


class Sums:
    """Watches a cell's batches of cleaned frames, which come divided by their noise."""

    def __init__(self, job: Job, shape: tuple[int, int]) -> None:
        """`shape` is that of the cell with its margin."""
        self.job, self.shape = job, shape
        half_plane = (self.shape[0], self.shape[1] // 2 + 1)
        self._images, self._responses = np.zeros((2, len(WEIGHTED), *half_plane), np.complex64)
        self._noises = np.zeros((len(WEIGHTED), *half_plane), np.float32)
        self._exact, self._regularized = ProperSum(half_plane), ProperSum(half_plane)
        self._real, self._information = np.zeros(self.shape, np.float32), 0.0
        self.saturated = np.zeros(self.shape, bool)  # in some frame
        self._count_unit = max(layer.flux_scale for layer in job.layers)  # keeps float32 safe in any units

    def __call__(self, stack: Stack) -> None:
        self._regularized.epsilon = safe_epsilon(stack, self.job.regularize)
        self.saturated |= stack.mask & SATURATED > 0
        for j in np.flatnonzero(stack.layer >= 0).tolist():
            image, response, noise = stack.transforms(j)
            self._exact.add(image, response, noise)
            self._regularized.add(image, response, noise)

            # A weight w on a frame in its own counts is w σ on these pixels, and their flux scale is F / σ.
            layer, width, scale = self.job.layers[stack.layer[j]], fwhm(stack.psf[j]), stack.flux_scale[j]
            sigma = layer.flux_scale / self._count_unit * layer.psf.enclosed / scale
            factors = np.array([sigma, scale / width**2, scale / width], np.float32)[:, None, None]
            self._images += factors * image
            self._responses += factors * response
            self._noises += factors**2 * (np.float32(1) if noise is None else noise)
            self._real += stack.information[j] * stack.weight[j].clip(0, 2)
            self._information += float(stack.information[j])

    @property
    def real_share(self) -> np.ndarray:
        """Each pixel's inverse variance over what the scores assume. It is lower where frames were filled in."""
        return self._real / np.float32(self._information)

    def results(self) -> list[Stacked]:
        """In the order of METHODS."""
        sums = [_alone(*parts) for parts in zip(self._images, self._responses, self._noises, strict=True)]
        # R is searched as `detect` would: as white noise, with the PSF as far as the file holds it.
        image, psf, flux_scale = self._regularized.coadd()
        response = stamp_transform(flux_scale * central_stamp(psf, self.job.plan.psf_half), self.shape)
        return [*sums, Stacked(self._exact.S_hat, self._exact.star, self._exact), _alone(image, response, None)]


def _alone(image: np.ndarray, response: np.ndarray, noise: np.ndarray | None) -> Stacked:
    level = np.float32(1) if noise is None else noise[0, 0]
    matched = ProperSum(image.shape)
    matched.add(image / np.sqrt(level), response / np.sqrt(level), None if noise is None else noise / level)
    return Stacked(image, response, matched)


def at_origin(transform: np.ndarray, shape: tuple[int, int]) -> float:
    """Pixel (0, 0) of the image that has this half-plane transform."""
    return float(fft.irfft(transform.real.mean(axis=0, dtype=np.float64), shape[1])[0])
