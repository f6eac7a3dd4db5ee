"""Gaps are filled so that the PSF holds, and outliers go while stars stay."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.gaps import partial_coverage
from propercoadd_cli import MaskBit, coadd_arrays
from propercoadd_cli.combine.arrays import coadd_layers
from propercoadd_cli.model.options import DEFAULT_REGULARIZE
from propercoadd_cli.simulate.turbulence import speckle_psf
from tests.combine.skies import fit_star, frames, significance, stamp, turn, warped_layer

SHAPE = (180, 220)
FWHMS = (2.2, 2.8, 3.2, 3.7, 4.4, 5.2)
UNIT = [1] * len(FWHMS)


def masks_with(where, indices):
    masks = np.zeros((len(FWHMS), *SHAPE), bool)
    for index in indices:
        masks[index][where] = True
    return list(masks)


@pytest.mark.parametrize("frame", [0, 5])
def test_a_masked_column_through_a_star_keeps_its_flux(frame):
    images, psfs = frames(SHAPE, [(100, 90, 1e5)], FWHMS)
    images[frame][:, 100] = -1e4
    coadd = coadd_arrays(images, psfs, UNIT, masks=masks_with(np.s_[:, 100], [frame]))
    assert fit_star(coadd, 100, 90)[0] == pytest.approx(1e5, rel=0.004)
    assert (coadd.nframes[20, 100], coadd.mask[20, 100], coadd.mask[20, 101]) == (5, MaskBit.FILLED, 0)
    assert coadd.f_r[20, 100] < coadd.f_r[20, 101]


@pytest.mark.parametrize(("frame", "columns"), [(0, 1), (0, 3), (1, 3), (5, 3)])
@pytest.mark.parametrize("flux", [100, 200, 500])
def test_a_masked_column_leaves_a_middling_star_within_its_error(frame, columns, flux):
    images, psfs = frames(SHAPE, [(150, 90, flux)], FWHMS, noise=0)
    masks = masks_with(np.s_[:, 150 - columns // 2 : 151 + columns // 2], [frame])
    fitted, error, _ = fit_star(coadd_arrays(images, psfs, UNIT, masks=masks), 150, 90)
    assert fitted == pytest.approx(flux, abs=error)


@pytest.mark.parametrize(("frame", "flux"), [(0, 200), (0, 500), (4, 1000), (19, 3000)])
@pytest.mark.parametrize(("cosmic_ray", "tolerance"), [(0, 0.003), (500, 0.01)])
def test_a_masked_column_in_one_of_many_frames_keeps_the_flux(frame, flux, cosmic_ray, tolerance):
    images, psfs = frames((100, 100), [(50, 50, flux)], np.linspace(2.6, 5.2, 20), noise=0)
    images[7][20, 80] += cosmic_ray  # a cell with outliers is refilled once anyway, which a slight gap is left at
    masks = np.zeros((20, 100, 100), bool)
    masks[frame, 40:60, 49:52] = True
    coadd = coadd_arrays(images, psfs, [1] * 20, masks=list(masks))
    assert fit_star(coadd, 50, 50)[0] == pytest.approx(flux, rel=tolerance)


def test_stars_along_a_masked_column_scatter_as_their_errors_say():
    stars = [(x, y, 120) for x in range(30, 200, 32) for y in range(25, 160, 26)]
    images, psfs = frames(SHAPE, stars, FWHMS)
    masks = masks_with(np.s_[:, 30:200:32], [0])
    coadd = coadd_arrays(images, psfs, UNIT, masks=masks)
    fitted, errors, _ = np.array([fit_star(coadd, x, y) for x, y, _ in stars]).T
    pulls = (fitted - 120) / errors
    assert abs(pulls.mean()) < 0.6
    assert pulls.std() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("absent", [(0,), (1,), (2, 3, 4, 5)])
def test_a_masked_column_through_a_star_keeps_its_flux_in_a_partly_covered_cell(absent, columns):
    images, psfs = frames(SHAPE, [(150, 90, 1e5)], FWHMS)
    masks = masks_with(np.s_[:, :30], absent)
    masks[0][:, 150 : 150 + columns] = True
    assert fit_star(coadd_arrays(images, psfs, UNIT, masks=masks), 150, 90)[0] == pytest.approx(1e5, rel=0.004)


# The rows of the table in docs/method.md: how far bright and faint fluxes, their scatter and R's noise may be from 1.
PARTIAL_COVERAGE = {
    (5,): (0.001, 0.005, 0.04, 0.02),
    (0,): (0.001, 0.015, 0.04, 0.11),
    (1, 3, 5): (0.001, 0.005, 0.04, 0.06),
    (1, 2, 3, 4, 5): (0.002, 0.01, 0.07, 0.14),
    (0, 1, 2): (0.012, 0.04, 0.06, 0.12),
    (0, 1, 2, 3, 4): (0.04, 0.1, 0.1, 0.3),
}


@pytest.mark.parametrize("absent", PARTIAL_COVERAGE)
def test_partial_coverage_has_true_fluxes_and_true_errors(absent):
    for figure, allowed in zip(partial_coverage(absent), PARTIAL_COVERAGE[absent], strict=True):
        assert figure == pytest.approx(1, abs=allowed)


@pytest.mark.parametrize("absent", [(0,), (5,), (0, 2, 4), (1, 3, 5)])
def test_stars_too_faint_to_see_keep_their_flux_where_few_frames_reach(absent):
    images, psfs = frames(SHAPE, [(60, 25, 10)], FWHMS, noise=0)
    coadd = coadd_arrays(images, psfs, UNIT, masks=masks_with(np.s_[:, :150], absent))
    assert fit_star(coadd, 60, 25)[0] == pytest.approx(10, rel=0.02)


@pytest.mark.parametrize("absent", [(0,), (0, 2, 4), (0, 1, 2)])
def test_a_bright_star_whose_psf_is_a_little_wrong_grows_no_rings_where_few_frames_reach(absent):
    images, _ = frames(SHAPE, [(60.4, 60.3, 1e5)], FWHMS)
    psfs = [stamp(1.07 * fwhm).T for fwhm in FWHMS]
    assert coadd_arrays(images, psfs, UNIT, masks=masks_with(np.s_[:, :150], absent), reject=False).r.min() > -7


@pytest.mark.parametrize("flux", [200, 1e5])
def test_a_distant_cosmic_ray_does_not_move_a_masked_star(flux):
    images, psfs = frames(SHAPE, [(100, 90, flux)], FWHMS)
    masks = masks_with(np.s_[:, 99:102], [0])
    before = fit_star(coadd_arrays(images, psfs, UNIT, masks=masks), 100, 90)[0]
    images[3][90:93, 142:145] += 3000
    assert fit_star(coadd_arrays(images, psfs, UNIT, masks=masks), 100, 90)[0] == pytest.approx(before, rel=2e-4)


def test_pixels_without_data_are_zero_and_the_damage_is_local():
    images, psfs = frames(SHAPE, [(100, 90, 1e4)], FWHMS)
    whole = coadd_arrays(images, psfs, UNIT)
    for image in images:
        image[30:40, 30:50] = np.nan
    holed = coadd_arrays(images, psfs, UNIT)
    hole = np.s_[30:40, 30:50]
    assert not (holed.r[hole].any() or holed.f_r[hole].any() or holed.nframes[hole].any())
    assert (holed.mask[hole] == MaskBit.NO_DATA).all()
    np.testing.assert_allclose(holed.r[55:], whole.r[55:], atol=0.02)


@pytest.mark.parametrize("count", [3, 6])
@pytest.mark.parametrize("frame", [0, 2])
def test_outliers_of_every_kind_go(count, frame):
    images, psfs = frames(SHAPE, [(50, 50, 3e4)], FWHMS[:count])
    clean = coadd_arrays(images, psfs, UNIT[:count])
    y, x = np.mgrid[: SHAPE[0], : SHAPE[1]]
    images[frame][20, 100:106] += 3000  # a cosmic ray
    images[frame][53, 54] += 1500  # another, on a star
    images[frame][80, 30] += 12  # a warm pixel
    images[frame][80, 180] -= 60  # a cold one
    images[frame][100, 100] = 1e30
    images[frame] += 40 * np.exp(-0.5 * ((y - 120 - 0.1 * x) / 1.5) ** 2)  # a bright trail
    images[frame] += 3 * np.exp(-0.5 * ((y - 150 - 0.1 * x) / 2) ** 2)  # one that no single pixel shows
    coadd = coadd_arrays(images, psfs, UNIT[:count])
    assert (coadd.mask[[20, 53, 80, 80, 130], [103, 54, 30, 180, 100]] & MaskBit.REJECTED).all()
    assert significance(coadd)[:, 75:].max() < 5
    assert fit_star(coadd, 50, 50)[0] == pytest.approx(fit_star(clean, 50, 50)[0], rel=0.005)
    assert sum(row.rejected for row in coadd.inputs) < 1.02 * coadd.inputs[frame].rejected


@pytest.mark.parametrize("frame", [0, 3])
def test_a_cosmic_ray_on_a_star_goes_where_typical_frames_are_left(frame):
    images, psfs = frames(SHAPE, [(60, 25, 1e4)], np.geomspace(2.4, 5.5, 12))
    images[frame][19:26, 60] += 0.8 * images[frame].max()
    for absent in (1, 4, 6, 8, 11):
        images[absent][:50] = np.nan
    assert fit_star(coadd_arrays(images, psfs, [1] * 12), 60, 25)[0] == pytest.approx(1e4, rel=0.01)


@pytest.mark.parametrize("absent", [(0,), (0, 1, 2), (5,), (3, 4, 5), (0, 5), (1, 2, 3)])
def test_no_partly_covered_star_is_taken_for_an_outlier(absent):
    rng = np.random.default_rng(2)
    stars = [(30 + 32 * (k % 6) + rng.random(), 30 + 40 * (k // 6), 10 ** (2.7 + k / 9)) for k in range(24)]
    images, psfs = frames(SHAPE, stars, FWHMS)
    coadd = coadd_arrays(images, psfs, UNIT, masks=masks_with(np.s_[:110], absent))
    assert not (coadd.mask & MaskBit.REJECTED).any()


@pytest.mark.parametrize("left", [(1, 3, 5), (2, 3, 4), (9, 16, 22)])
def test_any_three_frames_of_a_deep_stack_outvote_a_cosmic_ray_and_spare_a_star(left):
    images, psfs = frames(SHAPE, [(190, 93, 2e4)], FWHMS * 4)
    for index in set(range(len(images))) - set(left):
        images[index][90:97] = np.nan
    for index, x, height in zip(left * 3, range(15, 160, 17), np.geomspace(20, 500, 9), strict=True):
        images[index][92:95, x : x + 3] += height
    coadd = coadd_arrays(images, psfs, [1] * len(images))
    assert (coadd.nframes[93, 15:160:17] == 2).all()
    assert abs(significance(coadd)[85:102, :165]).max() < 5
    assert not (coadd.mask[85:102, 180:200] & MaskBit.REJECTED).any()


def test_star_cores_survive_threefold_seeing_and_dithers():
    rng = np.random.default_rng(1)
    stars = [(30 + 32 * (k % 6), 30 + 40 * (k // 6), 10 ** (1.5 + k / 5)) for k in range(24)]
    layers = tuple(
        warped_layer(SHAPE, stars, fwhm, turn(angle), rng.uniform(-4, 4, 2), rng)
        for fwhm, angle in zip((2.2, 5, 5.5, 6, 6.6), (0, 1, 0, 2, 180), strict=True)
    )
    kept, tested = (coadd_layers(layers, SHAPE, reject, DEFAULT_REGULARIZE) for reject in (False, True))
    for x, y, _ in stars:
        flux, error, _ = fit_star(kept, x, y)
        assert fit_star(tested, x, y)[0] == pytest.approx(flux, rel=0.001, abs=0.1 * error)


def test_a_star_saturated_in_some_frames_is_whole_and_in_all_frames_is_flagged():
    rng = np.random.default_rng(2)
    stars = [(60, 60, 1e4), (150, 120, 3e5)]
    layers = [warped_layer(SHAPE, stars, fwhm, np.eye(2), (0, 0), rng) for fwhm in FWHMS]
    for layer in layers:
        np.minimum(layer.windows.image, 800, out=layer.windows.image)
    coadd = coadd_layers(tuple(replace(layer, saturation=800) for layer in layers), SHAPE, True, DEFAULT_REGULARIZE)
    assert 0 < coadd.nframes[60, 60] < len(FWHMS)
    assert fit_star(coadd, 60, 60)[0] == pytest.approx(1e4, rel=0.01)
    assert coadd.mask[60, 60] == MaskBit.FILLED | MaskBit.PARTLY_SATURATED
    assert coadd.mask[120, 150] & MaskBit.SATURATED
    assert 800 <= coadd.r[120, 150] / coadd.f_r[120, 150] < 3e5 * coadd.p_r.max()  # a lower limit
    assert coadd.r.min() > -6


def test_speckles_are_not_outliers():
    rng = np.random.default_rng(3)
    psfs = [speckle_psf(129, 10, 2.5, rng) for _ in range(12)]
    images = [np.pad(1e5 * psf, 10) + rng.normal(size=(149, 149)) for psf in psfs]
    coadd = coadd_arrays(images, psfs, [1] * 12)
    assert sum(row.rejected for row in coadd.inputs) == 0
    assert fit_star(coadd, 74, 74)[0] == pytest.approx(1e5, rel=0.005)


@pytest.mark.parametrize("frame", [0, 3])
@pytest.mark.parametrize("degrees", [0, 35, 90])
def test_a_trail_adds_no_light_to_the_star_that_it_crosses(frame, degrees):
    images, psfs = frames(SHAPE, [(110, 90, 2e4), (40, 160, 2e4)], FWHMS)
    y, x = np.indices(SHAPE)
    across = (y - 90) * np.cos(np.radians(degrees)) - (x - 110) * np.sin(np.radians(degrees))
    images[frame] += 40 * np.exp(-0.5 * (across / 1.5) ** 2)
    coadd = coadd_arrays(images, psfs, UNIT)
    assert fit_star(coadd, 110, 90)[0] == pytest.approx(2e4, rel=0.002)
    assert coadd.mask[90, 110] & MaskBit.REJECTED
    assert not coadd.mask[150:170, 30:50].any()
