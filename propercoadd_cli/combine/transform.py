"""scipy's rfft2 and irfft2 for a cell, in float32.

Transforms are most of a coadd's work, and scipy's are built for the narrowest vector registers. These run sixteen rows
or eight columns side by side. Sides must be at least 32, and have no prime factor above 5.
"""

from functools import cache
from itertools import count
from math import cos, pi, sin

import numpy as np

from propercoadd_cli.combine.lanes import WIDTH, load, store, times_i, transpose
from propercoadd_cli.jit import compiled

_ONE, _HALF, _SIN_THIRD = np.float32(1), np.float32(0.5), np.float32(sin(2 * pi / 3))
_COS_FIFTH, _COS_TWO_FIFTHS = np.float32(cos(2 * pi / 5)), np.float32(cos(4 * pi / 5))
_SIN_FIFTH, _SIN_TWO_FIFTHS = np.float32(sin(2 * pi / 5)), np.float32(sin(4 * pi / 5))

Axis = tuple[np.ndarray, np.ndarray, np.ndarray]  # radices, twiddle factors, and where in a line each result ends up
Plan = tuple[Axis, Axis]  # for the columns and the rows


def forward(image: np.ndarray) -> np.ndarray:
    rows, columns = image.shape
    spectrum = np.empty((rows, columns // 2 + 1), np.complex64)
    forward_into(np.ascontiguousarray(image, np.float32), plan_for(image.shape), spectrum)
    return spectrum


def inverse(spectrum: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """`spectrum` is used up."""
    rows, columns = shape
    if spectrum.shape != (rows, columns // 2 + 1):
        raise ValueError(f"a spectrum of {spectrum.shape} is not that of an image of {shape}")
    image = np.empty(shape, np.float32)
    inverse_into(np.ascontiguousarray(spectrum, np.complex64), plan_for(shape), image)
    return image


@cache
def next_side(least: int) -> int:
    """The first length from `least` on that has no prime factor above 5."""
    return next(size for size in count(least) if not 30 ** size.bit_length() % size)


def plan_for(shape: tuple[int, ...]) -> Plan:
    return _axis(shape[0]), _axis(shape[1])


@cache
def _axis(size: int) -> Axis:
    if size < 2 * WIDTH or next_side(size) != size:
        raise ValueError(f"cannot transform a side of {size}")
    radices, places, digits, left = [], np.zeros(size, np.intp), np.arange(size), size
    while left > 1:
        radices.append(next(radix for radix in (4, 5, 3, 2) if left % radix == 0))
        left //= radices[-1]
        digits, lowest = np.divmod(digits, radices[-1])
        places += lowest * left * WIDTH
    return np.array(radices), np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64), places


@compiled
def forward_into(image: np.ndarray, plan: Plan, spectrum: np.ndarray) -> None:
    """For compiled code. Nothing is checked."""
    work, flat = _work(max(image.shape)), spectrum.ravel().view(np.float32)
    _rows_forward(image.ravel(), plan[1], flat, work)
    _columns(flat, plan[0], np.intp(1), work)


@compiled
def inverse_into(spectrum: np.ndarray, plan: Plan, image: np.ndarray) -> None:
    """For compiled code. Nothing is checked."""
    work, flat = _work(max(image.shape)), spectrum.ravel().view(np.float32)
    _columns(flat, plan[0], np.intp(-1), work)
    _rows_inverse(flat, plan[1], image.ravel(), work)


@compiled
def _work(side: int) -> np.ndarray:
    """Two lines of lanes, each starting on a cache line."""
    length = 2 * side * WIDTH
    spare = np.empty(length + WIDTH, np.float32)
    start = WIDTH - np.intp(spare.ctypes.data) // 4 % WIDTH
    return spare[start : start + length]


@compiled
def _line(work: np.ndarray, start: np.intp, axis: Axis) -> None:
    """Cooley and Tukey's transform. It works in place, so that a cell's line stays within the fastest cache."""
    radices, twiddles, _ = axis
    size = left = len(twiddles)
    for radix in radices:
        done, left = size // left, left // radix
        if radix == 4:
            _fours(work, start, twiddles, done, left)
        elif radix == 5:
            _fives(work, start, twiddles, done, left)
        elif radix == 3:
            _threes(work, start, twiddles, done, left)
        else:
            _twos(work, start, twiddles, done, left)


@compiled
def _twos(work: np.ndarray, start: np.intp, twiddles: np.ndarray, done: int, left: int) -> None:
    """One pass, which splits each of `done` runs into parts `left` long. The first of a part needs no twiddle."""
    apart = left * WIDTH
    for p in range(left):
        u = twiddles[np.uintp(p * done)]
        for q in range(done):
            at = start + p * WIDTH + q * 2 * apart
            a, b = load(work, at), load(work, at + apart)
            store(work, at, a + b)
            store(work, at + apart, (a - b) * u if p else a - b)


@compiled
def _threes(work: np.ndarray, start: np.intp, twiddles: np.ndarray, done: int, left: int) -> None:
    apart = left * WIDTH
    for p in range(left):
        u, v = twiddles[np.uintp(p * done)], twiddles[np.uintp(2 * p * done)]
        for q in range(done):
            at = start + p * WIDTH + q * 3 * apart
            a, b, c = load(work, at), load(work, at + apart), load(work, at + 2 * apart)
            even, odd = a - (b + c) * _HALF, times_i(c - b, _SIN_THIRD)
            store(work, at, a + (b + c))
            b, c = even + odd, even - odd
            if p:
                b, c = b * u, c * v
            store(work, at + apart, b)
            store(work, at + 2 * apart, c)


@compiled
def _fours(work: np.ndarray, start: np.intp, twiddles: np.ndarray, done: int, left: int) -> None:
    apart = left * WIDTH
    for p in range(left):
        u, v, w = twiddles[np.uintp(p * done)], twiddles[np.uintp(2 * p * done)], twiddles[np.uintp(3 * p * done)]
        for q in range(done):
            at = start + p * WIDTH + q * 4 * apart
            a, b = load(work, at), load(work, at + apart)
            c, d = load(work, at + 2 * apart), load(work, at + 3 * apart)
            store(work, at, (a + c) + (b + d))
            b, c, d = (a - c) + times_i(d - b, _ONE), (a + c) - (b + d), (a - c) + times_i(d - b, -_ONE)
            if p:
                b, c, d = b * u, c * v, d * w
            store(work, at + apart, b)
            store(work, at + 2 * apart, c)
            store(work, at + 3 * apart, d)


@compiled
def _fives(work: np.ndarray, start: np.intp, twiddles: np.ndarray, done: int, left: int) -> None:
    apart = left * WIDTH
    for p in range(left):
        u, v = twiddles[np.uintp(p * done)], twiddles[np.uintp(2 * p * done)]
        w, z = twiddles[np.uintp(3 * p * done)], twiddles[np.uintp(4 * p * done)]
        for q in range(done):
            at = start + p * WIDTH + q * 5 * apart
            a, b, c = load(work, at), load(work, at + apart), load(work, at + 2 * apart)
            d, e = load(work, at + 3 * apart), load(work, at + 4 * apart)
            outer, inner, odd_outer, odd_inner = b + e, c + d, e - b, d - c
            store(work, at, a + outer + inner)
            even = a + outer * _COS_FIFTH + inner * _COS_TWO_FIFTHS
            odd = times_i(odd_outer, _SIN_FIFTH) + times_i(odd_inner, _SIN_TWO_FIFTHS)
            b, e = even + odd, even - odd
            even = a + outer * _COS_TWO_FIFTHS + inner * _COS_FIFTH
            odd = times_i(odd_outer, _SIN_TWO_FIFTHS) - times_i(odd_inner, _SIN_FIFTH)
            c, d = even + odd, even - odd
            if p:
                b, c, d, e = b * u, c * v, d * w, e * z
            store(work, at + apart, b)
            store(work, at + 2 * apart, c)
            store(work, at + 3 * apart, d)
            store(work, at + 4 * apart, e)


@compiled
def _rows_forward(image: np.ndarray, axis: Axis, spectrum: np.ndarray, work: np.ndarray) -> None:
    """Two real rows make one complex one. The last block of rows, or of columns, overlaps the one before it."""
    places, square = axis[2], len(work) // 2
    size = len(places)
    rows, floats = len(image) // size, 2 * (size // 2 + 1)
    for first in range(0, rows, WIDTH):
        y = min(first, rows - WIDTH)
        for start in range(0, size, WIDTH):
            x = min(start, size - WIDTH)
            transpose(image, y * size + x, size, work, x * WIDTH, WIDTH)
        _line(work, np.intp(0), axis)
        for start in range(0, floats, WIDTH):
            x = min(start, floats - WIDTH)
            for step in range(WIDTH // 2):
                k = x // 2 + step
                up, down = load(work, places[np.uintp(k)]), load(work, places[np.uintp(size - k if k else 0)])
                store(work, square + 2 * step * WIDTH, (up + down) * _HALF)
                store(work, square + (2 * step + 1) * WIDTH, times_i(down - up, _HALF))
            transpose(work, square, WIDTH, spectrum, y * floats + x, floats)


@compiled
def _rows_inverse(spectrum: np.ndarray, axis: Axis, image: np.ndarray, work: np.ndarray) -> None:
    places, square = axis[2], len(work) // 2
    size = len(places)
    rows, floats, scale = len(image) // size, 2 * (size // 2 + 1), np.float32(1 / len(image))
    for first in range(0, rows, WIDTH):
        y = min(first, rows - WIDTH)
        for start in range(0, floats, WIDTH):
            x = min(start, floats - WIDTH)
            transpose(spectrum, y * floats + x, floats, work, square, WIDTH)
            for step in range(WIDTH // 2):
                k, real = x // 2 + step, load(work, square + 2 * step * WIDTH) * scale
                if k == 0 or 2 * k == size:
                    store(work, k * WIDTH, real)
                else:  # in reverse order, which makes the forward transform the inverse
                    imaginary = times_i(load(work, square + (2 * step + 1) * WIDTH), scale)
                    store(work, k * WIDTH, real - imaginary)
                    store(work, (size - k) * WIDTH, real + imaginary)
        _line(work, np.intp(0), axis)
        for start in range(0, size, WIDTH):
            x = min(start, size - WIDTH)
            for step in range(WIDTH):
                store(work, square + step * WIDTH, load(work, places[np.uintp(x + step)]))
            transpose(work, square, WIDTH, image, y * size + x, size)


@compiled
def _columns(spectrum: np.ndarray, axis: Axis, direction: np.intp, work: np.ndarray) -> None:
    """In place. Each strip is read before the one to its left is written, since the last two may overlap."""
    places, line = axis[2], len(work) // 2
    size = len(places)
    floats, behind = len(spectrum) // size, -1
    for strip in range((floats + WIDTH - 1) // WIDTH + 1):
        x, base = min(strip * WIDTH, floats - WIDTH), strip % 2 * line
        is_strip = strip * WIDTH < floats
        for y in range(size):
            if is_strip:
                store(work, base + (y if direction > 0 or y == 0 else size - y) * WIDTH, load(spectrum, y * floats + x))
            if strip:
                store(spectrum, y * floats + behind, load(work, line - base + places[y]))
        if is_strip:
            _line(work, np.intp(base), axis)
        behind = x
