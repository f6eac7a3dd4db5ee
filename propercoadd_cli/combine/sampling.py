"""The two ways from a frame's pixels to a cell's: moving them whole, or interpolating them.

Either way the cell's central pixel falls on one of the frame's, and the PSF is sampled off centre by what is left.
"""

from __future__ import annotations

from functools import cached_property
from math import ceil, floor

import numpy as np

from propercoadd_cli.combine.blur import blur_of, stretch_of
from propercoadd_cli.compiled.cutout import bridge, spread_flags
from propercoadd_cli.compiled.resample import NODE_STEP, REACH, between_nodes, interpolate, node_positions
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import BAD
from propercoadd_cli.model.layout import Warp
from propercoadd_cli.model.psf import fit_stamp

_ON_GRID = 0.01  # pixels; a frame that strays less than this from whole-pixel steps over a cell is not interpolated
_NEXT_NODES = np.array([-1, 0, 1]) * NODE_STEP
_BRIGHT = 10.0  # sigma; the guess for a bad pixel this bright may be off by several, as far as
_BRIGHT_REACH = 2  # pixels, beyond which the taps are under 3%


class Geometry:
    """Where the pixels of a cell's padded box lie on a frame."""

    def __init__(self, warp: Warp, box: Box) -> None:
        self.shape, self._warp, self._box = box.shape, warp, box
        self.middle = i, j = [(side + NODE_STEP) // (2 * NODE_STEP) * NODE_STEP for side in box.shape]  # a node
        around = warp.on_lattice(box.x0 + j + _NEXT_NODES, box.y0 + i + _NEXT_NODES)
        steps = around[:, 1, 2] - around[:, 1, 0], around[:, 2, 1] - around[:, 0, 1]
        self.jacobian = np.transpose(steps) / (2 * NODE_STEP)
        self.area = abs(float(steps[0][0] * steps[1][1] - steps[0][1] * steps[1][0])) / (2 * NODE_STEP) ** 2
        self.centre = around[:, 1, 1]  # the frame's (x, y) under that node
        self.fraction = self.centre - self.centre.round()

    @cached_property
    def nodes(self) -> np.ndarray:
        """The frame's (x, y) at each node, less the fraction."""
        rows, columns = map(node_positions, self.shape)
        return self._warp.on_lattice(self._box.x0 + columns, self._box.y0 + rows) - self.fraction[:, None, None]

    def is_whole_steps(self) -> bool:
        """Whether this is a shift, a quarter turn or a mirror."""
        steps = self.jacobian.round()
        if abs(self.jacobian - steps).sum() * max(self.middle) > 2 * _ON_GRID or abs(steps).sum() != 2:
            return False
        if self._warp.bend is None:
            return True
        y, x = (node_positions(size) - at for size, at in zip(self.shape, self.middle, strict=True))
        return bool(abs(Warp(steps, self.centre.round()).on_lattice(x, y) - self.nodes).max() <= _ON_GRID)

    def psf(self, fine: np.ndarray, oversampling: int, half: int) -> np.ndarray:
        """A PSF of sum 1 on a finer grid, as the cell's pixels within `half` of a star on one of them see it."""
        fine = fit_stamp(fine.astype(np.float32), len(fine) // 2 + REACH)
        lags = node_positions(2 * half + 1) - half
        nodes = Warp(self.jacobian * oversampling, len(fine) // 2 - self.fraction * oversampling).on_lattice(lags, lags)
        stamp = np.empty((2 * half + 1, 2 * half + 1), np.float32)
        interpolate(fine, np.zeros(fine.shape, np.uint8), nodes, stamp)
        return stamp * np.float32(self.area * oversampling**2)


class Moved:
    """A shift, quarter turn or mirror, which leaves the noise as it is."""

    def __init__(self, geometry: Geometry, shape: tuple[int, int]) -> None:
        self.geometry = geometry
        a, b, c, d = self._steps = [round(step) for step in geometry.jacobian.ravel().tolist()]
        (x, y), (i, j) = map(round, geometry.centre.tolist()), geometry.middle
        x, y = x - a * j - b * i, y - c * j - d * i
        self.window = _moved(Box.of(geometry.shape), (a, b, c, d), (x, y)).overlap(Box.of(shape))
        self._covered = _moved(self.window, (a, c, b, d), (-a * x - c * y, -b * x - d * y))

    def image(self, pixels: np.ndarray, flags: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out`, and return its flags."""
        x0, x1, y0, y1 = self._covered
        out[:y0] = out[y1:] = out[:, :x0] = out[:, x1:] = 0
        out[self._covered.slices] = self._turned(pixels)
        return self.plane(flags, BAD)

    def plane(self, values: np.ndarray, outside: int = 0) -> np.ndarray:
        """The nearest pixels, for planes that are not images."""
        plane = np.full(self.geometry.shape, outside, values.dtype)
        plane[self._covered.slices] = self._turned(values)
        return plane

    def psf(self, fine: np.ndarray, oversampling: int, most_half: int) -> np.ndarray:
        return self.geometry.psf(fine, oversampling, min(len(fine) // 2 // oversampling + 1, most_half))

    def covariance(self, correlation: np.ndarray | None) -> np.ndarray:
        """Of the noise on the cell, over the variance of the frame's own pixels."""
        return np.ones((1, 1)) if correlation is None else self._turned(correlation)

    def _turned(self, values: np.ndarray) -> np.ndarray:
        a, b, c, d = self._steps
        return (values if a else values.T)[:: b + d, :: a + c]


class Interpolated:
    """Any other geometry. It blurs the PSF a little and correlates the noise, and says how."""

    def __init__(self, geometry: Geometry, shape: tuple[int, int], cell_shape: tuple[int, int]) -> None:
        self.geometry, self._blur = geometry, blur_of(geometry.jacobian, cell_shape)
        (left, low), (right, high) = geometry.nodes.min(axis=(1, 2)), geometry.nodes.max(axis=(1, 2))
        touched = Box(floor(left), ceil(right) + 1, floor(low), ceil(high) + 1)
        self.window = touched.grown(REACH + self._blur.smoothing_reach).overlap(Box.of(shape))
        self._nodes = geometry.nodes - np.array([self.window.x0, self.window.y0])[:, None, None]

    def image(self, pixels: np.ndarray, flags: np.ndarray, out: np.ndarray) -> np.ndarray:
        bridge(pixels, flags)
        reach = self._blur.smoothing_reach // REACH
        flags = spread_flags(pixels, flags, reach, _BRIGHT, reach + _BRIGHT_REACH)
        return interpolate(self._blur.smoothed(pixels), flags, self._nodes, out)

    def plane(self, values: np.ndarray) -> np.ndarray:
        return values.take(self._nearest)

    def psf(self, fine: np.ndarray, oversampling: int, most_half: int) -> np.ndarray:
        fine = self._blur.blurred(fine, oversampling)
        stretch = stretch_of(self.geometry.jacobian)
        return self.geometry.psf(fine, oversampling, min(round(len(fine) // 2 / oversampling * stretch), most_half))

    def covariance(self, correlation: np.ndarray | None) -> np.ndarray:
        return self._blur.white_covariance if correlation is None else self._blur.covariance(correlation)

    @cached_property
    def _nearest(self) -> np.ndarray:
        x, y = (between_nodes(axis, np.empty(self.geometry.shape, np.float32)).round() for axis in self._nodes)
        return np.ravel_multi_index((y.astype(int), x.astype(int)), self.window.shape, mode="clip")


Sampling = Moved | Interpolated


def sampling_of(warp: Warp, box: Box, shape: tuple[int, int], cell_shape: tuple[int, int]) -> Sampling:
    """How the padded `box` samples a frame of `shape`."""
    geometry = Geometry(warp, box)
    return Moved(geometry, shape) if geometry.is_whole_steps() else Interpolated(geometry, shape, cell_shape)


def _moved(box: Box, steps: tuple[int, int, int, int], origin: tuple[int, int]) -> Box:
    (a, b, c, d), (x, y), (x0, x1, y0, y1) = steps, origin, box
    left, right = x + a * x0 + b * y0, x + a * (x1 - 1) + b * (y1 - 1)
    low, high = y + c * x0 + d * y0, y + c * (x1 - 1) + d * (y1 - 1)
    return Box(min(left, right), max(left, right) + 1, min(low, high), max(low, high) + 1)
