"""The output grid, and each frame's place and flux scale on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import exp, log

import numpy as np

from propercoadd_cli.errors import CoaddError, UnusableFrame
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.layout import Grid, Layout, Placement
from propercoadd_cli.model.measurement import Measurement
from propercoadd_cli.model.options import Options
from propercoadd_cli.register import account
from propercoadd_cli.register.clouds import cleared, map_clouds, without_cloudy_scales
from propercoadd_cli.register.flux import MAGNITUDE, FluxScales, solve_scales
from propercoadd_cli.register.geometry import Geometry
from propercoadd_cli.register.grid import Canvas
from propercoadd_cli.register.group import Group
from propercoadd_cli.register.mosaic import close_loops
from propercoadd_cli.register.stale import without_stale_sip
from propercoadd_cli.register.view import Evidence
from propercoadd_cli.register.vote import elect_anchor

# Output pixels smaller than this share of the finest frame's leave frequencies that no frame samples.
FINER_GRID = 0.95


def lay_out(
    frames: Sequence[Frame],
    measurements: Sequence[Measurement],
    options: Options,
    *,
    reference: int | None,
    stacked: Sequence[bool],
    grid: Grid | None,
) -> Layout:
    """Place the frames. `reference` None takes the deepest; one that is not `stacked` sets no footprint."""
    frames, stale = without_stale_sip(frames, measurements, options)
    geometry = Geometry(frames, measurements, options, reference, grid)
    flux_errors = [_flux_error(frame, own) for frame, own in zip(frames, measurements, strict=True)]
    remeasure = "zeropoint" in options.remeasure

    ranking = geometry.rank(_likely_depths(frames, measurements, flux_errors))
    group = geometry.group(ranking, options.align)
    foreign = _in_another_filter(frames, stacked, reference)
    clouds = map_clouds(frames, group, foreign)
    for j, cloud in clouds.items():
        geometry.views[j] = cleared(geometry.views[j], cloud.transparency)
    frames = without_cloudy_scales(frames, clouds)
    scales = solve_scales(frames, group, flux_errors, remeasure=remeasure, reference=reference, foreign=foreign)
    depths = {j: value - log(flux_errors[j]) for j, value in scales.log_scale.items() if stacked[j]}
    deepest = max(depths, key=lambda j: (round(depths[j], 9), -j), default=next(iter(scales.log_scale)))
    chosen = deepest if reference is None else reference

    warnings = []
    if options.align in ("auto", "stars"):
        anchor, is_disputed = elect_anchor(group, chosen, ranking)
        if anchor != group.anchor and group.fixes[anchor].transform is not group.header(anchor):
            again = Group(geometry.views, anchor, ranking, options.align)
            if again.fixes.keys() >= group.fixes.keys():
                if len(again.fixes) > len(group.fixes):
                    scales = solve_scales(
                        frames, again, flux_errors, remeasure=remeasure, reference=chosen, foreign=foreign
                    )
                group = again
        close_loops(group)
        if is_disputed:
            warnings.append(account.dispute_warning(frames[group.anchor].name))

    unit = chosen if chosen in scales.log_scale else deepest
    if unit != chosen:
        cause = "is in another filter" if chosen == foreign else "has no flux scale in common with the stack"
        warnings.append(
            f"The reference, {frames[chosen].name}, {cause}, so the output takes the flux unit of {frames[unit].name}."
        )
    log_unit, zeropoint = scales.unit(unit, options.zeropoint)
    kept = [j for j in sorted(scales.log_scale) if stacked[j]]
    canvas = geometry.canvas(group, chosen, kept)

    placements: list[Placement | UnusableFrame] = []
    for j, frame in enumerate(frames):
        if j not in group.fixes:
            placements.append(UnusableFrame(frame.name, account.why_unplaced(group, j)))
        elif j in scales.faults and stacked[j]:
            placements.append(UnusableFrame(frame.name, scales.faults[j]))
        else:
            own = _placement(frame, j, group, canvas, chosen, scales, log_unit)
            own = replace(own, warnings=(*stale.get(j, ()), *own.warnings))
            placements.append(clouds[j].over(own) if j in clouds else own)

    unchecked = [frames[j].name for j in kept if group.fixes[j].evidence is Evidence.HEADER]
    if unchecked and options.align == "auto":
        warnings.append(account.unchecked_warning(unchecked, len(kept)))
    used = [placement for j in kept if isinstance(placement := placements[j], Placement)]
    warnings += [*canvas.warnings, *scales.stack_warnings, *_check_grid(canvas.grid, used)]
    return Layout(canvas.grid, frames[chosen].name, zeropoint, tuple(placements), tuple(warnings))


def forecast_grid(
    frames: Sequence[Frame], options: Options, *, reference: int | None, stacked: Sequence[bool], grid: Grid | None
) -> tuple[Grid, str]:
    """The grid and the reference's name as far as headers tell. A frame with no WCS is taken to add no area."""
    geometry = Geometry(frames, None, options, reference, grid)
    if reference is not None and geometry.views[reference].header is None:
        geometry.views = [replace(view, header=None) for view in geometry.views]
    ranking = geometry.rank([_stated_depth(frame) for frame in frames])
    group = geometry.group(ranking, options.align if options.align in ("wcs", "none") else "auto")
    kept = [j for j in ranking if j in group.fixes and stacked[j]]
    chosen = group.anchor if reference is None else reference
    return geometry.canvas(group, chosen, kept).grid, frames[chosen].name


