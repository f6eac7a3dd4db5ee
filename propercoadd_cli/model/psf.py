"""A PSF over a frame. Stamps are square with odd sides, on the frame's pixels, centred, and sum to 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from propercoadd_cli.jit import compiled_brief
from propercoadd_cli.model.box import Box

FWHM_PER_SIGMA = 2.3548200450309493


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
    def constant(cls, stamp: np.ndarray, enclosed: float = 1.0) -> PolynomialPsf:
        return cls((stamp / stamp.sum())[None].astype(np.float32), enclosed=enclosed)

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


@dataclass(frozen=True)
class CellPsf:
    """The PSF of a coadd: one stamp for each cell."""

    planes: np.ndarray  # (cell, y, x), float32
    boxes: np.ndarray  # (cell, 4): the fields of a Box
    # A star of flux f has (1 + f * photon_noise[cell]) times the variance of a faint one. NaN: no gain is known.
    photon_noise: np.ndarray
    enclosed: float = 1.0  # F_R already allows for the light outside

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


@compiled_brief
def peak_and_powers(stamp: np.ndarray) -> tuple[float, float, float]:
    """The largest value, Σ P² and Σ P³."""
    peak, squares, cubes = -np.inf, 0.0, 0.0
    for y in range(stamp.shape[0]):
        for x in range(stamp.shape[1]):
            value = float(stamp[y, x])
            peak, squares, cubes = value if value > peak else peak, squares + value**2, cubes + value**3
    return peak, squares, cubes


def fwhm(stamp: np.ndarray) -> float:
    """The diameter of a circle as large as the area above half the peak, in pixels."""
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
