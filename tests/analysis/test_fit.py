import numpy as np
import pytest
from scipy.signal import convolve2d

from propercoadd_cli.analysis.detect import detect
from propercoadd_cli.analysis.fit import fit
from propercoadd_cli.analysis.flags import SourceFlag
from propercoadd_cli.analysis.likelihood import log_likelihood, predict
from propercoadd_cli.analysis.sersic import sersic_transform
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.coadd import MaskBit
from tests.analysis.skies import blurred_galaxy, lattice, model_coadd, nearest, rms, stamp

GALAXY = ("flux", "x", "y", "radius", "ratio", "angle", "sersic")


def test_forced_photometry_is_unbiased_down_to_nothing():
    stars = lattice((300, 400), 17, [0, 10, 0, 5000])
    table = fit(model_coadd(stars, (300, 400), widths=(3, 4)), *(stars[:, 1:] + 1).T, fixed=True, alternatives=())
    pulls = (table["flux"] - stars[:, 0]) / table["flux_err"]
    assert rms(pulls) == pytest.approx(1, abs=0.1) and abs(pulls.mean()) < 0.15
    np.testing.assert_allclose([table["x"], table["y"]], (stars[:, 1:] + 1).T, atol=1e-9)
    assert np.isnan(table["mag"][table["flux"] < 0]).all()


def test_each_kind_of_source_picks_its_model():
    light = blurred_galaxy((80, 240), 3.2, 3000, 150, 40, 3, 0.6, 40, 1)
    stars = [(3000, 30.3, 40.2), (3000, 90, 40), (1200, 92.5, 38)]
    table = fit(model_coadd(stars, light.shape, light=light), [31, 92, 151, 211, 500, np.nan], [41] * 6)
    assert list(table["best"]) == ["point", "pair", "galaxy", "empty", "none", "none"]
    assert table["lnl_pair"][1] > table["lnl_galaxy"][1] > table["lnl_point"][1] > 0
    assert np.isnan(table["flux"][4:]).all() and (table["flags"][4:] == SourceFlag.NO_DATA).all()


def test_the_errors_of_a_pair_are_true():
    first = lattice((200, 320), 40, [2500])
    second = first * [0.4, 1, 1] + [0, 2.4, -1.8]
    table = fit(model_coadd(np.vstack([first, second]), (200, 320)), *(first[:, 1:] + 1.5).T, alternatives=["pair"])
    truths = [*(first + [0, 1, 1]).T, *(second + [0, 1, 1]).T, 3.0]
    for name, truth in zip(("flux1", "x1", "y1", "flux2", "x2", "y2", "sep"), truths, strict=True):
        assert rms((table[f"pair_{name}"] - truth) / table[f"pair_{name}_err"]) == pytest.approx(1, abs=0.35), name


def test_the_errors_of_a_galaxy_are_true():
    truth = (4000, 24.3, 23.6, 3.0, 0.5, 125, 1.2)
    light = np.tile(blurred_galaxy((48, 48), 3.2, *truth), (5, 8))
    y, x = 48 * np.mgrid[:5, :8].reshape(2, -1)
    table = fit(model_coadd(shape=light.shape, light=light), x + 25, y + 25, alternatives=["galaxy"])
    for name, value, shift in zip(GALAXY, truth, (0, x + 1, y + 1, 0, 0, 0, 0), strict=True):
        pulls = (table[f"galaxy_{name}"] - value - shift) / table[f"galaxy_{name}_err"]
        assert rms(pulls) == pytest.approx(1, abs=0.35), name


@pytest.mark.parametrize("truth", [(2e5, 60.3, 59.6, 9, 0.7, 30, 3.0), (1e5, 60.3, 59.6, 12, 0.3, 160, 0.5)])
def test_a_large_galaxy_across_two_cells(truth):
    light = np.hstack(
        [blurred_galaxy((120, 120), width, *truth)[:, part] for width, part in ((3, np.s_[:60]), (4, np.s_[60:]))]
    )
    (row,) = fit(model_coadd(shape=light.shape, light=light, widths=(3, 4)), [61], [61], alternatives=["galaxy"])
    np.testing.assert_allclose(
        [row[f"galaxy_{name}"] for name in GALAXY], np.add(truth, [0, 1, 1, 0, 0, 0, 0]), rtol=0.02
    )


def test_listed_neighbours_are_fitted_together_unless_alone():
    coadd = model_coadd([(5000, 50, 60), (500, 53, 60)])
    x, y = [51, 54, 51], [61, 61, 61]
    together, alone = (fit(coadd, x, y, fixed=True, alternatives=(), alone=flag) for flag in (False, True))
    np.testing.assert_allclose(together["flux"], [5000, 500, 5000], atol=25)
    assert (together["flags"] == SourceFlag.BLENDED).all()
    assert alone["flux"][1] > 1500 and alone["flux_err"][1] < together["flux_err"][1]


