"""The keywords of a coadd: its provenance, its times and its WCS."""

import math
import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs.wcs import WCS, WCSHDO_P17, WCSHDO_SIP

from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.fits_stream import primary_header
from propercoadd_cli.io.fits_text import set_text, unescape
from propercoadd_cli.io.times import MJD_ZERO, SECONDS_A_DAY
from propercoadd_cli.model.coadd import Exposure, Provenance
from propercoadd_cli.model.quality import Quality
from propercoadd_cli.version import __version__

FORMAT = 1
PLANES = {"R": "f4", "F_R": "f4", "MASK": "u1", "NFRAMES": "i4"}  # CoaddCell has the same names in lower case
BYTES_A_PIXEL = sum(np.dtype(dtype).itemsize for dtype in PLANES.values())
DATABLE = (-300_000, 2_900_000)  # MJDs whose years have four digits
# The cards that place pixels on the sky. A WCS also drags along its first frame's dates, site and wavelengths.
SKY_CARDS = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX)[12]|(CD|PV)[12]_\d+|(A|B|AP|BP)_(ORDER|\d+_\d+)|LONPOLE|LATPOLE|RADESYS|EQUINOX"
)
QUALITY_CARDS = {
    "stars": ("NTESTED", "bright stars that were tested"),
    "misfit": ("MISFIT", "share of a star in R that P_R leaves"),
    "disagreement": ("DISAGREE", "scatter of a star's flux between frames"),
    "lowest": ("LOWEST", "lowest good pixel of R"),
    "trough": ("TROUGH", "the same, but for faint rings of bright stars"),
    "rejected_stars": ("NREJSTAR", "point sources that rejection took"),
}
PLACE_CARDS = {"trough_at": ("TROUGHX", "TROUGHY"), "rejected_star_at": ("REJSTARX", "REJSTARY")}


def describe(
    provenance: Provenance,
    inputs: Sequence[Exposure],
    zeropoint: float | None,
    noise: float = math.nan,
    snoise: float = math.nan,
    snoise_error: float = math.nan,
    quality: Quality | None = None,
) -> fits.Header:
    """The primary header."""
    header = primary_header()
    header["PCFORMAT"] = FORMAT, "version of propercoadd's file format"
    used = [exposure for exposure in inputs if exposure.used]
    header["NCOMBINE"] = len(used), "original exposures used"
    if zeropoint is not None:
        header["MAGZP"] = float(zeropoint), "mag = MAGZP - 2.5 log10(sum of R / F_R)"
    if math.isfinite(noise):
        header["NOISE"] = float(noise), "of R on blank sky, as measured; should be 1"
    if math.isfinite(snoise) and math.isfinite(snoise_error):
        header["SNOISE"] = float(snoise), "of star fluxes there over errors; should be 1"
        header["SNOISERR"] = float(snoise_error), "standard error of SNOISE"
    if quality:
        _add_quality(header, quality)
    _add_times(header, used)
    add_provenance(header, provenance)
    return header


def _add_quality(header: fits.Header, quality: Quality) -> None:
    for name, (keyword, meaning) in QUALITY_CARDS.items():
        if math.isfinite(value := getattr(quality, name)):
            header[keyword] = value, meaning
    for name, keywords in PLACE_CARDS.items():
        header.update(zip(keywords, getattr(quality, name) or (), strict=False))


def read_quality(header: fits.Header) -> Quality:
    values = {name: float(header[keyword]) for name, (keyword, _) in QUALITY_CARDS.items() if keyword in header}
    values |= {name: int(values[name]) for name in ("stars", "rejected_stars") if name in values}
    places = {name: (int(header[x]), int(header[y])) for name, (x, y) in PLACE_CARDS.items() if x in header}
    known: dict[str, Any] = values | places
    return Quality(**known)


def add_provenance(header: fits.Header, provenance: Provenance) -> None:
    header["SOFTNAME"] = "propercoadd"
    set_text(header, "SOFTVERS", provenance.version or __version__)
    header["DATE"] = creation_date(), "[UTC] when this file was made"
    header["REFERENC"] = "2017ApJ...836..188Z", "the method: Zackay & Ofek"
    for keyword, text in (("OBJECT", provenance.target), ("FILTER", provenance.filter)):
        if text:
            set_text(header, keyword, text)
    set_text(header, "COMMAND", provenance.command)
    for number, (name, value) in enumerate(provenance.options.items(), 1):
        set_text(header, f"OPTION{number:02}", f"{name}={value}")


