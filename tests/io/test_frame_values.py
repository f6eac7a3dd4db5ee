"""Zero points, gains, times and the rest, as each pipeline spells them."""

import click
import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner

from propercoadd_cli.cli.reading import reading_options, take_reading
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.frames import read_frames
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.options import Reading
from tests.io.frame_files import TAN, assert_refused, read, save, with_raw_cards

# 100 s add 5 mag to a zero point per second. The pixels are 0.5 arcseconds.
PIPELINES = {
    "own": (
        {"MAGZP": 25.5, "SKYLEV": 0.0, "SKYVAR": 900.0, "GAIN": 2.0, "SATURATE": 5e4, "MJD-OBS": 60000.25},
        {"zeropoint": 25.5, "sky": 0, "variance": 900, "gain": 2, "saturation": 5e4, "start": 60000.25},
    ),
    "ZTF": (
        {"INSTRUME": "ZTF/MOSAIC", "MAGZP": 26.3, "MAGZEROP": 0.0, "FLXSCALE": 0.0, "SEEING": 2.2, "FILTER": "ZTF r"},
        {"zeropoint": 26.3, "flux_scale": None, "seeing": 2.2, "filter": "r"},
    ),
    "PTF": (
        {"INSTRUME": "PTF/MOSAIC", "IMAGEZPT": "23.5", "MAGZPT": 23.4, "SATURVAL": 55e3, "OBSJD": 2456251.75},
        {"zeropoint": 28.5, "saturation": 55e3, "start": 56251.25},
    ),
    "old LSST": (
        {"FLUXMAG0": 1e12, "DATE-AVG": "2023-02-25T00:01:27", "FILTER": "_unknown_"},
        {"zeropoint": 30, "start": 60000, "filter": None},
    ),
    "LSST with MAGZERO": ({"FLUXMAG0": 1e12, "MAGZERO": 25.0}, {"zeropoint": 30}),
    "LSST in nJy with MAGZERO": ({"EXTTYPE": "IMAGE", "BUNIT": "nJy", "MAGZERO": 25.0}, {"zeropoint": 31.4}),
    "LSST in nJy": ({"EXTTYPE": "IMAGE", "BUNIT": "nJy", "GAIN": 1.5}, {"zeropoint": 31.4, "gain": None}),
    "LCO": (
        {"ORIGIN": "LCOGT", "L1ZP": 21.0, "L1FWHM": 2.0, "SATURATE": 15e4, "MAXLIN": 12e4, "L1MEDIAN": 80.0},
        {"zeropoint": 26, "seeing": 4, "saturation": 12e4, "sky": None},
    ),
    "DECam": (
        {"INSTRUME": "DECam", "MAGZERO": 30.2, "MAGZPT": 25.1, "FWHM": 4.5, "GAINA": 3.8, "GAINB": 4.0}
        | {"SATURATE": 46e3, "SATURATA": 44e3, "FILTER": "z DECam SDSS c0004 9260.0 1520.0", "SKYSUB": 8e3},
        {"zeropoint": 30.2, "seeing": 4.5, "gain": 3.9, "saturation": 44e3, "filter": "z", "sky": None},
    ),
    "Pan-STARRS1": (
        {"FPA.ZP": 25.0, "CHIP.SEEING": "NaN", "CELL.GAIN": 1.1, "FPA.FILTER": "i.00000", "MJD-OBS": 60000.51234},
        {"zeropoint": 30, "seeing": None, "gain": 1.1, "filter": "i", "start": 60000.51234 - 37 / 86400},
    ),
    "SDSS": ({"NMGY": 0.005, "GAIN": 4.7}, {"zeropoint": 22.5, "gain": None}),
    "HST ACS": (
        {"TELESCOP": "HST", "BUNIT": "ELECTRONS", "PHOTFLAM": 1e-20, "PHOTPLAM": 1e4, "PHOTZPT": -21.1, "CCDGAIN": 2.0}
        | {"FILTER1": "CLEAR1L", "FILTER2": "F814W", "EXPSTART": 55000.5, "TARGNAME": "M31"},
        {"zeropoint": 32.592, "gain": 1, "filter": "F814W", "start": 55000.5, "target": "M31"},
    ),
    "HST IR": (
        {"TELESCOP": "HST", "BUNIT": "ELECTRONS/S", "PHOTFLAM": 1e-20, "PHOTPLAM": 1e4},
        {"zeropoint": 27.592, "gain": 100},
    ),
    "JWST": (
        {"BUNIT": "MJy/sr", "PIXAR_SR": 1e-14, "XPOSURE": 50.0, "FILTER": "F444W", "PUPIL": "F470N"},
        {"zeropoint": 28.9, "exposure_time": 50, "filter": "F444W+F470N"},
    ),
    "Spitzer": ({"BUNIT": "MJy/sr", "GAIN": 3.3}, {"zeropoint": 21.9772755, "gain": None}),
    "N.I.N.A.": ({"SWCREATE": "N.I.N.A. 3.0", "GAIN": 120, "EGAIN": 0.25}, {"gain": 0.25}),
    "Siril": ({"PROGRAM": "Siril 1.2", "GAIN": 120, "EXPSTART": 2460000.75}, {"gain": None, "start": 60000.25}),
    "SWarp": ({"FLXSCALE": 4.0, "MAGZEROP": 0.0, "GAIN": 0.0}, {"zeropoint": None, "flux_scale": 0.25, "gain": None}),
    "SCAMP": ({"FLXSCALE": 0.01, "MAGZEROP": "24.5"}, {"zeropoint": 29.5}),
    "local time": ({"DATE-OBS": "2023-02-24T17:00:08.64-0700", "MJD-OBS": 60000.0}, {"start": 60000.0001}),
    "date and clock": ({"DATE-OBS": "2023-02-25", "TIME-OBS": "6:00:00"}, {"start": 60000.25}),
    "unset clock": ({"TIME-MID": "1969-12-31T23:59:51.9", "MJD-OBS": -1}, {"start": None}),
    "unit in comment": ({"SEEING": (2.0, "[arcsec]"), "ZP": (20.0, "for 1 ADU/s")}, {"seeing": 4, "zeropoint": 25}),
    "unit unknown": ({"SEEING": 2.0}, {"seeing": None}),
}


