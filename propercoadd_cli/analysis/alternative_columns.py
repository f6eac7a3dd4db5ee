"""The pair and the galaxy of one row of `fit`, as columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from propercoadd_cli.analysis.aliasing import flux_error, position_error
from propercoadd_cli.analysis.alternatives import DECISIVE, LocalFit
from propercoadd_cli.analysis.crowd import Crowd
from propercoadd_cli.analysis.diffuse import smooth_terms
from propercoadd_cli.analysis.piece import convolve, ratio
from propercoadd_cli.analysis.shapes import Cutout, Ellipse
from propercoadd_cli.model.least_squares import Solution

CUTOUT = 4.0  # FWHMs each way; a companion is sought this far
LOST_INFORMATION = 0.005  # outside the cutout; it matters where a PSF has a sharp core and a wide halo
GALAXY_CUTOUT = 5.0  # half-light radii each way
WIDEST_CUTOUT = 128  # pixels each way
LEAST_GROWTH = 1.2  # of a cutout; less is not worth another fit
TOLERANCE = 1e-5  # in χ²: parameters to 0.003 of their errors
PATIENCE = 250  # a model that is not significant is fitted until a step gains about 0.1 in χ²

_PARAMETERS = {
    "pair": ("flux1", "x1", "y1", "flux2", "x2", "y2", "sep"),
    "galaxy": ("flux", "x", "y", "radius", "ratio", "angle", "sersic"),
}
COLUMNS = {
    model: (f"lnl_{model}", *(f"{model}_{name}{suffix}" for name in names for suffix in ("", "_err")))
    for model, names in _PARAMETERS.items()
}


class Trial(NamedTuple):
    alternatives: tuple[str, ...]
    fixed: bool
    sersic: float | None


def explains_diffuse_light(crowd: Crowd, k: int, trial: Trial) -> bool:
    """Whether the light around star k is its own: an alternative fits as well as a star above a smooth background."""
    if not trial.alternatives:
        return False
    local, point = _local_fit(crowd, k, _least_cutout(crowd, k), trial)
    goal = _with_background(crowd, local, point)[1].chi2 + DECISIVE
    if "galaxy" in trial.alternatives and local.galaxy(point, trial.sersic, goal=goal).chi2 < goal:
        return True
    return "pair" in trial.alternatives and local.pair(point, _companion(crowd, local, point)).chi2 < goal


def fit_alternatives(
    crowd: Crowd, k: int, lnl_point: float, trial: Trial, on_diffuse_light: bool
) -> tuple[dict[str, float], bool]:
    """The columns of star k's alternatives, with 0-based positions on the coadd, and whether all fits converged."""
    values: dict[str, float] = {}
    converged = True
    if not trial.alternatives:
        return values, converged
    near = _local_fit(crowd, k, _least_cutout(crowd, k), trial)
    if on_diffuse_light:
        near = _with_background(crowd, *near)
    for model in trial.alternatives:
        local, point = near
        if model == "pair":
            solution = local.pair(point, _companion(crowd, local, point))
            quoted, slopes = _quote_pair(solution.parameters, trial.fixed)
        else:
            local, point, solution = _galaxy(crowd, k, local, point, trial)
            quoted, slopes = _quote_galaxy(solution.parameters)
        errors = np.sqrt(np.abs(np.diag(slopes @ solution.covariance(local.cutout.variance) @ slopes.T)))
        aliasing = crowd.piece.aliasing_at(crowd.places[[k]])[0]
        for index, name in enumerate(_PARAMETERS[model]):
            if name.startswith("flux"):
                errors[index] = np.hypot(errors[index], flux_error(aliasing) * quoted[index])
            elif name[0] in "xy" or name == "sep":
                errors[index] = np.hypot(errors[index], position_error(aliasing))
        quoted += [{"x": crowd.piece.box.x0, "y": crowd.piece.box.y0}.get(name[0], 0) for name in _PARAMETERS[model]]
        for first in (0, 3) if model == "pair" else (0,):
            if quoted[first] == 0:  # what has no light has no place or shape
                quoted[first + 1 :] = errors[first + 1 :] = np.nan
        row = [lnl_point + (point.chi2 - solution.chi2) / 2, *np.column_stack([quoted, errors]).ravel()]
        values |= dict(zip(COLUMNS[model], row, strict=True))
        converged &= solution.converged or point.chi2 - solution.chi2 < DECISIVE
    return values, converged


