from dataclasses import replace

import numpy as np
import pytest
from astropy.wcs import WCS

from propercoadd_cli.analysis import piece
from propercoadd_cli.analysis.catalogue import caveats
from propercoadd_cli.analysis.detect import detect, score_map
from propercoadd_cli.analysis.flags import SourceFlag
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.coadd import MaskBit
from tests.analysis.skies import blurred_galaxy, lattice, model_coadd, nearest, rms, stamp


def assert_true_errors(table, stars, within=0.15):
    rows, _ = nearest(table, stars)
    for name, truth in zip(("flux", "x", "y"), (stars + [0, 1, 1]).T, strict=True):
        assert rms((rows[name] - truth) / rows[f"{name}_err"]) == pytest.approx(1, abs=within), name


def test_errors_are_true_across_steps_in_psf_and_depth():
    shape = (400, 440)
    stars = lattice(shape, 20, [250, 1000, 20_000])
    f_r = np.where(np.arange(440) % 170 < 71, 0.5, 1.0) * np.linspace(1, 0.7, 400)[:, None]
    table = detect(model_coadd(stars, shape, widths=(3.2, 4.0, 3.0, 3.6), f_r=f_r))
    assert len(table) == len(stars)
    assert_true_errors(table, stars)
    assert not table["flags"].any()
    assert (np.diff(table["snr"]) <= 0).all()


def test_blank_sky_has_the_peaks_that_gaussian_noise_predicts():
    threshold, width, shape = 3.5, 3.2, (1000, 1000)
    coadd = model_coadd(shape=shape, widths=(width,))
    # The density of peaks of a smooth Gaussian field, from the second moments of its power spectrum.
    power = np.abs(np.fft.fft2(stamp(width), (128, 128))) ** 2
    k = 2 * np.pi * np.array(np.meshgrid(*[np.fft.fftfreq(128)] * 2)).reshape(2, -1)
    roughness = np.sqrt(np.linalg.det((k * power.ravel()) @ k.T / power.sum()))
    expected = np.prod(shape) * roughness * threshold * np.exp(-(threshold**2) / 2) / (2 * np.pi) ** 1.5
    table = detect(coadd, threshold)
    assert expected > 100
    assert abs(len(table) - expected) < 3 * np.sqrt(expected)
    assert table["snr"].min() >= threshold
    assert score_map(coadd).std() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("fwhms", "ratio"), [(0.8, 1), (1.0, 2.5), (1.3, 10), (2.0, 1), (2.2, 50)])
def test_neighbours_do_not_bias_each_other(fwhms, ratio):
    first = lattice((200, 240), 40, [6000])
    angle = np.arange(len(first))
    second = first + fwhms * 3.2 * np.column_stack([0 * angle, np.cos(angle), np.sin(angle)])
    stars = np.vstack([first, second / [ratio, 1, 1]])
    table = detect(model_coadd(stars, (200, 240), seed=int(10 * fwhms)))
    assert len(table) == len(stars)
    assert_true_errors(table, stars, within=0.35)
    assert (table["flags"] == SourceFlag.BLENDED).mean() > 0.9


def test_a_crowded_field():
    rng = np.random.default_rng(3)
    stars = np.column_stack([10 ** rng.uniform(2.2, 4, 400), *rng.uniform(5, 295, (2, 400))])
    table = detect(model_coadd(stars, (300, 300)))
    rows, distance = nearest(table, stars)
    pulls = np.abs(rows["flux"] - stars[:, 0]) / rows["flux_err"]
    assert np.mean((distance < 1) & (pulls < 3)) > 0.87
    assert np.sum(nearest_star_distance(table, stars) > 3) == 0


def nearest_star_distance(table, stars):
    return np.hypot(table["x"].data[:, None] - 1 - stars[:, 1], table["y"].data[:, None] - 1 - stars[:, 2]).min(axis=1)


