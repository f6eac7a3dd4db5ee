"""The two ways from a frame's pixels to a cell's: moving them whole, or interpolating them.

Either way the cell's central pixel falls on one of the frame's, and the fraction left over goes into the PSF.
"""

from __future__ import annotations

from functools import cached_property
from math import ceil, floor

import numpy as np

from propercoadd_cli.combine import interpolation
from propercoadd_cli.combine.blur import blur_of
from propercoadd_cli.combine.cells import CellPlan
from propercoadd_cli.combine.interpolation import NODE_STEP, OUTSIDE, REACH, TAPS
from propercoadd_cli.jit import compiled, compiled_brief
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.layout import Warp
from propercoadd_cli.model.scan import find_above

_ON_GRID = 0.01  # pixels; a frame that strays less than this from whole-pixel steps over a cell is not interpolated
_SAME_PIXEL = 1e-4  # a smaller shift is rounding in a header
_NEXT_NODES = np.array([-1, 0, 1]) * NODE_STEP
_BRIGHT = 10.0  # sigma; the guess for a bad pixel this bright may be wrong enough to spoil all that it is spread over


class Sampling:
    """Where the pixels of a cell's padded box lie on a frame."""

    def __init__(self, warp: Warp, box: Box, shape: tuple[int, int]) -> None:
        self.shape, self._warp, self._box = box.shape, warp, box
        # The node nearest the middle. Plain floats, since this runs for every frame of every cell, holding the GIL.
        self.middle = i, j = [(side + NODE_STEP) // (2 * NODE_STEP) * NODE_STEP for side in box.shape]
        if warp.bend is None:
            ((a, b), (c, d)), (x, y) = warp.matrix.tolist(), warp.offset.tolist()
            x, y = x + a * (box.x0 + j) + b * (box.y0 + i), y + c * (box.x0 + j) + d * (box.y0 + i)
        else:
            around = warp.on_lattice(box.x0 + j + _NEXT_NODES, box.y0 + i + _NEXT_NODES)
            across, down = around[:, 1, 2] - around[:, 1, 0], around[:, 2, 1] - around[:, 0, 1]
            (a, c), (b, d) = (across / (2 * NODE_STEP)).tolist(), (down / (2 * NODE_STEP)).tolist()
            x, y = around[:, 1, 1].tolist()
        self.jacobian, self.area = (a, b, c, d), abs(a * d - b * c)
        self.pixel = round(x), round(y)  # the frame's, under that node
        self.fraction = x - round(x), y - round(y)  # how far from a pixel a star on the cell's grid lies
        self.centre = min(max(x, 0), shape[1] - 1), min(max(y, 0), shape[0] - 1)  # where the PSF is taken

    @cached_property
    def nodes(self) -> np.ndarray:
        """The frame's (x, y) at each node, less the fraction."""
        rows, columns = (interpolation.node_positions(size) for size in self.shape)
        warp = Warp(self._warp.matrix, self._warp.offset - self.fraction, self._warp.bend)
        return warp.on_lattice(self._box.x0 + columns, self._box.y0 + rows)

    def whole_steps(self) -> tuple[int, int, int, int] | None:
        """The shift, quarter turn or mirror that this sampling is, if it is one."""
        p, q, r, s = self.jacobian
        a, b, c, d = steps = round(p), round(q), round(r), round(s)
        stray = (abs(p - a) + abs(q - b) + abs(r - c) + abs(s - d)) * max(self.middle)
        if stray > 2 * _ON_GRID or abs(a * d - b * c) != 1 or abs(a) + abs(b) + abs(c) + abs(d) != 2:
            return None
        if self._warp.bend is not None:
            y, x = (interpolation.node_positions(size) - at for size, at in zip(self.shape, self.middle, strict=True))
            straight = Warp(np.reshape(steps, (2, 2)), np.array(self.pixel, float)).on_lattice(x, y)
            if abs(straight - self.nodes).max() > _ON_GRID:
                return None
        return steps


class Moved:
    """A shift, quarter turn or mirror, which leaves the noise as it is."""

    def __init__(self, sampling: Sampling, steps: tuple[int, int, int, int], shape: tuple[int, int]) -> None:
        self._steps, self._fraction = steps, sampling.fraction
        (a, b, c, d), (x, y), (i, j) = steps, sampling.pixel, sampling.middle
        origin = x - a * j - b * i, y - c * j - d * i
        self._whole = _moved(Box.of(sampling.shape), steps, origin)
        self.window = self._whole.overlap(Box.of(shape))
        back = -a * origin[0] - c * origin[1], -b * origin[0] - d * origin[1]
        self.covered = _moved(self.window, (a, c, b, d), back)  # the window, on the cell

    def image(self, pixels: np.ndarray, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.plane(pixels), self.plane(flags, OUTSIDE)

    def plane(self, values: np.ndarray, outside: int = 0) -> np.ndarray:
        if self.window != self._whole:
            whole, part = np.empty(self._whole.shape, values.dtype), self.window.moved_to(self._whole)
            _embed(values, part.x0, part.y0, outside, whole)
            values = whole
        return self._turned(values)

    def psf(self, stamp: np.ndarray) -> np.ndarray:
        if max(map(abs, self._fraction)) > _SAME_PIXEL:
            stamp = interpolation.shifted(interpolation.with_border(stamp, 1), self._fraction)
        return self._turned(stamp)

    def covariance(self, correlation: np.ndarray | None) -> np.ndarray | None:
        return None if correlation is None else self._turned(correlation)

    def _turned(self, values: np.ndarray) -> np.ndarray:
        a, b, c, d = self._steps
        if a == d == 1:
            return values
        return np.ascontiguousarray((values if a else values.T)[:: b + d, :: a + c])


class Interpolated:
    """Any other geometry. It blurs the PSF a little and correlates the noise, and says how."""

    def __init__(self, sampling: Sampling, shape: tuple[int, int], plan: CellPlan) -> None:
        self._shape, self._area, self._fraction = sampling.shape, sampling.area, sampling.fraction
        self._blur = blur_of(sampling.jacobian, plan)
        self._nodes = sampling.nodes
        touched = Box(*_extent(self._nodes))
        self.window = touched.grown(REACH + self._blur.smoothing_reach).overlap(Box.of(shape))

    def image(self, pixels: np.ndarray, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        source = np.empty((len(pixels) + TAPS, pixels.shape[1] + TAPS), np.float32)
        source_flags = np.empty(source.shape, np.uint8)
        _pad(self._blur.smoothed(pixels), flags, self._blur.smoothing_reach // REACH, source, source_flags)
        origin = float(self.window.x0 - REACH), float(self.window.y0 - REACH)
        return interpolation.interpolate(source, source_flags, self._nodes, origin, self._shape)

    def plane(self, values: np.ndarray) -> np.ndarray:
        """Nearest pixels, for planes that are not images."""
        places = np.empty((2, *self._shape))
        for nodes, first, image in zip(self._nodes, (self.window.x0, self.window.y0), places, strict=True):
            interpolation.between_nodes(nodes - first, image)
        columns, rows = np.rint(places).astype(int)
        return values[rows.clip(0, len(values) - 1), columns.clip(0, values.shape[1] - 1)]

    def psf(self, stamp: np.ndarray) -> np.ndarray:
        return self._blur.psf(stamp, self._fraction, self._area)

    def covariance(self, correlation: np.ndarray | None) -> np.ndarray:
        return self._blur.white_covariance if correlation is None else self._blur.covariance(correlation)


def sample(warp: Warp, box: Box, shape: tuple[int, int], plan: CellPlan) -> tuple[Sampling, Moved | Interpolated]:
    """How the padded `box` samples a frame of `shape`."""
    sampling = Sampling(warp, box, shape)
    steps = sampling.whole_steps()
    return sampling, Interpolated(sampling, shape, plan) if steps is None else Moved(sampling, steps, shape)


def _moved(box: Box, steps: tuple[int, int, int, int], origin: tuple[int, int]) -> Box:
    (a, b, c, d), (x, y), (x0, x1, y0, y1) = steps, origin, box
    left, right = x + a * x0 + b * y0, x + a * (x1 - 1) + b * (y1 - 1)
    low, high = y + c * x0 + d * y0, y + c * (x1 - 1) + d * (y1 - 1)
    return Box(min(left, right), max(left, right) + 1, min(low, high), max(low, high) + 1)


@compiled
def _embed(values: np.ndarray, x0: int, y0: int, outside: int, whole: np.ndarray) -> None:
    for y in range(len(whole)):
        line = whole[y]
        for x in range(len(line)):
            line[x] = outside
        if y0 <= y < y0 + len(values):
            inner, given = line[x0:], values[y - y0]
            for x in range(len(given)):
                inner[x] = given[x]


@compiled_brief
def _extent(nodes: np.ndarray) -> tuple[int, int, int, int]:
    """The fields of the box of the pixels that the nodes lie between."""
    x0 = x1 = nodes[0, 0, 0]
    y0 = y1 = nodes[1, 0, 0]
    for i in range(nodes.shape[1]):
        for j in range(nodes.shape[2]):
            x, y = nodes[0, i, j], nodes[1, i, j]
            x0, x1, y0, y1 = min(x0, x), max(x1, x), min(y0, y), max(y1, y)
    return floor(x0), ceil(x1) + 1, floor(y0), ceil(y1) + 1


@compiled
def _pad(pixels: np.ndarray, flags: np.ndarray, spread: int, source: np.ndarray, source_flags: np.ndarray) -> None:
    """Repeat the edges for the taps, and spread each flag to the points that lean on its pixel."""
    rows, columns = pixels.shape
    for y in range(rows + TAPS):
        line, out = pixels[min(max(y - REACH, 0), rows - 1)], source[y]
        inner = out[REACH:]
        for x in range(columns):
            inner[x] = line[x]
        flag = np.uint8(0 if REACH <= y < rows + REACH - 1 else OUTSIDE)
        for x in range(columns + TAPS):
            source_flags[y, x] = flag
        for x in range(REACH):
            out[x], out[columns + REACH + x] = line[0], line[columns - 1]
            source_flags[y, x] = source_flags[y, columns + REACH - 1 + x] = OUTSIDE
    places = np.empty(columns, np.intp)
    for y in range(rows):
        for x in places[: find_above(flags[y], np.uint8(0), places)]:
            reach = spread + (2 if abs(pixels[y, x]) > _BRIGHT else 0)
            for i in range(max(y - 1 - reach, 0), min(y + reach + 1, rows - 1)):
                for j in range(max(x - 1 - reach, 0), min(x + reach + 1, columns - 1)):
                    source_flags[i + REACH, j + REACH] |= flags[y, x]
