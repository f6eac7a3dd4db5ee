"""Small frames of Gaussian stars, drawn without the simulator: very bright, very faint, or set in rows."""

import numpy as np
import pytest

from tests.measure.frames import measured_frame, noise

SKY, NOISE = 100.0, 5.0


def gaussian(side, x, y, sigma):
    rows, columns = np.indices((side, side))
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def scattered(side, count, seed):
    rng, places = np.random.default_rng(seed), []
    while len(places) < count:
        place = rng.uniform(0.12, 0.88, 2) * side
        if all(np.hypot(*(place - other)) > 13 for other in places):
            places.append(place)
    return places


def field(side, places, brightest, faintest, sigma, seed):
    fluxes = np.geomspace(brightest, faintest, len(places))
    stars = sum(flux * gaussian(side, x, y, sigma) for (x, y), flux in zip(places, fluxes, strict=True))
    return SKY + stars + NOISE * noise((side, side), seed)


def fitted_flux(measurement, sigma):
    """Of a true star of flux 1, with the measured PSF."""
    stamp = measurement.psf.at(0, 0) * measurement.psf.enclosed
    return np.sum(stamp * gaussian(len(stamp), len(stamp) // 2, len(stamp) // 2, sigma)) / np.sum(stamp**2)


@pytest.mark.parametrize("sigma", [1.3, 2.4])
@pytest.mark.parametrize("seed", range(1, 7))
def test_very_bright_stars_do_not_overrule_the_stated_sky_and_variance(seed, sigma):
    image = field(64, scattered(64, 5, seed), 1e6, 1e3, sigma, seed)
    measurement = measured_frame(image, sky=SKY, variance=NOISE**2)
    assert measurement.noise.median == NOISE
    assert not [warning for warning in measurement.warnings if "is given as" in warning]


@pytest.mark.parametrize("sigma", [1.3, 2.4])
@pytest.mark.parametrize("seed", range(1, 7))
def test_very_bright_stars_give_the_true_sky_noise_and_psf(seed, sigma):
    measurement = measured_frame(field(128, scattered(128, 12, seed), 1e7, 1e4, sigma, seed))
    assert measurement.sky.median == pytest.approx(SKY, abs=0.5)
    assert measurement.noise.median == pytest.approx(NOISE, rel=0.04)
    assert fitted_flux(measurement, sigma) == pytest.approx(1, abs=0.01)


def test_the_noise_around_faint_stars_is_not_taken_for_wings():
    frames = (field(128, scattered(128, 12, seed), 900, 300, 1.3, seed) for seed in range(30))
    assert [fitted_flux(measured_frame(image), 1.3) for image in frames] == pytest.approx([1] * 30, abs=0.08)


@pytest.mark.parametrize("sigma", [2.0, 2.4])
def test_stars_in_rows_do_not_enter_one_anothers_psf(sigma):
    places = [(x + 0.3, y + 0.4) for x in range(20, 116, 22) for y in range(20, 116, 22)]
    measurement = measured_frame(field(128, places, 9000, 5000, sigma, 1))
    assert len(measurement.stars.x) == len(places)
    assert fitted_flux(measurement, sigma) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("sigma", [1.3, 2.4])
@pytest.mark.parametrize("seed", range(1, 4))
def test_a_galaxy_under_most_of_the_stars_is_not_taken_for_their_wings(seed, sigma):
    galaxy = 50 * np.exp(-np.hypot(*(np.indices((200, 200)) - 100)) / 20)
    measurement = measured_frame(field(200, scattered(200, 20, seed), 20_000, 500, sigma, seed) + galaxy)
    assert fitted_flux(measurement, sigma) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("jump", "share"), [(9, 0.5), (9, 0.3), (14, 0.4)])
def test_a_jump_of_the_telescope_gives_a_psf_with_both_images(jump, share):
    places, fluxes = scattered(300, 20, 1), np.geomspace(50_000, 2000, 20)
    stars = sum(flux * gaussian(300, x, y, 1.6) for (x, y), flux in zip(places, fluxes, strict=True))
    measurement = measured_frame(
        SKY + (1 - share) * stars + share * np.roll(stars, jump, 1) + NOISE * noise((300, 300))
    )
    assert measurement.stars.flux[:5] == pytest.approx(fluxes[:5], rel=0.01)
