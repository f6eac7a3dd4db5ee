"""A smooth map over an image, held as its values at evenly spaced nodes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from propercoadd_cli.compiled import mesh
from propercoadd_cli.model.box import Box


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