@pytest.mark.parametrize("pipeline", PIPELINES)
def test_pipeline_spellings(tmp_path, pipeline):
    cards, expected = PIPELINES[pipeline]
    frame = read(save(tmp_path / "a.fits", TAN | {"EXPTIME": 100.0} | cards))
    assert {name: getattr(frame, name) for name in expected} == pytest.approx(expected, abs=1e-6)
    assert frame.warnings == ()


def test_a_zero_point_that_contradicts_the_unit_is_told(tmp_path):
    assert read(save(tmp_path / "a.fits", {"BUNIT": "nanomaggy", "MAGZP": 22.5})).warnings == ()
    frame = read(save(tmp_path / "b.fits", {"BUNIT": "nanomaggy", "MAGZP": 27.0}))
    assert frame.zeropoint == 27 and "BUNIT nanomaggy gives 22.50" in frame.warnings[0]


def test_photocalib_table(tmp_path):
    table = fits.BinTableHDU.from_columns([fits.Column("calibrationMean", "D", array=[10.0])])
    table.header["AR_NAME"] = "PhotoCalib"
    assert read(save(tmp_path / "a.fits", None, table)).zeropoint == pytest.approx(28.9)


@pytest.mark.parametrize("placeholder", [0, -1, 99, -99.0, 999, -9999, "NaN", "N/A", "UNKNOWN", "", "INDEF", None])
def test_placeholders_are_unknown(tmp_path, placeholder):
    frame = read(save(tmp_path / "a.fits", dict.fromkeys(("MAGZP", "GAIN", "FWHM", "MJD-OBS"), placeholder)))
    assert (frame.zeropoint, frame.gain, frame.seeing, frame.start) == (None,) * 4
    assert frame.warnings == () and frame.origins == {}


def test_untidy_cards(tmp_path):
    path = with_raw_cards(
        save(tmp_path / "a.fits"),
        "OBJECT  = 'Käfer''s' / in UTF-8".encode(),
        "FILTER  = 'Grün'".encode("latin-1"),
        b"OBSERVER= 'never closed",
        b"TEMP    = -12.5\xb0C \x00\xff",
        b"COMMENT MAGZP = 1",
        b"MAGZP   = 'N/A'",
        b"magzp   = 2.55D1/ lower case",
        b"EXPTIME = 30,5",
        b"GAIN    = 2.0",
        b"GAIN    = 2",
    )
    frame = read(path)
    assert (frame.target, frame.filter, frame.zeropoint) == ("Käfer's", "Grün", 25.5)
    assert (frame.exposure_time, frame.gain, frame.warnings) == (30.5, 2, ())


def test_a_needed_card_that_is_garbled_or_contradicted_draws_a_warning(tmp_path):
    frame = read(with_raw_cards(save(tmp_path / "a.fits", {"GAIN": 2}), b"MAGZP   = 25.0.1", b"GAIN    = 3"))
    assert (frame.zeropoint, frame.gain) == (None, 2)
    assert "MAGZP = '25.0.1' is not a number" in frame.warnings[0] and "GAIN is repeated" in frame.warnings[1]


def test_ambiguous_zero_point_needs_an_option(tmp_path):
    path = save(tmp_path / "a.fits", {"ZEROPT": 22.0, "EXPTIME": 100})
    assert_refused(path, "ZEROPT that may be per frame or per second.*--zeropoint-per")
    assert [read(path, zeropoint_per=per).zeropoint for per in ("frame", "second")] == [22, 27]
    assert read(path, keyword=(("zeropoint", "none"),)).zeropoint is None


