import numpy as np
import pytest
from scipy import ndimage

from propercoadd_cli.compiled.sky import mask_sources, normalise, sum_segments, summarise_blocks

RNG = np.random.default_rng(1)
IMAGE = RNG.normal(100, 5, (37, 70)).astype(np.float32)
FLAGS = (RNG.random(IMAGE.shape) < 0.3).astype(np.uint8)


@pytest.mark.parametrize("flags", [None, FLAGS])
def test_block_statistics(flags):
    maps = summarise_blocks(IMAGE, flags, (11, 19))
    for row, column in np.ndindex(maps.shape[1:]):
        block = np.s_[4 * row : 4 * row + 4, 4 * column : 4 * column + 4]
        good = IMAGE[block].ravel() if flags is None else IMAGE[block][flags[block] == 0]
        wanted = [len(good), good.mean(), good.std(ddof=len(good) > 1), good.max()] if len(good) else 0
        np.testing.assert_allclose(maps[:, row, column], wanted, rtol=1e-4)


def test_normalising():
    image, sky, noise = IMAGE.copy(), np.linspace(90, 110, 70)[None], IMAGE[::-1] / 20
    normalise(image, FLAGS, sky, noise)
    np.testing.assert_allclose(image, np.where(FLAGS, np.nan, (IMAGE - sky) / noise), atol=1e-5)
    with pytest.raises(ValueError, match="a map of shape"):
        normalise(image, FLAGS, sky[:, 1:], noise)


def test_sums_of_segments():
    image = np.where(FLAGS, np.nan, IMAGE - 100)
    wanted = np.nan_to_num(image[:32]).clip(-3, 3).reshape(4, 8, -1).sum(axis=1)
    np.testing.assert_allclose(sum_segments(image, 8, 3), wanted, atol=1e-5)


def test_masks_around_sources():
    deviation = RNG.normal(size=(30, 41)).astype(np.float32)
    deviation[0, 3], deviation[20, 40], deviation[12, 15] = 30, 300, 1e5
    heights = ndimage.convolve1d(
        ndimage.convolve1d(deviation, [1, 2, 1], 0, mode="nearest"), [1, 2, 1], mode="constant"
    )
    heights, (y, x) = heights / 6 / 3.7, np.indices(deviation.shape)
    blank, wanted = np.ones((2, *deviation.shape), bool)
    for row, column in np.argwhere(heights > 1):
        wanted &= np.hypot(y - row, x - column) > min(2 * heights[row, column] ** 0.25, 7.5)
    mask_sources(deviation, 3.7, 2.0, 7.5, blank)
    np.testing.assert_array_equal(blank, wanted)
