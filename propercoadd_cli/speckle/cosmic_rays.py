"""Cosmic rays, found in each frame alone, since no two frames are alike.

A speckle is as wide as lambda / D and lies in a cloud of others. A photon on an EMCCD is sharp and alone, but its
height is bounded. What is neither is replaced.
"""

from dataclasses import dataclass

import numpy as np

from propercoadd_cli.compiled.speckle_rays import Limits, cloud, mend
from propercoadd_cli.speckle.detector import corners

NOISE_SIGMAS = 7.0
PHOTONS = 10.0  # in one pixel with dark neighbours; on an EMCCD this is 20 times the mean pulse
SHARPNESS = 6.0  # at 1.5 pixels to lambda / D a speckle is 3 times as high as its neighbours
RING = 4  # pixels from the centre to the square on which the surrounding cloud is read
CLOUD_MARGIN = 3.0  # times the cloud, for the faint speckles that two bright ones squeeze
CONTRAST_MARGIN = 4.0  # times the contrast of the brightest speckle in the sharper frames
LEAST_CONTRAST = 10.0
DARKEST_CLOUD = 0.05  # of the spike limit; noise can make a fainter cloud read as none


@dataclass(frozen=True)
class RayFinder:
    spike: float  # noise and single photons stay under this
    contrast: float  # speckles stay under this many times the cloud around them

    def remove(self, frames: np.ndarray) -> int:
        """Mend the frames in place. Returns how many pixels were replaced."""
        limits = Limits(RING, self.spike, SHARPNESS, CLOUD_MARGIN, self.contrast, DARKEST_CLOUD * self.spike)
        return sum(mend(frame, limits) for frame in frames)


def learn_rays(sample: np.ndarray) -> RayFinder:
    """Set the limits from corrected frames. Medians over frames keep the rays in them from counting."""
    noise = float(np.median([patch.std(axis=(1, 2)) for patch in corners(sample)]))
    photons, contrasts = [], []
    for frame in sample:
        y, x = _brightest_speckle(frame)
        near = frame[max(y - 2 * RING, 0) : y + 2 * RING + 1, max(x - 2 * RING, 0) : x + 2 * RING + 1]
        # Second differences along both axes pass the spectrum's corners, where there is only noise.
        grain = np.mean(np.diff(np.diff(near, 2, axis=0), 2, axis=1) ** 2) / 36
        if near.mean() > 0:
            photons.append(max(grain - noise**2, 0) / max(near.mean(), noise))
            contrasts.append(frame[y, x] / max(cloud(frame, y, x, RING), noise, near.mean() / 100))
    if not photons:
        return RayFinder(np.inf, np.inf)
    contrast = max(float(np.percentile(contrasts, 90)), LEAST_CONTRAST)
    return RayFinder(NOISE_SIGMAS * noise + PHOTONS * float(np.median(photons)), CONTRAST_MARGIN * contrast)


def _brightest_speckle(frame: np.ndarray) -> tuple[int, int]:
    """Its (y, x). A track, however bright, has a dark neighbour."""
    rows, columns = frame.shape

    def moved(dy: int, dx: int) -> np.ndarray:
        return frame[1 + dy : rows - 1 + dy, 1 + dx : columns - 1 + dx]

    darkest = np.minimum.reduce([moved(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)])
    y, x = divmod(int(np.argmax(darkest)), columns - 2)
    return y + 1, x + 1
