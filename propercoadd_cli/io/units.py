"""What BUNIT says of a frame's values. astropy parses it, once the spellings that it does not know are replaced."""

import math
import re
import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

from astropy import units

from propercoadd_cli.io.cards import Cards

AB_OF_JANSKY = 8.9
_MAGGY = units.Unit(10 ** (0.4 * AB_OF_JANSKY) * units.Jy)  # the flux of AB magnitude 0
_FLAM = units.erg / units.s / units.cm**2 / units.AA
_LARGEST_SCALE = 1e40  # of a unit over the base unit of its kind

# Whole texts and then single words, in lower case. In capitals, S would be siemens and MJY either of two units.
_TEXTS = {"data value": "count", "data number": "count", "unitless": "", "mjy/sr": "MJy/sr"}
_WORDS = {
    **dict.fromkeys(("count", "counts", "ct", "cts", "adu", "adus", "dn"), "count"),
    **dict.fromkeys(("electron", "electrons", "e", "e-", "photon", "photons"), "electron"),
    **dict.fromkeys(("s", "sec", "second", "seconds"), "s"),
    **dict.fromkeys(("pix", "pixel", "pixels", "px"), "pixel"),
    **dict.fromkeys(("nanomaggy", "nanomaggies", "nmgy"), "nanomaggy"),
    **dict.fromkeys(("maggy", "maggies"), "maggy"),
    **dict.fromkeys(("ujy", "microjy", "microjansky", "mujy"), "uJy"),
    **dict.fromkeys(("njy", "nanojy", "nanojansky"), "nJy"),
    "jy": "Jy",
    "mjy": "mJy",
    "sr": "sr",
    "arcsec": "arcsec",
    "cps": "count / s",
    "per": "/",
}
_NUMBER_OR_WORD = re.compile(r"\d[\d.]*(?:[eE][+-]?\d+)?|[eE]-(?!\d)|[^\W\d]+")

Kind = Literal["counts", "electrons", "flux", "surface brightness", "flux per wavelength", "other flux"]


@dataclass(frozen=True)
class Unit:
    text: str = ""
    kind: Kind = "counts"
    scale: float = 1.0  # of a stored unit: counts or electrons (a second, for a rate); Jy; Jy / sr; erg / s / cm2 / A
    is_rate: bool = False  # values do not grow with the exposure time
    doubt: str = ""  # a warning for whoever relies on the rest

    @property
    def is_calibrated(self) -> bool:
        return self.kind not in ("counts", "electrons")


def read_unit(cards: Cards) -> Unit:
    """Older drizzled images keep their inputs' BUNIT, and only D001OUUN tells that they hold a rate."""
    unit, drizzled = _parse(cards.text("BUNIT")), cards.text("D001OUUN").lower()
    if drizzled == "cps" and not unit.is_rate:
        doubt = f"BUNIT = {unit.text!r} is taken as a rate, since D001OUUN = 'cps'" * bool(unit.text)
        return replace(unit, is_rate=True, doubt=doubt)
    if drizzled == "counts" and unit.is_rate and not unit.is_calibrated:
        return replace(unit, doubt=f"BUNIT = {unit.text!r} is taken as a rate, although D001OUUN = 'counts'")
    return unit


@lru_cache(maxsize=64)
def _parse(text: str) -> Unit:
    if (unit := _astropy_unit(text)) is None:
        return Unit(text, doubt=f"BUNIT = {text!r} is not understood, and is taken as counts in the whole exposure")
    bases: tuple[tuple[units.UnitBase, Kind, bool], ...] = (
        (units.one, "counts", False),
        (units.count, "counts", False),
        (units.count / units.s, "counts", True),
        (units.one / units.s, "counts", True),
        (units.electron, "electrons", False),
        (units.electron / units.s, "electrons", True),
        (units.Jy, "flux", True),
        (units.Jy / units.sr, "surface brightness", True),
        (_FLAM, "flux per wavelength", True),
    )
    for base, kind, is_rate in bases:
        if unit.is_equivalent(base) and 1 / _LARGEST_SCALE < (scale := unit.to(base)) < _LARGEST_SCALE:
            return Unit(text, kind, scale, is_rate)
    powers = dict(zip((parts := unit.decompose()).bases, parts.powers, strict=True))
    if powers.get(units.kg) == 1:  # energy, such as Jy / beam
        return Unit(text, "other flux", is_rate=True, doubt=f"BUNIT = {text!r} is a flux that gives no zero point")
    is_rate = powers.get(units.s) == -1
    taken = "counts a second" if is_rate else "counts in the whole exposure"
    return Unit(text, is_rate=is_rate, doubt=f"BUNIT = {text!r} is not understood, and is taken as {taken}")


def _astropy_unit(text: str) -> units.UnitBase | None:
    """Without "per pixel", which every value of an image is, and with maggies in Jy."""
    text = text.strip("[] ")
    if not text.startswith("mJy"):
        text = _TEXTS.get(text.lower(), text)
    text = _NUMBER_OR_WORD.sub(lambda word: word[0] if word[0] == "MJy" else _WORDS.get(word[0].lower(), word[0]), text)
    try:
        with warnings.catch_warnings(action="ignore"):  # of several slashes
            parts = units.Unit(text).decompose()
        powers = dict(zip(parts.bases, parts.powers, strict=True))
        unit = parts * units.pixel ** (powers.get(units.pixel) == -1) * (_MAGGY / units.mgy) ** powers.get(units.mgy, 0)
    except (ValueError, TypeError, AttributeError, ArithmeticError):  # magnitudes, too, are no plain units
        return None
    return unit if isinstance(unit.scale, float) and 0 < unit.scale < math.inf else None
