"""Reading a box of a frame at the cost of its own pixels, with no memory map and no file left open."""

from __future__ import annotations

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from propercoadd_cli.compiled.windows import find_runs, paint_runs, read_rows
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.planes import Encoding, Plane
from propercoadd_cli.model.box import Box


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

    def check(self, was_read: bool) -> None:
        """After a read: refuse what it gave if it fell short, or if the file is no longer the one that was measured."""
        try:
            if not was_read:
                os.close(os.open(self.path, os.O_RDONLY))  # for the reason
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
        return cls.copy_of(values, scratch)

    @classmethod
    def copy_of(cls, values: np.ndarray, scratch: Path) -> Raster:
        return cls(_File.holding(scratch, values), 0, values.shape[1], Encoding(values.dtype.str))

    def read(self, box: Box, dtype: type[np.generic] = np.float32) -> np.ndarray:
        is_single = dtype is np.float32 and self.encoding.is_single  # the usual case needs no copy
        stored = np.empty(box.shape, np.float32 if is_single else self.encoding.dtype)
        start, stride = self.offset + (box.y0 * self.width + box.x0) * stored.itemsize, self.width * stored.itemsize
        swap = is_single and not np.dtype(self.encoding.dtype).isnative
        self.file.check(read_rows(self.file.path, start, stride, stored, swap))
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
        return cls(_File.holding(scratch, *find_runs(flags)), len(flags))

    def read(self, box: Box) -> np.ndarray | None:
        flags = np.empty(box.shape, np.uint8)
        painted = paint_runs(self.file.path, self.height, box.x0, box.y0, flags)
        if painted is None:  # the file is ours alone, so nothing else can be wrong with it
            self.file.check(was_read=False)
        return flags if painted else None


def check_box(box: Box, shape: tuple[int, int]) -> None:
    """A box that overhangs would be filled with the bytes of other rows."""
    if box.overlap(Box.of(shape)) != box:
        raise ValueError(f"{box} is not inside a frame of shape {shape}")
