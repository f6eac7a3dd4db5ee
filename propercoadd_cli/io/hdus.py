"""The HDUs of a FITS file: their headers, and where their data lie."""

from __future__ import annotations

import bz2
import gzip
import lzma
import math
import os
import stat
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.cards import BLOCK, Cards, split_cards
from propercoadd_cli.io.limits import MAX_HDUS, MAX_HEADER_CARDS, MAX_UNPACKED_BYTES

_UNPACKERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BITPIX = (8, 16, 32, 64, -32, -64)
_MAX_AXES = 999  # as the standard has it
_SKIP_STEP = 2**20
_COPY_AGAIN = "copy or download it again"


class Unreadable(CoaddError):
    """A fault in a file. The message follows the file's name, which the caller knows best."""


@dataclass(frozen=True)
class Hdu:
    """One HDU. A tile-compressed image is described as the image, not as the table that holds it."""

    path: Path
    index: int
    cards: Cards
    offset: int  # of the data, in the unpacked file
    size: int  # of the data, bytes
    axes: tuple[int, ...]  # of an image, fastest first; empty for a table
    bitpix: int
    is_tiled: bool
    is_packed: bool  # the whole file is compressed

    @property
    def name(self) -> str:
        return self.cards.text("EXTNAME").upper()

    @property
    def version(self) -> int:
        return self.cards.integer("EXTVER") or 1

    @property
    def shape(self) -> tuple[int, ...]:
        """Slowest axis first, without axes of length one."""
        return tuple(length for length in reversed(self.axes) if length != 1)

    @property
    def is_image(self) -> bool:
        return len(self.shape) >= 2 and 0 not in self.shape

    @property
    def is_table(self) -> bool:
        return self.cards.text("XTENSION") == "BINTABLE" and not self.is_tiled


@contextmanager
def open_fits(path: Path) -> Iterator[BufferedIOBase]:
    """The file's bytes, unpacked if need be, whatever its suffix."""
    try:
        mode = os.stat(path).st_mode
        if not stat.S_ISREG(mode):
            raise Unreadable("is a folder, not a file" if stat.S_ISDIR(mode) else "is not a regular file")
        with open(path, "rb") as file:
            magic = file.peek(8)
            unpacker = next((opener for start, opener in _UNPACKERS.items() if magic.startswith(start)), None)
            if unpacker is None:
                yield file
            else:
                with unpacker(file) as unpacked:  # type: ignore[operator]
                    yield unpacked
    except (FileNotFoundError, NotADirectoryError):
        raise Unreadable("does not exist") from None
    except EOFError:
        raise Unreadable(f"is truncated; {_COPY_AGAIN}") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None)
        raise Unreadable(f"cannot be read: {cause}" if cause else f"is damaged ({error}); {_COPY_AGAIN}") from None


def read_hdus(path: Path) -> list[Hdu]:
    """Every header of a file, once it is certain that the file holds the data that they claim."""
    return list(_walk(path))


def holds_only_tables(path: Path) -> bool:
    """A frame is read no further than its first image's header. A damaged file is left to its reader."""
    has_table = False
    try:
        for hdu in _walk(path):
            if hdu.is_image:
                return False
            has_table |= hdu.cards.text("XTENSION") in ("BINTABLE", "TABLE")
    except Unreadable:
        return False
    return has_table


def _walk(path: Path) -> Iterator[Hdu]:
    if "\0" in str(path):
        raise Unreadable("does not exist")
    with open_fits(path) as file:
        is_packed, index = isinstance(file, gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile), 0
        while (cards := _read_header(file, index)) is not None:
            if index == MAX_HDUS:
                raise Unreadable(f"has more HDUs than the limit of {MAX_HDUS}")
            hdu = _describe(path, index, cards, file.tell(), is_packed)
            yield hdu
            _pass_data(file, hdu)
            index += 1


def select(hdus: Sequence[Hdu], extension: str) -> list[Hdu]:
    """The HDUs that "2", "SCI" or "SCI,2" names."""
    name, _, version = (part.strip() for part in extension.strip("[] ").upper().partition(","))
    if name.isdecimal() and not version:
        found = [hdu for hdu in hdus if str(hdu.index) == (name.lstrip("0") or "0")]
    else:
        found = [hdu for hdu in hdus if name in names_of(hdu) and version in ("", str(hdu.version))]
    if not found:
        raise Unreadable(f"has no extension [{extension.strip('[]')}]; it has {listing(hdus)}")
    return found


def is_coadd(hdus: Sequence[Hdu]) -> bool:
    return "PCFORMAT" in hdus[0].cards


