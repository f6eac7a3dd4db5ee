"""The formulas of Zackay & Ofek, "How to coadd images? II", on Fourier transforms.

Frame j is M_j = F_j T ⊗ P_j + noise of variance σ_j². Here each comes divided by σ_j, so F stands for F_j / σ_j.

    Ŝ = Σ F P̂* M̂        R̂ = Ŝ / √(Σ F² |P̂|²)        F_R = √(Σ F²)        P̂_R = √(Σ F² |P̂|²) / F_R

Real frames need two additions, and with ε = 0 and N = 1 the code is the paper's. The filter is Q̂ = P̂ + ε, as a measured
P̂ is only noise at high frequencies; and the noise has a spectrum N, as after resampling. R stays white and P_R stays
true, since both follow from the filters that were applied.
"""

import numpy as np

# Of the noise that ε alone lets through. A frequency with less is one that no frame samples, and is left quiet.
_LEAST_NOISE = 0.015


class ProperSum:
    def __init__(self, shape: tuple[int, ...], epsilon: float = 0.0) -> None:
        self.epsilon = epsilon
        self.S_hat = np.zeros(shape, np.complex64)
        self.star = np.zeros(shape, np.complex64)  # a source of unit flux in Ŝ: Σ F² Q̂* P̂
        self.variance = np.zeros(shape, np.float32)  # of Ŝ: Σ F² |Q̂|² N
        self._least_variance = 0.0

    def add(self, M_hat: np.ndarray, FP_hat: np.ndarray, N: np.ndarray | None = None) -> None:
        """One frame. N is None for white noise."""
        floor = self.epsilon * float(FP_hat[0, 0].real)
        FQ_conj = FP_hat.conj()
        FQ_conj += floor
        self.S_hat += FQ_conj * M_hat
        self.star += FQ_conj * FP_hat
        self.variance += abs(FQ_conj) ** 2 if N is None else abs(FQ_conj) ** 2 * N
        self._least_variance += _LEAST_NOISE * floor**2

    def coadd(self) -> tuple[np.ndarray, np.ndarray, float]:
        """R̂, P̂_R and F_R."""
        deviation = np.sqrt(np.hypot(self.variance, self._least_variance))
        deviation[deviation == 0] = np.inf
        R_hat = self.S_hat / deviation
        F_R = float(self.star[0, 0].real / deviation[0, 0])
        P_R_hat = self.star / deviation / F_R
        return R_hat, P_R_hat, F_R
