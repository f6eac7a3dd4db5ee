import shutil
import subprocess
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io import coadd_writer, fits_tiles
from propercoadd_cli.io.coadd_file import CoaddWriter, read_coadd, read_coadd_planes, read_coadd_record
from propercoadd_cli.io.fits_text import set_text, unescape
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddCell, Exposure, Provenance
from propercoadd_cli.model.layout import Grid
from tests.io.coadds import TAN, assert_valid_fits, made_up_coadd, write_coadd


@pytest.fixture
def path(tmp_path):
    return tmp_path / "coadd.fits"


def assert_same(found, coadd):
    for name in ("r", "f_r", "p_r", "mask", "nframes"):
        np.testing.assert_array_equal(getattr(found, name), getattr(coadd, name), strict=True)
    for name in ("planes", "boxes", "photon_noise"):
        np.testing.assert_array_equal(getattr(found.psfs, name), getattr(coadd.psfs, name))
    for name in ("inputs", "zeropoint", "noise", "snoise", "snoise_error", "warnings", "provenance"):
        assert repr(getattr(found, name)) == repr(getattr(coadd, name))


@pytest.mark.parametrize("buffer", [1, 2100, 2**20])
def test_round_trip_however_the_cells_are_joined(path, buffer, monkeypatch):
    monkeypatch.setattr(coadd_writer, "BUFFER_PIXELS", buffer)
    coadd = made_up_coadd()
    write_coadd(coadd, path)
    assert_same(read_coadd(path), coadd)
    assert read_coadd_record(path).median_f_r == np.median(coadd.f_r[coadd.f_r > 0])
    assert_valid_fits(path)


@pytest.mark.parametrize("buffer", [1, 1100, 2100, 2**20])
def test_round_trip_with_divided_cells(path, buffer, monkeypatch):
    monkeypatch.setattr(coadd_writer, "BUFFER_PIXELS", buffer)
    coadd = made_up_coadd()
    boxes = [(0, 32, 0, 8), (0, 12, 8, 32), (12, 32, 8, 32), (32, 71, 0, 20), (32, 71, 20, 32), (0, 71, 32, 45)]
    psfs = replace(coadd.psfs, boxes=np.array(boxes))
    coadd = replace(coadd, psfs=psfs, p_r=psfs.at(35, 22))
    write_coadd(coadd, path)
    assert_same(read_coadd(path), coadd)
    assert_valid_fits(path)


def test_a_file_of_the_first_release_is_still_read():
    found = read_coadd(Path(__file__).with_name("format1.fits"))
    assert found.r.shape == (12, 20) and found.zeropoint == 25.5 and found.provenance.target == "M 31"
    assert found.psfs.boxes.tolist() == [[0, 16, 0, 12], [16, 20, 0, 12]]
    assert [(row.path, row.used) for row in found.inputs][1:] == [("b.fits[SCI]", True), ("cloud.fits", False)]


def test_layout_and_keywords(path):
    write_coadd(made_up_coadd(), path)
    with fits.open(path) as hdus:
        assert " ".join(hdu.name for hdu in hdus) == "PRIMARY R P_R F_R MASK NFRAMES P_R_GRID CELLS INPUTS WARNINGS"
        header = hdus[0].header
        assert (header["PCFORMAT"], header["NCOMBINE"], header["EXPTIME"], header["FILTER"]) == (1, 2, 120, "r")
        assert (header["DATE-OBS"], header["DATE-END"]) == ("2023-02-25T00:00:00.000", "2023-02-26T00:01:00.000")
        assert header["MJD-AVG"] == pytest.approx(60000.25 + 30 / 86400, abs=1e-8)
        assert list(hdus["CELLS"].data[-1])[:4] == [65, 71, 33, 45]
        assert hdus["MASK"].header["BIT3"] == "REJECTED"


def test_what_is_unknown_is_left_out(path):
    bare = {"wcs": None, "zeropoint": None, "warnings": (), "inputs": ()}
    bare |= dict.fromkeys(("noise", "snoise", "snoise_error"), np.nan)
    coadd = replace(made_up_coadd(), provenance=Provenance(version="1"), **bare)
    write_coadd(coadd, path)
    assert not {"MAGZP", "NOISE", "EXPTIME", "MJD-OBS", "FILTER"} & set(fits.getheader(path))
    assert_same(read_coadd(path), coadd)
    assert read_coadd(path).wcs is None
    assert_valid_fits(path)


