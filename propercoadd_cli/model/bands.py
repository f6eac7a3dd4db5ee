"""What a camera's readout adds to the sky: offsets that are constant along a row or a column of an amplifier."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.mesh import Mesh


class Band(NamedTuple):
    box: Box
    offsets: np.ndarray  # float32, in a shape that broadcasts to the box's: one number, a column or a row


def add_bands(image: np.ndarray, box: Box, bands: tuple[Band, ...], factor: float = 1.0) -> None:
    """In place, to an image of `box`."""
    for band in bands:
        if not (shared := band.box.overlap(box)).is_empty:
            offsets = np.broadcast_to(band.offsets * np.float32(factor), band.box.shape)
            image[shared.within(box)] += offsets[shared.within(band.box)]


def describe(bands: tuple[Band, ...]) -> str:
    """The end of the sky's origin."""
    amplifiers = sum(band.offsets.ndim == 0 for band in bands)
    lines = sorted({"rows" if band.offsets.shape[1] == 1 else "columns" for band in bands if band.offsets.ndim})
    return f", {amplifiers} amplifiers" * bool(amplifiers) + f", banded {' and '.join(lines)}" * bool(lines)


@dataclass(frozen=True)
class BandedSky(Mesh):
    """The bands show pixel by pixel, in `on_box`; all else is of the smooth sky under them."""

    bands: tuple[Band, ...] = ()

    @property
    def is_constant(self) -> bool:
        return False

    def on_box(self, box: Box) -> np.ndarray:
        sky = super().on_box(box)
        add_bands(sky, box, self.bands)
        return sky


def with_bands(sky: Mesh, bands: tuple[Band, ...]) -> Mesh:
    return BandedSky(sky.values, sky.x0, sky.y0, sky.x_step, sky.y_step, bands) if bands else sky
