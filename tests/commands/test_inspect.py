import csv
import json
from pathlib import Path

import numpy as np
import pytest

from propercoadd_cli.cli.inspect import table_text
from propercoadd_cli.io.coadd_file import read_coadd
from propercoadd_cli.model.coadd import Exposure
from tests.commands.running import FRAMES, run

pytestmark = pytest.mark.usefixtures("workplace")


def test_a_row_a_frame_and_no_stop_at_a_bad_one():
    Path("frames/broken.fits").write_text("not FITS")
    rows = json.loads(run("inspect", "frames", "--json").stdout)
    assert [row["used"] for row in rows] == [False, True, True, True] and rows[0]["fwhm"] is None
    assert sum(row["share"] for row in rows) == pytest.approx(1)
    lines = run("inspect", "frames").stdout.splitlines()
    assert "UNUSABLE: " + rows[0]["reason"] in lines[1]
    shown = dict(zip(lines[0].split(), lines[2].split(), strict=False))
    assert (shown["frame"], shown["fwhm"]) == (FRAMES[0], f"{rows[1]['fwhm']:.2f}")
    assert "  zeropoint   keyword MAGZP" in lines


def test_origins_that_differ_only_in_counts_are_told_once():
    origins = ["measured on 9 stars", "measured on 31 stars", "file night1.psf", "file night2.psf"]
    text = table_text([Exposure("a.fits", origins={"psf": origin}) for origin in origins])
    assert all(part in text for part in ("measured on 9 to 31 stars", "night1.psf", "night2.psf"))


@pytest.mark.parametrize("suffix", [".csv", ".fits"])
def test_an_unedited_table_gives_the_same_coadd(suffix):
    run("simulate", "raw", "--frames", 3, "--size", 160, "--gives", "wcs", "--gradient", 0.2)
    run("inspect", "raw", "-o", f"table{suffix}")
    run("coadd", "raw", "-o", "plain.fits")
    run("coadd", "--table", f"table{suffix}", "-o", "tabled.fits")
    np.testing.assert_array_equal(read_coadd("tabled.fits").r, read_coadd("plain.fits").r)


@pytest.mark.parametrize(("column", "factor"), [("variance", 4), ("flux_scale", 0.5), ("gain", 3)])
def test_an_edit_takes_effect_and_outlives_the_next_inspection(column, factor):
    run("inspect", "frames", "-o", "table.csv")
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    rows[1][column] = factor * float(rows[1][column])
    with open("table.csv", "w", newline="") as file:
        csv.writer(file, delimiter=";").writerows([rows[0], *(row.values() for row in rows)])
    run("inspect", "--table", "table.csv", "-o", "again.csv")
    run("coadd", "--table", "again.csv", "-o", "c.fits")
    found, wanted = [getattr(row, column) for row in read_coadd("c.fits").inputs], [float(row[column]) for row in rows]
    np.testing.assert_allclose(np.divide(found, found[0]), np.divide(wanted, wanted[0]), rtol=1e-3)


def test_it_takes_coadds_choice_of_frames():
    Path("t.csv").write_text(f"frame,filter\n{FRAMES[0]},g\n{FRAMES[1]},r\n")
    assert "different filters" in run("inspect", "--table", "t.csv").stderr
    assert "different filters" not in run("inspect", "--table", "t.csv", "--mix-filters", "--skip-bad").stderr
