import numpy as np
import pytest

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.mesh import Mesh


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (2, 2), (3, 4), (4, 3), (9, 7)])
def test_points_lattices_and_boxes_agree_and_pass_through_the_nodes(shape):
    rng = np.random.default_rng(0)
    mesh = Mesh(rng.normal(size=shape), 3.0, -2.0, 7.0, 5.0)
    nodes = 3 + 7 * np.arange(shape[1]), -2 + 5 * np.arange(shape[0])
    np.testing.assert_allclose(mesh.on_lattice(*nodes), mesh.values, atol=1e-12)
    x, y = rng.permutation(np.arange(-9, 60)), rng.permutation(np.arange(-9, 50))
    at_points = mesh.at(*(axis.ravel() for axis in np.meshgrid(x, y))).reshape(len(y), len(x))
    np.testing.assert_allclose(mesh.on_lattice(x, y), at_points, atol=1e-12)
    np.testing.assert_allclose(mesh.on_box(Box(-9, 60, -9, 50))[np.ix_(y + 9, x + 9)], at_points, atol=1e-5)


def test_a_quadratic_is_exact_between_the_nodes_and_a_plane_beyond_them():
    rows, columns = np.indices((6, 8))
    x, y = np.random.default_rng(1).uniform(0, 5, (2, 200))
    np.testing.assert_allclose(Mesh((columns - 2.0) ** 2 * rows + rows**2).at(x, y), (x - 2) ** 2 * y + y**2, atol=1e-9)
    np.testing.assert_allclose(Mesh(2.0 * columns - rows).at(9 * x - 20, 9 * y - 20), 18 * x - 9 * y - 20, atol=1e-9)
