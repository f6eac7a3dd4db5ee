"""Between small centred stamps and the half-plane transforms of a cell."""

from functools import lru_cache

import numpy as np

from propercoadd_cli.combine.lanes import WIDTH, larger, load, store
from propercoadd_cli.combine.transform import inverse
from propercoadd_cli.jit import compiled

_LARGEST_REMEMBERED = 400**2  # pixels; keeps the remembered transforms within 20 MB


@lru_cache(maxsize=64)
def _waves(size: int, half: int, is_real: bool) -> np.ndarray:
    """From lags -half..half to the frequencies of the last axis; and the same times i.

    A row holds real and imaginary parts in turn, or only the real ones.
    """
    waves = np.exp(-2j * np.pi * np.outer(np.arange(-half, half + 1), np.fft.rfftfreq(size)))
    both = np.array([waves, 1j * waves], np.complex64)
    return np.ascontiguousarray(both.real if is_real else both.view(np.float32))


@lru_cache(maxsize=64)
def _turns(size: int, half: int) -> np.ndarray:
    """The cosines and the sines of lags 0..half, at the first axis's frequencies from 0 to one beyond Nyquist's."""
    angles = 2 * np.pi * np.outer(np.arange(size // 2 + 2) / size, np.arange(half + 1))
    return np.array([np.cos(angles), np.sin(angles)], np.float32)


def stamp_transform(stamp: np.ndarray, shape: tuple[int, int], scale: float = 1.0) -> np.ndarray:
    """The transform of `scale` times a stamp whose centre is put at the origin of an image of `shape`.

    Summing the waves of its few pixels costs less than padding the stamp and transforming it all.
    """
    return _transform(stamp, shape, scale, -np.inf, is_real=False).view(np.complex64)


def remembered_transform(stamp: np.ndarray, shape: tuple[int, int], scale: float) -> np.ndarray:
    """`stamp_transform` for a stamp that is the same in every cell. The result is shared: never write to it."""
    if shape[0] * shape[1] > _LARGEST_REMEMBERED:
        return stamp_transform(stamp, shape, scale)
    return _remembered(stamp.astype(np.float32, copy=False).tobytes(), len(stamp), shape, scale)


@lru_cache(maxsize=32)
def _remembered(stamp: bytes, rows: int, shape: tuple[int, int], scale: float) -> np.ndarray:
    return stamp_transform(np.frombuffer(stamp, np.float32).reshape(rows, -1).copy(), shape, scale)


def noise_spectrum(covariance: np.ndarray, shape: tuple[int, int], scale: float, least: float) -> np.ndarray:
    """The power spectrum of noise with `scale` times this covariance stamp, and nowhere below `least`."""
    return _transform(covariance, shape, scale, least, is_real=True)


def central_stamp(transform: np.ndarray, shape: tuple[int, int], half: int) -> np.ndarray:
    """The inverse of `stamp_transform`: the pixels within `half` of the origin."""
    lags = np.arange(-half, half + 1)
    return inverse(transform.copy(), shape)[np.ix_(lags, lags)]


def _transform(stamp: np.ndarray, shape: tuple[int, int], scale: float, least: float, is_real: bool) -> np.ndarray:
    if min(shape) < 2 * WIDTH:
        raise ValueError(f"cannot transform a shape of {shape}")
    waves, turns = _waves(shape[1], stamp.shape[1] // 2, is_real), _turns(shape[0], len(stamp) // 2)
    transform = np.empty((shape[0], waves.shape[2]), np.float32)
    stamp = np.ascontiguousarray(stamp, np.float32)
    _sum_waves(stamp, np.float32(scale), np.float32(least), waves.ravel(), turns, transform.ravel())
    return transform


@compiled
def _sum_waves(
    stamp: np.ndarray, scale: np.float32, least: np.float32, waves: np.ndarray, turns: np.ndarray, transform: np.ndarray
) -> None:
    """The stamp's even and odd parts in y are transformed along x. A frequency in y and its negative share sums."""
    half, lags = len(stamp) // 2, stamp.shape[1]
    floats = len(waves) // (2 * lags)
    rows, strips = len(transform) // floats, (floats + WIDTH - 1) // WIDTH
    folded, zeros = np.empty(strips * (half + 1) * 2 * WIDTH, np.float32), np.zeros(WIDTH, np.float32)
    for strip in range(strips):
        x = min(strip * WIDTH, floats - WIDTH)
        for k in range(half + 1):
            even = odd = load(zeros, 0)
            for lag in range(lags):
                up, down = stamp[half + k, lag], stamp[half - k, lag]
                even = even + load(waves, lag * floats + x) * (up + down if k else up)
                odd = odd + load(waves, (lags + lag) * floats + x) * (down - up)
            store(folded, (strip * (half + 1) + k) * 2 * WIDTH, even * scale)
            store(folded, ((strip * (half + 1) + k) * 2 + 1) * WIDTH, odd * scale)
    for y in range(0, rows // 2 + 1, 2):  # two rows at a time, so that no sum waits for the one before
        cos, sin, next_cos, next_sin = turns[0, y], turns[1, y], turns[0, y + 1], turns[1, y + 1]
        for strip in range(strips):
            x, start = min(strip * WIDTH, floats - WIDTH), strip * (half + 1) * 2 * WIDTH
            a = b = c = d = load(zeros, 0)
            for k in range(half + 1):
                even, odd = load(folded, start + 2 * k * WIDTH), load(folded, start + (2 * k + 1) * WIDTH)
                a, b, c, d = a + even * cos[k], b + odd * sin[k], c + even * next_cos[k], d + odd * next_sin[k]
            store(transform, y * floats + x, a + b)
            store(transform, (rows - y if y else 0) * floats + x, a - b)
            store(transform, (y + 1) * floats + x, c + d)
            store(transform, (rows - y - 1) * floats + x, c - d)
    if least > -np.inf:
        lowest = load(np.full(WIDTH, least, np.float32), 0)
        for k in range(0, len(transform), WIDTH):
            at = min(k, len(transform) - WIDTH)
            store(transform, at, larger(load(transform, at), lowest))
