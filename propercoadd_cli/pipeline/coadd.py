"""The coadd, from names to a file: gather, measure, combine, write."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from propercoadd_cli.combine.cell import combine_cell
from propercoadd_cli.combine.cells import plan_cells
from propercoadd_cli.combine.job import Job
from propercoadd_cli.combine.self_test import stars_to_test
from propercoadd_cli.combine.tally import Tally
from propercoadd_cli.errors import CoaddError, UnusableFrame, unusable_frames
from propercoadd_cli.io.coadd_file import CoaddWriter
from propercoadd_cli.io.depfile import check_speakable
from propercoadd_cli.io.names import refuse_other_format
from propercoadd_cli.io.safe_output import check_outputs
from propercoadd_cli.model.coadd import NOISE_TOLERANCE, Exposure, Provenance, excess_noise, faintest_flux
from propercoadd_cli.model.layout import Layout
from propercoadd_cli.model.options import Options, Progress
from propercoadd_cli.model.psf import fwhm
from propercoadd_cli.model.summary import Summary
from propercoadd_cli.pipeline.exposures import alike_joined, exposures, frame_warnings, left_out
from propercoadd_cli.pipeline.gather import Stack, fill_in, gather, mixed_filters, split
from propercoadd_cli.pipeline.measure import MeasuredStack, measure
from propercoadd_cli.pipeline.resources import Task, threads_to_start
from propercoadd_cli.pipeline.shortfalls import rejection_warnings, sampling_warnings
from propercoadd_cli.pipeline.workers import Workers, hire
from propercoadd_cli.version import __version__

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    """A stack that is ready for the pass over its cells."""

    stack: Stack
    measured: MeasuredStack
    layout: Layout
    job: Job
    workers: Workers
    threads: int  # for cells
    warnings: tuple[str, ...]


def coadd_files(
    frames: Iterable[str | Path] | str | Path,
    output: str | Path,
    options: Options | None = None,
    *,
    command: str = "",
    progress: Progress | None = None,
    other_outputs: Sequence[str] = (),
) -> list[Summary]:
    """Do what `propercoadd coadd` does, and give a summary of each coadd written: one, unless frames are grouped.

    `frames` are named as on the command line. `command` is recorded in the header. The caller's `other_outputs` are
    checked with ours, before the work.
    """
    arguments = [str(name) for name in ([frames] if isinstance(frames, str | Path) else frames)]
    return list(each_coadd(arguments, str(output), options or Options(), command, progress, other_outputs))


def each_coadd(
    arguments: Sequence[str],
    output: str,
    options: Options,
    command: str,
    progress: Progress | None,
    other_outputs: Sequence[str],
    for_make: bool = False,
    with_frames: Callable[[Prepared, Path], None] | None = None,
) -> Iterator[Summary]:
    """A summary as each coadd is written, so that its warnings can be told even if a later group fails.

    `with_frames` is called for each finished file while its frames can still be read.
    """
    for path, stack in checked_stacks(arguments, output, options, other_outputs, for_make).items():
        with prepare(stack, options, progress, path.parent) as prepared:
            summary = _combine(prepared, path, options, command)
            if with_frames:
                with_frames(prepared, path)
        yield summary


def checked_stacks(
    arguments: Sequence[str], output: str, options: Options, other_outputs: Sequence[str] = (), for_make: bool = False
) -> dict[Path, Stack]:
    """The stacks under their outputs' names, after every check that needs no pixels. `for_make`: with a depfile."""
    refuse_other_format(Path(output))
    whole = gather(arguments, options)
    _refuse_faults(whole.faults, bool(whole.frames), options)
    stacks = split(whole, output, options)
    others = [path for name in other_outputs for path in sorted({fill_in(name, s.group) for s in stacks.values()})]
    check_outputs([*stacks, *others], whole.files, options.overwrite)
    if for_make:
        check_speakable(*stacks, *whole.files)
    for stack in stacks.values():
        _refuse_mixed_filters(stack, options)
    return stacks


@contextmanager
def prepare(stack: Stack, options: Options, progress: Progress | None, beside: Path = Path()) -> Iterator[Prepared]:
    """Measure and place the frames. Their pixels can be read until the block ends."""
    _refuse_faults(stack.faults, bool(stack.frames), options)
    _refuse_mixed_filters(stack, options)
    with hire(options, progress, beside) as workers:
        measured = measure(stack, options, workers)
        _refuse_faults(measured.faults, bool(measured.usable), options)
        assert measured.layout is not None
        layout, layers = measured.layout, tuple(member.layer() for member in measured.usable)
        plan = plan_cells(layout.grid.shape, layers)
        rows, columns = plan.padded_shape
        task = Task(f"cells of {columns} x {rows}", plan.bytes_per_cell(len(layers)))
        threads = threads_to_start(options, len(layers), task)
        log.debug(
            "Reference %s; %d cells of %d x %d, %d threads", layout.reference, len(plan.boxes), columns, rows, threads
        )
        warnings = [*stack.warnings, *frame_warnings(measured), *layout.warnings]
        if filters := mixed_filters(stack.frames):
            warnings.append(f"Filters are mixed, so a star's flux depends on its colour: {filters}.")
        job = Job(layers, plan, options.reject, options.regularize)
        yield Prepared(stack, measured, layout, job, workers, threads, tuple(warnings))


