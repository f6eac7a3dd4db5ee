"""Point sources fitted to a spectrum.

The sky is T̂ = 1 + Σ r exp(-2πi f·d): a primary, and companions of flux ratio r at offsets d. A power spectrum is
E |T̂|² and a score is E T̂, where the envelope E, that of the air and the telescope, is smooth and otherwise unknown.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline

from propercoadd_cli.model.least_squares import solve
from propercoadd_cli.speckle.spectrum import Band, frequencies, off_axes, radii

# The fit keeps to this part of the band. Lower, the seeing disc rules; higher, the envelope has no logarithm.
LOWEST, HIGHEST = 0.12, 0.92
RADIAL_TERMS = 9
START_RINGS = 20
ELLIPTIC_TERMS = 4  # wind, dispersion and astigmatism stretch speckles
CONVERGED = 1e-7  # the share of the first χ² that a step gains


@dataclass(frozen=True)
class Fit:
    envelope: np.ndarray  # the coefficients of its logarithm
    stars: np.ndarray  # rows of (dx, dy, r)
    misfit: float

    def keeping(self, stars: list[int]) -> Fit:
        return Fit(self.envelope, self.stars[stars], self.misfit)

    def without(self, star: int) -> Fit:
        return self.keeping([index for index in range(len(self.stars)) if index != star])


class Fringes:
    """One stretch of time in each plane of `spectra`, with envelopes in proportion to `expected` and noise `sigma`."""

    def __init__(self, spectra: np.ndarray, expected: np.ndarray, sigma: np.ndarray, band: Band) -> None:
        self.band, self.squared, self.used = band, not np.iscomplexobj(spectra), fitted_frequencies(band)
        self.fy, self.fx = (np.broadcast_to(f, self.used.shape)[self.used] for f in frequencies(band.shape))
        self.parts = spectra[:, self.used] / sigma[self.used]
        self.expected = expected[:, self.used] / sigma[self.used]
        self.data, self.scale = self.parts.sum(axis=0), self.expected.sum(axis=0)
        self.basis = self._basis()
        self.constant = 1.0 * (np.arange(len(self.basis)) < RADIAL_TERMS)  # the coefficients whose sum of terms is 1

    def start(self) -> Fit:
        """The fit of a single star."""
        rings = (np.hypot(self.fx, self.fy) * START_RINGS / self.band.cutoff).astype(int)
        size = np.bincount(rings, np.abs(self.data))[rings] / np.bincount(rings, np.abs(self.scale))[rings]
        envelope = np.zeros(len(self.basis))
        envelope[:RADIAL_TERMS] = np.linalg.lstsq(self.basis[:RADIAL_TERMS].real.T, np.log(size), rcond=None)[0]
        return self.fit(envelope, np.zeros((0, 3)))

    def fit(self, envelope: np.ndarray, stars: np.ndarray) -> Fit:
        def unpacked(parameters: np.ndarray, misfit: float = 0.0) -> Fit:
            return Fit(parameters[: len(envelope)], parameters[len(envelope) :].reshape(-1, 3), misfit)

        def model(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            trial = unpacked(parameters)
            return _as_real(self.model(trial)), _as_real(self.slopes(trial))

        start = np.append(envelope, stars)
        free = np.full(len(start), np.inf)
        with np.errstate(over="ignore", invalid="ignore"):  # a wild step is simply refused
            residual = self.data - self.model(unpacked(start))
            best = solve(model, _as_real(self.data), start, (-free, free), CONVERGED * float(inner(residual, residual)))
        return unpacked(best.parameters, best.chi2)

    def model(self, fit: Fit) -> np.ndarray:
        sky = 1 + fit.stars[:, 2] @ self._waves(fit.stars)
        return self._envelope(fit) * (np.abs(sky) ** 2 if self.squared else sky)

    def stretch(self, fit: Fit) -> float:
        """How far the envelope is from round: the r.m.s. of its logarithm's angular terms, where the signal is."""
        if not self.squared:
            return 0.0
        angular = (fit.envelope[RADIAL_TERMS:] @ self.basis[RADIAL_TERMS:]).real
        return float(np.sqrt(np.average(angular**2, weights=np.abs(self._envelope(fit)) ** 2)))

    def carrier(self, fit: Fit) -> np.ndarray:
        """A faint star adds r times this times its wave to the model (of a power spectrum: the real part)."""
        sky = 1 + fit.stars[:, 2] @ self._waves(fit.stars)
        return self._envelope(fit) * (2 * np.conj(sky) if self.squared else 1)

    def slopes(self, fit: Fit) -> np.ndarray:
        """The model's derivatives: by the envelope's coefficients, then by dx, dy and r of each star."""
        rows = []
        for (_, _, ratio), wave in zip(fit.stars, self.carrier(fit) * self._waves(fit.stars), strict=True):
            rows += [-2j * np.pi * ratio * self.fx * wave, -2j * np.pi * ratio * self.fy * wave, wave]
        return np.vstack([self.basis * self.model(fit), *(row.real if self.squared else row for row in rows)])

    def scatter(self, fit: Fit) -> np.ndarray:
        """Rows whose sum of squares, after any linear step, estimates the variance of the data after that step."""
        residuals = self.parts - self.expected * (self.model(fit) / self.scale)
        count = len(residuals)
        return (residuals - residuals.mean(axis=0)) * np.sqrt(count / max(count - 1, 1))

    def at_offsets(self, values: np.ndarray) -> np.ndarray:
        """Re Σ conj(values) · wave, for the wave of every whole offset [dy, dx]."""
        plane = np.zeros(self.used.shape, complex)
        plane[self.used] = values
        return fft.irfft2(plane, self.band.shape, norm="forward") / 2

    def _envelope(self, fit: Fit) -> np.ndarray:
        return self.scale * np.exp(fit.envelope @ self.basis)

    def _waves(self, stars: np.ndarray) -> np.ndarray:
        return np.exp(-2j * np.pi * (stars[:, :1] * self.fx + stars[:, 1:2] * self.fy))

    def _basis(self) -> np.ndarray:
        """The terms of the envelope's logarithm. For a score, the last two are the primary's own x and y."""
        radius, angle = np.hypot(self.fx, self.fy), np.arctan2(self.fy, self.fx)
        place = (radius - radius.min()) / np.ptp(radius)
        terms = [*_splines(place**0.7, RADIAL_TERMS)]  # closer knots at the foot of the seeing disc's peak
        if not self.squared:
            return np.array([*terms, -2j * np.pi * self.fx, -2j * np.pi * self.fy])
        for wave in (np.cos, np.sin):
            terms += [
                *(_splines(place, ELLIPTIC_TERMS) * wave(2 * angle)),
                *(place**n * wave(4 * angle) for n in (1, 3)),
            ]
        return np.array(terms)


def fitted_frequencies(band: Band) -> np.ndarray:
    radius = radii(band.shape) / band.cutoff
    return off_axes(band.shape) & (radius > LOWEST) & (radius < HIGHEST)


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Real inner products over the last axis."""
    return (left @ right.conj().T).real


def _as_real(values: np.ndarray) -> np.ndarray:
    """Complex values become two real ones each."""
    return np.ascontiguousarray(values, np.result_type(values, np.float64)).view(np.float64)


def _splines(place: np.ndarray, count: int) -> np.ndarray:
    knots = np.concatenate([[0] * 3, np.linspace(0, 1, count - 2), [1] * 3])
    return BSpline.design_matrix(place, knots, 3).toarray().T
