"""Our quick loops against scipy's general ones."""

import numpy as np
import pytest
from scipy import spatial

from propercoadd_cli.model.nearest import nearest


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("count", [0, 1, 2, 200])
def test_the_nearest_points_are_a_trees(axes, count):
    rng = np.random.default_rng(count)
    points, places = rng.random((count, axes)), rng.random((50, axes))
    distances, numbers = nearest(points.T, places.T, 3)
    true_distances, true_numbers = spatial.KDTree(points).query(places, 3)
    np.testing.assert_allclose(distances, true_distances, rtol=1e-12)
    np.testing.assert_array_equal(numbers, true_numbers)
