"""What is known of one frame once its pixels have been seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.psf import Psf


@dataclass(frozen=True)
class Stars:
    """Compact sources, brightest first, fitted with the frame's PSF. Hot pixels and cosmic rays are left out."""

    x: np.ndarray
    y: np.ndarray
    position_error: np.ndarray  # pixels, along one axis
    flux: np.ndarray  # stored units, with the light outside the stamp
    flux_error: np.ndarray
    clean: np.ndarray  # whole, unsaturated and well fitted; the others are good for finding a match only

    def __len__(self) -> int:
        return len(self.x)


@dataclass(frozen=True)
class Measurement:
    sky: Mesh  # stored units
    noise: Mesh  # a pixel's standard deviation on blank sky, stored units
    # Of the noise against lag: square, odd sides, 1 at the centre, and with a positive spectrum. None: white.
    correlation: np.ndarray | None
    psf: Psf
    fwhm: float  # at the frame's centre, pixels
    ellipticity: float  # 1 - b / a
    saturation: float  # pixels at or above it are not used; infinite where there is none
    stars: Stars
    origins: Mapping[str, str] = field(default_factory=dict)  # as in Exposure
    warnings: tuple[str, ...] = ()  # without the frame's name
    dead: tuple[Box, ...] = ()  # padding, dark edges and bad columns that the frame does not flag; not used
    gain: float | None = None  # electrons per stored unit; None where it is unknown
    has_few_stars: bool = False  # too few, or too faint, for a sure PSF
    is_guided: bool = False  # the stars are the stack's, so none is listed only because noise has lifted it
    # Each tile's median, sources and all. It is kept where the sky may be matched to the other frames'.
    levels: Mesh | None = None
