"""Stars on diffuse light: the halo of a bright star, a galaxy, or sky that was not quite removed."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from propercoadd_cli.analysis.crowd import LONGEST_STEP, Crowd, Errors
from propercoadd_cli.analysis.piece import Piece, value_at
from propercoadd_cli.model.box import Box

RADIUS = 3.0  # FWHMs; a quadratic over a smaller box would take up much of the star
SIGNIFICANT = 4.0  # sigma, so that blank sky is left alone and keeps the matched filter's full depth
OWN_WINGS = 2.0  # times the PSF's error; less diffuse light around a star may be its own
TEXTURE = 0.15  # of diffuse light; a quadratic follows a galaxy or a halo no better
MOST_NEIGHBOURS = 12
MOST_STEPS = 4
CLOSE_ENOUGH = 0.02  # FWHMs; a last step this short leaves an error of 0.1% in the flux
_NUDGE = 1e-3  # pixels


class Raised(NamedTuple):
    """A star as fitted above a smooth background."""

    star: np.ndarray  # flux, x, y
    error_factor: float  # by which fitting the background widens the flux's error

    def take_over(self, k: int, stars: np.ndarray, errors: Errors) -> None:
        """Put this fit in the place of row `k`, which had no background."""
        for error in (errors.x, errors.y):
            error[k] *= abs(stars[k, 0] / self.star[0]) if self.star[0] else np.inf
        stars[k] = self.star
        errors.flux[k] = np.hypot(errors.flux[k], errors.null[k] * np.sqrt(self.error_factor**2 - 1))
        errors.null[k] *= self.error_factor


def box_side(piece: Piece) -> int:
    return 2 * round(RADIUS * piece.fwhm) + 1


def diffuse_significance(crowd: Crowd, places: np.ndarray) -> np.ndarray:
    """The level of what the stars leave over, in a box around each of `places`, over its error."""
    piece, reach = crowd.piece, box_side(crowd.piece) // 2
    levels = np.zeros(len(places))
    for k, (x, y) in enumerate(np.floor(places + 0.5).astype(int).tolist()):
        box = np.s_[max(y - reach, 0) : max(y + reach + 1, 0), max(x - reach, 0) : max(x + reach + 1, 0)]
        response = piece.response[box].ravel()
        levels[k] = response @ crowd.residual[box].ravel() / (math.sqrt(response @ response) or 1)
    return levels


def on_diffuse_light(crowd: Crowd, psf_error: float) -> np.ndarray:
    """Which stars have light around them that neither noise, nor an error of the PSF, nor aliasing explains."""
    piece, flux = crowd.piece, np.maximum(crowd.stars[:, 0], 0)
    aliased = piece.aliasing_at(crowd.places) * flux
    pairs = cKDTree(crowd.places).query_pairs((RADIUS + 1) * piece.fwhm, np.inf, output_type="ndarray")
    np.maximum.at(aliased, pairs, aliased[pairs[:, ::-1]])
    doubt = (OWN_WINGS * psf_error * flux + aliased) * value_at(piece.f_r, crowd.places)
    level = np.abs(diffuse_significance(crowd, crowd.places))
    return (level > SIGNIFICANT) & (level * box_side(piece) > doubt)


def smooth_terms(piece: Piece, box: Box, degree: int) -> np.ndarray:
    """Orthonormal rows that span a polynomial sky, as R sees it."""
    v, u = np.linspace(-1, 1, box.shape[0])[:, None], np.linspace(-1, 1, box.shape[1])
    response = piece.response[box.slices]
    terms = np.array([(u**i * v**j * response).ravel() for i in range(degree + 1) for j in range(degree + 1 - i)])
    sizes, axes = np.linalg.eigh(terms @ terms.T)
    real = sizes > 1e-9 * sizes[-1]
    return (axes[:, real] / np.sqrt(sizes[real])).T @ terms


def above_background(crowd: Crowd, start: np.ndarray, own: int | None = None, *, move: bool = True) -> Raised:
    """Fit a star near `start` together with a quadratic background. `own` is its row in the crowd, if it has one.

    The neighbours' fluxes are freed too, for they have taken up some of the same light.
    """
    piece = crowd.piece
    box = piece.around(start[0], start[1], round(RADIUS * piece.fwhm))
    data = (crowd.residual[box.slices] + (0 if own is None else crowd.picture(crowd.stars[own], box))).ravel()
    distance = np.abs(crowd.places - start).max(axis=1)
    near = np.flatnonzero(distance < (RADIUS + 1) * piece.fwhm)
    near = near[np.argsort(distance[near])][:MOST_NEIGHBOURS]
    others = crowd.unit_pictures(crowd.places[near[near != own]], box)
    terms, place = smooth_terms(piece, box, 2), start.astype(np.float64)
    for _ in range(MOST_STEPS):
        stars = np.vstack(
            [crowd.unit_pictures(place + move * np.array([[0, 0], [_NUDGE, 0], [0, _NUDGE]]), box), others]
        )
        stars[1:3] = (stars[1:3] - stars[0]) / _NUDGE
        distinct = stars - (stars @ terms.T) @ terms
        inverse = np.linalg.pinv(distinct @ distinct.T, 1e-10, hermitian=True)
        flux, *pull = inverse[:3] @ (distinct @ data)
        if flux <= 0 or not move:
            break
        step = np.clip(np.array(pull) / flux, -LONGEST_STEP * piece.fwhm, LONGEST_STEP * piece.fwhm)
        place += step
        if np.abs(step).max() < CLOSE_ENOUGH * piece.fwhm:
            break
    plain = np.linalg.pinv(stars @ stars.T, 1e-10, hermitian=True)[0, 0]
    return Raised(np.array([flux, *place]), float(np.sqrt(max(inverse[0, 0] / plain, 1))) if plain > 0 else 1.0)