@pytest.mark.parametrize("saturation", [np.inf, 2000])
@pytest.mark.parametrize(("true_width", "true_beta"), [(1.0, 4.0), (1.04, 4.0), (0.95, 4.0), (1.05, 2.8)])
def test_wings_make_no_sources_even_if_the_psf_is_off(true_width, true_beta, saturation):
    stars = lattice((180, 240), 60, [1e3, 1e4, 1e5, 1e6])
    table = detect(model_coadd(stars, (180, 240), true_width=true_width, true_beta=true_beta, saturation=saturation))
    rows, distance = nearest(table, stars)
    assert len(table) == len(stars) and distance.max() < 0.5
    assert np.array_equal(rows["flags"] & SourceFlag.SATURATED > 0, stars[:, 0] * stamp(3.2).max() > saturation)
    if (true_width, true_beta) == (1, 4):  # the wings alone give a saturated star's flux
        np.testing.assert_allclose(rows["flux"], stars[:, 0], rtol=0.02)


@pytest.mark.parametrize(
    "galaxy", [(1e5, 22, 0.7, 30, 0.5), (1e6, 20, 0.7, 30, 4), (1e5, 8, 0.15, 120, 1), (2e3, 3, 0.4, 70, 1)]
)
def test_a_galaxy_is_one_extended_source(galaxy):
    light = blurred_galaxy((140, 150), 3.2, galaxy[0], 75.3, 69.6, *galaxy[1:])
    (row,) = detect(model_coadd(shape=light.shape, light=light))
    assert row["flags"] & SourceFlag.EXTENDED
    assert np.hypot(row["x"] - 76.3, row["y"] - 70.6) < 2


@pytest.mark.parametrize("peak", [3e4, 3e5, 3e6, 3e7])
def test_a_saturated_star_with_a_halo_and_a_bleed_trail_is_one_source(peak):
    y, x = np.indices((150, 200))
    light = peak / (1 + (np.hypot(x - 100, y - 75) / 3) ** 2) ** 2
    light[45:100, 100] += 3000
    table = detect(model_coadd([(3000, 30, 30)], light=light, saturation=3000))
    assert list(table["flags"] & SourceFlag.SATURATED) == [2, 0]
    assert nearest(table, [(0, 100, 75), (0, 30, 30)])[1].max() < 1


def test_stars_on_a_galaxy_are_measured_above_it():
    light = blurred_galaxy((160, 160), 3.2, 2e5, 80, 80, 30, 0.9, 0, 1)
    angle = np.arange(8) * np.pi / 4
    stars = np.column_stack([np.full(8, 150), 80 + 35 * np.cos(angle), 80 + 35 * np.sin(angle)])
    table = detect(model_coadd(stars, light.shape, light=light))
    rows, _ = nearest(table, stars)
    assert len(table) == 9
    assert (rows["flags"] == SourceFlag.ON_DIFFUSE_LIGHT).all()
    assert_true_errors(table, stars, within=0.7)


def test_tiles_leave_no_seam(monkeypatch):
    stars = lattice((200, 300), 25, [100, 3000])
    stars[:, 1:] += 12
    stars[:3, 1:] = (99.5, 12), (199.499, 62.2), (99.5, 99.5)
    stars = np.delete(stars, [3, 31, 39], axis=0)
    coadd = model_coadd(stars, (200, 300))
    whole, whole_map = detect(coadd), score_map(coadd)
    monkeypatch.setattr(piece, "TILE", 100)
    tiled = detect(coadd)
    assert len(tiled) == len(whole)
    rows, distance = nearest(tiled, np.column_stack([whole["flux"], whole["x"] - 1, whole["y"] - 1]))
    assert distance.max() < 0.05
    assert np.abs((rows["flux"] - whole["flux"]) / whole["flux_err"]).max() < 0.2
    np.testing.assert_allclose(score_map(coadd), whole_map, atol=1e-3)


