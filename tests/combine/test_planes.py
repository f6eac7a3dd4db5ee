"""Compiled code reads planes by address, so only those that it would read rightly may get there."""

import numpy as np
import pytest

from propercoadd_cli.combine.planes import addresses, floats, marks


def test_parts_are_those_of_the_planes():
    planes = [np.random.default_rng(seed).random((5, 7), np.float32) for seed in range(3)]
    masks = [plane > 0.5 for plane in planes]
    for plane, address, mask in zip(planes, addresses(planes, (5, 7)), addresses(masks, (5, 7), bool), strict=True):
        np.testing.assert_array_equal(floats(address, 9, 20), plane.ravel()[9:29])
        np.testing.assert_array_equal(marks(mask, 9, 20), plane.ravel()[9:29] > 0.5)


@pytest.mark.parametrize(
    "plane", [np.ones((5, 7)), np.ones((7, 5), "f4"), np.ones((7, 5), "f4").T, np.ones((5, 14), "f4")[:, ::2]]
)
def test_another_type_shape_or_order_is_refused(plane):
    with pytest.raises((ValueError, TypeError), match=r"not all planes|contiguous"):
        addresses([np.ones((5, 7), "f4"), plane], (5, 7))


def test_a_plane_that_may_not_be_written_to_is_refused():
    plane = np.ones((5, 7), "f4")
    plane.flags.writeable = False
    with pytest.raises(ValueError, match="writable"):
        addresses([plane], (5, 7))
