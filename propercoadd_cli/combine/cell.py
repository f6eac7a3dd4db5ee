"""One cell of the coadd: cut the frames, clean them, and apply the kernel."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine import fourier
from propercoadd_cli.combine.blank import BlankSky, blank_sky
from propercoadd_cli.combine.cells import COADDS_HELD, CellPlan
from propercoadd_cli.combine.coverage import coverage_of, sums_within
from propercoadd_cli.combine.cut import cut_patches
from propercoadd_cli.combine.fill import FilledStack
from propercoadd_cli.combine.gaps import Rejected
from propercoadd_cli.combine.interpolation import OUTSIDE
from propercoadd_cli.combine.kernel import Filter
from propercoadd_cli.combine.layer import Layer, Patch
from propercoadd_cli.combine.reject import clean
from propercoadd_cli.combine.transform import inverse
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddCell, MaskBit
from propercoadd_cli.model.frame import SATURATED


@dataclass(frozen=True)
class Job:
    """All that the cells of one coadd share."""

    layers: tuple[Layer, ...]
    plan: CellPlan
    reject: bool
    regularize: float

    def layers_on(self, box: Box) -> list[int]:
        return [index for index, layer in enumerate(self.layers) if not layer.bounds.overlap(box).is_empty]


class Batch(NamedTuple):
    """Some of a cell's layers, cleaned together."""

    layers: list[int]  # one for each patch
    stack: FilledStack
    rejected: Rejected


class CellResult(NamedTuple):
    cell: CoaddCell
    layers: list[int]  # those that gave pixels
    information: list[float]  # of each, on a faint star, summed over its good pixels
    rejected: list[int]
    blank: BlankSky


def combine_cell(job: Job, box: Box, watch: Callable[[Batch], None] | None = None) -> CellResult:
    """The coadd on `box`. `watch` sees each batch of cleaned frames, for whoever wants other sums of them."""
    inner = box.moved_to(job.plan.padded(box))
    layers: list[int] = []
    information: list[float] = []
    rejected: list[int] = []
    coadds: list[Patch] = []
    for batch in _batches(job, box):
        if watch is not None:
            watch(batch)
        stack = batch.stack
        layers += batch.layers
        areas, counts = sums_within(stack, batch.rejected, inner)
        information += [patch.information * area for patch, area in zip(stack.patches, areas, strict=True)]
        rejected += counts
        coadds.append(_coadd(stack, batch.rejected, job))
        del batch, stack  # or two batches would be in memory at once
        if len(coadds) == COADDS_HELD:
            coadds = [_join(coadds, job, box)]
    if not coadds:
        return CellResult(_empty_cell(job, box), [], [], [], BlankSky())
    coadd = _join(coadds, job, box)
    cell = _finished_cell(coadd, inner.slices, job.plan)
    return CellResult(cell, layers, information, rejected, blank_sky(cell))


def _zone(plan: CellPlan, box: Box) -> Box:
    return box.grown(plan.margin // 2).moved_to(plan.padded(box))


def _batches(job: Job, box: Box) -> Iterator[Batch]:
    """Frames are dealt out in turn, so that each batch mixes nights and pointings and can outvote their faults."""
    candidates = job.layers_on(box)
    count = -(-len(candidates) // job.plan.batch)
    for first in range(count):
        batch = _clean_batch(job, box, candidates[first::count])
        if batch is not None:
            yield batch
        del batch


def _clean_batch(job: Job, box: Box, layers: list[int]) -> Batch | None:
    patches = cut_patches([job.layers[index] for index in layers], job.plan, box, job.regularize)
    cuts = [(index, patch) for index, own in zip(layers, patches, strict=True) for patch in own]
    if not cuts:
        return None
    return Batch([index for index, _ in cuts], *clean([patch for _, patch in cuts], _zone(job.plan, box), job.reject))


def _join(coadds: Sequence[Patch], job: Job, box: Box) -> Patch:
    return coadds[0] if len(coadds) == 1 else _coadd(*clean(coadds, _zone(job.plan, box), False), job)


def _coadd(stack: FilledStack, rejected: Rejected, job: Job) -> Patch:
    """The coadd of a cleaned stack, itself a patch. It keeps one flux scale; its depth tells how the noise varies."""
    whitener = stack.kernel.whitener()
    response = stack.kernel.signal * whitener
    stamp = fourier.central_stamp(response, stack.shape, job.plan.psf_half)
    amplitude = float(stamp.sum())

    total = sum(patch.information for patch in stack.patches)
    depth, flags, count, mask = coverage_of(stack, rejected)
    return Patch(
        inverse(stack.score * whitener, stack.shape),
        depth,
        flags,
        Filter(response, job.regularize * amplitude),
        amplitude,
        stamp / np.float32(amplitude),
        information=float(np.vdot(stamp, stamp)),
        photon_noise=sum(patch.photon_noise * patch.information for patch in stack.patches) / total,
        count=count,
        mask=mask,
    )


def _finished_cell(coadd: Patch, inner: tuple[slice, slice], plan: CellPlan) -> CoaddCell:
    """Scale to unit noise. Where every frame is saturated, the value stands at the cell's full depth."""
    assert coadd.count is not None and coadd.mask is not None
    flags = coadd.flags[inner]
    is_saturated, is_inside = flags == SATURATED, flags != OUTSIDE
    scale = np.sqrt(coadd.depth[inner]) + is_saturated
    mask = coadd.mask[inner] | is_saturated * np.uint8(MaskBit.SATURATED)
    return CoaddCell(
        r=np.where(scale > 0, coadd.pixels[inner] * scale, np.float32(0)),
        f_r=scale * np.float32(coadd.amplitude / plan.flux_unit),
        mask=mask * is_inside | ~is_inside * np.uint8(MaskBit.NO_DATA),
        nframes=coadd.count[inner].copy(),
        psf=coadd.psf,
        photon_noise=coadd.photon_noise / plan.flux_unit,
    )


def _empty_cell(job: Job, box: Box) -> CoaddCell:
    """No data. The PSF is a single pixel, which says nothing but sums to 1."""
    psf = np.zeros((2 * job.plan.psf_half + 1,) * 2, np.float32)
    psf[job.plan.psf_half, job.plan.psf_half] = 1
    nothing = np.zeros(box.shape, np.float32)
    mask = np.full(box.shape, MaskBit.NO_DATA, np.uint8)
    return CoaddCell(nothing, nothing, mask, np.zeros(box.shape, np.int32), psf, np.nan)