def _combine(prepared: Prepared, output: Path, options: Options, command: str) -> Summary:
    job, layout = replace(prepared.job, stars_to_test=stars_to_test(prepared.job.plan.boxes)), prepared.layout
    tally = Tally(len(job.layers))
    writer = CoaddWriter(
        output,
        layout.grid,
        job.plan.boxes,
        2 * job.plan.psf_half + 1,
        zeropoint=layout.zeropoint,
        provenance=_provenance(prepared, options, command),
        inputs=exposures(prepared.measured),
        compress=options.compress,
        overwrite=options.overwrite,
    )
    with (
        writer,
        prepared.workers.run("Combining cells", combine_cell, job, job.plan.boxes, prepared.threads) as results,
    ):
        for index, result in enumerate(results):
            writer.write_cell(index, result.cell)
            tally.add(result)
        if not tally.information.any():
            raise CoaddError(f"{output}: no frame has a good pixel on the output grid. Check --grid and --reference.")
        inputs = exposures(prepared.measured, tally)
        quality = tally.findings.quality()
        warnings = (*prepared.warnings, *_late_warnings(prepared.measured, tally, inputs, options), *quality.warnings())
        median_f_r = writer.finish(inputs, warnings, tally.noise, tally.snoise, tally.snoise_error, quality)
    faintest = faintest_flux(median_f_r, writer.p_r) * excess_noise(tally.snoise, tally.snoise_error)
    return Summary(
        output=output,
        shape=layout.grid.shape,
        reference=layout.reference,
        inputs=inputs,
        files=prepared.stack.files,
        fwhm=fwhm(writer.p_r),
        best_fwhm=min(row.fwhm for row in inputs if row.used),
        pixel_scale=layout.grid.pixel_scale,
        zeropoint=layout.zeropoint,
        depth=None if layout.zeropoint is None else float(layout.zeropoint - 2.5 * np.log10(faintest)),
        noise=tally.noise,
        warnings=warnings,
        group=prepared.stack.group,
        snoise=tally.snoise,
        snoise_error=tally.snoise_error,
        quality=quality,
        verdict=quality.verdict(),
    )


def _refuse_faults(faults: Sequence[UnusableFrame], any_usable: bool, options: Options) -> None:
    if faults and not options.skip_bad:
        raise unusable_frames(faults)
    if not any_usable:
        raise CoaddError("\n".join([*map(str, faults), "No usable frame is left."]))


def _refuse_mixed_filters(stack: Stack, options: Options) -> None:
    if not options.mix_filters and (filters := mixed_filters(stack.frames)):
        advice = "Make a coadd of each with --group-by FILTER -o 'stack-{FILTER}.fits', or give --mix-filters."
        raise CoaddError(f"The frames have different filters: {filters}.\n{advice}")


def _late_warnings(measured: MeasuredStack, tally: Tally, inputs: Sequence[Exposure], options: Options) -> list[str]:
    warnings = alike_joined((name, f"left out: {reason}") for name, reason in left_out(measured, tally))
    used = sum(row.used for row in inputs)
    if options.reject:
        warnings += rejection_warnings(measured, tally, used)
    return warnings + sampling_warnings(measured) + _noise_warnings(tally, options)


def _noise_warnings(tally: Tally, options: Options) -> list[str]:
    warnings = []
    if abs(tally.noise - 1) > NOISE_TOLERANCE:
        warnings.append(
            f"The noise of R is {tally.noise:.2f}, not 1, so errors taken from F_R are off by that factor. The frames' "
            "variances may be wrong (try --remeasure sky)."
            + (" With --regularize 0, frequencies that no PSF passes hold no noise." if not options.regularize else "")
        )
    if excess_noise(tally.snoise, tally.snoise_error) > 1 + NOISE_TOLERANCE:
        warnings.append(
            f"On blank sky, the fluxes of point sources scatter {tally.snoise:.2f} times as much as F_R and P_R imply "
            "(SNOISE). A readout pattern, a poor flat, wrong variances or a crowd of faint sources can do that. The "
            "depth, `detect` and `fit` allow for it; in other programs, multiply the errors by it."
        )
    return warnings


def _provenance(prepared: Prepared, options: Options, command: str) -> Provenance:
    values = {
        field.name: getattr(record, field.name) for record in (options, options.reading) for field in fields(record)
    }
    del values["reading"]
    values["reference"] = prepared.layout.reference
    frames = [member.frame for member in prepared.measured.usable if member.frame]
    filters = dict.fromkeys(frame.filter for frame in frames if frame.filter)
    target = next((frame.target for frame in frames if frame.target), None)
    texts = {name: _as_text(value) for name, value in values.items()}
    return Provenance(command, texts, "+".join(filters) or None, target, __version__)


def _as_text(value: object) -> str:
    if isinstance(value, tuple):
        return ",".join("=".join(item) if isinstance(item, tuple) else str(item) for item in value)
    return "" if value is None else str(value)
