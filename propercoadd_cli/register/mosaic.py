"""Share out the errors that pile up along a mosaic's chains of overlaps, by fitting all frames at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from propercoadd_cli.register.correction import MODELS, POSITION_FLOOR, basis, correct
from propercoadd_cli.register.group import Group
from propercoadd_cli.register.network import shared_sightings
from propercoadd_cli.register.transform import Transform, inside

# Pixels: the least error that a header in need of mending is taken to have. It leaves each overlap to its stars, and
# keeps a long chain from curling away from the sky.
HEADER_ERROR = 0.3
# Pixels: what holds a term that has no header behind it. Only enough to keep the equations regular.
LOOSE = 1e3
# The model that serves this share of the frames is given to all, up to a cubic.
USUAL_SHARE, MAX_TERMS = 0.7, 10


def close_loops(group: Group) -> None:
    """Refit the corrected frames of a group that reaches beyond its anchor. Confirmed headers stay as they are."""
    fixes, anchor = group.fixes, group.fixes[group.anchor].transform
    corrected = [fix.transform.centre for fix in fixes.values() if fix.terms]
    if len(corrected) < 2 or inside(anchor.sky_to_flat(np.array(corrected)), anchor.box).all():
        return
    numbers = sorted(fixes)
    network, shared, members = shared_sightings(
        np.repeat(numbers, [len(fixes[j].ids) for j in numbers]), np.concatenate([fixes[j].ids for j in numbers])
    )
    rows = np.concatenate([fixes[j].rows for j in numbers])[shared]
    parts = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(network.frame)) + 1)

    # A chain's misclosure looks like distortion to the last frame, so the joint fit starts again from the headers.
    # And one strip may hide a rotation that the others show, so each frame gets the terms that most frames need.
    needed = sorted(fix.terms for fix in fixes.values() if fix.terms)
    usual = min(needed[int(USUAL_SHARE * len(needed))], MAX_TERMS)
    most = max(usual, 2)
    places, weight = np.zeros(len(rows), complex), np.zeros(len(rows))
    design, stiffness = np.zeros((len(rows), most), complex), np.full((len(members), most), np.inf)
    plane = _Stereographic(anchor)
    for k, (j, part) in enumerate(zip(members, parts, strict=True)):
        fix, view = fixes[j], group.views[j]
        places[part] = plane.project(fix.start.to_sky(view.pixels[rows[part]]))
        zoom = fix.transform.scale / anchor.scale
        weight[part] = 1 / (view.variance[rows[part]] + fix.scatter**2 + POSITION_FLOOR**2) / zoom**2
        middle = plane.project(fix.start.centre[None])
        design[part] = basis((places[part] - middle) / (fix.start.half_diagonal * fix.start.scale / anchor.scale), most)
        error = max(HEADER_ERROR, fix.start.distance_from(fix.transform)) if fix.start is view.header else LOOSE
        terms = min(max(fix.terms, usual), most) if fix.terms else 0
        stiffness[k, :terms] = (error * zoom) ** -2
    moves = network.solve(places, weight, design, stiffness)
    best = network.star_means(places - np.einsum("ki,ki->k", design, moves[network.frame]), weight)
    sky = plane.deproject(best)

    for j, part in zip(members, parts, strict=True):
        fix, view = fixes[j], group.views[j]
        if fix.terms:
            variance = view.variance[rows[part]] + fix.scatter**2
            fit = correct(
                fix.start, view.pixels[rows[part]], sky[network.star[part]], variance, (min(fix.terms, 2), max(MODELS))
            )
            fixes[j] = replace(fix, transform=fit.transform, terms=fit.terms)


class _Stereographic:
    """A plane that keeps shapes at any distance from the anchor, in the anchor's pixels."""

    def __init__(self, anchor: Transform) -> None:
        across = np.cross(anchor.centre, anchor.matrix[:, 1])
        across /= np.linalg.norm(across)
        self.axes = np.array([across, np.cross(anchor.centre, across), anchor.centre])
        self.half_scale = anchor.scale / 2

    def project(self, vectors: np.ndarray) -> np.ndarray:
        x, y, z = self.axes @ vectors.T
        return (x + 1j * y) / (1 + z) / self.half_scale

    def deproject(self, places: np.ndarray) -> np.ndarray:
        w = places * self.half_scale
        square = abs(w) ** 2
        return np.column_stack([2 * w.real, 2 * w.imag, 1 - square]) / (1 + square)[:, None] @ self.axes
