"""The areas of a frame's pixels on the sky.

A flat field makes an even sky look even, so it dims a star where pixels are large. Multiplying by the area undoes that.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS

from propercoadd_cli.io.keywords import Keywords
from propercoadd_cli.io.wcs import directions, is_distorted
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import SATURATED, Pixels
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.sky import pixel_scale

STERADIAN_PER_ARCSEC2 = math.radians(1 / 3600) ** 2
_NODES = 17  # a side; cubics between them follow any distortion polynomial in use
_WIDEST_SPREAD = 10  # of the largest area over the smallest; more is a polynomial that has run wild
_NOMINAL_SLACK = 1.5  # the factor by which a frame's areas may miss the nominal one: ACS is within 1.15, binning is 4
_SKY_SAMPLES = 2**16
_STRIP_PIXELS = 2**17


@dataclass(frozen=True)
class PixelAreas:
    """The map, with those of the frame's numbers that hold for the stored values only."""

    relative: Mesh  # to the area that the zero point is meant for
    sky: float | None
    variance: float | None
    saturation: float | None

    @property
    def ceiling(self) -> float | None:
        """No corrected value that was below the saturation level as stored reaches this."""
        if self.saturation is None:
            return None
        return self.saturation + abs(self.saturation) * max(float(self.relative.values.max()) - 1, 0)

    def apply(self, pixels: Pixels) -> Pixels:
        """In place. Only the light above the sky is scaled, so an even sky stays even and keeps its level."""
        image, flags, sigma = pixels[:3]
        if self.saturation is not None and image.max() >= self.saturation:
            flags = np.zeros(image.shape, np.uint8) if flags is None else flags
            flags[image >= self.saturation] = SATURATED
        if self.variance is not None:
            sigma = np.full(image.shape, math.sqrt(self.variance), np.float32)
        sky = np.float32(_median(image, flags) if self.sky is None else self.sky)
        height, width = image.shape
        step, largest = max(_STRIP_PIXELS // width, 1), np.finfo(np.float32).max
        for y in range(0, height, step):
            box = Box(0, width, y, min(y + step, height))
            area = self.relative.on_box(box)
            with np.errstate(over="ignore"):
                np.clip((image[box.slices] - sky) * area + sky, -largest, largest, out=image[box.slices])
                if sigma is not None:
                    sigma[box.slices] *= area
        return Pixels(image, flags, sigma)


def area_map(wcs: WCS | None, keywords: Keywords) -> Mesh | None:
    """The pixels' relative areas, where the user asks for them or the pipeline's frames need them."""
    choice, notes = keywords.reading.pixel_area, keywords.notes
    nominal = _nominal_area(wcs, keywords)
    if choice == "none" or (choice == "auto" and nominal is None):
        return None
    areas = None if wcs is None else _areas(wcs)
    if areas is None:
        notes.warn("its pixels' areas are not corrected for, as it has no WCS that gives them")
        return None
    middle = float(np.median(areas.values))
    if nominal is not None and not 1 / _NOMINAL_SLACK < middle / nominal[0] < _NOMINAL_SLACK:
        notes.warn(f"its WCS gives pixels {middle / nominal[0]:.3g} times the area that {nominal[1]} does")
        nominal = None
    unit, name = nominal or (middle, "their median")
    relative = areas.values / unit
    notes.origins["area"] = f"WCS, {relative.min():.3f} to {relative.max():.3f} of {name}"
    return Mesh(relative, areas.x0, areas.y0, areas.x_step, areas.y_step)


def calibrated_area(keywords: Keywords, scale: float | None) -> tuple[float, str] | None:
    """The steradians that turn a surface brightness into a pixel's flux, and their origin. `scale` is in arcseconds."""
    if area := keywords.notes.number(keywords.cards, "PIXAR_SR", lambda value: 0 < value < 1):
        return area, "PIXAR_SR"
    return (scale**2 * STERADIAN_PER_ARCSEC2, "the reference pixel") if scale else None


def _nominal_area(wcs: WCS | None, keywords: Keywords) -> tuple[float, str] | None:
    """For frames that need the map. One that was resampled has no distortion, and needs none."""
    if wcs is None or not is_distorted(wcs):
        return None
    if keywords.unit.kind == "surface brightness":
        return calibrated_area(keywords, pixel_scale(wcs))
    keyword = keywords.pipeline.nominal_scale
    if not keyword or "D001OUUN" in keywords.cards or keywords.cards.number("NDRIZIM"):  # drizzle may leave SIP cards
        return None
    scale = keywords.notes.number(keywords.cards, keyword, lambda value: 0 < value < 3600)
    return (scale or pixel_scale(wcs)) ** 2 * STERADIAN_PER_ARCSEC2, keyword if scale else "the reference pixel"


def _areas(wcs: WCS) -> Mesh | None:
    """In steradians. Each node's is a mean over some pixels, which evens out the ripples of look-up tables."""
    x_step, y_step = ((side - 1) / (_NODES - 1) for side in wcs.pixel_shape)
    y, x = np.indices((_NODES, _NODES)) * np.array([y_step, x_step])[:, None, None]
    dx, dy = x_step / 4, y_step / 4
    with warnings.catch_warnings(action="ignore"):
        along_x = (directions(wcs, x + dx, y) - directions(wcs, x - dx, y)) / (2 * dx)
        along_y = (directions(wcs, x, y + dy) - directions(wcs, x, y - dy)) / (2 * dy)
    areas = np.linalg.norm(np.cross(along_x, along_y, axis=0), axis=0)
    return Mesh(areas, 0, 0, x_step, y_step) if areas.max() < _WIDEST_SPREAD * areas.min() else None


def _median(image: np.ndarray, flags: np.ndarray | None) -> float:
    step = max(math.isqrt(image.size // _SKY_SAMPLES), 1)
    sample = image[::step, ::step] if flags is None else image[::step, ::step][flags[::step, ::step] == 0]
    return float(np.median(sample)) if sample.size else 0.0
