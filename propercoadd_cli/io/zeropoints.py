"""A frame's photometric calibration, brought to: magnitude = zero point - 2.5 log10(sum of stored values)."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from propercoadd_cli.io.areas import calibrated_area
from propercoadd_cli.io.cards import PLACEHOLDERS, Cards
from propercoadd_cli.io.conventions import ZEROPOINT_PER
from propercoadd_cli.io.hdus import Hdu, Unreadable
from propercoadd_cli.io.keywords import Keywords, is_positive
from propercoadd_cli.io.planes import read_columns
from propercoadd_cli.io.units import AB_OF_JANSKY

_AB_OF_FLAM = -2.408  # the AB magnitude of 1 erg / s / cm2 / angstrom at 1 angstrom
_AB_OF_NANOJANSKY = 31.4
_PER_SECOND = re.compile(r"per sec|\b(1|one) ?s(ec\w*)?\b|/ ?s(ec)?\b", re.IGNORECASE)
_SAME_ZEROPOINT = 0.05  # magnitudes; rounding stays below it


class Photometry(NamedTuple):
    zeropoint: float | None = None
    flux_scale: float | None = None
    origin: str = ""


def read_photometry(
    keywords: Keywords, head: Cards | None, hdus: Sequence[Hdu], pixel_scale: float | None
) -> Photometry:
    """`pixel_scale` is in arcseconds."""
    given = keywords.given
    if given.zeropoint is not None or given.flux_scale is not None:
        return Photometry(given.zeropoint, given.flux_scale, "table")
    found = _from_files(keywords, head, hdus, pixel_scale)
    if found.zeropoint is not None and not keywords.notes.is_sane("zeropoint", found.zeropoint, found.origin):
        return Photometry()
    if found.zeropoint is None and keywords.unit.is_calibrated and not keywords.named("zeropoint"):
        keywords.notes.warn(f"no zero point follows from BUNIT = {keywords.unit.text!r}; give one in a --table")
    return found


def _from_files(keywords: Keywords, head: Cards | None, hdus: Sequence[Hdu], pixel_scale: float | None) -> Photometry:
    if keywords.named("zeropoint"):
        return _from_magnitude(keywords) or _from_flxscale(keywords, relative_only=True) or Photometry()
    # A flux scale that the user names or that SCAMP solved is newer than the pipeline's zero point.
    is_newer = keywords.named("flxscale") or (head is not None and "FLXSCALE" in head and "MAGZP" not in head)
    newer = _from_flxscale(keywords) if is_newer else None
    if newer is not None and newer.zeropoint is not None:
        return newer
    own = _from_magnitude_or_unit(keywords, pixel_scale) or _from_flux(keywords, hdus)
    if newer is not None and own is not None and not keywords.named("flxscale"):
        keywords.notes.warn(
            f"the FLXSCALE of its head file, which has no MAGZEROP, replaces its zero point from {own.origin}; "
            "--keyword flxscale=none keeps that"
        )
    return newer or own or _from_flxscale(keywords) or _from_magnitude(keywords) or Photometry()


def _is_magnitude(value: float) -> bool:
    return value not in (0, -1) and abs(value) not in PLACEHOLDERS


def _from_magnitude_or_unit(keywords: Keywords, pixel_scale: float | None) -> Photometry | None:
    """A program that rescales the pixels to a flux unit often leaves the old zero point in the header."""
    stated, implied = _from_magnitude(keywords, certain_only=True), _from_unit(keywords, pixel_scale)
    if stated and implied and abs((stated.zeropoint or 0) - (implied.zeropoint or 0)) > _SAME_ZEROPOINT:
        keywords.notes.warn(
            f"its zero point from {stated.origin} is used, but {implied.origin} gives {implied.zeropoint:.2f}; "
            "if that is right, give it in a --table"
        )
    return stated or implied


def _from_magnitude(keywords: Keywords, certain_only: bool = False) -> Photometry | None:
    usual = [keyword for keyword in keywords.pipeline.zeropoint if ZEROPOINT_PER[keyword] or not certain_only]
    keyword, value = keywords.first("zeropoint", usual, _is_magnitude)
    if keyword is None or value is None or not keywords.notes.is_sane("zeropoint", value, f"keyword {keyword}"):
        return None
    per: str | None = keywords.reading.zeropoint_per
    if per == "auto":
        per = ZEROPOINT_PER.get(keyword)
    if per is None and _PER_SECOND.search(keywords.cards.all(keyword.partition("+")[0])[0].comment):
        per = "second"
    if per is None and not (keywords.unit.is_rate or keywords.exposure in (None, 1) or keywords.named("zeropoint")):
        raise Unreadable(
            f"has a zero point {keyword} that may be per frame or per second; say which with --zeropoint-per, "
            "or ignore it with --keyword zeropoint=none"
        )
    origin = f"keyword {keyword}"
    return _per_frame(keywords, value, origin) if per == "second" else Photometry(value, None, origin)


def _per_frame(keywords: Keywords, per_second: float, origin: str) -> Photometry | None:
    keywords.rely_on_unit()
    if not keywords.unit.is_calibrated:
        per_second -= 2.5 * math.log10(keywords.unit.scale)
    if keywords.unit.is_rate:
        return Photometry(per_second, None, origin)
    if keywords.exposure is None:
        keywords.notes.warn(
            f"its zero point from {origin} is per second, but it has no exposure time, so the zero point is ignored; "
            "name one with --keyword exposure=KEYWORD"
        )
        return None
    return Photometry(per_second + 2.5 * math.log10(keywords.exposure), None, f"{origin}, per second")


def _from_unit(keywords: Keywords, pixel_scale: float | None) -> Photometry | None:
    unit, origin = keywords.unit, f"BUNIT {keywords.unit.text}"
    zeropoint = -2.5 * math.log10(unit.scale)
    if unit.kind == "flux":
        return Photometry(AB_OF_JANSKY + zeropoint, None, origin)
    if unit.kind == "surface brightness" and (area := calibrated_area(keywords, pixel_scale)):
        return Photometry(AB_OF_JANSKY + zeropoint - 2.5 * math.log10(area[0]), None, origin)
    if unit.kind == "flux per wavelength" and (pivot := keywords.notes.number(keywords.cards, "PHOTPLAM", is_positive)):
        return Photometry(_AB_OF_FLAM + zeropoint - 5 * math.log10(pivot), None, f"{origin} at PHOTPLAM")
    if keywords.pipeline.fixed_zeropoint is not None:
        return Photometry(keywords.pipeline.fixed_zeropoint, None, f"convention of {keywords.pipeline.name}")
    return None


def _from_flux(keywords: Keywords, hdus: Sequence[Hdu]) -> Photometry | None:
    """Calibrations that are given as a flux: those of LSST, old and new, and of HST. They are for counts."""
    if keywords.unit.is_calibrated:
        return None
    counts, flam, pivot = (
        keywords.notes.number(keywords.cards, keyword, is_positive) for keyword in ("FLUXMAG0", "PHOTFLAM", "PHOTPLAM")
    )
    if counts is not None:
        return Photometry(2.5 * math.log10(counts), None, "keyword FLUXMAG0")
    if flam is not None and pivot is not None:
        return _per_frame(keywords, _AB_OF_FLAM - 2.5 * math.log10(flam) - 5 * math.log10(pivot), "keyword PHOTFLAM")
    for hdu in hdus:
        if hdu.is_table and hdu.cards.text("AR_NAME") == "PhotoCalib":
            means = read_columns(hdu).get("CALIBRATIONMEAN")
            if means is not None and means.size and means.dtype.kind == "f" and 0 < means.flat[0] < math.inf:
                return Photometry(_AB_OF_NANOJANSKY - 2.5 * math.log10(means.flat[0]), None, "table PhotoCalib")
    return None


def _from_flxscale(keywords: Keywords, relative_only: bool = False) -> Photometry | None:
    """FLXSCALE multiplies the pixels, and MAGZEROP is the zero point after that."""
    keyword, factor = keywords.first("flxscale", ("FLXSCALE",), is_positive)
    if factor is None or not keywords.notes.is_sane("flux_scale", 1 / factor, f"keyword {keyword}"):
        return None
    scaled = None if relative_only else keywords.notes.number(keywords.cards, "MAGZEROP", _is_magnitude)
    if scaled is None:
        return Photometry(None, 1 / factor, f"keyword {keyword}")
    return Photometry(scaled - 2.5 * math.log10(factor), None, f"keywords {keyword} and MAGZEROP")
