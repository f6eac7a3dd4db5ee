import numpy as np
import pytest

from propercoadd_cli.model.scan import find_above, nth_smallest


@pytest.mark.parametrize("kinds", [1, 3, 10**6])
def test_every_rank_is_found_also_among_equal_values(kinds):
    rng = np.random.default_rng(kinds)
    for size in (1, 2, 3, 10, 101):
        values = rng.integers(kinds, size=size).astype(float)
        assert [nth_smallest(values.copy(), rank) for rank in range(size)] == sorted(values)


@pytest.mark.parametrize("size", [0, 1, 63, 64, 65, 1000])
def test_the_places_above_a_limit_are_numpys(size):
    line, places = np.random.default_rng(size).normal(size=size).astype(np.float32), np.empty(size, np.intp)
    line[::17] = np.nan
    for limit in np.float32([-9, 0, 2, 9]):
        np.testing.assert_array_equal(places[: find_above(line, limit, places)], np.flatnonzero(line > limit))
