"""The polynomial that a map of noisy values calls for, of no higher degree than it bears out."""

from functools import lru_cache

import numpy as np

TERM_COST = 4.0  # the fall in chi-squared that a polynomial's term must bring: twice the break-even
DEGREE_COST = 6.0  # and what any step up must bring besides, so that chance takes it once in some hundred frames
VALUES_A_TERM = 3  # at least
RIDGE = 1e-9  # of the weight; keeps the terms that the values leave open from having no solution


def powers_up_to(degree: int) -> tuple[tuple[int, int], ...]:
    """The powers (of x, of y) of a polynomial's terms, those of a lower degree first."""
    return tuple((total - j, j) for total in range(degree + 1) for j in range(total + 1))


def best_polynomial(values: np.ndarray, weights: np.ndarray, highest: int) -> tuple[np.ndarray, int]:
    """Its values on the map, and its degree. `weights` are inverse variances."""
    values, weights = np.ascontiguousarray(values, np.float64), np.ascontiguousarray(weights, np.float64)
    if values.shape != weights.shape:
        raise ValueError(f"weights of shape {weights.shape} for values of shape {values.shape}")
    total, known = weights.sum(), np.count_nonzero(weights)
    if not total > 0:
        raise ValueError("no value has any weight")
    down, across, (i, j), everywhere = _terms(values.shape, highest)
    level, count = np.vdot(weights, values) / total, len(i)
    residual = values - level
    weighted = weights * residual
    normal = (down @ weights @ across.T)[j[:, None] + j, i[:, None] + i] + RIDGE * total * np.eye(count)
    # In terms made orthogonal in their order, each lowers chi-squared by the square of its gain.
    orthogonal = np.linalg.inv(np.linalg.cholesky(normal))
    gains = orthogonal @ (down @ weighted @ across.T)[j, i]
    roughness = max(1.0, (np.vdot(weighted, residual) - gains @ gains) / max(known - count, 1))
    # A term's noise over the whole map: 1 where all of it is known, more where the term must reach across gaps.
    exposure = total * (orthogonal @ everywhere * orthogonal).sum(axis=1)
    costs = (TERM_COST * np.maximum(exposure, 1) - gains**2 / roughness).cumsum()
    costs[1:] += DEGREE_COST
    ends = np.flatnonzero(i == 0)  # the last term of each degree
    degree = int(costs[ends[(VALUES_A_TERM * (ends + 1) <= known) | (ends == 0)]].argmin())
    used = ends[degree] + 1
    coefficients = gains[:used] @ orthogonal[:used, :used]
    return level + down[j[:used]].T * coefficients @ across[i[:used]], degree


@lru_cache(maxsize=64)
def _terms(shape: tuple[int, int], highest: int) -> tuple[np.ndarray, ...]:
    """Rows of the powers of y and of x; each term's powers; and the normal matrix for even weights of sum 1."""
    i, j = powers = np.array(powers_up_to(highest)).T.copy()
    down, across = (np.linspace(-1, 1, side) ** np.arange(2 * highest + 1)[:, None] for side in shape)
    return down, across, powers, down.mean(axis=1)[j[:, None] + j] * across.mean(axis=1)[i[:, None] + i]
