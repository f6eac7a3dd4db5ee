"""What a coadd would take, told from the headers alone."""

from collections.abc import Sequence
from pathlib import Path

from propercoadd_cli.combine.cells import tile
from propercoadd_cli.io.coadd_file import BYTES_A_PIXEL
from propercoadd_cli.model.options import Options
from propercoadd_cli.model.summary import Forecast
from propercoadd_cli.pipeline.coadd import checked_stacks
from propercoadd_cli.pipeline.gather import Stack
from propercoadd_cli.pipeline.measure import frame_task
from propercoadd_cli.pipeline.resources import Task, peak_bytes, threads_for
from propercoadd_cli.register.layout import forecast_grid

_BYTES_A_PSF_PIXEL = 4


def forecast_stacks(
    arguments: Sequence[str], output: str, options: Options, other_outputs: Sequence[str] = (), for_make: bool = False
) -> list[Forecast]:
    stacks = checked_stacks(arguments, output, options, other_outputs, for_make)
    return [_forecast(stack, path, options) for path, stack in stacks.items()]


def _forecast(stack: Stack, output: Path, options: Options) -> Forecast:
    frames, count = stack.with_reference, len(stack.frames)
    reference = next((index for index, frame in enumerate(frames) if frame is stack.reference), None)
    stacked = [index < count for index in range(len(frames))]
    grid, reference_name = forecast_grid(frames, options, reference=reference, stacked=stacked, grid=stack.grid)
    plan = tile(grid.shape)
    tasks = frame_task(stack), Task("a cell", plan.bytes_per_cell(count))
    passes = [(threads_for(options, len(frames), task), task.size) for task in tasks]
    psf_bytes = len(plan.boxes) * (2 * plan.psf_half + 1) ** 2 * _BYTES_A_PSF_PIXEL
    return Forecast(
        output=output,
        frames=tuple(frame.name for frame in stack.frames),
        files=stack.files,
        reference=reference_name,
        shape=grid.shape,
        pixel_scale=grid.pixel_scale,
        output_bytes=grid.shape[0] * grid.shape[1] * BYTES_A_PIXEL + psf_bytes,
        memory_bytes=max(peak_bytes(count, task_bytes, threads) for threads, task_bytes in passes),
        threads=max(threads for threads, _ in passes),
        warnings=(*stack.warnings, *(f"left out: {fault}" for fault in stack.faults)),
    )
