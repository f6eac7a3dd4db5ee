"""Which frames cloud or an obstruction dims in part: those whose stars are fainter than elsewhere, side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from propercoadd_cli.model.nearest import nearest
from propercoadd_cli.register.group import Group
from propercoadd_cli.register.photometry import FLUX_FLOOR
from propercoadd_cli.register.view import STRONG

UNEVEN = 0.03  # of a star's flux. Flat fields and PSF models leave patterns of up to about this
BLOCKED = 0.4  # of the light. Such a part has a sixth of the weight, and mostly a sky of its own
COMPANY = 4  # stars side by side that must stray the same way; fewer may be variables or blends
ROUNDS = 8  # in which the weight passes to the frames that agree
SURELY_LISTED = 75  # of a frame's brightest stars; of the others, a full list has only some
ALONE = 4.0  # FWHM; a star nearer to a source may have merged with it


class Ratios(NamedTuple):
    """One frame's stars against their fluxes in the clear frames."""

    places: np.ndarray  # complex, the frame's pixels
    log_ratio: np.ndarray  # up to a constant
    variance: np.ndarray
    missing: np.ndarray  # the places of stars that it cannot have missed if it were clear there
    disturbed: np.ndarray  # the places of stars that fit well only in other frames


@dataclass
class _Sightings:
    """A frame's clean stars that others show too."""

    ids: np.ndarray
    places: np.ndarray
    log_flux: np.ndarray
    variance: np.ndarray
    level: float  # of log_flux, over the stars' own
    unevenness: float = 0.0

    @cached_property
    def groups(self) -> np.ndarray:
        """For each star, a row of itself and its nearest."""
        return nearest_places(self.places, self.places, COMPANY)[1]

    @property
    def weight(self) -> np.ndarray:
        return 1 / (self.variance + self.unevenness**2)


def nearest_places(among: np.ndarray, to: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and indices of the nearest, a row for each of `to`."""
    return nearest(np.array([among.real, among.imag]), np.array([to.real, to.imag]), count)


def find_dimmed(group: Group, brightness: Mapping[int, float]) -> dict[int, Ratios]:
    """Of the frames in `brightness`, those that are uneven or lack stars.

    Ratios cannot tell which of only two frames is uneven. It is then the fainter, once `brightness` is added to their
    log fluxes to allow for the exposure times. That is infinite for a frame that is known to be even.
    """
    frames = _sightings(group, list(brightness))
    if len(frames) < 2:
        return {}
    even = {j for j in frames if brightness[j] == np.inf}
    if len(frames) == 2 and not even:
        even = {max(frames, key=lambda j: frames[j].level + brightness[j])}
    for _ in range(ROUNDS):
        total, log_flux = _star_means(frames, group.catalogue.size)
        for j, own in frames.items():
            residual, others = own.log_flux - own.level - log_flux[own.ids], total[own.ids] - own.weight
            centre = float(np.median(residual))
            own.level += centre
            if j not in even:  # against the others alone, or a frame of great weight would always agree
                own.unevenness = _unevenness(own, (residual - centre) * total[own.ids] / others, 1 / others)
        if not any(own.unevenness for own in frames.values()):
            break

    total, log_flux = _star_means(frames, group.catalogue.size)
    seen = np.bincount(np.concatenate([own.ids for own in frames.values()]), minlength=len(total))
    dimmed = {}
    for j, own in frames.items():
        if j in even:
            continue
        missing = _missing(group, j, np.exp(log_flux + own.level) * (seen > 0))
        if own.unevenness or len(missing) >= COMPANY:
            variance = own.variance + 1 / total[own.ids]
            view, fix = group.views[j], group.fixes[j]
            disturbed = view.pixels[fix.rows[(seen[fix.ids] > 0) & ~view.stars.clean[fix.rows]]]
            dimmed[j] = Ratios(own.places, own.log_flux - own.level - log_flux[own.ids], variance, missing, disturbed)
    return dimmed


def _sightings(group: Group, numbers: list[int]) -> dict[int, _Sightings]:
    clean = {j: group.views[j].stars.clean & (group.views[j].stars.flux > 0) for j in numbers}
    chosen = {j: clean[j][group.fixes[j].rows] for j in numbers}
    while chosen:  # until each star is in two frames, and each frame has enough for a pattern to show
        ids = {j: group.fixes[j].ids for j in chosen}
        seen = np.bincount(np.concatenate([ids[j][chosen[j]] for j in chosen]), minlength=group.catalogue.size)
        shared = {j: chosen[j] & (seen[ids[j]] > 1) for j in chosen}
        chosen = {j: which for j, which in shared.items() if which.sum() >= 2 * COMPANY}
        if len(chosen) == len(shared):
            break
    frames = {}
    for j, which in chosen.items():
        fix, view = group.fixes[j], group.views[j]
        rows = fix.rows[which]
        flux = view.stars.flux[rows]
        variance = (view.stars.flux_error[rows] / flux) ** 2 + FLUX_FLOOR**2
        frames[j] = _Sightings(fix.ids[which], view.pixels[rows], np.log(flux), variance, np.log(fix.flux_scale))
    return frames


def _star_means(frames: Mapping[int, _Sightings], stars: int) -> tuple[np.ndarray, np.ndarray]:
    """Each star's weight and log flux."""
    columns = [(own.ids, own.weight, own.log_flux - own.level) for own in frames.values()]
    ids, weight, values = map(np.concatenate, zip(*columns, strict=True))
    total = np.bincount(ids, weight, stars)
    return total, np.bincount(ids, weight * values, stars) / np.maximum(total, 1e-300)


def _unevenness(own: _Sightings, misses: np.ndarray, doubt: np.ndarray) -> float:
    """The scatter of the stars' `misses` if neighbours stray together, else 0. `doubt` is the others' variance."""
    side = np.sign(misses) * (abs(misses) > np.maximum(UNEVEN, 2 * np.sqrt(own.variance + doubt)))
    if np.count_nonzero(side) < COMPANY or abs(side[own.groups].sum(axis=1)).max() < COMPANY:
        return 0.0
    return float(np.sqrt(np.average(misses**2, weights=1 / (own.variance + UNEVEN**2))))


def _missing(group: Group, j: int, expected: np.ndarray) -> np.ndarray:
    """Where the frame shows far less than the `expected` flux or nothing, though half of it would be in its list."""
    view, fix = group.views[j], group.fixes[j]
    stars = view.stars
    faintest = STRONG * stars.flux_error.min()
    if len(stars) > 2 * SURELY_LISTED:
        faintest = max(faintest, stars.flux[SURELY_LISTED])
    wanted = (expected > 2 * faintest) & (expected < stars.flux[stars.clean].max())  # brighter ones may be saturated
    wanted[fix.ids[stars.clean[fix.rows] | (stars.flux[fix.rows] > BLOCKED * expected[fix.ids])]] = False
    if np.count_nonzero(wanted) < COMPANY:
        return np.zeros(0, complex)
    ids = group.catalogue.within(fix.transform, -ALONE * view.fwhm)[0]
    ids = ids[wanted[ids]]
    places = fix.transform.to_pixels(group.catalogue.stars["sky"][ids])
    hides = (abs(places[:, None] - view.pixels) < ALONE * view.fwhm) & (stars.flux > BLOCKED * expected[ids, None])
    return places[~hides.any(axis=1)]
