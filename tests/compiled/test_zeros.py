"""The scans for zeros give what plain numpy gives."""

import numpy as np
import pytest
from scipy import ndimage

from propercoadd_cli.compiled.zeros import count_zeros, long_runs, unsign_zeros


def test_only_the_sign_of_zeros_changes():
    values = np.tile(np.array([-0.0, -1e-45, 0.0, -3.0, 3e38], np.float32), (3, 9))
    expected = (values + np.float32(0)).tobytes()
    assert unsign_zeros(values) == (True, True)
    assert values.tobytes() == expected


@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_one_value_that_is_not_finite_is_seen(odd):
    values = np.ones((3, 45), np.float32)
    values[2, 44] = odd
    assert unsign_zeros(values) == (False, False)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 1])
@pytest.mark.parametrize("shape", [(37, 101), (9, 2), (1, 50)])
def test_counts_and_runs(shape, share):
    zero = np.random.default_rng(1).random(shape) < share
    between = ~(zero[:, :-2] | zero[:, 2:])
    assert count_zeros(zero) == (zero.sum(), (between & zero[:, 1:-1]).sum(), between.sum())
    for shortest in (2, 5):
        line = np.ones((1, shortest))
        expected = ndimage.binary_opening(zero, line) | ndimage.binary_opening(zero, line.T)
        areas = long_runs(zero, shortest)
        assert np.array_equal(areas, expected) if expected.any() else areas is None
