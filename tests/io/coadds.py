"""A small coadd with every field filled, and nothing square."""

import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from propercoadd_cli.io.coadd_file import CoaddWriter
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import Coadd, CoaddCell, Exposure, Provenance
from propercoadd_cli.model.layout import Grid
from propercoadd_cli.model.psf import CellPsf, fit_stamp

TAN = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 150.12345678901234,
    "CRVAL2": -32.5,
    "CRPIX1": 20.25,
    "CRPIX2": 31.0,
    "CD1_1": -1.1e-4,
    "CD1_2": 2e-5,
    "CD2_1": 2.1e-5,
    "CD2_2": 1.1e-4,
}


def made_up_coadd(shape=(45, 71), cell=32, seed=0):
    rng = np.random.default_rng(seed)
    ny, nx = shape
    boxes = [(x, min(x + cell, nx), y, min(y + cell, ny)) for y in range(0, ny, cell) for x in range(0, nx, cell)]
    y, x = np.mgrid[-7:8, -7:8]
    stamps = np.array([np.exp(-(x**2 + y**2) / (2 * s**2)) for s in np.linspace(1.3, 1.8, len(boxes))], np.float32)
    psfs = CellPsf(stamps / stamps.sum((1, 2), keepdims=True), np.array(boxes), np.linspace(0, 1e-3, len(boxes)))
    data = np.ones(shape, bool)
    data[: ny // 9, : nx // 5] = False
    good = {"exposure_time": 60.0, "fwhm": 3.1, "sky": 200.0, "variance": 90.0, "flux_scale": 1.0, "filter": "r"}
    return Coadd(
        r=(rng.standard_normal(shape, np.float32) * data) + np.float32(0),
        f_r=rng.uniform(0.2, 0.3, shape).astype(np.float32) * data,
        p_r=psfs.at((nx - 1) / 2, (ny - 1) / 2),
        psfs=psfs,
        mask=np.where(data, rng.choice([0, 4, 12], shape, p=[0.97, 0.02, 0.01]), 1).astype(np.uint8),
        nframes=2 * data.astype(np.int32),
        inputs=(
            Exposure("a.fits", "0123abcd", start=60000.0, share=0.75, rejected=12, origins={"psf": "table"}, **good),
            Exposure("b.fits[SCI]", via="old.fits", start=60001.0, share=0.25, warnings=("one", "two"), **good),
            Exposure("cloud.fits", used=False, reason="no stars", start=59000.0, exposure_time=500.0),
        ),
        wcs=WCS(fits.Header(TAN)),
        zeropoint=25.5,
        noise=1.01,
        snoise=1.02,
        snoise_error=0.03,
        warnings=("Something is odd.",),
        provenance=Provenance(
            "propercoadd coadd a.fits -o c.fits", {"align": "auto", "grid": ""}, "r", "M 31", "1.0.0"
        ),
    )


def assert_valid_fits(path):
    with fits.open(path, disable_image_compression=True) as hdus:
        hdus.verify("exception")
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus] == [(1, 1)] * len(hdus)
    if not shutil.which("fitsverify"):
        pytest.skip("fitsverify is not installed")
    done = subprocess.run(["fitsverify", path.name], cwd=path.parent, capture_output=True, text=True)
    assert "0 warning(s) and 0 error(s)" in done.stdout, done.stdout + done.stderr


def write_coadd(coadd, path, overwrite=False, *, compress=False):
    boxes = [Box(*map(int, box)) for box in coadd.psfs.boxes]
    side = coadd.psfs.planes.shape[-1]
    with CoaddWriter(
        path,
        Grid((coadd.r.shape[0], coadd.r.shape[1]), coadd.wcs),
        boxes,
        side,
        zeropoint=coadd.zeropoint,
        provenance=coadd.provenance,
        inputs=coadd.inputs,
        compress=compress,
        overwrite=overwrite,
    ) as writer:
        for index, box in enumerate(boxes):
            r, f_r, mask, nframes = (plane[box.slices] for plane in (coadd.r, coadd.f_r, coadd.mask, coadd.nframes))
            psf, photon_noise = coadd.psfs.planes[index], coadd.psfs.photon_noise[index]
            writer.write_cell(index, CoaddCell(r, f_r, mask, nframes, psf, photon_noise))
        writer.p_r = fit_stamp(coadd.p_r, side // 2)
        writer.finish(coadd.inputs, coadd.warnings, coadd.noise, coadd.snoise, coadd.snoise_error)
