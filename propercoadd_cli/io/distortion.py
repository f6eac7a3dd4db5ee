"""Distortions in a header: SIP, PV, IRAF's TNX and look-up tables."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.wcs import WCS, DistortionLookupTable, Sip

from propercoadd_cli.io.cards import Cards
from propercoadd_cli.io.hdus import Hdu
from propercoadd_cli.io.planes import Plane

Terms = list[tuple[int, int, float]]  # as in PVi_m = value, with 1 for longitude and 2 for latitude

_SIP = re.compile(r"([AB]P?)_(\d\d?)_(\d\d?)", re.ASCII)
PV_TERMS = re.compile(r"PV(\d)_(\d\d?)|PROJP(\d)", re.ASCII)
_GENERAL = re.compile(r"(CP|CQ|D2IM)DIS[12]")
_IRAF_TERMS = re.compile(r"WAT[12]_\d{3}")
_MAX_SIP_ORDER = 20
_MAX_LOOKUP_VALUES = 2**22
# The powers of (x, y) that TPV's terms multiply; None for its odd powers of the radius.
_TPV_POWERS = [power for n in range(8) for power in [(n - k, k) for k in range(n + 1)] + [None] * (n % 2)]


class BadWcs(Exception):
    """Why a header's cards make no WCS."""


def read_sip(cards: Cards, centre: Sequence[float]) -> Sip | None:
    if "A_ORDER" not in cards and "B_ORDER" not in cards:
        return None
    planes = {}
    for name in ("A", "B", "AP", "BP"):
        order = cards.integer(f"{name}_ORDER")
        if order is not None and 0 <= order <= _MAX_SIP_ORDER:
            planes[name] = np.zeros((max(order, 2) + 1,) * 2)  # astropy does not read a lower order back
        elif len(name) == 1:
            raise BadWcs(f"{name}_ORDER is missing or absurd")
    for match in cards.matching(_SIP):
        name, i, j = match[1], int(match[2]), int(match[3])
        if name in planes and i + j < len(planes[name]):
            planes[name][i, j] = _coefficient(cards, match[0])
    if not planes["A"].any() and not planes["B"].any():
        return None
    inverse = (planes["AP"], planes["BP"]) if len(planes) == 4 else (None, None)
    return Sip(planes["A"], planes["B"], *inverse, centre)


def read_pv(cards: Cards, world_axes: tuple[int, int], projection: str) -> Terms:
    """A projection's parameters or, for TAN and TPV, SCAMP's polynomial with its defaults spelled out."""
    values: dict[tuple[int, int], float] = {}
    for match in cards.matching(PV_TERMS):
        if match[3] and projection not in ("TAN", "TPV"):  # an early spelling of PV2_m
            values.setdefault((2, int(match[3])), _coefficient(cards, match[0]))
        elif match[1] and int(match[1]) in world_axes:
            values[world_axes.index(int(match[1])) + 1, int(match[2])] = _coefficient(cards, match[0])
    # TAN itself has parameters only on its longitude, and only five.
    if projection == "TPV" or (projection == "TAN" and any(axis == 2 or index > 4 for axis, index in values)):
        if any(index >= len(_TPV_POWERS) for _, index in values):
            raise BadWcs("it has more PV terms than TPV defines")
        identity = {(1, 1): 1.0, (2, 1): 1.0}
        values = {key: value for key, value in (identity | values).items() if value}
        if not values or values == identity:
            return []
        if {axis for axis, index in values if index} != {1, 2}:
            raise BadWcs("its PV terms give pixels no size")
        values = {(1, 1): 0.0, (2, 1): 0.0} | values
    return [(axis, index, value) for (axis, index), value in sorted(values.items())]


def read_tnx(cards: Cards) -> Terms:
    """IRAF's corrections to TAN, as the TPV polynomial that equals them."""
    terms = []
    for axis, name in ((1, "lngcor"), (2, "latcor")):
        parts = sorted(match[0] for match in cards.matching(re.compile(rf"WAT{axis}_\d{{3}}")))
        text = "".join(cards.verbatim(keyword).ljust(68) for keyword in parts)
        match = re.search(rf'{name}\s*=\s*"([^"]*)"', text)
        powers = np.zeros((8, 8)) if match is None else _tnx_powers(match[1])
        powers = powers if axis == 1 else powers.T
        powers[1, 0] += 1
        terms += [(axis, index, float(powers[at])) for index, at in enumerate(_TPV_POWERS) if at and powers[at]]
    return terms


