"""A header's sky coordinates in one form: longitude first, degrees, a PC matrix with CDELT = 1, one distortion.

The WCS is built from values and not from the header, so no stale card can come along.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np
from astropy.wcs import WCS

from propercoadd_cli.io.cards import Cards
from propercoadd_cli.io.distortion import BadWcs, add_lookups, read_pv, read_sip, read_tnx, unread_distortion
from propercoadd_cli.io.hdus import Hdu
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.model.sky import pixel_scale

WCS_KEYWORDS = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)\d|(CD|PC|PV)\d_\d+|(CD|PC)00\d00\d|[AB]P?_(ORDER|\d+_\d+)|L(ON|AT)POLE"
    r"|(C[PQ]DIS|D[PQ]|D2IMDIS|D2IM)\d|AXISCORR|WAT\d_\d+|PROJP\d"
)
SYSTEM_KEYWORDS = re.compile(r"RADESYS|RADECSYS|EQUINOX|EPOCH")
_LONGITUDES = {"RA--": "DEC-", "GLON": "GLAT", "ELON": "ELAT", "SLON": "SLAT"}
_DEGREES = {"": 1.0, "deg": 1.0, "degree": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6}
_DEGREES |= {"rad": math.degrees(1), "radian": math.degrees(1)}
_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E")
_SAME_MATRIX = 1e-4  # relative; the rounding of printed cards stays below it
_SAME_SCALE = 0.01  # a CDELT beside a CD matrix is often a rounded reminder of the scale
_SAME_PLACE = 0.1  # pixels
_MIN_SQUARENESS = 1e-3  # a pixel's area over the square of its longer side


def read_wcs(
    cards: Cards, axes: Sequence[int], notes: Notes, *, prefer: str = "auto", hdus: Sequence[Hdu] = ()
) -> WCS | None:
    """`axes` are the array's lengths, fastest first. Cards that make no WCS give None and a warning."""
    numbers = [axis + 1 for axis, length in enumerate(axes) if length != 1]
    try:
        wcs = _Reader(cards, (numbers[0], numbers[1]), notes).read(prefer, [axes[n - 1] for n in numbers])
        if wcs is not None:
            add_lookups(wcs, cards, hdus)
            if unread := unread_distortion(cards):
                notes.warn(f"its distortion in {unread} is not applied; only stars can then correct its WCS")
        return wcs
    except BadWcs as error:
        notes.warn(f"its WCS is ignored: {error}")
        return None


def has_lookups(wcs: WCS) -> bool:
    return any(table is not None for table in (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2))


def is_distorted(wcs: WCS) -> bool:
    return wcs.sip is not None or has_lookups(wcs) or wcs.wcs.ctype[0].endswith(("TPV", "ZPN"))


