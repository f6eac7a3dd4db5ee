"""The scatter on a cell's blank sky, of R (NOISE) and of point-source fluxes over their errors (SNOISE).

Both come from differences between places some PSFs apart, which smooth light does not reach.
"""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled.fft import irfft2, next_side, rfft2
from propercoadd_cli.model.coadd import CoaddCell, MaskBit

# Lengths are in beams: the side of the PSF's noise-equivalent area, which is 1.5 to 2 FWHMs.
_STEP = 0.4  # between samples of the score; a peak shows three quarters of its height on one
_SOURCE_REACH = 0.7  # beyond where the score is high, a faint star has faded to a third of a sigma
_LAGS = ((0.7, 2.0), (2.0, -1.0), (1.5, 1.5))  # slanted and unlike, so that no row or readout pattern cancels in all
_SOURCE_SIGMA = 3.5  # lower leaves fewer faint stars in, but cuts more off the noise...
_KEPT_VARIANCE = 0.98  # ...of which this share remains
_BRIGHT_SIGMA = 10.0  # the area that higher sources take says nothing about those too faint to mask
_LEAST_F_R = 0.7  # of the cell's median, so half its inverse variance: partly covered pixels are left out
_LOW_TAIL = np.array([0.0228, 0.1587])  # of Gaussian noise, two sigma and one sigma below its mean
_QUANTILE_STEP = 5  # neighbours are alike, so thinning them so much loses nothing


class BlankSky(NamedTuple):
    """Sums that add up over cells. Areas are in pixels."""

    area: float = 0.0  # away from bright sources: the share of it that is blank tells how many faint ones there are
    blank_area: float = 0.0
    pixels: float = 0.0  # that measure the variance of R
    pixel_squares: float = 0.0  # that variance times their number
    beams: float = 0.0  # the same for the score over its standard deviation
    beam_squares: float = 0.0


def blank_sky(cell: CoaddCell) -> BlankSky:
    if not cell.f_r.any():
        return BlankSky()
    beam = 1 / float(np.linalg.norm(cell.psf))
    step = max(round(_STEP * beam), 1)
    reach = max(round(_SOURCE_REACH * beam / step), 1)
    lags = [(round(dy * beam / step), round(dx * beam / step)) for dy, dx in _LAGS]
    median_f_r = _quantiles(cell.f_r[cell.f_r > 0], np.array(0.5))
    usable = (cell.f_r > _LEAST_F_R * median_f_r) & (cell.mask & MaskBit.SATURATED.value == 0)
    searched = _shrunk(usable[::step, ::step], reach)
    if not searched.any():
        return BlankSky()
    score = _correlated(cell.r, cell.psf * beam)[::step, ::step].copy()

    # Sources only add light, so the low tail gives a first level and scale. The sky that they select gives better.
    lowest, low = _quantiles(score[searched], _LOW_TAIL)
    level, scale = 2 * low - lowest, low - lowest
    for _ in range(2):
        blank = searched & _shrunk(abs(score - level) < _SOURCE_SIGMA * scale, reach)
        samples, squares = np.mean([_differences(score, blank, lag, order=2) for lag in lags], axis=0)
        if not samples:
            break
        level, scale = _quantiles(score[blank], np.array(0.5)), np.float32(np.sqrt(squares / samples))

    rows, columns = cell.r.shape
    blank_pixels = blank.repeat(step, axis=1).repeat(step, axis=0)[:rows, :columns] & usable
    return BlankSky(
        step**2 * float(np.count_nonzero(searched & _shrunk(score < level + _BRIGHT_SIGMA * scale, reach))),
        step**2 * float(np.count_nonzero(blank)),
        *_differences(cell.r, blank_pixels, (round(beam), round(beam)), order=1),
        samples * (step / beam) ** 2,
        squares * (step / beam) ** 2 / _KEPT_VARIANCE,
    )


def _correlated(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Periodically: the edges, where that shows, are not searched."""
    padded = np.zeros((2, *(next_side(max(side, len(kernel))) for side in image.shape)), np.float32)
    padded[0, : image.shape[0], : image.shape[1]] = image
    offsets = len(kernel) // 2 - np.arange(len(kernel))
    padded[1, offsets[:, None], offsets] = kernel
    return irfft2(rfft2(padded[0]) * rfft2(padded[1]))[: image.shape[0], : image.shape[1]]


def _quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    ordered = np.sort(values[::_QUANTILE_STEP])
    return ordered[(shares * len(ordered)).astype(int)]


def _shrunk(region: np.ndarray, reach: int) -> np.ndarray:
    """The places that have all within `reach` along both axes in the region."""
    inner = np.zeros_like(region)
    for _ in range(2 * reach):
        region = region[1:] & region[:-1]
        region = region[:, 1:] & region[:, :-1]
    inner[reach:-reach, reach:-reach] = region
    return inner


def _differences(image: np.ndarray, blank: np.ndarray, lag: tuple[int, int], order: int) -> tuple[int, float]:
    """How many differences of this order lie wholly on blank sky, and their squares, scaled to the image's variance."""
    dy, dx = lag
    left, right = slice(-abs(dx) or None), slice(abs(dx), None)
    one, other = (slice(-dy or None), left if dx > 0 else right), (slice(dy, None), right if dx > 0 else left)
    for _ in range(order):
        image, blank = image[one] - image[other], blank[one] & blank[other]
    image *= blank
    return int(np.count_nonzero(blank)), float(np.vdot(image, image)) / {1: 2, 2: 6}[order]
