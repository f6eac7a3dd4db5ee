"""From a coadd's file to a page or a picture."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from propercoadd_cli.combine.plain_mean import plain_mean
from propercoadd_cli.io.coadd_file import read_coadd_planes, read_coadd_record
from propercoadd_cli.io.names import format_of
from propercoadd_cli.io.safe_output import check_outputs, replacing
from propercoadd_cli.model.box import Box
from propercoadd_cli.pipeline.coadd import Prepared
from propercoadd_cli.report.close_ups import choose_places

FORMATS = {".html": "html", ".htm": "html", ".png": "png"}


def report_format(path: Path) -> str:
    return format_of(path, FORMATS, "report")


def plain_means(prepared: Prepared, coadd: Path) -> dict[Box, np.ndarray]:
    """The frames' weighted mean at the places that the report shows close up."""
    places = choose_places(read_coadd_record(coadd), partial(read_coadd_planes, coadd))
    with prepared.workers.run("Close-ups", plain_mean, prepared.job, places, prepared.threads) as means:
        return dict(zip(places, means, strict=True))


def write_report(
    coadd: Path | str, output: Path | str, overwrite: bool = False, *, means: Mapping[Box, np.ndarray] | None = None
) -> tuple[str, ...]:
    """Returns the warnings that stand at the report's top. `means` are other images to show beside the close-ups."""
    kind = report_format(Path(output))
    check_outputs([output], [coadd], overwrite)
    record = read_coadd_record(coadd)

    # matplotlib takes a second to import, which a coadd with no report must not pay.
    from propercoadd_cli.report.overview import look_over
    from propercoadd_cli.report.page import page
    from propercoadd_cli.report.poster import poster
    from propercoadd_cli.report.words import warnings_for

    overview = look_over(Path(coadd).name, record, partial(read_coadd_planes, coadd), means or {})
    content = page(overview) if kind == "html" else poster(overview)
    with replacing(output, overwrite) as draft:
        draft.write_bytes(content)
    return warnings_for(overview)
