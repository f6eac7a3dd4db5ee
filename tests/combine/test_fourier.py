import numpy as np
import pytest
from scipy import signal

from propercoadd_cli.combine.fourier import central_stamp, noise_spectrum, stamp_transform


def padded_transform(stamp, shape):
    padded = np.pad(stamp, [(0, side - len(stamp)) for side in shape])
    return np.fft.rfft2(np.roll(padded, -(len(stamp) // 2), (0, 1)))


@pytest.mark.parametrize("side", [1, 3, 21])
def test_a_stamp_s_transform_is_that_of_the_padded_stamp(side):
    stamp, shape = np.random.default_rng(side).normal(size=(side, side)), (48, 72)
    np.testing.assert_allclose(stamp_transform(stamp, shape), padded_transform(stamp, shape), atol=1e-4)
    np.testing.assert_allclose(central_stamp(stamp_transform(stamp, shape), side // 2), stamp, atol=1e-5)
    covariance = signal.correlate2d(stamp, stamp) / side**2
    np.testing.assert_allclose(noise_spectrum(covariance, shape), padded_transform(covariance, shape).real, atol=1e-4)
