"""A frame as its files give it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import Exposure
from propercoadd_cli.model.psf import Psf

if TYPE_CHECKING:
    from astropy.wcs import WCS

# Bits of Pixels.flags. A pixel with either is not used; a saturated one still holds a value.
BAD = 1
SATURATED = 2


class Pixels(NamedTuple):
    """All or part of a frame, in C order and the machine's byte order. The caller may write to the arrays."""

    image: np.ndarray  # float32, stored units, finite everywhere
    flags: np.ndarray | None = None  # uint8; None where every pixel is good
    sigma: np.ndarray | None = None  # float32: the frame's variance, error or weight plane as a standard deviation
    nframes: np.ndarray | None = None  # an earlier coadd's NFRAMES
    mask: np.ndarray | None = None  # an earlier coadd's MASK


class Windows(Protocol):
    """Cheap access to any part of a frame. It is small, can be pickled and keeps no file open."""

    def read(self, box: Box) -> Pixels:
        """The pixels of a box that lies inside the frame. Only an earlier coadd gives `sigma`, `nframes` and `mask`."""


class Loaded(NamedTuple):
    pixels: Pixels
    checksum: str  # of the pixel values, however they are stored
    windows: Windows


class PixelSource(Protocol):
    """Where a frame's pixels are. It is small, can be pickled and keeps no file open."""

    @property
    def bytes_per_pixel(self) -> int:
        """The memory that `load` takes."""

    def load(self, scratch: Path) -> Loaded:
        """Read the whole frame once. What cannot be read in parts is unpacked into the folder `scratch`."""


@dataclass(frozen=True)
class Frame:
    """What options, headers and sidecars say of one image. None stands for unknown.

    An earlier coadd is a frame with image R / F_R, sigma 1 / F_R, sky 0 and a CellPsf.
    """

    name: str  # the path as given, with [extension] where that is needed to name it again
    shape: tuple[int, int]
    source: PixelSource
    files: tuple[Path, ...] = ()  # every file that it draws on
    parts: tuple[tuple[Path, int], ...] = ()  # the file and offset of its image, then of its mask, weights and PSF
    wcs: WCS | None = None  # two celestial axes
    has_unlabelled_sip: bool = False  # the WCS uses terms that an earlier solution may have left behind
    psf: Psf | None = None
    zeropoint: float | None = None  # magnitude = zeropoint - 2.5 log10(sum of stored values)
    flux_scale: float | None = None  # stored units per unit of flux, up to a factor common to the stack
    sky: float | None = None
    variance: float | None = None
    sigma_is_relative: bool = False  # the sigma plane has an arbitrary scale
    gain: float | None = None  # electrons per stored unit
    saturation: float | None = None
    seeing: float | None = None  # FWHM, pixels
    exposure_time: float | None = None  # seconds
    start: float | None = None  # MJD, UTC
    filter: str | None = None
    target: str | None = None
    keywords: Mapping[str, str] = field(default_factory=dict)  # those that the stack is grouped by
    exposures: tuple[Exposure, ...] = ()  # the INPUTS of an earlier coadd
    origins: Mapping[str, str] = field(default_factory=dict)  # as in Exposure
    obeyed: frozenset[str] = frozenset()  # the keys of `origins` whose values come from an option or --table
    warnings: tuple[str, ...] = ()  # without the frame's name

    @property
    def is_coadd(self) -> bool:
        return bool(self.exposures)
