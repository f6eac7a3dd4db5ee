"""A frame as the cells see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Windows
from propercoadd_cli.model.layout import Warp
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.psf import Psf
from propercoadd_cli.model.transparency import Transparency


@dataclass(frozen=True)
class Layer:
    """A small record; the pixels stay where they are. The fields are those of Frame, Measurement and Placement."""

    windows: Windows
    shape: tuple[int, int]
    sky: Mesh
    noise: Mesh
    psf: Psf
    warp: Warp
    bounds: Box
    flux_scale: float
    correlation: np.ndarray | None = None
    saturation: float = np.inf
    gain: float | None = None
    dead: tuple[Box, ...] = ()
    transparency: Transparency | None = None

    @cached_property
    def pixels_per_output_pixel(self) -> float:
        return float(abs(np.linalg.det(self.warp.matrix)))

    @cached_property
    def amplitude(self) -> float:
        """F_j / σ_j."""
        return self.flux_scale * self.psf.enclosed / self.noise.median
