import numpy as np
import pytest
from scipy import ndimage

from propercoadd_cli.compiled import cutout, resample

SHAPE = (37, 70)


@pytest.fixture
def image():
    return np.random.default_rng(0).normal(size=SHAPE).astype("f4")


@pytest.fixture
def flags():
    flags = np.random.default_rng(1).choice([0, 1, 2, 4], SHAPE, p=[0.94, 0.02, 0.02, 0.02]).astype("u1")
    flags[:, 30:] |= 1
    return flags


@pytest.mark.parametrize("rows", [1, SHAPE[0]])
def test_normalising(image, flags, rows):
    sky, image[0, 0] = np.random.default_rng(2).random((rows, SHAPE[1]), "f4"), -3e38
    expected = np.maximum((image.astype(float) - sky) / 0.5, -1e9), flags | (image >= 1.5) * 2
    assert cutout.normalise(image, flags, sky, 0.5, 1.5) == 7
    np.testing.assert_allclose((image, flags), expected, atol=1e-6)


def test_lone_spikes(image):
    image[3::6, 3::6] += np.random.default_rng(3).uniform(-20, 20, image[3::6, 3::6].shape)
    shoulders, flags = np.array([0.5, 0.4, 0.3, 0.2]), np.zeros(SHAPE, np.uint8)
    pairs = [
        np.roll(image, step, (0, 1)) + np.roll(image, -np.array(step), (0, 1))
        for step in ((0, 1), (1, 0), (1, 1), (1, -1))
    ]
    expected = image < np.minimum(sum(pairs) / 8, 0) - 5
    for total, count, shoulder in (*zip(pairs, [2] * 4, shoulders, strict=True), (sum(pairs), 8, shoulders.mean())):
        mean = total / count
        peak = np.maximum(mean, mean / shoulder)
        variance = 1 + 0.1 * peak.clip(0) + (1 + 0.1 * mean.clip(0)) / count / shoulder**2
        expected |= image > np.maximum(peak + 5 * np.sqrt(variance), 5)
    assert cutout.flag_spikes(image, flags, shoulders, 1, 0.1, 5, 5) == expected.sum() > 30
    np.testing.assert_array_equal(flags, expected * 9)


def test_bridging(image, flags):
    expected, is_usable = image.copy(), flags & 3 == 0
    for y, x in np.argwhere(~is_usable):
        total, weights = 0, 1 / 16**2
        for ray in np.s_[y, x:], np.s_[y, x::-1], np.s_[y:, x], np.s_[y::-1, x]:
            for distance in np.flatnonzero(is_usable[ray][:17])[:1]:
                total, weights = total + image[ray][distance] / distance**2, weights + 1 / distance**2
        expected[y, x] = total / weights
    cutout.bridge(image, flags)
    np.testing.assert_allclose(image, expected, atol=1e-5)


def test_spreading_and_applying_flags(image, flags):
    expected = np.zeros_like(flags)
    for y, x in np.argwhere(flags):
        reach = 2 if flags[y, x] & 3 and abs(image[y, x]) > 1 else 0
        expected[max(y - 1 - reach, 0) : y + reach + 1, max(x - 1 - reach, 0) : x + reach + 1] |= flags[y, x]
    np.testing.assert_array_equal(cutout.spread_flags(image, flags, 0, 1, 2), expected)
    weight, mask = np.ones_like(image), np.full_like(flags, 8)
    cutout.apply_flags(flags, weight, mask)
    np.testing.assert_array_equal((weight, mask), (flags & 3 == 0, flags | 8))


@pytest.mark.parametrize("reach", [0, 1, 2, 5, 11])
def test_the_maximum_filter(image, reach):
    np.testing.assert_array_equal(cutout.largest_nearby(image, reach), ndimage.maximum_filter(image, 2 * reach + 1))


def test_interpolation(image, flags):
    def place(y, x):
        return np.array([0.9 * x + 0.3 * y - 6.1234, 0.95 * y - 0.25 * x + 4.4321])

    out, nodes = np.empty((40, 83), "f4"), place(resample.node_positions(40)[:, None], resample.node_positions(83))
    out_flags, places = resample.interpolate(image, flags, nodes, out), place(*np.indices(out.shape))
    (x, y), (across, down) = np.divmod(np.rint(places * resample.PHASES).astype(int), resample.PHASES)
    rows, columns = (
        (at[..., None] + resample.OFFSETS).clip(0, side - 1) for at, side in zip((y, x), SHAPE, strict=True)
    )
    taps, inside = resample.tap_table(), (x >= 0) & (y >= 0) & (x < SHAPE[1] - 1) & (y < SHAPE[0] - 1)
    expected = np.einsum("yxi,yxij,yxj->yx", taps[down], image[rows[..., None], columns[..., None, :]], taps[across])
    np.testing.assert_allclose(out, expected * inside, atol=1e-5)
    np.testing.assert_array_equal(out_flags, np.where(inside, flags[rows[..., 3], columns[..., 3]], 1))
    np.testing.assert_allclose(resample.between_nodes(nodes[0], out), places[0], atol=1e-4)
