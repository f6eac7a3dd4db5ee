"""R on blank sky, which should be white Gaussian noise of variance 1."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from photutils.segmentation import detect_sources
from photutils.utils import NoDetectionsWarning
from scipy import fft, ndimage, special

from propercoadd_cli.model.psf import FWHM_PER_SIGMA

SOURCE_SIGMA = 4.0  # noise alone so seldom passes this that leaving those places out does not bias it
SOURCE_REACH = 2.0  # FWHMs round what passes
LEAST_PIXELS = 2000  # with fewer, the plots would show chance
RING_EDGES = np.linspace(0, 0.5, 21)  # cycles a pixel
SPECTRUM_SIDE = 256


@dataclass(frozen=True)
class SkySample:
    values: np.ndarray
    frequencies: np.ndarray  # cycles a pixel
    power: np.ndarray  # in rings of frequency; 1 for white noise of variance 1
    power_error: np.ndarray
    correlation: float  # of neighbouring pixels, along the axis where it is stronger


def sample_sky(patches: Iterable[Sequence[np.ndarray]], fwhm: float) -> SkySample | None:
    """From (R, F_R) of patches no larger than SPECTRUM_SIDE. None where too little is blank."""
    values, spectrum = [], np.zeros((SPECTRUM_SIDE, SPECTRUM_SIDE))
    products, pairs = np.zeros((2, 2))
    for r, f_r in patches:
        if not (blank := _blank(r, f_r > 0, fwhm)).any():
            continue
        values.append(r[blank])
        noise = np.where(blank, r - r[blank].mean(), 0).astype(float)  # gaps leave a white spectrum white
        spectrum += abs(fft.fft2(noise, spectrum.shape)) ** 2
        products += np.sum(noise[1:] * noise[:-1]), np.sum(noise[:, 1:] * noise[:, :-1])
        pairs += np.sum(blank[1:] & blank[:-1]), np.sum(blank[:, 1:] & blank[:, :-1])
    count = sum(map(len, values))
    if count < LEAST_PIXELS or not pairs.all() or not spectrum.any():
        return None
    radius = np.hypot(*np.meshgrid(*[fft.fftfreq(SPECTRUM_SIDE)] * 2))
    modes = np.histogram(radius, RING_EDGES)[0]
    power = np.histogram(radius, RING_EDGES, weights=spectrum)[0] / modes / count
    independent = modes / spectrum.size * count / 2  # a real image's modes come in pairs
    correlation = max(products / pairs, key=abs) / (spectrum.mean() / count)
    centres = (RING_EDGES[1:] + RING_EDGES[:-1]) / 2
    return SkySample(np.concatenate(values), centres, power, independent**-0.5, float(correlation))


def _blank(r: np.ndarray, covered: np.ndarray, fwhm: float) -> np.ndarray:
    if not covered.any():
        return covered
    smooth = ndimage.gaussian_filter(r, fwhm / FWHM_PER_SIGMA, mode="constant")
    # The scatter comes from the lower half, which sources leave alone.
    low, middle = np.quantile(smooth[covered], special.ndtr([-1, 0]))
    threshold = middle + SOURCE_SIGMA * (middle - low)
    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        sources = detect_sources(smooth, threshold, 1)
    return covered if sources is None else covered & ~sources.make_source_mask(size=2 * round(SOURCE_REACH * fwhm) + 1)
