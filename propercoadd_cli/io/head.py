"""`.head` files, as SWarp and SCAMP have them: cards in a text file that replace those of a frame."""

import codecs
import io
import re
from pathlib import Path

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.cards import CARD_LENGTH, Cards, split_cards
from propercoadd_cli.io.hdus import Unreadable, open_fits
from propercoadd_cli.io.limits import MAX_HEADER_CARDS
from propercoadd_cli.io.text import BLANKS, decode_lines, is_legacy, recoded

_LOOKUP = r"(C[PQ]DIS|C[PQ]ERR|D[PQ]|D2IMDIS|D2IM)\d|AXISCORR|AMDX1"
_SIP = r"[AB]P?_(ORDER|\d+_\d+)"
_MATRIX = r"(CD|PC)(\d_\d|00\d00\d)"
# Cards that only make sense together: any of the first pattern clears all older ones of the second.
_REPLACES = tuple(
    (re.compile(new), re.compile(old))
    for new, old in (
        (r"PV\d_\d+", rf"PV\d_\d+|{_SIP}|{_LOOKUP}"),
        (_SIP, rf"PV\d_\d+|{_SIP}"),
        (r"CD\d_\d", r"PC(\d_\d|00\d00\d)|CDELT\d|CROTA\d"),
        (r"PC\d_\d", r"CD\d_\d|(CD|PC)00\d00\d|CROTA\d"),
        (r"RADESYS|RADECSYS|EQUINOX", r"RADESYS|RADECSYS|EQUINOX|EPOCH"),
    )
)
_NEW_SOLUTION = re.compile(rf"{_SIP}|{_LOOKUP}|WCSERR")
_CARD = re.compile(r"(HIERARCH[ \t][^=]+|[\w.-]+\s*)=.*|CONTINUE.*", re.IGNORECASE)
_REMARK = re.compile(r"(COMMENT|HISTORY|#|/).*|", re.IGNORECASE)
_TYPESET = str.maketrans({"‘": "'", "’": "'", "“": '"', "”": '"', "−": "-", "\xa0": " "})


def read_head(path: Path) -> list[Cards]:
    """One set of cards for each block that END closes."""
    with open_fits(path) as file:
        data = file.read(MAX_HEADER_CARDS * CARD_LENGTH + 1)
    if len(data) > MAX_HEADER_CARDS * CARD_LENGTH:
        raise Unreadable(f"is longer than the limit of {MAX_HEADER_CARDS} cards")
    blocks: list[list[str]] = [[]]
    for number, line in enumerate(_lines(data), 1):
        if line.upper() == "END":
            blocks.append([])
        elif _REMARK.fullmatch(line):
            continue
        elif _CARD.fullmatch(line):
            blocks[-1].append(line)
        else:
            raise Unreadable(f"has no card of the form KEYWORD = value in line {number}: {line[:40]!r}")
    if not any(blocks):
        raise Unreadable("holds no cards")
    return [Cards.parse(block) for block in (blocks if blocks[-1] else blocks[:-1])]


def overlay(new: Cards, old: Cards) -> Cards:
    """The cards of both, without those of `old` that `new` makes stale."""
    for cause, stale in _REPLACES:
        if new.matching(cause):
            old = old.without(stale)
    if "CRVAL1" in new and "CRPIX1" in new and "CTYPE1" in new and not new.text("CTYPE1").endswith("-SIP"):
        old = old.without(_NEW_SOLUTION)
        if "CDELT1" in new:
            old = old.without(re.compile(rf"{_MATRIX}|CROTA\d"))
    return new.over(old)


def _lines(data: bytes) -> list[str]:
    if not re.search(rb"[\r\n]", data.rstrip()) and b"\0" not in data[:4]:  # a header as FITS stores it
        lines = split_cards(data.removeprefix(codecs.BOM_UTF8).decode("latin-1"))
    else:
        try:
            lines = [recoded(line) if is_legacy(line) else line for line in decode_lines(io.BytesIO(data), "")]
        except CoaddError:
            raise Unreadable("is not a text file, or is cut short") from None
    return [line.translate(_TYPESET).strip(BLANKS + "\0") for line in lines]
