"""What a run tells its caller."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import nan
from pathlib import Path

from propercoadd_cli.model.coadd import Exposure
from propercoadd_cli.model.quality import Quality


@dataclass(frozen=True)
class Summary:
    """One finished coadd."""

    output: Path
    shape: tuple[int, int]
    reference: str
    inputs: tuple[Exposure, ...]
    files: tuple[Path, ...]  # every file that was read
    fwhm: float  # of P_R, pixels
    best_fwhm: float  # of the sharpest exposure, output pixels
    pixel_scale: float | None  # arcseconds
    zeropoint: float | None
    depth: float | None  # magnitude of a 5-sigma point source at the median F_R, with SNOISE allowed for
    noise: float  # of R on blank sky; NaN where too little is blank
    warnings: tuple[str, ...]
    group: Mapping[str, str] = field(default_factory=dict)  # the values of the --group-by keywords
    snoise: float = nan  # as in Coadd; NaN where too little is blank
    snoise_error: float = nan
    quality: Quality = field(default_factory=Quality)
    verdict: str = ""  # on the quality, in one line


@dataclass(frozen=True)
class Forecast:
    """One coadd as its frames' headers foretell it."""

    output: Path
    frames: tuple[str, ...]
    files: tuple[Path, ...]
    reference: str
    shape: tuple[int, int]
    pixel_scale: float | None  # arcseconds
    output_bytes: int
    memory_bytes: int
    threads: int
    warnings: tuple[str, ...]
