"""A smooth map over an image, held as its values at evenly spaced nodes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from propercoadd_cli.compiled import mesh
from propercoadd_cli.jit import compiled, compiled_brief
from propercoadd_cli.model.box import Box

PackedMesh = tuple[np.ndarray, float, float, float, float]  # a Mesh's fields, for compiled code


@dataclass(frozen=True)
class Mesh:
    """Node [i, j] lies at pixel (x0 + j * x_step, y0 + i * y_step).

    The map is cubic between the nodes (Catmull-Rom) and goes on in a straight line beyond them.
    """

    values: np.ndarray  # float64
    x0: float = 0.0
    y0: float = 0.0
    x_step: float = 1.0
    y_step: float = 1.0

    @classmethod
    def constant(cls, value: float) -> Mesh:
        return cls(np.full((1, 1), float(value)))

    @property
    def is_constant(self) -> bool:
        return self.values.size == 1

    @cached_property
    def median(self) -> float:
        return float(self.values[0, 0] if self.is_constant else np.median(self.values))

    @property
    def packed(self) -> PackedMesh:
        place = float(self.x0), float(self.y0), float(self.x_step), float(self.y_step)
        return np.ascontiguousarray(self.values, np.float64), *place

    def on_lattice(self, x: np.ndarray, y: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """The map at every pairing of the columns `x` with the rows `y`."""
        return mesh.on_lattice(self.values, *self._in_nodes(x, y), dtype)

    def on_box(self, box: Box) -> np.ndarray:
        """The map at each pixel of `box`, as float32."""
        return self.on_lattice(np.arange(box.x0, box.x1), np.arange(box.y0, box.y1), np.float32)

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The map at the points (x[k], y[k])."""
        return mesh.at_points(self.values, *self._in_nodes(x, y))

    def _in_nodes(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.subtract(x, self.x0, dtype=float) / self.x_step, np.subtract(y, self.y0, dtype=float) / self.y_step


@compiled
def _weights(positions: np.ndarray, origin: float, step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each position, the first of the (up to) four nodes that it leans on, and their weights."""
    first, weights = np.zeros(len(positions), np.intp), np.zeros((len(positions), 4))
    for k in range(len(positions)):
        if count == 1:
            weights[k, 0] = 1.0
            continue
        position = (positions[k] - origin) / step
        node = int(min(position, count - 2)) if position > 0 else 0
        t = position - node
        first[k] = start = max(min(node - 1, count - 4), 0)
        weights[k, node - start] = 1 - t
        weights[k, node + 1 - start] = t
        if 0 < t < 1 and count > 2:
            # The cubic is the chord less the curvature at its two ends; an end node borrows its neighbour's.
            for end, part in ((node, 1 - t), (node + 1, t)):
                middle = min(max(end, 1), count - 2) - start
                bend = 0.5 * t * (1 - t) * part
                weights[k, middle - 1] -= bend
                weights[k, middle] += 2 * bend
                weights[k, middle + 1] -= bend
    return first, weights


@compiled_brief
def fill_points(mesh: PackedMesh, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> None:
    nodes, x0, y0, x_step, y_step = mesh
    rows, columns = nodes.shape
    (left, across), (low, down) = _weights(x, x0, x_step, columns), _weights(y, y0, y_step, rows)
    for k in range(len(values)):
        total = 0.0
        for i in range(min(rows, 4)):
            for j in range(min(columns, 4)):
                total += down[k, i] * across[k, j] * nodes[low[k] + i, left[k] + j]
        values[k] = total


@compiled
def _fill_lattice(mesh: PackedMesh, x: np.ndarray, y: np.ndarray, values: np.ndarray) -> None:
    """Each row of nodes is taken to the lattice's columns once, when it is first needed."""
    nodes, x0, y0, x_step, y_step = mesh
    rows, columns = nodes.shape
    (left, across), (low, down) = _weights(x, x0, x_step, columns), _weights(y, y0, y_step, rows)
    lines, held = np.zeros((4, len(left)), values.dtype), np.zeros(4, np.intp)
    weights = np.zeros(4, values.dtype)
    for k in range(len(low)):
        for row in range(low[k], min(low[k] + 4, rows)):
            weights[row % 4] = down[k, row - low[k]]
            if held[row % 4] != row + 1:
                held[row % 4] = row + 1
                for column in range(len(left)):
                    total = 0.0
                    for j in range(min(columns, 4)):
                        total += across[column, j] * nodes[row, left[column] + j]
                    lines[row % 4, column] = total
        a, b, c, d, out = weights[0], weights[1], weights[2], weights[3], values[k]
        for column in range(len(out)):
            out[column] = a * lines[0, column] + b * lines[1, column] + c * lines[2, column] + d * lines[3, column]


@compiled
def fill_box(mesh: PackedMesh, x0: int, y0: int, values: np.ndarray) -> None:
    """`values` starts at the pixel (x0, y0)."""
    x, y = np.empty(values.shape[1]), np.empty(values.shape[0])
    for k in range(len(x)):
        x[k] = x0 + k
    for k in range(len(y)):
        y[k] = y0 + k
    _fill_lattice(mesh, x, y, values)
