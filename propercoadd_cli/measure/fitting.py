"""Fits of a PSF to stars in a normalised frame. All pixels count alike, so bright and faint stars are treated alike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from propercoadd_cli.jit import compiled
from propercoadd_cli.measure.blocks import median
from propercoadd_cli.model.psf import CellPsf, Psf

TAPS = 6  # each way, of a sinc under a Hann window: it neither blurs nor displaces a sampled star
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


def stamps_at(psf: Psf, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The PSF at each point, or one stamp for all."""
    if isinstance(psf, CellPsf):
        return np.array([psf.at(*point) for point in zip(x, y, strict=True)], np.float32)
    i, j = np.array(psf.powers).T
    terms = ((x[:, None] - psf.x0) / psf.x_scale) ** i * ((y[:, None] - psf.y0) / psf.y_scale) ** j
    stamps = np.tensordot((terms if psf.varies else terms[:1]).astype(np.float32), psf.planes, 1)
    return (stamps / stamps.sum(axis=(1, 2), keepdims=True)).astype(np.float32, copy=False)


def fit_stars(image: np.ndarray, stamps: np.ndarray, x: np.ndarray, y: np.ndarray, halves: np.ndarray | int) -> Fits:
    """Fit position and flux, starting at (x, y), in windows that reach `halves` pixels each way."""
    table = np.zeros((len(x), len(Fits._fields)))
    table[:, 0], table[:, 1] = x, y
    _fit(image, stamps, np.zeros(len(x), np.int64) + halves, table)
    return Fits(*table.T)


def cut_out(image: np.ndarray, x: np.ndarray, y: np.ndarray, half: int) -> np.ndarray:
    """Stamps centred exactly on each (x, y). They are NaN where the nearest pixel is bad or off the frame."""
    stamps = np.empty((len(x), 2 * half + 1, 2 * half + 1), np.float32)
    _cut_out(image, np.ascontiguousarray(x), np.ascontiguousarray(y), stamps)
    return stamps


@compiled
def _interpolate(source: np.ndarray, x: float, y: float, out: np.ndarray) -> None:
    """Fill the square `out` with `source` around (x, y). What is NaN or beyond it counts as 0."""
    side = len(out)
    weights = np.zeros((2, 2 * TAPS), np.float32)
    for axis in range(2):
        fraction = x - np.floor(x) if axis == 0 else y - np.floor(y)
        fraction = min(max(fraction, 1e-7), 1 - 1e-7)
        total = 0.0
        for k in range(2 * TAPS):
            distance = k - TAPS + 1 - fraction
            weights[axis, k] = (1 - 2 * (k % 2)) * np.cos(0.5 * np.pi * distance / TAPS) ** 2 / distance
            total += weights[axis, k]
        for k in range(2 * TAPS):
            weights[axis, k] /= total
    x0, y0 = int(np.floor(x)) - side // 2 - TAPS + 1, int(np.floor(y)) - side // 2 - TAPS + 1
    # As one long row, both passes are plain sums of shifted copies.
    span = side + 2 * TAPS
    patch = np.zeros(span * span, np.float32)
    down, across = np.zeros(span * (side + 1), np.float32), np.zeros(span * side, np.float32)
    for j in range(max(-y0, 0), min(span, source.shape[0] - y0)):
        for i in range(max(-x0, 0), min(span, source.shape[1] - x0)):
            value = source[np.uint64(y0 + j), np.uint64(x0 + i)]
            patch[np.uint64(j * span + i)] = value if value == value else 0
    for k in range(2 * TAPS):
        weight, shifted = weights[1, k], patch[k * span :]
        for n in range(span * side):
            down[n] += weight * shifted[n]
    for k in range(2 * TAPS):
        weight, shifted = weights[0, k], down[k:]
        for n in range(span * side):
            across[n] += weight * shifted[n]
    for j in range(side):
        for i in range(side):
            out[j, i] = across[np.uint64(j * span + i)]


