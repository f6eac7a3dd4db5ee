"""The cell's own transforms are numpy's."""

import numpy as np
import pytest

from propercoadd_cli.combine.fourier import noise_spectrum, stamp_transform
from propercoadd_cli.combine.transform import forward, inverse


@pytest.mark.parametrize("shape", [(32, 32), (45, 75), (81, 50), (60, 135), (320, 400), (250, 192), (128, 486)])
def test_both_ways(shape):
    rng = np.random.default_rng(shape)
    image = rng.normal(size=shape).astype(np.float32)
    np.testing.assert_allclose(forward(image), np.fft.rfft2(image.astype(float)), atol=2e-6 * image.size**0.5)
    spectrum = forward(image) * np.exp(1j * rng.uniform(0, 6, (shape[0], shape[1] // 2 + 1)))  # of no real image
    np.testing.assert_allclose(inverse(spectrum.copy(), shape), np.fft.irfft2(spectrum, shape), atol=2e-6)


@pytest.mark.parametrize("shape", [(16, 64), (64, 70)])
def test_other_sides_are_refused(shape):
    with pytest.raises(ValueError, match="cannot transform"):
        forward(np.zeros(shape))


@pytest.mark.parametrize("shape", [(32, 32), (45, 75), (90, 64), (320, 400)])
@pytest.mark.parametrize("half", [0, 1, 15])
def test_a_stamps_transform_is_that_of_the_padded_stamp(shape, half):
    stamp = np.random.default_rng(half).normal(size=(2 * half + 1,) * 2).astype(np.float32)
    image = np.zeros(shape)
    image[np.ix_(*[np.arange(-half, half + 1)] * 2)] = 3 * stamp
    truth = np.fft.rfft2(image)
    np.testing.assert_allclose(stamp_transform(stamp, shape, 3), truth, atol=2e-4)
    np.testing.assert_allclose(noise_spectrum(stamp, shape, 3, 0.5), np.maximum(truth.real, 0.5), atol=2e-4)
