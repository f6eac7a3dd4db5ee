"""A coadd as other programs want it: a flux image, an inverse variance and a PSF that is a polynomial in position."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from propercoadd_cli.analysis.piece import photon_rate
from propercoadd_cli.model.coadd import Coadd, MaskBit
from propercoadd_cli.model.psf import PolynomialPsf

MOST_DEGREE = 6  # 28 planes; beyond it a polynomial rings more than it follows
GOOD_FLUX_ERROR = 0.003  # the lowest degree that reaches it everywhere is taken
# Cells that the polynomial cannot follow, as under partial coverage, lose their weight, or they would bend it.
REWEIGHTINGS = 3
LEAST_TRUST = 0.02
WORTHWHILE = 0.98  # a higher degree must cut the loss to this share; much of it is the steps, which none can cut
SAMPLES = 4  # points each way in a cell, so that the polynomial cannot swing between the cells' centres
LEAST_SATURATED_R = 10.0  # the sky's noise never reaches it, and a star that fills a pixel's well is far above
LEAST_PEAK_SHARE = 0.5  # of the saturated stars' median peak; lower ones are hot pixels that lie on a source


class SmoothPsf(NamedTuple):
    psf: PolynomialPsf
    flux_errors: np.ndarray  # of a star fitted with it, at sample points over the field, as shares of the flux


def smooth_psf(coadd: Coadd) -> SmoothPsf:
    """The polynomial that follows the cells' PSFs best where the coadd is deep."""
    rows, columns = coadd.r.shape
    steps = (np.arange(SAMPLES) + 0.5) / SAMPLES
    x0, x1, y0, y1 = coadd.psfs.boxes.T[..., None, None]
    x, y, cell = np.broadcast_arrays(
        x0 + (x1 - x0) * steps, y0 + (y1 - y0) * steps[:, None], np.arange(len(x0))[:, None, None]
    )
    f_r = coadd.f_r[y.astype(int), x.astype(int)].astype(np.float64)
    if not f_r.any():
        return SmoothPsf(PolynomialPsf.constant(coadd.p_r), np.zeros(1))
    x, y, cell, f_r = (values[f_r > 0] for values in (x - 0.5, y - 0.5, cell, f_r))
    weight = (f_r / f_r.max()) ** 2
    frame = {"x0": (columns - 1) / 2, "y0": (rows - 1) / 2, "x_scale": float(columns), "y_scale": float(rows)}
    u, v = (x - frame["x0"]) / columns, (y - frame["y0"]) / rows
    stamps = coadd.psfs.planes.reshape(len(x0), -1)

    best, least, trust = None, np.inf, np.ones(len(x))
    for degree in range(MOST_DEGREE + 1):
        powers = tuple((i, j) for j in range(degree + 1) for i in range(degree + 1 - j))
        terms = np.array([u**i * v**j for i, j in powers]).T
        for _ in range(REWEIGHTINGS):
            planes, errors = _fit_planes(stamps, cell, terms, weight * trust)
            trust = np.maximum(1 / np.hypot(1, errors / GOOD_FLUX_ERROR), LEAST_TRUST)
        loss = np.average(np.log1p((errors / GOOD_FLUX_ERROR) ** 2), weights=weight)
        if loss < WORTHWHILE * least:
            shaped = planes.reshape(-1, *coadd.psfs.planes.shape[1:]).astype(np.float32)
            best, least = SmoothPsf(PolynomialPsf(shaped, powers, **frame), errors), loss
        if np.abs(errors).max() < GOOD_FLUX_ERROR:
            break
    assert best is not None
    return best


def _fit_planes(
    stamps: np.ndarray, cell: np.ndarray, terms: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares over the sample points, and at each the error of a flux that is fitted with the result."""
    from_cells = np.zeros((len(stamps), terms.shape[1]))
    np.add.at(from_cells, cell, (np.linalg.pinv(terms * weight[:, None], 1e-6) * weight).T)
    planes = from_cells.T @ stamps
    fitted = (terms * (stamps @ planes.T)[cell]).sum(axis=1) / (terms * (terms @ (planes @ planes.T))).sum(axis=1)
    return planes, fitted - 1


def flux_image(coadd: Coadd) -> np.ndarray:
    """R / F_R, and 0 where there is no data."""
    return np.divide(coadd.r, coadd.f_r, out=np.zeros(coadd.r.shape, np.float32), where=coadd.f_r > 0)


def effective_gain(coadd: Coadd) -> float | None:
    """Electrons for a unit of the flux image, where the coadd has its median F_R."""
    rates = photon_rate(coadd.psfs.planes, coadd.psfs.photon_noise)
    rates = rates[rates > 0]
    return (
        float(np.median(coadd.f_r[coadd.f_r > 0]) ** 2 / np.median(rates)) if len(rates) and coadd.f_r.any() else None
    )


def saturation_level(coadd: Coadd, flux: np.ndarray) -> float:
    """A level that the peak of every saturated star reaches; above all pixels if none is saturated."""
    cores = ndimage.label(coadd.mask & MaskBit.SATURATED)[0]
    # A hot pixel that saturates in every frame is filled with sky, and must not set the level.
    stars = np.unique(cores[(cores > 0) & (coadd.r > LEAST_SATURATED_R)])
    if not len(stars):
        return 2 * (float(np.abs(flux).max()) or 1.0)
    peaks = np.array(ndimage.maximum(flux[cores > 0], cores[cores > 0], stars), float)
    return float(peaks[peaks >= LEAST_PEAK_SHARE * np.median(peaks)].min())