def add_lookups(wcs: WCS, cards: Cards, hdus: Sequence[Hdu]) -> None:
    """HST's tables, which lie in extensions of the frame's file."""
    for axis in (1, 2):
        for kind, record, extension, attribute in (
            ("CPDIS", "DP", "WCSDVARR", "cpdis"),
            ("D2IMDIS", "D2IM", "D2IMARR", "det2im"),
        ):
            fields = dict(re.findall(r"([\w.]+): *(\d+)", " ".join(c.value for c in cards.all(f"{record}{axis}"))))
            is_early_form = record == "D2IM" and not fields and cards.integer("AXISCORR") == axis
            if not is_early_form and cards.text(f"{kind}{axis}").upper() != "LOOKUP":
                continue
            found = [hdu for hdu in hdus if hdu.name == extension and str(hdu.version) == fields.get("EXTVER", "1")]
            if not found or not 1 <= len(found[0].axes) <= 2 or not 0 < np.prod(found[0].axes) <= _MAX_LOOKUP_VALUES:
                raise BadWcs(f"the look-up table {extension} that {kind}{axis} calls for is not in the file")
            is_turned = axis == 2 if is_early_form else fields.get(f"AXIS.{axis}", str(axis)) != str(axis)
            setattr(wcs, f"{attribute}{axis}", _lookup(found[0], is_turned))


def unread_distortion(cards: Cards) -> str | None:
    """A keyword of a distortion that none of the above reads."""
    for match in cards.matching(_GENERAL):
        kind = cards.text(match[0]).upper()
        if kind and (match[0].startswith("CQ") or kind != "LOOKUP"):
            return match[0]
    projection = cards.text("CTYPE1").upper()[5:8]
    iraf_terms = "".join(cards.verbatim(match[0]).ljust(68) for match in cards.matching(_IRAF_TERMS))
    if "lngcor" in iraf_terms and projection != "TNX" and not _has_own_terms(cards):
        return "WAT1_001"
    return "AMDX1" if "AMDX1" in cards and not _has_own_terms(cards) else None  # the plate solution of the DSS


def _has_own_terms(cards: Cards) -> bool:
    """A newer solution often leaves the cards of the old one in the header."""
    return "A_ORDER" in cards or bool(cards.matching(PV_TERMS))


def _lookup(hdu: Hdu, is_turned: bool) -> DistortionLookupTable:
    values = Plane.of(hdu).values()
    if not (abs(values) < 1e6).all():
        raise BadWcs(f"its look-up table {hdu.name} holds absurd values")
    place = [
        [hdu.cards.number(f"{keyword}{axis}") or default for axis in (1, 2)]
        for keyword, default in (("CRPIX", 0.0), ("CRVAL", 0.0), ("CDELT", 1.0))
    ]
    return DistortionLookupTable(np.ascontiguousarray(values.T if is_turned else values, np.float32), *place)


def _coefficient(cards: Cards, keyword: str) -> float:
    value = cards.number(keyword)
    if value is None or abs(value) > 1e30:
        raise BadWcs(f"{keyword} is not a usable number")
    return value


def _tnx_powers(text: str) -> np.ndarray:
    """The coefficient of xi**i * eta**j at [i, j], from IRAF's description of a surface."""
    bases = {1: np.polynomial.Chebyshev, 2: np.polynomial.Legendre, 3: np.polynomial.Polynomial}
    powers = np.zeros((8, 8))
    try:
        kind, x_terms, y_terms, cross, x_min, x_max, y_min, y_max, *values = map(float, text.split())
        nx, ny = min(int(x_terms), 9), min(int(y_terms), 9)
        reach = {0: lambda i, j: i * j == 0, 1: lambda i, j: True, 2: lambda i, j: i + j < max(nx, ny)}[int(cross)]
        pairs = [(i, j) for j in range(ny) for i in range(nx) if reach(i, j)]
        domains = [(-1.0, 1.0)] * 2 if kind == 3 else [(x_min, x_max), (y_min, y_max)]
        for pair, value in zip(pairs, values, strict=True):
            if sum(pair) > 7 or not (x_min < x_max and y_min < y_max):
                raise ValueError
            x, y = (
                bases[int(kind)].basis(order, domain).convert(kind=np.polynomial.Polynomial).coef.astype(float)
                for order, domain in zip(pair, domains, strict=True)
            )
            powers[: len(x), : len(y)] += value * np.outer(x, y)
    except (ValueError, KeyError, OverflowError):
        raise BadWcs("its TNX terms are garbled or of an order above 7") from None
    return powers
