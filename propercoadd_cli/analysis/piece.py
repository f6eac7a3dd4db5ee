"""A rectangle of a coadd, with all that is needed to hold a model of the sky against it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from propercoadd_cli.analysis.aliasing import aliasing
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import Coadd, MaskBit, excess_noise
from propercoadd_cli.model.psf import fwhm, nearest_cell

TILE = 1024  # pixels a side worked on at once: about 100 MB
# Below this share of the largest information nearby, a transform's rounding shows in S over its deviation.
LEAST_INFORMATION = 1e-4


@dataclass(frozen=True)
class Piece:
    """Coordinates count from the piece's own first pixel. Each pixel follows the PSF of its own cell."""

    box: Box  # in the coadd
    r: np.ndarray
    f_r: np.ndarray
    mask: np.ndarray
    planes: np.ndarray  # the PSFs of the cells that it touches
    cells: np.ndarray  # their boxes, cut to the piece
    photon_noise: np.ndarray  # of those cells; 0 where no gain is known

    @classmethod
    def of(cls, coadd: Coadd, box: Box) -> Piece:
        """R and F_R are divided by any excess that SNOISE shows, so that fluxes stay and the sky's errors grow."""
        box = box.overlap(Box.of(coadd.r.shape))
        low, high = np.repeat([box.x0, box.y0], 2), np.repeat([box.x1, box.y1], 2)
        cells = np.clip(coadd.psfs.boxes, low, high).astype(np.int64) - low
        touched = (cells[:, 1] > cells[:, 0]) & (cells[:, 3] > cells[:, 2])
        excess = excess_noise(coadd.snoise, coadd.snoise_error)
        return cls(
            box,
            np.divide(coadd.r[box.slices], excess, dtype=np.float64),
            np.divide(coadd.f_r[box.slices], excess, dtype=np.float64),
            np.array(coadd.mask[box.slices]),
            np.array(coadd.psfs.planes[touched], np.float64),
            cells[touched],
            np.nan_to_num(coadd.psfs.photon_noise[touched]) / excess**2,
        )

    @property
    def half(self) -> int:
        """How far the PSF stamps reach."""
        return self.planes.shape[1] // 2

    @cached_property
    def fwhm(self) -> float:
        weights = [self.f_r[Box(*cell).slices].sum() for cell in self.cells]
        return fwhm(self.planes[np.argmax(weights)])

    @cached_property
    def response(self) -> np.ndarray:
        """F_R where a pixel can be fitted, and 0 where it is saturated."""
        return np.where(self.mask & MaskBit.SATURATED, 0.0, self.f_r)

    @cached_property
    def near_data(self) -> np.ndarray:
        """Where a source can be measured: in the data, or in a gap that is narrower than its core."""
        return ndimage.maximum_filter(self.f_r > 0, 2 * math.ceil(self.fwhm / 2) + 1)

    @cached_property
    def variance(self) -> np.ndarray:
        """Of R, with the photons of all the light that is seen, whether or not a model accounts for it."""
        light = ratio(self.r, self.f_r)
        for cell, rate in zip(self.cells, photon_rate(self.planes, self.photon_noise), strict=True):
            light[Box(*cell).slices] *= rate
        return np.maximum(1 + light, 0)

    @cached_property
    def ring_peaks(self) -> np.ndarray:
        """The PSFs' largest value on each square ring about their centre."""
        peaks = np.zeros(self.half + 1)
        np.maximum.at(peaks, self._rings, np.abs(self.planes).max(axis=0).ravel())
        return peaks

    def reaches(self, lost: float) -> np.ndarray:
        """For each cell, how far each way to look to lose no more than the share `lost` of a star's S/N²."""
        return np.argmax(self._enclosed >= 1 - lost, axis=1) + 1

    def cell_of(self, places: np.ndarray) -> np.ndarray:
        """The cell that holds each row (x, y), or the nearest."""
        return nearest_cell(self.cells, places[:, :1], places[:, 1:])

    def aliasing_at(self, places: np.ndarray) -> np.ndarray:
        """Of the PSF at each row (x, y)."""
        return self._aliasing[self.cell_of(places)]

    @cached_property
    def _aliasing(self) -> np.ndarray:
        return aliasing(self.planes)

    @cached_property
    def _enclosed(self) -> np.ndarray:
        information = np.cumsum([np.bincount(self._rings, plane.ravel() ** 2) for plane in self.planes], axis=1)
        return information / information[:, -1:]

    @cached_property
    def _rings(self) -> np.ndarray:
        offsets = np.abs(np.arange(-self.half, self.half + 1))
        return np.maximum(offsets[:, None], offsets).ravel()

    def cells_in(self, box: Box) -> Iterator[tuple[int, Box]]:
        """Each cell that touches `box`, and the part that they share."""
        for index, cell in enumerate(self.cells.tolist()):
            part = box.overlap(Box(*cell))
            if not part.is_empty:
                yield index, part

    def around(self, x: float, y: float, radius: int) -> Box:
        return Box(round(x), round(x) + 1, round(y), round(y) + 1).grown(radius).overlap(Box.of(self.r.shape))

    def score(self, image: np.ndarray, response: np.ndarray) -> np.ndarray:
        """S: the product of `image` with a star of unit flux, for a star on each pixel."""
        return self._correlate(image * response, self.planes)

    def score_deviation(self, response: np.ndarray) -> np.ndarray:
        """The standard deviation of S on blank sky, which is also a unit star's S/N. It is 0 where there is no data."""
        information = self._correlate(response**2, self.planes**2)
        deviation, whole = np.zeros_like(information), Box.of(information.shape)
        for _, cell in self.cells_in(whole):
            least = LEAST_INFORMATION * information[cell.grown(self.half + 1).overlap(whole).slices].max()
            np.sqrt(information[cell.slices], out=deviation[cell.slices], where=information[cell.slices] > abs(least))
        return deviation

    def _correlate(self, image: np.ndarray, kernels: np.ndarray) -> np.ndarray:
        whole = Box.of(image.shape).grown(self.half)
        total = np.zeros(whole.shape)
        unit = np.abs(image).max() or 1.0  # so that single precision holds it, whatever the flux unit
        image, kernels = (image / unit).astype(np.float32), kernels.astype(np.float32)
        for index, part in self.cells_in(whole):
            if image[part.slices].any():
                total[part.grown(self.half).within(whole)] += convolve(image[part.slices], kernels[index, ::-1, ::-1])
        return unit * total[Box.of(image.shape).within(whole)]


