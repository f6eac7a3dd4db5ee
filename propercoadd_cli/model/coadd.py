"""The product: a coadd, its cells and its record of inputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntFlag
from math import nan
from typing import TYPE_CHECKING

import numpy as np

from propercoadd_cli.model.psf import CellPsf
from propercoadd_cli.model.quality import Quality

if TYPE_CHECKING:
    from astropy.wcs import WCS

# The keys of every `origins`. Each value is a few words: "keyword MAGZP", "table", "measured on 85 stars".
ORIGIN_KEYS = ("psf", "zeropoint", "sky", "variance", "mask", "gain", "saturation", "alignment", "area")
DEPTH_SIGMA = 5  # the significance at which depths are quoted
NOISE_TOLERANCE = 0.1  # of R's noise about 1; at 1.1, false sources of 5 sigma are ten times as many
SNOISE_SIGMA = 3  # of its own error, by which SNOISE must exceed 1: so one good coadd in a thousand is doubted


class MaskBit(IntFlag):
    NO_DATA = 1
    SATURATED = 2  # in every frame, so the value is a lower limit; or spoiled by such a neighbour
    FILLED = 4  # some frames had no good value here and were filled in
    REJECTED = 8
    PARTLY_SATURATED = 16  # in some frames; the others give the value


@dataclass(frozen=True)
class Exposure:
    """One original exposure: a row of INPUTS, and of `inspect`. NaN and "" stand for unknown."""

    path: str
    checksum: str = ""
    used: bool = True
    reason: str = ""  # why it is not used
    via: str = ""  # the earlier coadd that it came through
    filter: str = ""
    start: float = nan  # MJD, UTC
    exposure_time: float = nan
    zeropoint: float = nan  # the exposure's own
    flux_scale: float = nan  # its stored units per unit of the coadd's flux
    sky: float = nan
    variance: float = nan
    gain: float = nan
    saturation: float = nan
    fwhm: float = nan  # output pixels
    ellipticity: float = nan
    stars: int = 0
    offset_x: float = nan
    offset_y: float = nan
    rotation: float = nan
    share: float = 0.0  # of the information on a faint star; the used rows sum to 1
    rejected: int = 0  # pixels
    origins: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        """How tables for people name it."""
        return self.path + (f" (in {self.via})" if self.via else "")


@dataclass(frozen=True)
class CoaddCell:
    """One cell's part of each plane."""

    r: np.ndarray  # float32
    f_r: np.ndarray  # float32
    mask: np.ndarray  # uint8
    nframes: np.ndarray  # int32
    psf: np.ndarray  # float32, of the same size in every cell
    photon_noise: float  # as in CellPsf


@dataclass(frozen=True)
class Provenance:
    """How a coadd was made."""

    command: str = ""
    options: Mapping[str, str] = field(default_factory=dict)  # every effective option, by its name in Options
    filter: str | None = None
    target: str | None = None
    version: str = ""  # of the program that made it


@dataclass(frozen=True)
class Coadd:
    """R = F_R * (T convolved with P_R) + white noise of variance 1, for the true sky T."""

    r: np.ndarray
    f_r: np.ndarray
    p_r: np.ndarray  # at the field's centre
    psfs: CellPsf
    mask: np.ndarray  # of MaskBit
    nframes: np.ndarray
    inputs: tuple[Exposure, ...] = ()
    wcs: WCS | None = None
    zeropoint: float | None = None
    noise: float = nan  # of R on blank sky, as measured
    warnings: tuple[str, ...] = ()
    provenance: Provenance = field(default_factory=Provenance)
    snoise: float = nan  # of point-source fluxes on blank sky, over the error that F_R and P_R imply
    snoise_error: float = nan
    quality: Quality = field(default_factory=Quality)


@dataclass(frozen=True)
class CoaddRecord:
    """All of a coadd but its four large planes. The names are those of Coadd."""

    shape: tuple[int, int]
    median_f_r: float
    p_r: np.ndarray
    psfs: CellPsf
    inputs: tuple[Exposure, ...]
    wcs: WCS | None
    zeropoint: float | None
    noise: float
    warnings: tuple[str, ...]
    provenance: Provenance
    snoise: float = nan
    snoise_error: float = nan
    quality: Quality = field(default_factory=Quality)


def excess_noise(snoise: float, snoise_error: float) -> float:
    """The factor that errors from F_R and P_R need: SNOISE where it is surely above 1, else 1."""
    return snoise if snoise - 1 > SNOISE_SIGMA * snoise_error else 1.0


def faintest_flux(f_r: float, psf: np.ndarray) -> float:
    """The flux of a point source that stands DEPTH_SIGMA above the noise. NaN where there is no data."""
    return DEPTH_SIGMA / (f_r * float(np.linalg.norm(psf.astype(float))) or nan)
