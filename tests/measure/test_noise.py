import numpy as np
import pytest
from scipy import ndimage, signal

from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.measure.correlation import with_positive_spectrum
from propercoadd_cli.model.frame import BAD
from propercoadd_cli.model.options import Options
from propercoadd_cli.model.psf import fit_stamp
from tests.measure.frames import full, measured_frame, noise, scene

SHAPE = 400, 460
Y, X = np.indices(SHAPE)
HALF_PIXEL_LANCZOS = np.sinc(np.arange(-2.5, 3)) * np.sinc(np.arange(-2.5, 3) / 3)


def test_stars_and_artifacts_do_not_raise_the_noise():
    field = scene(shape=(700, 800), cosmic_rays=100, hot_pixels=300, cold_pixels=100, trails=1, galaxy_flux=1e6)
    found = measured_frame(field.image)
    assert found.noise.is_constant
    assert found.noise.median == pytest.approx(field.frame.variance**0.5, rel=0.003)
    assert found.correlation is None


def test_noise_that_varies_is_mapped():
    sigma = 1 + 0.3 * X / 460
    assert np.abs(full(measured_frame(sigma * noise(), seeing=3).noise, SHAPE) / sigma - 1).max() < 0.02


@pytest.mark.parametrize("step", [1.5, 30])
def test_a_plane_keeps_its_steps_and_loses_the_sources_photons(step):
    field = scene(galaxy_flux=2e6)
    depth = np.where(X < 120, step, 1) * field.frame.variance**0.5
    light = np.maximum(ndimage.gaussian_filter(field.image - field.frame.sky, 1) - 20, 0)
    plane = np.sqrt(depth**2 + light / 2)
    found = measured_frame(light + plane * noise(), sigma=plane, seeing=3)
    mapped = full(found.noise, SHAPE)
    assert mapped.min() > 0
    assert np.abs(mapped / depth - 1)[(X < 90) | (X > 200)].max() < 0.02
    assert found.origins["variance"] == "variance plane"


def test_a_plane_of_arbitrary_or_wrong_scale_is_scaled_to_the_pixels():
    image, plane = 3 * noise(), np.ones(SHAPE)
    relative, wrong = (measured_frame(image, sigma=plane, seeing=3, sigma_is_relative=flag) for flag in (True, False))
    for found in (relative, wrong):
        assert found.noise.median == pytest.approx(3, rel=0.005)
        assert "scaled to the measured noise" in found.origins["variance"]
    assert "the pixels show 8.9" in wrong.warnings[0]
    assert not any("variance" in warning for warning in relative.warnings)


def test_a_given_variance_can_be_remeasured():
    found = measured_frame(2 * noise(), Options(remeasure=("sky",)), variance=4.2, seeing=3)
    assert found.noise.median == pytest.approx(2, rel=0.005)


@pytest.mark.parametrize(
    "kernel",
    [
        np.outer(HALF_PIXEL_LANCZOS, HALF_PIXEL_LANCZOS),
        np.outer([1], HALF_PIXEL_LANCZOS),
        np.outer([0.5, 0.5], [0.3, 0.7]),
        np.outer([1, 2, 3, 2, 1], [1, 2, 3, 2, 1]),
    ],
    ids=["lanczos", "along rows", "bilinear", "finer grid"],
)
def test_resampled_noise_gives_its_autocorrelation(kernel):
    field = scene(shape=(500, 560), star_density=300)
    found = measured_frame(signal.fftconvolve(field.image, kernel / kernel.sum(), "valid"))
    sigma = field.frame.variance**0.5 * np.linalg.norm(kernel) / kernel.sum()
    truth = signal.correlate2d(kernel, kernel) / np.sum(kernel**2)
    assert found.noise.median == pytest.approx(sigma, rel=0.02)
    assert np.abs(fit_stamp(found.correlation, 8) - fit_stamp(truth, 8)).max() < 0.03
    assert lowest_power(found.correlation) > 0


def lowest_power(lags):
    return np.fft.rfft2(np.fft.ifftshift(fit_stamp(lags, 250))).real.min()


@pytest.mark.parametrize("half", [1, 3, 8])
def test_any_lags_get_a_positive_spectrum(half):
    lags = 0.3 * noise((2 * half + 1,) * 2)
    lags += lags[::-1, ::-1]
    lags[half, half] = 1
    mended = with_positive_spectrum(lags)
    assert lowest_power(lags) < 0 < lowest_power(mended)
    assert (mended.shape, mended[half, half]) == (lags.shape, 1)


