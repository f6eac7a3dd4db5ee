"""The stars that a stack shows, and where a frame with too few of its own should look for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from propercoadd_cli.deferred import spatial
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.frame import Frame
from propercoadd_cli.model.guide import Guide
from propercoadd_cli.model.layout import Placement, Warp
from propercoadd_cli.model.measurement import Measurement
from propercoadd_cli.model.options import Options
from propercoadd_cli.register.layout import lay_out

MOST_FRAMES = 200  # more would cost time, and let peaks of the noise meet by chance
LEAST_SHARE = 0.1  # of the sightings of the best-seen star: with fewer, a source is taken for noise


class KnownStars(NamedTuple):
    """On the output grid, brightest first."""

    places: np.ndarray  # complex
    flux: np.ndarray
    fwhm: float

    def guide(self, warp: Warp, is_placed: bool) -> Guide:
        x, y = warp.at(self.places.real, self.places.imag)
        return Guide(x + 1j * y, self.flux, self.fwhm * _scale(warp), is_placed)


def guides_for(
    faint: Sequence[int], frames: Sequence[Frame], measured: Mapping[int, Measurement], options: Options
) -> dict[int, Guide]:
    """From a first layout of the `measured` frames. One that has no place in it is taken to lie as its WCS says, or
    else as the frame next to it in the list does, but for a shift.
    """
    try:
        layout = lay_out(
            [frames[j] for j in measured],
            list(measured.values()),
            replace(options, footprint="union"),
            reference=None,
            stacked=[True] * len(measured),
            grid=None,
        )
    except CoaddError:  # the layout that counts will tell it
        return {}
    placed = {j: place for j, place in zip(measured, layout.placements, strict=True) if isinstance(place, Placement)}
    if not placed:
        return {}
    known, guides = _known_stars([(measured[j], place) for j, place in placed.items()]), {}
    for j in faint if len(known.flux) else ():
        beside = min(placed, key=lambda k: (frames[k].shape != frames[j].shape, abs(k - j)))
        guide = known.guide(placed[beside].warp, is_placed=j in placed or options.align == "none")
        if not guide.is_placed and (ours := frames[j].wcs) is not None and (theirs := frames[beside].wcs) is not None:
            x, y = ours.world_to_pixel(theirs.pixel_to_world(guide.places.real, guide.places.imag))
            guide = guide._replace(places=x + 1j * y)
        if placed.keys() != {j}:
            guides[j] = guide
    return guides


def _known_stars(frames: Sequence[tuple[Measurement, Placement]]) -> KnownStars:
    """The clean stars of the frames, with the sightings of each one averaged."""
    frames = frames[:: -(-len(frames) // MOST_FRAMES)]
    columns = []
    for measurement, placement in frames:
        stars, scale = measurement.stars, placement.flux_scale
        entries = _on_grid(placement.warp, stars.x, stars.y), stars.flux / scale, (scale / stars.flux_error) ** 2
        columns.append([column[stars.clean] for column in entries])
    places, flux, weight = map(np.concatenate, zip(*columns, strict=True))
    fwhm = float(np.median([measurement.fwhm / _scale(placement.warp) for measurement, placement in frames]))

    points = np.c_[places.real, places.imag]
    tree, star = spatial.cKDTree(points), np.full(len(places), -1)
    for first in np.argsort(-(flux**2) * weight, kind="stable"):
        if star[first] < 0:
            near = np.array(tree.query_ball_point(points[first], fwhm))
            star[near[star[near] < 0]] = first
    _, star, sightings = np.unique(star, return_inverse=True, return_counts=True)
    x, y, flux = (np.bincount(star, weight * row) / np.bincount(star, weight) for row in (*points.T, flux))
    real = np.flatnonzero(sightings >= max(min(2, len(frames)), LEAST_SHARE * sightings.max(initial=0)))
    real = real[np.argsort(-flux[real], kind="stable")]
    return KnownStars((x + 1j * y)[real], flux[real], fwhm)


def _scale(warp: Warp) -> float:
    """The frame's pixels to one of the grid's."""
    return float(abs(np.linalg.det(warp.matrix))) ** 0.5


def _on_grid(warp: Warp, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    inverse, pixels = np.linalg.inv(warp.matrix), np.array([x, y])
    places = inverse @ (pixels - warp.offset[:, None])
    for _ in range(0 if warp.bend is None else 4):
        places += inverse @ (pixels - warp.at(*places))
    return places[0] + 1j * places[1]
