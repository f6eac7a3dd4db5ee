"""`fit`, from a coadd's file and a table of positions to a table of fits."""

import logging
from collections.abc import Sequence
from pathlib import Path

from propercoadd_cli.analysis.catalogue import caveats
from propercoadd_cli.analysis.fit import fit
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.coadd_file import read_coadd
from propercoadd_cli.io.positions import read_positions
from propercoadd_cli.io.safe_output import check_outputs
from propercoadd_cli.io.tables import table_format, write_table
from propercoadd_cli.model.options import Progress
from propercoadd_cli.model.search import ALTERNATIVES, DEFAULT_PSF_ERROR
from propercoadd_cli.pipeline.detect import Catalogue, origin

log = logging.getLogger(__name__)


def fit_file(
    source: Path,
    positions: Path,
    output: Path,
    *,
    coordinates: str = "auto",
    fixed: bool = False,
    alternatives: Sequence[str] = ALTERNATIVES,
    sersic: float | None = None,
    alone: bool = False,
    psf_error: float = DEFAULT_PSF_ERROR,
    overwrite: bool = False,
    command: str = "",
    progress: Progress | None = None,
) -> Catalogue:
    table_format(output)
    check_outputs([output], [source, positions], overwrite)
    coadd = read_coadd(source)
    given = read_positions(positions, coadd.wcs, coordinates)
    log.info("Positions from the columns %s and %s.", *given.columns)
    table = fit(
        coadd,
        given.x,
        given.y,
        fixed=fixed,
        alternatives=alternatives,
        sersic=sersic,
        alone=alone,
        psf_error=psf_error,
        progress=progress,
    )
    warnings = [*given.warnings, *caveats(coadd)]
    if missed := int((table["best"] == "none").sum()):
        if missed == len(table):
            raise CoaddError(
                f"{positions}: no position falls on usable data of {source}. "
                "Pixels count from 1, and ra and dec are ICRS degrees."
            )
        warnings.append(f"{positions}: {missed} of {len(table)} positions have no usable data. Their rows hold NaN.")
    table.add_columns(given.labels, indexes=[0] * len(given.labels))
    table.meta |= origin(source, command)
    write_table(table, output, overwrite)
    return Catalogue(table, tuple(warnings))
