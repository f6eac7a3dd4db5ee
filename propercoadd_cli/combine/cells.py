"""How the output is cut into cells, each with one PSF and a margin that takes the transform's wrap-around."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf, prod

import numpy as np

from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.combine.partial_coverage import divide_cells
from propercoadd_cli.compiled.fft import next_side
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.psf import CellPsf

USUAL_SIDE = 256
# Less of a large cell is margin. But a partly covered cell takes more steps to fill, so it pays only where all frames
# cover the output, or all but a narrow border.
_LARGE_SIDE = 344
_NO_BORDER, _NARROW_BORDER = 8, _LARGE_SIDE // 2  # pixels
_LEAST_ACROSS = 4  # large cells, for a narrow border
# Smaller cells, and the change of the PSF over half a usual one above which they are worth their cost.
_SIDES_FOR_VARYING_PSF = {96: 0.06, 128: 0.02}
_LEAST_MARGIN = 28  # for a FWHM up to 6 pixels, what wraps around from this far is lost in the noise
_PSF_BEYOND_MARGIN = 3  # P_R is at least 63 pixels wide
_MOST_MARGIN = 256  # bounds a cell's memory
_MARGIN_PER_REACH = 1.5  # the filters reach further than the PSFs that they are made of
_REACH_LIGHT = 0.99  # a PSF reaches as far as it takes to hold this share of its light
_FRAMES_TRIED = 16  # enough to tell whether a stack's PSFs vary
# A cell takes this many frames at a time, after the coadd of those before, so that memory does not grow with the stack.
# It is a constant because the pixels must not depend on the memory allowed.
_BATCHES = {512**2: 32, inf: 24}  # by the most pixels that a padded cell may have
_BYTES_PER_FRAME_PIXEL = 12  # its value, its weight, and what rejection notes
_WORKING_BYTES_PER_PIXEL = 400  # the sky model, the sums and their temporaries


@dataclass(frozen=True)
class CellPlan:
    boxes: tuple[Box, ...]  # they tile the output
    padded_shape: tuple[int, int]  # of the largest
    margin: int
    flux_unit: float = 1.0  # the flux that the deepest frame records as one sigma

    @property
    def psf_half(self) -> int:
        return min(self.margin + _PSF_BEYOND_MARGIN, (min(self.padded_shape) - 1) // 2)

    @property
    def cell_shape(self) -> tuple[int, int]:
        return self.padded_shape[0] - 2 * self.margin, self.padded_shape[1] - 2 * self.margin

    @property
    def batch(self) -> int:
        return next(frames for pixels, frames in _BATCHES.items() if prod(self.padded_shape) <= pixels)

    def padded(self, box: Box) -> Box:
        """The box with its margin. A piece of a divided cell needs less than `padded_shape`."""
        least = 2 * self.psf_half + self.margin  # holds the widest of the frames' PSFs
        rows, columns = (
            min(next_side(max(side + 2 * self.margin, least + 1)), most)
            for side, most in zip(box.shape, self.padded_shape, strict=True)
        )
        x0, y0 = box.x0 - (columns - box.shape[1]) // 2, box.y0 - (rows - box.shape[0]) // 2
        return Box(x0, x0 + columns, y0, y0 + rows)

    def bytes_per_cell(self, frames: int) -> int:
        """The most that one cell holds at a time."""
        return prod(self.padded_shape) * (min(frames, self.batch) * _BYTES_PER_FRAME_PIXEL + _WORKING_BYTES_PER_PIXEL)


def plan_cells(shape: tuple[int, int], layers: Sequence[Layer]) -> CellPlan:
    reach = max(_reach(layer) for layer in layers)
    margin = int(np.clip(4 * np.ceil(_MARGIN_PER_REACH * reach / 4), _LEAST_MARGIN, _MOST_MARGIN))
    sides = sorted(_side(layer) for layer in layers[:: -(-len(layers) // _FRAMES_TRIED)])
    side, whole = sides[(len(sides) - 1) // 2], Box.of(shape)
    border = _NARROW_BORDER if min(shape) > _LEAST_ACROSS * _LARGE_SIDE else _NO_BORDER
    if all(not layer.psf.varies and layer.bounds.grown(border).overlap(whole) == whole for layer in layers):
        side = _LARGE_SIDE
    plan = tile(shape, max(side, 2 * margin), margin)
    return replace(plan, boxes=divide_cells(plan.boxes, layers), flux_unit=1 / max(layer.amplitude for layer in layers))


def tile(shape: tuple[int, int], side: int = USUAL_SIDE, margin: int = _LEAST_MARGIN) -> CellPlan:
    """Cells of nearly equal size, none larger than `side`."""
    rows, columns = (np.linspace(0, size, -(-size // side) + 1).round().astype(int).tolist() for size in shape)
    boxes = tuple(Box(x0, x1, y0, y1) for y0, y1 in pairwise(rows) for x0, x1 in pairwise(columns))
    height, width = (next_side(int(np.diff(edges).max()) + 2 * margin) for edges in (rows, columns))
    return CellPlan(boxes, (height, width), margin)


def usual_cell_bytes(frames: int) -> int:
    """What a cell holds unless the PSFs are very wide."""
    return max(tile((side, side), side).bytes_per_cell(frames) for side in (USUAL_SIDE, _LARGE_SIDE))


def _reach(layer: Layer) -> float:
    """How far the PSF extends along either axis, in output pixels."""
    stamp = layer.psf.at(*Box.of(layer.shape).centre)
    lags = abs(np.arange(len(stamp)) - len(stamp) // 2)
    light = np.bincount(np.maximum(lags[:, None], lags).ravel(), stamp.ravel()).cumsum()
    return float(np.argmax(light >= _REACH_LIGHT) / layer.pixels_per_output_pixel**0.5)


def _side(layer: Layer) -> int:
    """The size of cell within which the layer's PSF is as good as constant."""
    if not layer.psf.varies:
        return USUAL_SIDE
    if isinstance(layer.psf, CellPsf):  # its own cells tell; its PSFs also differ with the coverage
        largest = np.diff(layer.psf.boxes)[:, ::2].max()
        return min((side for side in _SIDES_FOR_VARYING_PSF if largest <= side), default=USUAL_SIDE)
    rows, columns = layer.shape
    errors = []
    for across, down in ((-1, -1), (-1, 1), (1, -1), (1, 1)):
        x, y = columns * (0.5 + 0.25 * across), rows * (0.5 + 0.25 * down)
        here = layer.psf.at(x, y)
        there = layer.psf.at(x + across * min(USUAL_SIDE / 2, columns / 4), y + down * min(USUAL_SIDE / 2, rows / 4))
        errors.append(np.linalg.norm(there - here) / np.linalg.norm(here))
    drift = np.median(errors)
    return min((side for side, least in _SIDES_FOR_VARYING_PSF.items() if drift > least), default=USUAL_SIDE)
