"""`detect` and `fit` on undersampled coadds, whose stars differ with their place between pixels."""

import numpy as np
import pytest

from propercoadd_cli.analysis.aliasing import aliasing, flux_error
from propercoadd_cli.analysis.detect import detect
from propercoadd_cli.analysis.fit import fit
from propercoadd_cli.analysis.flags import SourceFlag
from tests.analysis.skies import lattice, nearest, rms, stamp, undersampled_coadd

SHAPE = 160, 200
STACKS = [(1.0, 1), (1.0, 12), (1.4, 1), (1.4, 4)]


def test_the_allowance_vanishes_for_a_sampled_psf():
    assert flux_error(aliasing(stamp(3)[None])) < 2e-5


@pytest.mark.parametrize(("width", "frames"), STACKS)
def test_bright_stars_are_listed_once_with_errors_that_hold(width, frames):
    stars = lattice(SHAPE, 20, [1e4, 1e5, 1e6])
    table = detect(undersampled_coadd(stars, width, frames, SHAPE))
    rows, _ = nearest(table, stars)
    assert len(table) == len(stars) and not table["flags"].any()
    assert 0.4 < rms((rows["flux"] - stars[:, 0]) / rows["flux_err"]) < 1.7
    assert 0.4 < rms((rows["x"] - 1 - stars[:, 1]) / rows["x_err"]) < 1.7


@pytest.mark.parametrize(("width", "frames"), STACKS)
def test_a_star_is_no_pair_and_no_galaxy(width, frames):
    stars = lattice((60, 100), 20, [1e5])
    table = fit(undersampled_coadd(stars, width, frames, (60, 100)), *(stars[:, 1:] + 1).T)
    assert set(table["best"]) == {"point"}


@pytest.mark.parametrize(("ratio", "dx", "dy"), [(0.3, 2, 1), (0.05, 3.5, 2), (0.003, 7, 2)])
def test_true_companions_are_found_or_flag_their_primary(ratio, dx, dy):
    bright = lattice(SHAPE, 24, [1e5])
    stars = np.vstack([bright, bright * [ratio, 1, 1] + [0, dx, dy]])
    table = detect(undersampled_coadd(stars, 1.0, 12, SHAPE))
    rows, distance = nearest(table, stars)
    missed = distance > 0.5
    assert len(table) == np.sum(~missed) > 0.9 * len(stars)
    assert (rows["flags"][missed] & SourceFlag.EXTENDED).all()


def test_a_faint_star_on_the_corner_of_a_pixel_is_found():
    places = lattice(SHAPE, 20, [1]).round() + [0, 0.5, 0.5]
    unit = undersampled_coadd(places, 1.0, 12, SHAPE, noise=0)
    snr = fit(unit, *(places[:, 1:] + 1).T, fixed=True, alternatives=())["snr"][0]
    assert len(detect(undersampled_coadd(places * [5.1 / snr, 1, 1], 1.0, 12, SHAPE, noise=0))) == len(places)
