"""Simulated data as FITS files and tables."""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time

from propercoadd_cli.io.fits_text import set_text
from propercoadd_cli.simulate.cube import cube_stars
from propercoadd_cli.simulate.spec import CubeSpec, StackSpec
from propercoadd_cli.simulate.stack import SimulatedFrame, SimulatedStack

TARGET = "simulated field"


def frame_hdus(frame: SimulatedFrame, spec: StackSpec) -> fits.HDUList:
    """One frame, with just those values that the spec gives."""
    hdus = fits.HDUList([fits.PrimaryHDU(frame.image)])
    header = hdus[0].header
    header["OBJECT"] = TARGET
    set_text(header, "FILTER", spec.filter)
    header["DATE-OBS"] = Time(frame.start, format="mjd").isot
    header["MJD-OBS"] = frame.start
    header["EXPTIME"] = frame.exposure_time, "[s]"
    if frame.saturation is not None:
        header["SATURATE"] = float(frame.saturation)
    for name, keyword, value, comment in (
        ("zeropoint", "MAGZP", frame.zeropoint, "magnitude of one stored unit"),
        ("sky", "SKYLEV", frame.sky, "background"),
        ("variance", "SKYVAR", frame.variance, "variance of the background"),
        ("gain", "GAIN", frame.gain, "electrons per stored unit"),
    ):
        if name in spec.gives:
            header[keyword] = value, comment
    if "wcs" in spec.gives:
        header.update(frame.stated_wcs.to_header())
    if "psf" in spec.gives:
        hdus.append(fits.ImageHDU(frame.psf, name="PSF"))
    if "mask" in spec.gives and frame.mask.any():
        hdus.append(fits.ImageHDU(frame.mask.astype(np.uint8), name="MASK"))
    return hdus


def frame_row(frame: SimulatedFrame) -> dict[str, object]:
    """A frame's true values."""
    return {
        "name": frame.name,
        "fwhm": frame.optics.fwhm,
        "ellipticity": frame.optics.ellipticity,
        "flux_scale": frame.flux_scale,
        "zeropoint": frame.zeropoint,
        "sky": frame.sky,
        "variance": frame.variance,
        "transient_pixels": int(frame.transients.sum()),
    }


def source_table(stack: SimulatedStack) -> Table:
    """The true sources. As in all the product's tables, x and y are 1-based."""
    truth = stack.truth
    table = Table(
        [truth.x + 1, truth.y + 1, truth.ra, truth.dec, truth.flux, truth.mag, np.zeros(len(truth.x))],
        names=["x", "y", "ra", "dec", "flux", "mag", "radius"],
        units={"ra": "deg", "dec": "deg"},
        descriptions={
            "x": f"1-based, on {stack.name(0)}",
            "flux": f"at zero point {stack.spec.zeropoint:g}",
            "radius": "a galaxy's scale length in pixels; 0 for a star",
        },
    )
    if galaxy := truth.galaxy:
        ra, dec = truth.wcs.all_pix2world(galaxy.x, galaxy.y, 0)
        mag = stack.spec.zeropoint - 2.5 * np.log10(galaxy.flux)
        table.add_row([galaxy.x + 1, galaxy.y + 1, float(ra), float(dec), galaxy.flux, mag, galaxy.radius])
    return table


def cube_header(spec: CubeSpec, dtype: type) -> fits.Header:
    """The header of a cube whose frames are written one by one."""
    header = fits.PrimaryHDU(np.zeros((1, *spec.shape), dtype)).header
    header["NAXIS3"] = spec.frames
    header["OBJECT"] = TARGET
    return header


def cube_table(spec: CubeSpec) -> Table:
    """The primary, its companions and any reference star."""
    x, y, photons = cube_stars(spec).T
    dx, dy = x - x[0], y - y[0]
    separation, angle = np.hypot(dx, dy) * spec.pixel_scale, np.degrees(np.arctan2(0 - dx, dy)) % 360
    return Table(
        [x + 1, y + 1, photons, dx, dy, separation, angle, 2.5 * np.log10(photons[0] / photons)],
        names=["x", "y", "photons", "dx", "dy", "sep", "pa", "dmag"],
        units={"sep": "arcsec", "pa": "deg"},
        descriptions={"x": "1-based mean place"},
    )
