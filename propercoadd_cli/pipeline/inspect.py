"""What each frame offers, without coadding."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from propercoadd_cli.io.safe_output import check_outputs
from propercoadd_cli.model.coadd import Exposure
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.options import Options, Progress
from propercoadd_cli.pipeline.exposures import exposures
from propercoadd_cli.pipeline.gather import gather, mixed_filters
from propercoadd_cli.pipeline.measure import measure
from propercoadd_cli.pipeline.workers import hire


class Inspection(NamedTuple):
    exposures: tuple[Exposure, ...]  # each with its own warnings
    warnings: tuple[str, ...]  # on the stack as a whole
    given: Mapping[str, Given]  # each frame's row of --table, by the frame's name


def inspect_frames(
    arguments: Sequence[str], options: Options, *, progress: Progress | None = None, outputs: Sequence[Path] = ()
) -> Inspection:
    """Bad frames get a row with the reason. The caller's `outputs` are checked before the work."""
    stack = gather(arguments, options)
    check_outputs(outputs, stack.files, options.overwrite)
    with hire(options, progress) as workers:
        measured = measure(stack, options, workers)
    warnings = [*stack.warnings, *(measured.layout.warnings if measured.layout else ())]
    if not options.mix_filters and (filters := mixed_filters(stack.frames)):
        warnings.append(f"The frames have different filters: {filters}.")
    return Inspection(exposures(measured), tuple(warnings), stack.given)
