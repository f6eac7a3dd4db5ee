"""The five ways to add up one cell's frames. All see the same calibration, masks and fills."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from propercoadd_cli.combine import fourier
from propercoadd_cli.combine.cell import Batch, Job
from propercoadd_cli.combine.kernel import Filter, Kernel, add_to_score
from propercoadd_cli.model.frame import SATURATED
from propercoadd_cli.model.psf import fwhm

WEIGHTED = ("equal", "annis", "jiang")
METHODS = (*WEIGHTED, "matched-filter", "proper")


class Stacked(NamedTuple):
    """One method's result on a cell's padded box, as half-plane transforms."""

    image: np.ndarray
    response: np.ndarray  # a unit star in the image
    score: np.ndarray  # the image filtered with its own PSF
    kernel: Kernel  # of that filter


class Sums:
    """Watches a cell's batches of cleaned frames, which come divided by their noise."""

    def __init__(self, job: Job, shape: tuple[int, int]) -> None:
        """`shape` is that of the cell with its margin."""
        self.job, self.shape = job, shape
        half_plane = (self.shape[0], self.shape[1] // 2 + 1)
        self._images, self._responses = np.zeros((2, len(WEIGHTED), *half_plane), np.complex64)
        self._noises = np.zeros((len(WEIGHTED), *half_plane), np.float32)
        self._exact, self._regularized = Kernel(half_plane), Kernel(half_plane)
        self._exact_score, self._regularized_score = np.zeros((2, *half_plane), np.complex64)
        self._real, self._information = np.zeros(self.shape, np.float32), 0.0
        self.saturated = np.zeros(self.shape, bool)  # in some frame
        self._count_unit = max(layer.flux_scale for layer in job.layers)  # keeps float32 safe in any units

    def __call__(self, batch: Batch) -> None:
        stack = batch.stack
        self._regularized_score += stack.score
        for index, patch, pixels in zip(batch.layers, stack.patches, stack.filled, strict=True):
            image, exact = fft.rfft2(pixels), patch.filter._replace(floor=0.0)
            self._regularized.add(patch.filter)
            self._exact.add(exact)
            add_to_score(self._exact_score, image, exact)

            # A weight w on a frame in its own counts is w σ on these pixels, and their amplitude is F / σ.
            layer, width = self.job.layers[index], fwhm(patch.psf)
            sigma = layer.flux_scale / self._count_unit * layer.psf.enclosed / patch.amplitude
            factors = np.array([sigma, patch.amplitude / width**2, patch.amplitude / width], np.float32)[:, None, None]
            self._images += factors * image
            self._responses += factors * patch.filter.response
            self._noises += factors**2 * (np.float32(1) if patch.filter.noise is None else patch.filter.noise)
        for patch, own in zip(stack.patches, stack.weights, strict=True):
            self._real += np.float32(patch.information) * own * np.where(own < 1, np.float32(1), patch.depth).clip(0, 2)
            self.saturated |= patch.flags & SATURATED > 0
            self._information += patch.information

    @property
    def real_share(self) -> np.ndarray:
        """Each pixel's inverse variance over what the scores assume. It is lower where frames were filled in."""
        return self._real / np.float32(self._information)

    def results(self) -> list[Stacked]:
        """In the order of METHODS."""
        sums = [self._alone(*parts) for parts in zip(self._images, self._responses, self._noises, strict=True)]
        matched = Stacked(self._exact_score, self._exact.signal, self._exact_score, self._exact)
        # R is searched as `detect` would: as white noise, with the PSF as far as the file holds it.
        whitener = self._regularized.whitener()
        stamp = fourier.central_stamp(self._regularized.signal * whitener, self.shape, self.job.plan.psf_half)
        response = fourier.stamp_transform(stamp, self.shape)
        return [*sums, matched, self._alone(self._regularized_score * whitener, response, None)]

    @staticmethod
    def _alone(image: np.ndarray, response: np.ndarray, noise: np.ndarray | None) -> Stacked:
        level = np.float32(1) if noise is None else noise.mean()
        own = Filter(response / np.sqrt(level), 0.0, None if noise is None else noise / level)
        kernel, score = Kernel(image.shape), np.zeros_like(image)
        kernel.add(own)
        add_to_score(score, image / np.sqrt(level), own)
        return Stacked(image, response, score, kernel)


def at_origin(transform: np.ndarray, shape: tuple[int, int]) -> float:
    """Pixel (0, 0) of the image that has this half-plane transform."""
    return float(fft.irfft(transform.real.mean(axis=0, dtype=np.float64), shape[1])[0])
