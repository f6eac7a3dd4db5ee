"""A number in a table is read as its writer meant it, or refused."""

import re
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.delimited import read_cells
from propercoadd_cli.io.frame_table import read_frame_table
from propercoadd_cli.io.positions import read_positions
from propercoadd_cli.model.given import NUMBER_FIELDS

# The marks between thousands and before decimals.
LOCALES = [("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("\xa0", ","), ("\u202f", "."), ("'", ".")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, name="table.csv"):
    Path(name).write_text(content, "utf-8")
    return Path(name)


def written(rng, group, decimal):
    """A random number as text, and its value."""
    value = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 8)
    plain = format(value, f"{rng.choice(['', '+'])},.{rng.integers(0, 9)}{rng.choice([*'ffffeE'])}")
    text = plain.translate({ord(","): group, ord("."): decimal, ord("-"): rng.choice([*"--−"])})
    return text.replace("E", rng.choice([*"ED"])), float(plain.replace(",", ""))


@pytest.mark.parametrize("delimiter", ",;\t| ")
@pytest.mark.parametrize(("group", "decimal"), LOCALES)
def test_any_number_comes_back_equal_or_is_refused(delimiter, group, decimal, caplog):
    rng, read = np.random.default_rng(17), 0
    for _ in range(60):
        texts, values = zip(*(written(rng, group, decimal) for _ in range(rng.integers(1, 4))), strict=True)
        cells = read_cells(saved(f"name{delimiter}v\n" + "".join(f'a{delimiter}"{text}"\n' for text in texts)))
        # Alone in its table, 1.234 is a fraction, as in every astronomer's.
        is_plain_fraction = group == "." and all(re.fullmatch(r"[+−-]?\d+(\.\d{3})?", text) for text in texts)
        for row, value in enumerate(values):
            try:
                assert cells.number(row, 1) == value or is_plain_fraction, texts
                read += 1
            except CoaddError as error:
                assert re.fullmatch(r"[+−-]?\d{1,3}[.,]\d{3}", texts[row]) and "fraction or thousands" in str(error)
    assert read > 90


@pytest.mark.parametrize(("text", "value"), [("1,0001", 1.0001), ("279,4527", 279.4527), ("1.234,56", 1234.56)])
def test_decimal_commas(text, value):
    assert read_positions(saved(f"x;y\n{text};2"), None).x == [value]


@pytest.mark.parametrize("rows", ["1.234;1.234.567", "1.234;1.234,5", "1.234;5,678", "1,234;1,5\n2;1.5"])
def test_a_table_that_shows_the_other_convention_refuses_what_could_be_thousands(rows):
    with pytest.raises(CoaddError, match="fraction or thousands"):
        read_positions(saved("x;y\n" + rows), None)


def test_a_numbers_own_column_settles_it_first():
    assert read_positions(saved('```\nname,x,y\n"3,4",1.234,1\nb,2.5,1\n```'), None).x.tolist() == [1.234, 2.5]


def test_text_among_numbers_is_named():
    with pytest.raises(CoaddError, match="column x holds text, such as '#DIV/0!', where"):
        read_positions(saved("name,x,y\na,1.5,2\nb,#DIV/0!,2"), None)


def test_points_between_semicolons_are_fractions_with_a_warning(caplog):
    assert read_positions(saved("x;y\n1.234;45"), None).x == [1.234] and "not as thousands" in caplog.text


@pytest.mark.parametrize("column", NUMBER_FIELDS)
@pytest.mark.parametrize("text", ["1e300", "-1e300", "inf"])
def test_absurd_values_are_refused(column, text):
    with pytest.raises(CoaddError, match=f"line 2: {column} .* must be from"):
        read_frame_table(saved(f"frame,{column}\na,{text}"))


@pytest.mark.parametrize(("column", "text"), [("zeropoint", "248778"), ("start", "2460000.5"), ("seeing", "1e-9")])
def test_likely_slips_are_refused(column, text):
    with pytest.raises(CoaddError, match="must be from"):
        read_frame_table(saved(f"frame,{column}\na,{text}"))


def test_an_absurd_position_is_refused():
    with pytest.raises(CoaddError, match="row 2 has y beyond"):
        read_positions(saved("x,y\n1,2\n3,1e300"), None)


@pytest.mark.parametrize("delimiter", ",;\t ")
def test_a_name_may_start_with_a_hash(delimiter):
    rows = ["#1|1|2", '"# 2"|3|4', "# off|7|7", '"#a remark, resaved"||', "#no|numbers|here", "c|5|6"]
    found = read_positions(saved("\n".join(["#0|9|9", "name|x|y", *rows]).replace("|", delimiter)), None)
    assert found.labels[0].tolist() == ["#1", "# 2", "c"] and found.x.tolist() == [1, 3, 5]


@pytest.mark.parametrize("delimiter", " ,")
def test_also_as_astropy_writes_it(delimiter):
    Table({"name": ["#1", "# 2", "c"], "x": [1, 3, 5], "y": [2, 4, 6]}).write("table.ecsv", delimiter=delimiter)
    found = read_positions(Path("table.ecsv"), None)
    assert found.x.tolist() == ([1, 3, 5] if delimiter == " " else [1, 5]) and found.labels[0][0] == "#1"


def test_a_hash_before_a_coordinate_or_a_frame_switches_the_row_off():
    assert read_positions(saved("x,y\n#1,2\n3,4"), None).x.tolist() == [3]
    Path("#1.fits").touch()
    rows = read_frame_table(saved("frame,gain\n#1.fits,2\n#b.fits,3\nc.fits,4"))
    assert [name for name, _ in rows] == ["#1.fits", "c.fits"]
