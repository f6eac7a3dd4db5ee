"""Stars drawn from a formula at any sub-pixel place."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from propercoadd_cli.compiled.star_images import add_profiles

# The profile sinks to zero at the radius that holds all but this share of an endless Moffat's light, or at
# LONGEST_REACH FWHM. What is left is scaled to 1, so a star's flux and its PSF stamp are exact.
LIGHT_LEFT_OUT = 1e-3
LONGEST_REACH = 12.0
TABLE_STEPS = 512  # in one FWHM squared: interpolation errs by under 1e-4 of the peak
SECOND_IMAGE_OFFSET = 0.7  # FWHM


@dataclass(frozen=True)
class Optics:
    """One frame's PSF, in its own pixels and with their response included. Its centroid is the star's place."""

    shape: tuple[int, int]
    fwhm: float  # at the frame's centre; the geometric mean of the two axes
    beta: float
    ellipticity: float = 0.0
    angle: float = 0.0  # of the long axis, the second image and the change of width; radians from +x to +y
    lopsidedness: float = 0.0
    variation: float = 0.0

    def fwhm_at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.fwhm * (1 + self.variation * slope(self.shape, self.angle, x, y))

    def draw(self, image: np.ndarray, x: np.ndarray, y: np.ndarray, flux: np.ndarray) -> None:
        """Add stars to a float32 frame."""
        self._draw(image, x, y, flux, self.fwhm_at(x, y))

    def at(self, x: float, y: float) -> np.ndarray:
        """The whole PSF at a place: odd sides, centred, sum 1."""
        fwhm = self.fwhm_at(np.array([x]), np.array([y]))
        half = int(fwhm[0] * (self._reach + SECOND_IMAGE_OFFSET * (self.lopsidedness > 0))) + 1
        stamp = np.zeros((2 * half + 1, 2 * half + 1), np.float32)
        self._draw(stamp, np.full(1, float(half)), np.full(1, float(half)), np.ones(1), fwhm)
        return stamp / stamp.sum()

    @property
    def _reach(self) -> float:
        return float(np.sqrt(len(_profile(self.beta)) / TABLE_STEPS / (1 - self.ellipticity)))

    def _draw(self, image: np.ndarray, x: np.ndarray, y: np.ndarray, flux: np.ndarray, fwhm: np.ndarray) -> None:
        cos, sin, ratio = np.cos(self.angle), np.sin(self.angle), 1 - self.ellipticity
        axes = np.array([[cos, sin], [-sin, cos]])
        form = TABLE_STEPS * axes.T @ np.diag([ratio, 1 / ratio]) @ axes
        second = self.lopsidedness
        for share, offset in ((1 - second, -second), (second, 1 - second)):
            if share > 0:
                shift = offset * SECOND_IMAGE_OFFSET * fwhm
                stars = np.column_stack([share * flux, x + cos * shift, y + sin * shift])
                add_profiles(image, stars, fwhm, form, self._reach, _profile(self.beta))


def slope(shape: tuple[int, int], angle: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A plane that is 0 at the frame's centre and rises towards `angle`, to 1 at the farthest corner."""
    cos, sin = float(np.cos(angle)), float(np.sin(angle))
    across, down = np.clip((2 * x + 1) / shape[1] - 1, -1, 1), np.clip((2 * y + 1) / shape[0] - 1, -1, 1)
    total = abs(cos) + abs(sin)
    return across * (cos / total) + down * (sin / total)


@lru_cache
def _profile(beta: float) -> np.ndarray:
    """Surface brightness against the squared radius, for a FWHM and a flux of 1."""
    core_squared = 0.25 / (2 ** (1 / beta) - 1)
    reach_squared = min(core_squared * (LIGHT_LEFT_OUT ** (1 / (1 - max(beta, 1.1))) - 1), LONGEST_REACH**2)
    table = (1 + np.arange(reach_squared * TABLE_STEPS) / (TABLE_STEPS * core_squared)) ** -beta
    table -= table[-1]
    return table / (np.pi * (table.sum() - table[0] / 2) / TABLE_STEPS)
