"""Units, ranges, times and inheritance: a header is read as its maker meant it."""

import pytest

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.frames import read_grid
from propercoadd_cli.model.sky import to_sky
from tests.io.frame_files import IMAGE, TAN, extension, read, save

HST = {"TELESCOP": "HST", "PHOTFLAM": 7.0e-20, "PHOTPLAM": 8047.0}  # 25.95 for a second
PER_SECOND = {"MAGZPT": 25.0, "GAIN": 2.0}
# BUNIT and other cards: the zero point and the gain, for 100 s and pixels of 0.5 arcseconds.
UNITS = [
    *[(unit, PER_SECOND, 25, 200) for unit in ("count/s/pixel", "s-1 count", "ADU/S", "cps", "DN per second", "1/s")],
    *[(unit, PER_SECOND, 30, 2) for unit in ("adu", "[ADU]", "COUNTS", "Data Value", "ct / pix", "")],
    *[(unit, {"MAGZPT": 25.0}, 25, 100) for unit in ("electrons/s/pix", "ELECTRONS/S", "e-/s", "e s**-1")],
    ("e-", {"MAGZPT": 25.0}, 30, 1),
    ("10 count/s", PER_SECOND, 22.5, 2000),
    ("1e2 electron", {"MAGZPT": 25.0}, 25, 100),
    *[(unit, {"GAIN": 2.0}, 21.977, None) for unit in ("MJy / sr", "MJy sr-1", "MJY/SR", "1e6 Jy/sr")],
    ("mJy/sr", {}, 44.477, None),
    ("uJy/arcsec^2", {}, 25.405, None),
    ("Jy/pixel", {"GAIN": 2.0}, 8.9, None),
    *[(unit, {"GAIN": 2.0}, 23.9, None) for unit in ("uJy/pixel", "microJy", "UJY")],
    *[(unit, {}, 22.5, None) for unit in ("nanomaggies", "nMgy", "1e-9 maggy")],
    ("mJy", {}, 16.4, None),
    ("MJy", {}, -6.1, None),
    ("erg/s/cm2/Hz", {}, -48.6, None),
    ("10.0*nanoJansky", HST, 28.9, None),
    ("1e-20 erg/s/cm2/Angstrom", HST, 28.064, None),
    ("nJy", {"EFFGAIN": 3.0}, 31.4, 3),
    ("ELECTRONS", HST, 30.951, 1),
    ("ELECTRONS/S", HST | {"D001OUUN": "cps"}, 25.951, 100),
]


def frame_with(tmp_path, cards, **options):
    return read(save(tmp_path / "a.fits", TAN | {"EXPTIME": 100.0} | cards), **options)


@pytest.mark.parametrize(("unit", "cards", "zeropoint", "gain"), UNITS)
def test_units(tmp_path, unit, cards, zeropoint, gain):
    frame = frame_with(tmp_path, cards | {"BUNIT": unit})
    assert (frame.zeropoint, frame.gain) == pytest.approx((zeropoint, gain), abs=1e-3) and frame.warnings == ()


def test_a_drizzled_rate_that_kept_its_old_unit(tmp_path):
    frame = frame_with(tmp_path, HST | {"BUNIT": "ELECTRONS", "D001OUUN": "cps"})
    assert (frame.zeropoint, frame.gain) == pytest.approx((25.951, 100), abs=1e-3) and "D001OUUN" in frame.warnings[0]


@pytest.mark.parametrize("unit", ["wombats", "mag(AB)", "K", "-1 Jy", "1e999 Jy", "count/s/arcsec2", "Jy**99999", "("])
def test_an_unknown_unit_is_told_only_where_it_matters(tmp_path, unit):
    assert frame_with(tmp_path, {"BUNIT": unit, "MAGZP": 25.0}).warnings == ()
    for cards in ({"MAGZPT": 25.0}, {"GAIN": 2.0}):
        assert "not understood" in frame_with(tmp_path, cards | {"BUNIT": unit}).warnings[0]


def test_a_flux_that_gives_no_zero_point_is_told(tmp_path):
    frame = frame_with(tmp_path, {"BUNIT": "Jy/beam", "GAIN": 2.0})
    assert (frame.zeropoint, frame.gain) == (None, None) and "no zero point follows" in frame.warnings[0]


