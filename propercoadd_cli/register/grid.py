"""The output grid: the reference's pixels over a footprint, or one that is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from astropy.wcs import WCS

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.layout import Grid
from propercoadd_cli.register.celestial import System, cut_to, has_tables, transform_of, wcs_of
from propercoadd_cli.register.transform import Transform, lattice
from propercoadd_cli.register.warp import WARP_TOLERANCE, Outline, box_around

# 45,000 pixels square, or 26 GB of output: more than any one camera's field with its dithers.
MAX_GRID_PIXELS = 2 * 10**9
MAX_GRID_SIDE = 500_000
# The reference's distortion is carried beyond its edges while it stretches pixels by at most this much more.
MAX_EXTRA_STRETCH = 0.05


@dataclass(frozen=True)
class Canvas:
    grid: Grid
    corner: complex  # the grid's first pixel, on the plane of the outlines
    outlines: Mapping[int, Outline]  # by frame
    warnings: tuple[str, ...] = ()


def check_size(shape: tuple[int, int], advice: str) -> None:
    if shape[0] * shape[1] > MAX_GRID_PIXELS or max(shape) > MAX_GRID_SIDE:
        raise CoaddError(
            f"The output grid would be {shape[1]:,} x {shape[0]:,} pixels; the limit is {MAX_GRID_PIXELS:,} in all "
            f"and {MAX_GRID_SIDE:,} a side. {advice}"
        )


def given_plane(grid: Grid, name: str, system: System | None) -> Transform:
    """The transform of a grid that has a WCS."""
    if system is None:
        raise CoaddError(f"{name}: the grid is given on the sky, but no frame has a WCS. Use --reference instead.")
    plane = transform_of(grid.wcs, Box.of(grid.shape), system)
    if plane is None:
        raise CoaddError(
            f"{name}: the grid's WCS fails on some of its pixels, spans too much of the sky, or is in a system that "
            "cannot be converted to the frames'. Give a smaller grid, in equatorial or galactic coordinates."
        )
    return plane


def reference_canvas(
    reference: Transform,
    header: WCS | None,
    system: System | None,
    transforms: Mapping[int, Transform],
    kept: Sequence[int],
    extent: Box | str,
) -> Canvas:
    """On the reference's pixels, over a box or a footprint of those `kept`. `header` is its WCS, if that holds."""
    wcs, plane, warnings = None, reference, []
    outlines = {j: Outline(transform, plane) for j, transform in transforms.items()}
    box = _extent([outlines[j] for j in kept], extent, reference.box)
    if system is not None:
        wcs = header if header is not None and not has_tables(header) else wcs_of(reference, system)
    if system is not None and reference.bend is not None:
        # The warps must follow what the output's header says, also beyond the reference's edges.
        corners = np.concatenate([lattice(box, 2), lattice(reference.box, 2)])
        span = box_around(corners, 0.0 if isinstance(extent, Box) else 0.02 * max(box.shape))
        wide = transform_of(wcs, span, system)
        if wide is None or wide.stretch > reference.stretch + MAX_EXTRA_STRETCH:
            wcs = wcs_of(reference, system, max_order=1)
            wide = transform_of(wcs, reference.box, system)
            warnings.append(
                "The reference's distortion cannot be carried across so large a grid, so the output is a plain TAN "
                "projection at the reference's scale and angle."
            )
        assert wide is not None
        plane = wide
        outlines = {j: Outline(transform, plane) for j, transform in transforms.items()}
        box = _extent([outlines[j] for j in kept], extent, reference.box)
    grid = Grid(box.shape, None if wcs is None else cut_to(wcs, box))
    return Canvas(grid, complex(box.x0, box.y0), outlines, tuple(warnings))


def _extent(outlines: list[Outline], extent: Box | str, reference: Box) -> Box:
    if isinstance(extent, Box):
        return extent
    if extent == "reference":
        return reference
    if extent == "union":
        box = box_around(np.concatenate([outline.places for outline in outlines]), -WARP_TOLERANCE)
    else:
        box = _intersection(outlines)
    check_size(box.shape, "Choose a part with --grid or --footprint, or a --reference with larger pixels.")
    return box


def _intersection(outlines: list[Outline]) -> Box:
    """The box around the area that every frame covers."""
    shared, box = list(outlines[0].corners), box_around(outlines[0].places)
    for outline in outlines[1:]:
        box = box.overlap(box_around(outline.places, -WARP_TOLERANCE))
        corners = outline.corners
        for start, end in zip(corners, np.roll(corners, -1), strict=True):
            shared = _clip(shared, start, end, outline.middle)
    box = box.overlap(box_around(np.array(shared))) if shared else Box(0, 0, 0, 0)
    if box.is_empty:
        raise CoaddError("No pixel is covered by every frame, so --footprint intersection is empty. Use union.")
    return box


def _clip(polygon: list[complex], start: complex, end: complex, within: complex) -> list[complex]:
    """The part of a convex polygon on the same side of a line as the point `within`."""
    side = ((within - start) / (end - start)).imag
    heights = [((point - start) / (end - start)).imag * side for point in polygon]
    kept = []
    for k, point in enumerate(polygon):
        if (heights[k - 1] < 0) != (heights[k] < 0):
            kept.append(point + (polygon[k - 1] - point) * heights[k] / (heights[k] - heights[k - 1]))
        if heights[k] >= 0:
            kept.append(point)
    return kept
