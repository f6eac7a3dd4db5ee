"""The pass over the frames: measure each, then place them all on one grid."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from propercoadd_cli.combine.cells import usual_cell_bytes
from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.errors import CoaddError, UnusableFrame
from propercoadd_cli.measure.common_sky import Placed
from propercoadd_cli.measure.frame import measure_frame
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Frame, Windows
from propercoadd_cli.model.guide import Guide
from propercoadd_cli.model.layout import Layout, Placement
from propercoadd_cli.model.measurement import Measurement
from propercoadd_cli.model.options import Options
from propercoadd_cli.model.transparency import Transparency
from propercoadd_cli.pipeline.gather import Stack
from propercoadd_cli.pipeline.resources import MIB, Task, threads_to_start
from propercoadd_cli.pipeline.skies import settle_skies
from propercoadd_cli.pipeline.workers import Workers
from propercoadd_cli.register.guides import guides_for
from propercoadd_cli.register.layout import lay_out

log = logging.getLogger(__name__)

_MEASURING_BYTES_PER_PIXEL = 7
_STAR_BYTES = 32 * MIB  # the stamps that a PSF is measured on, whatever the frame's size


class Measured(NamedTuple):
    checksum: str
    windows: Windows
    measurement: Measurement


class _Look(NamedTuple):
    """A frame to measure, and what the other frames have shown of it."""

    frame: Frame
    guide: Guide | None = None
    transparency: Transparency | None = None


@dataclass(frozen=True)
class Member:
    """One entry of a stack, as far as it got: with a fault, or else with all the rest."""

    name: str
    frame: Frame | None = None
    measured: Measured | None = None
    placement: Placement | None = None
    fault: UnusableFrame | None = None

    def layer(self) -> Layer:
        assert self.frame and self.measured and self.placement
        measurement, placement = self.measured.measurement, self.placement
        return Layer(
            self.measured.windows,
            self.frame.shape,
            measurement.sky,
            measurement.noise,
            measurement.psf,
            placement.warp,
            placement.bounds,
            placement.flux_scale,
            measurement.correlation,
            measurement.saturation,
            measurement.gain,
            measurement.dead,
            placement.transparency,
        )


@dataclass(frozen=True)
class MeasuredStack:
    members: tuple[Member, ...]
    layout: Layout | None  # None where no frame is usable

    @property
    def usable(self) -> list[Member]:
        return [member for member in self.members if member.fault is None]

    @property
    def faults(self) -> list[UnusableFrame]:
        return [member.fault for member in self.members if member.fault is not None]


def frame_task(stack: Stack) -> Task:
    """Measuring the largest frame."""
    frames = stack.with_reference
    largest = max(frames, key=_frame_bytes)
    name = f"{largest.name} ({largest.shape[1]} x {largest.shape[0]} pixels)"
    return Task(name, _frame_bytes(largest), usual_cell_bytes(len(frames)))


def _frame_bytes(frame: Frame) -> int:
    pixels = frame.shape[0] * frame.shape[1]
    return pixels * frame.source.bytes_per_pixel + max(pixels * _MEASURING_BYTES_PER_PIXEL, _STAR_BYTES)


def measure(stack: Stack, options: Options, workers: Workers) -> MeasuredStack:
    """Bad frames do not stop this; they come back with their faults."""
    if not stack.frames:
        return MeasuredStack(tuple(Member(fault.name, fault=fault) for fault in stack.faults), None)
    frames, stacked = stack.with_reference, len(stack.frames)
    threads = threads_to_start(options, len(frames), frame_task(stack))

    def look(stage: str, looks: Mapping[int, _Look]) -> dict[int, Measured | UnusableFrame]:
        if not looks:
            return {}
        with workers.run(stage, _load_and_measure, (options, workers.scratch), [*looks.values()], threads) as results:
            return dict(zip(looks, results, strict=True))

    members = list(map(_member, frames, look("Measuring frames", dict(enumerate(map(_Look, frames)))).values()))
    guided = {index: _Look(frames[index], guide) for index, guide in _guides(members, options).items()}
    for index, result in look("Measuring faint frames", guided).items():
        if isinstance(result, Measured):
            members[index] = _member(frames[index], result)
        else:
            del guided[index]
    members[:stacked] = _without_repeats(members[:stacked])
    members, layout = _placed(members, stacked, stack, options)
    blocked = {
        index: guided.get(index, _Look(frames[index]))._replace(transparency=transparency)
        for index, member in enumerate(members)
        if member.placement and (transparency := member.placement.transparency) and transparency.blocked.values.any()
    }
    for index, result in look("Measuring blocked frames", blocked).items():
        members[index] = _with_sky_of(result, members[index])
    members[:stacked], layout = _with_settled_skies(members[:stacked], layout, options)
    in_order = iter(members)
    return MeasuredStack(
        tuple(
            next(in_order) if isinstance(entry, Frame) else Member(entry.name, fault=entry) for entry in stack.entries
        ),
        layout,
    )


def _load_and_measure(shared: tuple[Options, Path], look: _Look) -> Measured | UnusableFrame:
    (options, scratch), (frame, guide, transparency) = shared, look
    try:
        pixels, checksum, windows = frame.source.load(scratch)
        if transparency is not None:
            pixels = pixels._replace(flags=transparency.flagged(pixels.flags, Box.of(frame.shape)))
        return Measured(checksum, windows, measure_frame(frame, pixels, options, guide))
    except UnusableFrame as fault:
        return UnusableFrame(frame.name, fault.reason)  # a new one: the traceback would keep the pixels alive


def _guides(members: list[Member], options: Options) -> dict[int, Guide]:
    """For the frames whose own stars gave no sure PSF."""
    frames = [member.frame for member in members if member.frame]
    measured = {index: member.measured.measurement for index, member in enumerate(members) if member.measured}
    faint = [
        index
        for index, frame in enumerate(frames)
        if frame.psf is None and (index not in measured or measured[index].has_few_stars)
    ]
    return guides_for(faint, frames, measured, options) if faint and measured and len(frames) > 1 else {}


def _with_sky_of(result: Measured | UnusableFrame, member: Member) -> Member:
    """An obstruction bends the sky's model far beyond itself. The PSF stays, as the flux scale rests on it."""
    if not isinstance(result, Measured) or member.measured is None:
        return member
    old, new = member.measured.measurement, result.measurement
    origins = {**new.origins, "psf": old.origins["psf"]}
    new = replace(new, psf=old.psf, fwhm=old.fwhm, ellipticity=old.ellipticity, origins=origins)
    return replace(member, measured=result._replace(measurement=new))


