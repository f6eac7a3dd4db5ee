"""A PSF over a frame. Stamps are square with odd sides, centred, and sum to 1."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from propercoadd_cli.model.box import Box

FWHM_PER_SIGMA = 2.3548200450309493
SAMPLES_A_FWHM = 3.0  # with so many, a windowed sinc interpolates a Moffat profile to about 0.2%
MOST_OVERSAMPLING = 3  # a pixel's own width keeps the FWHM above 1
SINC_LOBES = 8
# The response at the Nyquist frequency at which a sinc begins to ring, so that the logarithm is the better guide.
RINGING_ALIAS = 0.03


@dataclass(frozen=True)
class PolynomialPsf:
    """The sum of planes[k] * u**i * v**j over (i, j) = powers[k], with u = (x - x0) / x_scale and v alike."""

    planes: np.ndarray  # (term, y, x), float32
    powers: tuple[tuple[int, int], ...] = ((0, 0),)
    x0: float = 0.0
    y0: float = 0.0
    x_scale: float = 1.0
    y_scale: float = 1.0
    enclosed: float = 1.0  # the share of a star's whole light that falls within the stamp
    oversampling: int = 1  # the planes' samples to a pixel, along each axis. They are then of what a whole pixel sees

    @classmethod
    def constant(cls, stamp: np.ndarray, enclosed: float = 1.0, oversampling: int = 1) -> PolynomialPsf:
        return cls((stamp / stamp.sum())[None].astype(np.float32), enclosed=enclosed, oversampling=oversampling)

    @property
    def varies(self) -> bool:
        return len(self.powers) > 1

    def at(self, x: float, y: float) -> np.ndarray:
        """A star on a pixel's centre."""
        fine, step = self.fine_at(x, y), self.oversampling
        first = len(fine) // 2 % step
        return fine if step == 1 else fine[first::step, first::step] / fine[first::step, first::step].sum()

    def fine_at(self, x: float, y: float) -> np.ndarray:
        """The PSF on its own grid, with sum 1. That is fine enough to be interpolated."""
        u, v = (x - self.x0) / self.x_scale, (y - self.y0) / self.y_scale
        terms = np.array([u**i * v**j for i, j in self.powers], np.float32)
        stamp = (terms @ self.planes.reshape(len(terms), -1)).reshape(self.planes.shape[1:])
        return (stamp / stamp.sum()).astype(np.float32, copy=False)

    def refined(self) -> PolynomialPsf:
        """The same PSF on a grid that is fine enough to be interpolated; itself if it has one."""
        factor = oversampling_for(narrowest_fwhm(self.planes[0]))
        if factor == 1:
            return self
        planes = (refine(self.planes, factor) / factor**2).astype(np.float32)
        return replace(self, planes=planes, oversampling=self.oversampling * factor)


@dataclass(frozen=True)
class CellPsf:
    """The PSF of a coadd: one stamp for each cell."""

    planes: np.ndarray  # (cell, y, x), float32
    boxes: np.ndarray  # (cell, 4): the fields of a Box
    # A star of flux f has (1 + f * photon_noise[cell]) times the variance of a faint one. NaN: no gain is known.
    photon_noise: np.ndarray
    enclosed: float = 1.0  # F_R already allows for the light outside
    oversampling: ClassVar[int] = 1

    @property
    def varies(self) -> bool:
        return len(self.planes) > 1

    def cell_at(self, x: float, y: float) -> int:
        return int(nearest_cell(self.boxes, x, y))

    def cells_on(self, box: Box) -> np.ndarray:
        x0, x1, y0, y1 = self.boxes.T
        return np.flatnonzero((x0 < box.x1) & (x1 > box.x0) & (y0 < box.y1) & (y1 > box.y0))

    def at(self, x: float, y: float) -> np.ndarray:
        return self.planes[self.cell_at(x, y)]

    fine_at = at


Psf = PolynomialPsf | CellPsf


def nearest_cell(boxes: np.ndarray, x: float | np.ndarray, y: float | np.ndarray) -> np.ndarray:
    """The row of `boxes` that holds a point, or lies nearest. Several points come as columns of x and of y."""
    x0, x1, y0, y1 = boxes.T - 0.5
    return np.argmin(np.hypot(x - np.clip(x, x0, x1), y - np.clip(y, y0, y1)), axis=-1)


