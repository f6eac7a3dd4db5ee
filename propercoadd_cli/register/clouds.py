"""Maps of the transparency of the frames that are dimmed in part, and of where they are of no use."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import inf, log
from typing import NamedTuple

import numpy as np

from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.layout import Placement
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.transparency import Transparency
from propercoadd_cli.register.dimming import BLOCKED, COMPANY, UNEVEN, Ratios, find_dimmed, nearest_places
from propercoadd_cli.register.group import Group
from propercoadd_cli.register.kriging import Kriging, krige
from propercoadd_cli.register.view import View

CLEAR_QUANTILE = 0.9  # of a frame's stars: its flux scale is that of this part
UNFOLLOWED = 0.06  # of a star's flux: a map that misses stars by more does harm
OUTLIER_SIGMAS = 3.5
AROUND = 3  # a place is masked if one of so many nearest stars is, so a mask reaches out to the clear stars
SPREADING = 3  # steps from star to star
NODES = 64  # along the longer side of a frame


class Cloud(NamedTuple):
    transparency: Transparency
    warning: str

    def over(self, placement: Placement) -> Placement:
        origins = {**placement.origins, "zeropoint": placement.origins["zeropoint"] + ", varying over the field"}
        warnings = (*placement.warnings, self.warning)
        return replace(placement, transparency=self.transparency, origins=origins, warnings=warnings)


def map_clouds(frames: Sequence[Frame], group: Group, foreign: int | None) -> dict[int, Cloud]:
    """For the frames that need a map. `foreign` is a reference in another filter."""
    brightness = {j: inf if frames[j].is_coadd else -log(frames[j].exposure_time or 1) for j in group.fixes}
    dimmed = find_dimmed(group, {j: value for j, value in brightness.items() if j != foreign})
    has_clear = len(dimmed) < len(group.fixes.keys() - {foreign})
    clouds = {j: _cloud(ratios, frames[j].shape, has_clear) for j, ratios in dimmed.items()}
    return {j: cloud for j, cloud in clouds.items() if cloud is not None}


def cleared(view: View, transparency: Transparency) -> View:
    """With its stars as they would be with no cloud."""
    stars = view.stars
    level, blocked = (mesh.at(stars.x, stars.y) for mesh in transparency)
    flux, error, clean = stars.flux / level, stars.flux_error / level, stars.clean & (blocked <= 0.5)
    return replace(view, stars=replace(stars, flux=flux, flux_error=error, clean=clean))


def without_cloudy_scales(frames: Sequence[Frame], dimmed: Collection[int]) -> Sequence[Frame]:
    """A dimmed frame's zero point is some mean over its field, so it is set aside if a clear frame has one."""
    if all(frame.zeropoint is None for j, frame in enumerate(frames) if j not in dimmed):
        return frames
    return [
        replace(frame, zeropoint=None, flux_scale=None) if j in dimmed and "zeropoint" not in frame.obeyed else frame
        for j, frame in enumerate(frames)
    ]


def _cloud(ratios: Ratios, shape: tuple[int, int], has_clear: bool) -> Cloud | None:
    """None if the frame is even after all. Where no other frame `has_clear` sky, doubtful parts are kept."""
    places, errors = ratios.places, np.sqrt(ratios.variance)
    values = ratios.log_ratio - np.quantile(ratios.log_ratio - errors, CLEAR_QUANTILE)
    everywhere, found = np.r_[places, ratios.missing], np.s_[: len(places)]
    beside = nearest_places(everywhere, everywhere, COMPANY + 1)[1]

    def in_company(odd: np.ndarray) -> np.ndarray:
        return odd & (odd[beside].sum(axis=1) >= COMPANY - 1)

    dark = np.r_[np.exp(values) * (1 + errors) < BLOCKED, np.ones(len(ratios.missing), bool)]
    masked = in_company(dark)
    # On an obstruction's edge the light falls faster than the stars can tell.
    masked[found] |= masked[beside].any(axis=1)[found] & (values < -UNFOLLOWED - 2 * errors)
    kept = np.flatnonzero(~(dark | masked)[found])
    if len(kept) < COMPANY:
        kept = np.argsort(values)[-COMPANY:]
    smooth = _robust_map(places[kept], values[kept], ratios.variance[kept])
    if has_clear:
        misses = values - smooth.at(places)
        misses[np.isin(places, smooth.places)] = smooth.misses
        masked |= in_company(np.r_[abs(misses) > UNFOLLOWED + 2 * errors, dark[len(places) :]])

    step = (max(shape) - 1) / NODES
    y, x = (step * np.arange(np.ceil((side - 1) / step) + 1) for side in shape)
    nodes = x + 1j * y[:, None]
    blocked = _masked_area(everywhere, masked, ratios.disturbed, nodes.ravel()).reshape(nodes.shape)
    at_stars = smooth.at(smooth.places)
    clear = np.quantile(at_stars, CLEAR_QUANTILE)
    level = np.exp(np.array([smooth.at(row) for row in nodes]) - clear).clip(BLOCKED / 2)
    if not blocked.any() and np.ptp(at_stars) < 2 * UNEVEN:
        return None
    transparency = Transparency(*(Mesh(plane.astype(float), 0, 0, step, step) for plane in (level, blocked)))
    return Cloud(transparency, _warning(1 - float(np.exp(at_stars.min() - clear)), float(blocked.mean()), has_clear))


def _masked_area(stars: np.ndarray, masked: np.ndarray, disturbed: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Whether each node is near a `masked` star. Beside an obstruction the sky is wrong and stars fit badly, so the
    mask spreads over the `disturbed` ones.
    """
    stars, masked = np.r_[stars, disturbed], np.r_[masked, np.zeros(len(disturbed), bool)]
    beside = nearest_places(stars, disturbed, 2 * COMPANY)[1]
    for _ in range(SPREADING):
        masked[len(stars) - len(disturbed) :] |= masked[beside].any(axis=1)
    return masked[nearest_places(stars, nodes, AROUND)[1]].any(axis=1)


def _robust_map(places: np.ndarray, values: np.ndarray, variances: np.ndarray) -> Kriging:
    """Without the stars that vary or were hit. The worst go first, as they make their neighbours seem odd too."""
    for _ in range(4):
        smooth = krige(places, values, variances)
        sigmas = abs(smooth.misses) / smooth.sigmas
        kept = sigmas < max(OUTLIER_SIGMAS, 0.7 * sigmas.max())
        if kept.all() or kept.sum() < COMPANY:
            break
        places, values, variances = places[kept], values[kept], variances[kept]
    return smooth


def _warning(loss: float, blocked: float, has_clear: bool) -> str:
    parts = [f"{blocked:.0%} of it is masked"] * (blocked > 0)
    parts += [f"its flux scale follows its stars, which lose up to {loss:.0%}"] * (loss > UNEVEN or not parts)
    doubt = "" if has_clear else ". No frame is clear, so the pattern that they share stays in the fluxes"
    return f"is dimmed in part, as by cloud, an obstruction or a poor flat field: {', and '.join(parts)}{doubt}"
