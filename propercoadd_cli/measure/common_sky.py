"""The frames' skies side by side. What differs between them is sky for certain; only what they share is in doubt."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from propercoadd_cli.deferred import ndimage
from propercoadd_cli.measure.blocks import Tiling
from propercoadd_cli.measure.polynomial import best_polynomial
from propercoadd_cli.measure.sky import GRADIENT_DEGREE
from propercoadd_cli.measure.surface import fill_gaps, fit_surface
from propercoadd_cli.model.layout import Placement
from propercoadd_cli.model.measurement import Measurement
from propercoadd_cli.model.mesh import Mesh

MOST_NODES = 512  # along a side of the output
ROUNDS = 2  # the second smooths the seams that the first leaves where a frame ends
RIDGE = 1e-3  # of a node's weight; holds a frame that overlaps no other
SKY_ERROR = 0.02  # of a pixel's noise


class Placed(NamedTuple):
    shape: tuple[int, int]
    measurement: Measurement
    placement: Placement

    @property
    def unit(self) -> float:
        """The frame's stored units a pixel, for one of the output's."""
        return self.placement.flux_scale / abs(float(np.linalg.det(self.placement.warp.matrix)))

    @property
    def weight(self) -> float:
        return (self.unit / self.measurement.noise.median) ** 2


class _Lattice:
    """Nodes over all the frames, about a tile apart, in output pixels."""

    def __init__(self, frames: Sequence[Placed]) -> None:
        bounds = np.array([frame.placement.bounds for frame in frames])
        (self.x0, _, self.y0, _), (_, x1, _, y1) = bounds.min(axis=0), bounds.max(axis=0)
        tile = Tiling.of(frames[0].placement.bounds.shape).size
        self.step = max(tile, max(x1 - self.x0, y1 - self.y0) / MOST_NODES)
        self.x, self.y = np.arange(self.x0, x1, self.step), np.arange(self.y0, y1, self.step)

    def zeros(self, count: int) -> np.ndarray:
        return np.zeros((count, len(self.y), len(self.x)))

    def sample(self, frame: Placed, mesh: Mesh) -> tuple[tuple[slice, slice], np.ndarray, np.ndarray]:
        """The nodes around the frame, a map of the frame there in the output's units, and which nodes it covers."""
        x0, x1, y0, y1 = frame.placement.bounds
        rows, columns = slice(*np.searchsorted(self.y, [y0, y1])), slice(*np.searchsorted(self.x, [x0, x1]))
        x, y = frame.placement.warp.on_lattice(self.x[columns], self.y[rows])
        inside = (x >= 0) & (x < frame.shape[1]) & (y >= 0) & (y < frame.shape[0])
        return (rows, columns), mesh.at(x.ravel(), y.ravel()).reshape(x.shape) * inside / frame.unit, inside

    def mesh(self, values: np.ndarray) -> Mesh:
        return Mesh(fill_gaps(values), self.x0, self.y0, self.step, self.step)


def shared_structure(frames: Sequence[Placed]) -> float:
    """How far the subtracted skies rise and fall together, beyond a gradient: the rms, over a frame's pixel noise."""
    lattice = _Lattice(frames)
    total, squares, count = lattice.zeros(3)
    for frame in frames:
        nodes, sky, inside = lattice.sample(frame, frame.measurement.sky)
        if inside.any():
            sky *= frame.weight**0.5
            structure = (sky - best_polynomial(sky, inside / SKY_ERROR**2, GRADIENT_DEGREE)[0]) * inside
            total[nodes] += structure
            squares[nodes] += structure**2
            count[nodes] += inside
    # Products of two frames hold nothing of a cloud that only one has. Frames that overlap none stand for themselves.
    products, pairs = (total**2 - squares, count * (count - 1)) if count.max() > 1 else (squares, count)
    return float(np.sqrt(max(products.sum(), 0) / max(pairs.sum(), 1)))


