"""The mask, noise plane, PSF and `.head` cards that go with a chip, in its file or beside it."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from propercoadd_cli.io.cards import Cards
from propercoadd_cli.io.chips import Chip
from propercoadd_cli.io.conventions import MASK_NAMES, NOISE_NAMES, SATURATED_PLANES, UNCERTAINTY_TYPES, Pipeline
from propercoadd_cli.io.hdus import Hdu, Unreadable, label, listing, names_of, read_hdus, select
from propercoadd_cli.io.head import read_head
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.io.pixels import MaskRule, NoiseKind
from propercoadd_cli.io.planes import Plane, describe_shape
from propercoadd_cli.io.psf_stamps import read_stamp
from propercoadd_cli.io.psfex import is_psfex, read_psfex
from propercoadd_cli.io.sidecars import find_sidecar, follow, is_none
from propercoadd_cli.model.given import Given
from propercoadd_cli.model.options import Reading
from propercoadd_cli.model.psf import PolynomialPsf

_LSST_PLANE = re.compile(r"MP_(.+)")
_PS1_PLANE = re.compile(r"MSKNAM(\d+)")


class Noise(NamedTuple):
    plane: Plane
    kind: NoiseKind
    is_relative: bool


class _Place(NamedTuple):
    path: Path
    extension: str | None = None
    named_by: str = ""  # where the user or a keyword named it


class Companions:
    """Finds what goes with one chip. Each is the first of: the table, an option, the file itself, a sidecar."""

    def __init__(
        self, chip: Chip, scanned: dict[Path, list[Hdu]], reading: Reading, given: Given, notes: Notes
    ) -> None:
        self._chip = chip
        self._path = chip.hdu.path
        self._scanned = scanned  # shared by a file's chips
        self._reading = reading
        self._given = given
        self._notes = notes
        self.files = [self._path]
        self.parts = [(self._path, chip.hdu.offset)]  # as in Frame

    def head(self, pipeline: Pipeline) -> tuple[Cards, str] | None:
        """The cards, and their file's name."""
        place = self._place("head", self._given.head, self._reading.head_from, (), pipeline)
        if place is None:
            return None
        with self._reading_from(place, "head file"):
            blocks = read_head(place.path)
            images = [hdu for hdu in self._hdus(self._path) if hdu.is_image]
            cards = self._chip.in_order(blocks) or Chip(self._chip.hdu, images).in_order(blocks)
            if cards is None:
                raise Unreadable(f"has {len(blocks)} END-closed blocks for {len(self._chip.siblings)} chips")
        return cards, place.path.name

    def mask(self, cards: Cards, pipeline: Pipeline) -> tuple[Plane, MaskRule] | None:
        place = self._place("mask", self._given.mask, self._reading.mask_from, MASK_NAMES, pipeline)
        if place is None:
            return None
        with self._reading_from(place, "mask"):
            hdu = self._image(place, MASK_NAMES)
            rule = _mask_rule(hdu.cards.over(cards), pipeline, self._reading)
            bits = "" if rule.bad is None else f", bits {rule.bad & (2 ** abs(hdu.bitpix) - 1)}"
            self._notes.origins["mask"] = self._origin(place, hdu) + bits
            return Plane.of(hdu), rule

    def noise(self, pipeline: Pipeline) -> Noise | None:
        given, option = self._given, self._reading.weight_from
        columns = {"weight": given.weight, "variance": given.variance_map, "error": given.error_map}
        filled = [kind for kind, text in columns.items() if text and not is_none(text)]
        if len(filled) > 1:
            raise Unreadable("has more than one of weight, variance_map and error_map in the table; keep one")
        cell = columns[filled[0]] if filled else next(filter(None, columns.values()), None)
        place = self._place("weight", cell, option, tuple(NOISE_NAMES), pipeline)
        by_name = None if option or cell else find_sidecar(self._path, "variance", pipeline)
        if place is None and by_name is not None:
            place = _Place(by_name)
        if place is None:
            return None
        with self._reading_from(place, "weight or variance plane"):
            hdu = self._image(place, tuple(NOISE_NAMES))
            stated = filled[0] if filled else self._reading.weight_type
            found = "variance" if place.path == by_name else _noise_kind(hdu)
            kind = found if stated == "auto" else stated
            if kind is None and place.named_by and not re.search("we?i?g?ht|oow|i(nv)?var", place.path.name, re.I):
                raise Unreadable("may hold weights, variances or errors; say which with --weight-type")
            # SWarp rescales all its maps but those of errors, so its users' maps have any scale.
            is_swarps = found is None and ".weight." in place.path.name.lower()
            is_absolute = found == "inverse variance" or (pipeline.weight_is_inverse_variance and not is_swarps)
            holds: NoiseKind = "error" if kind == "error" else "variance" if kind == "variance" else "weight"
            is_relative = {"error": False, "variance": is_swarps, "weight": not is_absolute}[holds]
            self._notes.origins["variance"] = f"{holds} in {self._origin(place, hdu)}"
            return Noise(Plane.of(hdu), holds, is_relative)

    def psf(self, cards: Cards, pipeline: Pipeline) -> PolynomialPsf | None:
        place = self._place("psf", self._given.psf, self._reading.psf_from, ("PSF", "PSF_DATA"), pipeline, cards)
        if place is None:
            return None
        with self._reading_from(place, "PSF"):
            hdus = self._hdus(place.path)
            if any(hdu.name == "PSF_MODEL" for hdu in hdus):
                raise Unreadable("is a Piff model, which is not read; draw it as a stamp, or give --psf-from none")
            usable = [hdu for hdu in hdus if hdu.is_image or is_psfex(hdu)]
            candidates = self._candidates(place, usable, ("PSF", "PSF_DATA"), "stamp and no PSFEx model")
            shared = len(candidates) == 1 and "EXTVER" not in candidates[0].cards
            hdu = candidates[0] if shared else self._partner(candidates)
            self.parts.append((hdu.path, hdu.offset))
            self._notes.origins["psf"] = self._origin(place, hdu)
            if hdu.is_table:
                return read_psfex(hdu, cards, self._chip.hdu.shape, self._notes)
            oversampling = self._given.psf_oversampling or self._reading.psf_oversampling
            return read_stamp(hdu, oversampling, self._reading.keep_psf_centre, self._notes)

    def _place(
        self,
        holds: str,
        cell: str | None,
        option: str | None,
        names: Sequence[str],
        pipeline: Pipeline,
        cards: Cards | None = None,
    ) -> _Place | None:
        if text := cell or option:
            named_by = "the table" if cell else f"--{holds}-from"
            return None if is_none(text) else _Place(*follow(text, self._path), named_by)
        if self._named(self._hdus(self._path), names):
            return _Place(self._path)
        if cards is not None and (text := cards.text("PSFFILE")):
            return _Place(*follow(str((self._path.parent / text).absolute()), self._path), "keyword PSFFILE")
        sidecar = find_sidecar(self._path, holds, pipeline)
        return None if sidecar is None else _Place(sidecar)

    @contextmanager
    def _reading_from(self, place: _Place, what: str) -> Iterator[None]:
        if place.path not in self.files:
            self.files.append(place.path)
        try:
            yield
        except Unreadable as error:
            file = "" if place.path == self._path else f" {place.path}"
            named_by = f", named by {place.named_by}," if place.named_by else ""
            raise Unreadable(f"its {what}{file}{named_by} {error}") from None

    def _hdus(self, path: Path) -> list[Hdu]:
        if path not in self._scanned:
            self._scanned[path] = read_hdus(path)
        return self._scanned[path]

    def _named(self, hdus: Sequence[Hdu], names: Sequence[str]) -> list[Hdu]:
        """Those that bear the first of `names` that any does."""
        by_name: dict[str, list[Hdu]] = {}
        for hdu in hdus:
            if hdu is not self._chip.hdu and (hdu.is_image or is_psfex(hdu)):
                for name in set(names_of(hdu)):
                    by_name.setdefault(name, []).append(hdu)
        return next((by_name[name] for name in names if name in by_name), [])

    def _candidates(self, place: _Place, usable: list[Hdu], names: Sequence[str], what: str) -> list[Hdu]:
        if place.extension is not None:
            usable = [hdu for hdu in select(self._hdus(place.path), place.extension) if hdu in usable]
        else:
            usable = self._named(usable, names) or usable
        usable = [hdu for hdu in usable if hdu is not self._chip.hdu]
        if not usable:
            raise Unreadable(f"holds no {what}")
        return usable

    def _image(self, place: _Place, names: Sequence[str]) -> Hdu:
        candidates = self._candidates(place, [hdu for hdu in self._hdus(place.path) if hdu.is_image], names, "image")
        hdu = candidates[0] if place.named_by and len(candidates) == 1 else self._partner(candidates)
        if hdu.shape != self._chip.hdu.shape:
            shapes = describe_shape(hdu.shape), describe_shape(self._chip.hdu.shape)
            raise Unreadable("has the wrong shape: {} pixels for an image of {}".format(*shapes))
        self.parts.append((hdu.path, hdu.offset))
        return hdu

    def _partner(self, candidates: Sequence[Hdu]) -> Hdu:
        hdu = self._chip.partner(candidates)
        if hdu is None:
            raise Unreadable(f"is not clearly one of {listing(candidates)}; name it as FILE[EXT] in a --table")
        return hdu

    def _origin(self, place: _Place, hdu: Hdu) -> str:
        if place.path == self._path:
            return f"extension {label(hdu, self._hdus(self._path))}"
        return f"file {place.path.name}"


