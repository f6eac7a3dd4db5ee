import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.frame_table import read_frame_table, write_frame_table
from propercoadd_cli.io.tables import read_table, write_table
from propercoadd_cli.model.coadd import Exposure
from propercoadd_cli.model.given import Given
from tests.io.coadds import assert_valid_fits
from tests.io.damaged_text import mutated

SUFFIXES = [".csv", ".ecsv", ".fits"]
TEXTS = ["=1+1", "+a", "-b", "@c", "#d", "'=e", 'é, "f"; 星', "100%41"]
PLAIN = "frame,zeropoint,sky,filter\nétoile 1.fits,25.125,1234.5,r\nb.fits,24.5,,\n"
ROWS = [("étoile 1.fits", Given(zeropoint=25.125, sky=1234.5, filter="r")), ("b.fits", Given(zeropoint=24.5))]
GERMAN = PLAIN.replace(",", ";").replace(".125", ",125").replace(".5", ",5")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("étoile 1.fits").touch()


def saved(content, encoding="utf-8", name="table.csv"):
    Path(name).write_bytes(content.encode(encoding))
    return name


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_round_trip(suffix, tmp_path):
    x = MaskedColumn(np.arange(8, dtype="f4") + 1.234, mask=np.arange(8) == 3, unit="pix")
    table = Table({"name": TEXTS, "x": x, "id": np.arange(8) + 2**62, "good": np.arange(8) > 3})
    table.meta = {"COADD": "é" * 40, "NOISE": np.nan, "THRESH": 5.0, "long_name": "text"}
    write_table(table, path := tmp_path / f"table{suffix}")
    found = read_table(path)
    assert all(found[name].tolist() == table[name].tolist() for name in ("name", "id", "good"))
    np.testing.assert_allclose(np.ma.filled(found["x"], np.nan), x.filled(np.nan), rtol=1e-7)
    write_table(table[:0], f"empty{suffix}")
    assert read_table(f"empty{suffix}").colnames == table.colnames
    if suffix == ".fits":
        assert_valid_fits(path)


def test_a_spreadsheet_runs_no_cell():
    write_table(Table({"name": TEXTS, "x": [-1.5] * 8}), "table.csv")
    rows = list(csv.reader(Path("table.csv").read_text("utf-8").splitlines()))
    assert not [name for name, _ in rows if name[0] in "=+-@"]
    assert rows[1][1] == "-1.5"


@pytest.mark.parametrize("content", ["x y\n1.5  2\n", "# x y\n1.5 2\n", "Targets\n\nx\ty\n1.5\t2\n", "x;y\n1,5;2"])
def test_positions_as_people_write_them(content):
    assert dict(read_table(saved(content, name="stars.txt"))[0]) == {"x": 1.5, "y": 2}


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        (GERMAN, "cp1252"),
        ("sep=;\n" + GERMAN.replace("1234,5", "1.234,5"), "utf-8"),
        (PLAIN.replace("1234.5", '"1,234.5"'), "utf-8"),
        ('# tonight, "mostly\n\nMy frames,,,\n' + PLAIN.replace(",", " , ") + ",,,\n", "utf-8"),
        (PLAIN.replace("frame,zeropoint,sky,filter", "File,MAGZP, Sky ,FILTER,Notes,"), "utf-8"),
    ],
)
def test_frame_tables_as_spreadsheets_save_them(content, encoding):
    assert read_frame_table(saved(content, encoding)) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('frame,sky\na,"1,234"', "line 2: sky '1,234' may be a fraction or thousands"),
        ("frame;sky;gain\na;1.234;2,5", "fraction or thousands"),
        ("frame,sky\na,12,5", "line 2: has 3 cells for 2 columns"),
        ("frame,sky\na,dark", "line 2: sky 'dark' is not a number"),
        ("frame,gain\n\na,-1", "line 3: gain '-1' must be from 1e-30 to"),
        ("frame,zeropint\na,1", "'zeropint' is unknown. Call it zeropoint"),
        ("frame,sky,SKY\na,1,2", "two columns for sky"),
        ("frame,sky\na,1\n./a,2", "has two rows"),
        ("frame,sky\n,1", "Name the frame"),
        ('frame,sky\n"a,1\nb,2', "quotation marks"),
        ("a.fits,1\nb.fits,2", "no column `frame`"),
        ("frame,sky", "has no rows"),
        ("", "is empty"),
    ],
)
def test_refusals_name_the_place_and_the_cause(content, message):
    with pytest.raises(CoaddError, match="table.csv.*" + message):
        read_frame_table(saved(content))


