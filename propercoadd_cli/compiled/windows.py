"""Reading a box of a file in one call. Each of Python's own reads would hand the GIL to another thread and wait."""

import os

import numpy as np

from propercoadd_cli.compiled import _loops


def read_rows(path: str, start: int, stride: int, out: np.ndarray, swap: bool = False) -> bool:
    """Fill the rows of `out` from byte `start` on, `stride` bytes apart. Returns whether the file held them all.

    `swap` turns the bytes of each value around, of which there must be four.
    """
    if stride < max(out.shape[1] * out.itemsize, 1) or (swap and out.itemsize != 4):
        raise ValueError(f"cannot read rows of {out.shape[1]} {out.dtype} every {stride} bytes")
    return bool(_loops.read_rows(_c_string(path), int(start), int(stride), swap, out.view(np.uint8)))


def find_runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The runs of equal flags other than 0, as rows (x0, x1, value), after the index at which each row's runs start."""
    starts = np.empty(len(flags) + 1, np.int64)
    return starts, _loops.find_runs(flags, starts).reshape(-1, 3)


def paint_runs(path: str, frame_height: int, x0: int, y0: int, flags: np.ndarray) -> int | None:
    """Fill `flags` with the box at (x0, y0), from a file that holds the two arrays of `find_runs`.

    Returns the number of pixels set, or None if the file cannot be read.
    """
    if not 0 <= y0 <= frame_height - len(flags):
        raise ValueError(f"{len(flags)} rows from {y0} on are not among {frame_height}")
    painted: int = _loops.paint_runs(_c_string(path), int(frame_height), int(x0), int(y0), flags)
    return None if painted < 0 else painted


def _c_string(path: str) -> np.ndarray:
    return np.frombuffer(os.fsencode(path) + b"\0", np.uint8)