def _noise_kind(hdu: Hdu) -> str | None:
    by_name = next((NOISE_NAMES[name] for name in names_of(hdu) if name in NOISE_NAMES), None)
    return UNCERTAINTY_TYPES.get(hdu.cards.text("UTYPE").upper()) or by_name


def _mask_rule(cards: Cards, pipeline: Pipeline, reading: Reading) -> MaskRule:
    detector = f"{cards.text('INSTRUME')}/{cards.text('DETECTOR')}".upper()
    special = ((bad, saturated) for name, bad, saturated in pipeline.detectors if detector.startswith(name))
    bad, saturated = next(special, (pipeline.bad_bits, pipeline.saturated_bits))
    is_codes = False
    if planes := _named_bits(cards):
        bad = saturated = 0
        for name, bit in planes.items():
            bad |= 0 if re.fullmatch(pipeline.harmless_planes, name) else bit
            saturated |= bit if re.fullmatch(SATURATED_PLANES, name) else 0
    elif pipeline.saturated_code_from is not None:
        keyword, since, code = pipeline.saturated_code_from
        if tuple(map(int, re.findall(r"\d+", cards.text(keyword), re.ASCII))) >= since:
            saturated, is_codes = code, True
    bad = bad if reading.mask_bits is None else reading.mask_bits
    nan_is_zero = pipeline.mask_nan_is_zero or bool(cards.matching(_PS1_PLANE))
    return MaskRule(bad, saturated, is_codes, reading.mask_marks == "good", nan_is_zero)


def _named_bits(cards: Cards) -> dict[str, int]:
    """The values of the bits that a mask's header names."""
    planes = {}
    for match in cards.matching(_LSST_PLANE):
        if (bit := cards.integer(match[0])) is not None and 0 <= bit < 64:
            planes[match[1]] = 1 << bit
    for match in cards.matching(_PS1_PLANE):
        value = cards.integer("MSKVAL" + match[1])
        if value is not None and value > 0 and value.bit_count() == 1:  # the others name sets of bits
            planes[cards.text(match[0]).upper()] = value
    return planes
