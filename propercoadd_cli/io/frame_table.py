"""The table of --table, which `inspect -o` writes: one row a frame.

`inspect` fills in the values that it found, and repeats them in the column `as_found`. A value that still equals its
twin there is no instruction, so an unedited table changes nothing and a measured sky does not turn into a constant.
"""

import difflib
import logging
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.delimited import Cells, RowTest, read_cells
from propercoadd_cli.io.names import split_name
from propercoadd_cli.io.tables import is_typed, read_table, write_table
from propercoadd_cli.io.text import locate
from propercoadd_cli.model.coadd import ORIGIN_KEYS, Exposure
from propercoadd_cli.model.given import FILE_FIELDS, NUMBER_FIELDS, Given
from propercoadd_cli.model.ranges import RANGES

COLUMNS = ("frame", *NUMBER_FIELDS, "filter", *FILE_FIELDS, "as_found")
ALIASES = dict.fromkeys(("path", "file", "filename", "file_name", "image"), "frame") | {
    "magzp": "zeropoint",
    "zp": "zeropoint",
    "zero_point": "zeropoint",
    "skylev": "sky",
    "skyvar": "variance",
    "saturate": "saturation",
    "fwhm": "seeing",
    "exptime": "exposure_time",
    "psffile": "psf",
}
FOR_READING = ("info", "note", "comment", "remark")  # columns whose names start so are for people
MISSPELT = 0.8  # a name this like a known one is taken for a slip, which must not leave values unused
# The fields of Exposure that are also those of Given, with digits that survive a spreadsheet's default of 11.
FOUND_DIGITS = dict.fromkeys(("zeropoint", "flux_scale", "sky", "variance", "gain", "saturation", "exposure_time"), 6)
FOUND_DIGITS["start"] = 10
INFO_FIELDS = ("fwhm", "ellipticity", "stars", "offset_x", "offset_y", "rotation", "share")

log = logging.getLogger(__name__)


def read_frame_table(path: Path | str) -> list[tuple[str, Given]]:
    """Each row's frame and what the row says of it. Names resolve as in a list."""
    path = Path(path)

    def is_row(_names: Sequence[str], cells: Sequence[str], _is_quoted: bool) -> bool:
        """As in a list, # starts a comment unless a file has that name."""
        return locate(cells[0], path.parent) is not None

    cells = _typed_cells(path, is_row) if is_typed(path) else read_cells(path, is_row)
    columns = _columns(cells)
    found = [_as_found(row[columns["as_found"]]) if "as_found" in columns else {} for row in cells.rows]
    values = [_values(cells, row, columns) for row in range(len(cells.rows))]
    edits = [
        {name: value for name, value in row.items() if not _is_same(value, twins.get(name), texts[columns[name]])}
        for row, twins, texts in zip(values, found, cells.rows, strict=True)
    ]
    if any("flux_scale" in edit for edit in edits):  # one flux scale means nothing without the others
        for edit, stated in zip(edits, values, strict=True):
            edit["flux_scale"] = stated.get("flux_scale")
    rows: dict[tuple[str, str | None], tuple[str, Given]] = {}
    for row, edit in enumerate(edits):
        if "frame" not in edit:
            raise cells.fault(row, columns["frame"], "is empty. Name the frame, or remove the row.")
        for name, value in edit.items():
            if isinstance(value, float) and not RANGES[name].holds(value):
                raise cells.fault(row, columns[name], f"must be {RANGES[name]}. Correct it, or leave it empty.")
        name = edit.pop("frame")
        file, extension = split_name(name)
        if (key := (os.path.realpath(file), extension and extension.upper())) in rows:
            raise cells.fault(row, columns["frame"], "has two rows. Keep one.")
        rows[key] = name, Given(**edit)
    if not rows:
        raise CoaddError(f"{path}: has no rows under its column names. Give one for each frame.")
    return list(rows.values())


