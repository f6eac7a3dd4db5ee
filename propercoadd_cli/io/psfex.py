"""PSFEx models: reading them for a frame, and writing one that Source Extractor and GalSim accept."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from propercoadd_cli.io.cards import Cards
from propercoadd_cli.io.fits_stream import write_hdus
from propercoadd_cli.io.hdus import Hdu, Unreadable
from propercoadd_cli.io.notes import Notes
from propercoadd_cli.io.planes import read_columns
from propercoadd_cli.io.psf_stamps import MEASURE_INSTEAD, check_size, normalised, regridded
from propercoadd_cli.model.psf import PolynomialPsf, fwhm

_MAX_VARIABLES = 4  # as in PSFEx
_MAX_DEGREE = 10


def is_psfex(hdu: Hdu) -> bool:
    columns = range(1, min(hdu.cards.integer("TFIELDS") or 0, 999) + 1) if hdu.is_table else ()
    return any(hdu.cards.text(f"TTYPE{column}").upper() == "PSF_MASK" for column in columns)


def read_psfex(hdu: Hdu, frame: Cards, shape: tuple[int, ...], notes: Notes) -> PolynomialPsf:
    """The model for the frame that has these cards and this shape."""
    model = _Model(hdu, frame)
    if model.number("ACCEPTED", 1) == 0 or model.number("PSF_SAMP", 1) == 0:
        raise Unreadable(f"is a PSFEx fit that failed; {MEASURE_INSTEAD}")
    sampling = model.number("PSF_SAMP", 1)
    if not 1e-6 < sampling < 1e6:
        raise Unreadable(f"has an absurd PSF_SAMP of {sampling:g}")
    variables = model.count("POLNAXIS", _MAX_VARIABLES)
    terms = _terms(model, variables)
    planes = model.planes(len(terms))

    axes: dict[str, tuple[int, float, float]] = {}
    factors = np.ones(len(terms))
    for variable in range(variables):
        name = model.text(f"POLNAME{variable + 1}").upper()
        zero, scale = model.number(f"POLZERO{variable + 1}"), model.number(f"POLSCAL{variable + 1}")
        powers = np.array([term[variable] for term in terms])
        if not powers.any():
            continue
        if not name or not 1e-9 < abs(scale) < 1e9 or abs(zero) > 1e9:
            raise Unreadable(f"has no valid POLNAME, POLZERO and POLSCAL for its variable {variable + 1}")
        if name[0] in "XY" and name.removesuffix("_DBL").endswith("_IMAGE") and name[0] not in axes:
            axes[name[0]] = variable, zero - 1, scale  # PSFEx counts pixels from 1
            continue
        value = frame.number(name[1:]) if name.startswith(":") else None
        if value is None or abs(value - zero) > 1e3 * abs(scale):
            notes.warn(f"its PSFEx model also depends on {name}, which is held at {zero:g}")
            value = zero
        factors *= ((value - zero) / scale) ** powers

    planes, samples = regridded(planes, 1 / sampling)
    summed: dict[tuple[int, int], np.ndarray] = {}
    for term, factor, plane in zip(terms, factors, planes, strict=True):
        i, j = (term[axes[axis][0]] if axis in axes else 0 for axis in "XY")
        summed[i, j] = summed.get((i, j), 0) + factor * plane
    (_, x0, x_scale), (_, y0, y_scale) = (axes.get(axis, (0, 0.0, 1.0)) for axis in "XY")
    psf = PolynomialPsf(np.array([*summed.values()]), tuple(summed), x0, y0, x_scale, y_scale, oversampling=samples)
    return _normalise(psf, shape)


def write_psfex(psf: PolynomialPsf, path: Path) -> None:
    """Write straight to `path`. A constant PSF is given two variables of degree 0, as GalSim needs."""
    degree = max(i + j for i, j in psf.powers)
    powers = [(i, j) for j in range(degree + 1) for i in range(degree + 1 - j)]
    planes = np.zeros((len(powers), *psf.planes.shape[1:]), np.float32)
    for power, plane in zip(psf.powers, psf.planes, strict=True):
        planes[powers.index(power)] += plane * psf.enclosed * psf.oversampling**2
    count, height, width = planes.shape
    column = fits.Column("PSF_MASK", f"{planes.size}E", dim=f"({width}, {height}, {count})", array=planes[None])
    table = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    table.header["POLNAXIS"] = 2, "variables of the polynomial"
    for variable, name, zero, scale in ((1, "X_IMAGE", psf.x0, psf.x_scale), (2, "Y_IMAGE", psf.y0, psf.y_scale)):
        table.header[f"POLGRP{variable}"] = 1
        table.header[f"POLNAME{variable}"] = name
        table.header[f"POLZERO{variable}"] = float(zero + 1), "[pixel] counted from 1"
        table.header[f"POLSCAL{variable}"] = float(scale), "[pixel]"
    table.header["POLNGRP"] = 1
    table.header["POLDEG1"] = degree, "degree of the polynomial"
    table.header["PSF_FWHM"] = fwhm(psf.fine_at(psf.x0, psf.y0)) / psf.oversampling, "[pixel]"
    table.header["PSF_SAMP"] = 1 / psf.oversampling, "image pixels per sample"
    table.header.update(PSFNAXIS=3, PSFAXIS1=width, PSFAXIS2=height, PSFAXIS3=count)
    write_hdus([fits.PrimaryHDU(), table], path)


class _Model:
    """One model's values. PSFEx keeps them in cards; the Legacy Surveys keep them in columns, one row a chip."""

    def __init__(self, hdu: Hdu, frame: Cards) -> None:
        self._cards = hdu.cards
        columns = read_columns(hdu)
        rows = np.arange(len(columns["PSF_MASK"]))
        for column, wanted in (("CCDNAME", frame.text("EXTNAME")), ("EXPNUM", frame.text("EXPNUM"))):
            if len(rows) > 1 and column in columns:
                rows = rows[[str(value).strip().upper() == wanted.upper() for value in columns[column][rows]]]
        if len(rows) != 1:
            raise Unreadable(f"has {len(rows)} models for this chip, not one")
        self._row = {name: values[rows[0]] for name, values in columns.items()}

    def text(self, keyword: str) -> str:
        return str(self._row[keyword]).strip() if keyword in self._row else self._cards.text(keyword)

    def number(self, keyword: str, default: float | None = None) -> float:
        if default is not None and keyword not in self._row and keyword not in self._cards:
            return default
        value = Cards({keyword: [self.text(keyword)]}).number(keyword)
        if value is None:
            raise Unreadable(f"has no valid {keyword}")
        return value

    def count(self, keyword: str, most: float) -> int:
        value = self.number(keyword)
        if not 0 <= value <= most or value != int(value):
            raise Unreadable(f"has no valid {keyword}")
        return int(value)

    def planes(self, count: int) -> np.ndarray:
        values = np.asarray(self._row["PSF_MASK"])
        shape = tuple(self.count(f"PSFAXIS{axis}", values.size) for axis in (3, 2, 1))
        check_size(shape)
        if values.ndim == 3 and values.shape[1:] == shape[1:]:
            values = values[: shape[0]]  # a table of many models pads those of lower degree
        if values.dtype.kind != "f" or shape[0] != count or values.size != np.prod(shape):
            raise Unreadable("has a PSF_MASK that does not match its PSFAXIS and POLDEG")
        if not (abs(values) < 1e30).all():
            raise Unreadable(f"has NaN or infinite values; {MEASURE_INSTEAD}")
        return values.reshape(shape).astype(np.float64)


