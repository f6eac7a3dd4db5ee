"""The point sources of a piece, fitted together so that neighbours do not bias each other."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from propercoadd_cli.analysis.aliasing import flux_error, position_error
from propercoadd_cli.analysis.piece import Piece, ratio
from propercoadd_cli.compiled.star_images import PsfStars
from propercoadd_cli.model.box import Box

BLEND_DISTANCE = 2.5  # FWHMs; further apart, two stars add under 1% to each other's error
MOST_IN_GROUP = 6  # a star and its nearest neighbours are solved as one; the rest follow by iteration
LONGEST_STEP = 0.3  # FWHMs; the linear model of a shift holds about this far
MOST_DRIFT = 2.0  # FWHMs that a star may move from where it was put
LEAST_SNR_TO_MOVE = 1.0  # fainter than this, a star has no position to find
MOST_ROUNDS = 40
MOST_PACE = 100.0  # times the Gauss-Newton step
NEGLIGIBLE_LIGHT = 0.01  # in R; a star is drawn out to where its light is less
NEGLIGIBLE_INFORMATION = 3e-4  # and at least to where this share of its S/N² is left
_SWING, _RECOVERY = 0.7, 1.1  # a step that undoes this much of the last halves the next; others let it grow again
_RIDGE = 1e-10  # keeps stars on one spot solvable: they get huge errors, not a failure


class Errors(NamedTuple):
    """Each is one value a star, and infinite where the pixels say nothing."""

    flux: np.ndarray  # with photon noise, aliasing and what the neighbours' uncertainty adds
    x: np.ndarray
    y: np.ndarray
    sky: np.ndarray  # of the flux, for a lone faint star
    null: np.ndarray  # of the flux, were this star absent: the sky and the photons of all other light


class Crowd:
    """`stars` has a row (flux, x, y) a star. `residual` is always R less those stars, and 0 where R is unusable."""

    def __init__(self, piece: Piece, lost_information: float = NEGLIGIBLE_INFORMATION) -> None:
        self.piece = piece
        self.residual = np.where(piece.response > 0, piece.r, 0.0)
        self.stars = np.zeros((0, 3))
        self.settled = np.zeros(0, bool)
        self.anchors = np.zeros((0, 2))
        self._images = PsfStars(piece.planes, piece.cells, piece.response)
        self._light_beyond = np.maximum.accumulate(piece.ring_peaks[::-1])[::-1] * piece.f_r.max()  # of a unit star
        self._least_reach = piece.reaches(lost_information).max()

    def __len__(self) -> int:
        return len(self.stars)

    @property
    def places(self) -> np.ndarray:
        return self.stars[:, 1:]

    def add(self, stars: np.ndarray) -> None:
        self._subtract(self.residual, 0, 0, stars)
        self.stars = np.vstack([self.stars, stars])
        self.anchors = np.vstack([self.anchors, stars[:, 1:]])
        self.settled = np.append(self.settled, np.zeros(len(stars), bool))
        self._unsettle(stars)

    def remove(self, unwanted: np.ndarray) -> None:
        gone = self.stars[unwanted]
        self._subtract(self.residual, 0, 0, gone * [-1, 1, 1])
        self.stars, self.anchors, self.settled = (part[~unwanted] for part in (self.stars, self.anchors, self.settled))
        self._unsettle(gone)

    def replace(self, which: np.ndarray, stars: np.ndarray) -> None:
        self._subtract(self.residual, 0, 0, np.vstack([self.stars[which] * [-1, 1, 1], stars]))
        self.stars[which] = stars

    def picture(self, star: np.ndarray, box: Box) -> np.ndarray:
        """How one star looks in R."""
        image = np.zeros(box.shape)
        self._subtract(image, box.x0, box.y0, star[None] * [-1, 1, 1])
        return image

    def unit_pictures(self, places: np.ndarray, box: Box) -> np.ndarray:
        """For each row (x, y), the flattened picture of a star of unit flux, with all its wings."""
        images, reach = np.zeros((len(places), *box.shape)), np.array([self.piece.half + 1])
        for image, star in zip(images, np.column_stack([np.full(len(places), -1.0), places]), strict=True):
            self._images.subtract(image, box.x0, box.y0, star[None], reach)
        return images.reshape(len(places), box.shape[0] * box.shape[1])

    def light(self, flux: np.ndarray) -> np.ndarray:
        """How the stars would look with these fluxes, each drawn as far as it is now."""
        image = np.zeros_like(self.residual)
        self._images.subtract(image, 0, 0, np.column_stack([-flux, self.places]), self._reach(self.stars))
        return image

    def projection(self, image: np.ndarray) -> np.ndarray:
        """The product of `image` with each star at unit flux: the transpose of `light`."""
        alone = np.arange(len(self))[:, None]
        return self._images.normal_equations(alone, self.stars, self._reach(self.stars), image, image)[1][:, 0]

    def strayed(self) -> np.ndarray:
        """Which stars are held back by MOST_DRIFT."""
        return np.hypot(*(self.places - self.anchors).T) > 0.999 * MOST_DRIFT * self.piece.fwhm

    def fit(self, tolerance: float, *, move: np.ndarray | bool = True) -> None:
        """Least squares, until no star's step is more than `tolerance` of its error. `move` may name single stars."""
        if self.settled.all():
            return
        limit = np.full(len(self), LONGEST_STEP * self.piece.fwhm)
        last, pace = np.zeros((len(self), 2)), np.ones(len(self))
        last_flux, damping = np.zeros(len(self)), np.ones(len(self))
        lone = self.neighbours(np.arange(len(self)))[:, 1] == len(self)
        for _ in range(MOST_ROUNDS):
            active = np.flatnonzero(~self.settled)
            if not len(active):
                return
            step, precision = self._steps(active, move)
            # Overlapping groups each take all of the same light. Undamped, their fluxes would swing ever wider.
            swings = step[:, 0] * last_flux[active] < -_SWING * last_flux[active] ** 2
            damping[active] = np.minimum(damping[active] * np.where(swings & ~lone[active], 0.5, _RECOVERY), 1)
            last_flux[active] = step[:, 0]
            # Steps overshoot on a faint star and fall short on a galaxy. The ratio of two in a row tells by how much.
            trend = ratio((step[:, 1:] * last[active]).sum(axis=1), (last[active] ** 2).sum(axis=1))
            limit[active] *= np.where(trend < -0.5, 0.5, 1)
            pace[active] = np.clip(pace[active] / (1 - np.clip(trend, -1, 0.5) * lone[active]), 0.2, MOST_PACE)
            last[active] = step[:, 1:]
            step[:, 1:] *= pace[active, None]
            length = np.hypot(*step[:, 1:].T)
            step *= np.divide(limit[active], length, out=np.ones_like(length), where=length > limit[active])[:, None]
            stars = self.stars[active] + step * damping[active, None]
            away = stars[:, 1:] - self.anchors[active]
            stars[:, 1:] -= away * (1 - 1 / np.maximum(np.hypot(*away.T) / (MOST_DRIFT * self.piece.fwhm), 1))[:, None]
            change = np.abs(stars - self.stars[active]) * precision
            change[:, 1:] *= np.abs(stars[:, :1])
            moved = change.max(axis=1) > tolerance
            self.replace(active[moved], stars[moved])
            self.settled[active] = True
            self._unsettle(stars[moved], change[moved].max(axis=1) / tolerance)

    def errors(self, *, move: bool = True) -> Errors:
        """The scatter of the least-squares values: A⁻¹ (Jᵀ variance J) A⁻¹, with A = JᵀJ."""
        errors = np.full((5, len(self)), np.inf)
        for rows, curvature, _, scatter, free in self._equations(np.arange(len(self)), move):
            inverse = _invert(curvature, free)[:, :3]
            variance = np.maximum(
                np.einsum("nia,nab,nib->ni", inverse, scatter, inverse), np.einsum("nii->ni", inverse[..., :3])
            )
            flux, information = self.stars[rows, 0], curvature[:, 0, 0]
            variance[:, 1:] = ratio(variance[:, 1:], flux[:, None] ** 2)
            own = np.maximum(flux, 0) * self.piece.photon_noise[self.piece.cell_of(self.places[rows])]
            sky = ratio(np.ones(len(rows)), information)
            null = sky * np.maximum(ratio(scatter[:, 0, 0], information) - own, 1)
            values = np.vstack([variance.T, sky, null])
            errors[:, rows] = np.sqrt(np.where(values > 0, values, np.inf))
        aliasing = self.piece.aliasing_at(self.places)
        errors[0] = np.hypot(errors[0], flux_error(aliasing) * self.stars[:, 0])
        errors[1:3] = np.hypot(errors[1:3], position_error(aliasing))
        return Errors(*errors)

    def neighbours(self, rows: np.ndarray) -> np.ndarray:
        """For each of `rows`, that star and the nearest that blend with it, padded with len(self)."""
        places = self.places
        near = cKDTree(places).query(
            places[rows], MOST_IN_GROUP, distance_upper_bound=BLEND_DISTANCE * self.piece.fwhm
        )[1]
        # Of two stars on one spot, either may come first.
        near = np.where(near == rows[:, None], near[:, :1], near)
        near[:, 0] = rows
        return near

    def _equations(
        self, rows: np.ndarray, move: np.ndarray | bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """The normal equations of each star's group, in batches of one size, and which unknowns are free."""
        if not len(rows):
            return
        near, reach, piece = self.neighbours(rows), self._reach(self.stars), self.piece
        sizes = (near < len(self)).sum(axis=1)
        for size in np.unique(sizes):
            groups = near[sizes == size, :size]
            curvature, gradient, scatter = self._images.normal_equations(
                groups, self.stars, reach, self.residual, piece.variance
            )
            information = np.einsum("nii->ni", curvature).reshape(len(groups), size, 3)
            free = information > 0
            is_seen = self.stars[groups, 0] * np.sqrt(information[..., 0]) > LEAST_SNR_TO_MOVE
            free[..., 1:] &= (np.broadcast_to(move, len(self))[groups] & is_seen)[..., None]
            yield groups[:, 0], curvature, gradient, scatter, free.reshape(len(groups), -1)

    def _steps(self, active: np.ndarray, move: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        """Each star's Gauss-Newton step, and the root of its information."""
        step, precision = np.zeros((2, len(self), 3))
        for rows, curvature, gradient, _, free in self._equations(active, move):
            step[rows] = np.einsum("nia,na->ni", _invert(curvature, free)[:, :3], gradient)
            precision[rows] = np.sqrt(np.einsum("nii->ni", curvature)[:, :3])
        step[:, 1:] = ratio(step[:, 1:], self.stars[:, :1])
        return step[active], precision[active]

    def _unsettle(self, changed: np.ndarray, size: np.ndarray | float = np.inf) -> None:
        """Mark the stars that feel a change of `size` tolerances in others."""
        if len(changed) and len(self):
            distance = cKDTree(changed[:, 1:]).query(self.places)[0]
            self.settled &= distance > BLEND_DISTANCE * self.piece.fwhm
            large = np.broadcast_to(size, len(changed)) > 1 / NEGLIGIBLE_LIGHT
            if large.any():
                distance = cKDTree(changed[large, 1:]).query(self.places)[0]
                self.settled &= distance > self.piece.half + self.piece.fwhm

    def _reach(self, stars: np.ndarray) -> np.ndarray:
        visible = (np.abs(stars[:, :1]) * self._light_beyond > NEGLIGIBLE_LIGHT).sum(axis=1)
        return np.maximum(visible, self._least_reach)

    def _subtract(self, image: np.ndarray, left: int, bottom: int, stars: np.ndarray) -> None:
        self._images.subtract(image, left, bottom, stars, self._reach(stars))


def _invert(curvature: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverses of a stack of normal matrices, with zeros for the unknowns that are not free."""
    scale = ratio(free.astype(np.float64), np.sqrt(np.einsum("nii->ni", curvature)))
    scales = scale[:, :, None] * scale[:, None, :]
    diagonal = np.eye(free.shape[1]) * np.where(free, _RIDGE, 1.0)[:, None, :]
    return np.linalg.inv(curvature * scales + diagonal) * scales
