"""Reading a box of a frame at the cost of its own pixels, with no memory map and no file left open."""

from __future__ import annotations

import os
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numba import types

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.planes import Encoding, Plane
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.scan import find_above

# A whole read is one compiled call: each of Python's own would hand the GIL to another thread and wait for it.
_open: Any = types.ExternalFunction("open", types.intc(types.uintp, types.intc))
_close: Any = types.ExternalFunction("close", types.intc(types.intc))
_pread: Any = types.ExternalFunction("pread", types.intp(types.intc, types.uintp, types.uintp, types.int64))
_READ_ONLY = os.O_RDONLY | os.O_CLOEXEC
_CHEAP_GAP = 2**13  # bytes between a box's rows; to read so many takes less time than another call
_READ_BYTES = 2**17  # at a time then, which stay in the cache


@dataclass(frozen=True)
class _File:
    path: str
    modified: int  # nanoseconds

    @classmethod
    def of(cls, path: Path | str) -> _File:
        return cls(os.path.abspath(path), os.stat(path).st_mtime_ns)

    @classmethod
    def holding(cls, scratch: Path, *arrays: np.ndarray) -> _File:
        try:
            with tempfile.NamedTemporaryFile(dir=scratch, suffix=".raw", delete=False) as file:
                for array in arrays:
                    file.write(array.data)
        except OSError as error:
            raise CoaddError(f"{scratch}: cannot write there: {error.strerror}. Name another --scratch.") from None
        return cls.of(file.name)

    @cached_property
    def c_path(self) -> np.ndarray:
        return np.frombuffer(os.fsencode(self.path) + b"\0", np.uint8)

    def check(self, was_read: bool) -> None:
        """After a read: refuse what it gave if it fell short, or if the file is no longer the one that was measured."""
        try:
            if not was_read:
                os.close(os.open(self.path, _READ_ONLY))  # for the reason
            elif os.stat(self.path).st_mtime_ns == self.modified:
                return
        except OSError as error:
            raise CoaddError(f"{self.path}: can no longer be read: {error.strerror}.") from None
        raise CoaddError(f"{self.path}: changed or became unreadable during the run. Run again.")


@dataclass(frozen=True)
class Raster:
    """An uncompressed array in a file."""

    file: _File
    offset: int
    width: int
    encoding: Encoding

    @classmethod
    def of(cls, plane: Plane, values: np.ndarray, scratch: Path) -> Raster:
        """The plane where it lies or, if it cannot be read in parts, a copy of its `values` in `scratch`."""
        if plane.is_plain and plane.encoding.softening is None:
            return cls(_File.of(plane.path), plane.offset, plane.shape[1], plane.encoding)
        return cls(_File.holding(scratch, values), 0, plane.shape[1], Encoding(values.dtype.str))

    def read(self, box: Box, dtype: type[np.generic] = np.float32) -> np.ndarray:
        is_single = dtype is np.float32 and self.encoding.is_single  # the usual case needs no copy
        stored = np.empty(box.shape, np.float32 if is_single else self.encoding.dtype)
        start, stride = self.offset + (box.y0 * self.width + box.x0) * stored.itemsize, self.width * stored.itemsize
        swap = is_single and not np.dtype(self.encoding.dtype).isnative
        self.file.check(_read_rows(self.file.c_path, int(start), stride, swap, stored.view(np.uint8)))
        return stored if is_single else self.encoding.decode(stored, np.empty(box.shape, dtype))


