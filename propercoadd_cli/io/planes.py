"""An array in a FITS file: how its stored numbers become values, and reading all of it."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from propercoadd_cli.compiled.windows import read_rows
from propercoadd_cli.io.cards import BLOCK, CARD_LENGTH
from propercoadd_cli.io.hdus import Hdu, Unreadable, open_fits
from propercoadd_cli.io.limits import MAX_FRAME_PIXELS, MAX_TABLE_BYTES

_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_STRIP_BYTES = 2**21  # few calls a frame, yet a strip stays in the cache while it is converted, checked and hashed
_HALF_STEP = 0.501  # the most that quantizing moves a value, in steps, with room for rounding
_TABLE_LAYOUT = re.compile(r"BITPIX|NAXIS[12]?|[PG]COUNT|TFIELDS|THEAP|T(TYPE|FORM|DIM|SCAL|ZERO)\d+")
_COLUMN_FORMAT = re.compile(r"TFORM\d+")
_TILE_LAYOUT = re.compile(r"Z(IMAGE|CMPTYPE|BITPIX|QUANTIZ|DITHER0|SCALE|ZERO|BLANK|NAXIS\d*|(TILE|NAME|VAL)\d+)")
_TEXT_KEYWORDS = re.compile(r"T(TYPE|FORM|DIM)\d+|ZCMPTYPE|ZQUANTIZ|ZNAME\d+")

_Layout = tuple[tuple[str, str | float], ...]


@dataclass(frozen=True)
class Encoding:
    dtype: str
    scale: float = 1.0
    zero: float = 0.0
    blank: int | None = None
    softening: tuple[float, float] | None = None  # BSOFTEN and BOFFSET of Pan-STARRS' asinh code

    @property
    def is_single(self) -> bool:
        """The stored numbers are the values, as float32."""
        return self.dtype[1:] == "f4" and (self.scale, self.zero, self.blank, self.softening) == (1, 0, None, None)

    def decode(self, stored: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Put the values into the float array `out`, with NaN for BLANK."""
        stored = self._with_own_sign(stored)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.scale == 1 and self.zero == 0 and self.softening is None:
                out[...] = stored
            elif self.scale == 1 and self.zero == 2**15 and self.softening is None and stored.itemsize == 2:
                np.add(stored, np.float32(self.zero), out=out)  # exact in single precision
            elif self.softening is None:
                out[...] = self._scaled(stored)
            else:
                soften, offset = self.softening
                out[...] = offset + 2 * soften * np.sinh(0.4 * math.log(10) * self._scaled(stored))
        if self.blank is not None:
            out[stored == self.blank] = np.nan
        return out

    def whole_numbers(self, stored: np.ndarray, nan_is_zero: bool = False) -> np.ndarray:
        """The values as unsigned integers that keep every bit. Fractions, NaN and BLANK get all bits set."""
        stored = self._with_own_sign(stored)
        if stored.dtype.kind in "iu" and self.scale == 1 and self.zero in (0, 2 ** (8 * stored.itemsize - 1)):
            bits = stored.astype(f"u{stored.itemsize}")
            if self.zero:
                bits ^= bits.dtype.type(int(self.zero))
            if self.blank is not None and self.blank + self.zero != 0:
                bits[stored == self.blank] = np.iinfo(bits.dtype).max
            return bits
        values = self.decode(stored, np.empty(stored.shape))
        if nan_is_zero:
            values[np.isnan(values)] = 0
        return np.where((values == np.rint(values)) & (abs(values) < 2**63), values, -1).astype("i8").view("u8")

    def _with_own_sign(self, stored: np.ndarray) -> np.ndarray:
        return stored.astype(np.uint16, copy=False) if self.dtype == ">u2" else stored  # astropy gives it as signed

    def _scaled(self, stored: np.ndarray) -> np.ndarray:
        if stored.dtype.kind == "i" and self.zero == 2**63:  # unsigned: the sum would lose every small value
            return (stored.astype("u8") ^ np.uint64(2**63)) * self.scale
        return stored.astype(np.float64) * self.scale + self.zero


