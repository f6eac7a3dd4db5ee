"""A point source, a pair and a galaxy, fitted to R at given positions."""

from collections.abc import Iterator, Sequence

import numpy as np
from astropy.table import Table
from scipy.spatial import cKDTree

from propercoadd_cli.analysis import diffuse
from propercoadd_cli.analysis.aliasing import misfit
from propercoadd_cli.analysis.alternative_columns import (
    COLUMNS,
    WIDEST_CUTOUT,
    Trial,
    explains_diffuse_light,
    fit_alternatives,
)
from propercoadd_cli.analysis.alternatives import DECISIVE, LEAST_SEPARATION
from propercoadd_cli.analysis.catalogue import magnitude_columns, make_table, position_columns
from propercoadd_cli.analysis.crowd import Crowd
from propercoadd_cli.analysis.flags import SourceFlag, common_flags
from propercoadd_cli.analysis.forced import fit_fluxes
from propercoadd_cli.analysis.peaks import clear_peaks
from propercoadd_cli.analysis.piece import Piece, lies_on, ratio, tiles
from propercoadd_cli.analysis.saturated import LEAST_UNSATURATED, saturation_error, unsaturated_share
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import Coadd
from propercoadd_cli.model.options import Progress
from propercoadd_cli.model.psf import fwhm
from propercoadd_cli.model.search import ALTERNATIVES, DEFAULT_PSF_ERROR, DEFAULT_THRESHOLD, LEAST_INDEX, MOST_INDEX

TOLERANCE = 3e-4  # of a parameter's error
FORCED_TOLERANCE = 1e-5  # so that likelihoods hold to six digits
ROUGH_TOLERANCE = 0.1
LOST_INFORMATION = 1e-9  # in the far wings, which are not drawn; likelihoods stay true to six digits
# FWHMs; errors of the PSF feign such shapes most easily...
UNRESOLVED = {"pair_sep": LEAST_SEPARATION, "galaxy_radius": 0.25}
UNRESOLVED_PSF_ERROR = 3.0  # ...so those need this many times as much
CONTEXT = 8.0  # FWHMs beyond the PSF's reach in which a tile also sees its neighbours' sources
_POINT = ("x", "y", "flux", "flux_err", "snr", "x_err", "y_err", "lnl_point", "variance", "aliasing")


def fit(
    coadd: Coadd,
    x: Sequence[float] | np.ndarray,
    y: Sequence[float] | np.ndarray,
    *,
    fixed: bool = False,
    alternatives: Sequence[str] = ALTERNATIVES,
    sersic: float | None = None,
    alone: bool = False,
    psf_error: float = DEFAULT_PSF_ERROR,
    progress: Progress | None = None,
) -> Table:
    """One row for each 1-based position, in the order given.

    All positions are fitted together as point sources, unless `alone`. Each in turn is then replaced by each of
    `alternatives`. With `fixed` the positions are held, which is forced photometry. `sersic` fixes the galaxy's index.
    """
    if unknown := set(alternatives) - set(ALTERNATIVES):
        raise CoaddError(
            f"There is no model {min(unknown)!r}. The alternatives to a point source are {', '.join(ALTERNATIVES)}."
        )
    if sersic is not None and not LEAST_INDEX <= sersic <= MOST_INDEX:
        raise CoaddError(f"The Sérsic index must lie between {LEAST_INDEX:g} and {MOST_INDEX:g}, not at {sersic:g}.")
    places = np.column_stack([x, y]).astype(np.float64) - 1
    # A position that is listed twice is one source, not two on one spot.
    _, first, rows = np.unique(places.round(2), axis=0, return_index=True, return_inverse=True)
    places = places[first]
    trial = Trial(tuple(name for name in ALTERNATIVES if name in alternatives), fixed, sersic)
    names = [*_POINT, *(name for model in trial.alternatives for name in COLUMNS[model])]
    columns = {name: np.full(len(places), np.nan) for name in names}
    columns["x"][:], columns["y"][:] = places.T
    columns["flags"] = np.full(len(places), SourceFlag.NO_DATA.value, np.int16)

    margin = coadd.psfs.planes.shape[1] // 2 + round(CONTEXT * fwhm(coadd.p_r))
    margin += WIDEST_CUTOUT * ("galaxy" in alternatives)
    done = 0
    for box, own, company in _batches(coadd, places, margin, alone):
        for row, values in _fit_batch(Piece.of(coadd, box), places, own, company, trial, psf_error):
            for name, value in values.items():
                columns[name][row] = value
            done += 1
            if progress:
                progress("Fitting", done, len(places))
    if progress and done < len(places):
        progress("Fitting", len(places), len(places))
    return _table(coadd, {name: column[rows.ravel()] for name, column in columns.items()}, trial, psf_error)


