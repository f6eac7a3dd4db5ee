"""What interpolating a cell does, on average over its pixels, to a PSF and to the noise."""

from functools import cache, cached_property, lru_cache

import numpy as np

from propercoadd_cli.combine import interpolation
from propercoadd_cli.combine.cells import CellPlan
from propercoadd_cli.combine.interpolation import REACH, TAPS
from propercoadd_cli.deferred import ndimage
from propercoadd_cli.model.layout import Warp

_FINER = 1.1  # a frame with more pixels than this to one of the output's is smoothed first, or its noise would alias
_PHASE_SAMPLES = 509
_STEPS = 10_000  # to 1 in the Jacobian: enough for a PSF, and so few that a frame's cells mostly share one Blur


class Blur:
    """`jacobian` takes steps on the cell to steps on the frame, row by row. Stamps reach `most_half` at most."""

    def __init__(self, jacobian: tuple[float, ...], cell_shape: tuple[int, int], most_half: int) -> None:
        self._jacobian, self._most_half = np.reshape(jacobian, (2, 2)), most_half
        area = abs(np.linalg.det(self._jacobian))
        self._stretch = float(abs(self._jacobian).sum(axis=0).max() / area)  # of a square's reach, from frame to cell
        self._smoothing = _antialias_taps(float(np.sqrt(area)))
        self.smoothing_reach = len(self._smoothing) // 2
        self._phases = [interpolation.phase_shares(axis) for axis in self._jacobian @ _spread_pixels(cell_shape)]
        self._responses = [interpolation.mean_response(shares) for shares in self._phases]
        self._to_half_pixels = Warp(2 * self._jacobian, np.zeros(2))

    def smoothed(self, image: np.ndarray) -> np.ndarray:
        if not self.smoothing_reach:
            return image
        return ndimage.convolve1d(ndimage.convolve1d(image, self._smoothing, 0), self._smoothing, 1)

    def psf(self, stamp: np.ndarray, fraction: tuple[float, float], area: float) -> np.ndarray:
        """The values, on the cell's grid, of a star that lies `fraction` (x, y) from one of the frame's pixels.

        A pixel of the cell has the `area` of so many of the frame's.
        """
        stamp = self.smoothed(interpolation.with_border(stamp, self.smoothing_reach + 1))
        across, down = self._responses
        fine, half = interpolation.responded(stamp, across * np.float32(area), down), self._half(len(stamp) // 2)
        lags = interpolation.node_positions(2 * half + 1) - half
        nodes, middle = self._to_half_pixels.on_lattice(lags, lags), len(fine) // 2
        origin = 2 * fraction[0] - middle, 2 * fraction[1] - middle
        return interpolation.interpolate(fine, np.empty(fine.shape, np.uint8), nodes, origin, (2 * half + 1,) * 2)[0]

    def covariance(self, correlation: np.ndarray) -> np.ndarray:
        """Of the interpolated noise, against lag on the cell's grid."""
        own = self.smoothed(self.smoothed(np.pad(correlation, 2 * self.smoothing_reach)))
        half = self._half(TAPS - 1 + len(own) // 2)
        lags, own_lags = np.arange(-half, half + 1), np.arange(len(own)) - len(own) // 2
        distances = Warp(self._jacobian, np.zeros(2)).on_lattice(lags, lags)[..., None] - own_lags
        across, down = (interpolation.mean_covariance(*pair) for pair in zip(self._phases, distances, strict=True))
        return ((down @ own) * across).sum(axis=2)

    @cached_property
    def white_covariance(self) -> np.ndarray:
        return self.covariance(np.ones((1, 1)))

    def _half(self, on_frame: int) -> int:
        return min(round(on_frame * self._stretch), self._most_half)


_remembered_blur = lru_cache(maxsize=2048)(Blur)  # some 5 kB each


def blur_of(jacobian: tuple[float, ...], plan: CellPlan) -> Blur:
    most_half = plan.psf_half + plan.margin // 2  # P_R is cut closer, and loses less for it
    return _remembered_blur(tuple([round(value * _STEPS) / _STEPS for value in jacobian]), plan.cell_shape, most_half)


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
