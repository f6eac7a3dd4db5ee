import numpy as np
import pytest
from scipy.optimize import least_squares

from propercoadd_cli.compiled.stars import TAPS, cut_stamps, fit_gaussians, fit_stars, sample_stamps

RNG = np.random.default_rng(1)
Y, X = np.indices((40, 50))


def gaussian(x, y, xx, yy, xy=0.0):
    determinant = xx * yy - xy * xy
    return np.exp(-(yy * x * x - 2 * xy * x * y + xx * y * y) / (2 * determinant)) / (2 * np.pi * determinant**0.5)


def test_stamps_are_cut_with_nan_off_the_image():
    image = RNG.normal(size=X.shape).astype(np.float32)
    padded, places = np.pad(image, 20, constant_values=np.nan), [(1.2, 38.7), (20.4, 9.6), (-12, 5)]
    wanted = [padded[round(y) + 17 : round(y) + 24, round(x) + 17 : round(x) + 24] for x, y in places]
    np.testing.assert_array_equal(cut_stamps(image, *np.transpose(places), 3), wanted)


@pytest.mark.parametrize("step", [1, 3])
def test_sampling_is_a_windowed_sinc(step):
    def weights(centre, samples):
        distance = centre + step * np.arange(-4, 5)[:, None] - np.arange(-40, samples + 40)
        taps = np.sinc(distance) * np.maximum(1 - (distance / TAPS) ** 2, 0) ** 3
        return (taps / taps.sum(axis=1, keepdims=True))[:, 40:-40]

    planes, terms, x, y = RNG.normal(size=(2, 21, 25)), RNG.normal(size=(3, 2)), [12, 3.3, 26.9], [10, 15.8, -2.5]
    planes[:, 9, 11] = np.nan
    mixed = np.tensordot(terms, np.nan_to_num(planes), 1)
    wanted = [weights(v, 21) @ plane @ weights(u, 25).T for plane, u, v in zip(mixed, x, y, strict=True)]
    np.testing.assert_allclose(sample_stamps(planes, terms, np.array(x), np.array(y), 4, step), wanted, atol=1e-5)


@pytest.mark.parametrize(("variance", "oversampling"), [(2.5, 1), (0.3, 3)])
def test_a_star_is_fitted_by_least_squares(variance, oversampling):
    def star(x, y, flux):
        return flux * gaussian(X - x, Y - y, variance, 1.3 * variance)

    image = (star(20.3, 17.6, 5000) + RNG.normal(size=X.shape)).astype(np.float32)
    image[18, 22] = np.nan
    axis = np.arange(-30, 31) / oversampling
    plane = gaussian(axis, axis[:, None], variance, 1.3 * variance)
    found = fit_stars(image, plane[None], np.ones((1, 1)), oversampling, np.array([20.0]), np.array([18.0]), 7)[:, 0]
    best = least_squares(lambda p: np.nan_to_num(image - star(*p)).ravel(), [20, 18, 4000]).x
    np.testing.assert_allclose(found[:2], best[:2], atol=0.002)
    assert found[2] == pytest.approx(best[2], rel=0.002)


@pytest.mark.parametrize("shape", [(2.0, 3.0, 0.8), (40.0, 36.0, -3.0)])
def test_adaptive_moments_recover_a_gaussian(shape):
    y, x = np.indices((90, 100))
    image = 1000 * gaussian(x - 50.3, y - 44.8, *shape).astype(np.float32)
    start = np.array([51.0]), np.array([45.0]), shape[0] ** 0.5 * 1.3
    np.testing.assert_allclose(fit_gaussians(image, *start, 0.5, 30)[:, 0], [50.3, 44.8, 1000, *shape], rtol=0.015)
    assert fit_gaussians(image, *start, 7, 30)[2] == 0
