"""A box of a file holds the right pixels, whether its rows are read together or one by one."""

import numpy as np
import pytest

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.planes import Encoding
from propercoadd_cli.io.windows import Raster, _File
from propercoadd_cli.model.box import Box

OFFSET = 2880


def raster(path, values):
    path.write_bytes(bytes(OFFSET) + values.tobytes())
    return Raster(_File.of(path), OFFSET, values.shape[1], Encoding(values.dtype.str))


@pytest.mark.parametrize("dtype", [">f4", "<f4", ">i2", ">f8", "u1"])
@pytest.mark.parametrize("width", [37, 2100, 9001])
def test_any_box_is_read_right(tmp_path, dtype, width):
    rng = np.random.default_rng(width)
    values = rng.integers(0, 250, (150, width)).astype(dtype)
    stored = raster(tmp_path / "frame", values)
    corners = [(*np.sort(rng.choice(width, 2, False)), *np.sort(rng.choice(150, 2, False))) for _ in range(10)]
    for box in [Box.of(values.shape), Box(width - 1, width, 0, 150), *(Box(*map(int, each)) for each in corners)]:
        np.testing.assert_array_equal(stored.read(box), values[box.slices])


@pytest.mark.parametrize("width", [37, 9001])
def test_a_file_that_ends_early_is_refused(tmp_path, width):
    stored = raster(tmp_path / "frame", np.ones((20, width), ">f4"))
    with pytest.raises(CoaddError, match="changed or became unreadable"):
        stored.read(Box(0, 10, 5, 21))
