"""Everything that a user can choose about a coadd. Importing this is cheap."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from math import inf
from pathlib import Path
from typing import Literal, get_args, get_origin

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.ranges import RANGES

# Above a measured PSF's noise at high frequencies, so bright stars do not ring; docs/method.md has the price.
DEFAULT_REGULARIZE = 0.025
DEFAULT_MEMORY = 2**30

MEASURABLE = ("psf", "zeropoint", "sky")  # by --remeasure; the sky takes in the variance

# What --keyword can point to.
QUANTITIES = (
    "zeropoint",
    "flxscale",
    "sky",
    "variance",
    "gain",
    "saturation",
    "seeing",
    "exposure",
    "start",
    "filter",
    "target",
)

# Told the stage's name, the steps done and the steps in all.
Progress = Callable[[str, int, int], None]


@dataclass(frozen=True)
class Reading:
    """Where to find what the files hold under names of their own.

    A place is "[EXTENSION]" in the frame's file, a file pattern such as "{stem}.wht.fits", a change to the frame's
    name such as "_sci=_wht", or "none".
    """

    table: Path | None = None
    pipeline: str = "auto"  # whose conventions the files follow
    extension: str | None = None  # of the image, in files whose name picks none
    keyword: tuple[tuple[str, str], ...] = ()  # pairs of one of QUANTITIES and the keyword that holds it
    zeropoint_per: Literal["auto", "frame", "second"] = "auto"
    seeing_unit: Literal["auto", "pixel", "arcsec"] = "auto"
    gain: float | None = None
    saturation: float | None = None
    psf_from: str | None = None  # a place
    psf_oversampling: float | None = None
    keep_psf_centre: bool = False  # an off-centre stamp is meant as it is
    mask_from: str | None = None  # a place
    mask_bits: int | None = None  # those that make a pixel bad
    mask_marks: Literal["bad", "good"] = "bad"  # the pixels that are not zero
    weight_from: str | None = None  # a place
    weight_type: Literal["auto", "weight", "variance", "error"] = "auto"
    head_from: str | None = None  # a place
    distortion: Literal["auto", "sip", "pv"] = "auto"  # which to use where a header has both
    pixel_area: Literal["auto", "wcs", "none"] = "auto"  # "auto": for the pipelines whose frames need it
    keep_zeros: bool = False  # areas of exact zeros at the border are data
    monochrome: bool = False  # whatever BAYERPAT says

    def __post_init__(self) -> None:
        _settle(self, paths=("table",))
        object.__setattr__(self, "keyword", tuple(dict(self.keyword).items()))
        if self.extension is not None:
            object.__setattr__(self, "extension", str(self.extension))
        numbers = {name: getattr(self, name) for name in ("gain", "saturation", "psf_oversampling")}
        sound = {name: value is None or (value > 0 and RANGES[name].holds(value)) for name, value in numbers.items()}
        _require(self, sound | {"keyword": dict(self.keyword).keys() <= set(QUANTITIES)})


@dataclass(frozen=True)
class Options:
    """The options of `propercoadd coadd`, under the same names."""

    reading: Reading = field(default_factory=Reading)
    reference: str | None = None
    footprint: Literal["union", "intersection", "reference"] = "union"
    grid: Path | None = None
    zeropoint: float | None = None
    align: Literal["auto", "wcs", "stars", "none"] = "auto"
    remeasure: tuple[str, ...] = ()  # of MEASURABLE
    background: Literal["auto", "constant", "none"] = "auto"
    background_scale: float | None = None  # pixels; None: as smooth as the sky allows
    reject: bool = True
    regularize: float = DEFAULT_REGULARIZE
    mix_filters: bool = False
    group_by: tuple[str, ...] = ()
    skip_bad: bool = False
    compress: bool = False
    overwrite: bool = False
    threads: int | None = None  # None: the cores allowed
    memory: int = DEFAULT_MEMORY  # bytes
    scratch: Path | None = None  # None: under TMPDIR
    scheduler: str | None = None
    noise: Literal["auto", "white"] = "auto"  # white: any correlation of the frames' noise is ignored

    def __post_init__(self) -> None:
        _settle(self, paths=("grid", "scratch"))
        if self.reference is not None:
            object.__setattr__(self, "reference", str(self.reference))
        for name in ("remeasure", "group_by"):
            words = getattr(self, name)
            object.__setattr__(self, name, tuple(words.split(",") if isinstance(words, str) else words))
        sound = {
            "remeasure": set(self.remeasure) <= set(MEASURABLE),
            "regularize": 0 <= self.regularize < inf,
            "zeropoint": self.zeropoint is None or RANGES["zeropoint"].holds(self.zeropoint),
            "background_scale": self.background_scale is None or self.background_scale > 0,
            "threads": self.threads is None or self.threads >= 1,
            "memory": isinstance(self.memory, int | float) and self.memory > 0,
        }
        _require(self, sound)


def _require(record: Options | Reading, sound: dict[str, bool]) -> None:
    for name, holds in sound.items():
        if not holds:
            raise CoaddError(f"Option {name} cannot be {getattr(record, name)!r}. See `propercoadd coadd --help`.")


def _settle(record: Options | Reading, paths: tuple[str, ...]) -> None:
    """Programs set options too, without the command line's checks: refuse unknown choices, and take paths as text."""
    for option in fields(record):
        value = getattr(record, option.name)
        if get_origin(option.type) is Literal and value not in (choices := get_args(option.type)):
            raise CoaddError(f"Option {option.name} cannot be {value!r}. Choose from {', '.join(choices)}.")
        if option.name in paths and value is not None:
            object.__setattr__(record, option.name, Path(value))
