"""Where a frame's pixels lie on the sky, in a form that is quick both ways and tame beyond the frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.mesh import Mesh

Bend = tuple[Mesh, Mesh]

# Pixels. A warp joins two transforms and is sampled once more; together they stay under 0.005.
POSE_TOLERANCE = 0.001
# Along a side of a mesh. Only look-up tables, which have kinks, come to this.
MAX_NODES = 97
# Radians a pixel where there is no WCS. Any small angle serves: all such frames share one plane.
NOMINAL_SCALE = 1e-7
# Pixels: beyond any grid.
FAR = 1e9


@dataclass(frozen=True)
class Transform:
    """The pixel z looks along matrix @ (u, v, 1), where u + iv = z + bend(z) is its place free of distortion.

    With no bend this is exactly a TAN projection, about any tangent point.
    """

    box: Box
    matrix: np.ndarray  # (3, 3)
    bend: Bend | None = None
    tolerance: float = POSE_TOLERANCE  # how closely the bend follows what it was sampled from, pixels

    @classmethod
    def nominal(cls, shape: tuple[int, int]) -> Transform:
        return cls(Box.of(shape), np.diag([NOMINAL_SCALE, NOMINAL_SCALE, 1.0]))

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.matrix)

    @cached_property
    def centre(self) -> np.ndarray:
        return self.flat_to_sky(np.array([self.middle]))[0]

    @cached_property
    def scale(self) -> float:
        """Radians a pixel."""
        reach = np.linalg.norm(self.matrix @ (*self.box.centre, 1.0))
        return float(np.sqrt(abs(np.linalg.det(self.matrix)) / reach**3))

    @property
    def middle(self) -> complex:
        return complex(*self.box.centre)

    @property
    def half_diagonal(self) -> float:
        return float(np.hypot(*self.box.shape)) / 2

    @property
    def stretch(self) -> float:
        """The most that the bend changes a step of one pixel."""
        z = lattice(self.box, 17)
        flat = self.flatten(z)
        return max(float(abs(self.flatten(z + step) - flat - step).max()) for step in (1, 1j))

    def flatten(self, z: np.ndarray) -> np.ndarray:
        return z if self.bend is None else z + self._bend_at(z)

    def flat_to_sky(self, flat: np.ndarray) -> np.ndarray:
        """Unit vectors, one a row."""
        vectors = flat.real[:, None] * self.matrix[:, 0] + flat.imag[:, None] * self.matrix[:, 1] + self.matrix[:, 2]
        return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]

    def sky_to_flat(self, vectors: np.ndarray) -> np.ndarray:
        """What lies on the far side of the sky comes out very far away."""
        u, v, w = self.inverse @ vectors.T
        return (u + 1j * v) / np.where(w > 1e-3, w, 1.0) + FAR * (w <= 1e-3)

    def to_sky(self, z: np.ndarray) -> np.ndarray:
        return self.flat_to_sky(self.flatten(z))

    def to_pixels(self, vectors: np.ndarray) -> np.ndarray:
        z = flat = self.sky_to_flat(vectors)
        if self.bend is not None:
            for _ in range(50):
                z, before = flat - self._bend_at(z), z
                if abs(z - before).max(initial=0.0) < self.tolerance / 5:
                    break
        return z

    def after(self, affine: np.ndarray) -> Transform:
        """This transform with its flat places first moved by a 3 x 3 matrix."""
        return replace(self, matrix=self.matrix @ affine)

    def distance_from(self, other: Transform) -> float:
        """How far apart two transforms of one frame put its pixels: the root mean square, in pixels."""
        z = lattice(self.box, 5)
        return float(np.linalg.norm(self.to_sky(z) - other.to_sky(z)) / np.sqrt(len(z)) / self.scale)

    def _bend_at(self, z: np.ndarray) -> np.ndarray:
        assert self.bend is not None
        # Held constant far outside, so that the inverse converges everywhere.
        x0, x1, y0, y1 = self.box.grown(max(self.box.shape) // 2)
        x, y = np.clip(z.real, x0, x1), np.clip(z.imag, y0, y1)
        return self.bend[0].at(x, y) + 1j * self.bend[1].at(x, y)


@lru_cache(maxsize=16)
def lattice(box: Box, count: int) -> np.ndarray:
    """`count` by `count` points from one outer edge of the box to the other, row by row."""
    points = crossed(np.linspace(box.x0, box.x1, count) - 0.5, np.linspace(box.y0, box.y1, count) - 0.5)
    points.flags.writeable = False
    return points


def crossed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return (x + 1j * y[:, None]).ravel()


def inside(z: np.ndarray, box: Box, margin: float = 0.0) -> np.ndarray:
    (x, y), (rows, columns) = box.centre, box.shape
    return (abs(z.real - x) <= columns / 2 + margin) & (abs(z.imag - y) <= rows / 2 + margin)


def overlap(one: Transform, other: Transform, gap: int = 0) -> bool:
    """Whether two images share some sky, or would if the first reached `gap` pixels further."""
    box = one.box.grown(gap)
    return bool(
        inside(other.to_pixels(one.to_sky(lattice(box, 17))), other.box, -0.5).any()
        or inside(one.to_pixels(other.to_sky(lattice(other.box, 17))), box, -0.5).any()
    )


def affine_matrix(shift: complex, turn: complex = 1, mirror: complex = 0) -> np.ndarray:
    """The 3 x 3 matrix of z -> shift + turn z + mirror conj(z)."""
    across, up = complex(turn + mirror), complex(1j * (turn - mirror))
    return np.array([[across.real, up.real, shift.real], [across.imag, up.imag, shift.imag], [0, 0, 1]])


def fit_affine(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The 3 x 3 matrix that best takes the points `source` to `target`."""
    middle, mean = source.mean(), target.mean()
    z, w = source - middle, target - mean
    size, skew = np.vdot(z, z), z @ z
    turn, mirror = np.linalg.solve([[size, skew.conjugate()], [skew, size]], [np.vdot(z, w), z @ w])
    return affine_matrix(mean - turn * middle - mirror * middle.conjugate(), turn, mirror)


