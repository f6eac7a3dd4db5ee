import numpy as np
import pytest
from scipy import signal

from propercoadd_cli.measure.profile import enclosed_share
from propercoadd_cli.model.options import Options
from propercoadd_cli.model.psf import PolynomialPsf, fit_stamp
from tests.measure.frames import endless_moffat, measured_frame, noise, scene

RICH = {"flux": (500, 3e5)}


def misfit(psf, truth, x=0, y=0):
    stamp = psf.at(x, y) * psf.enclosed
    return np.linalg.norm(stamp - fit_stamp(truth, len(stamp) // 2)) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    "knobs",
    [
        {"fwhm": 2.4},
        {"fwhm": 4, "lopsidedness": 0.15},
        {"fwhm": 5, "ellipticity": 0.8, "seed": 2},
        {"fwhm": 18, "shape": (700, 700), "star_density": 40, "flux": (1e5, 5e6)},
        {"fwhm": 40, "shape": (1100, 1100), "star_density": 10, "flux": (1e6, 1e7), "star_spacing": 150},
        {"hot_pixels": 1500, "cosmic_rays": 200, "trails": 1, "star_density": 200},
        {"star_density": 10_000},
    ],
    ids=["sharp", "lopsided", "elongated", "wide", "very wide", "artifacts", "crowded"],
)
def test_the_psf_is_recovered_with_its_centre(knobs):
    field = scene(**RICH | knobs)
    found = measured_frame(field.image)
    assert misfit(found.psf, field.frame.psf) < 0.02
    assert not found.psf.varies


def test_a_trailed_psf():
    sharp = scene(2.5, source_noise=False, sky=(0, 0), read_noise=0, star_density=250, **RICH)
    trail = np.eye(15) / 15
    found = measured_frame(signal.fftconvolve(sharp.image, trail, "same") + 10 * noise())
    assert misfit(found.psf, signal.fftconvolve(sharp.frame.psf, trail)) < 0.04
    assert found.ellipticity > 0.7


def test_galaxies_that_outnumber_the_stars_stay_out():
    field = scene(star_density=200, **RICH)
    image = field.image.astype(float)
    for seed, size in enumerate([3.8, 4.5, 5.5, 7], start=2):
        image += scene(size, seed=seed, star_density=150, ellipticity=0.4, sky=(0, 0), read_noise=0, **RICH).image
    assert misfit(measured_frame(image).psf, field.frame.psf) < 0.02


def test_the_model_is_far_quieter_at_high_frequencies_than_the_stars():
    field = scene(5)
    stamp = measured_frame(field.image).psf.at(0, 0)
    stacked_noise = len(stamp) * field.frame.variance**0.5 / np.linalg.norm(field.flux)
    assert np.abs(np.fft.rfft2(stamp, (64, 64)))[:, 24:].mean() < stacked_noise / 3


def test_variation_is_followed_into_the_corners():
    field = scene(shape=(600, 700), psf_variation=0.2, **RICH)
    psf = measured_frame(field.image).psf
    assert psf.varies
    for x, y in [(0, 0), (699, 0), (0, 599), (699, 599), (350, 300)]:
        assert misfit(psf, field.frame.optics.at(x, y), x, y) < 0.06


def test_stars_in_one_corner_do_not_decide_a_variation():
    field = scene(shape=(600, 700), psf_variation=0.2, star_density=2000, **RICH)
    image = field.frame.sky + field.frame.variance**0.5 * noise((600, 700))
    image[:130, :130] = field.image[:130, :130]
    assert not measured_frame(image).psf.varies


def test_the_fallbacks_come_in_turn_and_are_named():
    lone = scene(star_density=0, extra_stars=((200, 150.3, 3e4),))
    fitted = measured_frame(lone.image, seeing=3.5)
    assert fitted.origins["psf"] == "Moffat profile fitted to 1 star"
    assert misfit(fitted.psf, lone.frame.psf) < 0.05
    assert "too few bright stars" in fitted.warnings[0]
    stated = measured_frame(noise(), seeing=3.5)
    assert stated.fwhm == pytest.approx(3.5, rel=0.01)
    assert "stated seeing" in stated.warnings[0]


def test_a_given_psf_wins_unless_it_is_to_be_remeasured():
    image, given = scene().image, PolynomialPsf.constant(scene(3.15).frame.psf)
    assert measured_frame(image, psf=given).psf.planes is given.planes
    assert measured_frame(image, Options(remeasure=("psf",)), psf=given).fwhm == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize(("fwhm", "beta", "half"), [(3, 2.5, 12), (9, 2.5, 20), (5, 2, 20), (6, 4, 9)])
def test_the_light_beyond_a_given_stamp(fwhm, beta, half):
    stamp = endless_moffat(fwhm, beta, half)
    assert stamp.sum() < 0.995
    assert enclosed_share(stamp / stamp.sum()) == pytest.approx(stamp.sum(), abs=0.002)


def test_a_stamp_that_falls_to_zero_or_into_noise_is_whole():
    stamp = scene(3, beta=2.5).frame.psf
    assert enclosed_share(stamp) == 1
    assert enclosed_share(stamp + 2e-5 * noise(stamp.shape)) == 1


def test_doubled_stars_draw_a_warning():
    image = scene(2.5, star_density=300, **RICH).image
    psf, doubled = PolynomialPsf.constant(scene(2.5).frame.psf), image + np.roll(image, 5, axis=1)
    assert "most stars do not fit the PSF" in measured_frame(doubled, psf=psf, obeyed=frozenset({"psf"})).warnings[-1]
