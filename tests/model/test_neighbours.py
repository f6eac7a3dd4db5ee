"""Our quick loops against scipy's general ones."""

import numpy as np
import pytest
from scipy import ndimage, spatial

from propercoadd_cli.model.connected import take_group, touching_groups
from propercoadd_cli.model.nearest import nearest


@pytest.mark.parametrize("share", [0, 0.02, 0.4, 1])
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (40, 130)])
def test_groups_are_scipys(share, shape):
    marked = np.random.default_rng(1).random(shape) < share
    places, starts = touching_groups(marked)
    labels = np.zeros(shape, int)
    for label, group in enumerate(np.split(places, starts[1:], axis=1), 1):
        labels[tuple(group)] += label
    np.testing.assert_array_equal(labels, ndimage.label(marked, np.ones((3, 3)))[0])


def test_a_group_without_corners_is_scipys():
    marked = np.random.default_rng(2).random((30, 30)) < 0.55
    labels, places = ndimage.label(marked)[0], np.empty((2, marked.size), np.intp)
    for y, x in np.argwhere(marked)[::40]:
        left = marked.astype(np.uint8)
        count = take_group(left, y, x, False, places, 0)
        assert sorted(places[:, :count].T.tolist()) == np.argwhere(labels == labels[y, x]).tolist()
        np.testing.assert_array_equal(left, marked & (labels != labels[y, x]))


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("count", [0, 1, 2, 200])
def test_the_nearest_points_are_a_trees(axes, count):
    rng = np.random.default_rng(count)
    points, places = rng.random((count, axes)), rng.random((50, axes))
    distances, numbers = nearest(points.T, places.T, 3)
    true_distances, true_numbers = spatial.KDTree(points).query(places, 3)
    np.testing.assert_allclose(distances, true_distances, rtol=1e-12)
    np.testing.assert_array_equal(numbers, true_numbers)