def _least_cutout(crowd: Crowd, k: int) -> int:
    piece = crowd.piece
    return max(round(CUTOUT * piece.fwhm), int(piece.reaches(LOST_INFORMATION)[piece.cell_of(crowd.places[[k]])[0]]))


def _local_fit(crowd: Crowd, k: int, radius: int, trial: Trial, periods: int = 3) -> tuple[LocalFit, Solution]:
    star = crowd.stars[k]
    box = crowd.piece.around(star[1], star[2], radius)
    cutout = Cutout(crowd.piece, box, crowd.residual[box.slices] + crowd.picture(star, box), periods * radius)
    local = LocalFit(cutout, crowd.piece.fwhm, TOLERANCE, PATIENCE, trial.fixed)
    return local, local.point(star)


def _with_background(crowd: Crowd, local: LocalFit, point: Solution) -> tuple[LocalFit, Solution]:
    local = replace(local, nuisance=smooth_terms(crowd.piece, local.cutout.box, 2))
    return local, local.point(point.parameters)


def _companion(crowd: Crowd, local: LocalFit, point: Solution) -> np.ndarray:
    """The star that best explains what the point source leaves over."""
    cutout, piece = local.cutout, crowd.piece
    left = local.without_nuisance(cutout.data - cutout.stars(point.parameters)[0]).reshape(cutout.box.shape)
    psf = piece.planes[piece.cell_of(point.parameters[None, 1:])[0], ::-1, ::-1]
    inner = cutout.box.within(cutout.box.grown(piece.half))
    score, information = convolve(left * cutout.response, psf)[inner], convolve(cutout.response**2, psf**2)[inner]
    significance = ratio(score, np.sqrt(np.where(cutout.response > 0, np.abs(information), 0)))
    y, x = np.unravel_index(np.argmax(significance), score.shape)
    return np.array([ratio(score, information)[y, x], x + cutout.box.x0, y + cutout.box.y0])


def _galaxy(
    crowd: Crowd, k: int, local: LocalFit, point: Solution, trial: Trial
) -> tuple[LocalFit, Solution, Solution]:
    """Fit the galaxy, on a cutout that grows until it holds it."""
    radius = _least_cutout(crowd, k)
    galaxy = local.galaxy(point, trial.sersic)
    while local.nuisance is None and point.chi2 - galaxy.chi2 > DECISIVE:
        wanted = min(round(GALAXY_CUTOUT * Ellipse.of(*galaxy.parameters[3:6]).values[0]), WIDEST_CUTOUT)
        if wanted <= LEAST_GROWTH * radius:
            break
        radius = min(wanted, 3 * radius)
        local, point = _local_fit(crowd, k, radius, trial, periods=4)
        galaxy = local.galaxy(point, trial.sersic, galaxy.parameters)
    return local, point, galaxy


def _quote_pair(parameters: np.ndarray, fixed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The brighter star first, or the one at the known position; then their separation."""
    order = np.roll(np.eye(6), 0 if fixed or parameters[0] >= parameters[3] else 3, axis=0)
    dx, dy = parameters[4:] - parameters[1:3]
    separation = np.hypot(dx, dy)
    along = np.array([0, -dx, -dy, 0, dx, dy]) / max(separation, 1e-12)
    return np.append(order @ parameters, separation), np.vstack([order, along])


def _quote_galaxy(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ellipse = Ellipse.of(*parameters[3:6])
    quoted, slopes = parameters.copy(), np.eye(7)
    quoted[3:6], slopes[3:6, 3:6] = ellipse.values, ellipse.slopes
    return quoted, slopes
