"""Which cards of the primary header also hold for an image in an extension."""

import re

from propercoadd_cli.io.cards import Cards
from propercoadd_cli.io.conventions import GENERIC
from propercoadd_cli.io.hdus import Hdu
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.io.wcs import SYSTEM_KEYWORDS, WCS_KEYWORDS

_COORDINATES = re.compile(f"{WCS_KEYWORDS.pattern}|{SYSTEM_KEYWORDS.pattern}")
_CALIBRATION = re.compile(
    "|".join(
        re.escape(keyword)
        for keywords in (*GENERIC.zeropoint, *GENERIC.gain, *GENERIC.saturation)
        for keyword in keywords.split("+")
    )
    + "|BUNIT|FLXSCALE|FLUXMAG0|PHOTFLAM|SKYLEV|SKYVAR"
)


def with_primary(hdu: Hdu, primary: Hdu, notes: Notes) -> Cards:
    """The image's cards over the primary's.

    INHERIT = F keeps out the cards that describe an array. Those that describe the exposure still hold, since IRAF
    writes it into files that give time and filter in the primary header alone.
    """
    if hdu is primary:
        return hdu.cards
    inherit, offered = hdu.cards.text("INHERIT").upper(), primary.cards
    if inherit in ("F", "FALSE"):
        if lost := [match[0] for match in offered.matching(_CALIBRATION) if match[0] not in hdu.cards]:
            notes.warn(f"has INHERIT = F, so the primary header's {', '.join(lost)} is not used")
        return hdu.cards.over(offered.without(_COORDINATES).without(_CALIBRATION))
    if primary.is_image:
        offered = offered.without(WCS_KEYWORDS)
    if not inherit and "CRVAL1" in hdu.cards:
        offered = _with_a_likely_system(hdu.cards, offered, notes)
    return hdu.cards.over(offered)


def _with_a_likely_system(own: Cards, offered: Cards, notes: Notes) -> Cards:
    """Without INHERIT, the primary's equinox may be that of this WCS or only that of the telescope's pointing."""
    if own.matching(SYSTEM_KEYWORDS):
        return offered.without(SYSTEM_KEYWORDS)
    keyword = "EQUINOX" if "EQUINOX" in offered else "EPOCH"
    year, system = offered.text(keyword), offered.text("RADESYS") or offered.text("RADECSYS")
    if year and system.upper() != "ICRS" and not re.fullmatch(r"J?(2000)?\.?0*", year):
        notes.warn(f"its WCS takes {keyword} = {year} from the primary header; set INHERIT to T or F to settle that")
    return offered
