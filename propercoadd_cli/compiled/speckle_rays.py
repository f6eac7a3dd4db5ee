"""Pixels of a float32 short exposure that are too sharp, or too alone, to be speckles."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled import _loops


class Limits(NamedTuple):
    """A pixel is a ray if its excess over `spike` is more than either of

    sharpness * its darker pair of opposite neighbours + cloud_margin * the cloud around it, or
    contrast * that cloud, taken as at least darkest_cloud.
    """

    ring: int  # as in `cloud`
    spike: float
    sharpness: float
    cloud_margin: float
    contrast: float
    darkest_cloud: float


def cloud(frame: np.ndarray, y: int, x: int, ring: int) -> float:
    """The mean on the square `ring` pixels from (x, y), leaving out the two brighter sides, which a track may cross."""
    return float(_loops.speckle_cloud(np.require(frame, np.float32, ["C", "W"]), y, x, ring))


def mend(frame: np.ndarray, limits: Limits) -> int:
    """Replace rays in place and row by row, so that a track is eaten from its end. Returns the count of pixels."""
    if min(frame.shape) < 2:
        raise ValueError("a pixel needs neighbours along both axes")
    return int(_loops.mend_speckle_rays(frame, *limits))
