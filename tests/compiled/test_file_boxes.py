"""A box read from a file equals the slice of the array that was written."""

import numpy as np
import pytest

from propercoadd_cli.compiled.windows import find_runs, paint_runs, read_rows


@pytest.mark.parametrize("width", [50, 5000])
def test_rows_are_read_and_swapped(tmp_path, width):
    values, path = np.random.default_rng(1).normal(size=(700, width)).astype(">f4"), tmp_path / "é.raw"
    path.write_bytes(values.tobytes())
    out = np.empty((690, 37), "<f4")
    assert read_rows(str(path), 4 * (10 * width + 13), 4 * width, out, swap=True)
    assert np.array_equal(out, values[10:, 13:50])
    assert not read_rows(str(path), 4 * (11 * width + 13), 4 * width, out)
    assert not read_rows(str(tmp_path / "missing"), 0, 4 * width, out)


@pytest.mark.parametrize("share", [0, 0.02, 0.9])
def test_runs_give_back_any_box_of_flags(tmp_path, share):
    rng, path = np.random.default_rng(2), tmp_path / "runs"
    flags = ((rng.random((40, 101)) < share) * rng.integers(1, 3, (40, 101))).astype(np.uint8)
    path.write_bytes(b"".join(part.tobytes() for part in find_runs(flags)))
    for x0, x1, y0, y1 in [(0, 101, 0, 40), (17, 60, 5, 6), (100, 101, 30, 40)]:
        box = np.full((y1 - y0, x1 - x0), 9, np.uint8)
        assert paint_runs(str(path), 40, x0, y0, box) == np.count_nonzero(flags[y0:y1, x0:x1])
        assert np.array_equal(box, flags[y0:y1, x0:x1])
    assert paint_runs(str(tmp_path / "missing"), 40, 0, 0, box) is None
