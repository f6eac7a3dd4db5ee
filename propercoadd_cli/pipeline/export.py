"""`export`, from a coadd's file to the three that Source Extractor and its kin read."""

import logging
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from propercoadd_cli.analysis.export import effective_gain, flux_image, saturation_level, smooth_psf
from propercoadd_cli.errors import CoaddError
from propercoadd_cli.io.coadd_file import read_coadd
from propercoadd_cli.io.coadd_header import describe
from propercoadd_cli.io.plain_image import write_image
from propercoadd_cli.io.psfex import write_psfex
from propercoadd_cli.io.safe_output import check_outputs, replacing
from propercoadd_cli.model.psf import fwhm

NOTABLE_FLUX_ERROR = 0.01  # about what a measured PSF leaves anyway
NOTABLE_AREA = 0.01  # of the field; a few corner cells deserve no warning
MOST_F_R = 1e15  # its square and the inverse fit single precision, and 1e30 is Source Extractor's mark for no data

log = logging.getLogger(__name__)


class Exported(NamedTuple):
    image: Path
    weight: Path
    psf: Path
    zeropoint: float | None
    warnings: tuple[str, ...]


def export_file(source: Path, prefix: Path, *, overwrite: bool = False) -> Exported:
    """A prefix that ends in .fits is taken as the image's name."""
    if prefix.name in ("", ".."):
        raise CoaddError(f"{prefix}: is a folder. Give the start of the files' names, such as {prefix / 'field'}.")
    stem = str(prefix)[:-5] if prefix.suffix.lower() == ".fits" else str(prefix)
    paths = [Path(stem + suffix) for suffix in (".fits", ".weight.fits", ".psf")]
    check_outputs(paths, [source], overwrite)
    coadd = read_coadd(source)
    if (deepest := float(coadd.f_r.max())) and not 1 / MOST_F_R < deepest < MOST_F_R:
        raise CoaddError(
            f"{source}: its weights, about {deepest**2:.0e}, are out of the range that other programs read. "
            "Choose another flux unit with `coadd --zeropoint`."
        )
    flux, smooth, gain = flux_image(coadd), smooth_psf(coadd), effective_gain(coadd)
    log.debug("The PSF is a polynomial of degree %d in position.", max(map(sum, smooth.psf.powers)))

    header = describe(coadd.provenance, coadd.inputs, coadd.zeropoint)
    del header["PCFORMAT"]  # it is a plain image now
    keywords: dict[str, str | tuple[float, str]] = {
        "BUNIT": "adu",
        "GAIN": (gain or 0.0, "electrons a unit at median F_R; 0: unknown"),
        "SATURATE": (saturation_level(coadd, flux), "the peaks of saturated stars reach this"),
        "FWHM": (fwhm(coadd.p_r), "[pixel] at the centre"),
    }
    if coadd.zeropoint is not None:
        keywords["MAGZP"] = (coadd.zeropoint, "mag = MAGZP - 2.5 log10(sum of pixels)")
    with ExitStack() as together:
        image, weight, psf = (together.enter_context(replacing(path, overwrite)) for path in paths)
        write_image(image, flux, coadd.wcs, keywords, header)
        write_image(
            weight, np.square(coadd.f_r, out=flux), coadd.wcs, {"BUNIT": "adu-2", "CONTENT": "inverse variance"}
        )
        write_psfex(smooth.psf, psf)

    warnings = []
    if (area := np.mean(np.abs(smooth.flux_errors) > NOTABLE_FLUX_ERROR)) > NOTABLE_AREA:
        warnings.append(
            f"{paths[2]}: a polynomial cannot follow the PSF where it steps between cells, as at the edges. Fluxes "
            f"fitted with it are over {NOTABLE_FLUX_ERROR:.0%} off on {area:.0%} of the area, and "
            f"{np.abs(smooth.flux_errors).max():.1%} at worst. `detect` and `fit` use each cell's own PSF."
        )
    return Exported(paths[0], paths[1], paths[2], coadd.zeropoint, tuple(warnings))
