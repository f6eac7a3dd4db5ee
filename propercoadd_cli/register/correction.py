"""The simplest change to a transform that brings its stars onto their catalogue places.

As functions of z = x + iy the models are nested: 1 is a shift, z adds rotation and scale, conj(z) makes it affine,
and products of the two give the polynomials. So one QR factorisation fits them all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from propercoadd_cli.register.transform import Transform, affine_matrix, lattice, sample_bend

# By the number of terms: the model's name and the fewest stars that it is fitted to.
MODELS = {
    1: ("shift", 1),
    2: ("similarity", 3),
    3: ("affine", 12),
    6: ("polynomial of degree 2", 20),
    10: ("polynomial of degree 3", 30),
    15: ("polynomial of degree 4", 60),
    21: ("polynomial of degree 5", 100),
}
ANY_MODEL = (0, max(MODELS))
_POWERS = np.array([(degree - j, j) for degree in range(6) for j in range(degree + 1)])

# Pixels. Smaller gains change no measurement, and a frame that stays a pure shift is never resampled.
LEAST_SHIFT = 0.01
LEAST_DEFORMATION = 0.02
LEAST_BEND = 0.03
# Pixels: how closely a fitted polynomial is followed. Its own error is larger.
FITTED_TOLERANCE = 0.01
# Noise alone passes for a better model about once in 5,000 frames.
SIGNIFICANCE = 3.7
# Pixels: what no centroid beats, for the sampling of the PSF.
POSITION_FLOOR = 0.005
# In standard deviations: where a star's weight is halved in the search for outliers, and where it counts as one.
HALF_WEIGHT, CLIP = 2.5, 4.0
MAX_ROUNDS = 10
# A model may be this much less sure over the whole frame than among its stars, in variance. It keeps polynomials
# from being carried across a frame from a strip along one edge.
MAX_LEVERAGE = 100.0


@dataclass(frozen=True)
class Correction:
    start: Transform
    transform: Transform
    terms: int  # 0: the transform is as it was
    kept: np.ndarray  # which stars fit
    scatter: float  # pixels along one axis, beyond the stars' stated errors


def correct(
    transform: Transform,
    pixels: np.ndarray,
    sky: np.ndarray,
    variance: np.ndarray,
    terms_allowed: tuple[int, int] = ANY_MODEL,
) -> Correction:
    """Fit stars at `pixels` to the directions `sky`. `variance` is of their difference along an axis, in pixels."""
    flat = transform.flatten(pixels)
    offsets = transform.sky_to_flat(sky) - flat
    fewest, most = terms_allowed
    most = _most_terms(len(flat), most)
    origin, size = flat.mean(), transform.half_diagonal
    design = basis((flat - origin) / size, most)
    kept, scatter = _find_outliers(design, offsets, variance)

    weight = 1 / np.sqrt(variance[kept] + scatter**2 + POSITION_FLOOR**2)
    most = _most_terms(kept.sum(), most)
    q, r = np.linalg.qr(design[kept, :most] * weight[:, None])
    parts = q.conj().T @ (offsets[kept] * weight)
    over_frame = basis((lattice(transform.box, 5) - origin) / size, most)
    terms = max(_choose_terms(parts, r, over_frame, float(weight @ weight)), min(fewest, most))
    fitted = _apply(transform, np.linalg.solve(r[:terms, :terms], parts[:terms]), origin, size) if terms else transform
    return Correction(transform, fitted, terms, kept, scatter)


def _most_terms(count: int, limit: int) -> int:
    return max(terms for terms, (_, stars) in MODELS.items() if count >= stars and terms <= limit)


def basis(z: np.ndarray, terms: int) -> np.ndarray:
    powers = np.vander(z, _POWERS[:terms].max() + 1, increasing=True)
    return powers[:, _POWERS[:terms, 0]] * powers.conj()[:, _POWERS[:terms, 1]]


def _find_outliers(design: np.ndarray, offsets: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, float]:
    """Which stars fit the fullest model, and their scatter beyond `variance`."""
    count, terms = design.shape
    kept = np.ones(count, bool)
    if count <= 2:
        return kept, float(np.sqrt(max(np.var(offsets) - variance.mean(), 0.0)))
    # The best-measured half shows the excess. The median of |residual|^2 is 2 ln 2 times the variance on one axis.
    best = np.argsort(variance, kind="stable")[: max(count // 2, min(count, 10))]
    typical = _middle(variance[best])
    residual = abs(offsets - complex(_middle(offsets.real), _middle(offsets.imag))) ** 2
    excess = _middle(residual[best])
    # A full model can bend to meet a false pair, so the simple ones have their say first.
    for used in sorted({min(terms, 2), terms}):
        for _ in range(MAX_ROUNDS):
            weight = 1 / (variance + excess + POSITION_FLOOR**2)
            weight /= 1 + (weight * residual / HALF_WEIGHT**2) ** 2
            weighted = design[:, :used].conj().T * weight
            normal = weighted @ design[:, :used]
            normal.flat[:: used + 1] += 1e-12 * normal[0, 0]  # stars on a line leave some terms open
            solver = np.linalg.inv(normal) @ weighted
            leverage = np.einsum("ki,ik->k", design[:, :used], solver).real
            residual = abs(offsets - design[:, :used] @ (solver @ offsets)) ** 2 / np.maximum(1 - leverage, 1e-6)
            before, excess = excess, max(_middle(residual[best]) / (2 * np.log(2)) - typical, 0.0)
            if before - excess < 0.1 * excess + 3 * typical:
                break
        if excess < 0.3 * typical:
            break
    # A scatter from few stars is itself unsure.
    limit = CLIP**2 * (1 + 10 / (count - terms))
    return residual <= limit * (variance + excess + POSITION_FLOOR**2), float(np.sqrt(excess))


def _middle(values: np.ndarray) -> float:
    """The upper median, at a tenth of the cost of np.median."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _choose_terms(parts: np.ndarray, r: np.ndarray, over_frame: np.ndarray, total_weight: float) -> int:
    """The fewest terms that no fuller model betters both significantly and by enough to matter."""
    sound = int(np.cumprod(abs(r.diagonal()) > 1e-7 * abs(r[0, 0])).sum())
    spread = np.mean(abs(over_frame[:, :sound] @ np.linalg.inv(r[:sound, :sound])) ** 2, axis=0).cumsum()
    gains = np.append(0.0, np.cumsum(abs(parts) ** 2))
    chosen = 0
    for terms in MODELS:
        if terms > sound or (terms > 2 and spread[terms - 1] * total_weight > MAX_LEVERAGE * terms):
            break
        # Judged against each simpler model too, or a plain shift would carry a polynomial along with it.
        if all(_betters(gains[terms] - gains[fewer], fewer, terms, total_weight) for fewer in _between(chosen, terms)):
            chosen = terms
    return chosen