@pytest.mark.parametrize(
    ("cards", "value"),
    [
        ({"MAGZP": 248778.0}, "zeropoint"),
        ({"FLUXMAG0": 1e300}, "zeropoint"),
        ({"PHOTFLAM": 1e-300, "PHOTPLAM": 1.0}, "zeropoint"),
        ({"FLXSCALE": 1e-300}, "flux_scale"),
        ({"SKYLEV": -1e300}, "sky"),
        ({"SKYVAR": 1e300}, "variance"),
        ({"SKYVAR": 1e-300}, "variance"),
        ({"GAIN": 1e-90}, "gain"),
        ({"FWHM": 1e6}, "seeing"),
        ({"L1FWHM": 1e-9}, "seeing"),
        ({"EXPTIME": 1e300}, "exposure_time"),
    ],
)
def test_an_absurd_value_is_ignored_with_a_warning(tmp_path, cards, value):
    frame = frame_with(tmp_path, cards)
    assert getattr(frame, value) is None and "is ignored: it must be from" in frame.warnings[0]


MIDNIGHT = {"MJD-OBS": 60000.0, "DATE-OBS": "2023-02-25"}


@pytest.mark.parametrize(
    ("cards", "start"),
    [
        (MIDNIGHT | {"EXPSTART": 60000.250001, "TIME-OBS": "06:00:00"}, 60000.250001),
        (MIDNIGHT | {"TIME-OBS": "06:00:00"}, 60000.25),
        (MIDNIGHT | {"MJD-BEG": 60000.25}, 60000.25),
        (MIDNIGHT | {"MJD-AVG": 60000.25 + 50 / 86400}, 60000.25),
        ({"MJD-OBS": 60000.0, "UT": "6:00"}, 60000.25),
        ({"DATE-OBS": "2023-02-25T00:00:00.000", "TIME-OBS": "06:00:00"}, 60000.25),
        (MIDNIGHT | {"TIME-OBS": "00:00:00"}, 60000),
        ({"MJD-OBS": 60000.0, "MJD-AVG": 60003.5}, 60000),
    ],
)
def test_a_time_of_day_beats_midnight(tmp_path, cards, start):
    frame = frame_with(tmp_path, cards)
    assert frame.start == pytest.approx(start, abs=1e-8) and frame.warnings == ()


def test_a_date_alone_is_told(tmp_path):
    frame = frame_with(tmp_path, MIDNIGHT)
    assert frame.start == 60000 and "no time of day" in frame.warnings[0]


@pytest.mark.parametrize(
    ("own", "is_moved", "is_told"),
    [
        ({"INHERIT": False}, False, False),
        ({"INHERIT": True}, True, False),
        ({}, True, True),
        ({"RADESYS": "FK5"}, 0, 0),
    ],
)
def test_the_primary_equinox(tmp_path, own, is_moved, is_told):
    frame = read(save(tmp_path / "a.fits", {"EQUINOX": 2015.5}, extension("SCI", IMAGE, TAN | own), image=None))
    moved = to_sky(9, 9, frame.wcs).icrs.separation(to_sky(9, 9, frame_with(tmp_path, {}).wcs)).arcsec
    assert (moved > 600 if is_moved else moved < 0.05) and bool(frame.warnings) == is_told


def test_without_inheritance_only_the_exposures_cards_hold(tmp_path):
    primary = TAN | {"MAGZP": 25.0, "BUNIT": "nJy", "EXPTIME": 30.0, "FILTER": "r"}
    frame = read(save(tmp_path / "a.fits", primary, extension("SCI", IMAGE, {"INHERIT": False}), image=None))
    assert (frame.wcs, frame.zeropoint, frame.exposure_time, frame.filter) == (None, None, 30, "r")
    assert "MAGZP, BUNIT is not used" in frame.warnings[0]


@pytest.mark.parametrize(
    "cards",
    [{"CQDIS1": "TPD"}, {"CQDIS2": "Lookup"}, {"CPDIS1": "Polynomial"}, {"AMDX1": 67.2}, {"WAT1_001": 'lngcor = "3."'}],
)
def test_a_distortion_that_is_not_applied_is_told(tmp_path, cards):
    frame = frame_with(tmp_path, cards)
    assert frame.wcs is not None and f"distortion in {next(iter(cards))} is not applied" in frame.warnings[0]
    with pytest.raises(CoaddError, match="has a distortion in"):
        read_grid(tmp_path / "a.fits")
