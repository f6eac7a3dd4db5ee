"""Which frames are likely to overlap, from their stars alone and without trying every pair.

The shape of four neighbouring stars is four numbers that no shift, turn, mirroring or scaling changes. Unrelated
frames hardly ever share one, so a single search over all frames' shapes finds the neighbours.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from propercoadd_cli.deferred import spatial

STARS = 300
# Between the shapes of the same four stars in two frames. By chance two frames share about 0.1 shapes this closely.
SHAPE_TOLERANCE = 0.01
LEAST_SHARED = 3
# Partners sought for each shape: enough that a tile's own repeats do not crowd out the next tile's.
PARTNERS = 8

# A star and three of its four nearest neighbours.
_QUADS = np.array([(0, *others) for others in combinations(range(1, 5), 3)])
# Each pair of four corners, followed by the other two.
_ORDERS = np.array([(*pair, *sorted({0, 1, 2, 3} - set(pair))) for pair in combinations(range(4), 2)])


def likely_neighbours(stars: Mapping[int, np.ndarray]) -> dict[int, list[int]]:
    """For each frame, the others that share patterns of stars with it, the likeliest first."""
    shapes = {j: _shapes(z[:STARS]) for j, z in stars.items() if len(z) >= 5}
    if not shapes:
        return {}
    owner = np.append(np.repeat(list(shapes), [len(own) for own in shapes.values()]), -1)
    tree = spatial.cKDTree(np.concatenate(list(shapes.values())), balanced_tree=False)
    neighbours = {}
    for j, own in shapes.items():
        found = owner[tree.query(own, PARTNERS, distance_upper_bound=SHAPE_TOLERANCE)[1]]
        counts = Counter(found[(found >= 0) & (found != j)].tolist())
        neighbours[j] = [k for k, count in counts.most_common() if count >= LEAST_SHARED]
    return neighbours


def _shapes(z: np.ndarray) -> np.ndarray:
    points = np.column_stack([z.real, z.imag])
    near = spatial.cKDTree(points).query(points, 5)[1]
    corners = z[np.unique(np.sort(near[:, _QUADS].reshape(-1, 4), axis=1), axis=0)]
    widest = abs(corners[:, _ORDERS[:, 0]] - corners[:, _ORDERS[:, 1]]).argmax(axis=1)
    a, b, c, d = np.take_along_axis(corners, _ORDERS[widest], axis=1).T
    c, d = ((2 * corner - a - b) / np.where(a == b, 1, b - a) for corner in (c, d))
    total, product = c + d, c * d
    handedness = np.sign(total.real * total.imag)
    return np.column_stack([abs(total.real), abs(total.imag), product.real, handedness * product.imag])
