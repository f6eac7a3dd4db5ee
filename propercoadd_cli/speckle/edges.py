"""Fringes lose contrast where the frame's edge parts speckles from their twins. This gives it back."""

import numpy as np
from scipy.optimize import least_squares

from propercoadd_cli.speckle.detector import brightest_place
from propercoadd_cli.speckle.stream import taper

SEEING_BETA = 4.0  # a Moffat profile of about this index follows a Kolmogorov seeing disc
# The speckles' variance is the square of a short exposure's halo, smeared by its motion: about this share as wide.
SPECKLE_WIDTH = 0.75
EDGE_DOUBT = 0.35  # of the correction: how far it misses in simulations of small frames and wandering stars
MOST_SAMPLES = 64  # along each axis, for the fit


def true_ratios(long_exposure: np.ndarray, seeing: float, stars: np.ndarray) -> np.ndarray:
    """The flux ratios that, in this frame, give fringes as deep as `stars` would in an endless one."""
    x0, y0, width = _fit_disc(long_exposure, seeing, stars)
    rows, columns = long_exposure.shape
    y, x = np.ogrid[
        -rows : 2 * rows : max(rows // MOST_SAMPLES, 1), -columns : 2 * columns : max(columns // MOST_SAMPLES, 1)
    ]
    speckles = _disc(x - x0, y - y0, SPECKLE_WIDTH * width)  # their variance
    window = taper(x, columns) * taper(y, rows)
    ratios = []
    for dx, dy, ratio in stars:
        twin = taper(x + dx, columns) * taper(y + dy, rows)
        own, shared, other = (np.sum(speckles * each) for each in (window**2, window * twin, twin**2))
        # The contrast is 2 r shared / (own + r² other).
        contrast = 2 * ratio / (1 + ratio**2)
        root = np.sqrt(max(shared**2 - contrast**2 * own * other, 0))
        ratios.append(min(contrast * own / (shared + root), 1) if shared > 0 else ratio)
    return np.array(ratios)


def _disc(dx: np.ndarray, dy: np.ndarray, fwhm: float) -> np.ndarray:
    return (1 + 4 * (2 ** (1 / SEEING_BETA) - 1) * (dx**2 + dy**2) / fwhm**2) ** -SEEING_BETA


def _fit_disc(image: np.ndarray, seeing: float, stars: np.ndarray) -> np.ndarray:
    """The primary's x, y and FWHM in the long exposure."""
    step = max(1, min(max(image.shape) // MOST_SAMPLES, int(seeing / 4)))
    y, x = np.ogrid[: image.shape[0] : step, : image.shape[1] : step]
    seen = image[::step, ::step].ravel() / image.max()

    def misfit(disc: np.ndarray) -> np.ndarray:
        light = sum(r * _disc(x - disc[0] - dx, y - disc[1] - dy, disc[2]) for dx, dy, r in [(0, 0, 1), *stars])
        return disc[3] * np.ravel(light) + disc[4] - seen

    # Of two far stars that are nearly equal, the brighter disc may be the companion's.
    peak = np.array(brightest_place(image))
    starts = [(*(peak - offset), seeing, 1, 0) for offset in [(0, 0), *stars[:, :2]]]
    return least_squares(misfit, min(starts, key=lambda start: np.sum(misfit(np.array(start)) ** 2))).x[:3]
