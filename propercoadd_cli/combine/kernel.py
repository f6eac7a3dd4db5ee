"""The paper's formulas, on Fourier transforms.

Frame j comes as M̂_j and Ĥ_j = F_j P̂_j, both divided by its noise σ_j, and N_j, the spectrum of that noise. With
the filter Ĝ_j = (Ĥ_j + floor_j √N_j) / N_j:

    Ŝ       = Σ Ĝ_j* M̂_j
    R̂       = Ŝ / √(Σ |Ĝ_j|² N_j)
    F_R P̂_R = Σ Ĝ_j* Ĥ_j / √(Σ |Ĝ_j|² N_j)

With no floor and white noise these are the printed formulas. With any floor R is still white and F_R P̂_R is still
its true response, since both follow from the filters that were applied.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine.planes import addresses, plane
from propercoadd_cli.jit import compiled

# Added to N_j in the filter: a frame fades out at frequencies that it does not sample, instead of being divided by 0.
_UNSAMPLED = np.float32(0.01)
# Where the floors alone would give this much more power, no frame has data, and R is left quiet, not blown up.
_LEAST_POWER = 0.05
_ROWS = 32  # of the sums at a time, which then stay in the cache


class Filter(NamedTuple):
    """How one frame enters the sums. Arrays are C-ordered half-plane transforms."""

    response: np.ndarray  # Ĥ_j, complex64
    floor: float = 0.0  # ε F_j / σ_j
    noise: np.ndarray | None = None  # N_j, float32, of mean 1; None for white noise


FilterTable = tuple[np.ndarray, np.ndarray, np.ndarray]  # the responses' addresses, the floors, the noises' or 0


def filter_table(frames: Sequence[Filter], shape: tuple[int, ...]) -> FilterTable:
    """The filters as compiled code takes them. It is valid for as long as they live."""
    noises = np.zeros(len(frames), np.intp)
    noises[[frame.noise is not None for frame in frames]] = addresses(
        [frame.noise for frame in frames if frame.noise is not None], shape
    )
    responses = addresses([frame.response for frame in frames], shape, np.complex64)
    return responses, np.array([frame.floor for frame in frames], np.float32), noises


class Kernel:
    """The sums that depend on the PSFs alone."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.power = np.zeros(shape, np.float32)  # Σ |Ĝ|² N: the noise spectrum of S
        self.signal = np.zeros(shape, np.complex64)  # Σ Ĝ* Ĥ: a unit star in S
        self.exact_power = np.zeros(shape, np.float32)  # Σ |Ĥ|² / N: `signal` as it would be with no floor
        self._least_power = 0.0

    def add(self, *frames: Filter) -> None:
        _add_psfs(filter_table(frames, self.power.shape), self.power, self.signal, self.exact_power)
        self._least_power += _LEAST_POWER * sum(frame.floor**2 for frame in frames if frame.noise is not None)

    def whitener(self) -> np.ndarray:
        """What turns Ŝ into R̂, and `signal` into F_R P̂_R. It is 0 at frequencies that no frame passes."""
        root = np.sqrt(np.maximum(self.power, np.float32(self._least_power)))
        return (root > 0) / (root + (root == 0))


def add_to_score(score: np.ndarray, image: np.ndarray, frame: Filter) -> None:
    """Add the transform `image` of one frame to Ŝ."""
    add_transform(image, filter_table([frame], image.shape), 0, score, None)


@compiled
def _weights(floor: np.float32, noise: np.float32) -> tuple[np.float32, np.float32]:
    """Ĝ = first * Ĥ + second."""
    weight = (np.float32(1) + _UNSAMPLED) / (noise + _UNSAMPLED)
    return weight, weight * floor * np.sqrt(noise)


@compiled
def _add_psfs(filters: FilterTable, power: np.ndarray, signal: np.ndarray, exact_power: np.ndarray) -> None:
    responses, floors, noises = filters
    for y in range(0, len(power), _ROWS):
        sums = power[y : y + _ROWS], signal[y : y + _ROWS], exact_power[y : y + _ROWS]
        for k in range(len(responses)):
            response = plane(responses[k], power.shape, np.complex64)[y : y + _ROWS]
            if noises[k]:
                _add_psf(response, floors[k], plane(noises[k], power.shape, np.float32)[y : y + _ROWS], *sums)
            else:
                _add_psf(response, floors[k], None, *sums)


@compiled
def _add_psf(
    response: np.ndarray,
    floor: np.float32,
    noise: np.ndarray | None,
    power: np.ndarray,
    signal: np.ndarray,
    exact_power: np.ndarray,
) -> None:
    for y in range(response.shape[0]):
        for x in range(response.shape[1]):
            h, n = response[y, x], np.float32(1) if noise is None else noise[y, x]
            weight, lift = _weights(floor, n)
            exact = weight * (h.real * h.real + h.imag * h.imag)
            power[y, x] += n * (weight * exact + lift * (np.float32(2) * weight * h.real + lift))
            signal[y, x] += complex(exact + lift * h.real, lift * h.imag)
            exact_power[y, x] += exact


@compiled
def add_transform(
    image: np.ndarray, filters: FilterTable, index: int, score: np.ndarray | None, exact_score: np.ndarray | None
) -> None:
    """`add_to_score` for compiled code. `exact_score` is Ŝ as it would be with no floor."""
    response, floor, noise = plane(filters[0][index], image.shape, np.complex64), filters[1][index], filters[2][index]
    if noise:
        _add_filtered(image, response, floor, plane(noise, image.shape, np.float32), score, exact_score)
    else:
        _add_filtered(image, response, floor, None, score, exact_score)


@compiled
def _add_filtered(
    image: np.ndarray,
    response: np.ndarray,
    floor: np.float32,
    noise: np.ndarray | None,
    score: np.ndarray | None,
    exact_score: np.ndarray | None,
) -> None:
    for y in range(response.shape[0]):
        for x in range(response.shape[1]):
            h, m = response[y, x], image[y, x]
            weight, lift = _weights(floor, np.float32(1) if noise is None else noise[y, x])
            real, imag = weight * (h.real * m.real + h.imag * m.imag), weight * (h.real * m.imag - h.imag * m.real)
            if score is not None:
                score[y, x] += complex(real + lift * m.real, imag + lift * m.imag)
            if exact_score is not None:
                exact_score[y, x] += complex(real, imag)
