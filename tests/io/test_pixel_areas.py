"""A flat-fielded frame's stars get their true fluxes back, and its sky stays even."""

import numpy as np
import pytest

from propercoadd_cli.model.frame import BAD, SATURATED
from propercoadd_cli.model.given import Given
from tests.io.frame_files import SCALE, SHAPE, TAN, extension, flags_of, load, read, save

SIP = TAN | {
    "CTYPE1": "RA---TAN-SIP",
    "CTYPE2": "DEC--TAN-SIP",
    "A_ORDER": 2,
    "B_ORDER": 2,
    "A_2_0": 2e-3,
    "B_0_2": -1e-3,
}
Y, X = np.indices(SHAPE) + 1
AREA = (1 + 4e-3 * (X - SIP["CRPIX1"])) * (1 - 2e-3 * (Y - SIP["CRPIX2"]))  # over that at the reference pixel
SKY = 100.0
STARS = np.zeros(SHAPE)
STARS[2::9, 1::9] = 1000
STORED = (SKY + STARS / AREA).astype(np.float32)
HST = SIP | {"TELESCOP": "HST", "IDCSCALE": 0.5}


@pytest.mark.parametrize(
    ("cards", "options", "unit"),
    [
        (HST, {}, 1),
        (HST | {"IDCSCALE": 0.55}, {}, 1.21),
        (SIP | {"BUNIT": "MJy/sr", "PIXAR_SR": 1.1 * np.radians(SCALE) ** 2}, {}, 1.1),
        (SIP | {"BUNIT": "MJy/sr"}, {}, 1),
        (SIP, {"pixel_area": "wcs"}, np.median(AREA)),
    ],
)
def test_stars_are_corrected_and_the_sky_is_not(tmp_path, cards, options, unit):
    frame = read(save(tmp_path / "a.fits", cards, image=STORED), **options)
    np.testing.assert_allclose(load(frame).pixels.image, SKY + STARS / unit, rtol=1e-3 if options else 1e-5)
    assert frame.origins["area"].startswith("WCS") and frame.warnings == ()


@pytest.mark.parametrize(
    ("cards", "options"),
    [
        (SIP, {}),
        (HST, {"pixel_area": "none"}),
        (HST | {"NDRIZIM": 4}, {}),
        (TAN | {"TELESCOP": "HST", "IDCSCALE": 0.45}, {}),
    ],
)
def test_other_frames_are_left_alone(tmp_path, cards, options):
    frame = read(save(tmp_path / "a.fits", cards, image=STORED), **options)
    assert np.array_equal(load(frame).pixels.image, STORED) and "area" not in frame.origins


def test_an_exposure_is_still_known_by_its_stored_pixels(tmp_path):
    path = save(tmp_path / "a.fits", HST, image=STORED)
    assert load(read(path)).checksum == load(read(path, pixel_area="none")).checksum


def test_light_above_a_given_sky_is_the_sources(tmp_path):
    frame = read(save(tmp_path / "a.fits", HST, image=STORED), Given(sky=40.0))
    np.testing.assert_allclose(load(frame).pixels.image, 40 + 60 * AREA + STARS, rtol=1e-5)
    assert frame.sky == 40


@pytest.mark.parametrize("as_plane", [True, False])
def test_the_noise_is_scaled_too(tmp_path, as_plane):
    planes = [extension("ERR", np.full(SHAPE, 3.0))] * as_plane
    frame = read(save(tmp_path / "a.fits", HST | ({} if as_plane else {"SKYVAR": 9.0}), *planes, image=STORED))
    np.testing.assert_allclose(load(frame).pixels.sigma, 3 * AREA, rtol=1e-5)
    assert frame.variance is None and not frame.sigma_is_relative


def test_saturation_is_judged_on_the_stored_values(tmp_path):
    image = STORED.copy()
    image[0, -3:], image[-1, :3] = (4990, 5000, np.nan), (4990, 5000, np.nan)  # the largest pixels, and the smallest
    frame = read(save(tmp_path / "a.fits", HST | {"SATURATE": 5000.0}, image=image))
    pixels = load(frame).pixels
    assert flags_of(pixels)[0, -3:].tolist() == flags_of(pixels)[-1, :3].tolist() == [0, SATURATED, BAD]
    assert 5000 < pixels.image[pixels.flags == 0].max() < frame.saturation


@pytest.mark.parametrize(
    ("cards", "warning"),
    [({}, "areas are not corrected for"), (HST | {"IDCSCALE": 0.25}, "times the area that IDCSCALE")],
)
def test_areas_that_cannot_be_had_are_told(tmp_path, cards, warning):
    assert warning in read(save(tmp_path / "a.fits", cards), pixel_area="wcs").warnings[0]