def is_speckle_coadd(hdus: Sequence[Hdu]) -> bool:
    return "PCSPECKL" in hdus[0].cards


def names_of(hdu: Hdu) -> list[str]:
    """EXTNAME, and what other pipelines use in its place."""
    names = [hdu.cards.text(keyword).upper() for keyword in ("EXTNAME", "EXTTYPE", "DES_EXT")]
    return [name for name in names if name] + ["PRIMARY"] * (hdu.index == 0)


def label(hdu: Hdu, hdus: Sequence[Hdu]) -> str:
    """The shortest text that picks this HDU alone."""
    name = next(iter(names_of(hdu)), "")
    if name and not name.isdecimal() and not set(name) & set("[],"):
        namesakes = [other.version for other in hdus if name in names_of(other)]
        if len(namesakes) == 1:
            return name
        if namesakes.count(hdu.version) == 1:
            return f"{name},{hdu.version}"
    return str(hdu.index)


def listing(hdus: Sequence[Hdu], most: int = 8) -> str:
    names = [f"[{hdu.index}] {hdu.name}".strip() for hdu in hdus[:most]]
    return ", ".join(names + ["..."] * (len(hdus) > most))


def _read_header(file: BufferedIOBase, index: int) -> Cards | None:
    block = file.read(BLOCK)
    if index == 0 and not block.startswith(b"SIMPLE"):
        raise Unreadable("is not a FITS file" if block else "is empty")
    if index > 0 and not (block and b"XTENSION".startswith(block[:8])):
        return None  # the standard lets other records follow the last HDU
    lines: list[str] = []
    while len(lines) < MAX_HEADER_CARDS:
        for line in split_cards(block.decode("latin-1")):
            if line.startswith("END") and not line[3:8].strip(" \0"):
                return Cards.parse(lines)
            lines.append(line)
        if len(block) < BLOCK:
            raise Unreadable(f"is truncated or damaged: header {index} has no END; {_COPY_AGAIN}")
        block = file.read(BLOCK)
    raise Unreadable(f"has no END in header {index} within the limit of {MAX_HEADER_CARDS} cards")


def _describe(path: Path, index: int, cards: Cards, offset: int, is_packed: bool) -> Hdu:
    def count(keyword: str, most: float = math.inf) -> int:
        value = cards.integer(keyword)
        if value is None or not 0 <= value <= most:
            raise Unreadable(f"is damaged: header {index} has no valid {keyword}")
        return value

    def array(prefix: str) -> tuple[int, tuple[int, ...]]:
        bitpix = cards.integer(prefix + "BITPIX")
        if bitpix is None or bitpix not in _BITPIX:
            raise Unreadable(f"is damaged: header {index} has no valid {prefix}BITPIX")
        return bitpix, tuple(count(f"{prefix}NAXIS{axis + 1}") for axis in range(count(prefix + "NAXIS", _MAX_AXES)))

    bitpix, axes = array("")
    heap = count("PCOUNT") if index and "PCOUNT" in cards else 0
    size = abs(bitpix) // 8 * (math.prod(axes) + heap) if axes else 0
    is_tiled = index > 0 and cards.text("ZIMAGE") == "T"
    if is_tiled:
        bitpix, axes = array("Z")
    elif index and cards.text("XTENSION").upper() not in ("IMAGE", "IUEIMAGE"):
        axes = ()
    return Hdu(path, index, cards, offset, size, axes, bitpix, is_tiled, is_packed)


def _pass_data(file: BufferedIOBase, hdu: Hdu) -> None:
    """Go to the next header. The last HDU's padding may be missing, but none of its data."""
    padded = hdu.size + -hdu.size % BLOCK
    if not hdu.is_packed:
        held = os.fstat(file.fileno()).st_size - hdu.offset
    elif hdu.offset + hdu.size > MAX_UNPACKED_BYTES:
        raise Unreadable(f"would unpack to more than the limit of {MAX_UNPACKED_BYTES // 2**30} GiB")
    else:
        held = 0
        while held < padded and (chunk := file.read(min(_SKIP_STEP, padded - held))):
            held += len(chunk)
    if held < hdu.size:
        claim = " x ".join(map(str, hdu.axes)) + " pixels" if hdu.axes and not hdu.is_tiled else f"{hdu.size} bytes"
        raise Unreadable(
            f"is truncated: header {hdu.index} claims {claim[:60]}, but only {held} bytes follow it; {_COPY_AGAIN}"
        )
    if not hdu.is_packed:
        file.seek(hdu.offset + padded)