def directions(wcs: WCS, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Unit vectors, along a new first axis."""
    longitude, latitude = np.radians(wcs.all_pix2world(x, y, 0))
    return np.array([np.cos(longitude) * np.cos(latitude), np.sin(longitude) * np.cos(latitude), np.sin(latitude)])


class _Reader:
    def __init__(self, cards: Cards, axes: tuple[int, int], notes: Notes) -> None:
        self._cards = cards
        self._axes = axes
        self._notes = notes
        self._types = [cards.text(f"CTYPE{axis}").upper() for axis in axes]
        self._order = [1, 0] if self._types[1][:4].ljust(4, "-") in _LONGITUDES else [0, 1]  # longitude first
        self._world = (axes[self._order[0]], axes[self._order[1]])

    def read(self, prefer: str, lengths: Sequence[int]) -> WCS | None:
        longitude, latitude = (self._types[index] for index in self._order)
        if not any(kind[:4].ljust(4, "-") in _LONGITUDES or kind.startswith("DEC") for kind in self._types):
            return None
        matrix = self._matrix()
        if matrix is None:
            return None  # capture programs record the pointing so
        if _LONGITUDES.get(longitude[:4]) != latitude[:4] or longitude[4:8] != latitude[4:8] or len(longitude) < 8:
            raise BadWcs(f"CTYPE {self._types[0]!r} and {self._types[1]!r} are no pair of sky axes")
        projection, says_sip = longitude[5:8], longitude.endswith("-SIP")
        centre = [self._required(f"CRPIX{axis}") for axis in self._axes]
        sip = read_sip(self._cards, centre)
        terms = read_tnx(self._cards) if projection == "TNX" else read_pv(self._cards, self._world, projection)
        is_polynomial = projection in ("TAN", "TPV", "TNX") and any(axis == 2 for axis, _, _ in terms)

        def build(use_sip: bool) -> WCS:
            wcs = self._linear(matrix, centre, lengths)
            code = "TAN" if projection in ("TPV", "TNX") else projection
            code = f"{code}-SIP" if use_sip else "TPV" if is_polynomial else code
            wcs.wcs.ctype = [longitude[:5] + code, latitude[:5] + code]
            if terms and not (use_sip and is_polynomial):
                wcs.wcs.set_pv(terms)
            wcs.sip = sip if use_sip else None
            _corners(wcs)
            return wcs

        if is_polynomial and projection == "TAN" and sip is None and prefer == "auto":
            self._notes.warn("its PV terms are read as TPV's although CTYPE says TAN; --distortion pv accepts that")
        if sip is None or (prefer == "pv" and not (says_sip and not is_polynomial)):
            return build(False)
        if not is_polynomial:
            if not says_sip and prefer == "auto":
                self._notes.warn(
                    "has SIP terms although CTYPE lacks -SIP. They are used unless the other frames' stars refute "
                    "them; --distortion sip insists on them, and --distortion pv ignores them"
                )
                self._notes.has_unlabelled_sip = True
            return build(True)
        use_sip = says_sip or prefer == "sip"
        wcs = build(use_sip)
        if prefer == "auto" and not _agree(wcs, build(not use_sip)):
            used, other = ("SIP", "pv") if use_sip else ("PV", "sip")
            self._notes.warn(f"its SIP and PV terms conflict; {used} is used, as CTYPE says (see --distortion {other})")
        return wcs

    def _linear(self, matrix: np.ndarray, centre: Sequence[float], lengths: Sequence[int]) -> WCS:
        degrees = np.array([self._unit(axis) for axis in self._world])
        wcs = WCS(naxis=2)
        wcs.pixel_shape = tuple(lengths)
        wcs.wcs.cunit = ["deg", "deg"]
        wcs.wcs.crpix = centre
        wcs.wcs.crval = [self._required(f"CRVAL{axis}") for axis in self._world] * degrees
        wcs.wcs.pc = matrix[self._order] * degrees[:, None]
        if abs(wcs.wcs.crval[1]) > 90 or abs(wcs.wcs.crval[0]) > 720:
            raise BadWcs("CRVAL is not on the sky")
        for keyword in ("LONPOLE", "LATPOLE"):
            if (value := self._optional(keyword)) is not None:
                setattr(wcs.wcs, keyword.lower(), value)
        if not self._types[0].startswith(("GL", "SL")):
            self._set_system(wcs)
        return wcs

    def _set_system(self, wcs: WCS) -> None:
        system = (self._cards.text("RADESYS") or self._cards.text("RADECSYS")).upper()
        year = re.fullmatch(r"[JB]?([12]\d{3}(\.\d*)?)", self._cards.text("EQUINOX"), re.ASCII)
        years = float(year[1]) if year else self._cards.number("EQUINOX"), self._cards.number("EPOCH")
        equinox = next((year for year in years if year is not None and 1800 < year < 2200), None)
        if system not in _SYSTEMS:
            assumed = "ICRS" if equinox is None else "FK4" if equinox < 1984 else "FK5"  # as the standard has it
            if system not in ("", "J2000"):
                self._notes.warn(f"its RADESYS {system!r} is unknown; {assumed} is assumed")
            system = assumed
        wcs.wcs.radesys = system
        if system != "ICRS":
            wcs.wcs.equinox = equinox or (2000.0 if system == "FK5" else 1950.0)

    def _matrix(self) -> np.ndarray | None:
        """From pixels to the header's own axes. Of several forms CD is taken, as SWarp does, then PC."""
        scales = [self._optional(f"CDELT{axis}") for axis in self._axes]
        scale = np.array([1.0 if value is None else value for value in scales])
        if not all(abs(scale) < 1e9):
            raise BadWcs("CDELT is absurd")
        forms = {}
        if (cd := self._elements("CD", 0.0)) is not None and cd.any():
            forms["CD"] = cd
        if (pc := self._elements("PC", 1.0)) is not None:
            forms["PC"] = scale[:, None] * pc
        angles = (self._optional(f"CROTA{axis}") for axis in reversed(self._world))
        angle = next((angle for angle in angles if angle is not None), None)
        if None not in scales and (angle is not None or not forms):
            turn = math.radians(angle or 0) * (1 if self._order[0] == 0 else -1)
            forms["CROTA2"] = np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]]) * scale
        if not forms:
            return None
        (used, matrix), *others = forms.items()
        size = abs(matrix).max()
        if not 1e-15 < size < 1e9 or abs(np.linalg.det(matrix / size)) < _MIN_SQUARENESS:
            raise BadWcs(f"its {'CDELT' if used == 'CROTA2' else used} cards give pixels no size")
        stale = [name for name, other in others if abs(other - matrix).max() > _SAME_MATRIX * size]
        if list(forms) == ["CD"] and None not in scales and any(abs(scale) != 1):
            stale += ["CDELT"] * (not np.allclose(abs(scale), np.hypot(*matrix), rtol=_SAME_SCALE, atol=0))
        if stale:
            self._notes.warn(f"its {used} and {' and '.join(stale)} cards conflict; {used} is used")
        return matrix

    def _elements(self, name: str, diagonal: float) -> np.ndarray | None:
        for spelling in ("{}{}_{}", "{}00{}00{}"):
            values = [self._optional(spelling.format(name, i, j)) for i in self._axes for j in self._axes]
            if any(value is not None for value in values):
                defaults = (diagonal, 0.0, 0.0, diagonal)
                matrix = np.array([d if value is None else value for value, d in zip(values, defaults, strict=True)])
                if abs(matrix).max() > 1e9:
                    raise BadWcs(f"its {name} cards are absurd")
                return matrix.reshape(2, 2)
        return None

    def _unit(self, axis: int) -> float:
        unit = self._cards.text(f"CUNIT{axis}").lower()
        if (degrees := _DEGREES.get(unit) or _DEGREES.get(unit.removesuffix("s"))) is None:
            raise BadWcs(f"CUNIT{axis} = {unit!r} is no angle")
        return degrees

    def _optional(self, keyword: str) -> float | None:
        if keyword not in self._cards:
            return None
        if self._cards.number(keyword) is None:
            if self._cards.all(keyword) or re.match(r"(CD|PC)\d", keyword):  # a default would turn the frame
                raise BadWcs(f"{keyword} is not a number")
            return None
        return self._notes.number(self._cards, keyword)

    def _required(self, keyword: str) -> float:
        value = self._optional(keyword)
        if value is None or abs(value) > 1e9:
            raise BadWcs(f"{keyword} is missing" if value is None else f"{keyword} is absurd")
        return value


def _corners(wcs: WCS) -> np.ndarray:
    """The directions of the corners and the centre, as unit vectors."""
    width, height = wcs.pixel_shape
    points = np.array([[0, 0], [width, 0], [0, height], [width, height], [width / 2, height / 2]], float)
    try:
        with warnings.catch_warnings(action="ignore"):
            corners = directions(wcs, *points.T)
    except (ValueError, MemoryError) as error:  # wcslib reports faults in distortions as either
        raise BadWcs(str(error).strip().splitlines()[-1].rstrip(".")) from None
    if not np.isfinite(corners).all():
        raise BadWcs("it puts part of the frame off the sky")
    return corners


def _agree(one: WCS, other: WCS) -> bool:
    apart = np.linalg.norm(_corners(one) - _corners(other), axis=0).max()
    return bool(3600 * math.degrees(apart) < _SAME_PLACE * pixel_scale(one))
