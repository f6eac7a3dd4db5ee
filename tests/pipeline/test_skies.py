"""Light that all frames share, and skies that differ between them."""

import numpy as np
import pytest
from astropy.io import fits

from propercoadd_cli import Options, coadd_files, read_coadd
from tests.measure.frames import noise, scene

SIDE, SIGMA = 256, 10.0
SHIFTS = (0, 0), (30, 4), (6, 34), (36, 28), (18, 14)
Y, X = np.indices((SIDE + 40, SIDE + 40))
NEBULA = 25 * (1 + np.sin(X / 27) * np.sin(Y / 33 + X / 70))
V, U = np.indices((SIDE, SIDE)) / SIDE - 0.5


def stacked(folder, light, sky, **options):
    """The warnings, and the coadd less its stars' and the light's truth on blank sky, in a frame's sigmas."""
    stars = scene(3, X.shape, source_noise=False, sky=(0, 0), read_noise=0, flux=(500, 2e4)).image
    for j, (dx, dy) in enumerate(SHIFTS):
        image = (stars + light)[dy : dy + SIDE, dx : dx + SIDE] + sky(j) + SIGMA * noise((SIDE, SIDE), j)
        fits.writeto(folder / f"{j}.fits", image.astype("f4"), fits.Header({"MAGZP": 25.0}))
    settings = Options(reference=str(folder / "0.fits"), footprint="reference", **options)
    (summary,) = coadd_files(sorted(folder.iterdir()), folder / "coadd.fits", settings)
    coadd, own = read_coadd(folder / "coadd.fits"), np.s_[:SIDE, :SIDE]
    error = (
        np.where(stars[own] < 0.5, coadd.r / np.where(coadd.f_r > 0, coadd.f_r, np.nan) - (light + 0 * X)[own], np.nan)
        / SIGMA
    )
    return " ".join(summary.warnings), error


def in_patches(error):
    return np.ma.masked_invalid(error).reshape(8, 32, 8, 32).mean(axis=(1, 3)).compressed()


def test_a_nebula_that_went_with_the_sky_is_told(tmp_path):
    assert "--background constant keeps it" in stacked(tmp_path, NEBULA, lambda j: 300 + 20 * j)[0]


def test_a_constant_sky_keeps_the_nebula_and_leaves_no_seams(tmp_path):
    """Each frame sees another part of the nebula, so that their own levels disagree."""
    light = NEBULA + 0.3 * X
    warned, error = stacked(tmp_path, light, lambda j: 300 + 20 * j, background="constant")
    assert "--background" not in warned
    assert np.std(in_patches(error)) < 0.05


@pytest.mark.parametrize(
    "sky",
    [
        lambda j: 300 + 80 * U - 30 * j * V,
        lambda j: 300 - 100 * (U**2 + V**2),
        lambda j: 300 + 30 * np.sin(9 * U + 4 * V) * (j == 2) + 10 * np.sin(8 * V) * (j == 3),
    ],
    ids=["moonlight", "vignetting", "clouds"],
)
def test_ordinary_skies_draw_no_warning(tmp_path, sky):
    assert "--background" not in stacked(tmp_path, 0, sky)[0]
