"""What a row of `detect` or `fit` warns of."""

from enum import IntFlag

import numpy as np

from propercoadd_cli.analysis.crowd import Crowd
from propercoadd_cli.model.coadd import MaskBit

CORE = 1.0  # FWHMs: pixels this near hold over nine tenths of a star's S/N²


class SourceFlag(IntFlag):
    """The first four are the bits of MASK, anywhere in the source's core."""

    NO_DATA = MaskBit.NO_DATA  # or beyond the image's edge
    SATURATED = MaskBit.SATURATED
    FILLED = MaskBit.FILLED
    REJECTED = MaskBit.REJECTED
    BLENDED = 16  # fitted together with a neighbour
    EXTENDED = 32  # wider than a star: a point source's flux is not its flux
    ON_DIFFUSE_LIGHT = 64  # a smooth local background was fitted and removed
    UNCONVERGED = 128
    PARTLY_SATURATED = 256  # the bit of MASK with that name


def common_flags(crowd: Crowd) -> np.ndarray:
    """The flags that follow from where the stars lie and from how their fit ended."""
    if not len(crowd):
        return np.zeros(0, np.int16)
    mask, radius = crowd.piece.mask, max(CORE * crowd.piece.fwhm, 1)
    dy, dx = np.mgrid[-int(radius) : int(radius) + 1, -int(radius) : int(radius) + 1]
    disc = np.hypot(dx, dy) <= radius
    centres = np.floor(crowd.places + 0.5).astype(int)
    x, y = centres[:, :1] + dx[disc], centres[:, 1:] + dy[disc]
    inside = (x >= 0) & (x < mask.shape[1]) & (y >= 0) & (y < mask.shape[0])
    flags = np.bitwise_or.reduce(np.where(inside, mask[y * inside, x * inside], int(MaskBit.NO_DATA)), axis=1)
    partly = flags & MaskBit.PARTLY_SATURATED
    flags = (flags - partly + (partly > 0) * SourceFlag.PARTLY_SATURATED.value).astype(np.int16)
    flags[crowd.neighbours(np.arange(len(crowd)))[:, 1] < len(crowd)] |= SourceFlag.BLENDED.value
    flags[~crowd.settled | crowd.strayed()] |= SourceFlag.UNCONVERGED.value
    return flags