def moved(affine: np.ndarray, z: np.ndarray) -> np.ndarray:
    across, up, shift = affine[0] + 1j * affine[1]
    return across * z.real + up * z.imag + shift


def sample_bend(
    function: Callable[[np.ndarray], np.ndarray],
    box: Box,
    tolerance: float,
    matters: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Bend:
    """The coarsest meshes that follow a smooth complex function over `box`, or over the part that `matters`."""
    intervals = 4
    while True:
        # One node lies beyond each edge, since a mesh is least true in its outermost intervals.
        x_step, y_step = box.shape[1] / intervals, box.shape[0] / intervals
        steps = np.arange(-1, intervals + 2)
        x, y = box.x0 - 0.5 + steps * x_step, box.y0 - 0.5 + steps * y_step
        values = function(crossed(x, y)).reshape(len(y), len(x))
        across, up = (Mesh(part.copy(), x[0], y[0], x_step, y_step) for part in (values.real, values.imag))
        # Not half-way between nodes, where the leading error vanishes.
        x, y = x[1:-2] + 0.3 * x_step, y[1:-2] + 0.3 * y_step
        probes = crossed(x, y)
        errors = abs((across.on_lattice(x, y) + 1j * up.on_lattice(x, y)).ravel() - function(probes))
        worst = (errors if matters is None else errors[matters(probes)]).max(initial=0.0)
        if worst <= tolerance or len(steps) >= MAX_NODES:
            return across, up
        growth = np.clip(1.15 * (worst / tolerance) ** (1 / 3), 1.3, 4) if np.isfinite(worst) else 4
        intervals = min(int(np.ceil(intervals * growth)), MAX_NODES - 3)
