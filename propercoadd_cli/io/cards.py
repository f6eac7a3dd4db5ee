"""Header cards, read leniently and only when they are asked for.

astropy's parser takes longer than all the rest of reading a frame's header, and raises on cards that nobody needs.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

CARD_LENGTH = 80
BLOCK = 2880  # bytes; headers and data are padded to whole blocks
PLACEHOLDERS = (99, 999, 9999, 99999)  # with either sign, these numbers often stand for none

_COMMENTARY = ("COMMENT", "HISTORY")
_STRING = re.compile(r"\s*'((?:[^']|'')*)'\s*(?:/(.*))?$")
_UNBALANCED_STRING = re.compile(r"""\s*['"](.*?)(?:['"]\s*(?:/(.*))?)?$""")
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[ED][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_AS_PYTHON = str.maketrans("Dd,", "ee.")
_UNKNOWN = frozenset(
    ("", "NAN", "+NAN", "-NAN", "INF", "+INF", "-INF", "N/A", "NA", "NONE", "NULL", "INDEF", "UNDEFINED")
    + ("UNKNOWN", "_UNKNOWN_", "NOTPRESENT", "?", "-", "--")
)


class Card(NamedTuple):
    value: str  # without quotes
    comment: str

    @property
    def is_unknown(self) -> bool:
        return self.value.upper() in _UNKNOWN and self.value != "Na"  # the sodium filter

    @property
    def number(self) -> float | None:
        """Also from quotes, and with the decimal comma that programs write under some locales."""
        if not _NUMBER.fullmatch(self.value):
            return None
        number = float(self.value.translate(_AS_PYTHON))
        return number if math.isfinite(number) else None


class Cards:
    """One header. Keywords are in upper case and without HIERARCH; the first of repeated cards comes first."""

    def __init__(self, fields: dict[str, list[str]]) -> None:
        self._fields = fields  # what follows the equals sign; a long string's parts are joined by line feeds

    @classmethod
    def parse(cls, lines: Iterable[str]) -> Cards:
        fields: dict[str, list[str]] = {}
        latest: list[str] = []
        for line in lines:
            if line.startswith("CONTINUE") and latest:
                latest[-1] += "\n" + line[len("CONTINUE") :]
                continue
            keyword, equals, field = line.partition("=")
            if equals and not line.startswith((*_COMMENTARY, " " * 8)):
                latest = fields.setdefault(normal_keyword(keyword), [])
                latest.append(field.replace("\n", " "))
        return cls(fields)

    def __contains__(self, keyword: str) -> bool:
        return keyword in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def all(self, keyword: str) -> list[Card]:
        """The cards of this name, but for placeholders."""
        cards = map(_parse_field, self._fields.get(keyword, ()))
        return [card for card in cards if not card.is_unknown]

    def text(self, keyword: str) -> str:
        cards = self.all(keyword) if keyword in self._fields else None
        return cards[0].value if cards else ""

    def verbatim(self, keyword: str) -> str:
        """A string as it stands, with its spaces, even if it looks like a placeholder."""
        match = _STRING.match(self._fields[keyword][0])
        return match[1] if match else ""

    def number(self, keyword: str) -> float | None:
        if keyword not in self._fields:
            return None
        return next((number for card in self.all(keyword) if (number := card.number) is not None), None)

    def integer(self, keyword: str) -> int | None:
        number = self.number(keyword)
        if number is None or not number.is_integer():
            return None
        text = self.text(keyword)
        return int(text) if re.fullmatch(r"[+-]?\d{1,20}", text, re.ASCII) else int(number)  # all 64 bits count

    def over(self, other: Cards) -> Cards:
        """These cards, and those of `other` that they do not replace."""
        return Cards(other._fields | self._fields)

    def without(self, keywords: re.Pattern[str]) -> Cards:
        return Cards({keyword: field for keyword, field in self._fields.items() if not keywords.fullmatch(keyword)})

    def matching(self, keywords: re.Pattern[str]) -> list[re.Match[str]]:
        return [match for match in map(keywords.fullmatch, self._fields) if match]


def normal_keyword(keyword: str) -> str:
    keyword = keyword.strip().upper()
    return " ".join(keyword.removeprefix("HIERARCH ").split()) if " " in keyword else keyword


def split_cards(text: str) -> list[str]:
    return [text[start : start + CARD_LENGTH] for start in range(0, len(text), CARD_LENGTH)]


@lru_cache(maxsize=1024)  # a card is asked for several times, and most are the same in every frame
def _parse_field(field: str) -> Card:
    value, comment = "", ""
    for index, part in enumerate(field.split("\n")):
        if index and not value.endswith("&"):
            break
        if match := _STRING.match(part) or _UNBALANCED_STRING.match(part):
            text, comment = match[1].replace("''", "'").rstrip(), match[2] or ""
        else:
            text, _, comment = part.partition("/")
        value = value.removesuffix("&") + text
    return Card(_readable(value.strip()), comment.strip())


def _readable(text: str) -> str:
    """Headers are decoded byte by byte; bytes past ASCII are mostly meant as UTF-8."""
    if text.isascii() and text.isprintable():
        return text
    try:
        text = text.encode("latin-1").decode("utf-8")
    except UnicodeError:
        text = text.replace("\x85", " ")
    return "".join(character if character.isprintable() else " " for character in text).strip()
