import numpy as np
import pytest
from scipy import ndimage, signal

from propercoadd_cli.compiled.peaks import find_maxima, find_spikes, smooth_frame

IMAGE = np.random.default_rng(1).normal(0, 5, (37, 150)).astype(np.float32)
HOLED = np.where(IMAGE < -9, np.nan, IMAGE)


def test_spikes():
    inner = HOLED[1:-1, 1:-1]
    beside = np.fmin(HOLED[:-2, 1:-1] + HOLED[2:, 1:-1], HOLED[1:-1, :-2] + HOLED[1:-1, 2:])
    wanted = np.array(np.nonzero((inner > 6) & (beside < 0.5 * inner - 2))) + 1
    np.testing.assert_array_equal(find_spikes(HOLED, 6, 0.5, 2), wanted)


@pytest.mark.parametrize(("step", "taps"), [(1, 1), (1, 5), (3, 9), (7, 3), (2, 91)])
def test_smoothing(step, taps):
    kernel = np.hanning(taps + 2)[1:-1]
    wanted = signal.fftconvolve(np.nan_to_num(HOLED), np.outer(kernel, kernel), "same")[::step, ::step]
    np.testing.assert_allclose(smooth_frame(HOLED, kernel, step), wanted, atol=1e-3)


def test_maxima():
    is_top = (ndimage.maximum_filter(IMAGE, 3) == IMAGE) & (IMAGE > 6)
    np.testing.assert_array_equal(find_maxima(IMAGE, 6), np.array(np.nonzero(is_top[1:-1, 1:-1])) + 1)
    np.testing.assert_array_equal(find_maxima(np.pad(np.ones((2, 2), np.float32), 2), 0), [[2], [2]])