@dataclass(frozen=True)
class FlagRuns:
    """A frame's flags in a scratch file: where each row's runs start, then the runs as (x0, x1, value).

    Flagged pixels are few, so a box costs two short reads, whatever masks and weights the flags came from.
    """

    file: _File
    height: int

    @classmethod
    def of(cls, flags: np.ndarray, scratch: Path) -> FlagRuns:
        starts = np.empty(len(flags) + 1, np.int64)
        runs = np.empty((np.count_nonzero(flags), 3), np.int32)  # only the pages that are written take memory
        _find_runs(flags, starts, runs)
        return cls(_File.holding(scratch, starts, runs[: starts[-1]]), len(flags))

    def read(self, box: Box) -> np.ndarray | None:
        flags = np.empty(box.shape, np.uint8)
        painted = _paint_runs(self.file.c_path, self.height, int(box.x0), int(box.y0), flags)
        if painted < 0:  # the file is ours alone, so nothing else can be wrong with it
            self.file.check(was_read=False)
        return flags if painted else None


def check_box(box: Box, shape: tuple[int, int]) -> None:
    """A box that overhangs would be filled with the bytes of other rows."""
    if box.overlap(Box.of(shape)) != box:
        raise ValueError(f"{box} is not inside a frame of shape {shape}")


@compiled
def _read_rows(path: np.ndarray, start: int, stride: int, swap: bool, out: np.ndarray) -> bool:
    """`swap` turns each four bytes around. Rows that lie close together are read in one call."""
    height, length = out.shape
    descriptor = _open(path.ctypes.data, _READ_ONLY)
    if descriptor < 0:
        return False
    step = max(_READ_BYTES // stride, 1) if stride - length <= _CHEAP_GAP else 1
    block, first = np.empty((step - 1) * stride + length, np.uint8), 0
    while first < height:
        rows = min(step, height - first)
        size = (rows - 1) * stride + length
        if _pread(descriptor, block.ctypes.data, size, start + first * stride) != size:
            break
        for row in range(rows):
            _copy(block[row * stride : row * stride + length], swap, out[first + row])
        first += rows
    _close(descriptor)
    return first == height


@compiled
def _copy(source: np.ndarray, swap: bool, target: np.ndarray) -> None:
    if swap:
        words, swapped = source.view(np.uint32), target.view(np.uint32)
        for x in range(len(words)):
            word = words[x]
            swapped[x] = word << 24 | (word & 0xFF00) << 8 | word >> 8 & 0xFF00 | word >> 24
    else:
        for x in range(len(source)):
            target[x] = source[x]


@compiled
def _find_runs(flags: np.ndarray, starts: np.ndarray, runs: np.ndarray) -> None:
    height, width = flags.shape
    count, places = 0, np.empty(width, np.intp)
    for y in range(height):
        starts[y] = count
        row = flags[y]
        for k in range(find_above(row, np.uint8(0), places)):
            x = places[k]
            if x == 0 or row[x - 1] != row[x]:
                runs[count, 0], runs[count, 2] = x, row[x]
                count += 1
            runs[count - 1, 1] = x + 1
    starts[height] = count


@compiled
def _paint_runs(path: np.ndarray, frame_height: int, x0: int, y0: int, flags: np.ndarray) -> int:
    """Returns the number of pixels set, or -1 if the file cannot be read."""
    height, width = flags.shape
    descriptor, starts = _open(path.ctypes.data, _READ_ONLY), np.empty(height + 1, np.int64)
    if descriptor < 0:
        return -1
    was_read = _pread(descriptor, starts.ctypes.data, 8 * (height + 1), 8 * y0) == 8 * (height + 1)
    first, count = (starts[0], starts[height] - starts[0]) if was_read else (0, 0)
    runs = np.empty((count, 3), np.int32)
    was_read &= _pread(descriptor, runs.ctypes.data, 12 * count, 8 * (frame_height + 1) + 12 * first) == 12 * count
    _close(descriptor)
    if not was_read:
        return -1
    painted = 0
    for y in range(height):
        for x in range(width):
            flags[y, x] = 0
        for run in range(starts[y] - first, starts[y + 1] - first):
            for x in range(max(runs[run, 0] - x0, 0), min(runs[run, 1] - x0, width)):
                flags[y, x] = runs[run, 2]
                painted += 1
    return painted
