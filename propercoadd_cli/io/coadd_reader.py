"""Read a coadd's file."""

import math
import warnings as python_warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.io import inputs_table
from propercoadd_cli.io.coadd_header import FORMAT, PLANES, read_provenance, read_quality
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import Coadd, CoaddRecord
from propercoadd_cli.model.psf import CellPsf

# astropy reads part of a row with one call a row, so whole rows come sooner up to this many times the part.
_WHOLE_ROW_REACH = 8


def read_coadd(path: Path | str) -> Coadd:
    with _opened(path) as hdus:
        record = vars(_record(hdus))
        parts = {field.name: record[field.name] for field in fields(Coadd) if field.name in record}
        parts.update({name.lower(): _pixels(hdus, name, None) for name in PLANES})
        return Coadd(**parts)


def read_coadd_record(path: Path | str) -> CoaddRecord:
    with _opened(path) as hdus:
        return _record(hdus)


def read_coadd_planes(path: Path | str, box: Box | None = None, names: Sequence[str] = (*PLANES,)) -> list[np.ndarray]:
    """R, F_R, MASK and NFRAMES, or those named, whole or within a box. Only that part of the file is read."""
    with _opened(path) as hdus:
        return [_pixels(hdus, name, box) for name in names]


@contextmanager
def _opened(path: Path | str) -> Iterator[fits.HDUList]:
    name = str(path)
    try:
        # Opened here, because astropy would fetch a name that looks like an address.
        with open(path, "rb") as file, python_warnings.catch_warnings(action="ignore", category=AstropyWarning):
            hdus = fits.open(file, memmap=False)
            version = hdus[0].header.get("PCFORMAT")
            if "PCSPECKL" in hdus[0].header:
                raise UnusableFrame(
                    name, "comes from `speckle`, and only `coadd`'s files serve here. See its COMPANIONS."
                )
            if not isinstance(version, int):
                raise UnusableFrame(name, "is not a coadd (it has no PCFORMAT). Make one with `propercoadd coadd`.")
            if version > FORMAT:
                raise UnusableFrame(name, f"is a coadd of format {version}, newer than {FORMAT}. Upgrade propercoadd.")
            yield hdus
    except OSError as error:
        raise UnusableFrame(
            name, f"{error.strerror or 'is not a FITS file, or is damaged; a coadd belongs here'}."
        ) from error
    except (LookupError, ValueError, TypeError, AttributeError, EOFError, zlib.error, fits.VerifyError) as error:
        cause = str(error.args[0] if error.args else error).strip().split("\n")[0].rstrip(".")
        raise UnusableFrame(name, f"is not a whole coadd: it is cut short or was changed ({cause}).") from error


def _pixels(hdus: fits.HDUList, name: str, box: Box | None) -> np.ndarray:
    hdu = hdus[name]
    rows, columns = (box or Box.of(hdu.shape)).slices
    whole_rows = not isinstance(hdu, fits.CompImageHDU) and hdu.shape[1] <= _WHOLE_ROW_REACH * (
        columns.stop - columns.start
    )
    return np.array(hdu.section[rows][:, columns] if whole_rows else hdu.section[rows, columns], PLANES[name])


def _record(hdus: fits.HDUList) -> CoaddRecord:
    primary, header, cells = hdus[0].header, hdus["R"].header, hdus["CELLS"].data
    shape, cube = hdus["R"].shape, np.array(hdus["P_R_GRID"].data, np.float32)
    boxes = np.stack([cells["XMIN"] - 1, cells["XMAX"], cells["YMIN"] - 1, cells["YMAX"]], axis=1).astype(int)
    if any(hdus[name].shape != shape for name in PLANES) or cube.ndim != 3 or len(cube) != len(boxes):
        raise ValueError("its HDUs do not match in size")
    if sum(math.prod(Box(*box).shape) for box in boxes.tolist()) != math.prod(shape):
        raise ValueError("CELLS do not tile R")
    return CoaddRecord(
        shape=shape,
        median_f_r=float(hdus["F_R"].header["F_R"]),
        p_r=np.array(hdus["P_R"].data, np.float32),
        psfs=CellPsf(cube, boxes, np.array(cells["PHOTON_NOISE"], float)),
        inputs=inputs_table.read_inputs(hdus["INPUTS"].data),
        wcs=WCS(header) if "CTYPE1" in header else None,
        zeropoint=float(primary["MAGZP"]) if "MAGZP" in primary else None,
        noise=float(primary.get("NOISE", math.nan)),
        warnings=tuple(inputs_table.column_values(hdus["WARNINGS"].data, "TEXT")),
        provenance=read_provenance(primary),
        snoise=float(primary.get("SNOISE", math.nan)),
        snoise_error=float(primary.get("SNOISERR", math.nan)),
        quality=read_quality(primary),
    )
