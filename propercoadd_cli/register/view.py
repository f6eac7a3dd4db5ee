"""A frame as registration sees it, and what registration finds out about it."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from propercoadd_cli.model.measurement import Stars
from propercoadd_cli.register.transform import Transform

# Signal-to-noise ratio of a star that another frame of like depth cannot have missed.
STRONG = 10.0
# Pixels: added to the position error of a source that is saturated, cut or ill fitted.
UNCLEAN_ERROR = 0.5
# Pixels. A header that misses by more is called wrong, not merely off.
WRONG_HEADER = 10.0
# Pixels. A source that fits a PSF of this FWHM is no hot pixel; a PSF measured on hot pixels has under 2.
RESOLVED = 2.5
# The fewest that check a rotation.
LEAST_STARS = 3

NO_STARS = Stars(*np.zeros((5, 0)), clean=np.zeros(0, bool))  # type: ignore[misc]


@dataclass(frozen=True)
class View:
    shape: tuple[int, int]
    header: Transform | None
    stars: Stars = NO_STARS
    fwhm: float = 3.0
    is_guided: bool = False  # as in Measurement

    @property
    def pixels(self) -> np.ndarray:
        return self.stars.x + 1j * self.stars.y

    @property
    def variance(self) -> np.ndarray:
        """Of each star's position along one axis."""
        return self.stars.position_error**2 + UNCLEAN_ERROR**2 * ~self.stars.clean

    @property
    def strong(self) -> np.ndarray:
        return self.stars.clean & (self.stars.flux > STRONG * self.stars.flux_error)

    @property
    def resolved(self) -> np.ndarray:
        return self.strong & (self.fwhm >= RESOLVED)

    @property
    def reach(self) -> float:
        """How far from its expected place a star is still taken for the same, in pixels."""
        return max(2.0, 0.7 * self.fwhm)


class Evidence(Enum):
    ANCHOR = auto()  # the frame that the others are placed against
    STARS = auto()
    HEADER = auto()  # no stars to check on


def _no_index() -> np.ndarray:
    return np.zeros(0, np.int32)


@dataclass(frozen=True)
class Fix:
    """A frame's place, and how it was found."""

    evidence: Evidence
    transform: Transform
    start: Transform  # what the fit began from: the header's transform, or the anchor's moved by whole pixels
    terms: int = 0  # of the correction from `start` to `transform`
    scatter: float = 0.0  # as in Correction
    matched: int = 0  # stars that the fit rests on
    rows: np.ndarray = field(default_factory=_no_index)  # the frame's stars that are in the catalogue
    ids: np.ndarray = field(default_factory=_no_index)  # and their numbers there
    flux_scale: float = 1.0  # a first estimate, against the catalogue's fluxes
    may_be_hot: bool = False  # matched with no shift, on sources that lie on pixels' centres