def test_zero_point_per_second_needs_an_exposure_time(tmp_path):
    frame = read(save(tmp_path / "a.fits", {"L1ZP": 22.0}))
    assert frame.zeropoint is None and "no exposure time" in frame.warnings[0]


def test_relative_scale_of_a_head_file_says_what_it_replaces(tmp_path):
    (tmp_path / "a.head").write_text("FLXSCALE= 0.5\nMAGZEROP= 0.0\nEND\n")
    frame = read(path := save(tmp_path / "a.fits", {"MAGZP": 25.0}))
    assert (frame.zeropoint, frame.flux_scale) == (None, 2) and "replaces its zero point" in frame.warnings[0]
    assert read(path, keyword=(("flxscale", "none"),)).zeropoint == 25


def test_table_comes_before_option_before_header(tmp_path):
    path = save(tmp_path / "a.fits", TAN | {"MAGZP": 25.0, "GAIN": 2.0, "SKYLEV": 7.0, "MY.ZP": 21.0, "IQ": 1.5})
    options = {"gain": 3.0, "keyword": (("zeropoint", "hierarch my.zp"), ("seeing", "IQ")), "seeing_unit": "arcsec"}
    frame = read(path, **options)
    assert (frame.zeropoint, frame.gain, frame.seeing) == pytest.approx((21, 3, 3))
    assert (frame.origins["zeropoint"], frame.origins["gain"]) == ("keyword MY.ZP", "option --gain")
    frame = read(path, Given(flux_scale=2.0, gain=4.0, sky=0.0, filter="V"), **options)
    assert (frame.zeropoint, frame.flux_scale, frame.gain, frame.sky, frame.filter) == (None, 2, 4, 0, "V")
    assert {frame.origins[key] for key in ("zeropoint", "gain", "sky")} == {"table"}
    assert "has no keyword TYPO" in read(path, keyword=(("sky", "typo"),)).warnings[0]


def test_amateur_16_bits_saturate_at_their_top(tmp_path):
    assert read(save(tmp_path / "a.fits", {"EGAIN": 1.0}, image=np.ones((9, 8), "u2"))).saturation == 65535


def test_keywords_to_group_by(tmp_path):
    path = save(tmp_path / "a.fits", {"BAND": "g", "NIGHT": 3, "FIELD": "x" * 100})
    (frame,) = read_frames(str(path), Reading(), keywords=("filter", "NIGHT", "FIELD", "ABSENT"))
    assert frame.keywords == {"filter": "g", "NIGHT": "3", "FIELD": "x" * 100}


def parse(*arguments):
    command = click.command()(reading_options(lambda **values: take_reading(values)))
    return CliRunner().invoke(command, arguments, standalone_mode=False)


def test_command_line_gives_a_reading():
    assert parse().return_value == Reading()
    assert parse("--keyword", "Zeropoint=ZP", "--pipeline", "ZTF").return_value == Reading(
        keyword=(("zeropoint", "ZP"),), pipeline="ztf"
    )
    bits = [parse("--mask-bits", text).return_value.mask_bits for text in ("13", "1,4,0x8", "~2")]
    assert bits == [13, 13, 2**64 - 3]


@pytest.mark.parametrize("arguments", ["--keyword ZP", "--keyword colour=X", "--mask-bits x", "--gain nan", "--gain 0"])
def test_wrong_option_values(arguments):
    assert isinstance(parse(*arguments.split()).exception, click.BadParameter)


def test_the_sodium_filter_is_no_placeholder(tmp_path):
    assert read(save(tmp_path / "a.fits", {"FILTER": "Na"})).filter == "Na"
    assert read(save(tmp_path / "b.fits", {"FILTER": "NA"})).filter is None


@pytest.mark.parametrize(
    "choice", [{"gain": -2}, {"saturation": np.nan}, {"psf_oversampling": 0}, {"keyword": (("zp", "MYZP"),)}]
)
def test_programs_cannot_ask_what_the_command_would_refuse(choice):
    with pytest.raises(CoaddError, match=f"Option {next(iter(choice))} cannot be"):
        Reading(**choice)


@pytest.mark.parametrize(("keyword", "value"), [("SKYVAR", -1), ("SKYVAR", 0), ("GAIN", -2.5), ("EXPTIME", -30)])
def test_an_impossible_value_is_told(tmp_path, keyword, value):
    assert read(save(tmp_path / "a.fits", {keyword: value})).warnings == (
        f"{keyword} = {value} is impossible and is ignored",
    )


def test_only_options_and_tables_are_obeyed(tmp_path):
    path = save(tmp_path / "a.fits", {"MAGZP": 25.0, "BACK": 900.0, "GAIN": 2.0, "SKYVAR": 9.0})
    assert read(path, keyword=(("sky", "BACK"),), weight_from="none").obeyed == set()
    (frame,) = read_frames(str(path), Reading(gain=3.0), Given(zeropoint=24.0, sky=0.0))
    assert frame.obeyed == {"gain", "zeropoint", "sky"}