def _member(frame: Frame, result: Measured | UnusableFrame) -> Member:
    if isinstance(result, UnusableFrame):
        return Member(frame.name, frame, fault=result)
    measurement = result.measurement
    figures = measurement.fwhm, measurement.sky.median, measurement.noise.median, len(measurement.stars)
    log.debug("%s: FWHM %.2f pixels, sky %.5g, noise %.4g, %d stars", frame.name, *figures)
    return Member(frame.name, frame, result)


def _without_repeats(members: list[Member]) -> list[Member]:
    """An exposure is known by its pixels. Coadds claim theirs first, as nothing can be taken out of them."""
    seen: dict[str, str] = {}
    checked = list(members)
    for index, member in sorted(enumerate(members), key=lambda pair: not (pair[1].frame and pair[1].frame.is_coadd)):
        if member.frame is None or member.measured is None:
            continue
        inside = {row.checksum: row.path for row in member.frame.exposures if row.used and row.checksum}
        own = {checksum: f"{path} inside {member.name}" for checksum, path in inside.items()}
        own[member.measured.checksum] = member.name
        repeat = next((checksum for checksum in own if checksum in seen), None)
        if repeat is None:
            seen |= own
            continue
        what = f"holds {inside[repeat]}, which is" if repeat in inside else "is"
        fault = UnusableFrame(member.name, f"{what} the same exposure as {seen[repeat]}, and would count twice.")
        if member.frame.is_coadd:
            raise CoaddError(f"{fault} Give each exposure once.")
        checked[index] = replace(member, fault=fault)
    return checked


def _with_settled_skies(
    members: list[Member], layout: Layout | None, options: Options
) -> tuple[list[Member], Layout | None]:
    placed = {
        index: (member.measured, Placed(member.frame.shape, member.measured.measurement, member.placement))
        for index, member in enumerate(members)
        if member.frame and member.measured and member.placement and member.fault is None
    }
    measurements, warnings = settle_skies([frame for _, frame in placed.values()], options)
    for (index, (measured, _)), measurement in zip(placed.items(), measurements, strict=True):
        members[index] = replace(members[index], measured=measured._replace(measurement=measurement))
    return members, layout and replace(layout, warnings=(*layout.warnings, *warnings))


def _placed(members: list[Member], stacked: int, stack: Stack, options: Options) -> tuple[list[Member], Layout | None]:
    reference = next((index for index, member in enumerate(members) if member.frame is stack.reference), None)
    if reference is not None and members[reference].measured is None:
        raise CoaddError(f"--reference {members[reference].fault}")
    good = {
        index: (member.frame, member.measured.measurement)
        for index, member in enumerate(members)
        if member.frame and member.measured and (member.fault is None or index == reference)
    }
    in_stack = [index < stacked and members[index].fault is None for index in good]
    if not any(in_stack):
        return members, None
    layout = lay_out(
        [frame for frame, _ in good.values()],
        [measurement for _, measurement in good.values()],
        options,
        reference=None if reference is None else list(good).index(reference),
        stacked=in_stack,
        grid=stack.grid,
    )
    placed = list(members)
    for index, place in zip(good, layout.placements, strict=True):
        member = members[index]
        placed[index] = (
            replace(member, fault=place) if isinstance(place, UnusableFrame) else replace(member, placement=place)
        )
    return placed, layout
