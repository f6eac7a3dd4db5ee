"""The INPUTS table of a coadd: a column for each field of Exposure, and one for each origin."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from astropy.io import fits

from propercoadd_cli.io.fits_text import unescape
from propercoadd_cli.model.coadd import ORIGIN_KEYS, Exposure

# Each field that is one value, with its type.
PLAIN_FIELDS = {field.name: field.type for field in fields(Exposure) if field.name not in ("origins", "warnings")}
DTYPES: dict[Any, str] = {"bool": "?", "int": "i8", "float": "f8"}
APPENDED_ORIGINS = ("AREA_ORIGIN",)  # they follow the columns of the first release, and older files lack them
UNITS = {"START": "d", "EXPOSURE_TIME": "s", "ZEROPOINT": "mag", "ROTATION": "deg"} | dict.fromkeys(
    ("FWHM", "OFFSET_X", "OFFSET_Y", "REJECTED"), "pixel"
)


def input_columns(inputs: Sequence[Exposure]) -> dict[str, np.ndarray | list[str]]:
    columns: dict[str, np.ndarray | list[str]] = {}
    for name, kind in PLAIN_FIELDS.items():
        values = [getattr(exposure, name) for exposure in inputs]
        columns[name.upper()] = np.array(values, DTYPES[kind]) if kind in DTYPES else values
    origins = {f"{key.upper()}_ORIGIN": [exposure.origins.get(key, "") for exposure in inputs] for key in ORIGIN_KEYS}
    appended = {name: origins.pop(name) for name in APPENDED_ORIGINS}
    columns |= origins | {"WARNINGS": ["\n".join(exposure.warnings) for exposure in inputs]} | appended
    return columns


def read_inputs(table: fits.FITS_rec) -> tuple[Exposure, ...]:
    columns = {name.lower(): column_values(table, name) for name in table.names}
    origins = {key: columns[name] for key in ORIGIN_KEYS if (name := f"{key}_origin") in columns}
    return tuple(
        Exposure(
            **{name: columns[name][row] for name in PLAIN_FIELDS if name in columns},
            origins={key: texts[row] for key, texts in origins.items() if texts[row]},
            warnings=tuple(filter(None, columns["warnings"][row].split("\n"))),
        )
        for row in range(len(table))
    )


def column_values(table: fits.FITS_rec, name: str) -> list[Any]:
    return [unescape(value) if isinstance(value, str) else value for value in np.asarray(table[name]).tolist()]
