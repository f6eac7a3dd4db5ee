"""Levenberg-Marquardt within bounds, with errors that count photon noise.

On the normal equations of a handful of parameters, which is many times quicker here than a general solver.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

MOST_STEPS = 60
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-10, 1e6  # of the curvature

# From the parameters, the model's values and a row of their derivatives for each parameter.
Model = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Solution:
    parameters: np.ndarray
    chi2: float
    slopes: np.ndarray  # zero for a parameter that was held fixed
    converged: bool

    def covariance(self, variance: np.ndarray) -> np.ndarray:
        """The scatter of the parameters when the pixels have this variance: A⁻¹ (Jᵀ variance J) A⁻¹."""
        scale = _reciprocal(np.linalg.norm(self.slopes, axis=1))
        unit = self.slopes * scale[:, None]
        gains = np.linalg.solve(unit @ unit.T + _LEAST_DAMPING * np.eye(len(unit)), unit) * scale[:, None]
        return (gains * variance) @ gains.T


def solve(
    model: Model,
    data: np.ndarray,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    tolerance: float,
    goal: float = np.inf,
    patience: float = 1.0,
) -> Solution:
    """Minimise Σ (data - model)² until a step gains less than `tolerance`. Equal bounds fix a parameter.

    A model with parameters to spare crawls along flat valleys. So while χ² is above `goal`, where the model would
    begin to matter, the search ends once `patience` more steps like the last would not get it there.
    """
    low, high = bounds
    parameters = np.clip(start, low, high)
    values, slopes = model(parameters)
    residual = data - values
    chi2, damping, converged = float(residual @ residual), _FIRST_DAMPING, False
    for _ in range(MOST_STEPS):
        gradient = slopes @ residual
        curvature = slopes @ slopes.T
        free = ((parameters > low) | (gradient > 0)) & ((parameters < high) | (gradient < 0)) & (low < high)
        scale = free * _reciprocal(np.sqrt(np.diag(curvature)))
        step = scale * np.linalg.solve(
            curvature * np.outer(scale, scale) + damping * np.eye(len(scale)), scale * gradient
        )
        if step @ gradient < tolerance and damping <= _FIRST_DAMPING or damping > _MOST_DAMPING:
            converged = True
            break
        trial = np.clip(parameters + step, low, high)
        values, trial_slopes = model(trial)
        trial_residual = data - values
        gain = chi2 - float(trial_residual @ trial_residual)
        if not gain > 0:
            damping = max(10 * damping, _FIRST_DAMPING)
            continue
        parameters, slopes, residual, chi2 = trial, trial_slopes, trial_residual, chi2 - gain
        damping = max(damping / 10, _LEAST_DAMPING)
        if gain < max(tolerance, (chi2 - goal) / patience):
            converged = True
            break
    return Solution(parameters, chi2, slopes * (low < high)[:, None], converged)


def _reciprocal(sizes: np.ndarray) -> np.ndarray:
    """0 for a parameter that has no effect."""
    return np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
