"""A coadd of any size, boiled down to what a report shows. It is read in parts, so memory stays fixed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddRecord, MaskBit, faintest_flux
from propercoadd_cli.model.psf import fwhm
from propercoadd_cli.report.close_ups import Read, choose_places, parts
from propercoadd_cli.report.noise import SPECTRUM_SIDE, SkySample, sample_sky

MAP_SIDE = 1100  # a screen shows no more pixels across
NOISE_PATCHES = 6  # along each side: up to two million pixels, which fix the noise to 0.05%


@dataclass(frozen=True)
class Overview:
    """The maps are binned, and NaN where there is no data."""

    name: str
    record: CoaddRecord
    binning: int
    r: np.ndarray  # scaled so that its noise is still 1
    faintest: np.ndarray  # the flux of a point source at DEPTH_SIGMA
    fwhm: np.ndarray  # of each place's cell, pixels
    flagged: dict[MaskBit, np.ndarray]  # the share of each bin's pixels with that bit
    flagged_share: dict[MaskBit, float]  # and of all pixels
    blank: SkySample | None
    close_ups: list[tuple[Box, np.ndarray]]  # R, unbinned, on the brightest stars and last on a faint field
    means: Mapping[Box, np.ndarray]  # the frames' plain mean there, in units of its noise; empty without the frames


def look_over(name: str, record: CoaddRecord, read: Read, means: Mapping[Box, np.ndarray]) -> Overview:
    whole = Box.of(record.shape)
    binning = math.ceil(max(record.shape) / MAP_SIDE)
    pixels, covered, r, f_r, *bits = np.zeros((4 + len(MaskBit), *_binned(whole, binning).shape), np.float32)
    for box in parts(whole, binning):
        r_part, f_r_part, mask = read(box, ("R", "F_R", "MASK"))
        planes = [np.ones_like(mask), f_r_part > 0, r_part, f_r_part, *(mask & bit > 0 for bit in MaskBit)]
        for total, plane in zip([pixels, covered, r, f_r, *bits], planes, strict=True):
            total[_binned(box, binning).slices] = _sums(plane, binning)
    covered[covered == 0] = np.nan

    widths, at_unit_f_r = np.full((2, *pixels.shape), np.nan, np.float32)
    for corners, stamp in zip(record.psfs.boxes.tolist(), record.psfs.planes, strict=True):
        place = _binned(Box(*corners), binning).slices
        widths[place], at_unit_f_r[place] = fwhm(stamp), faintest_flux(1, stamp)
    return Overview(
        name=name,
        record=record,
        binning=binning,
        r=r / np.sqrt(covered),
        faintest=at_unit_f_r * covered / f_r,
        fwhm=np.where(np.isnan(covered), np.nan, widths),
        flagged={bit: count / pixels for bit, count in zip(MaskBit, bits, strict=True)},
        flagged_share={
            bit: float(count.sum(dtype=float)) / math.prod(record.shape)
            for bit, count in zip(MaskBit, bits, strict=True)
        },
        blank=sample_sky((read(box, ("R", "F_R")) for box in _patches(covered > 0, binning, whole)), fwhm(record.p_r)),
        close_ups=[(box, _with_gaps(*read(box, ("R", "F_R")))) for box in choose_places(record, read)],
        means=means,
    )


def _with_gaps(r: np.ndarray, f_r: np.ndarray) -> np.ndarray:
    return np.where(f_r > 0, r, np.nan)


def _binned(box: Box, binning: int) -> Box:
    return Box(box.x0 // binning, -(-box.x1 // binning), box.y0 // binning, -(-box.y1 // binning))


def _sums(part: np.ndarray, binning: int) -> np.ndarray:
    across = np.add.reduceat(part, np.arange(0, part.shape[1], binning), axis=1, dtype=np.float32)
    return np.add.reduceat(across, np.arange(0, part.shape[0], binning), axis=0)


def _patches(covered: np.ndarray, binning: int, whole: Box) -> list[Box]:
    """Boxes spread over the part of the field that has data."""
    corners = ((x, y) for y in range(0, whole.y1, SPECTRUM_SIDE) for x in range(0, whole.x1, SPECTRUM_SIDE))
    boxes = (Box(x, x + SPECTRUM_SIDE, y, y + SPECTRUM_SIDE).overlap(whole) for x, y in corners)
    useful = [box for box in boxes if covered[_binned(box, binning).slices].any()]
    chosen = np.linspace(0, len(useful) - 1, min(len(useful), NOISE_PATCHES**2))
    return [useful[round(index)] for index in chosen]
