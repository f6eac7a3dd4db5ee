"""Frames with no noise, as people make them to check a program."""

import numpy as np
import pytest
from astropy.io import fits

from tests.commands.running import run


def star(side, sigma):
    y, x = np.indices((side, side)) - side // 2
    return np.exp(-(x**2 + y**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


@pytest.mark.parametrize("noise", [0, 2])
def test_zeros_around_a_star_are_data_only_where_it_fades_into_them(tmp_path, noise):
    for k, sigma in enumerate((1.3, 1.6, 2.0)):
        image = np.pad(1000 * star(41, sigma) + np.random.default_rng(k).normal(0, noise, (41, 41)), 20)
        header = fits.Header({"MAGZP": 25, "SKYLEV": 0, "SKYVAR": 4})
        hdus = [fits.PrimaryHDU(image.astype(np.float32), header), fits.ImageHDU(star(21, sigma), name="PSF")]
        fits.HDUList(hdus).writeto(tmp_path / f"{k}.fits")
    run("coadd", tmp_path, "-o", tmp_path / "coadd.fits", "--align", "none")
    f_r = fits.getdata(tmp_path / "coadd.fits", "F_R")
    assert np.count_nonzero(f_r) == (41 if noise else 81) ** 2
    assert f_r[40, 40] == pytest.approx(np.sqrt(3 / 4), rel=1e-3)