def fit_stamp(stamp: np.ndarray, half: int) -> np.ndarray:
    """Cut or pad a stamp with odd sides, about its centre, to reach `half` pixels each way."""
    fitted = np.zeros((2 * half + 1, 2 * half + 1), stamp.dtype)
    cy, cx = stamp.shape[0] // 2, stamp.shape[1] // 2
    ry, rx = min(cy, half), min(cx, half)
    fitted[half - ry : half + ry + 1, half - rx : half + rx + 1] = stamp[cy - ry : cy + ry + 1, cx - rx : cx + rx + 1]
    return fitted


def oversampling_for(width: float) -> int:
    """The samples to a pixel that a PSF of this FWHM needs."""
    return int(np.ceil(SAMPLES_A_FWHM / np.clip(width, SAMPLES_A_FWHM / MOST_OVERSAMPLING, SAMPLES_A_FWHM)))


def narrowest_fwhm(stamp: np.ndarray) -> float:
    """Of the Gaussian whose neighbouring samples are as alike as the stamp's, along the axis where they differ most."""
    stamp = stamp.astype(float)
    neighbours = min(np.vdot(stamp[1:], stamp[:-1]), np.vdot(stamp[:, 1:], stamp[:, :-1]))
    return FWHM_PER_SIGMA / 2 / np.log(np.vdot(stamp, stamp) / neighbours) ** 0.5 if neighbours > 0 else 0.0


def sinc_matrix(points: np.ndarray, samples: int) -> np.ndarray:
    """Interpolates a row of samples, with zeros beyond them, at the `points`."""
    distance = points[:, None] - np.arange(-SINC_LOBES, samples + SINC_LOBES)
    weights = np.sinc(distance) * np.maximum(1 - (distance / SINC_LOBES) ** 2, 0) ** 3
    inside = (points > -1) & (points < samples)
    weights[inside] /= weights[inside].sum(axis=1, keepdims=True)
    return weights[:, SINC_LOBES:-SINC_LOBES] * inside[:, None]


def refine(planes: np.ndarray, factor: int) -> np.ndarray:
    """Square planes on a grid `factor` times finer, with their own samples kept. planes[0] is the PSF.

    A sinc rings where the PSF is undersampled, but its logarithm is still smooth. So the planes are interpolated
    relative to an envelope, which follows the logarithm the farther down the more aliased the PSF is.
    """
    psf, side = planes[0].astype(float), planes.shape[1]
    if not psf.sum() > 0:
        psf = np.ones_like(psf)  # a polynomial whose origin lies far off the frame has no PSF there to go by
    points = np.arange(1 - factor, side * factor) / factor
    sinc, linear = sinc_matrix(points, side), np.maximum(1 - np.abs(points[:, None] - np.arange(side)), 0)
    signs = (-1.0) ** np.arange(side)
    alias = max(np.linalg.norm(stamp @ signs) / np.linalg.norm(stamp.sum(axis=1)) for stamp in (psf, psf.T))
    logarithm = np.log1p(np.maximum(psf, 0) / psf.max() * (alias / RINGING_ALIAS) ** 2)
    fine = np.exp(sinc @ logarithm @ sinc.T) * (sinc @ (planes / np.exp(logarithm)) @ sinc.T)
    fine[0] = np.maximum(fine[0], 2 * linear @ np.minimum(planes[0], 0) @ linear.T)  # no lobes but the PSF's own
    if planes[0].sum() > 0:
        for down, across in np.ndindex(factor, factor):  # a star has the same light wherever in a pixel it falls
            fine[:, down::factor, across::factor] *= psf.sum() / fine[0, down::factor, across::factor].sum()
    return fine


def fwhm(stamp: np.ndarray) -> float:
    """The diameter of a circle as large as the area above half the peak, in samples."""
    oversampling = 8  # counts the area of a 2-pixel core to about 1%
    row, column = np.unravel_index(np.argmax(stamp), stamp.shape)
    rows, columns = np.nonzero(stamp > stamp[row, column] / 2)

    def finer(touched: np.ndarray, size: int) -> np.ndarray:
        steps = max(1, min(oversampling, 100 // (np.ptp(touched) + 1)))
        points = np.arange((touched.min() - 1) * steps, (touched.max() + 1) * steps + 1) / steps
        return np.sinc(points[:, None] - np.arange(size))

    down, across = finer(rows, stamp.shape[0]), finer(columns, stamp.shape[1])
    fine = down @ stamp @ across.T
    pixel_area = (np.ptp(rows) + 2) / (len(down) - 1) * (np.ptp(columns) + 2) / (len(across) - 1)
    return float(2 * np.sqrt(np.count_nonzero(fine > fine.max() / 2) * pixel_area / np.pi))