def write_frame_table(
    exposures: Sequence[Exposure], path: Path | str, overwrite: bool = False, given: Mapping[str, Given] | None = None
) -> None:
    """`given` holds what an earlier table said of each frame, by the frame's name. That stays in force."""
    from astropy.table import Table

    rows: dict[str, dict[str, Any]] = {}
    for exposure in exposures:
        if exposure.via:  # an earlier coadd is one frame, and its exposures are past changing
            share = rows.get(exposure.via, {}).get("info_share", 0) + exposure.share
            exposure = Exposure(exposure.via, share=round(share, 6))
        said = asdict((given or {}).get(exposure.path, Given()))
        found: dict[str, Any] = {
            name: float(f"{value:.{digits}g}")
            for name, digits in FOUND_DIGITS.items()
            if said[name] is None and math.isfinite(value := getattr(exposure, name))
        }
        if exposure.filter and said["filter"] is None:
            found["filter"] = exposure.filter
        row = {"frame": exposure.path} | {name: math.nan if name in NUMBER_FIELDS else "" for name in COLUMNS[1:-1]}
        row |= found | {name: value for name, value in said.items() if value is not None}
        row |= {f"info_{name}": round(getattr(exposure, name), 4) for name in INFO_FIELDS}
        row["info_problems"] = " ".join(filter(None, [exposure.reason, *exposure.warnings]))
        row |= {f"info_{key}_origin": exposure.origins.get(key, "") for key in ORIGIN_KEYS}
        rows[exposure.path] = row | {"as_found": " ".join(f"{name}={value}" for name, value in found.items())}
    write_table(Table(list(rows.values())), path, overwrite)


def _typed_cells(path: Path, is_row: RowTest) -> Cells:
    table = read_table(path, is_row)
    columns = [["" if value is None else str(value) for value in column.tolist()] for column in table.itercols()]
    rows = [[text.strip() for text in row] for row in zip(*columns, strict=True)]
    return Cells(path, table.colnames, rows, [f"row {k + 1}" for k in range(len(rows))])


def _columns(cells: Cells) -> dict[str, int]:
    columns: dict[str, int] = {}
    unknown = []
    for index, title in enumerate(cells.names):
        name = re.sub(r"[\s_-]+", "_", title.lower())
        name = ALIASES.get(name, name)
        if name in columns:
            raise CoaddError(f"{cells.path}: has two columns for {name}. Remove one.")
        if name in COLUMNS:
            columns[name] = index
        elif not name.startswith(FOR_READING):
            unknown.append(title)
    if "frame" not in columns:
        raise CoaddError(f"{cells.path}: has no column `frame`. Its first row must name the columns.")
    for title in unknown:
        if guess := difflib.get_close_matches(title.lower(), COLUMNS, 1, MISSPELT):
            advice = f"Call it {guess[0]}, or start its name with `note` to have it ignored."
            raise CoaddError(f"{cells.path}: column {title!r} is unknown. {advice}")
    if unknown:
        log.warning("%s: not used: %s. Known columns: %s.", cells.path, ", ".join(unknown), ", ".join(COLUMNS[:-1]))
    return columns


def _values(cells: Cells, row: int, columns: Mapping[str, int]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, column in columns.items():
        text = cells.rows[row][column]
        if name in NUMBER_FIELDS:
            try:
                number = cells.number(row, column)
            except ValueError:
                raise cells.fault(row, column, "is not a number. Correct it, or leave it empty.") from None
            if not math.isnan(number):
                values[name] = number
        elif name == "filter" and text:
            values[name] = text
        elif name != "as_found" and text:
            special = name != "frame" and (text.lower() == "none" or re.fullmatch(r"\[.*\]", text))
            values[name] = text if special else locate(text, cells.path.parent) or text
    return values


def _as_found(text: str) -> dict[str, str]:
    numbers, _, band = text.partition("filter=")  # it comes last, and may hold anything
    return dict(re.findall(r"(\w+)=(\S+)", numbers)) | {"filter": band}


def _is_same(value: object, twin: str | None, text: str) -> bool:
    if twin is None or not isinstance(value, float):
        return value == twin
    # Spreadsheets save very large and very small numbers as they show them: 1.23E-20.
    shown = re.fullmatch(r"-?\d[.,](\d{2,})E[+-]\d+", text)
    try:
        return value == float(f"{float(twin):.{len(shown[1])}e}" if shown else twin)
    except ValueError:
        return False