def test_a_heavily_saturated_star_gets_no_flux_and_biases_no_neighbour():
    table = fit(model_coadd([(1e10, 50, 50), (900, 71, 50)], saturation=100), [51, 72], [51, 51], alternatives=())
    assert list(table["best"]) == ["none", "point"] and table["flags"][0] == SourceFlag.SATURATED
    assert table["flux"][1] == pytest.approx(900, abs=20)


def test_the_likelihood_of_any_image():
    coadd = model_coadd([(900, 99, 70)], widths=(3, 4.5), f_r=np.linspace(0.5, 1, 200) * (np.arange(200) > 9))
    sky = np.random.default_rng(1).normal(size=coadd.r.shape)
    blurred = np.hstack([convolve2d(sky, stamp(3), "same")[:, :100], convolve2d(sky, stamp(4.5), "same")[:, 100:]])
    np.testing.assert_allclose(predict(coadd, sky), coadd.f_r * blurred, atol=1e-6)

    (row,) = fit(coadd, [100], [71], fixed=True, alternatives=())
    star = np.zeros(coadd.r.shape)
    empty = log_likelihood(coadd, star)
    star[70, 99] = row["flux"]
    assert log_likelihood(coadd, star) - empty == pytest.approx(row["lnl_point"], rel=1e-6)
    with pytest.raises(CoaddError, match="must have the coadd's"):
        log_likelihood(coadd, star.T)


def test_sersic_transforms_match_the_two_closed_forms():
    k = np.linspace(0, 12, 200)
    np.testing.assert_allclose(sersic_transform(0.5, k**2)[0], np.exp(-(k**2) / (4 * np.log(2))), atol=3e-5)
    np.testing.assert_allclose(sersic_transform(1.0, k**2)[0], (1 + (k / 1.678347) ** 2) ** -1.5, atol=3e-5)


@pytest.mark.parametrize("fixed", [True, False])
def test_stars_on_a_galaxy_are_measured_above_it(fixed):
    light = blurred_galaxy((160, 160), 3.2, 2e5, 80, 80, 30, 0.9, 0, 1)
    angle = np.arange(8) * np.pi / 4
    stars = np.column_stack([np.full(8, 150), 80 + 35 * np.cos(angle), 80 + 35 * np.sin(angle)])
    unlisted = stars[:4] * [30, 1, 1] + [0, 8.4, 2]
    table = fit(model_coadd([*stars, *unlisted], light.shape, light=light), *(stars[:, 1:] + 1).T, fixed=fixed)
    assert (table["flags"] & SourceFlag.ON_DIFFUSE_LIGHT).all() and (table["best"][4:] == "point").all()
    assert rms((table["flux"] - 150) / table["flux_err"]) < 1.7


def test_an_unlisted_neighbour_is_not_diffuse_light():
    (row,) = fit(model_coadd([(300, 50, 60), (3000, 59.3, 63)]), [51], [61], fixed=True, alternatives=())
    assert row["flags"] == 0 and row["flux"] == pytest.approx(300, abs=20)


def test_forced_fluxes_in_a_cluster_converge_and_have_true_errors():
    rng = np.random.default_rng(3)
    stars = np.column_stack([rng.uniform(200, 3000, 400), rng.normal(75, 16, (400, 2))])
    table = fit(model_coadd(stars), *(stars[:, 1:] + 1).T, fixed=True, alternatives=())
    assert not (table["flags"] & SourceFlag.UNCONVERGED).any()
    assert rms((table["flux"] - stars[:, 0]) / table["flux_err"]) == pytest.approx(1, abs=0.2)


def test_a_star_saturated_in_some_frames_has_its_own_flag():
    coadd = model_coadd([(3000, 50, 60)])
    coadd.mask[60, 50] = MaskBit.PARTLY_SATURATED
    assert fit(coadd, [51], [61], alternatives=())["flags"][0] == detect(coadd)["flags"][0] == 256


def test_a_flux_from_the_wings_has_the_error_of_the_wings():
    stars = lattice((120, 180), 60, [5e4, 1e5, 3e5])
    coadd = model_coadd(stars, (120, 180), true_width=1.03, saturation=2000)
    for table in (fit(coadd, *(stars[:, 1:] + 1).T, alternatives=()), nearest(detect(coadd), stars)[0]):
        assert 0.3 < rms((table["flux"] - stars[:, 0]) / table["flux_err"]) < 2
