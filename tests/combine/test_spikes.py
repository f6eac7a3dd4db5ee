"""What is sharper than the PSF goes in each frame alone, and stars stay."""

import numpy as np
import pytest

from propercoadd_cli import MaskBit, coadd_arrays
from propercoadd_cli.combine.arrays import coadd_layers
from propercoadd_cli.combine.spikes import faintest_spike
from tests.combine.skies import draw, fit_star, frames, significance, stamp, turn, warped_layer

SHAPE = (150, 170)


def spoil(image):
    image[20, 20:140:10] += np.geomspace(12, 1e4, 12)  # hot pixels
    image[35, 20:140:10] -= np.geomspace(9, 1e3, 12)  # cold ones
    image[50, 30:38] += 500  # tracks
    image[np.arange(45, 53), np.arange(70, 78)] += 300
    image[48:51, 110:113] += np.outer([0.1, 1, 0.2], [0.3, 1, 0.1]) * 2000  # a spot


@pytest.mark.parametrize("count", [1, 2, 5])
def test_defects_that_every_frame_has_in_one_place_go(count):
    images, psfs = frames(SHAPE, [(80, 110, 1e5)], np.linspace(2.8, 4, count))
    for image in images:
        spoil(image)
    coadd = coadd_arrays(images, psfs, [1] * count)
    assert abs(significance(coadd)[:75]).max() < 4.5
    assert abs(coadd.r[:75]).max() < 5.5
    assert coadd.mask[20, 130] & MaskBit.REJECTED and coadd.inputs[0].rejected >= 40
    assert fit_star(coadd, 80, 110)[0] == pytest.approx(1e5, rel=0.001)
    assert significance(coadd_arrays(images, psfs, [1] * count, reject=False))[:75].max() > 100


def test_they_go_before_a_turned_frame_spreads_them():
    layer = warped_layer(SHAPE, [], 3, turn(7), (0.3, 0.4), np.random.default_rng(1))
    spoil(layer.windows.image)
    assert abs(significance(coadd_layers((layer,), SHAPE, True, 0.025))).max() < 4.5


@pytest.mark.parametrize("gain", [None, 30])
@pytest.mark.parametrize(("true", "stated"), [(1.6, 1.6), (2.2, 2.2), (2.2, 2.7), (3, 3.8), (2.8, 8)])
def test_no_star_loses_a_pixel_even_if_it_is_sharper_than_stated(true, stated, gain):
    rng = np.random.default_rng(2)
    stars = [
        (x + rng.random(), y + rng.random(), 10 ** rng.uniform(1, 6)) for x in range(15, 160, 14) for y in (30, 70, 110)
    ]
    light = draw(SHAPE, stars, true)
    image = light + rng.normal(size=SHAPE) * np.sqrt(1 + light / 30)
    assert coadd_arrays([image], [stamp(stated)], [1], gains=[gain]).inputs[0].rejected == 0


@pytest.mark.parametrize("fwhm", [1.5, 2.2, 4])
def test_the_stated_limit_is_where_hot_pixels_begin_to_go(fwhm):
    for factor, least, most in ((0.5, 0, 0.05), (1.6, 0.95, 1)):
        image = np.random.default_rng(3).normal(size=SHAPE)
        image[5::10, 5::10] += factor * faintest_spike(stamp(fwhm))
        mask = coadd_arrays([image], [stamp(fwhm)], [1]).mask
        assert least <= np.mean(mask[5::10, 5::10] & MaskBit.REJECTED > 0) <= most


def test_batches_do_not_widen_the_border_that_no_other_frames_test():
    """Three of a hundred frames reach the left edge, and would be dealt to different batches."""
    rng, shape = np.random.default_rng(4), (60, 80)
    layers = [warped_layer(shape, [], 3, np.eye(2), (0 if k in (41, 42, 43) else -30, 0), rng) for k in range(100)]
    for k, y in zip((41, 42, 43), (12, 30, 48), strict=True):
        layers[k].windows.image[:] += draw(shape, [(12, y, 500)], 3)
    coadd = coadd_layers(tuple(layers), shape, True, 0.025)
    assert coadd.nframes[5, 12] == 3 and coadd.nframes[5, 60] == 100
    assert significance(coadd)[:, :25].max() < 4.5
