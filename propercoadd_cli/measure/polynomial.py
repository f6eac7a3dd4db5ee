"""The polynomial that a map of noisy values calls for, of no higher degree than it bears out."""

from functools import lru_cache

import numpy as np

from propercoadd_cli.jit import compiled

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
    fitted = np.empty(values.shape)
    return fitted, _fit(values, weights, _terms(values.shape, highest), fitted)


@lru_cache(maxsize=64)
def _terms(shape: tuple[int, int], highest: int) -> tuple[np.ndarray, ...]:
    """Rows of the powers of y and of x; each term's powers; and the normal matrix for even weights of sum 1."""
    i, j = powers = np.array(powers_up_to(highest)).T.copy()
    down, across = (np.linspace(-1, 1, side) ** np.arange(2 * highest + 1)[:, None] for side in shape)
    return down, across, powers, down.mean(axis=1)[j[:, None] + j] * across.mean(axis=1)[i[:, None] + i]


@compiled
def _fit(values: np.ndarray, weights: np.ndarray, terms: tuple[np.ndarray, ...], fitted: np.ndarray) -> int:
    down, across, powers, everywhere = terms
    (rows, columns), i, j, count = values.shape, powers[0], powers[1], powers.shape[1]
    level, squares, known, moments = _moments(values, weights, down, across)
    total, normal, gains, costs = moments[0, 0, 0], np.empty((count, count)), np.zeros(count), np.zeros(count)
    for a in range(count):
        for b in range(count):
            normal[a, b] = moments[0, j[a] + j[b], i[a] + i[b]] + RIDGE * total * (a == b)
    orthogonal = _orthogonalise(normal)
    for a in range(count):
        # The term's noise over the whole map: 1 where all of it is known, more where the term must reach across gaps.
        exposure = 0.0
        for b in range(a + 1):
            gains[a] += orthogonal[a, b] * moments[1, j[b], i[b]]
            for c in range(a + 1):
                exposure += total * orthogonal[a, b] * everywhere[b, c] * orthogonal[a, c]
        costs[a], squares = TERM_COST * max(exposure, 1.0), squares - gains[a] ** 2
    roughness, cost, least, used = max(1.0, squares / max(known - count, 1)), DEGREE_COST, 0.0, 1
    for a in range(1, count):
        cost += costs[a] - gains[a] ** 2 / roughness
        if i[a] == 0 and cost < least and VALUES_A_TERM * (a + 1) <= known:  # that term is the last of its degree
            least, used = cost, a + 1
    for y in range(rows):
        for x in range(columns):
            fitted[y, x] = level
    for b in range(used):
        coefficient = 0.0
        for a in range(b, used):
            coefficient += gains[a] * orthogonal[a, b]
        for y in range(rows):
            factor, line = coefficient * down[j[b], y], across[i[b]]
            for x in range(columns):
                fitted[y, x] += factor * line[x]
    return int(j[used - 1])


@compiled
def _moments(
    values: np.ndarray, weights: np.ndarray, down: np.ndarray, across: np.ndarray
) -> tuple[float, float, int, np.ndarray]:
    """The mean, the squares about it, the values that count, and the moments of the weights and of those residuals."""
    (rows, columns), total, level, known = values.shape, 0.0, 0.0, 0
    for y in range(rows):
        for x in range(columns):
            weight = weights[y, x]
            total, level, known = total + weight, level + weight * values[y, x], known + (weight != 0)
    if not total > 0:
        raise ValueError("no value has any weight")
    level, squares, moments = level / total, 0.0, np.zeros((2, len(down), len(across)))
    for y in range(rows):
        for x in range(columns):
            squares += weights[y, x] * (values[y, x] - level) ** 2
        for p in range(len(across)):
            plain, weighted = 0.0, 0.0
            for x in range(columns):
                term = weights[y, x] * across[p, x]
                plain, weighted = plain + term, weighted + term * (values[y, x] - level)
            for q in range(len(down)):
                moments[0, q, p] += down[q, y] * plain
                moments[1, q, p] += down[q, y] * weighted
    return level, squares, known, moments


@compiled
def _orthogonalise(normal: np.ndarray) -> np.ndarray:
    """The inverse of Cholesky's lower factor, which is left in `normal`."""
    count = len(normal)
    inverse = np.zeros((count, count))
    for a in range(count):
        for b in range(a + 1):
            rest = normal[a, b]
            for c in range(b):
                rest -= normal[a, c] * normal[b, c]
            normal[a, b] = np.sqrt(rest) if a == b else rest / normal[b, b]
        for b in range(a + 1):
            rest = 1.0 if a == b else 0.0
            for c in range(b, a):
                rest -= normal[a, c] * inverse[c, b]
            inverse[a, b] = rest / normal[a, a]
    return inverse