def photon_rate(planes: np.ndarray, photon_noise: np.ndarray) -> np.ndarray:
    """For each cell, what a unit of flux in a pixel adds to the variance of R there.

    The sources' photons are taken as white noise in proportion to their light, at the rate that gives a lone star
    the variance that the coadd states: photon_noise = rate * Σ P³ / Σ P².
    """
    return photon_noise * np.einsum("nij,nij->n", planes, planes) / np.einsum("nij,nij,nij->n", planes, planes, planes)


def convolve(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The full convolution: larger than `image` by the kernel's reach on every side. scipy.signal is slow to import."""
    rows, columns = np.add(image.shape, kernel.shape) - 1
    shape = fft.next_fast_len(rows, real=True), fft.next_fast_len(columns, real=True)
    return fft.irfft2(fft.rfft2(image, shape) * fft.rfft2(kernel, shape), shape)[:rows, :columns]


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where `bottom` is not positive."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)


def lies_on(places: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Which rows (x, y) fall on a positive pixel of `region`."""
    x, y = np.floor(places + 0.5).T
    inside = (x >= 0) & (x < region.shape[1]) & (y >= 0) & (y < region.shape[0])
    inside[inside] = region[y[inside].astype(int), x[inside].astype(int)] > 0
    return inside


def value_at(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The pixel nearest to each row (x, y)."""
    x, y = np.clip(np.floor(places + 0.5).astype(int), 0, np.array(image.shape[::-1]) - 1).T
    return image[y, x]


def tiles(shape: tuple[int, ...]) -> list[Box]:
    """Boxes of like size, none over TILE a side, that cover an image."""
    rows, columns = (np.linspace(0, size, -(-size // TILE) + 1).astype(int).tolist() for size in shape)
    return [
        Box(x0, x1, y0, y1)
        for y0, y1 in zip(rows, rows[1:], strict=False)
        for x0, x1 in zip(columns, columns[1:], strict=False)
    ]
