"""A sky of a tenth of a photon a pixel."""

import numpy as np
import pytest
from astropy.io import fits

from tests.measure.frames import scene
from tests.pipeline.stacks import coadd_of


def test_neither_its_zeros_nor_its_twos_are_left_out(tmp_path):
    stars = scene(3, (200, 240), flux=(100, 3000), source_noise=False, sky=(0, 0), read_noise=0, star_density=300).image
    for j in range(5):
        image = np.random.default_rng(j).poisson(np.maximum(stars, 0) + 0.1).astype("i2")
        fits.writeto(tmp_path / f"{j}.fits", image, fits.Header({"GAIN": 1.0, "MAGZP": 25.0}))
    coadd = coadd_of(sorted(tmp_path.iterdir()), tmp_path / "coadd.fits", align="none")
    assert coadd.nframes.mean() > 0.999 * 5
    assert coadd.r[stars < 1e-3].mean() == pytest.approx(0, abs=0.04)