@dataclass(frozen=True)
class Plane:
    """Where an image lies in a file. It is small and can be pickled."""

    path: Path
    offset: int
    size: int
    shape: tuple[int, int]
    encoding: Encoding
    is_packed: bool
    tiling: _Layout  # the cards of the table that holds the tiles; empty for a plain image

    @classmethod
    def of(cls, hdu: Hdu) -> Plane:
        shape = hdu.shape if len(hdu.shape) >= 2 else (math.prod(hdu.axes[1:]), hdu.axes[0])
        if math.prod(shape) > MAX_FRAME_PIXELS:
            raise Unreadable(f"has {describe_shape(shape)} pixels, over the limit of {MAX_FRAME_PIXELS:,}; cut it up")
        if hdu.is_tiled:
            _check_tiles(hdu)
        tiling = _layout(hdu) if hdu.is_tiled else ()
        rows, columns = shape
        return cls(hdu.path.absolute(), hdu.offset, hdu.size, (rows, columns), _encoding(hdu), hdu.is_packed, tiling)

    @property
    def is_plain(self) -> bool:
        """Any part of it can be read without the rest."""
        return not self.is_packed and not self.tiling

    def spans(self) -> list[slice]:
        """The rows of each strip. Work that goes by strips needs no temporary of the frame's size."""
        height, width = self.shape
        step = max(1, _STRIP_BYTES // (width * np.dtype(self.encoding.dtype).itemsize))
        return [slice(start, min(start + step, height)) for start in range(0, height, step)]

    def strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The stored numbers, some rows at a time. A strip is valid until the next is asked for."""
        spans = self.spans()
        if self.tiling:
            stored = self._untile()
            yield from ((rows, stored[rows]) for rows in spans)
            return
        buffer = np.empty((spans[0].stop, self.shape[1]), self.encoding.dtype)
        with open_fits(self.path) as file:
            file.seek(self.offset)
            for rows in spans:
                strip = buffer[: rows.stop - rows.start]
                if file.readinto(strip.view(np.uint8).data) != strip.nbytes:
                    raise EOFError
                yield rows, strip

    def values(self, dtype: type[np.generic] = np.float64) -> np.ndarray:
        values = np.empty(self.shape, dtype)
        for _ in self.fill(values):
            pass
        return values

    def fill(self, values: np.ndarray) -> Iterator[slice]:
        """Put the values into a float array, and give each strip's rows while they are still in the cache."""
        if not (self.is_plain and self.encoding.is_single and values.dtype == np.float32):
            for rows, stored in self.strips():
                self.encoding.decode(stored, values[rows])
                yield rows
            return
        stride, swap = values.strides[0], not np.dtype(self.encoding.dtype).isnative
        with open_fits(self.path):  # which names the cause of a failure
            for rows in self.spans():  # the usual case needs no buffer, whose fresh pages are dear
                if not read_rows(str(self.path), self.offset + rows.start * stride, stride, values[rows], swap):
                    raise EOFError
                yield rows

    def dither(self) -> np.ndarray | None:
        """For each row, how far lossy compression may have moved a zero. None where zeros were kept."""
        cards = dict(self.tiling)
        if cards.get("ZQUANTIZ") not in ("SUBTRACTIVE_DITHER_1", "NO_DITHER") or "ZSCALE" not in cards.values():
            return None
        if cards.get("ZNAXIS2") != self.shape[0]:
            return None  # an axis of length one comes first, so tiles do not follow rows
        table = _parse_table(self.tiling, _read_bytes(self.path, self.offset, self.size), ("ZSCALE",))
        height = int(cards.get("ZTILE2", 1))
        steps = table["ZSCALE"].reshape(math.ceil(self.shape[0] / height), -1).max(axis=1)
        return np.repeat(_HALF_STEP * steps, height)[: self.shape[0], None].astype(np.float32)

    def _untile(self) -> np.ndarray:
        data = _in_memory(self.tiling, _read_bytes(self.path, self.offset, self.size))
        try:
            with np.errstate(all="ignore"):
                return fits.HDUList.fromstring(data, do_not_scale_image_data=True)[1].data.reshape(self.shape)
        except MemoryError:
            raise
        except Exception as error:  # the decoders raise a kind of their own for each fault
            raise Unreadable(f"has damaged compressed pixels ({_first_line(error)}); copy it again") from None


def describe_shape(shape: tuple[int, ...]) -> str:
    """Width first, as FITS viewers give it."""
    return " x ".join(map(str, reversed(shape)))


def read_columns(hdu: Hdu) -> dict[str, np.ndarray]:
    """A binary table, by column names in upper case."""
    if hdu.size > MAX_TABLE_BYTES:
        raise Unreadable(f"has a table of {hdu.size:,} bytes, over the limit of {MAX_TABLE_BYTES:,}")
    with warnings.catch_warnings(action="ignore"):
        return _parse_table(_layout(hdu), _read_bytes(hdu.path, hdu.offset, hdu.size))


def _encoding(hdu: Hdu) -> Encoding:
    def number(keyword: str, default: float) -> float:
        values = {card.number for card in hdu.cards.all(keyword)} or {default}
        value = values.pop()
        if values or value is None or (value == 0 and default != 0):
            raise Unreadable(f"has no single valid {keyword} in header {hdu.index}, so its values are unknown")
        return value

    blank = None
    if hdu.bitpix > 0:
        blank = hdu.cards.integer("ZBLANK" if hdu.is_tiled and "ZBLANK" in hdu.cards else "BLANK")
        limits = np.iinfo(_DTYPES[hdu.bitpix])
        blank = blank if blank is not None and limits.min <= blank <= limits.max else None
    softening = (number("BSOFTEN", 1.0), number("BOFFSET", 0.0)) if hdu.cards.all("BSOFTEN") else None
    scale, zero = number("BSCALE", 1.0), number("BZERO", 0.0)
    if hdu.is_tiled and hdu.cards.text("ZCMPTYPE") == "PLIO_1" and (hdu.bitpix, scale, zero) == (16, 1, 2**15):
        # PLIO holds no negative numbers, so CFITSIO stores these without their offset, but keeps BZERO.
        return Encoding(">u2", blank=None if blank is None else blank + 2**15, softening=softening)
    return Encoding(_DTYPES[hdu.bitpix], scale, zero, blank, softening)


def _check_tiles(hdu: Hdu) -> None:
    tiles = 1
    for axis, length in enumerate(hdu.axes, 1):
        side = hdu.cards.integer(f"ZTILE{axis}") if f"ZTILE{axis}" in hdu.cards else length if axis == 1 else 1
        tiles *= -(-length // side) if side is not None and side > 0 else -1
    if tiles != hdu.cards.integer("NAXIS2"):
        claim = describe_shape(hdu.shape)
        raise Unreadable(f"is damaged: header {hdu.index} claims {claim} pixels, which its tiles do not hold")


def _layout(hdu: Hdu) -> _Layout:
    """Only the cards that astropy needs to decode a table, so that no other can upset it."""
    columns = hdu.cards.integer("TFIELDS") or 0
    if not 0 < columns <= len(hdu.cards.matching(_COLUMN_FORMAT)):  # astropy sets memory aside for each
        raise Unreadable(f"is damaged: header {hdu.index} has no valid TFIELDS")
    layout: list[tuple[str, str | float]] = []
    for match in hdu.cards.matching(_TABLE_LAYOUT) + hdu.cards.matching(_TILE_LAYOUT):
        keyword, text = match[0], hdu.cards.verbatim(match[0]).rstrip() or hdu.cards.text(match[0])
        if keyword == "ZBLANK" and hdu.bitpix > 0:
            continue  # the Encoding applies it
        number = hdu.cards.number(keyword)
        if _TEXT_KEYWORDS.fullmatch(keyword) or number is None:
            layout.append((keyword, text == "T" if text in ("T", "F") and keyword[0] == "Z" else text))
        else:
            layout.append((keyword, int(number) if number.is_integer() else number))
    return tuple(layout)


def _read_bytes(path: Path, offset: int, size: int) -> bytes:
    with open_fits(path) as file:
        file.seek(offset)
        data = file.read(size)
        if len(data) < size:
            raise EOFError
    return data


def _in_memory(layout: _Layout, data: bytes) -> bytes:
    """A FITS file that holds only this table."""

    def header(cards: _Layout) -> bytes:
        lines = [f"{keyword:8}= {_card_value(value)}"[:CARD_LENGTH].ljust(CARD_LENGTH) for keyword, value in cards]
        text = "".join(lines) + "END"
        return (text + " " * (-len(text) % BLOCK)).encode("ascii", "replace")

    primary = header((("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0)))
    return b"".join((primary, header((("XTENSION", "BINTABLE"), *layout)), data, bytes(-len(data) % BLOCK)))


def _card_value(value: str | float) -> str:
    if isinstance(value, str):
        return "'{:8}'".format(value.replace("'", "''"))
    return f"{('T' if value else 'F') if isinstance(value, bool) else repr(value).upper():>20}"


def _parse_table(layout: _Layout, data: bytes, names: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    try:
        hdu = fits.HDUList.fromstring(_in_memory(layout, data), disable_image_compression=True)[1]
        if hdu.columns.dtype.itemsize != hdu.header["NAXIS1"]:
            raise ValueError("its columns do not fill a row")
        return {name.upper(): np.array(hdu.data[name]) for name in names or hdu.columns.names}
    except Exception as error:  # astropy raises a kind of its own for each fault
        raise Unreadable(f"has a damaged table ({_first_line(error)})") from None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:100]
