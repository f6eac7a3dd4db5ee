import io
import os
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io import text
from propercoadd_cli.io.lists import expand
from propercoadd_cli.model.options import Reading
from tests.io.damaged_text import mutated

NAMES = ("a.fits", "my frame.fits", "étoile.fits", "x" * 195 + ".fits", "night/b.fits")


@pytest.fixture(autouse=True)
def frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("night").mkdir()
    for name in NAMES:
        Path(name).touch()


def listed(content, name="list.txt"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return expand([f"@{name}"], Reading()).names


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"])
def test_encodings_and_line_ends(encoding, end):
    assert listed(end.join(NAMES).encode(encoding)) == NAMES


@pytest.mark.parametrize("line", ["  {}\t ", '"{}"', "'{}'", "{};;", "{}  # good", "#c.fits\n\n{}\n,,", "{}\xa0"])
def test_what_people_put_round_a_name(line):
    assert listed("\n".join(line.format(name) for name in NAMES)) == NAMES


def test_other_spellings_of_a_name():
    assert listed("night\\b.fits\n" + unicodedata.normalize("NFD", "étoile.fits")) == ("night/b.fits", "étoile.fits")


def test_a_line_is_split_only_if_it_is_no_file():
    assert listed('a.fits night/b.fits[SCI] "my frame.fits" gone.fits') == (
        "a.fits",
        "night/b.fits[SCI]",
        "my frame.fits",
        "gone.fits",
    )
    assert listed("night 2/gone.fits") == ("night 2/gone.fits",)
    Path("a.fits #2.fits").touch()
    assert listed("a.fits #2.fits") == ("a.fits #2.fits",)


def test_the_working_directory_comes_before_the_lists_folder():
    Path("night/a.fits").touch()
    assert listed("a.fits\nb.fits[1]", "night/list.txt") == ("a.fits", "night/b.fits[1]")
    assert expand(["@night/list.txt"], Reading()).files == (Path("night/list.txt"),)


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("étoile.fits\r\n".encode("utf-16"))))
    assert expand(["a.fits", "@-"], Reading()).names == ("a.fits", "étoile.fits")


def test_a_folder_gives_its_frames_in_order():
    for name in ("c.FIT", "a.fits.fz", "b.weight.fits", "b.psf.fits", "b.head", "notes.txt", "._b.fits"):
        Path("night", name).touch()
    os.mkdir("night/old.fits")
    assert expand(["night"], Reading()).names == ("night/a.fits.fz", "night/b.fits", "night/c.FIT")


def test_refusals(monkeypatch):
    os.mkdir("empty")
    for argument, message in (("empty", "empty: holds no FITS"), ("@gone", "gone: No such file"), ("@a.fits", "no fr")):
        with pytest.raises(CoaddError, match=message):
            expand([argument], Reading())
    with pytest.raises(CoaddError, match="list.txt: is not a text file"):
        listed(b"SIMPLE  =                    T")
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    with pytest.raises(CoaddError, match="too long"):
        listed("a.fits\n" * 2)


def test_damaged_lists_give_names_or_our_error():
    rng, results = np.random.default_rng(1), 0
    for encoding in ["utf-8", "utf-16"] * 200:
        try:
            results += bool(listed(mutated("\r\n".join(NAMES).encode(encoding), rng)))
        except CoaddError as error:
            assert "list.txt" in str(error)
    assert results > 100


def test_tables_in_a_folder_are_passed_over_with_a_note(tmp_path, caplog):
    (folder := tmp_path / "survey").mkdir()
    table = fits.table_to_hdu(Table({"x": [1.0]}))
    table.writeto(folder / "survey-ccds-1.fits.gz")
    fits.HDUList([fits.PrimaryHDU(), table, fits.CompImageHDU(np.ones((4, 4), "i2"))]).writeto(folder / "a.fits")
    assert expand([str(folder)], Reading()).names == (str(folder / "a.fits"),)
    assert "survey-ccds-1.fits.gz: passed over" in caplog.text
