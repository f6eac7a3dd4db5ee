"""PSF stamps and PSFEx models, against the profile that they sample."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from propercoadd_cli.io.psfex import write_psfex
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.psf import PolynomialPsf, fit_stamp
from propercoadd_cli.simulate.turbulence import speckle_psf
from tests.io.frame_files import assert_refused, extension, gaussian, psfex, read, save

TRUTH = gaussian()


def assert_same(stamp, truth=TRUTH, tolerance=1e-5):
    assert stamp.shape[0] == stamp.shape[1] and stamp.shape[0] % 2 and stamp.sum() == pytest.approx(1, abs=1e-5)
    assert abs(fit_stamp(stamp, 10) - truth).max() < tolerance * truth.max()


@pytest.mark.parametrize("stamp", [TRUTH * 1e-25, gaussian((22, 22)), gaussian((24, 19)) * 7, gaussian((21, 30))[None]])
def test_stamps_of_any_shape_and_sum(tmp_path, stamp):
    frame = read(save(tmp_path / "a.fits", None, extension("PSF", stamp)))
    assert_same(frame.psf.at(0, 0))
    assert frame.warnings == () and frame.origins["psf"] == "extension PSF"


@pytest.mark.parametrize(
    ("shape", "offset"), [((24, 24), (-0.5, -0.5)), ((27, 27), (2.0, -1.0)), ((25, 25), (0.0, 0.4))]
)
def test_off_centre_stamp_is_moved_and_reported(tmp_path, shape, offset):
    frame = read(save(tmp_path / "a.fits", None, extension("PSF", gaussian(shape, offset=offset))))
    assert_same(frame.psf.at(0, 0), tolerance=2e-3)
    assert f"{offset[1]:+.2f}) pixels and was moved" in frame.warnings[0]


@pytest.mark.parametrize("core", [0.0, -0.5])
def test_lopsided_stamp_is_kept_if_its_core_or_its_light_is_central(tmp_path, core):
    stamp = 0.9 * gaussian(offset=(core, 0)) + 0.1 * gaussian(offset=(core + 5, 0))
    frame = read(save(tmp_path / "a.fits", None, extension("PSF", stamp)))
    assert_same(frame.psf.at(0, 0), stamp)
    assert frame.warnings == ()


@pytest.mark.parametrize(
    ("factor", "cards", "given", "options"),
    [
        (4, {"OVERSAMP": 4}, None, {}),
        (2.5, {"PSF_SAMP": 0.4}, None, {}),
        (3, {"OVERSAMP": 4}, None, {"psf_oversampling": 3}),
        (2, {}, Given(psf_oversampling=2), {"psf_oversampling": 3}),
    ],
)
def test_oversampled_stamps(tmp_path, factor, cards, given, options):
    stamp = extension("PSF", gaussian((int(22 * factor),) * 2, (1.5 * factor, 2 * factor)), cards)
    frame = read(save(tmp_path / "a.fits", None, stamp), given, **options)
    assert_same(frame.psf.at(0, 0), tolerance=1e-3)
    assert frame.warnings == ()


def test_where_the_psf_is_looked_for(tmp_path):
    (tmp_path / "psfs").mkdir()
    long_name = f"psfs/{'long ' * 30}.fits"
    stamps = {"a.psf.fits": 1.2, long_name: 1.4, "psfs/a.fits": 1.6}
    for name, sigma in stamps.items():
        save(tmp_path / name, image=gaussian(sigma=(sigma, 2)))
    path, named = tmp_path / "a.fits", {"PSFFILE": long_name}
    assert_same(read(save(path)).psf.at(0, 0), gaussian(sigma=(1.2, 2)))
    assert_same(read(save(path, named)).psf.at(0, 0), gaussian(sigma=(1.4, 2)))
    assert_same(read(save(path, named, extension("PSF", TRUTH))).psf.at(0, 0))
    assert_same(read(path, psf_from="psfs/{name}").psf.at(0, 0), gaussian(sigma=(1.6, 2)))
    assert read(path, psf_from="none").psf is None
    assert_refused(save(path, {"PSFFILE": "gone.fits"}), "gone.fits, named by keyword PSFFILE, does not exist")


@pytest.mark.parametrize(
    ("stamp", "message"),
    [
        (np.where(TRUTH > 0.05, np.nan, TRUTH), "has NaN"),
        (TRUTH * 0, "is zero everywhere"),
        (-TRUTH, "is negative"),
        (TRUTH - TRUTH.mean(), "is negative"),
        (np.stack([TRUTH] * 2), "is a cube"),
        (np.ones((3, 2100), "u1"), "has 2100 x 3 values, over the limit"),
    ],
)
def test_bad_stamps(tmp_path, stamp, message):
    assert_refused(save(tmp_path / "a.fits", None, extension("PSF", stamp)), f"its PSF {message}")


def model_planes(sampling=1.0, side=21):
    """The PSF gains a wider part towards +x, and a narrower one towards +y."""
    sigmas = ((1.5, 2.0), (2.2, 2.0), (1.5, 1.4))
    base, wide, narrow = (gaussian((side, side), np.array(sigma) / sampling) / sampling**2 for sigma in sigmas)
    return 1.1 * np.array([base, wide - base, narrow - base], np.float32)


def true_model(x, y):
    return np.tensordot([1, (x + 1 - 28) / 50, (y + 1 - 21) / 30], model_planes() / 1.1, 1)


def read_model(folder, table, cards=None):
    save(folder / "a.psf", None, table, image=None)
    return read(save(folder / "a.fits", cards))


@pytest.mark.parametrize(("sampling", "side"), [(1.0, 21), (1.0, 22), (0.5, 45), (0.731, 32), (1.2, 19)])
def test_psfex_at_any_sampling(tmp_path, sampling, side):
    frame = read_model(tmp_path, psfex(model_planes(sampling, side), {"PSF_SAMP": sampling}))
    for place in ((0, 0), (55, 3), (10, 39)):
        assert_same(frame.psf.at(*place), true_model(*place), 1e-4 if sampling == 1 else 3e-3)
    assert frame.warnings == () and frame.origins["psf"] == "file a.psf"


@pytest.mark.parametrize(
    ("cards", "powers"),
    [
        ({"POLDEG1": 2}, [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (0, 2)]),
        ({"POLNGRP": 2, "POLGRP2": 2, "POLDEG2": 1}, [(0, 0), (1, 0), (0, 1), (1, 1)]),
        ({"POLNAME1": "YWIN_IMAGE", "POLNAME2": "XWIN_IMAGE"}, [(0, 0), (0, 1), (1, 0)]),
        ({"POLNAXIS": 0, "POLNGRP": 0, "POLDEG1": None}, [(0, 0)]),
    ],
)
def test_order_of_psfex_terms(tmp_path, cards, powers):
    shares = np.array([1, 0.01, 0.02, 0.03, 0.04, 0.05][: len(powers)])
    psf = read_model(tmp_path, psfex(shares[:, None, None] * TRUTH, cards)).psf
    assert list(psf.powers) == powers and np.allclose(psf.planes.sum((1, 2)) / psf.planes[0].sum(), shares)


def test_psfex_variables_that_are_no_position(tmp_path):
    frame = read_model(tmp_path, psfex(model_planes(), {"POLNAME2": ":AIRMASS"}), {"AIRMASS": 31.0})
    assert_same(frame.psf.at(3, 0), true_model(3, 30))
    frame = read_model(tmp_path, psfex(model_planes(), {"POLNAME2": "MAG_AUTO"}))
    assert_same(frame.psf.at(3, 0), true_model(3, 20))
    assert "MAG_AUTO, which is held at 21" in frame.warnings[0]


def test_psfex_with_values_in_columns_and_a_row_for_each_chip(tmp_path):
    header = psfex(model_planes()).header
    row = {keyword.lower(): value for keyword, value in header.items() if keyword.startswith(("POL", "PSF"))}
    rows = [row | {"ccdname": name, "psf_mask": sign * model_planes()} for name, sign in (("S1", -1), ("N12", 1))]
    frame = read_model(tmp_path, fits.table_to_hdu(Table(rows)), {"EXTNAME": "N12"})
    assert_same(frame.psf.at(50, 5), true_model(50, 5))


@pytest.mark.parametrize(
    ("factor", "cards", "message"),
    [
        (1, {"ACCEPTED": 0, "PSF_SAMP": 0.0}, "fit that failed"),
        (np.nan, {}, "has NaN"),
        (-1, {}, "is negative"),
        (1, {"POLDEG1": 2}, "does not match"),
        (1, {"POLSCAL1": 0.0}, "POLSCAL"),
        (1, {"POLZERO2": None}, "no valid POLZERO2"),
        (1, {"PSF_SAMP": 1e4}, "pixels wide"),
    ],
)
def test_bad_psfex(tmp_path, factor, cards, message):
    save(tmp_path / "a.psf", None, psfex(factor * model_planes(), cards), image=None)
    assert_refused(save(tmp_path / "a.fits"), f"a.psf .*{message}")


def test_piff_is_named(tmp_path):
    save(tmp_path / "a.psf", None, fits.BinTableHDU(name="psf_model"), image=None)
    assert_refused(save(tmp_path / "a.fits"), "is a Piff model")


@pytest.mark.parametrize("powers", [((0, 0),), ((0, 0), (0, 2), (1, 0))])
def test_written_psfex_reads_back(tmp_path, powers):
    psf = PolynomialPsf(model_planes()[: len(powers)] / 1.1, powers, 27.0, 19.0, 60.0, 45.0)
    write_psfex(psf, tmp_path / "a.psf")
    assert_same(read(save(tmp_path / "a.fits")).psf.at(50, 2), psf.at(50, 2))
    header = fits.getheader(tmp_path / "a.psf", "PSF_DATA")
    assert (header["POLNAXIS"], header["POLZERO1"], header["TFORM1"][-1]) == (2, 28, "E")


def test_speckled_stamps_and_those_meant_off_centre_stay(tmp_path):
    speckles = speckle_psf(129, 10, 2.5, np.random.default_rng(1))
    frame = read(save(tmp_path / "a.fits", None, extension("PSF", speckles)))
    np.testing.assert_allclose(frame.psf.at(0, 0), speckles, atol=1e-7)
    moved = gaussian(offset=(2, 0))
    frame = read(save(tmp_path / "b.fits", None, extension("PSF", moved)), keep_psf_centre=True)
    assert_same(frame.psf.at(0, 0), moved)


@pytest.mark.parametrize("kind", ["stamp", "PSFEx"])
@pytest.mark.parametrize("factor", [2.5, 4])
def test_a_sharp_psf_keeps_a_finer_grid(tmp_path, kind, factor):
    sigma, side = np.array([0.55, 0.7]), 2 * int(8 * factor) + 1
    stamp = gaussian((side, side), sigma * factor)
    if kind == "stamp":
        psf = read(save(tmp_path / "a.fits", None, extension("PSF", stamp, {"OVERSAMP": factor}))).psf
    else:
        psf = read_model(tmp_path, psfex(np.array([stamp, 0 * stamp, 0 * stamp], "f4"), {"PSF_SAMP": 1 / factor})).psf
    assert psf.oversampling == 3
    assert_same(psf.fine_at(0, 0), gaussian(sigma=3 * sigma), 2e-3)
