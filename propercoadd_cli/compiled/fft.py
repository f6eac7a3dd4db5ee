"""numpy's rfft2 and irfft2 in float32, for sides that `next_side` gives. On a cell they beat scipy's severalfold."""

from functools import cache
from itertools import count

import numpy as np

from propercoadd_cli.compiled import _loops


@cache
def next_side(least: int) -> int:
    """The first length from `least` on that can be transformed: a multiple of 8 with no prime factor above 5."""
    return next(side for side in count(max(least, 16)) if side % 8 == 0 and 30 ** side.bit_length() % side == 0)


def rfft2(image: np.ndarray) -> np.ndarray:
    rows, columns = image.shape
    spectrum = np.empty((rows, columns // 2 + 1), np.complex64)
    _loops.rfft2(np.ascontiguousarray(image, np.float32), *_plan(rows), *_plan(columns), spectrum)
    return spectrum


def irfft2(spectrum: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """`spectrum` is used up."""
    shape = len(spectrum), 2 * spectrum.shape[1] - 2
    image = np.empty(shape, np.float32) if out is None else out
    if image.shape != shape:
        raise ValueError(f"a spectrum of {spectrum.shape} is not that of an image of {image.shape}")
    _loops.irfft2(np.ascontiguousarray(spectrum, np.complex64), *_plan(shape[0]), *_plan(shape[1]), image)
    return image


@cache
def _plan(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The twiddle factors, and where in a line each result ends up."""
    if next_side(side) != side:
        raise ValueError(f"cannot transform a side of {side}")
    order, digits, run = np.zeros(side, np.intp), np.arange(side), side
    for radix in (4, 2, 3, 5):
        while run % radix == 0:
            run //= radix
            digits, lowest = np.divmod(digits, radix)
            order += lowest * run
    return np.exp(-2j * np.pi * np.arange(side) / side).astype(np.complex64), order
