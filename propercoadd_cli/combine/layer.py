"""A frame as the cells see it: a whole layer of the stack, and the patch of it that lies on one cell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from propercoadd_cli.combine.kernel import Filter
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import Windows
from propercoadd_cli.model.layout import Warp
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.psf import Psf, peak_and_powers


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

    @cached_property
    def pixels_per_output_pixel(self) -> float:
        return float(abs(np.linalg.det(self.warp.matrix)))

    @cached_property
    def least_noise(self) -> float:
        return float(self.noise.values.min())

    @cached_property
    def amplitude(self) -> float:
        """F_j / σ_j."""
        return self.flux_scale * self.psf.enclosed / self.noise.median


@lru_cache(maxsize=16)
def even_depth(shape: tuple[int, int], covered: Box) -> np.ndarray:
    """The depth of a patch with even noise and no gap in the part that it covers. It is shared: never write to it."""
    depth = np.zeros(shape, np.float32)
    depth[covered.slices] = 1
    return depth


@lru_cache(maxsize=4)
def no_pixels(shape: tuple[int, int]) -> np.ndarray:
    """An empty mask. It is shared: never write to it."""
    return np.zeros(shape, bool)


@dataclass(frozen=True)
class Patch:
    """One frame on a cell's padded box, free of sky and divided by its noise.

    Fluxes count in the plan's `flux_unit`, so that float32 holds whatever the frames' units are.
    """

    pixels: np.ndarray  # float32; bad pixels hold their neighbours' mean, uncovered ones 0
    depth: np.ndarray  # float32: a pixel's inverse variance, about 1; 0 where it is not to be used
    flags: np.ndarray  # uint8: BAD, SATURATED, OUTSIDE
    filter: Filter
    amplitude: float  # F_j / σ_j: the sum of a unit star's pixels
    psf: np.ndarray  # on the cell's grid, sum 1
    information: float  # the squared signal-to-noise ratio of a unit star
    photon_noise: float  # as in CellPsf
    count: np.ndarray | None = None  # for a coadd: its exposures at each pixel
    mask: np.ndarray | None = None  # for a coadd: its MASK

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], self.pixels.shape[1]

    @cached_property
    def _powers(self) -> tuple[float, float, float]:
        return peak_and_powers(self.psf)

    @property
    def peak(self) -> float:
        """Of the PSF."""
        return self._powers[0]

    @property
    def brightness(self) -> float:
        """Of the PSF, where a fit looks: Σ P³ / Σ P²."""
        return self._powers[2] / self._powers[1]

    @property
    def is_coadd(self) -> bool:
        return self.count is not None