def _between(low: int, high: int) -> list[int]:
    return [terms for terms in (0, *MODELS) if low <= terms < high]


def _betters(gain: float, fewer: int, terms: int, total_weight: float) -> bool:
    freedom = 2 * (terms - fewer)
    # Wilson and Hilferty's quantile of chi-square.
    threshold = freedom * (1 - 2 / (9 * freedom) + SIGNIFICANCE * np.sqrt(2 / (9 * freedom))) ** 3
    least = LEAST_SHIFT if terms == 1 else LEAST_DEFORMATION if terms <= 3 else LEAST_BEND
    return bool(gain > threshold and gain - freedom > least**2 * total_weight)


def _apply(transform: Transform, coefficients: np.ndarray, origin: complex, size: float) -> Transform:
    shift, turn, mirror = np.append(coefficients, [0, 0])[:3] / (1, size, size)
    affine = affine_matrix(shift - turn * origin - mirror * np.conj(origin), 1 + turn, mirror)
    if len(coefficients) <= 3:
        return transform.after(affine)
    linear = np.linalg.inv(affine[:2, :2])
    across, up = linear[0] + 1j * linear[1]

    def bend(z: np.ndarray) -> np.ndarray:
        flat = transform.flatten(z)
        rest = basis((flat - origin) / size, len(coefficients))[:, 3:] @ coefficients[3:]
        return flat - z + across * rest.real + up * rest.imag

    return Transform(
        transform.box, transform.matrix @ affine, sample_bend(bend, transform.box, FITTED_TOLERANCE), FITTED_TOLERANCE
    )