def matched_skies(frames: Sequence[Placed]) -> list[Mesh]:
    """Skies that leave the same light in every frame: the weighted mean of what their own leave.

    Every frame must have `levels`. Where all frames overlap, the coadd's level stays as it was.
    """
    lattice = _Lattice(frames)
    tilings = [Tiling(frame.shape, round(_levels(frame).x_step)) for frame in frames]
    skies = [tiling.on_tiles(frame.measurement.sky) for frame, tiling in zip(frames, tilings, strict=True)]
    # The median drops the tiles with a star, which read differently from frame to frame.
    lights = [ndimage.median_filter(_levels(frame).values - sky, 3) for frame, sky in zip(frames, skies, strict=True)]
    # Levels come first, so that no surface bends to make up for one.
    levels = _matched_levels(lattice, frames, list(map(Tiling.mesh, tilings, lights)))
    offsets = [np.full(tiling.shape, level) for tiling, level in zip(tilings, levels, strict=True)]
    for _ in range(ROUNDS):
        total, weight = lattice.zeros(2)
        for j, frame in enumerate(frames):
            nodes, values, inside = lattice.sample(frame, tilings[j].mesh(lights[j] - offsets[j]))
            total[nodes] += frame.weight * values
            weight[nodes] += frame.weight * inside
        common = lattice.mesh(total / np.where(weight > 0, weight, np.nan))
        for j, (frame, tiling) in enumerate(zip(frames, tilings, strict=True)):
            noise = frame.measurement.noise.median
            shared = frame.unit * common.at(*_tiles_on_output(frame, tiling)).reshape(tiling.shape)
            weights = np.full(tiling.shape, float(tiling.size**2))
            offsets[j] = noise * fit_surface((lights[j] - shared) / noise, weights, tiling).values
    return [_with_values(frames[j].measurement.sky, tilings[j], skies[j] + offsets[j]) for j in range(len(frames))]


def _matched_levels(lattice: _Lattice, frames: Sequence[Placed], lights: Sequence[Mesh]) -> np.ndarray:
    """The constant to take off each frame's light, by least squares over all overlaps. Their weighted mean is 0."""
    from scipy.sparse.linalg import LinearOperator, cg

    nodes, values, covered = zip(*map(lattice.sample, frames, lights), strict=True)
    weights = np.array([frame.weight for frame in frames])
    weights /= weights.max()

    def summed(maps: Iterable[np.ndarray]) -> np.ndarray:
        (total,) = lattice.zeros(1)
        for where, own, weight in zip(nodes, maps, weights, strict=True):
            total[where] += weight * own
        return total

    coverage = np.maximum(summed(covered), 1e-300)

    def excess(maps: Sequence[np.ndarray]) -> np.ndarray:
        """Of each frame's map over the mean of all, summed over its nodes."""
        mean = summed(maps) / coverage
        return weights * [(maps[j] - mean[nodes[j]])[covered[j]].sum() for j in range(len(maps))]

    def pull(levels: np.ndarray) -> np.ndarray:
        return (
            excess([level * inside for level, inside in zip(levels, covered, strict=True)]) + RIDGE * weights * levels
        )

    levels = cg(LinearOperator((len(frames),) * 2, pull, dtype=float), excess(values))[0]
    return (levels - np.average(levels, weights=weights)) * [frame.unit for frame in frames]


def _levels(frame: Placed) -> Mesh:
    assert frame.measurement.levels is not None
    return frame.measurement.levels


def _tiles_on_output(frame: Placed, tiling: Tiling) -> np.ndarray:
    y, x = (np.indices(tiling.shape).reshape(2, -1) + 0.5) * tiling.size - 0.5
    warp = frame.placement.warp
    inverse = np.linalg.inv(warp.matrix)
    places = inverse @ ([x, y] - warp.offset[:, None])
    return places + inverse @ ([x, y] - warp.at(*places))  # one step takes in the distortion well enough


def _with_values(sky: Mesh, tiling: Tiling, values: np.ndarray) -> Mesh:
    """Any bands stay."""
    new = tiling.mesh(values) if np.ptp(values) else Mesh.constant(values[0, 0])
    return replace(sky, **{field.name: getattr(new, field.name) for field in fields(Mesh)})
