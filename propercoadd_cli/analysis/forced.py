"""Fluxes at fixed places, solved all at once: in a cluster, no small group of stars can be solved by itself."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from propercoadd_cli.analysis.crowd import MOST_IN_GROUP, NEGLIGIBLE_INFORMATION, Crowd

MOST_STEPS = 8  # what has not settled by then is too crowded to measure
DRAWS = 100  # of noise; they give an error to 7%
_RIDGE = 1e-7  # keeps stars on one spot solvable
_SETTLED = 0.1  # of an error; a flux that would still move by more is flagged


def fit_fluxes(crowd: Crowd, tolerance: float) -> np.ndarray:
    """Least squares, to `tolerance` of each error. Returns the flux errors of stars with more neighbours than a
    group holds, and 0 for the others.

    The normal equations of the stars' cores are factorised. Conjugate gradients then allow for the wings.
    """
    if not len(crowd):
        return np.zeros(0)
    cores, everyone = _cores(crowd), np.arange(len(crowd))
    curvature = cores @ cores.T
    information = curvature.diagonal()
    ridge = np.where(information > 0, _RIDGE * information, 1)
    factors = splu((curvature + sparse.diags(ridge)).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def add_flux(flux: np.ndarray) -> None:
        crowd.replace(everyone, crowd.stars + flux[:, None] * [1, 0, 0])

    def operator(product: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        return LinearOperator(curvature.shape, product, dtype=np.float64)

    add_flux(factors.solve(cores @ crowd.residual.ravel()))
    exact = operator(lambda flux: crowd.projection(crowd.light(flux)))
    least = tolerance * np.sqrt(np.median(information))
    add_flux(
        cg(exact, crowd.projection(crowd.residual), rtol=0, atol=least, maxiter=MOST_STEPS, M=operator(factors.solve))[
            0
        ]
    )

    errors = np.zeros(len(crowd))
    is_crowded = crowd.neighbours(everyone)[:, MOST_IN_GROUP - 1] < len(crowd)
    if is_crowded.any():
        rng, noise = np.random.default_rng(0), np.sqrt(crowd.piece.variance).ravel()
        pulls = np.column_stack([cores @ (noise * rng.standard_normal(len(noise))) for _ in range(DRAWS)])
        errors = is_crowded * np.sqrt(np.mean(factors.solve(pulls) ** 2, axis=1))
    left = np.abs(factors.solve(crowd.projection(crowd.residual)))
    crowd.settled[:] = left * np.sqrt(information) <= np.maximum(errors * np.sqrt(information), 1) * _SETTLED
    return errors


def _cores(crowd: Crowd) -> sparse.csr_array:
    """A row for each star: its picture at unit flux, as far as that holds information."""
    piece = crowd.piece
    reach, pixels = int(piece.reaches(NEGLIGIBLE_INFORMATION).max()), np.arange(piece.r.size).reshape(piece.r.shape)
    boxes = [piece.around(x, y, reach) for x, y in crowd.places]
    values = [crowd.unit_pictures(place[None], box).ravel() for place, box in zip(crowd.places, boxes, strict=True)]
    columns = np.concatenate([pixels[box.slices].ravel() for box in boxes])
    starts = np.cumsum([0, *map(len, values)])
    return sparse.csr_array((np.concatenate(values), columns, starts), (len(crowd), pixels.size))
