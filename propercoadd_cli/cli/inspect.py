"""`propercoadd inspect`."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from propercoadd_cli.cli.config import config_files
from propercoadd_cli.cli.messages import aligned, print_json, print_result, printable, progress, say, warn
from propercoadd_cli.cli.shared import Command, json_option, option_group, output_option, overwrite_option
from propercoadd_cli.cli.stack_options import FRAME_HELP, stack_options, take_options

if TYPE_CHECKING:
    from propercoadd_cli.model.coadd import Exposure

EXAMPLES = [
    "propercoadd inspect night1/",
    "propercoadd inspect night1/ -o frames.csv    # edit it, then: coadd --table frames.csv",
]
HELP = f"""Show what each frame offers, and what is wrong with it.

FWHM and offsets are in output pixels, the rotation in degrees, sky and noise in stored units. `share` is the frame's
part in the depth, and `from` says where its values come from. A bad frame does not stop the command.

{FRAME_HELP}"""
COUNT = re.compile(r"(?<![\w.\[=-])(\d+(?:\.\d+)?)(?![\w\]]|\.\w)")  # a number that is no part of a name


@click.command("inspect", cls=Command, examples=EXAMPLES, help=HELP)
@option_group(
    "Output",
    output_option("Also write a table to edit and give back with --table: .csv, .ecsv or .fits.", "TABLE", False),
    overwrite_option,
    json_option,
)
@stack_options(combining=False)
def command(frames: tuple[str, ...], output: Path | None, as_json: bool, **values: Any) -> None:
    options = take_options(frames, values)

    from propercoadd_cli.io.frame_table import write_frame_table
    from propercoadd_cli.io.safe_output import check_apart
    from propercoadd_cli.io.tables import table_format
    from propercoadd_cli.pipeline.inspect import inspect_frames

    outputs = [output] if output else []
    check_apart(outputs, config_files())
    if output:
        table_format(output)
    inspection = inspect_frames(frames, options, progress=progress, outputs=outputs)
    warn(inspection.warnings)
    if output:
        write_frame_table(inspection.exposures, output, options.overwrite, inspection.given)
        say(f"Wrote {output}")
    if as_json:
        print_json(inspection.exposures)
    else:
        print_result(table_text(inspection.exposures))


def table_text(exposures: Sequence["Exposure"]) -> str:
    """A row a frame. Frames whose values come from the same places share a number, which is explained below."""
    kinds: dict[tuple[tuple[str, str], ...], list[Exposure]] = {}
    rows, remarks = [], ["problems"]
    for exposure in exposures:
        kind = tuple((key, COUNT.sub("#", origin)) for key, origin in sorted(exposure.origins.items()))
        if kind:
            kinds.setdefault(kind, []).append(exposure)
        problems = [*([] if exposure.used else [f"UNUSABLE: {exposure.reason}"]), *exposure.warnings]
        source = f"({list(kinds).index(kind) + 1})" if kind else "-"
        rows.append(_values(exposure) | {"from": source})
        remarks.append(" | ".join(problems).replace("\n", " "))
    table = aligned([list(rows[0]), *(list(row.values()) for row in rows)])
    lines = [f"{line}  {remark}" for line, remark in zip(table, remarks, strict=True)]
    for number, (kind, members) in enumerate(kinds.items(), 1):
        lines += ["", f"({number})"]
        lines += [f"  {key:10}  {_merged([member.origins[key] for member in members])}" for key, _ in kind]
    return "\n".join(line.rstrip() for line in lines)


def _values(exposure: "Exposure") -> dict[str, str]:
    numbers = {
        "fwhm": (exposure.fwhm, ".2f"),
        "ellip": (exposure.ellipticity, ".2f"),
        "stars": (exposure.stars, "d"),
        "sky": (exposure.sky, ".5g"),
        "noise": (math.sqrt(abs(exposure.variance)), ".4g"),
        "zp": (exposure.zeropoint, ".3f"),
        "scale": (exposure.flux_scale, "#.4g"),
        "dx": (exposure.offset_x, "z.2f"),
        "dy": (exposure.offset_y, "z.2f"),
        "rot": (exposure.rotation, "z.2f"),
        "share": (exposure.share, ".1%"),
    }
    texts = {key: "-" if math.isnan(value) else format(value, form) for key, (value, form) in numbers.items()}
    return {"frame": printable(exposure.label)} | texts


def _merged(texts: Sequence[str]) -> str:
    """From "on 85 stars" and "on 91 stars", "on 85 to 91 stars"."""
    parts = []
    for index, forms in enumerate(zip(*map(COUNT.split, texts), strict=False)):
        ends = [min(forms, key=float), max(forms, key=float)] if index % 2 else forms[:1]
        parts.append(" to ".join(dict.fromkeys(ends)))
    return "".join(parts)
