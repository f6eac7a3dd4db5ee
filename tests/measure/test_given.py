"""Given values that the pixels contradict, and faults that can only be named."""

import numpy as np
import pytest
from scipy import ndimage

from propercoadd_cli.model.options import Options, Reading
from propercoadd_cli.model.psf import PolynomialPsf
from tests.measure.frames import measured_frame, noise, scene

Y, X = np.indices((400, 460))


def wide_psf(fwhm):
    return PolynomialPsf.constant(scene(fwhm, (40, 40)).frame.psf)


@pytest.mark.parametrize(
    ("quantity", "wrong", "read", "truth"),
    [
        ("sky", 250, lambda found: found.sky.median, pytest.approx(300, abs=0.2)),
        ("sky", 1000, lambda found: found.sky.median, pytest.approx(300, abs=0.2)),
        ("variance", 250, lambda found: found.noise.median**2, pytest.approx(156.25, rel=0.01)),
        ("variance", 1e-3, lambda found: found.noise.median**2, pytest.approx(156.25, rel=0.01)),
        ("gain", 40, lambda found: found.gain, pytest.approx(2, rel=0.3)),
        ("saturation", 65_535, lambda found: found.saturation, 4095),
    ],
)
def test_a_files_value_loses_and_the_users_is_obeyed(quantity, wrong, read, truth):
    image = scene(saturation=4095).image
    given = {quantity: wrong, "origins": {quantity: "keyword K"}}
    lost, obeyed = (measured_frame(image, **given, obeyed=frozenset(users)) for users in ((), (quantity,)))
    assert (read(lost), read(obeyed)) == (truth, pytest.approx(wrong))
    assert lost.origins[quantity].startswith("measured")
    for found, outcome in ((lost, "the measured one is used"), (obeyed, "as asked")):
        (warning,) = found.warnings
        assert f"its {quantity}" in warning and "keyword K" in warning and outcome in warning


@pytest.mark.parametrize("fwhm", [1.4, 3, 7])
def test_true_values_stand_in_silence(fwhm):
    frame = scene(fwhm, cosmic_rays=50, galaxy_flux=1e5).frame
    psf = measured_frame(frame.image).psf
    found = measured_frame(frame.image - frame.sky, sky=0, variance=frame.variance, gain=2, psf=psf, saturation=1e6)
    assert (found.warnings, found.gain, found.sky.median, found.origins["psf"]) == ((), 2, 0, "given")


def test_a_true_sky_is_not_overruled_by_a_nebula_above_it():
    nebula = 3 * np.maximum(np.sin(X / 90) * np.sin(Y / 70), 0)
    found = measured_frame(100 + nebula + noise(), sky=100, seeing=3)
    assert found.sky.median == 100 and "kept as light" in found.warnings[0]


def test_a_saturation_level_under_the_sky_is_dropped():
    found = measured_frame(16 * scene().image, saturation=4095)
    assert found.saturation == np.inf and "the sky itself" in found.warnings[0]


@pytest.mark.parametrize("factor", [1 / 65_535, 1 / 4095, 1 / 60, 16, 1e4])
@pytest.mark.parametrize("subtracted", [0, 300])
def test_rescaled_counts_get_their_gain_from_the_stars(factor, subtracted):
    image = scene().image - subtracted
    found, counts = measured_frame(image * factor, gain=2), measured_frame(image, gain=2)
    assert found.gain * factor == pytest.approx(2, rel=0.3) and "rescaled" in found.warnings[0]
    assert np.median(found.stars.position_error) == pytest.approx(np.median(counts.stars.position_error), rel=0.2)


def test_an_impossible_gain_is_dropped_although_no_star_tells_another():
    found = measured_frame((1000 + 30 * noise()) / 65_535, gain=1, seeing=3)
    assert found.gain is None and "its gain" in found.warnings[0]


@pytest.mark.parametrize("shift", [0.2, 0.5])
def test_resampling_does_not_refute_the_gain(shift):
    assert measured_frame(ndimage.shift(scene().image - 300, (shift, shift), order=1), gain=2).gain == 2


@pytest.mark.parametrize(("true", "given"), [(3, 3.6), (3, 2.4), (2, 4), (2.4, 7), (5, 2.5)])
def test_a_psf_that_the_stars_contradict(true, given):
    field, psf = scene(true), wide_psf(given)
    found = measured_frame(field.image, psf=psf)
    distance, which = field.match(found.stars)
    assert np.median((found.stars.flux / field.flux[which])[distance < 1][:30]) == pytest.approx(1, abs=0.015)
    assert "its PSF is given" in found.warnings[0]
    obeyed = measured_frame(field.image, psf=psf, obeyed=frozenset({"psf"}))
    assert obeyed.fwhm == pytest.approx(given, rel=0.05) and "as asked" in obeyed.warnings[0]


@pytest.mark.parametrize("level", [1.5, 0.2, -0.5])
@pytest.mark.parametrize(("step", "floor"), [(1, 0), (1e-9, 0), (1, 100)])
def test_a_clipped_sky_is_named(level, step, floor):
    image = np.maximum(np.round((scene().image - 300 + 12.5 * level) / step) * step, 0) + floor
    assert "its sky is clipped" in measured_frame(image).warnings[0]


@pytest.mark.parametrize("sky", [0.03, 0.1, 0.7, 3])
@pytest.mark.parametrize("flat_error", [0, 0.02])
def test_a_sky_of_few_photons_is_neither_clipped_nor_dead(sky, flat_error):
    stars = scene(flux=(15, 3000), source_noise=False, sky=(0, 0), read_noise=0, star_density=300).image
    image = np.random.default_rng(1).poisson(np.maximum(stars, 0) + sky) * (1 + flat_error * noise())
    found = measured_frame(image, gain=1)
    assert (found.warnings, found.dead, found.gain) == ((), (), 1)
    assert found.sky.median == pytest.approx(sky, abs=0.03 * sky**0.5)
    assert found.noise.median == pytest.approx(sky**0.5, rel=0.05)


def test_a_bayer_mosaic_is_named_without_its_keyword_and_odd_columns_are_not():
    image = scene().image
    mosaic = image * np.array([[0.8, 1], [1, 0.9]])[Y % 2, X % 2]
    assert "Bayer" in measured_frame(mosaic).warnings[0]
    for found in (measured_frame(mosaic, Options(Reading(monochrome=True))), measured_frame(image + 20 * (X % 2))):
        assert not any("Bayer" in warning for warning in found.warnings)
