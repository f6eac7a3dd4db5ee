"""A frame's pixels: its image, with the flags and noise that its mask and weight planes give."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import xxhash

from propercoadd_cli.compiled.zeros import unsign_zeros
from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.io.areas import PixelAreas
from propercoadd_cli.io.hdus import Unreadable
from propercoadd_cli.io.planes import Plane
from propercoadd_cli.io.windows import FlagRuns, Raster, check_box
from propercoadd_cli.io.zeros import empty_areas, fades_out
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import BAD, SATURATED, Loaded, Pixels

NoiseKind = Literal["weight", "variance", "error"]

_NO_DATA_VARIANCE = 1e30  # SWarp and Source Extractor write this, also as an error, for a bad pixel
_DITHER_REACH = 1.5  # the largest dithered zero over the most negative one, which was seen
_DITHER_SHARE = 0.05  # of a good pixel's value; negative values beyond it are no dither
_SAMPLE_STEP = 8
_INVERTED_MASK_SHARE = 0.9  # a mask that flags more than this most likely means the opposite


@dataclass(frozen=True)
class MaskRule:
    """What a mask's values mean."""

    bad: int | None = None  # bits; None: any
    saturated: int = 0  # the bits that say why a pixel is bad, or has no value
    is_codes: bool = False  # `saturated` is a value, not bits
    marks_good: bool = False
    nan_is_zero: bool = False

    def flags(self, values: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """From a mask's whole numbers and the image's own flags. A value with every bit set tells nothing."""
        every_bit = np.iinfo(values.dtype).max
        marked = (values if self.bad is None else values & values.dtype.type(self.bad & every_bit)) != 0
        flags = (~marked if self.marks_good else marked).view(np.uint8)  # BAD is 1
        flags |= earlier
        if self.saturated and not self.marks_good:
            pattern = values.dtype.type(self.saturated & every_bit)
            is_saturated = values == pattern if self.is_codes else values & pattern != 0
            if is_saturated.any():
                flags[is_saturated & (flags == BAD) & (values != every_bit)] = SATURATED
        return flags


@dataclass(frozen=True)
class FrameWindows:
    shape: tuple[int, int]
    image: Raster
    flags: FlagRuns | None
    is_finite: bool

    def read(self, box: Box) -> Pixels:
        check_box(box, self.shape)
        image = self.image.read(box)
        flags = None if self.flags is None else self.flags.read(box)
        if flags is not None and not self.is_finite:
            image[~np.isfinite(image)] = 0
        return Pixels(image, flags)


@dataclass(frozen=True)
class FramePixels:
    name: str
    image: Plane
    mask: tuple[Plane, MaskRule] | None = None
    noise: tuple[Plane, NoiseKind] | None = None
    keep_zeros: bool = False
    variance: float | None = None  # as stated
    areas: PixelAreas | None = None

    @property
    def bytes_per_pixel(self) -> int:
        has_sigma = self.noise is not None or (self.areas is not None and self.variance is not None)
        return 5 + 4 * has_sigma + 4 * (not self.image.is_plain)

    def load(self, scratch: Path) -> Loaded:
        with blaming(self.name):
            image, flags, checksum, has_zeros = read_image(self.image)
            is_finite = flags is None
            if not self.keep_zeros and (areas := self._empty_areas(image, flags, has_zeros)) is not None:
                flags = _add_bad(flags, areas)
        if self.mask is not None:
            with blaming(self.name, f"its mask in {self.mask[0].path.name} "):
                flags = _add_mask(flags, *self.mask)
        sigma = None
        if self.noise is not None:
            with blaming(self.name, f"its {self.noise[1]} plane in {self.noise[0].path.name} "):
                sigma, flags = _add_noise(flags, *self.noise)
        pixels = Pixels(image, flags if flags is not None and flags.any() else None, sigma)
        if self.areas is None:
            raster = Raster.of(self.image, image, scratch)
        else:  # from a corrected copy, windows cost no more than any others
            pixels = self.areas.apply(pixels)
            raster, is_finite = Raster.copy_of(pixels.image, scratch), True
        runs = None if pixels.flags is None else FlagRuns.of(pixels.flags, scratch)
        return Loaded(pixels, checksum, FrameWindows(self.image.shape, raster, runs, is_finite))

    def _empty_areas(self, image: np.ndarray, flags: np.ndarray | None, has_zeros: bool) -> np.ndarray | None:
        dither = self.image.dither()
        if dither is None and not has_zeros:
            return None
        zero = np.empty(image.shape, np.bool_)
        for rows in self.image.spans():
            zero[rows] = image[rows] == 0 if dither is None else abs(image[rows]) <= dither[rows]
            if flags is not None:
                zero[rows] &= flags[rows] == 0
        areas = empty_areas(zero)
        if areas is None or (self.variance and fades_out(image, areas, abs(self.variance) ** 0.5)):
            return None
        return areas


@contextmanager
def blaming(name: str, subject: str = "") -> Iterator[None]:
    """Turn a fault in one of a frame's files into the frame's."""
    try:
        yield
    except Unreadable as error:
        raise UnusableFrame(name, f"{subject}{error}") from None
    except MemoryError:
        raise UnusableFrame(name, f"{subject}does not fit into this machine's memory") from None


def read_image(plane: Plane) -> tuple[np.ndarray, np.ndarray | None, str, bool]:
    """The values with 0 for those that are not finite, flags for these, a checksum, and whether any value was 0."""
    image = np.empty(plane.shape, np.float32)
    flags = None
    has_zeros = False
    checksum = xxhash.xxh3_64()
    for rows in plane.fill(image):
        strip = image[rows]
        zeros, is_finite = unsign_zeros(strip)  # not every way of saving keeps the sign
        has_zeros |= zeros
        if not is_finite:
            flags = np.zeros(plane.shape, np.uint8) if flags is None else flags
            flags[rows] = bad = ~np.isfinite(strip)
            strip[bad] = 0
        checksum.update(strip.data)
    return image, flags, checksum.hexdigest(), has_zeros


def _add_bad(flags: np.ndarray | None, bad: np.ndarray) -> np.ndarray:
    """In place. A saturated pixel stays one."""
    marks = bad.view(np.uint8)  # BAD is 1
    return marks if flags is None else np.maximum(flags, marks, out=flags)


def _add_mask(flags: np.ndarray | None, plane: Plane, rule: MaskRule) -> np.ndarray:
    good = math.prod(plane.shape) - (0 if flags is None else np.count_nonzero(flags))
    flags = np.zeros(plane.shape, np.uint8) if flags is None else flags
    for rows, stored in plane.strips():
        values = plane.encoding.whole_numbers(stored, rule.nan_is_zero or rule.marks_good)
        flags[rows] = rule.flags(values, flags[rows])
    if rule == MaskRule() and flags.size - np.count_nonzero(flags) < (1 - _INVERTED_MASK_SHARE) * good:
        raise Unreadable(
            "flags nearly every pixel; give --mask-marks good if it marks good pixels, or name the bad --mask-bits"
        )
    return flags


def _add_noise(flags: np.ndarray | None, plane: Plane, kind: NoiseKind) -> tuple[np.ndarray, np.ndarray]:
    """A standard deviation that is 0 where the plane gives none, and the flags with those pixels added."""
    dither = plane.dither()
    sigma, floor = _read_sigma(plane, kind, np.zeros((plane.shape[0], 1), np.float32) if dither is None else dither)
    if floor and dither is None:
        sigma, _ = _read_sigma(plane, kind, np.full((plane.shape[0], 1), floor))
    if not sigma.any():
        raise Unreadable("has no usable value; leave it out with --weight-from none")
    return sigma, _add_bad(flags, sigma == 0)


def _read_sigma(plane: Plane, kind: NoiseKind, floor: np.ndarray) -> tuple[np.ndarray, float]:
    """From the values above each row's `floor`. Also gives the floor that the plane's negative values call for.

    A plane that was once compressed with dither holds small values of both signs where it had zeros.
    """
    sigma = np.empty(plane.shape, np.float32)
    exact = np.float32 if plane.encoding.dtype == ">f4" else np.float64  # the weight of 1e-20 needs the range
    negatives: set[float] = set()
    samples = []
    for rows, stored in plane.strips():
        values = plane.encoding.decode(stored, np.empty(stored.shape, exact))
        usable = values > floor[rows]
        if kind != "weight":
            usable &= values < _NO_DATA_VARIANCE
        with np.errstate(all="ignore"):
            sigma[rows] = values if kind == "error" else np.sqrt(values) if kind == "variance" else 1 / np.sqrt(values)
        usable &= (sigma[rows] > 0) & (sigma[rows] < np.inf)
        if not usable.all():
            sigma[rows][~usable] = 0
            if (below := values[values < 0]).size:
                negatives |= {float(below.min()), float(below.max())}
        samples.append(values[::_SAMPLE_STEP, ::_SAMPLE_STEP][usable[::_SAMPLE_STEP, ::_SAMPLE_STEP]])
    sample = np.concatenate(samples)
    reach = -_DITHER_REACH * min(negatives) if len(negatives) > 1 and sample.size else 0.0  # one value is a marker
    return sigma, reach if reach and reach < _DITHER_SHARE * np.percentile(sample, 90) else 0.0
