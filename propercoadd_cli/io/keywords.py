"""A frame's numbers and labels, from the first of: the table, an option, the header."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import cached_property

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.cards import PLACEHOLDERS, Cards, normal_keyword
from propercoadd_cli.io.conventions import (
    GENERIC,
    PIPELINE_NAMES,
    PIPELINES,
    PIXEL_SCALE_KEYWORDS,
    SEEING_UNITS,
    Pipeline,
)
from propercoadd_cli.io.hdus import Hdu
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.io.sidecars import is_none
from propercoadd_cli.io.times import read_start
from propercoadd_cli.io.units import read_unit
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.options import Reading
from propercoadd_cli.model.ranges import RANGES

_FILTER_KEYWORDS = ("FILTER", "BAND", "FPA.FILTER", "FILT-1", "FILTNAM", "FILTNAME", "FILTER01", "ESO INS FILT1 NAME")
_FILTER_WHEELS = ("FILTER1", "FILTER2", "FILTER3")
_OPEN_WHEEL = re.compile(r"CLEAR.*|OPEN|AIR|EMPTY|FLAT|MIRROR", re.IGNORECASE)
_BAND = re.compile(r"(\w+) DECam.*|(\w)\.0+|ZTF[ _](\w)")
_SAME_IN_BOTH_UNITS = 0.05  # a pixel scale this near to 1 arcsecond makes the seeing's unit immaterial


def recognise(cards: Cards, file_name: str, choice: str) -> Pipeline:
    """The pipeline that the user names, or the first that the header shows, or the first that the name does."""

    def shows(keyword: str, pattern: str | None) -> bool:
        if pattern is None or keyword not in cards:
            return pattern is None and keyword not in cards
        return not pattern or re.fullmatch(pattern, cards.text(keyword), re.IGNORECASE) is not None

    if choice != "auto":
        if choice not in PIPELINE_NAMES:
            raise CoaddError(f"There is no pipeline {choice!r}. Name one of {', '.join(PIPELINE_NAMES)}.")
        return PIPELINES[PIPELINE_NAMES.index(choice)]
    by_header = (each for each in PIPELINES if any(all(shows(*sign) for sign in signs.items()) for signs in each.signs))
    by_name = (each for each in PIPELINES if each.file_names and re.search(each.file_names, file_name))
    return next(by_header, None) or next(by_name, GENERIC)


def is_positive(value: float) -> bool:
    return value > 0


def _is_measure(value: float) -> bool:
    return value > 0 and value not in PLACEHOLDERS


def _is_ceiling(value: float) -> bool:
    return 0 < value <= RANGES["saturation"].high


class Keywords:
    """Reads one chip's values, and notes where each came from."""

    def __init__(self, cards: Cards, pipeline: Pipeline, reading: Reading, given: Given, notes: Notes) -> None:
        self.cards = cards
        self.pipeline = pipeline
        self.reading = reading
        self.given = given
        self.notes = notes
        self.unit = read_unit(cards)

    def named(self, quantity: str) -> str | None:
        """The keyword that the user names for a quantity."""
        keyword = dict(self.reading.keyword).get(quantity)
        if keyword is None:
            return None
        keyword = normal_keyword(keyword)
        if keyword not in self.cards and not is_none(keyword):
            self.notes.warn(f"has no keyword {keyword}, which --keyword names for the {quantity}")
        return keyword

    def first(
        self, quantity: str, usual: Sequence[str], is_real: Callable[[float], bool]
    ) -> tuple[str, float] | tuple[None, None]:
        """The first keyword with a value, and the value. "A+B" stands for the mean of two amplifiers'."""
        named = self.named(quantity)
        for keyword in (named,) if named else usual:
            values = [self.notes.number(self.cards, part, is_real) for part in keyword.split("+")]
            if known := [value for value in values if value is not None]:
                return keyword, sum(known) / len(known)
        return None, None

    def rely_on_unit(self) -> None:
        """Call it where the result depends on the unit."""
        if self.unit.doubt:
            self.notes.warn(f"{self.unit.doubt}; if that is wrong, correct BUNIT or give the values in a --table")

    @cached_property
    def exposure(self) -> float | None:
        if self.given.exposure_time:
            return self.given.exposure_time
        keyword, time = self.first("exposure", self.pipeline.exposure, is_positive)
        return time if time and self.notes.is_sane("exposure_time", time, f"keyword {keyword}") else None

    def start(self) -> float | None:
        if self.given.start is not None:
            return self.given.start
        return read_start(self.cards, self.named("start"), self.exposure, self.pipeline.time_scale, self.notes)

    def sky(self) -> float | None:
        return self._simple("sky", self.given.sky, "SKYLEV", lambda value: -value not in PLACEHOLDERS)

    def variance(self) -> float | None:
        return self._simple("variance", self.given.variance, "SKYVAR", is_positive)

    def gain(self) -> float | None:
        if (stated := self._stated("gain", self.given.gain, self.reading.gain)) is not None:
            return stated
        unit, named = self.unit, self.named("gain")
        # In a calibrated frame GAIN is left over from the counts.
        keyword, gain = self.first("gain", ("EFFGAIN",) if unit.is_calibrated else self.pipeline.gain, _is_measure)
        origin = f"keyword {keyword}"
        if gain is None and unit.kind == "electrons" and not named:
            gain, origin = 1.0, f"BUNIT {unit.text}"
        is_per_stored_unit = keyword and (keyword in ("EFFGAIN", "GAINEFF") or "SOFTNAME" in self.cards or named)
        if gain is not None and not is_per_stored_unit:
            self.rely_on_unit()
            gain *= unit.scale
            if unit.is_rate:
                gain, origin = self.exposure and gain * self.exposure, f"{origin} times the exposure"
        if gain is None or not self.notes.is_sane("gain", gain, origin):
            return None
        self.notes.origins["gain"] = origin
        return gain

    def saturation(self, hdu: Hdu) -> float | None:
        if (stated := self._stated("saturation", self.given.saturation, self.reading.saturation)) is not None:
            return stated
        named = self.named("saturation")
        limits = [
            (value, f"keyword {keyword}")
            for keyword in ((named,) if named else self.pipeline.saturation)
            if (value := self.notes.number(self.cards, keyword, _is_ceiling)) is not None
        ]
        if self.pipeline.fills_16_bits and not named and hdu.bitpix == 16 and hdu.cards.number("BZERO") == 2**15:
            limits.append((2**16 - 1, "the top of 16 bits"))
        if not limits:
            return None
        level, self.notes.origins["saturation"] = min(limits, key=lambda limit: limit[0])
        return float(level)

    def seeing(self, pixel_scale: float | None) -> tuple[float, str] | tuple[None, None]:
        """The FWHM in pixels and its origin. One of unknown unit is left out, as most frames never need it."""
        if self.given.seeing is not None:
            return self.given.seeing, "table"
        scales = (self.cards.number(keyword) for keyword in PIXEL_SCALE_KEYWORDS)
        scale = pixel_scale or next((scale for scale in scales if scale is not None and _is_measure(scale)), None)
        named = self.named("seeing")
        for keyword in (named,) if named else self.pipeline.seeing:
            value = self.notes.number(self.cards, keyword, _is_measure)
            if value is None:
                continue
            unit = self._seeing_unit(keyword)
            if unit == "arcsec" and scale:
                value /= scale
            elif unit != "pixel" and not (scale and abs(scale - 1) < _SAME_IN_BOTH_UNITS):
                continue
            if self.notes.is_sane("seeing", value, origin := f"keyword {keyword}"):
                return value, origin
        return None, None

    def filter(self) -> str | None:
        if self.given.filter:
            return self.given.filter
        if named := self.named("filter"):
            return self.cards.text(named) or None
        text = next(filter(None, map(self.cards.text, _FILTER_KEYWORDS)), "")
        wheels = [text, self.cards.text("PUPIL")] if text else [self.cards.text(wheel) for wheel in _FILTER_WHEELS]
        text = "+".join(name for name in wheels if name and not _OPEN_WHEEL.fullmatch(name)) or wheels[0]
        band = _BAND.fullmatch(text)
        return next(filter(None, band.groups())) if band else text or None

    def target(self) -> str | None:
        named = self.named("target")
        keywords = (named,) if named else ("OBJECT", "TARGNAME", "TARGPROP", "FPA.OBJECT")
        return next(filter(None, map(self.cards.text, keywords)), None)

    def labels(self, keywords: Sequence[str]) -> dict[str, str]:
        """The values that a stack is grouped by. FILTER and OBJECT stand for any of their spellings."""
        labels = {}
        for keyword in keywords:
            name = normal_keyword(keyword)
            value = self.filter() if name == "FILTER" else self.target() if name == "OBJECT" else self.cards.text(name)
            if value:
                labels[keyword] = value
        return labels

    def _stated(self, quantity: str, in_table: float | None, as_option: float | None = None) -> float | None:
        if in_table is not None or as_option is not None:
            self.notes.origins[quantity] = "table" if in_table is not None else f"option --{quantity}"
        return as_option if in_table is None else in_table

    def _simple(
        self, quantity: str, in_table: float | None, usual: str, is_real: Callable[[float], bool]
    ) -> float | None:
        if in_table is not None:
            return self._stated(quantity, in_table)
        keyword, value = self.first(quantity, (usual,), is_real)
        if value is None or not self.notes.is_sane(quantity, value, f"keyword {keyword}"):
            return None
        self.notes.origins[quantity] = f"keyword {keyword}"
        return value

    def _seeing_unit(self, keyword: str) -> str | None:
        if self.reading.seeing_unit != "auto":
            return self.reading.seeing_unit
        word = re.search(r'pix|px|arc\s?s|asec|"', self.cards.all(keyword)[0].comment.lower())
        in_comment = word and ("pixel" if word[0].startswith("p") else "arcsec")
        return self.pipeline.seeing_unit or in_comment or SEEING_UNITS.get(keyword)
