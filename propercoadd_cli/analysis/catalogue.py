"""Positions and fluxes as tables give them: 1-based pixels, ICRS degrees and magnitudes."""

import numpy as np
from astropy.table import Table

from propercoadd_cli.model.coadd import NOISE_TOLERANCE, Coadd, excess_noise
from propercoadd_cli.model.sky import to_sky

_UNITS = {
    "x": "pix",
    "y": "pix",
    "ra": "deg",
    "dec": "deg",
    "mag": "mag",
    "radius": "pix",
    "angle": "deg",
    "sep": "pix",
}


def position_columns(coadd: Coadd, x: np.ndarray, y: np.ndarray) -> dict[str, np.ndarray]:
    """From 0-based pixels. Without a WCS the sky positions are NaN."""
    ra, dec = np.full((2, len(x)), np.nan)
    if coadd.wcs is not None and len(x):
        sky = to_sky(x, y, coadd.wcs).icrs
        ra, dec = sky.ra.degree, sky.dec.degree
    return {"x": x + 1, "y": y + 1, "ra": ra, "dec": dec}


def magnitude_columns(coadd: Coadd, flux: np.ndarray, error: np.ndarray) -> dict[str, np.ndarray]:
    """NaN without a zero point, and for a flux that is not positive."""
    positive = np.where((flux > 0) & (coadd.zeropoint is not None), flux, np.nan)
    return {"mag": (coadd.zeropoint or 0) - 2.5 * np.log10(positive), "mag_err": 2.5 / np.log(10) * error / positive}


def make_table(coadd: Coadd, columns: dict[str, np.ndarray]) -> Table:
    table = Table(columns, meta={} if coadd.zeropoint is None else {"MAGZP": coadd.zeropoint})
    for name in table.colnames:
        table[name].unit = _UNITS.get(name.removesuffix("_err").split("_")[-1].rstrip("12"))
    return table


def caveats(coadd: Coadd) -> tuple[str, ...]:
    """What a user of the fluxes and their errors must know."""
    notes = []
    has_data = [coadd.f_r[y0:y1, x0:x1].any() for x0, x1, y0, y1 in coadd.psfs.boxes]
    unknown = np.isnan(coadd.psfs.photon_noise[has_data])
    if unknown.any():
        notes.append(
            f"No gain is known{'' if unknown.all() else ' for part of the coadd'}, so errors leave out the sources' "
            "own photon noise and are too small for bright ones. Give the frames a GAIN keyword, or a gain column "
            "in --table, and coadd them again."
        )
    if (excess := excess_noise(coadd.snoise, coadd.snoise_error)) > 1 + NOISE_TOLERANCE:
        notes.append(
            f"Blank sky is {excess:.2f} times as noisy for point sources as F_R implies (SNOISE). Errors, S/N and "
            "thresholds allow for that, but such noise need not be Gaussian."
        )
    elif abs(coadd.noise / excess - 1) > NOISE_TOLERANCE:
        notes.append(
            f"The noise of R was measured as {coadd.noise:.2f}, not 1. Errors, S/N and thresholds do not allow for "
            "that, and may be off by this factor."
        )
    return tuple(notes)
