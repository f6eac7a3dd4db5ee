"""Stars drawn through square pixels, so that their shapes depend on where they fall."""

import numpy as np
import pytest

from propercoadd_cli.model.psf import PolynomialPsf
from tests.measure.frames import Scene, measured_frame, through_pixels

SIDE, NEAR = 360, np.arange(-14, 15)


def field(fwhm, count=110, seed=1, change=0.0):
    rng, image = np.random.default_rng(seed), np.full((SIDE, SIDE + 20), 200.0)
    (x, y), flux = rng.uniform(15, SIDE - 15, (2, count)), np.geomspace(2e5, 1000, count)
    for u, v, light in zip(x, y, flux, strict=True):
        columns, rows = round(u) + NEAR, round(v) + NEAR
        width = fwhm * (1 + change * (2 * u / SIDE - 1))
        image[np.ix_(rows, columns)] += light * through_pixels(width, columns - u, rows - v)
    return rng.poisson(image).astype(float), Scene(None, x, y, flux)


def misfit(psf, fwhm, x=0):
    fine = psf.fine_at(x, SIDE / 2) * psf.enclosed * psf.oversampling**2
    axis = (np.arange(len(fine)) - len(fine) // 2) / psf.oversampling
    truth = through_pixels(fwhm, axis, axis)
    return np.linalg.norm(fine - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("given", [False, True], ids=["measured", "given"])
@pytest.mark.parametrize(("fwhm", "oversampling"), [(1.0, 3), (1.4, 2), (2.2, 2)])
def test_psf_fluxes_and_positions(fwhm, oversampling, given):
    image, truth = field(fwhm)
    found = measured_frame(image, psf=PolynomialPsf.constant(through_pixels(fwhm, NEAR, NEAR)) if given else None)
    distance, which = truth.match(found.stars)
    bright = found.stars.clean & (truth.flux[which] > 3e4)
    ratio = (found.stars.flux / truth.flux[which])[bright]
    assert (found.psf.oversampling, found.warnings) == (oversampling, ())
    assert misfit(found.psf, fwhm) < 0.03
    assert found.fwhm == pytest.approx(np.hypot(fwhm, 0.8), rel=0.04)
    assert found.stars.clean.sum() > 95
    assert np.median(ratio) == pytest.approx(1, abs=0.01)
    assert np.median(abs(ratio - np.median(ratio))) < 0.006
    assert np.median(distance[bright]) < 0.03
    fine = found.psf.fine_at(0, 0)
    assert fine.min() > -1e-3 * fine.max()
    assert abs(fine[0]).max() < 1e-5 * fine.max()


@pytest.mark.parametrize("seed", range(2, 8))
def test_the_sharpest_stars_count_wherever_in_a_pixel_they_fall(seed):
    found = measured_frame(field(0.85, seed=seed)[0])
    assert int(found.origins["psf"].split()[2]) > 80
    assert misfit(found.psf, 0.85) < 0.05


def test_hot_pixels_are_not_taken_for_the_stars():
    (image, truth), rng = field(1.0, 40), np.random.default_rng(2)
    image.flat[rng.integers(image.size, size=400)] += np.geomspace(400, 3e4, 400)
    found = measured_frame(image)
    assert misfit(found.psf, 1.0) < 0.04
    assert np.count_nonzero(truth.match(found.stars)[0] > 1) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_spots_of_cosmic_rays_are_not_taken_for_sharp_stars(seed):
    (image, _), rng, near = field(3.0, 12, seed), np.random.default_rng(seed), NEAR[10:-10]
    for x, y in rng.uniform(5, SIDE - 5, (150, 2)):
        fwhm, length = rng.uniform(0.4, 1.3), rng.normal(0, 0.4, 2)
        for u, v in (x, y) + np.outer([-1, 0, 1], length):
            columns, rows = round(x) + near, round(y) + near
            image[np.ix_(rows, columns)] += 1500 * through_pixels(fwhm, columns - u, rows - v, beta=30)
    assert misfit(measured_frame(image).psf, 3.0) < 0.03


def test_a_sharp_psf_may_vary():
    psf = measured_frame(field(1.5, 160, change=0.2)[0]).psf
    assert psf.varies
    assert max(misfit(psf, 1.2, 0), misfit(psf, 1.8, SIDE)) < 0.06


@pytest.mark.parametrize("given", [False, True], ids=["measured", "given"])
def test_stars_narrower_than_a_pixel_draw_a_warning(given):
    psf = PolynomialPsf.constant(through_pixels(0.6, NEAR, NEAR)) if given else None
    assert "too undersampled" in measured_frame(field(0.6)[0], psf=psf).warnings[0]


@pytest.mark.parametrize(
    "stamp",
    [
        through_pixels(1.0, NEAR, NEAR, beta=30),
        through_pixels(2.0, NEAR[11:-11], NEAR[11:-11]),
        np.ones((1, 1)),
        np.eye(9),
    ],
    ids=["nearly Gaussian", "cut off", "one pixel", "trailed"],
)
def test_a_finer_grid_keeps_the_whole_pixels_and_has_no_negative_lobes(stamp):
    psf = PolynomialPsf.constant(stamp, 0.9).refined()
    assert (psf.oversampling > 1, psf.enclosed) == (True, 0.9)
    np.testing.assert_allclose(psf.at(0, 0), stamp / stamp.sum(), atol=1e-6)
    assert psf.fine_at(0, 0).min() >= 0


def test_each_plane_of_a_varying_psf_gets_the_finer_grid():
    sharp, soft = (through_pixels(fwhm, NEAR, NEAR) for fwhm in (1.3, 1.5))
    planes = np.array([sharp + soft, soft - sharp]) / 2
    psf = PolynomialPsf(planes, ((0, 0), (1, 0))).refined()
    np.testing.assert_allclose(psf.at(1, 0), soft / soft.sum(), atol=1e-6)
    assert misfit(psf, 1.3, -1) < 0.015
