"""What is measured on single frames, judged by the coadd that it leads to."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import signal

from propercoadd_cli import Options, coadd_files, read_coadd
from propercoadd_cli.analysis.fit import fit
from tests.measure.frames import endless_moffat, noise, scene

SIDE, BETA, ZEROPOINT = 520, 2.5, 25.0
_RNG = np.random.default_rng(4)
X, Y = np.reshape(np.meshgrid(*[np.arange(60, 500, 80)] * 2), (2, -1)) + _RNG.uniform(-8, 8, (2, 36))
FLUX = np.geomspace(3e4, 1e6, 36)[_RNG.permutation(36)]


def coadd_of(folder, frames):
    names = [str(folder / f"frame{k}.fits") for k in range(len(frames))]
    for name, hdus in zip(names, frames, strict=True):
        fits.HDUList(hdus).writeto(name)
    coadd_files(names, str(folder / "coadd.fits"), Options(align="none"))
    return read_coadd(folder / "coadd.fits")


def winged_frame(fwhm, seed, given):
    image = 200 + 10 * noise((SIDE + 1, SIDE + 1), seed)
    for x, y, flux in zip(X, Y, FLUX, strict=True):
        image += flux * endless_moffat(fwhm, BETA, SIDE // 2, x - SIDE // 2, y - SIDE // 2)
    stamps = [fits.ImageHDU(endless_moffat(fwhm, BETA, 15), name="PSF")] * given
    return [fits.PrimaryHDU(image.astype(np.float32), fits.Header({"MAGZP": ZEROPOINT})), *stamps]


@pytest.mark.parametrize("given", [False, True], ids=["measured", "given in 31 pixels"])
@pytest.mark.parametrize("seeings", [(3,), (9,), (3, 5, 9)])
def test_magnitudes_do_not_depend_on_the_seeing(tmp_path, seeings, given):
    coadd = coadd_of(tmp_path, [winged_frame(fwhm, seed, given) for seed, fwhm in enumerate(seeings)])
    assert coadd.zeropoint == pytest.approx(ZEROPOINT)
    assert abs(2.5 * np.log10(np.median(fit(coadd, X + 1, Y + 1)["flux"] / FLUX))) < 0.01


def test_frames_that_were_resampled_before_give_white_noise(tmp_path):
    kernel = np.outer([0.25, 0.75], [0.35, 0.65])
    stars = scene(star_density=60, flux=(2e4, 1e5), source_noise=False, sky=(0, 0), read_noise=0).image
    images = [signal.fftconvolve(stars + 10 * noise(seed=seed), kernel, "valid") for seed in range(3)]
    r = coadd_of(tmp_path, [[fits.PrimaryHDU(image.astype(np.float32))] for image in images]).r
    blank = signal.fftconvolve(stars[1:, 1:], np.ones((9, 9)), "same") < 1
    r = r * blank / np.sqrt(blank.mean())
    assert np.sqrt(np.mean(r**2)) == pytest.approx(1, abs=0.03)
    assert max(abs(np.mean(r * np.roll(r, 1, axis))) for axis in (0, 1)) < 0.03
