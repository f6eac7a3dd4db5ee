import pickle

import numpy as np
import pytest
from scipy import signal

from propercoadd_cli.model.coadd import Exposure
from propercoadd_cli.model.frame import BAD
from propercoadd_cli.model.psf import CellPsf, PolynomialPsf
from propercoadd_cli.simulate.turbulence import speckle_psf
from tests.measure.frames import measured_frame, noise, scene


def with_psf(field, **given):
    return measured_frame(field.image, psf=PolynomialPsf.constant(field.frame.psf), **given).stars


@pytest.mark.parametrize("gain", [2.0, None])
def test_the_scatter_is_the_stated_error(gain):
    field = scene(shape=(700, 700), star_spacing=20, flux=(1000, 2e5), lopsidedness=0.1)
    stars = with_psf(field, gain=gain)
    distance, which = field.match(stars)
    pulls = (stars.flux - field.flux[which]) / stars.flux_error
    assert stars.clean.mean() > 0.95
    assert np.all(np.diff(stars.flux) <= 0)
    assert abs(pulls[stars.clean].mean()) < 0.25
    assert pulls[stars.clean].std() == pytest.approx(1, abs=0.15)
    assert np.sqrt(np.mean((distance / stars.position_error)[stars.clean] ** 2) / 2) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("fwhm", [2.4, 6])
def test_bright_stars_are_placed_to_a_hundredth_of_a_pixel(fwhm):
    field = scene(fwhm, star_spacing=40, star_density=200, flux=(3e6, 1e7))
    stars = with_psf(field)
    assert field.match(stars)[0][stars.clean].max() < 0.01


def test_positions_follow_the_centre_of_a_given_stamp():
    field = scene(star_spacing=20, flux=(1e4, 1e5))
    stars = measured_frame(field.image, psf=PolynomialPsf.constant(np.roll(field.frame.psf, 2, axis=1))).stars
    assert np.median(stars.x - field.x[field.match(stars)[1]]) == pytest.approx(-2, abs=0.01)


def test_hot_pixels_cosmic_rays_and_trails_are_not_stars():
    field = scene(star_density=100, flux=(2000, 1e5), hot_pixels=600, cosmic_rays=100, trails=1)
    distance, _ = field.match(measured_frame(field.image).stars)
    assert np.count_nonzero(distance < 1) >= 14
    assert np.count_nonzero(distance >= 1) <= 1


def test_stars_that_no_single_pixel_shows():
    places = tuple((60.0 * k, 50.0 * k, 1800) for k in range(1, 8))
    field = scene(7, star_density=0, extra_stars=places)
    assert 1800 * field.frame.psf.max() < 2.1 * field.frame.variance**0.5
    assert sorted(field.match(with_psf(field))[1]) == list(range(7))


def test_a_galaxy_lends_no_light_to_a_star():
    field = scene(star_density=0, extra_stars=((260, 200, 1e4),), galaxy_flux=4e6, galaxy_radius=40)
    stars = with_psf(field)
    assert stars.flux[field.match(stars)[0].argmin()] == pytest.approx(1e4, rel=0.05)


def test_blends_and_stars_on_bad_pixels_are_not_clean():
    field = scene(extra_stars=((100, 100, 5e4), (103, 101, 3e4), (300, 200, 5e4)), star_spacing=20)
    flags = np.zeros(field.image.shape, np.uint8)
    flags[:, 301] = BAD
    stars = with_psf(field, flags=flags)
    distance, which = field.match(stars)
    assert not stars.clean[which < 3].any()
    assert distance[which == 2] == pytest.approx([0], abs=0.05)


def test_a_speckled_psf():
    rng = np.random.default_rng(1)
    psf = speckle_psf(128, 6, 2.5, rng)[1:, 1:]
    points = np.zeros((400, 460))
    points[100::200, 80::150] = 1e5
    stars = measured_frame(signal.fftconvolve(points, psf, "same") + noise(), psf=PolynomialPsf.constant(psf)).stars
    y, x = np.nonzero(points)
    assert np.hypot(stars.x[:6, None] - x, stars.y[:6, None] - y).min(axis=0).max() < 0.02
    assert stars.flux[:6] == pytest.approx(1e5, rel=0.02)


def test_a_rich_frame_gives_a_small_record_with_stars_everywhere():
    field = scene(shape=(700, 700), star_density=3000)
    field.image[:, 350:] += 20 * (field.image[:, 350:] - 300).clip(50) - 1000  # the brightest all lie on one side
    found = measured_frame(field.image, psf=PolynomialPsf.constant(field.frame.psf))
    assert len(found.stars) <= 300
    assert np.mean(found.stars.x < 350) > 0.35
    assert len(pickle.dumps(found)) < 30_000


def test_an_earlier_coadd_needs_only_its_stars():
    field = scene(source_noise=False, sky=(0, 0), read_noise=0, star_spacing=20, flux=(5e3, 1e5))
    sigma = np.where(np.arange(460) < 200, 3.0, 12.0) * np.ones((400, 1))
    psf = CellPsf(field.frame.psf[None], np.array([[0, 460, 0, 400]]), np.array([np.nan]))
    found = measured_frame(field.image + sigma * noise(), sigma=sigma, psf=psf, exposures=(Exposure("a.fits"),))
    stars = found.stars
    assert (found.sky.median, found.psf, found.correlation) == (0, psf, None)
    assert np.median(stars.flux / field.flux[field.match(stars)[1]]) == pytest.approx(1, abs=0.003)
    assert np.median(stars.flux_error[stars.x > 200]) > 3.5 * np.median(stars.flux_error[stars.x < 200])