def test_a_column_of_another_kind_draws_a_warning(caplog):
    assert read_frame_table(saved("frame,airmass,night\na,1.2,3")) == [("a", Given())]
    assert "not used: airmass, night" in caplog.text


def test_a_wrong_suffix_is_refused():
    with pytest.raises(CoaddError, match="Use .fits, .ecsv or .csv"):
        write_table(Table({"x": [1]}), "table.xlsx")


def test_files_resolve_like_list_entries():
    Path("night").mkdir()
    for name in ("a.fits", "a.psf", "w.fits"):
        Path("night", name).touch()
    table = saved("frame,psf,weight,mask,error_map\na.fits[2],a.psf,w.fits[1],none,[ERR]", name="night/table.csv")
    given = Given(psf="night/a.psf", weight="night/w.fits[1]", mask="none", error_map="[ERR]")
    assert read_frame_table(table) == [("night/a.fits[2]", given)]


FOUND = Exposure("a.fits", zeropoint=25.03125, flux_scale=1.0, sky=123.456789, variance=1.23456789e-20, filter="r G=1")
EXPOSURES = [FOUND, replace(FOUND, path="-b.fits", flux_scale=0.5, start=60000.123456789, warnings=("a, b",))]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_unedited_table_says_only_what_the_last_one_did(suffix):
    old = [Exposure(name, via="old.fits", sky=3.0) for name in "cd"]
    given = Given(psf="p.psf", sky=123.456789)
    write_frame_table(EXPOSURES + old, f"table{suffix}", given={"a.fits": given})
    assert read_frame_table(f"table{suffix}") == [("a.fits", given), ("-b.fits", Given()), ("old.fits", Given())]


@pytest.mark.parametrize(
    ("old", "new", "first", "second"),
    [
        (",25.0312,", ",25,", Given(zeropoint=25), Given()),
        (",1.23457e-20,", ",1.23E-20,", Given(), Given()),
        (",0.5,", ",0.6,", Given(flux_scale=1), Given(flux_scale=0.6)),
    ],
)
def test_an_edit_takes_effect_and_a_spreadsheets_rounding_does_not(old, new, first, second):
    write_frame_table(EXPOSURES, "table.csv")
    content = Path("table.csv").read_text()
    assert old in content
    assert [given for _, given in read_frame_table(saved(content.replace(old, new, 1)))] == [first, second]


@pytest.mark.parametrize(("suffix", "trials"), [(".csv", 400), (".ecsv", 40), (".fits", 40)])
def test_damaged_tables_give_rows_or_our_error(suffix, trials, caplog):
    caplog.set_level("ERROR", "propercoadd_cli")  # pytest-xdist cannot pass on warnings that quote damaged bytes
    write_frame_table(EXPOSURES, path := Path(f"table{suffix}"))
    rng, whole, refused = np.random.default_rng(2), path.read_bytes(), 0
    for trial in range(trials):
        path.write_bytes(mutated(GERMAN.encode() if suffix == ".csv" and trial % 2 else whole, rng))
        try:
            assert read_frame_table(path) and len(read_table(path))
        except CoaddError as error:
            refused += 1
            assert path.name in str(error)
    assert refused


def test_two_spellings_of_one_frame_are_two_rows(tmp_path):
    (tmp_path / "a.fits").touch()
    (tmp_path / "link.fits").symlink_to("a.fits")
    (tmp_path / "t.csv").write_text("frame,zeropoint\na.fits[SCI],25\nlink.fits[sci],26\n")
    with pytest.raises(CoaddError, match="has two rows"):
        read_frame_table(tmp_path / "t.csv")
