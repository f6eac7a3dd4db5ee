"""What a report says, for both the page and the picture."""

import math

import numpy as np

from propercoadd_cli.model.coadd import DEPTH_SIGMA, excess_noise, faintest_flux
from propercoadd_cli.model.psf import fwhm
from propercoadd_cli.model.sky import pixel_scale
from propercoadd_cli.report.overview import Overview

# Neighbours correlated by this much make the errors of a star's flux too small by about a tenth.
CORRELATION_LIMIT = 0.05


def warnings_for(overview: Overview) -> tuple[str, ...]:
    """Those of the run that made the coadd, and what the report sees itself."""
    found = list(overview.record.warnings)
    blank = overview.blank
    if blank and abs(blank.correlation) > CORRELATION_LIMIT + 3 / math.sqrt(len(blank.values)):
        found.append(
            f"Neighbouring pixels of blank sky are correlated by {blank.correlation:.2f}, where 0 is right. Faint "
            "sources, a poor background or a grid finer than the frames' can do that; errors from F_R are then off."
        )
    return tuple(found)


def headline(overview: Overview) -> list[tuple[str, str, str]]:
    """The few figures that sum a coadd up: a label, the figure and a remark."""
    record, scale = overview.record, overview.record.wcs and pixel_scale(overview.record.wcs)
    used = [exposure for exposure in record.inputs if exposure.used]
    seconds = sum(exposure.exposure_time for exposure in used)
    band = record.provenance.filter
    widths = [exposure.fwhm for exposure in used if exposure.fwhm > 0]
    width = fwhm(record.p_r)
    faintest = faintest_flux(record.median_f_r, record.p_r) * excess_noise(record.snoise, record.snoise_error)
    depth = "Depth", f"{faintest:.3g} units", f"point source at {DEPTH_SIGMA}σ; no zero point"
    if record.zeropoint is not None:
        magnitude = record.zeropoint - 2.5 * math.log10(faintest)
        depth = "Depth", f"{magnitude:.2f} mag", f"point source at {DEPTH_SIGMA}σ; zero point {record.zeropoint:.2f}"
    measured = not math.isnan(record.noise)
    return [
        (
            "Frames used",
            f"{len(used)} of {len(record.inputs)}",
            ", ".join(filter(None, [f"{seconds:g} s" if seconds > 0 else "", band and f"filter {band}"])),
        ),
        (
            "FWHM",
            f"{width:.2f} px" + (f" = {width * scale:.2f}″" if scale else ""),
            f"best frame {min(widths):.2f} px, median {np.median(widths):.2f}" if widths else "",
        ),
        depth,
        ("Noise of R", f"{record.noise:.3f}" if measured else "unknown", "1 is right" if measured else "no blank sky"),
        ("SNOISE", "unknown", "not measured")
        if math.isnan(record.snoise)
        else ("SNOISE", f"{record.snoise:.2f} ± {record.snoise_error:.2f}", "noise of point sources; 1 is right"),
        ("Size", f"{record.shape[1]} × {record.shape[0]}", f"pixels of {scale:.3g}″" if scale else "pixels; no WCS"),
    ]