def odd_texts(count):
    rng = np.random.default_rng(4)
    pieces = [*"'' /&%=\"\\\t", "%41", "é", "星", "🔭", "\udcff", "abc", "x" * 31]
    return ["".join(rng.choice(pieces, rng.integers(1, 30))) for _ in range(count)]


def test_any_text_survives_in_a_header():
    for text in [*odd_texts(400), *("x" * length + "'s" for length in range(40, 140))]:
        header = fits.Header()
        set_text(header, "TEXT", text, "a comment")
        assert unescape(fits.Header.fromstring(header.tostring())["TEXT"]) == text


def test_any_names_survive_and_the_file_stays_valid(path):
    texts = odd_texts(40)
    inputs = tuple(Exposure(text, reason=text, origins={"sky": text}, warnings=(text,)) for text in texts)
    provenance = Provenance(" ".join(texts * 20), dict(zip("abcdef", texts, strict=False)), texts[7], texts[8], "1")
    coadd = replace(made_up_coadd(), inputs=inputs, warnings=tuple(texts), provenance=provenance)
    write_coadd(coadd, path)
    assert_same(read_coadd(path), coadd)
    assert_valid_fits(path)


NO_CD = {keyword: value for keyword, value in TAN.items() if not keyword.startswith("CD")}
PV = {"PV1_0": 1e-5, "PV1_1": 1.01, "PV1_4": 0.3, "PV1_7": -2.0, "PV2_1": 0.99, "PV2_6": 0.2}
SKIES = {
    "tan": TAN | {"DATE-OBS": "2001-01-01", "OBSGEO-X": 1e6, "OBSGEO-Y": 2e6, "OBSGEO-Z": 5e6},
    "pc": NO_CD | {"CDELT1": -1e-4, "CDELT2": 2e-4, "PC1_2": 0.3, "PC2_1": -0.2},
    "sip": TAN | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-4},
    "tpv": TAN | PV | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"},
    "tpv-pc": NO_CD | PV | {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV", "PC1_1": -1e-4, "PC2_2": 2e-4},
    "zpn": TAN | {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0, "PV2_3": 220.0},
    "galactic": TAN | {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"},
    "fk4": TAN | {"RADESYS": "FK4", "EQUINOX": 1950.0},
}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("sky", SKIES)
def test_the_wcs_is_kept_without_stale_cards(path, sky):
    wcs = WCS(fits.Header(SKIES[sky]))
    write_coadd(replace(made_up_coadd(), wcs=wcs), path)
    header, points = fits.getheader(path, "R"), [[0, 0], [700, 40], [-300, 900]]
    np.testing.assert_allclose(WCS(header).all_pix2world(points, 0), wcs.all_pix2world(points, 0), rtol=0, atol=1e-11)
    assert WCS(header).wcs.radesys == wcs.wcs.radesys
    assert not [keyword for keyword in header if keyword.startswith(("PC1", "CDELT", "DATE", "MJD", "OBSGEO"))]
    assert_valid_fits(path)


@pytest.mark.parametrize("short_pointers", [0, 2**30])
def test_compression_keeps_zeros_and_noise(path, short_pointers, monkeypatch):
    monkeypatch.setattr(fits_tiles, "SHORT_POINTER_BYTES", short_pointers)
    coadd = made_up_coadd((300, 531), 128)
    coadd.r[100, 100] = 3e9
    write_coadd(coadd, path, compress=True)
    found = read_coadd(path)
    assert_same(replace(found, r=coadd.r), coadd)
    assert np.array_equal(found.r == 0, coadd.r == 0)
    assert np.var(found.r - coadd.r) < 1e-4 and abs(np.mean(found.r - coadd.r)) < 1e-4
    assert path.stat().st_size < 0.45 * 13 * coadd.r.size
    assert found.wcs.wcs.compare(coadd.wcs.wcs, cmp=1)
    assert_valid_fits(path)
    if shutil.which("funpack"):
        subprocess.run(["funpack", "-O", path.with_name("plain.fits"), path], check=True)
        assert_same(read_coadd(path.with_name("plain.fits")), found)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("box", [Box(5, 60, 7, 30), Box(66, 71, 0, 45)])
def test_part_of_the_planes(path, compress, box):
    write_coadd(made_up_coadd(), path, compress=compress)
    for part, whole in zip(read_coadd_planes(path, box), read_coadd_planes(path), strict=True):
        np.testing.assert_array_equal(part, whole[box.slices], strict=True)


@pytest.mark.parametrize("compress", [False, True])
def test_a_fixed_date_gives_the_same_bytes(tmp_path, monkeypatch, compress):
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    for name in "ab":
        write_coadd(made_up_coadd(), tmp_path / name, compress=compress)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert fits.getval(tmp_path / "a", "DATE") == "1970-01-02T00:00:00"


def writer_of(path, shape, side):
    boxes = [Box(x, x + side, y, y + side) for y in range(0, shape[0], side) for x in range(0, shape[1], side)]
    return CoaddWriter(path, Grid(shape, None), boxes, 3, zeropoint=None, provenance=Provenance(), inputs=())


def flat_cell(side, f_r=1.0, psf=1 / 9):
    ones = np.ones((side, side), np.float32)
    return CoaddCell(ones, f_r * ones, ones.astype("u1"), ones.astype("i4"), np.full((3, 3), psf, "f4"), np.nan)


def test_memory_does_not_grow_with_the_width(path, monkeypatch):
    monkeypatch.setattr(coadd_writer, "BUFFER_PIXELS", 2**16)
    monkeypatch.setattr(coadd_writer, "MEDIAN_PIXELS", 2**14)
    tracemalloc.start()
    with writer_of(path, (32, 32 * 1024), 32) as writer:
        for index in range(1024):
            writer.write_cell(index, flat_cell(32))
        assert writer.finish((), (), 1.0) == 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 3


def test_the_median_of_a_large_map_comes_from_a_fair_sample(path, monkeypatch):
    monkeypatch.setattr(coadd_writer, "MEDIAN_PIXELS", 5000)
    coadd = made_up_coadd((256, 320), 64)
    f_r = coadd.f_r * np.linspace(1, 2, 320, dtype="f4")
    write_coadd(replace(coadd, f_r=f_r), path)
    assert read_coadd_record(path).median_f_r == pytest.approx(np.median(f_r[f_r > 0]), rel=0.01)


def test_p_r_comes_from_the_most_central_cell_with_data(path):
    with writer_of(path, (4, 20), 4) as writer:
        for index, f_r in enumerate([1, 0, 0, 1, 1]):
            writer.write_cell(index, flat_cell(4, f_r, psf=index))
        writer.finish((), (), 1.0)
    assert read_coadd(path).p_r[0, 0] == 3


def test_nothing_is_written_from_values_that_are_not_finite(path):
    with pytest.raises(CoaddError, match="NaN or infinite"), writer_of(path, (4, 4), 4) as writer:
        writer.write_cell(0, flat_cell(4, np.nan))
    assert not list(path.parent.iterdir())


def test_other_files_are_refused(path):
    with pytest.raises(CoaddError, match="coadd.fits: No such file"):
        read_coadd(path)
    path.write_text("words")
    with pytest.raises(CoaddError, match="not a FITS file"):
        read_coadd(path)
    fits.writeto(path, np.ones((3, 3)), overwrite=True)
    with pytest.raises(CoaddError, match="is not a coadd"):
        read_coadd(path)
    write_coadd(made_up_coadd(), path, overwrite=True)
    fits.setval(path, "PCFORMAT", value=2)
    with pytest.raises(CoaddError, match="format 2, newer than 1. Upgrade"):
        read_coadd_record(path)


@pytest.mark.parametrize("compress", [False, True])
def test_a_file_cut_anywhere_is_refused(path, compress):
    write_coadd(made_up_coadd(), path, compress=compress)
    whole = path.read_bytes()
    for size in range(0, len(whole) - 2880, 4320):
        path.write_bytes(whole[:size])
        with pytest.raises(CoaddError, match="coadd.fits: "):
            read_coadd(path)
