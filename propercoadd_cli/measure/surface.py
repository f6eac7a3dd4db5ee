"""The smoothest surface that a map of noisy tile values allows: a polynomial, then ever finer ripples."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from propercoadd_cli.deferred import ndimage
from propercoadd_cli.measure.blocks import Tiling
from propercoadd_cli.measure.polynomial import best_polynomial
from propercoadd_cli.model.mesh import Mesh

HIGHEST_DEGREE = 4
PIXELS_A_DEGREE = 64  # a higher degree on a small frame would follow its sources
RIPPLE_SIGNIFICANCE = 4.0
SIGMA_PER_SCALE = 0.3  # a Gaussian of this width smooths like a box as wide as the scale


class Surface(NamedTuple):
    values: np.ndarray  # on the tiles
    degree: int
    ripple: float | None = None  # the narrowest Gaussian used, in tiles

    def mesh(self, tiling: Tiling) -> Mesh:
        """With no more nodes than its detail needs."""
        if self.degree == 0 and self.ripple is None:
            return Mesh.constant(self.values[0, 0])
        full = tiling.mesh(self.values)
        step = min(self.ripple or np.inf, max(self.values.shape) / (4 * max(self.degree, 1)))
        if step <= 1:
            return full
        y, x = (np.linspace(0, side - 1, int(np.ceil(side / (step * tiling.size))) + 1) for side in tiling.frame_shape)
        return Mesh(full.on_lattice(x, y), 0.0, 0.0, x[1], y[1])

    def scale(self, tiling: Tiling) -> float:
        """The size of its finest ripples, in pixels."""
        return (self.ripple or np.inf) * tiling.size / SIGMA_PER_SCALE

    def describe(self, tiling: Tiling) -> str:
        if self.ripple is not None:
            return f"smooth over {self.scale(tiling):.0f} pixels"
        return f"polynomial of degree {self.degree}" if self.degree else "constant"


@lru_cache(maxsize=256)
def gaussian_matrix(count: int, sigma: float, dtype: str = "d") -> np.ndarray:
    """Smooths `count` samples, with zeros beyond them."""
    reach = np.arange(-int(4 * sigma) - 1, int(4 * sigma) + 2)
    lag = np.arange(count)[:, None] - np.arange(count)
    kernel = np.exp(-0.5 * (reach / sigma) ** 2)
    return np.interp(lag, reach, kernel / kernel.sum(), left=0, right=0).astype(dtype)


def blur(maps: np.ndarray, sigma: float) -> np.ndarray:
    """Smooth small maps along their last two axes."""
    down, across = (gaussian_matrix(count, sigma, maps.dtype.char) for count in maps.shape[-2:])
    return down @ (maps.reshape(-1, len(across)) @ across).reshape(maps.shape)


def highest_degree(tiling: Tiling) -> int:
    return min(HIGHEST_DEGREE, max(tiling.frame_shape) // PIXELS_A_DEGREE)


def fit_polynomial(values: np.ndarray, weights: np.ndarray, highest: int) -> Surface:
    return Surface(*best_polynomial(values, weights, highest))


def fit_surface(
    values: np.ndarray, weights: np.ndarray, tiling: Tiling, scale: float | None = None, limit: float = 0.0
) -> Surface:
    """Follow the tiles down to `scale` pixels, or as far as neighbouring tiles bear each other out, to `limit`."""
    highest = highest_degree(tiling)
    if scale is not None:
        highest = min(highest, int(2 * max(tiling.frame_shape) / scale))
    fitted, degree, finest = fit_polynomial(values, weights, highest)
    narrowest = max(1.0, PIXELS_A_DEGREE / 4 / tiling.size) if scale is None else SIGMA_PER_SCALE * scale / tiling.size
    narrowest = max(narrowest, SIGMA_PER_SCALE * limit / tiling.size)
    widest = max(values.shape) / 8
    widths = [narrowest * 2**k for k in range(12, -1, -1) if narrowest * 2**k <= widest]
    prior = 0.01 * weights.max()  # far from any data, keep to the smoother surface
    for sigma in widths:
        support = blur(weights, sigma) + prior
        for _ in range(2):  # the second round restores the peaks that the first one flattened
            residual = values - fitted
            pulled = blur(weights * residual, sigma)
            if scale is None and not _is_real(residual, weights, pulled, support, sigma):
                break
            fitted, finest = fitted + pulled / support, sigma
    return Surface(fitted, degree, finest)


def fill_gaps(values: np.ndarray) -> np.ndarray:
    """Replace each NaN by the nearest value, which keeps steps where they are."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    return values[tuple(ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True))]


def _is_real(residual: np.ndarray, weights: np.ndarray, pulled: np.ndarray, support: np.ndarray, sigma: float) -> bool:
    """Whether each tile's neighbours predict its residual, significantly and with more signal than noise."""
    own = weights * gaussian_matrix(1, sigma)[0, 0] ** 2
    predicted = (pulled - own * residual) / (support - own)
    agreement, power = np.vdot(weights * predicted, residual), np.vdot(weights * predicted, predicted)
    roughness = max(1.0, float(np.vdot(weights, (residual - predicted) ** 2) / np.count_nonzero(weights)))
    return bool(agreement > 0.5 * power and agreement > RIPPLE_SIGNIFICANCE * np.sqrt(2 * power * roughness))
