"""The alternatives to a point source: a pair of stars and a galaxy, each fitted from where the point source lies."""

from dataclasses import dataclass

import numpy as np

from propercoadd_cli.analysis.shapes import Cutout, Model
from propercoadd_cli.model.least_squares import Solution, solve
from propercoadd_cli.model.search import LEAST_INDEX, MOST_INDEX

DECISIVE = 25.0  # a gain in χ² of 5 sigma
LEAST_SEPARATION = 0.55  # FWHMs; a closer pair is no different from a PSF that is a little elongated
LEAST_RADIUS = 0.02  # FWHMs; no smaller galaxy differs from a star
MOST_ELONGATION = 10.0  # an axis ratio of 1 to 20
WANDER = 3.0  # FWHMs that a centre may move


@dataclass(frozen=True)
class LocalFit:
    """Fits of several models to the same pixels."""

    cutout: Cutout
    fwhm: float
    tolerance: float  # in χ²
    patience: float  # as in `solve`
    fixed: bool = False  # the source's position is known
    nuisance: np.ndarray | None = None  # orthonormal rows that every model may add freely

    def point(self, star: np.ndarray) -> Solution:
        return self._solve(self.cutout.stars, star, [(-np.inf, np.inf), *self._centre(star)], np.inf)

    def pair(self, point: Solution, companion: np.ndarray) -> Solution:
        """`companion` is a first guess of the second star's (flux, x, y)."""
        star, box = point.parameters, self.cutout.box
        bounds = [(0, np.inf), *self._centre(star), (0, np.inf), (box.x0, box.x1 - 1), (box.y0, box.y1 - 1)]
        return self._solve(self.cutout.stars, np.append(star, companion), bounds, point.chi2 - DECISIVE)

    def galaxy(
        self, point: Solution, index: float | None = None, start: np.ndarray | None = None, goal: float = np.inf
    ) -> Solution:
        """`index` fixes the Sérsic index. `goal` is a χ² that the galaxy must beat to be of interest."""
        star = point.parameters
        if start is None:
            start = np.array([1.5 * star[0], star[1], star[2], np.log(0.4 * self.fwhm), 0, 0, 1])
        bounds = [
            (0, np.inf),
            *self._centre(star),
            (np.log(LEAST_RADIUS * self.fwhm), np.log(max(self.cutout.box.shape) / 2)),
            (-MOST_ELONGATION, MOST_ELONGATION),
            (-MOST_ELONGATION, MOST_ELONGATION),
            (LEAST_INDEX, MOST_INDEX) if index is None else (index, index),
        ]
        return self._solve(self.cutout.galaxy, start, bounds, min(goal, point.chi2 - DECISIVE))

    def _centre(self, star: np.ndarray) -> list[tuple[float, float]]:
        play = 0 if self.fixed else WANDER * self.fwhm
        return [(value - play, value + play) for value in star[1:3]]

    def _solve(self, model: Model, start: np.ndarray, bounds: list[tuple[float, float]], goal: float) -> Solution:
        def projected(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            image, slopes = model(parameters)
            return self.without_nuisance(image), self.without_nuisance(slopes)

        low, high = np.array(bounds, np.float64).T
        return solve(
            projected,
            self.without_nuisance(self.cutout.data),
            start,
            (low, high),
            self.tolerance,
            goal,
            self.patience,
        )

    def without_nuisance(self, pixels: np.ndarray) -> np.ndarray:
        return pixels if self.nuisance is None else pixels - (pixels @ self.nuisance.T) @ self.nuisance