def _in_another_filter(frames: Sequence[Frame], stacked: Sequence[bool], reference: int | None) -> int | None:
    """The reference, if it is known to share its filter with no frame of the stack."""
    filters = {frame.filter for frame, is_in in zip(frames, stacked, strict=True) if is_in and frame.filter}
    own = None if reference is None else frames[reference].filter
    return reference if own and filters and own not in filters else None


def _placement(
    frame: Frame, j: int, group: Group, canvas: Canvas, reference: int, scales: FluxScales, log_unit: float
) -> Placement:
    outline = canvas.outlines[j]
    warp, bounds = outline.warp(canvas.corner)
    offset = outline.middle - canvas.outlines[reference].middle
    origins = {"alignment": account.alignment_origin(group, j) + (", mirrored" if outline.is_mirrored else "")}
    origins["zeropoint"] = scales.origins.get(j) or frame.origins.get("zeropoint", "given")
    warnings = account.alignment_warnings(group, j, frame)
    if j in scales.warnings:
        warnings.append(scales.warnings[j])
    if bounds.overlap(Box.of(canvas.grid.shape)).is_empty:
        warnings.append("lies outside the output grid, and adds nothing")
    return Placement(
        warp,
        bounds,
        flux_scale=exp(scales.log_scale.get(j, log_unit) - log_unit),
        offset=(round(offset.real, 6) + 0.0, round(offset.imag, 6) + 0.0),
        rotation=outline.rotation,
        origins=origins,
        warnings=tuple(warnings),
    )


def _check_grid(grid: Grid, used: Sequence[Placement]) -> list[str]:
    """Refuse a grid that no frame is on, and warn of one that is finer than the frames."""
    on_grid = [placement for placement in used if not placement.bounds.overlap(Box.of(grid.shape)).is_empty]
    if used and not on_grid:
        raise CoaddError("No frame of the stack lies on the output grid. Check --grid, --reference and --footprint.")
    finest = max((abs(np.linalg.det(placement.warp.matrix)) ** 0.5 for placement in on_grid), default=1.0)
    if finest >= FINER_GRID:
        return []
    return [
        f"The output's pixels are {1 / finest:.2f} times finer than any frame's, so R's noise is white only at the "
        "frequencies that the frames sample. Take a frame of the stack as --reference to avoid that."
    ]


def _flux_error(frame: Frame, measurement: Measurement) -> float:
    """Of a faint star, in stored units."""
    stamp = measurement.psf.at(*Box.of(frame.shape).centre)
    return measurement.noise.median / (measurement.psf.enclosed * float(np.linalg.norm(stamp)))


def _likely_depths(
    frames: Sequence[Frame], measurements: Sequence[Measurement], flux_errors: Sequence[float]
) -> list[float]:
    """A guess at which frame is deepest, before they are compared. A right one saves placing them twice."""
    if all(frame.zeropoint is not None for frame in frames):
        return [(frame.zeropoint or 0.0) * MAGNITUDE - log(e) for frame, e in zip(frames, flux_errors, strict=True)]
    return [
        float(np.log1p(np.maximum(own.stars.flux[:100], 0.0) / error).sum())
        for own, error in zip(measurements, flux_errors, strict=True)
    ]


def _stated_depth(frame: Frame) -> float:
    """The logarithm of a faint star's signal-to-noise ratio, up to a constant, from what the header has."""
    scale = log(frame.flux_scale or 1.0) if frame.zeropoint is None else frame.zeropoint * MAGNITUDE
    if frame.psf is None:
        sharpness = 0.66 / (frame.seeing or 3.0)  # the norm of a Gaussian of that width
    else:
        sharpness = float(np.linalg.norm(frame.psf.at(*Box.of(frame.shape).centre)))
    return scale + log(sharpness) - log(frame.variance or 1.0) / 2
