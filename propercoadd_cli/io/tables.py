"""Tables in the format that their suffix names: FITS, ECSV or CSV."""

from __future__ import annotations

import io
import logging
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.delimited import Cells, RowTest, csv_bytes, disarmed_rows, read_cells
from propercoadd_cli.io.fits_stream import write_hdus
from propercoadd_cli.io.fits_text import escape, set_text, unescape
from propercoadd_cli.io.names import format_of, is_fits_name
from propercoadd_cli.io.safe_output import replacing
from propercoadd_cli.io.text import is_legacy, read_lines, recoded

if TYPE_CHECKING:
    from astropy.table import Table

FORMATS = {".fits": "fits", ".fit": "fits", ".ecsv": "ecsv", ".csv": "csv"}

log = logging.getLogger(__name__)


def table_format(path: Path | str) -> str:
    return format_of(path, FORMATS, "table")


def read_table(path: Path | str, is_row: RowTest | None = None) -> Table:
    """Any suffix but FITS's and .ecsv means delimited text, whose empty cells become NaN in columns of numbers.

    `is_row` tells the rows that start with # from comments.
    """
    from astropy.table import Table

    path = Path(path)
    if is_typed(path):
        return _read_typed(path, is_row)
    cells = read_cells(path, is_row)
    if len({name.lower() for name in cells.names}) < len(cells.names):
        raise CoaddError(f"{path}: two columns have one name. Rename or remove one.")
    if any(is_legacy(cell) for row in [cells.names, *cells.rows] for cell in row):
        log.warning("%s: is not UTF-8, so its text was read as Windows-1252.", path)
    return Table({_readable(name): _column(cells, k) for k, name in enumerate(cells.names)})


def is_typed(path: Path) -> bool:
    """Whether the table's format states its columns' types."""
    return is_fits_name(path) or path.suffix.lower() == ".ecsv"


def write_table(table: Table, path: Path | str, overwrite: bool = False) -> None:
    """`table.meta` goes into a FITS or ECSV header. The same table always gives the same bytes."""
    kind = table_format(path)
    with replacing(path, overwrite) as draft:
        if kind == "fits":
            _write_fits(table, draft)
        elif kind == "ecsv":
            draft.write_bytes(_ecsv(table).encode("utf-8", "backslashreplace"))
        else:
            draft.write_bytes(csv_bytes(table.colnames, zip(*map(_values, table.itercols()), strict=True)))


def _values(column: np.ndarray) -> list[object]:
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:  # with the digits that it has, and no more
        column = np.ma.filled(column, np.nan).astype(str).astype(float)
    return list(column.tolist())


def _ecsv(table: Table) -> str:
    table.write(text := io.StringIO(), format="ascii.ecsv")
    header, body = re.split(r"(?m)^(?=[^#])", text.getvalue(), maxsplit=1)
    return header + re.sub(r"(?m)^#\S*", r'"\g<0>"', body)  # astropy would read that row back as a comment


def _write_fits(table: Table, path: Path) -> None:
    plain = table.copy(copy_data=False)
    plain.meta = {key: value for key, value in table.meta.items() if not isinstance(value, str) and value == value}
    for name in table.colnames:
        if table[name].dtype.kind == "U":
            plain[name] = np.array([escape(text or "") for text in table[name].tolist()], "S")
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(plain)])
    for key, value in table.meta.items():
        if isinstance(value, str):
            set_text(hdus[1].header, key if len(key) <= 8 else f"HIERARCH {key}", value)
    write_hdus(hdus, path)


def _read_typed(path: Path, is_row: RowTest | None) -> Table:
    from astropy.table import Table

    try:
        with warnings.catch_warnings(action="ignore"):  # of units and keywords that we do not need
            if not is_fits_name(path):
                lines = read_lines(path)
                if is_row is not None:
                    has_commas = any(re.fullmatch(r"""# delimiter: ['"],['"]""", line) for line in lines)
                    lines = disarmed_rows(lines, "," if has_commas else " ", is_row)
                return Table.read(lines, format="ascii.ecsv", guess=False)
            with open(path, "rb") as file:
                table = Table.read(file, format="fits", character_as_bytes=False, mask_invalid=False)
    except CoaddError:
        raise
    except Exception as error:  # astropy's table readers raise all kinds on damaged files
        detail = str(error).strip().partition("\n")[0][:100]
        cause = getattr(error, "strerror", None) or f"cannot be read as a table ({detail})"
        raise CoaddError(f"{path}: {cause}.") from error
    for name in table.colnames:
        if table[name].dtype.kind in "SU" and table[name].ndim == 1:
            texts = np.asarray(table[name]).tolist()
            table[name] = np.array([unescape(os.fsdecode(text)) for text in texts], str)
    return table


def _readable(text: str) -> str:
    return recoded(text) if is_legacy(text) else text


def _column(cells: Cells, column: int) -> np.ndarray:
    texts = [row[column] for row in cells.rows]
    if texts and all(text.lower() in ("true", "false") for text in texts):
        return np.array([text.lower() == "true" for text in texts])
    if texts and all(re.fullmatch(r"[+-]?[0-9]{1,19}", text) and abs(int(text)) < 2**63 for text in texts):
        return np.array([int(text) for text in texts])  # a catalogue's 19-digit numbers do not fit a float
    try:
        return np.array([cells.number(row, column) for row in range(len(texts))], float)
    except ValueError:
        return np.array([_readable(text) for text in texts], str)
