"""What a frame's bright stars leave over once the PSF is fitted: how wrong the PSF is, and their photon noise.

Images are normalised. A photon noise is the variance that a unit of light adds to a pixel's 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled.stars import cut_stamps
from propercoadd_cli.measure.blocks import BLOCK, Blocks
from propercoadd_cli.measure.fitting import StarModels, fit_stars, window_half
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.measurement import Stars
from propercoadd_cli.model.psf import Psf

MOST_STARS, QUICK_LOOK = 40, 8
WHOLE = 0.01  # of a star's weight may lie on bad pixels
FEWEST = 5
BRIGHT = 15.0  # sigmas; a fainter star cannot show a shape error of a few percent
LIT = 2.0  # sigmas of light; fainter pixels show the sky's ripple
STEEPEST = 3.0  # times the sky's ripple: where the model's own is higher, its error would pass for noise
CLIP = 9.0  # of a squared ripple over its variance: bounds what a cosmic ray adds
ALIKE = 3.8  # neighbouring ripples share pixels, so that this many count as one


def brightest_places(blocks: Blocks, sky: float, noise: float) -> np.ndarray:
    """Rows x and y of the blocks in which bright sources peak. It takes no PSF, which may be wrong."""
    means, width = blocks.mean.ravel(), blocks.mean.shape[1]
    tops = np.flatnonzero(means > sky + BRIGHT / 2 * noise)
    for step in (1, -1, width, -width):
        tops = tops[means[tops] >= means.take(tops + step, mode="clip")]
    rows, columns = np.divmod(tops[np.argsort(-means[tops], kind="stable")[:MOST_STARS]], width)
    return BLOCK * np.array([columns, rows], float) + BLOCK // 2


def shape_error(image: np.ndarray, psf: Psf, places: np.ndarray, photon_noise: float) -> float:
    """As a share of their brightness, in the best quarter of the sources: others may be galaxies. NaN if too few."""
    if places.shape[1] < FEWEST:
        return np.nan
    side = BLOCK + 1
    around = np.nan_to_num(cut_stamps(image, places[0], places[1], side // 2)).reshape(-1, side**2)
    dy, dx = np.array(np.divmod(around.argmax(axis=1), side)) - side // 2
    fits = fit_stars(image, psf, places[0] + dx, places[1] + dy, _window(image, psf))
    # Under a PSF that is far too wide no fit settles.
    failures = np.ones(np.count_nonzero((fits.flux == 0) & (around.max(axis=1) > BRIGHT)))
    fits = fits.pick((fits.level > BRIGHT) & (fits.lost < WHOLE))
    errors = np.sort(np.r_[(fits.misfit - 1 - photon_noise * fits.level) / fits.level**2, failures])
    return max(float(errors[len(errors) // 4]), 0) ** 0.5 if len(errors) >= FEWEST else np.nan


class Ripples(NamedTuple):
    """The finest ripple of the stars' pixels. Photon noise is as strong there as anywhere; a PSF's error is not."""

    light: np.ndarray
    square: np.ndarray  # over the sky's

    @classmethod
    def of(cls, image: np.ndarray, psf: Psf, stars: Stars) -> Ripples:
        chosen = np.flatnonzero(stars.clean)
        chosen = chosen[np.argsort(-stars.flux[chosen], kind="stable")[:MOST_STARS]]
        if not len(chosen):
            return cls(np.zeros(0), np.zeros(0))
        half = _window(image, psf)
        fits = fit_stars(image, psf, stars.x[chosen], stars.y[chosen], half)
        x, y, half = np.rint(fits.x), np.rint(fits.y), 2 * half
        data = cut_stamps(image, x, y, half)
        model = StarModels.of(psf, x, y).draw(fits.x - x, fits.y - y, half) * fits.flux.astype("f4")[:, None, None]
        own, light = _filtered(model, -2) / 6, _filtered(model, 4) / 36
        # Over a pixel's neighbours too, as the model's ripple passes through zero where it is steep.
        steepness = _filtered(own**2, 1) / 9
        inner = np.s_[:, 1:-1, 1:-1]
        light, square = light[inner], (_filtered(data, -2) / 6 - own)[inner] ** 2
        is_alone = abs(_filtered(data, 1)[inner] - _filtered(model, 1)[inner]) / 9 < LIT + light / 2
        dark = square[is_alone & (light <= LIT)]
        sky = float(np.minimum(dark, CLIP * dark.mean()).mean()) if dark.size else 1.0
        lit = is_alone & (light > LIT) & (steepness < STEEPEST**2 * sky)
        return cls(light[lit].astype(float), square[lit] / max(sky, 1e-12))

    def excess(self, photon_noise: float) -> float:
        """By how many sigmas the stars are noisier than that."""
        if not len(self.light):
            return 0.0
        variance = 1 + photon_noise * self.light
        weight = self.light / variance
        return float(weight @ (np.minimum(self.square / variance, CLIP) - 1) / np.sqrt(2 * ALIKE * weight @ weight))

    def photon_noise(self) -> float:
        low, high = 1e-6, 1e3
        while high > 1.01 * low:
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.excess(middle) > 0 else (low, middle)
        return low


def _window(image: np.ndarray, psf: Psf) -> int:
    return window_half(psf.at(*Box.of(image.shape).centre))


def _filtered(stamps: np.ndarray, middle: float) -> np.ndarray:
    """By [1, middle, 1] along both axes, without the edges."""
    rows = stamps[:, :-2] + middle * stamps[:, 1:-1] + stamps[:, 2:]
    return rows[:, :, :-2] + middle * rows[:, :, 1:-1] + rows[:, :, 2:]
