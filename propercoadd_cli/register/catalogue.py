"""The stars of the frames placed so far, on the sky. Each new frame is matched to it, so no frame meets all others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from propercoadd_cli.model.nearest import nearest
from propercoadd_cli.register.correction import POSITION_FLOOR
from propercoadd_cli.register.transform import Transform, inside, lattice, overlap
from propercoadd_cli.register.view import Fix, View

# Only the first frames to cover a place bring in new stars. Later ones would bring mostly cosmic rays.
FOUNDERS_PER_PLACE = 3
# A frame is a founder if this share of it is covered by no founder, or three times as much by too few.
NEW_GROUND = 0.04

_STAR = np.dtype(
    [
        ("sky", float, 3),
        ("variance", float),  # along one axis, radians squared
        ("flux", float),
        ("strong", bool),
        ("pixel", complex),  # in the frame that brought it in
    ]
)


class Catalogue:
    def __init__(self) -> None:
        self.stars = np.zeros(1024, _STAR)
        self.size = 0
        self.founders: list[int] = []  # the frames' numbers
        self._transforms: list[Transform] = []
        self._ids: list[np.ndarray] = []
        self._centres, self._radii = np.zeros((0, 3)), np.zeros(0)
        self._inverses, self._boxes = np.zeros((0, 3, 3)), np.zeros((0, 4))

    def near(self, transform: Transform, margin: float = 0.0) -> np.ndarray:
        """The founders that may come within `margin` pixels of the frame, by their place in `founders`."""
        reach = self._radii + (transform.half_diagonal + margin) * transform.scale
        return np.flatnonzero(self.distances(transform) < reach)

    def distances(self, transform: Transform) -> np.ndarray:
        return np.linalg.norm(self._centres - transform.centre, axis=1)

    def coverage(self, transform: Transform, vectors: np.ndarray) -> np.ndarray:
        """How many founders hold each of some directions within the frame. Distortion is left aside."""
        near = self.near(transform)
        u, v, w = np.moveaxis(self._inverses[near] @ vectors.T, 1, 0)
        x0, x1, y0, y1 = self._boxes[near].T[:, :, None] - 0.5
        return np.sum((u >= x0 * w) & (u <= x1 * w) & (v >= y0 * w) & (v <= y1 * w), axis=0)

    def touches(self, transform: Transform, gap: int = 0) -> bool:
        """Whether the frame overlaps a founder, or would if it reached `gap` pixels further."""
        return any(overlap(transform, self._transforms[k], gap) for k in self.near(transform, 1.5 * gap))

    def within(
        self, transform: Transform, margin: float = 0.0, most: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The stars on the frame or within `margin` pixels of it, brightest first: their ids and flat places."""
        ids = np.concatenate([np.zeros(0, np.int32), *(self._ids[k] for k in self.near(transform, margin))])
        flat = transform.sky_to_flat(self.stars["sky"][ids])
        unbent = flat if transform.bend is None else 2 * flat - transform.flatten(flat)
        held = np.flatnonzero(inside(unbent, transform.box, margin))
        held = held[np.argsort(-self.stars["flux"][ids[held]], kind="stable")[:most]]
        return ids[held], flat[held]

    def add(self, number: int, view: View, fix: Fix) -> Fix:
        """Take in a placed frame. The fix comes back with every star that the frame shares or brings."""
        transform, stars = fix.transform, self.stars
        sky = transform.to_sky(view.pixels)
        variance = (view.variance + fix.scatter**2 + POSITION_FLOOR**2) * transform.scale**2
        if len(fix.ids):
            share = stars["variance"][fix.ids] / (stars["variance"][fix.ids] + variance[fix.rows])
            stars["sky"][fix.ids] += share[:, None] * (sky[fix.rows] - stars["sky"][fix.ids])
            stars["variance"][fix.ids] *= 1 - share
        covered = self.coverage(
            transform, transform.flat_to_sky(lattice(transform.box.grown(-min(transform.box.shape) // 50), 9))
        )
        if np.mean(covered == 0) < NEW_GROUND and np.mean(covered < FOUNDERS_PER_PLACE) < 3 * NEW_GROUND:
            return fix

        is_new = self.coverage(transform, sky) < FOUNDERS_PER_PLACE
        is_new[fix.rows] = False
        known = self.within(transform, view.reach)[0]
        if len(known) and len(sky):
            is_new &= nearest(stars["sky"][known].T, sky.T)[0][:, 0] > view.reach * transform.scale
        rows = np.flatnonzero(is_new).astype(np.int32)
        ids = np.arange(self.size, self.size + len(rows), dtype=np.int32)
        self.size += len(rows)
        if self.size > len(stars):
            stars = self.stars = np.concatenate([stars, np.zeros(self.size, _STAR)])
        stars["sky"][ids], stars["variance"][ids] = sky[rows], variance[rows]
        stars["flux"][ids] = view.stars.flux[rows] / fix.flux_scale
        stars["strong"][ids], stars["pixel"][ids] = view.strong[rows], view.pixels[rows]

        self.founders.append(number)
        self._transforms.append(transform)
        self._ids.append(ids)
        self._centres = np.vstack([self._centres, transform.centre])
        self._radii = np.append(self._radii, transform.half_diagonal * transform.scale)
        self._inverses = np.concatenate([self._inverses, transform.inverse[None]])
        self._boxes = np.vstack([self._boxes, transform.box])
        return replace(fix, rows=np.append(fix.rows, rows), ids=np.append(fix.ids, ids))