@compiled
def _cut_out(image: np.ndarray, x: np.ndarray, y: np.ndarray, stamps: np.ndarray) -> None:
    side = stamps.shape[1]
    for star in range(len(x)):
        _interpolate(image, x[star], y[star], stamps[star])
        x0, y0 = int(np.rint(x[star])) - side // 2, int(np.rint(y[star])) - side // 2
        for j in range(y0, y0 + side):
            for i in range(x0, x0 + side):
                if not (0 <= j < image.shape[0] and 0 <= i < image.shape[1] and image[j, i] == image[j, i]):
                    stamps[star, j - y0, i - x0] = np.nan


@compiled
def _fit(image: np.ndarray, stamps: np.ndarray, halves: np.ndarray, table: np.ndarray) -> None:
    centre = stamps.shape[1] // 2
    for star in range(len(table)):
        x, y, half = table[star, 0], table[star, 1], halves[star]
        model = np.zeros((2 * half + 5, 2 * half + 5), np.float32)
        column, row = int(np.rint(x)), int(np.rint(y))
        for _ in range(15):
            if max(abs(x - column), abs(y - row)) > 1.5:
                column, row = int(np.rint(x)), int(np.rint(y))
            _interpolate(stamps[star % len(stamps)], centre + column - x, centre + row - y, model)
            mm, md, mx, my, xx, yy, xy, xd, yd = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            dd, m3, m4, m3d, m2d2, lost, brightest, peak = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
            for j in range(2, 2 * half + 3):
                for i in range(2, 2 * half + 3):
                    m, v, u = np.float64(model[j, i]), row + j - half - 2, column + i - half - 2
                    peak = max(peak, m)
                    if not (0 <= v < image.shape[0] and 0 <= u < image.shape[1] and image[v, u] == image[v, u]):
                        lost += m * m
                        continue
                    d = np.float64(image[v, u])
                    gx = 0.75 * (model[j, i - 1] - model[j, i + 1]) - 0.125 * (model[j, i - 2] - model[j, i + 2])
                    gy = 0.75 * (model[j - 1, i] - model[j + 1, i]) - 0.125 * (model[j - 2, i] - model[j + 2, i])
                    mm, md, mx, my, dd = mm + m * m, md + m * d, mx + m * gx, my + m * gy, dd + d * d - 1
                    xx, yy, xy, xd, yd = xx + gx * gx, yy + gy * gy, xy + gx * gy, xd + gx * d, yd + gy * d
                    m3, m4, m3d, m2d2 = m3 + m * m * m, m4 + m * m * m * m, m3d + m * m * m * d, m2d2 + m * m * d * d
                    brightest = max(brightest, d)
            if not md > 0:
                break
            # A Gauss-Newton step in position, with the flux solved for.
            flux = md / mm
            xx, yy, xy = xx - mx * mx / mm, yy - my * my / mm, xy - mx * my / mm
            xd, yd = xd / flux - mx, yd / flux - my
            step_x, step_y = (yy * xd - xy * yd) / (xx * yy - xy * xy), (xx * yd - xy * xd) / (xx * yy - xy * xy)
            length = np.sqrt(step_x * step_x + step_y * step_y)
            if not length < 1e3:
                break
            damping = min(1.0, 0.25 * half / (length + 1e-9))
            x, y = x + damping * step_x, y + damping * step_y
            if length < 0.002 + 0.1 / (flux * np.sqrt(xx + yy)):  # or a seventh of the error
                table[star, 0], table[star, 1], table[star, 2], table[star, 3] = x, y, flux, mm
                table[star, 4], table[star, 5] = flux * abs(m3) / mm, 2 * (xx * yy - xy * xy) / (xx + yy)
                table[star, 6], table[star, 7] = (m2d2 - 2 * flux * m3d + flux * flux * m4) / mm, dd - flux * md
                table[star, 8], table[star, 9], table[star, 10] = brightest, flux * peak, lost / (lost + mm)
                break
