import numpy as np
import pytest

from propercoadd_cli.compiled.fft import irfft2, next_side, rfft2


@pytest.mark.parametrize("shape", [(16, 16), (24, 40), (72, 120), (200, 96), (320, 360), (512, 216)])
def test_the_transforms_are_numpy_s(shape):
    image = np.random.default_rng(0).normal(size=shape)
    expected = np.fft.rfft2(image)
    np.testing.assert_allclose(rfft2(image), expected, atol=1e-5 * image.size**0.5)
    np.testing.assert_allclose(irfft2(expected), image, atol=1e-5)


def test_other_sides_are_refused():
    assert [next_side(side) for side in (1, 17, 56, 321)] == [16, 24, 64, 360]
    with pytest.raises(ValueError, match="side of 56"):
        rfft2(np.zeros((56, 64)))
