"""Guesses at the shift, rotation, scale and parity between two lists of stars, from triangles of the same shape."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from itertools import combinations

import numpy as np

from propercoadd_cli.deferred import spatial
from propercoadd_cli.register.transform import affine_matrix

# Each search takes every triangle of its first few stars, and for each later number the triangles that so many of
# the brightest form with their neighbours. The last finds frames that share only a strip, or differ in scale.
SEARCHES = ((12, ()), (22, (60,)), (30, (100, 220, 500)))
NEIGHBOURS = 5
MAX_SCALE_RATIO = 6.0
# Of a triangle's longest side: what distortion may do to its shape.
SHAPE_TOLERANCE = 0.003
MAX_VOTES = 12  # counting further would cost time and pick the same winner
GUESSES_PER_SEARCH = 3


def guess_similarities(source: np.ndarray, target: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
    """Matrices that may take `source` to `target`, the likeliest first.

    Both lists come brightest first. `tolerance` is how far a position may be off, in the source's pixels.
    """
    searched = 2
    for bright, deeper in SEARCHES:
        if min(len(source), len(target)) < 3 or max(len(source), len(target)) <= searched:
            return
        searched = bright
        ours, theirs = (_triangles(z, bright, deeper, tolerance) for z in (source, target))
        if len(ours) and len(theirs):
            yield from _agreeing(ours, theirs, tolerance)


def _triangles(z: np.ndarray, bright: int, deeper: tuple[int, ...], tolerance: float) -> np.ndarray:
    """Rows of corners, ordered by the sides that they face: the shortest first."""
    rows = [_triples(min(bright, len(z)))]
    for count in sorted({min(count, len(z)) for count in deeper if len(z) > bright}):
        points = np.column_stack([z.real, z.imag])[:count]
        near = spatial.cKDTree(points).query(points, NEIGHBOURS + 1)[1]
        triples = _triples(NEIGHBOURS + 1)
        rows.append(np.sort(near[:, triples[triples[:, 0] == 0]].reshape(-1, 3), axis=1))
    index = np.concatenate(rows)
    corners = z[index[np.unique(index @ (len(z) ** 2, len(z), 1), return_index=True)[1]]]
    sides = abs(corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]])
    corners = np.take_along_axis(corners, np.argsort(sides, axis=1), axis=1)
    return corners[(sides.min(axis=1) > 2 * tolerance) & (sides.max(axis=1) > 10 * tolerance)]


@cache
def _triples(count: int) -> np.ndarray:
    return np.array(list(combinations(range(count), 3)))


def _agreeing(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> Iterator[np.ndarray]:
    """The transformations on which most pairs of like triangles agree."""
    (base, shape), (their_base, their_shape) = _shapes(ours), _shapes(theirs)
    tree = spatial.cKDTree(np.column_stack([their_shape.real, abs(their_shape.imag)]), balanced_tree=False)
    distance, partner = tree.query(np.column_stack([shape.real, abs(shape.imag)]), 2 + len(theirs) // 1000)
    mine, rank = np.nonzero(distance < (SHAPE_TOLERANCE + tolerance / abs(base))[:, None])
    partner = partner[mine, rank]
    mirrored = shape.imag[mine] * their_shape.imag[partner] < 0
    corners = np.where(mirrored[:, None], ours[mine].conj(), ours[mine])
    turn = their_base[partner] / (corners[:, 1] - corners[:, 0])
    likely = abs(np.log(abs(turn))) < np.log(MAX_SCALE_RATIO)
    corners, partners, turn, mirrored = corners[likely], theirs[partner[likely]], turn[likely], mirrored[likely]
    if not len(turn):
        return

    # Compared by where they put the frame's middle, in units of its size, and by their rotation and scale.
    middle = ours.mean()
    size = abs(ours - middle).max()
    place = partners.mean(axis=1) + turn * (np.where(mirrored, middle.conjugate(), middle) - corners.mean(axis=1))
    place, unit = (place - theirs.mean()) / abs(turn) / size, turn / abs(turn)
    points = np.column_stack([place.real, place.imag, unit.real, unit.imag, np.log(abs(turn)) + 10 * mirrored])
    radius = max(0.02, 3 * tolerance / size)
    tree = spatial.cKDTree(points, balanced_tree=False)
    closeness = 1 - tree.query(points, range(2, MAX_VOTES + 2), distance_upper_bound=radius)[0] / (2 * radius)
    votes = np.maximum(closeness, 0).sum(axis=1)
    for _ in range(GUESSES_PER_SEARCH):
        best = int(votes.argmax())
        if not votes[best]:
            return
        members = tree.query_ball_point(points[best], radius, return_sorted=True)
        shift, factor = _fit_similarity(corners[members].ravel(), partners[members].ravel(), tolerance)
        yield affine_matrix(shift, 0, factor) if mirrored[best] else affine_matrix(shift, factor)
        votes[tree.query_ball_point(points[best], 2 * radius)] = 0


def _shapes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longest side, and the third corner's place in units of it."""
    base = corners[:, 1] - corners[:, 0]
    return base, (corners[:, 2] - corners[:, 0]) / base


def _fit_similarity(source: np.ndarray, target: np.ndarray, tolerance: float) -> tuple[complex, complex]:
    """target = shift + factor * source, giving little weight to the corners of triangles that agree by chance."""
    weight = np.ones(len(source))
    for _ in range(5):
        weight /= weight.sum()
        z = source - weight @ source
        factor = (weight * z.conj()) @ target / (weight @ abs(z) ** 2)
        shift = weight @ target - factor * (weight @ source)
        miss = abs(shift + factor * source - target) / abs(factor)
        weight = 1 / (1 + (miss / max(tolerance / 2, np.median(miss))) ** 4)
    return complex(shift), complex(factor)
