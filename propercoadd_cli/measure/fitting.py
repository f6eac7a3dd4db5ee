"""Fits of a PSF to stars in a normalised frame. All pixels count alike, so bright and faint stars are treated alike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled import stars
from propercoadd_cli.measure.blocks import median
from propercoadd_cli.model.psf import CellPsf, Psf, narrowest_fwhm, nearest_cell, oversampling_for, refine

WINDOW_POWER = 0.998  # of the PSF's squares lies within the fitted window
POOR_FIT = 5.0  # times the usual squared residual of a star so bright
SHAPE_TOLERANCE = 0.02  # of the model: a misfit that is never held against a star


class Fits(NamedTuple):
    """Below, m is the PSF on the good pixels of a star's window."""

    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray  # within the stamp; 0 where the fit failed
    power: np.ndarray  # sum of m²
    level: np.ndarray  # the star's brightness, averaged with weights m²
    slope_power: np.ndarray  # sum of the squared gradient of m, along one axis
    misfit: np.ndarray  # the squared residual, averaged with weights m²
    unexplained: np.ndarray  # the sum of the squared residuals, less that of the noise
    brightest: np.ndarray  # pixel
    model_peak: np.ndarray
    lost: np.ndarray  # the share of the PSF's squares on bad pixels or off the frame

    def pick(self, which: np.ndarray) -> Fits:
        return Fits(*(column[which] for column in self))

    @property
    def snr(self) -> np.ndarray:
        return self.flux * np.sqrt(self.power)

    def photon_noise(self) -> float:
        """The variance that a unit of light adds, judged by the residuals of the brighter stars."""
        bright = self.level >= max(median(self.level), 10.0)
        # The fit itself takes up about a fifth of the noise in a star's core.
        return max(0.0, median((1.25 * self.misfit[bright] - 1) / self.level[bright])) if bright.any() else 0.0

    def well_fitted(self, photon_noise: float) -> np.ndarray:
        """Whether each star is whole and fits about as well as the others do."""
        usual = 1 + photon_noise * self.level
        bright = self.level >= median(self.level)
        shape_error = max(median(((self.misfit - usual) / self.level**2)[bright]), SHAPE_TOLERANCE**2)
        return (self.misfit < POOR_FIT * (usual + shape_error * self.level**2)) & (self.lost < 0.01)


def window_half(stamp: np.ndarray) -> int:
    offsets = np.abs(np.arange(len(stamp)) - len(stamp) // 2)
    within = np.cumsum(np.bincount(np.maximum(offsets[:, None], offsets).ravel(), stamp.ravel() ** 2.0))
    return max(3, int(np.searchsorted(within, WINDOW_POWER * within[-1])) + 1)


class StarModels(NamedTuple):
    """The PSF at each of some stars: the sum of terms[star, k] * planes[k], in shares of its light for a pixel."""

    planes: np.ndarray
    terms: np.ndarray
    oversampling: int

    @classmethod
    def of(cls, psf: Psf, x: np.ndarray, y: np.ndarray) -> StarModels:
        if isinstance(psf, CellPsf):
            cells, which = np.unique(nearest_cell(psf.boxes, x[:, None], y[:, None]), return_inverse=True)
            step = oversampling_for(narrowest_fwhm(psf.planes[cells[0]]))
            planes = [refine(psf.planes[[cell]], step)[0] if step > 1 else psf.planes[cell] for cell in cells]
            return cls(np.array(planes, np.float32), np.eye(len(cells))[which], step)
        i, j = np.array(psf.powers).T
        terms = ((x[:, None] - psf.x0) / psf.x_scale) ** i * ((y[:, None] - psf.y0) / psf.y_scale) ** j
        totals = terms @ psf.planes.sum(axis=(1, 2), dtype=float)
        return cls(psf.planes, terms * psf.oversampling**2 / totals[:, None], psf.oversampling)

    def draw(self, dx: np.ndarray, dy: np.ndarray, half: int) -> np.ndarray:
        """Stamps on the frame's pixels, of stars that lie (dx, dy) from their centres."""
        centre, step = self.planes.shape[1] // 2, self.oversampling
        return stars.sample_stamps(self.planes, self.terms, centre - step * dx, centre - step * dy, half, step)

    def centred(self, half: int) -> np.ndarray:
        return self.draw(np.zeros(len(self.terms)), np.zeros(len(self.terms)), half)


def fit_stars(image: np.ndarray, psf: Psf, x: np.ndarray, y: np.ndarray, halves: np.ndarray | int) -> Fits:
    """Fit position and flux, starting at (x, y), in windows that reach `halves` pixels each way."""
    return Fits(*stars.fit_stars(image, *StarModels.of(psf, x, y), x, y, halves))