@pytest.mark.parametrize("waves", [(0.0, 0.11), (0.07, 0.37), (0.02, 0.03), (0.5, 0.23)])
def test_a_readout_pattern_is_left_alone(waves):
    drift = np.cumsum(0.1 * noise((SHAPE[0], 1), 2), axis=0)
    image = noise() + 0.8 * np.sin(2 * np.pi * (waves[0] * X + waves[1] * Y) + drift)
    assert measured_frame(image, seeing=3).correlation is None


def test_noise_can_be_declared_white():
    image = ndimage.shift(noise(), (0.4, 0.4), order=1, mode="wrap")
    assert measured_frame(image, seeing=3).correlation is not None
    found = measured_frame(image, Options(noise="white"), seeing=3)
    assert (found.correlation, found.origins["variance"]) == (None, "measured")


@pytest.mark.parametrize("fwhm", [2, 3, 6])
def test_faint_sources_do_not_pass_for_correlated_noise(fwhm):
    faint = scene(fwhm, star_density=300_000 / fwhm**2, flux=(2 * fwhm**2, 20 * fwhm**2)).image
    bright = scene(fwhm, seed=2, source_noise=False, sky=(0, 0), read_noise=0).image
    assert measured_frame(faint + bright).correlation is None


def test_a_patch_of_one_value_neither_lowers_the_noise_nor_is_used():
    image = 100 + noise()
    image[:, 150:] = 100
    found = measured_frame(image, seeing=3)
    assert full(found.noise, SHAPE) == pytest.approx(1, abs=0.01)
    (box,) = found.dead
    assert 144 <= box.x0 <= 150
    assert box[1:] == (460, 0, 400)


@pytest.mark.parametrize(
    ("image", "given", "words"),
    [
        (np.full(SHAPE, 7.0), {"variance": 1}, "one value"),
        (100 + 0.1 * X + np.sin(Y / 40), {}, "no noise.*SKYVAR"),
        (noise(), {"flags": np.full(SHAPE, BAD, np.uint8)}, "masked"),
        (noise((3, 5)), {}, "too small"),
        (noise(), {}, "no stars.*give a PSF"),
    ],
)
def test_unusable_frames_say_why(image, given, words):
    with pytest.raises(UnusableFrame, match=f"^frame.fits: .*{words}"):
        measured_frame(image, **given)


def test_a_model_without_noise_is_taken_at_its_stated_variance():
    field = scene(source_noise=False, sky=(0, 0), read_noise=0, star_spacing=25)
    found = measured_frame(field.image, variance=100)
    assert found.noise.median == 10
    assert found.fwhm == pytest.approx(3, rel=0.02)
    assert "no noise" in found.warnings[0]


@pytest.mark.parametrize("seed", range(40))
def test_odd_frames_give_a_sound_record_or_our_own_error(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(int(side) for side in np.exp(rng.uniform(1.5, 5.5, 2)))
    knobs = {"star_density": 10 ** rng.uniform(2, 4.7), "hot_pixels": rng.integers(20), "saturation": 5000}
    image = scene(rng.uniform(1, 8), shape, seed=seed, flux=(100, 10 ** rng.uniform(3, 7)), **knobs).image
    image[: rng.integers(shape[0]) * (seed % 3 == 0)] = rng.choice([0, 300, -1e30, 1e30])
    flags = (ndimage.gaussian_filter(rng.random(shape), rng.uniform(0, 5)) < rng.uniform(0.3, 0.52)).astype(np.uint8)
    options = Options(background_scale=rng.choice([None, None, 5, 1e4]), background=rng.choice(["auto", "constant"]))
    try:
        found = measured_frame(image, options, flags, seeing=rng.choice([None, 3]), saturation=rng.choice([None, 2000]))
    except UnusableFrame:
        return
    assert np.isfinite(full(found.sky, shape)).all()
    assert full(found.noise, shape).min() > 0
    assert found.psf.at(0, 0).sum() == pytest.approx(1, abs=1e-4)
    assert 0 < found.psf.enclosed <= 1
    assert np.isfinite([found.stars.x, found.stars.y, found.stars.flux_error, found.stars.position_error]).all()
    assert (found.stars.flux > 0).all()


def test_a_crowded_frame_that_was_resampled_keeps_its_true_variance_plane():
    stars = scene(star_density=15_000, source_noise=False, sky=(0, 0), read_noise=0).image
    image = ndimage.shift(stars + 10 * noise(), (0.3, 0.3), order=1, mode="wrap")
    found = measured_frame(image, sigma=np.full(image.shape, 5.8))
    assert found.noise.median == pytest.approx(5.8) and any("crowded" in warning for warning in found.warnings)
    assert "taken as white" in measured_frame(image).origins["variance"]