def read_provenance(header: fits.Header) -> Provenance:
    def text(keyword: str) -> str:
        return unescape(str(header.get(keyword) or ""))

    options = [text(keyword).partition("=") for keyword in header if re.fullmatch(r"OPTION\d\d", keyword)]
    return Provenance(
        command=text("COMMAND"),
        options={name: value for name, _, value in options},
        filter=text("FILTER") or None,
        target=text("OBJECT") or None,
        version=text("SOFTVERS"),
    )


def creation_date() -> str:
    """Now, or the time that SOURCE_DATE_EPOCH fixes so that a run can be repeated byte for byte."""
    epoch = os.environ.get("SOURCE_DATE_EPOCH")
    try:
        moment = datetime.fromtimestamp(int(epoch), UTC) if epoch else datetime.now(UTC)
    except (ValueError, OverflowError, OSError):
        raise CoaddError(f"SOURCE_DATE_EPOCH is {epoch!r}. Set it to whole seconds since 1970, or unset it.") from None
    return moment.replace(tzinfo=None).isoformat(timespec="seconds")


def wcs_cards(wcs: WCS | None) -> fits.Header:
    """A WCS with a CD matrix, which every program reads, and with all its digits."""
    header = fits.Header()
    if wcs is None:
        return header
    given = wcs.to_header(relax=WCSHDO_SIP | WCSHDO_P17)
    cards = {keyword: value for keyword, value in given.items() if SKY_CARDS.fullmatch(keyword)}
    for i, j in ((1, 1), (1, 2), (2, 1), (2, 2)):
        if any(keyword.startswith("CD1_") for keyword in given):
            cards.setdefault(f"CD{i}_{j}", 0.0)
        else:
            cards[f"CD{i}_{j}"] = given.get(f"CDELT{i}", 1.0) * given.get(f"PC{i}_{j}", float(i == j))
    for keyword, value in cards.items():
        if isinstance(value, float):  # astropy would cut the number to 20 characters
            header.append(fits.Card.fromstring(f"{keyword:8}= {repr(float(value)).upper():>20}"))
        elif value != "":
            header[keyword] = value
    return header


def _add_times(header: fits.Header, used: Sequence[Exposure]) -> None:
    def among(known: Sequence[Exposure]) -> str:
        return "" if len(known) == len(used) else f"; {len(known)} of {len(used)} known"

    if timed := [exposure for exposure in used if math.isfinite(exposure.exposure_time)]:
        total = math.fsum(exposure.exposure_time for exposure in timed)
        header["EXPTIME"] = header["XPOSURE"] = total, "[s] sum of exposures" + among(timed)
    dated = [exposure for exposure in used if DATABLE[0] < exposure.start < DATABLE[1]]
    if not dated:
        return
    starts = np.array([exposure.start for exposure in dated])
    ends = np.clip(starts + np.nan_to_num([exposure.exposure_time for exposure in dated]) / SECONDS_A_DAY, *DATABLE)
    shares = np.nan_to_num([exposure.share for exposure in dated])
    middle = np.average((starts + ends) / 2, weights=shares if shares.sum() > 0 else None)
    header["TIMESYS"] = "UTC"
    for suffix, mjd, meaning in (
        ("OBS", starts.min(), "first start"),
        ("BEG", starts.min(), "first start"),
        ("AVG", middle, "weighted middle"),
        ("END", ends.max(), "last end"),
    ):
        header[f"MJD-{suffix}"] = float(mjd), meaning + among(dated)
        moment = MJD_ZERO.replace(tzinfo=None) + timedelta(milliseconds=round(mjd * SECONDS_A_DAY * 1000))
        header[f"DATE-{suffix}"] = moment.isoformat(timespec="milliseconds"), meaning
    header["TELAPSE"] = round(float(ends.max() - starts.min()) * SECONDS_A_DAY, 3), "[s] first start to last end"
