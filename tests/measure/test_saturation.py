import numpy as np
import pytest
from scipy import ndimage

from tests.measure.frames import measured_frame, noise, scene

BRIGHT = (200, 2e6)


@pytest.mark.parametrize("stated", [None, 65_535])
def test_a_hard_ceiling_is_found(stated):
    found = measured_frame(scene(flux=BRIGHT, saturation=4095, integer=True).image, saturation=stated)
    assert found.saturation == 4095
    assert any("clipped below" in warning for warning in found.warnings) == (stated is not None)
    assert found.fwhm == pytest.approx(3, rel=0.02)


def test_a_ceiling_that_flat_fielding_made_uneven_is_found_under_hot_pixels():
    field = scene(flux=BRIGHT, saturation=20_000)
    image = field.image * (1 + 0.01 * noise() * (field.image > 1000))
    image[30::90, 30::90] = 30_000
    assert 17_000 < measured_frame(image).saturation < 19_400


def test_a_true_keyword_stands():
    found = measured_frame(scene(flux=BRIGHT, saturation=20_000).image, saturation=20_000)
    assert (found.saturation, found.warnings) == (20_000, ())


@pytest.mark.parametrize("fwhm", [1.6, 2.5, 5, 12])
@pytest.mark.parametrize("integer", [False, True])
def test_none_is_invented(fwhm, integer):
    for seed in range(3):
        image = scene(fwhm, (200, 240), seed=seed, integer=integer, hot_pixels=20, cosmic_rays=10).image
        assert measured_frame(image, seeing=fwhm).saturation == np.inf


@pytest.mark.parametrize("box", [(9, 9), (1, 15)], ids=["defocused", "trailed"])
def test_stars_that_are_flat_by_nature_are_not_clipped(box):
    stars = scene(2, flux=BRIGHT, source_noise=False, sky=(0, 0), read_noise=0).image
    assert measured_frame(ndimage.uniform_filter(stars, box) + 10 * noise()).saturation == np.inf


def test_saturated_stars_are_listed_first_with_sound_positions():
    places = (100.3, 80.6, 3e7), (300.8, 250.1, 2e6)
    field = scene(extra_stars=places, saturation=20_000)
    field.image[50:95, 100] = 20_000  # a bleed trail
    field.image[300, 50] = 20_000
    stars = measured_frame(field.image, saturation=20_000).stars
    distance, which = field.match(stars)
    assert list(which[:2]) == [0, 1]
    assert distance[:2].max() < 0.3
    assert not stars.clean[:2].any()
    assert distance.max() < 2


@pytest.mark.parametrize("seed", range(4))
def test_the_rims_of_masked_tops_are_no_ceiling(seed):
    image = scene(3.5, flux=BRIGHT, saturation=20_000, seed=seed).image
    found = measured_frame(image, flags=(image >= 20_000).astype(np.uint8), saturation=20_000)
    assert (found.saturation, found.warnings) == (20_000, ())


def test_a_pixel_far_above_the_ceiling_does_not_hide_it():
    image = scene(flux=BRIGHT, saturation=20_000).image.copy()
    image[200, 201] = 200_000
    assert measured_frame(image).saturation == 20_000
