"""Between small centred stamps and the half-plane transforms of a cell."""

from functools import lru_cache

import numpy as np

from propercoadd_cli.compiled.fft import irfft2

_LARGEST_REMEMBERED = 400**2  # pixels; keeps the remembered transforms within 20 MB


def stamp_transform(stamp: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The transform of a stamp whose centre is put at the origin of an image of `shape`.

    Two small matrix products cost less than padding the stamp and transforming it all.
    """
    half = len(stamp) // 2
    lines = (np.asarray(stamp, np.float32) @ _waves(shape[1], half).view(np.float32)).view(np.complex64)
    up, down = lines[half + 1 :], lines[:half][::-1]
    even_and_odd = np.concatenate([lines[half : half + 1], up + down, -1j * (up - down)])
    return (_cosines_and_sines(shape[0], half) @ even_and_odd.view(np.float32)).view(np.complex64)


def remembered_transform(stamp: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """`stamp_transform` for a stamp that may be the same in every cell. The result is shared: never write to it."""
    if shape[0] * shape[1] > _LARGEST_REMEMBERED:
        return stamp_transform(stamp, shape)
    return _remembered(stamp.astype(np.float32).tobytes(), len(stamp), shape)


@lru_cache(maxsize=32)
def _remembered(stamp: bytes, side: int, shape: tuple[int, int]) -> np.ndarray:
    return stamp_transform(np.frombuffer(stamp, np.float32).reshape(side, side), shape)


def noise_spectrum(covariance: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The same for a stamp that a half turn leaves as it is, whose transform is real."""
    half, waves = len(covariance) // 2, _waves(shape[1], len(covariance) // 2)
    lines = np.asarray(covariance[half:], np.float32) @ waves
    lines[1:] *= 2
    return _cosines_and_sines(shape[0], half) @ np.concatenate([lines.real, lines[1:].imag])


def central_stamp(transform: np.ndarray, half: int) -> np.ndarray:
    """The inverse of `stamp_transform`: the pixels within `half` of the origin."""
    lags = np.arange(-half, half + 1)
    return irfft2(transform.copy())[np.ix_(lags, lags)]


@lru_cache(maxsize=64)
def _waves(side: int, half: int) -> np.ndarray:
    """[lag, frequency] along the last axis."""
    return np.exp(-2j * np.pi * np.outer(np.arange(-half, half + 1), np.fft.rfftfreq(side))).astype(np.complex64)


@lru_cache(maxsize=64)
def _cosines_and_sines(side: int, half: int) -> np.ndarray:
    """[frequency, term] along the first axis: the cosines of lags 0 to `half`, then the sines from 1 on."""
    angles = 2 * np.pi * np.outer(np.fft.fftfreq(side), np.arange(half + 1))
    return np.hstack([np.cos(angles), np.sin(angles[:, 1:])]).astype(np.float32)
