"""From a frame's transform and the grid's to the Warp between them."""

from __future__ import annotations

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.layout import Warp
from propercoadd_cli.register.transform import Transform, fit_affine, inside, lattice, moved, sample_bend

# Pixels of the frame: how far a warp may stray for the sake of being whole-numbered, affine or small.
WARP_TOLERANCE = 0.003


class Outline:
    """A lattice over a frame, out to its edges, and where that falls on a plane."""

    def __init__(self, transform: Transform, plane: Transform) -> None:
        self.transform, self.plane = transform, plane
        self.side = 5 if transform.bend is None and plane.bend is None else 17
        self.pixels = lattice(transform.box, self.side)
        self.places = plane.to_pixels(transform.to_sky(self.pixels))

    @property
    def middle(self) -> complex:
        return complex(self.places[len(self.places) // 2])

    @property
    def corners(self) -> np.ndarray:
        return self.places[[0, self.side - 1, -1, -self.side]]

    @property
    def is_mirrored(self) -> bool:
        across, up = self._axes
        return bool((up / across).imag < 0)

    @property
    def _axes(self) -> np.ndarray:
        """Steps along the frame's x and y at its middle."""
        steps, middle = np.array([1, self.side]), len(self.places) // 2
        return self.places[middle + steps] - self.places[middle - steps]

    @property
    def rotation(self) -> float:
        """Degrees from the plane's axes to the frame's. A mirrored frame is taken as flipped in x."""
        across, up = self._axes
        return round(float(np.degrees(np.angle(up / 1j if self.is_mirrored else across))), 6) + 0.0

    def warp(self, corner: complex) -> tuple[Warp, Box]:
        """For a grid whose first pixel is `corner` on the plane: the warp, and the pixels that the frame touches."""
        places = self.places - corner
        bounds = box_around(places, 0.5 - 2 * WARP_TOLERANCE)
        affine = fit_affine(places, self.pixels)
        whole = np.round(affine)
        offsets = self.pixels - moved(whole, places)
        whole[:2, 2] += offsets.real.mean(), offsets.imag.mean()
        close = abs(whole - np.round(whole)) < WARP_TOLERANCE / 2
        for matrix in (np.where(close, np.round(whole), whole), whole, affine):
            if abs(moved(matrix, places) - self.pixels).max() < WARP_TOLERANCE:
                return Warp(matrix[:2, :2] + 0.0, matrix[:2, 2] + 0.0), bounds

        def bend(z: np.ndarray) -> np.ndarray:
            return self.transform.to_pixels(self.plane.to_sky(z + corner)) - moved(affine, z)

        tolerance = max(WARP_TOLERANCE, self.transform.tolerance, self.plane.tolerance)
        meshes = sample_bend(bend, bounds, tolerance, lambda z: inside(moved(affine, z), self.transform.box))
        return Warp(affine[:2, :2].copy(), affine[:2, 2].copy(), meshes), bounds


def box_around(places: np.ndarray, margin: float = 0.0) -> Box:
    """The pixels whose centres lie within `margin` of the range of the points."""
    (x0, x1), (y0, y1) = (
        (int(np.ceil(part.min() - margin)), int(np.floor(part.max() + margin)) + 1)
        for part in (places.real, places.imag)
    )
    return Box(x0, x1, y0, y1)
