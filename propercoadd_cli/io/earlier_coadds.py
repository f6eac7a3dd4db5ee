"""An earlier coadd as a frame: the image is R / F_R, and its standard deviation 1 / F_R."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.io.coadd_header import PLANES
from propercoadd_cli.io.coadd_reader import read_coadd_record
from propercoadd_cli.io.conventions import GENERIC
from propercoadd_cli.io.hdus import Hdu, Unreadable, select
from propercoadd_cli.io.keywords import Keywords
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.io.pixels import blaming, read_image
from propercoadd_cli.io.planes import Plane
from propercoadd_cli.io.windows import Raster, check_box
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import MaskBit
from propercoadd_cli.model.frame import BAD, SATURATED, Frame, Loaded, Pixels
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.options import Reading
from propercoadd_cli.model.ranges import RANGES

_DTYPES = [np.dtype(kind).type for kind in PLANES.values()]


@dataclass(frozen=True)
class CoaddWindows:
    shape: tuple[int, int]
    rasters: tuple[Raster, ...]  # in the order of PLANES

    def read(self, box: Box) -> Pixels:
        check_box(box, self.shape)
        planes = zip(self.rasters, _DTYPES, strict=True)
        return _as_frame(*(raster.read(box, dtype) for raster, dtype in planes))


@dataclass(frozen=True)
class CoaddPixels:
    name: str
    planes: tuple[Plane, ...]  # in the order of PLANES

    @property
    def bytes_per_pixel(self) -> int:
        return 16  # the four planes, flags and a temporary mask

    def load(self, scratch: Path) -> Loaded:
        with blaming(self.name):
            r, not_finite, checksum, _ = read_image(self.planes[0])
            if not_finite is not None:
                raise Unreadable("is not a whole coadd: R has values that are not finite")
            arrays = [r, *(plane.values(dtype) for plane, dtype in zip(self.planes[1:], _DTYPES[1:], strict=True))]
        rasters = tuple(Raster.of(plane, array, scratch) for plane, array in zip(self.planes, arrays, strict=True))
        return Loaded(_as_frame(*arrays), checksum, CoaddWindows(self.planes[0].shape, rasters))


def read_earlier_coadd(
    name: str, extension: str | None, hdus: Sequence[Hdu], given: Given, group_by: Sequence[str]
) -> Frame:
    try:
        record = read_coadd_record(hdus[0].path)
    except UnusableFrame as error:
        raise UnusableFrame(name, error.reason) from None
    images = [select(hdus, plane)[0] for plane in PLANES]
    if extension is not None and select(hdus, extension) != images[:1]:
        raise Unreadable("is a coadd, which is read whole; name it without an extension")
    if not any(exposure.used for exposure in record.inputs):
        raise Unreadable("is a coadd that lists no exposures in INPUTS")
    if not all(hdu.is_image and hdu.cards.number("BLANK") is None for hdu in images):
        raise Unreadable("is not a whole coadd: its planes were changed")
    if record.zeropoint is not None and not RANGES["zeropoint"].holds(record.zeropoint):
        raise Unreadable(f"is a coadd whose MAGZP is not {RANGES['zeropoint']}; correct that card")
    keywords = Keywords(hdus[0].cards, GENERIC, Reading(), given, Notes())
    is_given = given.zeropoint is not None or given.flux_scale is not None
    origins = dict.fromkeys(("psf", "sky", "variance", "mask"), "earlier coadd")
    if is_given or record.zeropoint is not None:
        origins["zeropoint"] = "table" if is_given else "keyword MAGZP"
    if record.wcs is not None:
        origins["alignment"] = "WCS"
    return Frame(
        name=name,
        shape=record.shape,
        source=CoaddPixels(name, tuple(map(Plane.of, images))),
        files=(hdus[0].path,),
        wcs=record.wcs,
        psf=record.psfs,
        zeropoint=given.zeropoint if is_given else record.zeropoint,
        flux_scale=given.flux_scale,
        sky=0.0,
        exposure_time=keywords.exposure,
        start=keywords.start(),
        filter=given.filter or record.provenance.filter,
        target=record.provenance.target,
        keywords=keywords.labels(group_by),
        exposures=record.inputs,
        origins=origins,
    )


def _as_frame(r: np.ndarray, f_r: np.ndarray, mask: np.ndarray, count: np.ndarray) -> Pixels:
    """Uses the memory of `r` and `f_r`. Where there is no data, image and sigma are 0."""
    empty = ~((f_r >= np.finfo(np.float32).tiny) & (f_r < np.inf))
    f_r[empty] = np.inf
    sigma = np.reciprocal(f_r, out=f_r)
    r *= sigma
    flags = np.where(mask & np.uint8(MaskBit.SATURATED), np.uint8(SATURATED), np.uint8(0))
    flags[empty] = BAD
    return Pixels(r, flags if flags.any() else None, sigma, count, mask)
