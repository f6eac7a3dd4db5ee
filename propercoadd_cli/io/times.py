"""When an exposure began, as an MJD in UTC."""

import re
from datetime import UTC, datetime

import erfa

from propercoadd_cli.io.cards import PLACEHOLDERS, Cards
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.model.ranges import RANGES

# Each may hold an MJD, a JD or a date: EXPSTART is an MJD in HST's files and a JD in Siril's.
_START_KEYWORDS = ("MJD-OBS", "MJD-BEG", "OBSMJD", "MJD_OBS", "EXPSTART", "OBSJD", "DATE-OBS", "DATE-BEG", "DATE_OBS")
_LOOSE_KEYWORDS = ("JD-OBS", "JD", "MJD", "MJD-STR", "MJDATE")
_MIDDLE_KEYWORDS = ("MJD-AVG", "DATE-AVG", "EXPMID", "TIME-MID")
_CLOCK_KEYWORDS = ("TIME-OBS", "TAIHMS", "UT", "UTC", "UT-START", "UTSTART")
_DATE_ALONE = re.compile(r"\d{4}-\d\d-\d\d|\d\d/\d\d/\d\d")
MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_JD_OF_MJD_ZERO = 2400000.5
_LAST_MJD = RANGES["start"].high
_UNIX_EPOCH = 40587  # an unset clock gives this day
SECONDS_A_DAY = 86400
_SECONDS_AHEAD_OF_TAI = {"TAI": 0.0, "IAT": 0.0, "TT": 32.184, "TDT": 32.184, "TDB": 32.184, "GPS": -19.0}


def read_start(
    cards: Cards, keyword: str | None, exposure: float | None, default_scale: str, notes: Notes
) -> float | None:
    """From `keyword` if the user named one, else from the first of the usual ones that holds a time of day.

    Midnight comes last, as it is what programs make of a date without a time.
    """
    keywords = (keyword,) if keyword else _START_KEYWORDS + _LOOSE_KEYWORDS + _MIDDLE_KEYWORDS
    times = ((name, time) for name in keywords if name in cards and (time := _mjd(cards, name)) is not None)
    scale, midnight = cards.text("TIMESYS").upper() or default_scale, None
    is_dated_only = any(_DATE_ALONE.fullmatch(cards.text(name)) for name in keywords)
    for name, time in times:
        if time.is_integer() and (keyword or name not in _MIDDLE_KEYWORDS):
            midnight = midnight or time
            continue
        if name in _MIDDLE_KEYWORDS and midnight and not is_dated_only:
            break  # a stack's middle is not half its exposure time after its start
        if name in _MIDDLE_KEYWORDS and not keyword:
            time -= (exposure or 0) / 2 / SECONDS_A_DAY
        elif not keyword and round(time, 3) == time and abs((date := _mjd(cards, "DATE-OBS") or 0) - time) < 1e-3:
            time = date  # the MJD was rounded
        return _to_utc(time, scale)
    if midnight is None:
        return None
    if (clock := _clock(cards)) is None and is_dated_only:
        notes.warn("has a date but no time of day, so its start is put at midnight; give `start` in a --table")
        return midnight
    return _to_utc(midnight + (clock or 0), scale)


def _mjd(cards: Cards, keyword: str) -> float | None:
    time = cards.number(keyword)
    if time is None:
        time = _date(cards, keyword)
    elif time > _JD_OF_MJD_ZERO:
        time -= _JD_OF_MJD_ZERO
    is_placeholder = time is None or time in PLACEHOLDERS or abs(time - _UNIX_EPOCH) < 0.01
    return time if time is not None and not is_placeholder and 0 < time < _LAST_MJD else None


def _date(cards: Cards, keyword: str) -> float | None:
    text = cards.text(keyword)
    if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):  # the standard's form until 1999
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    try:
        moment = datetime.fromisoformat(text)
        time = (moment.replace(tzinfo=moment.tzinfo or UTC) - MJD_ZERO).total_seconds() / SECONDS_A_DAY
    except (ValueError, OverflowError):
        return None
    return time + (_clock(cards) or 0) if time.is_integer() else time


def _clock(cards: Cards) -> float | None:
    """The time of day from a keyword of its own, in days."""
    for keyword in _CLOCK_KEYWORDS:
        if found := re.match(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-6]\d(?:\.\d+)?))?", cards.text(keyword), re.ASCII):
            return (3600 * int(found[1]) + 60 * int(found[2]) + float(found[3] or 0)) / SECONDS_A_DAY
    return None


def _to_utc(time: float, scale: str) -> float | None:
    if not 0 < time < _LAST_MJD:
        return None
    if scale not in _SECONDS_AHEAD_OF_TAI:
        return time
    # The bare function gives a status where its wrapper would warn of a year past the table of leap seconds.
    whole, part, _ = erfa.ufunc.taiutc(_JD_OF_MJD_ZERO, time - _SECONDS_AHEAD_OF_TAI[scale] / SECONDS_A_DAY)
    return float(whole - _JD_OF_MJD_ZERO + part)
