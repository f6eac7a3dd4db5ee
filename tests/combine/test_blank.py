"""NOISE and SNOISE against noise that is known, under stars and galaxies."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, signal

from propercoadd_cli.combine.blank import blank_sky
from propercoadd_cli.combine.self_test import Findings
from propercoadd_cli.combine.tally import Tally
from propercoadd_cli.model.coadd import CoaddCell, excess_noise

SHAPE = 500, 620
Y, X = np.indices(SHAPE)


def moffat(width):
    y, x = np.mgrid[-15:16, -15:16]
    psf = (1 + (x**2 + 1.3 * y**2) * 1.04 / width**2) ** -3
    return (psf / psf.sum()).astype(np.float32)


PSF = moffat(3)


def measured(*images, psf=PSF, f_r=1.0):
    tally = Tally(0)
    for r in images:
        scale = np.broadcast_to(f_r, r.shape).astype(np.float32)
        mask, count = (scale == 0).astype(np.uint8), np.ones(r.shape, np.int32)
        cell = CoaddCell((r * (scale > 0)).astype(np.float32), scale, mask, count, psf, 0.0)
        tally.add(SimpleNamespace(cell=cell, blank=blank_sky(cell), contributions=[], findings=Findings()))
    return tally


def white(seed=1, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=shape)


def stars(x, y, least_snr=1.0):
    """With counts that rise towards the faint end, as real ones do."""
    snr = np.minimum(least_snr * np.random.default_rng(2).uniform(size=len(x)) ** -1.2, 1e4)
    sky = np.histogram2d(y, x, SHAPE, [(0, side) for side in SHAPE], weights=snr / np.linalg.norm(PSF))[0]
    return signal.fftconvolve(sky, PSF, "same")


def field(count):
    return stars(*np.random.default_rng(3).uniform(0, SHAPE[::-1], (count, 2)).T)


@pytest.mark.parametrize("width", [1.2, 3, 6])
@pytest.mark.parametrize("sigma", [0.6, 1, 4])
def test_a_wrong_variance_shows_in_both(width, sigma):
    tally = measured(sigma * white(), psf=moffat(width), f_r=1.0 * (X + Y > 200))
    assert tally.noise == pytest.approx(sigma, rel=0.01)
    assert tally.snoise == pytest.approx(sigma, abs=3 * tally.snoise_error)


@pytest.mark.parametrize(
    "light",
    [
        lambda: field(300),
        lambda: stars(*(np.random.default_rng(4).normal(size=(2, 5000)) * 45 + 250), least_snr=5),
        lambda: 50 * np.exp(-np.hypot(X - 200, (Y - 250) / 0.6) / 30),
        lambda: stars(*np.random.default_rng(3).uniform(0, SHAPE[::-1], (550, 2)).T, least_snr=100),
    ],
    ids=["field", "cluster", "galaxy", "bright stars"],
)
def test_light_is_not_taken_for_noise(light):
    tally = measured(white() + light())
    assert tally.noise == pytest.approx(1, abs=0.015) and tally.snoise == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("sigma", [1, 1.4])
def test_a_field_with_a_star_in_every_beam_has_a_noise_but_no_snoise(sigma):
    tally = measured(sigma * (white() + field(round(X.size * np.sum(PSF**2)))))
    assert tally.noise == pytest.approx(sigma, rel=0.08) and np.isnan(tally.snoise)


@pytest.mark.parametrize(
    "pattern",
    [lambda: 2 * ndimage.gaussian_filter(white(5), 2), lambda: 0.4 * white(5, (SHAPE[0], 1))],
    ids=["blotches", "rows"],
)
def test_a_pattern_that_hardly_shows_in_pixels_shows_in_snoise(pattern):
    noise = white() + pattern()
    true = signal.fftconvolve(noise, PSF / np.linalg.norm(PSF), "valid").std()
    tally = measured(noise + field(200))
    assert tally.noise < 1.1 and true > 1.3
    assert excess_noise(tally.snoise, tally.snoise_error) == pytest.approx(true, rel=0.06)


def test_small_coadds_scatter_as_stated_and_are_not_doubted():
    tallies = [measured(white(seed, (110, 130))) for seed in range(100)]
    pulls = [(tally.snoise - 1) / tally.snoise_error for tally in tallies]
    assert abs(np.mean(pulls)) < 0.4 and 0.7 < np.std(pulls) < 1.15
    assert all(excess_noise(tally.snoise, tally.snoise_error) == 1 for tally in tallies)


def test_a_deep_corner_does_not_hide_the_rest_of_a_cell():
    tally = measured(white(), f_r=np.where(X + Y < 20, 3, 1))
    assert [tally.noise, tally.snoise] == pytest.approx([1, 1], abs=0.02)


def test_cells_add_up():
    tally = measured(white(1), 2 * white(2))
    assert [tally.noise, tally.snoise] == pytest.approx([2.5**0.5] * 2, rel=0.02)


@pytest.mark.parametrize(("r", "f_r"), [(white(), 0.0), (white(1, (1, 300)), 1), (white(1, (14, 12)), 1), (0 * X, 1)])
def test_without_blank_sky_neither_is_stated(r, f_r):
    tally = measured(r, f_r=f_r)
    assert np.isnan([tally.noise, tally.snoise, tally.snoise_error]).all()
