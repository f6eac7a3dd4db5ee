"""`propercoadd coadd`."""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from propercoadd_cli.cli.config import config_files
from propercoadd_cli.cli.messages import print_json, print_result, progress, say, warn
from propercoadd_cli.cli.shared import (
    FILE,
    Command,
    command_line,
    json_option,
    option_group,
    output_option,
    overwrite_option,
)
from propercoadd_cli.cli.stack_options import FRAME_HELP, stack_options, switch, take_options, words_option

if TYPE_CHECKING:
    from propercoadd_cli.model.summary import Forecast, Summary

EXAMPLES = [
    "propercoadd coadd night1/ -o stack.fits --report stack.html",
    "propercoadd coadd stack.fits @tonight.txt -o deeper.fits",
    "propercoadd coadd frames/ --group-by FILTER -o 'stack-{FILTER}.fits'",
]


@click.command("coadd", cls=Command, examples=EXAMPLES, help=f"Stack frames into a proper coadd.\n\n{FRAME_HELP}")
@option_group(
    "Output",
    output_option("The coadd.", "OUT.fits"),
    words_option("--group-by", "KEYWORDS", "One coadd for each value of these. Put {KEYWORD} in the outputs' names."),
    click.option("--report", type=FILE, metavar="FILE", help="Also write a report, as .html or .png."),
    click.option("--depfile", type=FILE, metavar="FILE", help="Also write a make rule that names every file read."),
    switch("compress", "Compress the images in tiles. Zeros stay exact, and the noise grows by 0.004%."),
    overwrite_option,
    json_option,
    click.option("--dry-run", is_flag=True, help="Tell the frames, grid, size and memory from the headers, and stop."),
)
@stack_options()
def command(
    frames: tuple[str, ...],
    output: Path,
    report: Path | None,
    depfile: Path | None,
    as_json: bool,
    dry_run: bool,
    **values: Any,
) -> None:
    options = take_options(frames, values)
    if (slot := re.search(r"\{([A-Z][A-Z0-9_-]*)\}", output.name)) and not options.group_by:
        raise click.UsageError(f"The output's name has {slot[0]} in it. Add --group-by {slot[1]}.")

    from propercoadd_cli.pipeline.extras import Extras

    extras = Extras(report, depfile, config_files())
    others = extras.checked(output, options)
    results: list[Summary] | list[Forecast]
    if dry_run:
        from propercoadd_cli.pipeline.forecast import forecast_stacks

        results = forecast_stacks(frames, str(output), options, others, for_make=bool(depfile))
        for forecast in results:
            warn(forecast.warnings)
            if not as_json:
                print_result(forecast_text(forecast))
    else:
        from propercoadd_cli.pipeline.coadd import each_coadd

        summaries = []
        for summary in each_coadd(
            frames, str(output), options, command_line(), progress, others, bool(depfile), extras.take_means
        ):
            warn(summary.warnings)
            say(summary_text(summary))
            summaries.append(summary)
        results = summaries
        for path in extras.write(results, options.overwrite):
            say(f"Wrote {path}")
    if as_json:
        print_json(results if options.group_by else results[0])


def summary_text(summary: "Summary") -> str:
    def width(fwhm: float) -> str:
        return f"{fwhm:.2f} pixels" + (f' ({fwhm * summary.pixel_scale:.2f}")' if summary.pixel_scale else "")

    used = [exposure for exposure in summary.inputs if exposure.used]
    seconds = sum(exposure.exposure_time for exposure in used)
    lines = {
        "Frames": f"{len(used)} of {len(summary.inputs)} used" + (f", {seconds:g} s in all" if seconds > 0 else ""),
        "FWHM": f"{width(summary.fwhm)}; the best frame has {width(summary.best_fwhm)}",
        "Depth": "unknown without a zero point; --zeropoint gives one"
        if summary.depth is None
        else f"{summary.depth:.2f} mag for a point source at 5 sigma; zero point {summary.zeropoint:.3f}",
        "Noise": "not measured: too little of the sky is blank"
        if math.isnan(summary.noise)
        else f"{summary.noise:.3f} on blank sky, where 1 is right",
        "SNOISE": "not measured: too little of the sky is blank"
        if math.isnan(summary.snoise)
        else f"{summary.snoise:.3f} +- {summary.snoise_error:.3f} for point sources there, where 1 is right",
        "Verdict": summary.verdict,
    }
    return _block(f"Wrote {summary.output}: {_grid(summary)}", lines)


def forecast_text(forecast: "Forecast") -> str:
    lines = {
        "Reference": forecast.reference,
        "File size": f"{forecast.output_bytes / 2**20:.1f} MiB",
        "Memory": f"{forecast.memory_bytes / 2**20:.0f} MiB with {forecast.threads} thread(s)",
        "Frames": str(len(forecast.frames)),
    }
    return "\n    ".join([_block(f"Would write {forecast.output}: {_grid(forecast)}", lines), *forecast.frames])


def _grid(result: "Summary | Forecast") -> str:
    scale = f' of {result.pixel_scale:.3g}"' if result.pixel_scale else ", no WCS"
    return f"{result.shape[1]} x {result.shape[0]} pixels{scale}"


def _block(title: str, lines: dict[str, str]) -> str:
    indent = max(map(len, lines))
    return "\n".join([title, *(f"  {label:{indent}}  {text}" for label, text in lines.items())])