def _batches(
    coadd: Coadd, places: np.ndarray, margin: int, alone: bool
) -> Iterator[tuple[Box, np.ndarray, np.ndarray]]:
    """Each is the pixels to work on, the rows to report, and the rows to fit. Positions without data are left out."""
    x, y = np.clip(np.floor(places + 0.5), 0, np.array(coadd.r.shape[::-1]) - 1).T

    def within(box: Box) -> np.ndarray:
        return np.flatnonzero((x >= box.x0) & (x < box.x1) & (y >= box.y0) & (y < box.y1))

    usable = np.flatnonzero(_measurable(coadd, places))
    if alone:
        for row in usable:
            pixel = Box(int(x[row]), int(x[row]) + 1, int(y[row]), int(y[row]) + 1)
            yield pixel.grown(margin), np.array([row]), np.array([row])
        return
    for tile in tiles(coadd.r.shape):
        if len(own := np.intersect1d(within(tile), usable)):
            yield tile.grown(margin), own, np.intersect1d(within(tile.grown(margin)), usable)


def _measurable(coadd: Coadd, places: np.ndarray) -> np.ndarray:
    """On data, or in a gap or beyond an edge by so little that the core reaches some."""
    steps = np.array([-1, 0, 1]) * np.ceil(fwhm(coadd.p_r) / 2)
    return np.any([lies_on(places + [dx, dy], coadd.f_r) for dx in steps for dy in steps], axis=0)


def _fit_batch(
    piece: Piece, places: np.ndarray, own: np.ndarray, company: np.ndarray, trial: Trial, psf_error: float
) -> Iterator[tuple[int, dict[str, float]]]:
    origin = np.array([piece.box.x0, piece.box.y0])
    crowd = Crowd(piece, LOST_INFORMATION)
    crowd.add(np.column_stack([np.zeros(len(company)), places[company] - origin]))
    saturated = unsaturated_share(crowd) < LEAST_UNSATURATED
    for row in np.intersect1d(own, company[saturated]):
        yield row, {"flags": SourceFlag.SATURATED.value}
    crowd.remove(saturated)
    own, company = np.setdiff1d(own, company[saturated]), company[~saturated]
    if not len(own):
        return
    crowded_errors = fit_fluxes(crowd, FORCED_TOLERANCE if trial.fixed else ROUGH_TOLERANCE)
    if not trial.fixed:
        crowd.settled[:] = False
        crowd.fit(TOLERANCE)
        crowd.fit(ROUGH_TOLERANCE)  # one that still creeps by less than this is not flagged
    errors, flags = crowd.errors(move=not trial.fixed), common_flags(crowd)
    widening = np.maximum(crowded_errors / errors.flux, 1)
    errors.flux[:] = np.hypot(widening * errors.flux, saturation_error(crowd, psf_error))
    errors.null[:] *= widening
    stars, aliasing, rows = crowd.stars.copy(), piece.aliasing_at(crowd.places), np.searchsorted(company, own)
    unsaturated = rows[flags[rows] & SourceFlag.SATURATED == 0]
    for k, raised in _above_diffuse_light(crowd, unsaturated, trial.fixed, psf_error):
        raised.take_over(k, stars, errors)
        flags[k] |= SourceFlag.ON_DIFFUSE_LIGHT.value
    for row, k in zip(own, rows, strict=True):
        flux, x, y = stars[k]
        is_raised = bool(flags[k] & SourceFlag.ON_DIFFUSE_LIGHT) and not explains_diffuse_light(crowd, k, trial)
        # At the least-squares flux, the gain in χ² over empty sky is the square of the flux over the sky's error.
        lnl = 0.5 * ((flux if is_raised else crowd.stars[k, 0]) / errors.sky[k]) ** 2
        spread = np.where(trial.fixed, 0.0, [errors.x[k], errors.y[k]])
        variance = piece.variance[piece.around(x, y, 1).slices].max(initial=1)
        # An alternative may also gain by following the diffuse light better than the background does.
        variance += is_raised * (diffuse.TEXTURE * (crowd.stars[k, 0] - flux) / errors.sky[k]) ** 2 / DECISIVE
        point = [x + origin[0], y + origin[1], flux, errors.flux[k], flux / errors.null[k], *spread, lnl, variance]
        point.append(aliasing[k])
        values, converged = fit_alternatives(crowd, k, lnl, trial, is_raised)
        values["flags"] = flags[k] | (0 if converged else SourceFlag.UNCONVERGED.value)
        yield row, values | dict(zip(_POINT, point, strict=True))


