"""Masks, weights and errors, in the frame's file and beside it; and earlier coadds as frames."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty

from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.io.frames import read_grid
from propercoadd_cli.io.sidecars import is_sidecar
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import MaskBit
from propercoadd_cli.model.frame import BAD, SATURATED
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.options import Reading
from tests.io.coadds import made_up_coadd, write_coadd
from tests.io.frame_files import IMAGE, SHAPE, assert_refused, extension, flags_of, load, read, save

SIGMA = np.random.default_rng(4).uniform(20, 40, SHAPE)
GOOD = 0


def mask_with(values, dtype="i4"):
    mask = np.zeros(SHAPE, dtype)
    mask[5, : len(values)] = values
    return mask


def flags_for(frame, values):
    pixels = load(frame).pixels
    assert np.array_equal(pixels.image, IMAGE) and not flags_of(pixels)[6:].any()
    return dict(zip(values, flags_of(pixels)[5].tolist(), strict=False))


LSST_PLANES = {"MP_BAD": 0, "MP_SAT": 1, "MP_INTRP": 2, "MP_DETECTED": 5, "MP_DETECTED_NEGATIVE": 6, "MP_NO_DATA": 15}
PS1_PLANES = {"MSKNAM00": "SAT", "MSKVAL00": 4, "MSKNAM01": "SUSPECT", "MSKVAL01": 8, "MSKNAM02": "CR", "MSKVAL02": 128}
MASKS = {
    "own": ({}, {}, "i2", {1: BAD, 2: BAD, -32768: BAD}),
    "float": ({}, {}, "f4", {0.5: BAD, np.inf: BAD, np.nan: BAD}),
    "LSST": ({}, LSST_PLANES, "u2", {1: BAD, 32: GOOD, 64: GOOD, 38: SATURATED, 2**15: BAD}),
    "ZTF": ({"INSTRUME": "ZTF/MOSAIC"}, {}, "i2", {2: GOOD, 2050: GOOD, 258: SATURATED, 4096: BAD}),
    "PTF": ({"INSTRUME": "PTF/MOSAIC"}, {}, "i2", {2: GOOD, 2048: BAD, 256: SATURATED}),
    "LCO": ({"ORIGIN": "LCOGT"}, {}, "u1", {1: BAD, 2: SATURATED, 8: BAD}),
    "DECam codes": (
        {"INSTRUME": "DECam", "PLVER": "V4.8.2a", "DES_EXT": "IMAGE"},
        {},
        "i4",
        {2: BAD, 3: SATURATED, 7: BAD},
    ),
    "DECam bits": ({"INSTRUME": "DECam", "PLVER": "V3.1"}, {}, "i4", {2: SATURATED, 32: BAD}),
    "DES": ({"INSTRUME": "DECam", "DES_EXT": "IMAGE"}, {}, "u2", {32: GOOD, 2048: GOOD, 34: SATURATED, 16: BAD}),
    "Pan-STARRS1": ({"FPA.ZP": 25}, {}, "u2", {0x80: GOOD, 0x1000: GOOD, 0x20: SATURATED, 0x2000: BAD}),
    "Pan-STARRS1 by name": ({"FPA.ZP": 25}, PS1_PLANES, "u2", {4: SATURATED, 8: GOOD, 128: BAD}),
    "Pan-STARRS1 cutout": ({"FPA.ZP": 25}, {}, "f4", {np.nan: GOOD, 0x20: SATURATED, 0x100: BAD, 0.5: BAD}),
    "HST": ({"TELESCOP": "HST"}, {}, "i2", {64: GOOD, 256: SATURATED, 1024: BAD, 2048: SATURATED, 4096: BAD}),
    "WFC3/IR": ({"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR"}, {}, "i2", {2048: GOOD, 256: SATURATED}),
    "WFPC2": ({"TELESCOP": "HST", "INSTRUME": "WFPC2"}, {}, "i2", {8: SATURATED, 256: BAD, 1024: GOOD}),
    "JWST": ({"TELESCOP": "JWST"}, {}, "u4", {2: GOOD, 2**31: GOOD, 3: SATURATED, 2**31 + 1: BAD, 512: BAD}),
}


@pytest.mark.parametrize("pipeline", MASKS)
def test_mask_values(tmp_path, pipeline):
    cards, mask_cards, dtype, expected = MASKS[pipeline]
    path = save(tmp_path / "a.fits", cards, extension("MASK", mask_with([*expected], dtype), mask_cards))
    assert flags_for(read(path), expected) == expected


def test_a_pixel_with_no_value_is_saturated_where_its_mask_says_so(tmp_path):
    image, errors = IMAGE.copy(), SIGMA.copy()
    image[5, :4] = errors[5, :4] = np.nan
    planes = extension("ERR", errors), extension("DQ", mask_with([3, 2, 1, 0], "u4"))
    pixels = load(read(save(tmp_path / "a.fits", {"TELESCOP": "JWST"}, *planes, image=image))).pixels
    assert np.array_equal(pixels.flags, mask_with([SATURATED, SATURATED, BAD, BAD]))


def test_nan_does_not_mark_a_good_pixel(tmp_path):
    path = save(tmp_path / "a.fits", None, extension("MASK", 1 - mask_with([np.nan], "f4")))
    assert flags_for(read(path, mask_marks="good"), ["nan", "one"]) == {"nan": BAD, "one": GOOD}


def test_unsigned_values_as_fpack_stores_them_with_plio(tmp_path):
    """It leaves out their offset, yet writes BZERO. astropy can only be led there."""
    path, values = tmp_path / "a.mask.fits", mask_with([1, 256, 32767], "i2")
    fits.CompImageHDU(values, fits.Header({"XZERO": 32768}), compression_type="PLIO_1").writeto(path)
    path.write_bytes(path.read_bytes().replace(b"XZERO   =", b"BZERO   ="))
    assert np.array_equal(load(read(save(tmp_path / "a.fits"))).pixels.flags, values > 0)
    assert np.array_equal(load(read(f"{path}[1]", keep_zeros=True)).pixels.image, values)


def test_options_name_the_bits_and_the_sense(tmp_path):
    path = save(tmp_path / "a.fits", None, extension("MASK", mask_with([1, 2, 6])))
    assert flags_for(read(path, mask_bits=2**64 - 3), [1, 2, 6]) == {1: BAD, 2: GOOD, 6: BAD}
    assert flags_for(read(path, pipeline="ztf"), [1, 2, 6]) == {1: BAD, 2: GOOD, 6: BAD}
    assert load(read(path, mask_from="none")).pixels.flags is None
    path = save(tmp_path / "b.fits", None, extension("MASK", 1 - mask_with([1])))
    with pytest.raises(UnusableFrame, match="flags nearly every pixel; give --mask-marks good"):
        load(read(path))
    assert flags_for(read(path, mask_marks="good"), ["bad", "good"]) == {"bad": BAD, "good": GOOD}


@pytest.mark.parametrize(
    ("name", "power", "is_relative"),
    [("ERR", 1, False), ("VARIANCE", 2, False), ("IVAR", -2, False), ("WHT", -2, True)],
)
def test_noise_planes_become_sigma(tmp_path, name, power, is_relative):
    plane = SIGMA**power
    plane[5, :5] = 0, -1, np.nan, np.inf, 1e30 if power > 0 else 0
    frame = read(save(tmp_path / "a.fits", None, extension(name, plane.astype("f4"))))
    pixels = load(frame).pixels
    assert np.array_equal(pixels.flags, mask_with([BAD] * 5)) and frame.sigma_is_relative == is_relative
    assert np.allclose(pixels.sigma, SIGMA * (pixels.flags == 0)) and name in frame.origins["variance"]


def test_a_saturated_pixel_of_no_weight_stays_saturated(tmp_path):
    planes = extension("BPM", mask_with([2])), extension("WGT", 1.0 - mask_with([1, 1]))
    assert flags_for(read(save(tmp_path / "a.fits", {"ORIGIN": "LCOGT"}, *planes)), "ab") == {"a": SATURATED, "b": BAD}


def test_a_weight_of_zeros_names_the_way_out(tmp_path):
    with pytest.raises(UnusableFrame, match="no usable value.*--weight-from none"):
        load(read(save(tmp_path / "a.fits", None, extension("WGT", IMAGE * 0))))


@pytest.mark.parametrize(("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)])
def test_ccddata(tmp_path, kind, power):
    CCDData(IMAGE, unit="adu", uncertainty=kind(SIGMA**power), mask=mask_with([1], bool)).write(tmp_path / "a.fits")
    frame = read(tmp_path / "a.fits")
    pixels = load(frame).pixels
    assert np.allclose(pixels.sigma, SIGMA) and np.array_equal(pixels.flags, mask_with([BAD]))
    assert not frame.sigma_is_relative


def test_lsst_planes_have_no_extname(tmp_path):
    planes = (("IMAGE", IMAGE), ("MASK", mask_with([1])), ("VARIANCE", SIGMA**2))
    path = save(
        tmp_path / "a.fits", None, *(extension("", data, {"EXTTYPE": name}) for name, data in planes), image=None
    )
    pixels = load(read(path)).pixels
    assert np.array_equal(pixels.image, IMAGE) and np.allclose(pixels.sigma, SIGMA) and pixels.flags[5, 0] == BAD


@pytest.mark.parametrize(
    ("name", "cards", "noise", "power", "mask", "options"),
    [
        ("a.b.fits", {}, "a.b.weight.fits", -2, "a.b.flag.fits", {}),
        ("a.fits.fz", {}, "a.fits.weight.fits", -2, "a.mask.fits.gz", {}),
        ("A.FIT", {}, "A.WEIGHT.FITS", -2, "A.mask.FIT", {}),
        ("a.fits", {}, "a.weight.fits", 2, "a.mask.fits", {"weight_type": "variance"}),
        ("c4d_1_ooi_r.fits.fz", {}, "c4d_1_oow_r.fits.fz", -2, "c4d_1_ood_r.fits.fz", {}),
        ("ztf_1_sciimg.fits", {}, "ztf_1_sciimg.weight.fits", -2, "ztf_1_mskimg.fits", {}),
        ("stk.unconv.fits", {"FPA.ZP": 25}, "stk.unconv.wt.fits", 2, "stk.unconv.mask.fits", {}),
        ("a_sci.fits", {}, "a_wht.fits", -2, "bad.fits", {"weight_from": "_sci=_wht", "mask_from": "bad.fits"}),
        ("a.fits", {}, "a-rms.fit", 1, "a.mask.fits", {"weight_from": "{stem}-rms.fit", "weight_type": "error"}),
    ],
)
def test_sidecars_are_read_and_are_no_frames(tmp_path, name, cards, noise, power, mask, options):
    save(tmp_path / noise, image=SIGMA**power)
    save(tmp_path / mask, image=mask_with([1]))
    frame = read(save(tmp_path / name, cards), **options)
    pixels = load(frame).pixels
    assert np.allclose(pixels.sigma, SIGMA) and np.array_equal(pixels.flags, mask_with([BAD]))
    assert frame.sigma_is_relative == (".weight." in noise.lower() or "wht" in noise)
    assert [path.name for path in frame.files] == [name, mask, noise]
    assert [is_sidecar(path, Reading(**options)) for path in frame.files] == [False, True, True]


def test_a_sidecar_is_not_taken_for_a_frame(tmp_path):
    assert_refused(save(tmp_path / "a.weight.fits"), "by its name, the mask, weight or PSF")
    assert read(tmp_path / "a.weight.fits[0]").shape == SHAPE


def test_table_names_planes_and_their_kind(tmp_path):
    other = save(tmp_path / "other.fits", None, extension("A", SIGMA**2), extension("B", mask_with([1])), image=None)
    path = save(tmp_path / "a.fits", None, extension("ERR", SIGMA * 5))
    pixels = load(read(path, Given(variance_map=f"{other}[A]", mask=f"{other}[2]"))).pixels
    assert np.allclose(pixels.sigma, SIGMA) and pixels.flags[5, 0] == BAD
    assert load(read(path, Given(weight="none"))).pixels.sigma is None
    assert_refused(path, "not clearly one of", Given(mask=str(other)))
    assert_refused(path, "more than one of", Given(weight="[ERR]", error_map="[ERR]"))
    assert_refused(path, "its mask gone.fits, named by the table, does not exist", Given(mask="gone.fits"))
    assert_refused(path, "say which with --weight-type", weight_from=f"{other}[A]")


@pytest.mark.parametrize("compress", [False, True])
def test_earlier_coadd_is_a_frame(tmp_path, compress):
    coadd = made_up_coadd()
    coadd.mask[20, 30] = MaskBit.SATURATED
    write_coadd(coadd, tmp_path / "c.fits", compress=compress)
    frame = read(tmp_path / "c.fits")
    assert (frame.zeropoint, frame.sky, frame.filter, frame.start, frame.is_coadd) == (25.5, 0, "r", 60000, True)
    assert [exposure.path for exposure in frame.exposures] == [exposure.path for exposure in coadd.inputs]
    assert np.allclose(frame.psf.at(70, 44), coadd.psfs.at(70, 44))
    assert read_grid(tmp_path / "c.fits").shape == frame.shape == coadd.r.shape
    loaded, data, box = load(frame), coadd.f_r > 0, Box(3, 40, 2, 30)
    pixels = loaded.pixels
    assert np.allclose(pixels.sigma[data], 1 / coadd.f_r[data], rtol=1e-3)
    assert np.allclose((pixels.image * coadd.f_r), coadd.r, atol=0.1 if compress else 1e-6)
    assert np.array_equal(pixels.flags, ~data * BAD + (coadd.mask == MaskBit.SATURATED) * SATURATED)
    assert np.array_equal(pixels.nframes, coadd.nframes) and np.array_equal(pixels.mask, coadd.mask)
    for whole, part in zip(pixels, loaded.windows.read(box), strict=True):
        assert np.array_equal(whole[box.slices], part) and whole.dtype == part.dtype


def test_coadds_that_cannot_be_frames(tmp_path):
    write_coadd(made_up_coadd(), path := tmp_path / "c.fits", False)
    assert read(f"{path}[R]").is_coadd
    assert_refused(f"{path}[F_R]", "read whole")
    fits.setval(path, "PCFORMAT", value=2)
    assert_refused(path, "format 2, newer than 1")


def test_dithered_zeros_of_a_weight_that_was_unpacked(tmp_path):
    weight, empty = SIGMA**-2, np.indices(SHAPE)[1] < 9
    weight[20, 30] /= 300  # the core of a bright star
    weight[empty] = np.random.default_rng(5).uniform(-5e-7, 5e-7, empty.sum())
    assert np.array_equal(load(read(save(tmp_path / "a.fits", None, extension("WGT", weight)))).pixels.flags, empty)
