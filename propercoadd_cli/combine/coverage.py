"""What each pixel of a cell's coadd rests on: its depth, its exposures, and what was filled in or rejected."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine.fill import FilledStack
from propercoadd_cli.combine.gaps import Rejected, masks_of
from propercoadd_cli.combine.interpolation import OUTSIDE
from propercoadd_cli.combine.planes import PART, addresses, floats, marks
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import MaskBit
from propercoadd_cli.model.frame import SATURATED

_FILLED, _REJECTED = np.uint8(MaskBit.FILLED), np.uint8(MaskBit.REJECTED)


class Coverage(NamedTuple):
    """Planes of the coadd, as a Patch holds them."""

    depth: np.ndarray
    flags: np.ndarray
    exposures: np.ndarray
    mask: np.ndarray


def coverage_of(stack: FilledStack, rejected: Rejected) -> Coverage:
    shape, total = stack.shape, sum(patch.information for patch in stack.patches)
    partial = [index for index in range(len(stack.patches)) if not stack.gaps.is_whole(index)]
    whole = [patch.information for index, patch in enumerate(stack.patches) if stack.gaps.is_whole(index)]
    patches, owns = [stack.patches[index] for index in partial], [stack.weights[index] for index in partial]
    masks = masks_of([rejected[index] for index in partial], shape)
    frames = [
        addresses(owns, shape),
        addresses([patch.depth for patch in patches], shape),
        addresses([patch.flags for patch in patches], shape, np.uint8),
        addresses(masks, shape, bool),
    ]
    shares = np.array([patch.information / total for patch in patches], np.float32)
    depth, flags, count, mask = planes = [np.empty(shape, kind) for kind in (np.float32, np.uint8, np.int32, np.uint8)]
    shared = stack.gaps.common.ravel(), np.float32(sum(whole) / total), np.int32(len(whole))
    _add_depths(np.array(frames), shares, *shared, *(plane.ravel() for plane in planes))
    for patch, own in zip(patches, owns, strict=True):
        if patch.count is not None and patch.mask is not None:
            count += (patch.count - np.int32(1)) * (own > 0)
            mask |= patch.mask & (_FILLED | _REJECTED)
    return Coverage(depth, flags, count, mask)


def sums_within(stack: FilledStack, rejected: Rejected, cell: Box) -> tuple[list[float], list[int]]:
    """Each patch's weights, summed over the cell itself, and its rejected pixels there."""
    shape, masks = stack.shape, masks_of(rejected, stack.shape)
    areas, counts = np.empty(len(masks)), np.empty(len(masks), np.intp)
    _sum_within(addresses(stack.weights, shape), addresses(masks, shape, bool), shape[1], cell, areas, counts)
    return areas.tolist(), counts.tolist()


@compiled
def _add_depths(
    frames: np.ndarray,
    shares: np.ndarray,
    common: np.ndarray,
    whole_share: np.float32,
    whole_count: np.int32,
    depths: np.ndarray,
    all_flags: np.ndarray,
    counts: np.ndarray,
    masks: np.ndarray,
) -> None:
    """A weighted mean has the inverse variance (Σ w)² / Σ (w² / depth). Whole patches have the `common` depth."""
    weight, variance, saturated = np.empty(PART, np.float32), np.empty(PART, np.float32), np.empty(PART, np.float32)
    for start in range(0, len(depths), PART):
        size, shared, count, mask = min(PART, len(depths) - start), common[start:], counts[start:], masks[start:]
        for x in range(size):
            weight[x] = variance[x] = whole_share * shared[x]
        for x in range(size):  # with more arrays in one loop, the compiler does not vectorise
            saturated[x], count[x], mask[x] = 0, whole_count * np.int32(shared[x] > 0), 0
        for k, share in enumerate(shares):
            own, depth = floats(frames[0, k], start, size), floats(frames[1, k], start, size)
            flags, outliers = marks(frames[2, k], start, size).view(np.uint8), marks(frames[3, k], start, size)
            for x in range(size):
                weight[x] += share * own[x]
                variance[x] += share * own[x] * own[x] / max(depth[x], np.float32(1e-30))
            for x in range(size):
                saturated[x] += share * np.float32(flags[x] & SATURATED)
                count[x] += np.int32(own[x] > 0)
            for x in range(size):
                mask[x] |= np.uint8(own[x] == 0) * _FILLED | np.uint8(outliers[x]) * _REJECTED
        summed, reason = depths[start:], all_flags[start:]
        for x in range(size):
            summed[x] = weight[x] * weight[x] / (variance[x] + np.float32(weight[x] == 0))
        for x in range(size):
            reason[x] = np.uint8(weight[x] == 0) * np.uint8(SATURATED if saturated[x] > 0 else OUTSIDE)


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