def _terms(model: _Model, variables: int) -> list[tuple[int, ...]]:
    """Each plane's power of each variable. The first variable's runs fastest; a group shares one degree."""
    groups = [model.count(f"POLGRP{variable + 1}", _MAX_VARIABLES) for variable in range(variables)]
    degrees = {group: model.count(f"POLDEG{group}", _MAX_DEGREE) for group in groups}
    terms = (term[::-1] for term in np.ndindex(*(degrees[group] + 1 for group in reversed(groups))))
    return [
        term
        for term in terms
        if all(sum(p for p, g in zip(term, groups, strict=True) if g == group) <= degrees[group] for group in degrees)
    ]


def _normalise(psf: PolynomialPsf, shape: tuple[int, ...]) -> PolynomialPsf:
    """Scale to a sum of 1 at the frame's centre, once the model is known to hold out to the corners."""
    height, width = shape

    def total(x: float, y: float) -> float:
        u, v = (x - psf.x0) / psf.x_scale, (y - psf.y0) / psf.y_scale
        with np.errstate(all="ignore"):
            terms = np.array([np.float64(u) ** i * np.float64(v) ** j for i, j in psf.powers])
            if not (abs(terms) < 1e12).all():
                raise Unreadable(f"was fitted far from this frame's pixels; {MEASURE_INSTEAD}")
        stamp = np.tensordot(terms, psf.planes, 1)
        normalised(stamp)
        return float(stamp.sum())

    for x, y in ((0, 0), (width, 0), (0, height), (width, height)):
        total(x, y)
    return replace(psf, planes=(psf.planes / total(width / 2, height / 2)).astype(np.float32))