def _above_diffuse_light(
    listed: Crowd, rows: np.ndarray, fixed: bool, psf_error: float
) -> Iterator[tuple[int, diffuse.Raised]]:
    """Those of the `rows` that lie on diffuse light. That of a star which is not listed does not count."""
    rows = rows[diffuse.on_diffuse_light(listed, psf_error)[rows]]
    if not len(rows):
        return
    piece = listed.piece
    deviation = piece.score_deviation(piece.f_r)
    peaks = clear_peaks(ratio(piece.score(piece.r, piece.f_r), deviation), DEFAULT_THRESHOLD)[0]
    places = np.column_stack([peaks.x, peaks.y])
    # A free position may have run up a slope, or to such a star.
    start = np.where(np.hypot(*(listed.places - listed.anchors).T)[:, None] > piece.fwhm, listed.anchors, listed.places)
    is_near = cKDTree(start[rows]).query(places, p=np.inf)[0] < (diffuse.RADIUS + 2) * piece.fwhm
    is_near &= cKDTree(start).query(places)[0] > max(LEAST_SEPARATION * piece.fwhm, 1)
    crowd, places = Crowd(piece), np.vstack([start, places[is_near]])
    crowd.add(np.column_stack([np.zeros(len(places)), places]))
    fit_fluxes(crowd, ROUGH_TOLERANCE)
    is_unlisted = np.arange(len(crowd)) >= len(listed)
    crowd.settled[:] = ~is_unlisted
    crowd.fit(ROUGH_TOLERANCE, move=is_unlisted)
    for k in rows[diffuse.on_diffuse_light(crowd, psf_error)[rows]]:
        yield k, diffuse.above_background(crowd, start[k], k, move=not fixed)


def _table(coadd: Coadd, columns: dict[str, np.ndarray], trial: Trial, psf_error: float) -> Table:
    for name in ("pair_x1", "pair_y1", "pair_x2", "pair_y2", "galaxy_x", "galaxy_y"):
        if name in columns:
            columns[name] += 1
    likelihoods = {f"lnl_{model}": columns.pop(f"lnl_{model}") for model in ("point", *trial.alternatives)}
    head = position_columns(coadd, columns.pop("x"), columns.pop("y"))
    head |= {name: columns.pop(name) for name in ("flux", "flux_err", "snr")}
    head |= magnitude_columns(coadd, head["flux"], head["flux_err"])
    head |= {name: columns.pop(name) for name in ("x_err", "y_err", "flags")}
    lnl = np.array([*likelihoods.values()])
    small = [columns[name] < size * fwhm(coadd.p_r) for name, size in UNRESOLVED.items() if name in columns]
    doubt = psf_error * np.where([np.zeros(lnl.shape[1], bool), *small], UNRESOLVED_PSF_ERROR, 1)
    doubt += misfit(columns.pop("aliasing"))
    best = _best_models(lnl, head["flux"], columns.pop("variance"), ("point", *trial.alternatives), doubt)
    return make_table(coadd, head | {"best": best} | likelihoods | columns)


def _best_models(
    lnl: np.ndarray, flux: np.ndarray, variance: np.ndarray, models: Sequence[str], doubt: np.ndarray
) -> np.ndarray:
    """The simplest model that no other beats by 5 sigma, and by more than a slightly wrong PSF would.

    `doubt` is, for each model, the share of the star's S/N that the PSF's errors and aliasing may feign in its favour.
    """
    gain = 2 * (lnl - lnl[0])
    decisive = (gain > DECISIVE * variance + 2 * lnl[0] * doubt**2).any(axis=0)
    best = np.array(models)[np.where(decisive, gain.argmax(axis=0), 0)]
    seen = (flux > 0) & (2 * lnl.max(axis=0) >= DECISIVE)
    return np.where(np.isnan(lnl[0]), "none", np.where(seen | decisive, best, "empty"))
