"""One cell of the coadd: cut the frames, clean them, and apply the kernel."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine import fourier
from propercoadd_cli.combine.cells import COADDS_HELD, CellPlan
from propercoadd_cli.combine.cut import cut_patches
from propercoadd_cli.combine.fill import FilledStack
from propercoadd_cli.combine.gaps import Rejected, masks_of
from propercoadd_cli.combine.interpolation import OUTSIDE
from propercoadd_cli.combine.kernel import Filter
from propercoadd_cli.combine.layer import Layer, Patch
from propercoadd_cli.combine.nearby import largest_nearby
from propercoadd_cli.combine.planes import PART, addresses, floats, marks
from propercoadd_cli.combine.reject import clean
from propercoadd_cli.combine.transform import forward, inverse
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddCell, MaskBit
from propercoadd_cli.model.frame import SATURATED

_SOURCE_SIGMA = 4.0  # in the score; the noise of R is measured away from such peaks
_SOURCE_REACH = 6  # pixels
_NOISE_CLIP = 6.0
_SAMPLE_STEP = 7  # divides no side of a cell
_ONE_SIGMA_BELOW = 0.1587  # of Gaussian noise
_LEAST_DEPTH = 0.5  # of the cell's; the rim is left out of that measurement
_FILLED, _REJECTED = np.uint8(MaskBit.FILLED), np.uint8(MaskBit.REJECTED)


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
    blank_pixels: int
    blank_squares: float  # the sum of R² about its mean over those pixels


def combine_cell(job: Job, box: Box, watch: Callable[[Batch], None] | None = None) -> CellResult:
    """The coadd on `box`. `watch` sees each batch of cleaned frames, for whoever wants other sums of them."""
    inner = box.within(job.plan.padded(box))
    layers: list[int] = []
    information: list[float] = []
    rejected: list[int] = []
    coadds: list[Patch] = []
    for batch in _batches(job, box):
        if watch is not None:
            watch(batch)
        stack = batch.stack
        layers += batch.layers
        areas, counts = _sums_within(batch, box.moved_to(job.plan.padded(box)))
        information += [patch.information * area for patch, area in zip(stack.patches, areas, strict=True)]
        rejected += counts
        coadds.append(_coadd(stack, batch.rejected, job))
        del batch, stack  # or two batches would be in memory at once
        if len(coadds) == COADDS_HELD:
            coadds = [_join(coadds, job, box)]
    if not coadds:
        return CellResult(_empty_cell(job, box), [], [], [], 0, 0.0)
    coadd = _join(coadds, job, box)
    cell = _finished_cell(coadd, inner, job.plan)
    return CellResult(cell, layers, information, rejected, *_blank_sky(coadd, cell, inner))


def _sums_within(batch: Batch, cell: Box) -> tuple[list[float], list[int]]:
    """Each patch's weights, summed over the cell itself, and its rejected pixels there."""
    shape, masks = batch.stack.shape, masks_of(batch.rejected, batch.stack.shape)
    areas, counts = np.empty(len(masks)), np.empty(len(masks), np.intp)
    _sum_within(addresses(batch.stack.weights, shape), addresses(masks, shape, bool), shape[1], cell, areas, counts)
    return areas.tolist(), counts.tolist()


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
    weight, variance, saturated = np.zeros((3, *stack.shape), np.float32)
    count, mask = np.zeros(stack.shape, np.int32), np.zeros(stack.shape, np.uint8)
    whole = [index for index in range(len(stack.patches)) if stack.gaps.is_whole(index)]
    weight += np.float32(sum(stack.patches[index].information for index in whole) / total) * stack.gaps.common
    variance += weight
    count += np.int32(len(whole)) * (stack.gaps.common > 0)
    if partial := [index for index in range(len(stack.patches)) if index not in whole]:
        patches, owns = [stack.patches[index] for index in partial], [stack.weights[index] for index in partial]
        masks = masks_of([rejected[index] for index in partial], stack.shape)
        frames = [
            addresses(owns, stack.shape),
            addresses([patch.depth for patch in patches], stack.shape),
            addresses([patch.flags for patch in patches], stack.shape, np.uint8),
            addresses(masks, stack.shape, bool),
        ]
        shares = np.array([patch.information / total for patch in patches], np.float32)
        _add_depths(np.array(frames), shares, *(plane.ravel() for plane in (weight, variance, saturated, count, mask)))
        for patch, own in zip(patches, owns, strict=True):
            if patch.count is not None and patch.mask is not None:
                count += (patch.count - np.int32(1)) * (own > 0)
                mask |= patch.mask & (_FILLED | _REJECTED)
    has_data = weight > 0
    flags = ~has_data * (np.uint8(OUTSIDE) - (saturated > 0) * np.uint8(OUTSIDE - SATURATED))
    return Patch(
        inverse(stack.score * whitener, stack.shape),
        weight**2 / (variance + ~has_data),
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


def _blank_sky(coadd: Patch, cell: CoaddCell, inner: tuple[slice, slice]) -> tuple[int, float]:
    score = inverse(forward(coadd.pixels) * coadd.filter.response.conj(), coadd.shape)
    # Taken against the score's own scatter, so that noise that is too high is not mistaken for sources.
    deep = coadd.depth > _LEAST_DEPTH * coadd.depth.max()
    tried = np.sort(score.ravel()[::_SAMPLE_STEP][deep.ravel()[::_SAMPLE_STEP]])
    low, middle = (tried[int(_ONE_SIGMA_BELOW * len(tried))], tried[len(tried) // 2]) if len(tried) else (0, 0)
    sources = largest_nearby(score, _SOURCE_REACH) > middle + _SOURCE_SIGMA * (middle - low)
    values = cell.r[(deep & ~sources)[inner]]
    if len(values):
        values = values[abs(values) <= _NOISE_CLIP * max(1.0, float(values.std()))]
    return len(values), float(values.var(dtype=np.float64) * len(values)) if len(values) else 0.0


@compiled
def _add_depths(
    frames: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray,
    saturations: np.ndarray,
    counts: np.ndarray,
    masks: np.ndarray,
) -> None:
    """A weighted mean has the inverse variance (Σ w)² / Σ (w² / depth)."""
    for start in range(0, len(weights), PART):
        size, weight, variance = min(PART, len(weights) - start), weights[start:], variances[start:]
        saturated, count, mask = saturations[start:], counts[start:], masks[start:]
        for k, share in enumerate(shares):
            own, depth = floats(frames[0, k], start, size), floats(frames[1, k], start, size)
            flags, outliers = marks(frames[2, k], start, size).view(np.uint8), marks(frames[3, k], start, size)
            for x in range(size):
                weight[x] += share * own[x]
                variance[x] += share * own[x] * own[x] / max(depth[x], np.float32(1e-30))
            for x in range(size):  # with more arrays in one loop, the compiler does not vectorise
                saturated[x] += share * np.float32(flags[x] & SATURATED)
                count[x] += np.int32(own[x] > 0)
            for x in range(size):
                mask[x] |= np.uint8(own[x] == 0) * _FILLED | np.uint8(outliers[x]) * _REJECTED


@compiled
def _sum_within(
    weights: np.ndarray, masks: np.ndarray, width: int, cell: Box, areas: np.ndarray, counts: np.ndarray
) -> None:
    for k in range(len(weights)):
        if k and weights[k] == weights[k - 1] and masks[k] == masks[k - 1]:  # whole patches share theirs
            areas[k], counts[k] = areas[k - 1], counts[k - 1]
            continue
        areas[k] = counts[k] = 0
        for y in range(cell.y0, cell.y1):
            start, size, area, count = y * width + cell.x0, cell.x1 - cell.x0, np.float32(0), np.int32(0)
            own, outliers = floats(weights[k], start, size), marks(masks[k], start, size)
            for x in range(size):
                area, count = area + own[x], np.int32(count + np.int32(outliers[x]))
            areas[k], counts[k] = areas[k] + area, counts[k] + count
