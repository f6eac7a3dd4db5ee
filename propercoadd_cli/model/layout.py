"""The output grid, and each frame's place on it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.sky import pixel_scale
from propercoadd_cli.model.transparency import Transparency

if TYPE_CHECKING:
    from astropy.wcs import WCS


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, int]
    wcs: WCS | None  # a header can hold all of it: no look-up tables

    @property
    def pixel_scale(self) -> float | None:
        """In arcseconds."""
        return None if self.wcs is None else pixel_scale(self.wcs)


@dataclass(frozen=True)
class Warp:
    """From output pixels to a frame's: matrix @ (x, y) + offset + bend(x, y)."""

    matrix: np.ndarray  # (2, 2)
    offset: np.ndarray  # (2,)
    bend: tuple[Mesh, Mesh] | None = None  # for x and for y, over output pixels

    def on_lattice(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The frame's (x, y) at every pairing of the columns `x` with the rows `y`: shape (2, rows, columns)."""
        across, down = self.matrix[:, :1] * x, self.matrix[:, 1:] * y + self.offset[:, None]
        places = np.add(across[:, None, :], down[:, :, None], dtype=np.float64)
        if self.bend is not None:
            places += [mesh.on_lattice(x, y) for mesh in self.bend]
        return places

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The frame's (x, y) at the points (x[k], y[k]): shape (2, points)."""
        places = self.matrix @ np.array([x, y]) + self.offset[:, None]
        return places if self.bend is None else places + [mesh.at(x, y) for mesh in self.bend]


@dataclass(frozen=True)
class Placement:
    warp: Warp  # holds on `bounds` and some way around it
    bounds: Box  # the output pixels that the frame may touch; not clipped to the grid
    flux_scale: float  # F_j: the frame's stored units per unit of the output's flux
    offset: tuple[float, float]  # of the frame's centre from the reference's: (x, y), output pixels
    rotation: float  # degrees, anticlockwise from the output's axes to the frame's
    origins: Mapping[str, str] = field(default_factory=dict)  # as in Exposure
    warnings: tuple[str, ...] = ()  # without the frame's name
    transparency: Transparency | None = None  # None where `flux_scale` holds all over the frame


@dataclass(frozen=True)
class Layout:
    grid: Grid
    reference: str  # the frame's name
    zeropoint: float | None  # of the output
    placements: tuple[Placement | UnusableFrame, ...]  # one a frame, in the order given
    warnings: tuple[str, ...] = ()
