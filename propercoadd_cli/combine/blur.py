"""What interpolating a cell does, on average over its pixels, to a PSF and to the noise."""

from functools import cache, cached_property, lru_cache

import numpy as np

from propercoadd_cli.compiled.resample import OFFSETS, PHASES, REACH, tap_table
from propercoadd_cli.deferred import ndimage
from propercoadd_cli.model.layout import Warp

_FINER = 1.1  # a frame with more pixels than this to one of the output's is smoothed first, or its noise would alias
_PHASE_BINS = 32  # averages change slowly with the phase
_PHASE_SAMPLES = 509
_JACOBIAN_STEP = 1e-4  # fine enough for a PSF, and so coarse that a frame's cells mostly share one Blur


class Blur:
    """`jacobian` takes steps on the cell to steps on the frame."""

    def __init__(self, jacobian: np.ndarray, cell_shape: tuple[int, int]) -> None:
        self._jacobian, area = jacobian, abs(np.linalg.det(jacobian))
        self._smoothing = _antialias_taps(float(np.sqrt(area)))
        self.smoothing_reach = len(self._smoothing) // 2
        bins = np.rint(jacobian @ _spread_pixels(cell_shape) * _PHASE_BINS).astype(int) % _PHASE_BINS
        self._phases = np.array([np.bincount(axis, minlength=_PHASE_BINS) for axis in bins]) / _PHASE_SAMPLES

    def smoothed(self, image: np.ndarray, step: int = 1) -> np.ndarray:
        """`step` of the image's samples make a pixel."""
        if not self.smoothing_reach:
            return image
        taps = np.zeros(2 * self.smoothing_reach * step + 1)
        taps[::step] = self._smoothing
        return ndimage.convolve1d(ndimage.convolve1d(image, taps, 0), taps, 1)

    def blurred(self, fine: np.ndarray, oversampling: int) -> np.ndarray:
        """A PSF as interpolation shows it, still on its own grid."""
        if self.smoothing_reach:
            fine = self.smoothed(np.pad(fine, self.smoothing_reach * oversampling), oversampling)
        lags = np.subtract.outer(np.arange(len(fine)), np.arange(len(fine)))
        responses = (self._phases @ _response_table(oversampling, 1)).astype(np.float32)
        across, down = responses.take(lags + responses.shape[1] // 2, axis=1, mode="clip")
        return down @ fine @ across.T

    def covariance(self, correlation: np.ndarray) -> np.ndarray:
        """Of the interpolated noise, against lag on the cell's grid."""
        own = self.smoothed(self.smoothed(np.pad(correlation, 2 * self.smoothing_reach)))
        half = round((2 * REACH - 1 + len(own) // 2) * stretch_of(self._jacobian))
        lags, own_lags = np.arange(-half, half + 1), np.arange(len(own)) - len(own) // 2
        distances = Warp(self._jacobian, np.zeros(2)).on_lattice(lags, lags)[..., None] - own_lags
        tables = self._phases @ _response_table(1, _PHASE_BINS)
        steps = (np.arange(tables.shape[1]) - tables.shape[1] // 2) / _PHASE_BINS
        across, down = (np.interp(axis, steps, table) for axis, table in zip(distances, tables, strict=True))
        return ((down @ own) * across).sum(axis=2)

    @cached_property
    def white_covariance(self) -> np.ndarray:
        return self.covariance(np.ones((1, 1)))


def stretch_of(jacobian: np.ndarray) -> float:
    """Of a square's reach, from frame to cell."""
    return float(abs(jacobian).sum(axis=0).max() / abs(np.linalg.det(jacobian)))


def blur_of(jacobian: np.ndarray, cell_shape: tuple[int, int]) -> Blur:
    return _remembered_blur(tuple(np.rint(jacobian / _JACOBIAN_STEP).ravel().tolist()), cell_shape)


@lru_cache(maxsize=2048)  # some 5 kB each
def _remembered_blur(steps: tuple[float, ...], cell_shape: tuple[int, int]) -> Blur:
    return Blur(np.reshape(steps, (2, 2)) * _JACOBIAN_STEP, cell_shape)


@cache
def _response_table(oversampling: int, steps: int) -> np.ndarray:
    """[phase bin, lag]: how the taps of a phase see one sample of a finer grid, at `steps` lags to a sample.

    With no oversampling that is also the covariance of two interpolated values of white noise. It ends in zeros.
    """
    taps, phases = tap_table(), np.arange(_PHASE_BINS) / _PHASE_BINS
    reach = REACH * (oversampling + 1) * steps
    distances = np.arange(-reach, reach + 1)[:, None, None] / steps + oversampling * (phases[:, None] - OFFSETS)
    kernel = np.interp(distances, np.arange(-REACH * PHASES, REACH * PHASES) / PHASES, taps.T[::-1].ravel(), 0, 0)
    return (kernel * taps[:: PHASES // _PHASE_BINS]).sum(axis=2).T


def _antialias_taps(scale: float) -> np.ndarray:
    """A Lanczos filter that cuts at the output's Nyquist frequency."""
    if scale < _FINER:
        return np.ones(1)
    lags = np.arange(-int(REACH * scale), int(REACH * scale) + 1) / scale
    taps = np.sinc(lags) * np.sinc(lags / REACH)
    return taps / taps.sum()


@cache
def _spread_pixels(shape: tuple[int, int]) -> np.ndarray:
    """Pixels spread evenly over a cell but on no lattice, from its middle: (2, count)."""
    plastic_number = 1.324717957244746
    fractions = (np.arange(_PHASE_SAMPLES) * np.array([[1 / plastic_number], [plastic_number**-2]])) % 1 - 0.5
    return np.rint(fractions * np.array([[shape[1]], [shape[0]]]))
