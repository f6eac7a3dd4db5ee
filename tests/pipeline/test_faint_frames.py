"""Frames whose own stars are too faint are measured against the others."""

import numpy as np
import pytest
from astropy.io import fits

from propercoadd_cli import CoaddError
from tests.measure.frames import endless_moffat
from tests.pipeline.stacks import coadd_of

SIDE, NOISE = 300, 10.0
# Transparency, FWHM and shift. In the last two, stars have a signal-to-noise ratio of about 6.
FRAMES = [
    (1.0, 5.0, 0j),
    (0.9, 6.0, 4.4 - 3.3j),
    (1.1, 5.5, -6.2 + 2.5j),
    (0.3, 6.5, 21.5 + 9.4j),
    (0.25, 5.0, -14 - 30.5j),
]


def write_frame(path, stars_seed, transparency, fwhm, shift):
    rng = np.random.default_rng(stars_seed)
    places, flux = rng.uniform(0, SIDE, (70, 2)) @ [1, 1j] + shift - SIDE // 2 * (1 + 1j), rng.uniform(1500, 3200, 70)
    image = sum(f * endless_moffat(fwhm, 3.5, SIDE // 2, z.real, z.imag) for z, f in zip(places, flux, strict=True))
    noise = np.random.default_rng(list(path.name.encode())).normal(100, NOISE, image.shape)
    fits.writeto(path, (transparency * image + noise).astype("f4"))
    return path


@pytest.fixture
def frames(tmp_path):
    return [write_frame(tmp_path / f"frame{j}.fits", 1, *frame) for j, frame in enumerate(FRAMES)]


def test_they_get_their_place_psf_and_flux_scale(frames, tmp_path):
    inputs = coadd_of(frames, tmp_path / "out.fits", reference=str(frames[0])).inputs
    for row, (transparency, fwhm, shift) in zip(inputs, FRAMES, strict=True):
        tolerance = 0.05 / transparency + 0.03  # three sigmas, as the warning states them
        assert row.flux_scale == pytest.approx(transparency, rel=tolerance)
        assert row.fwhm == pytest.approx(fwhm, rel=tolerance)
        assert abs(complex(row.offset_x, row.offset_y) + shift) < 0.75
    assert all("of the stack's stars" in row.origins["psf"] for row in inputs[3:])


@pytest.mark.parametrize(("stars_seed", "transparency"), [(1, 0.0), (2, 0.25)], ids=["blank", "another field"])
def test_a_frame_that_does_not_show_the_stars_stays_unusable(frames, tmp_path, stars_seed, transparency):
    stray = write_frame(tmp_path / "stray.fits", stars_seed, transparency, 5.0, 0j)
    with pytest.raises(CoaddError, match=r"stray\.fits: .*(no stars|match no other)"):
        coadd_of([*frames[:3], stray], tmp_path / "out.fits")