def test_sky_positions_magnitudes_and_mask_flags():
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ["GLON-TAN", "GLAT-TAN"], [0, 0], [41, 31]
    wcs.wcs.cdelt = [-1e-4, 1e-4]
    stars = [(1e4, 40, 30), (5e3, 100, 80), (3e3, 150, 40), (2e3, 1, 120)]
    coadd = model_coadd(stars, wcs=wcs, zeropoint=25.0)
    coadd.mask[81, 99], coadd.mask[40, 150], coadd.mask[40, 40] = MaskBit.FILLED, MaskBit.REJECTED, MaskBit.FILLED
    table = detect(coadd)
    assert list(table["flags"]) == [0, SourceFlag.FILLED, SourceFlag.REJECTED, SourceFlag.NO_DATA]
    assert (table["ra"][0], table["dec"][0]) == pytest.approx((266.404988, -28.936178), abs=1e-5)  # l = b = 0
    assert table["mag"][0] == pytest.approx(15, abs=0.003)
    bare = detect(replace(coadd, wcs=None, zeropoint=None))
    assert np.isnan([bare["ra"], bare["dec"], bare["mag"]]).all()


@pytest.mark.parametrize("unit", [1e-20, 1e15])
def test_any_flux_unit(unit):
    coadd = model_coadd([(3000, 50.2, 60.7), (1000, 53.5, 62.0)])
    plain, scaled = detect(coadd), detect(replace(coadd, f_r=coadd.f_r / np.float32(unit)))
    for name in ("flux", "flux_err"):
        np.testing.assert_allclose(scaled[name] / unit, plain[name], rtol=1e-3)


def test_a_shallow_part_beside_a_very_deep_one():
    f_r = np.where(np.arange(240) < 80, 300.0, 1.0)
    stars = [(1, 40, 30), (300, 200, 30)]
    assert nearest(detect(model_coadd(stars, (60, 240), widths=(3, 3, 3), f_r=f_r)), stars)[1].max() < 0.3


def test_nothing_to_find():
    for f_r in (1.0, 0.0, np.arange(200) > 197):
        table = detect(model_coadd(f_r=f_r))
        assert len(table) == 0 and "flags" in table.colnames
    with pytest.raises(CoaddError, match="would list noise"):
        detect(model_coadd(), 1.0)


def test_an_unknown_gain_is_told():
    coadd = model_coadd(widths=(3, 3), f_r=np.arange(200) < 100)
    coadd.psfs.photon_noise[1] = np.nan  # a cell with no data
    assert caveats(coadd) == ()
    coadd.psfs.photon_noise[0] = np.nan
    assert "No gain is known, so" in caveats(coadd)[0]


def test_noise_that_is_not_1_is_told():
    assert caveats(model_coadd()) == caveats(replace(model_coadd(), noise=1.03)) == ()
    assert "measured as 1.30" in caveats(replace(model_coadd(), noise=1.3))[0]


@pytest.mark.parametrize("second", [3e4, 3e5, 3e7])
def test_stars_that_share_a_bleed_trail_are_both_listed(second):
    light, stars = np.zeros((150, 200)), [(1e8, 100, 45), (second, 100.4, 100)]
    light[15:135, 100] = 3000
    table = detect(model_coadd(stars, light=light, saturation=3000))
    assert len(table) == 2 and nearest(table, stars)[1].max() < 1


def test_stars_whose_spoiled_pixels_touch_are_both_listed():
    stars = [(1e6, 80.3, 70), (4e5, 98, 78.4)]
    coadd = model_coadd(stars, saturation=3000)
    coadd.mask[58:83, 68:93] = coadd.mask[67:90, 87:110] = SourceFlag.SATURATED
    table = detect(coadd)
    assert len(table) == 2 and nearest(table, stars)[1].max() < 0.5


@pytest.mark.parametrize("true_width", [1, 0.7])
def test_no_row_in_a_cluster_outshines_the_score_map(true_width):
    rng = np.random.default_rng(2)
    stars = np.column_stack([300 * rng.uniform(size=300) ** -1.2, rng.normal(50, 9, (300, 2))])
    coadd = model_coadd(stars, (100, 100), true_width=true_width)
    table, score = detect(coadd), score_map(coadd)
    there = score[np.round(table["y"] - 1).astype(int), np.round(table["x"] - 1).astype(int)]
    assert len(table) > 20 and (table["snr"] < 1.3 * there + 3).all()
