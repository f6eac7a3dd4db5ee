"""The record of a stack: a row for each original exposure, and the frames' warnings."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from math import nan

import numpy as np

from propercoadd_cli.combine.tally import Tally
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import Exposure
from propercoadd_cli.pipeline.measure import MeasuredStack, Member

_ALIKE_SHOWN = 3  # more warnings of one kind than this are told as one
_NO_PIXELS = "has no good pixel on the output grid."
_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def exposures(stack: MeasuredStack, tally: Tally | None = None) -> tuple[Exposure, ...]:
    """Without the cells' `tally`, the shares are those that the measurements foretell."""
    if tally is None:
        information = np.array([_information(member) for member in stack.usable])
        tally = Tally(len(information))
        tally.information += information
    results = zip(tally.shares.tolist(), tally.rejected.tolist(), strict=True)
    rows: list[Exposure] = []
    for member in stack.members:
        row = _row(member)
        if member.fault is None:
            share, rejected = next(results)
            row = replace(row, share=share, rejected=rejected)
            if share == 0:
                row = replace(row, used=False, reason=_NO_PIXELS)
        if member.frame is not None and member.frame.is_coadd:
            rows += [_through(inner, row, _pixel_size(member)) for inner in member.frame.exposures]
        else:
            rows.append(row)
    return tuple(rows)


def left_out(stack: MeasuredStack, tally: Tally) -> list[tuple[str, str]]:
    """The frames and earlier coadds that added nothing, and why."""
    idle = [member for member, share in zip(stack.usable, tally.shares, strict=True) if share == 0]
    return [(m.name, m.fault.reason) for m in stack.members if m.fault] + [(m.name, _NO_PIXELS) for m in idle]


def frame_warnings(stack: MeasuredStack) -> list[str]:
    return alike_joined((member.name, text) for member in stack.usable for text in _warnings(member))


def alike_joined(remarks: Iterable[tuple[str, str]]) -> list[str]:
    """Lines from (frame, text), with texts that differ only in their numbers told once."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, text in remarks:
        kinds.setdefault(_NUMBER.sub("0", text), []).append((name, text))
    return [line for alike in kinds.values() for line in _shortened(alike)]


def _shortened(alike: Sequence[tuple[str, str]]) -> list[str]:
    """The first need not be the worst, so the range of each figure that differs is told too."""
    if len(alike) <= _ALIKE_SHOWN:
        return [f"{name}: {text}" for name, text in alike]
    figures = (
        sorted(set(column), key=float) for column in zip(*(_NUMBER.findall(text) for _, text in alike), strict=True)
    )
    ranges = " and ".join(f"from {values[0]} to {values[-1]}" for values in figures if len(values) > 1)
    name, text = alike[0]
    more = f"{len(alike) - 1} more frames" + f", with figures {ranges}" * bool(ranges)
    return [f"{name}: {text.rstrip('.')}. The like holds for {more}."]


def _warnings(member: Member) -> tuple[str, ...]:
    records = member.frame, member.measured and member.measured.measurement, member.placement
    return tuple(text for record in records if record for text in record.warnings)


def _pixel_size(member: Member) -> float:
    """Of the frame, in output pixels."""
    return 1.0 if member.placement is None else float(abs(np.linalg.det(member.placement.warp.matrix)) ** -0.5)


def _information(member: Member) -> float:
    """The squared signal-to-noise ratio of a unit star, times the frame's area on the output."""
    layer = member.layer()
    stamp = layer.psf.oversampling * layer.psf.fine_at(*Box.of(layer.shape).centre)
    slow_noise = 1.0 if layer.correlation is None else float(layer.correlation.sum())
    area = layer.shape[0] * layer.shape[1] * _pixel_size(member) ** 2
    return layer.amplitude**2 * float(np.vdot(stamp, stamp)) / slow_noise * area


def _known(value: float | None) -> float:
    return nan if value is None or not np.isfinite(value) else value


def _row(member: Member) -> Exposure:
    reason = member.fault.reason if member.fault else ""
    row = Exposure(member.name, used=member.fault is None, reason=reason, warnings=_warnings(member))
    if frame := member.frame:
        row = replace(
            row,
            filter=frame.filter or "",
            start=_known(frame.start),
            exposure_time=_known(frame.exposure_time),
            zeropoint=_known(frame.zeropoint),
            sky=_known(frame.sky),
            variance=_known(frame.variance),
            gain=_known(frame.gain),
            saturation=_known(frame.saturation),
            fwhm=_known(frame.seeing),
            origins=frame.origins,
        )
    if member.measured:
        measurement = member.measured.measurement
        row = replace(
            row,
            checksum=member.measured.checksum,
            sky=measurement.sky.median,
            variance=measurement.noise.median**2,
            gain=_known(measurement.gain),
            saturation=_known(measurement.saturation),
            fwhm=measurement.fwhm * _pixel_size(member),
            ellipticity=measurement.ellipticity,
            stars=len(measurement.stars),
            origins={**row.origins, **measurement.origins},
        )
    if placement := member.placement:
        row = replace(
            row,
            flux_scale=placement.flux_scale,
            offset_x=placement.offset[0],
            offset_y=placement.offset[1],
            rotation=placement.rotation,
            origins={**row.origins, **placement.origins},
        )
    return row


def _through(inner: Exposure, coadd: Exposure, pixel_size: float) -> Exposure:
    """An exposure of an earlier coadd in the new one's terms. Its offset and rotation stay those within that coadd."""
    return replace(
        inner,
        via=coadd.path,
        used=inner.used and coadd.used,
        reason=inner.reason or coadd.reason,
        flux_scale=inner.flux_scale * coadd.flux_scale,
        fwhm=inner.fwhm * pixel_size,
        share=inner.share * coadd.share,
    )
