"""A table of positions, in pixels or on the sky."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Column, Table
from astropy.wcs import WCS

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.tables import read_table
from propercoadd_cli.model.sky import to_pixels

PIXEL_NAMES = [("x", "y"), ("xwin_image", "ywin_image"), ("x_image", "y_image")]
SKY_NAMES = [
    ("ra", "dec"),
    ("alphawin_j2000", "deltawin_j2000"),
    ("alpha_j2000", "delta_j2000"),
    ("raj2000", "dej2000"),
    ("ra_icrs", "de_icrs"),
]
LABEL_NAMES = ("id", "name", "number", "source_id")
FARTHEST_PIXEL = 1e9  # beyond any grid
DISAGREEMENT = 0.5  # pixels between a table's two kinds of position that are worth a warning


class Positions(NamedTuple):
    x: np.ndarray  # 1-based; NaN where a row has no position on this grid
    y: np.ndarray
    labels: list[Column]  # the columns that name the rows
    columns: tuple[str, str]  # those that were used
    warnings: tuple[str, ...]


def read_positions(path: Path, wcs: WCS | None, coordinates: str = "auto") -> Positions:
    """`coordinates` is "pixel", "sky" or "auto", which prefers the sky because that holds on any grid."""
    table = read_table(path, _is_row)
    names = {name.lower(): name for name in table.colnames}
    pixel, sky = (
        next(((names[one], names[other]) for one, other in kinds if one in names and other in names), None)
        for kinds in (PIXEL_NAMES, SKY_NAMES)
    )
    if coordinates == "auto":
        has_sky = sky is not None and (wcs is not None and _has_values(table[sky[0]]) or pixel is None)
        coordinates = "sky" if has_sky else "pixel"
    used = sky if coordinates == "sky" else pixel
    if used is None:
        wanted = "x and y (1-based pixels)" if coordinates == "pixel" else "ra and dec"
        wanted += ", or ra and dec" if pixel is sky is None and coordinates == "pixel" else ""
        raise CoaddError(f"{path}: needs columns {wanted}. It has: {', '.join(table.colnames[:12]) or 'none'}.")
    if any(table[name].ndim != 1 for name in used):
        raise CoaddError(f"{path}: columns {used[0]} and {used[1]} must hold one value a row.")
    notes = []
    if coordinates == "pixel":
        x, y = (_bounded(path, name, _numbers(path, table[name]), FARTHEST_PIXEL) for name in used)
    elif wcs is None:
        raise CoaddError(f"{path}: gives positions on the sky, but the coadd has no WCS. Give columns x and y.")
    else:
        x, y = _sky_columns(path, table, used, wcs)
        if pixel and all(table[name].dtype.kind in "fiu" and table[name].ndim == 1 for name in pixel):
            apart = np.hypot(x - _numbers(path, table[pixel[0]]), y - _numbers(path, table[pixel[1]])) > DISAGREEMENT
            if apart.any():
                notes.append(
                    f"{path}: in {apart.sum()} of {len(x)} rows {pixel[0]} and {pixel[1]} are not where {used[0]} and "
                    f"{used[1]} fall on this coadd. The sky positions were used; --coordinates pixel takes the others."
                )
    return Positions(x, y, [table[names[name]] for name in LABEL_NAMES if name in names], used, tuple(notes))


def _is_row(names: Sequence[str], cells: Sequence[str], is_quoted: bool) -> bool:
    """A source may be called #1. A row is switched off by "# ", or by any # before a coordinate."""
    coordinates = {name for pair in PIXEL_NAMES + SKY_NAMES for name in pair}
    places = [cell for name, cell in zip(names, cells, strict=False) if name.lower() in coordinates]
    is_name = names[0].lower() not in coordinates and (is_quoted or not re.match(r"#\s", cells[0]))
    return is_name and sum(bool(re.match(r"[+−-]?[.,]?\d", cell)) for cell in places) >= 2


def _has_values(column: Column) -> bool:
    return column.dtype.kind != "f" or bool(np.isfinite(np.ma.filled(column, np.nan)).any())


def _numbers(path: Path, column: Column) -> np.ndarray:
    try:
        values = np.array(np.ma.filled(column.astype(float), np.nan))
    except (ValueError, TypeError):
        words = [cell for cell in map(str, column) if not re.fullmatch(r"[-+\d.,eE\s]*", cell, re.ASCII)]
        example = f", such as {words[0]!r}," if words else ""
        raise CoaddError(f"{path}: column {column.name} holds text{example} where numbers are needed.") from None
    return np.where(np.isfinite(values), values, np.nan)


def _bounded(path: Path, name: str, values: np.ndarray, limit: float, unit: str = "") -> np.ndarray:
    if (beyond := np.abs(values) > limit).any():
        raise CoaddError(f"{path}: row {np.argmax(beyond) + 1} has {name} beyond {limit:g}{unit}. Correct it.")
    return values


def _degrees(path: Path, column: Column, sexagesimal: units.Unit) -> np.ndarray:
    """Numbers are degrees unless the column has a unit. Text such as 05:23:31.0 is in the unit `sexagesimal`."""
    if column.dtype.kind not in "US":
        unit = column.unit if column.unit is not None and column.unit.is_equivalent(units.deg) else units.deg
        return _numbers(path, column) * (units.hourangle if column.unit == units.hour else unit).to(units.deg)
    values = np.full(len(column), np.nan)
    for row, text in enumerate(np.ma.filled(column, "").astype(str)):
        try:
            values[row] = float(text or "nan")
        except ValueError:
            try:
                values[row] = Angle(text, sexagesimal).degree
            except (ValueError, TypeError):
                raise CoaddError(
                    f"{path}: row {row + 1} has {column.name} = {str(text)!r}. Give degrees, or a form like 05:23:31.0."
                ) from None
    return values


def _sky_columns(path: Path, table: Table, names: tuple[str, str], wcs: WCS) -> np.ndarray:
    ra, dec = _degrees(path, table[names[0]], units.hourangle), _degrees(path, table[names[1]], units.deg)
    ra, dec = _bounded(path, names[0], ra, 720, " degrees"), _bounded(path, names[1], dec, 90, " degrees")
    pixels = np.full((2, len(ra)), np.nan)
    known = np.isfinite(ra + dec)
    if known.any():
        pixels[:, known] = to_pixels(SkyCoord(ra[known], dec[known], unit="deg"), wcs) + 1
    return pixels
