import numpy as np
import pytest

from propercoadd_cli.model.options import Options
from tests.measure.frames import full, measured_frame, noise, scene

SHAPE = 400, 460
Y, X = np.indices(SHAPE)
U, V = X / 230 - 1, Y / 200 - 1


def sky_error(truth, options=None, seed=1):
    """The measured sky less the true one, on a frame of noise 1."""
    return full(measured_frame(truth + noise(seed=seed), options, seeing=3).sky, SHAPE) - truth


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_flat_sky_is_one_number_that_stars_do_not_raise(seed):
    field = scene(seed=seed)
    found = measured_frame(field.image)
    assert found.sky.is_constant
    assert abs(found.sky.median - field.frame.sky) < 0.012 * field.frame.variance**0.5
    assert found.origins["sky"] == "measured, constant"
    assert found.warnings == ()


def test_a_gradient_gets_a_plane_and_no_more():
    assert measured_frame(100 + 5 * U - 3 * V + noise(), seeing=3).origins["sky"] == "measured, polynomial of degree 1"
    assert sky_error(100 + 5 * U - 3 * V).std() < 0.008


@pytest.mark.parametrize(
    "truth",
    [
        100 - 4 * (U**2 + V**2) ** 2,
        100 + 3 * np.exp(-np.hypot(X, Y) / 70),
        100 + 0.5 * np.sin(X / 25) * np.cos(Y / 30),
    ],
    ids=["vignetting", "glow in a corner", "ripples"],
)
def test_an_uneven_sky_is_followed(truth):
    assert sky_error(truth).std() < 0.05


@pytest.mark.parametrize("flux", [4e5, 4e6])
def test_a_galaxy_a_third_of_the_frame_wide_keeps_its_flux(flux):
    field = scene(galaxy_flux=flux, galaxy_radius=19, gradient=0.1)
    taken = full(measured_frame(field.image).sky, SHAPE) - field.frame.background
    assert abs(taken[np.hypot(X - 230, Y - 200) < 5 * 19].sum()) < 0.02 * flux


def test_a_crowded_field_keeps_its_sky_and_its_noise():
    field = scene(star_density=15_000, flux=(50, 1e5))
    found, sigma = measured_frame(field.image), field.frame.variance**0.5
    assert (field.image - field.frame.sky).mean() > 5 * sigma
    assert abs(found.sky.median - field.frame.sky) < 0.12 * sigma
    assert found.noise.median == pytest.approx(sigma, rel=0.02)
    assert found.correlation is None


@pytest.mark.parametrize(("level", "sigma"), [(350.3, 1.1), (12.5, 0.6)])
def test_whole_numbers_with_little_noise(level, sigma):
    image = np.rint(level + sigma * noise())
    found = measured_frame(image, seeing=3)
    assert found.sky.median == pytest.approx(level, abs=0.01)
    assert found.noise.median == pytest.approx(image.std(), rel=0.004)
    assert found.dead == ()


@pytest.mark.parametrize(("offset", "unit"), [(-300, 1), (-30_000, 1), (0, 1e-20), (0, 1e20)])
def test_offset_and_units_change_nothing(offset, unit):
    image = scene().image.astype(float)
    plain, other = measured_frame(image), measured_frame((image + offset) * unit)
    assert other.sky.median / unit - offset == pytest.approx(plain.sky.median, abs=0.01)
    assert other.saturation == np.inf
    assert other.noise.median / unit == pytest.approx(plain.noise.median, rel=1e-4)
    assert other.stars.flux[:20] / unit == pytest.approx(plain.stars.flux[:20], rel=1e-3)


def test_a_small_stamp_with_a_galaxy():
    y, x = np.indices((41, 51))
    found = measured_frame(50 + 30 * np.exp(-np.hypot(x - 25, y - 20) / 2.5) + noise((41, 51)), seeing=3)
    assert found.sky.is_constant
    assert found.sky.median == pytest.approx(50, abs=0.12)
    assert found.noise.median == pytest.approx(1, abs=0.06)
    assert "seeing" in found.origins["psf"]


def test_options_make_the_sky_constant_or_turn_it_off():
    image = 100 + U + noise()
    constant = measured_frame(image, Options(background="constant"), seeing=3).sky
    assert constant.is_constant
    assert constant.median == pytest.approx(100, abs=0.03)
    assert measured_frame(image, Options(background="none"), seeing=3, sky=100).sky.median == 0


def test_the_scale_decides_whether_a_cloud_is_sky():
    cloud = 2 * np.exp(-0.5 * (np.hypot(X - 200, Y - 180) / 30) ** 2)
    assert sky_error(cloud)[180, 200] == pytest.approx(-2, abs=0.05)
    assert sky_error(cloud, Options(background_scale=30))[180, 200] == pytest.approx(0, abs=0.2)


def test_a_given_sky_stands_unless_it_is_to_be_remeasured():
    image = 100 + noise()
    found = measured_frame(image, sky=100.1, variance=1, seeing=3)
    assert (found.sky.median, found.warnings[:-1]) == (100.1, ())
    again = measured_frame(image, Options(remeasure=("sky",)), sky=100.1, seeing=3)
    assert again.sky.median == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize("flip", [np.s_[:], np.s_[::-1, ::-1]])
def test_dark_edges_are_left_out_but_a_steep_gradient_is_not(flip):
    image = 100 + noise()
    image[flip][:6] -= 40
    image[flip][:, -3:] -= 20
    found = measured_frame(image, seeing=3)
    dead = np.zeros(SHAPE, bool)
    for box in found.dead:
        dead[box.slices] = True
    assert np.array_equal(dead[flip], (Y < 8) | (X >= 456))
    assert found.sky.is_constant
    assert measured_frame(100 + 40 * V + noise(), seeing=3).dead == ()


def test_a_galaxy_keeps_its_flux_on_a_vignetted_sky():
    radius = np.hypot(X - 210, Y - 190)
    galaxy = 20 * np.exp(-radius / 16)
    vignetting = 100 - 2 * (U**2 + V**2) ** 2
    taken = sky_error(vignetting + galaxy) + galaxy
    assert abs(taken[radius < 75].sum()) < 0.03 * galaxy.sum()


def test_faint_bad_columns_are_left_out_without_a_warning():
    field = scene(shape=(700, 460))
    sigma = field.frame.variance**0.5
    field.image[300:, 100] += sigma
    field.image[:, 250:252] -= sigma
    field.image[100:190, 400] += 20 * sigma  # as short as a trailed star
    found = measured_frame(field.image)
    assert sorted((box.x0, box.y0 <= 300, box.y1) for box in found.dead) == [(x, True, 700) for x in (100, 250, 251)]
    assert found.warnings == ()
    assert "columns" in found.origins["mask"]
