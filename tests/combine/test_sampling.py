"""Any geometry keeps flux, position and PSF, and leaves the noise white."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, signal

from propercoadd_cli.combine.arrays import ArrayWindows, coadd_layers
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.options import DEFAULT_REGULARIZE
from propercoadd_cli.model.psf import PolynomialPsf
from tests.combine.skies import fit_star, neighbour_correlation, significance, stamp, turn, warped_layer

GRID = (200, 230)
STARS = [(50, 60, 1e5), (121, 97, 1e5), (180, 151, 1e5)]
GEOMETRIES = {
    "shift": (np.eye(2), 2.6),
    "quarter turn": (turn(90), 2.6),
    "mirror": ([[0, 1], [1, 0]], 2.6),
    "half turn": (turn(180), 2.6),
    "hair of a turn": (turn(0.1), 2.6),
    "small turn": (turn(2), 2.9),
    "large turn": (turn(40), 3.3),
    "turned mirror": (turn(110) @ [[-1, 0], [0, 1]], 3.0),
    "shear": ([[1.03, 0.05], [0, 0.98]], 2.8),
    "finer frame": (turn(5, 1.9), 5.5),
}
STEEP = ("large turn", "turned mirror")  # these leave corners of the output's spectrum aliased or unsampled


def combine(layers, reject=False):
    return coadd_layers(tuple(layers), GRID, reject, DEFAULT_REGULARIZE)


def layer(matrix, fwhm, stars, noise, seed=0):
    side = round(330 * abs(np.linalg.det(matrix)) ** 0.5)
    return warped_layer(GRID, stars, fwhm, matrix, (3.37, -1.71), np.random.default_rng(seed), noise, (side, side + 9))


@pytest.mark.parametrize("name", GEOMETRIES)
def test_stars_keep_their_flux_place_and_stated_shape(name):
    coadd = combine([layer(*GEOMETRIES[name], STARS, noise=0)])
    for x, y, truth in STARS:
        flux, _, misfit = fit_star(coadd, x, y)
        assert flux == pytest.approx(truth, rel=0.002)
        assert misfit < (0.025 if name in STEEP else 0.015)  # a shift of 0.03 pixels would give 0.015


@pytest.mark.parametrize("name", GEOMETRIES)
def test_noise_is_white_and_no_depth_is_lost(name):
    matrix, fwhm = GEOMETRIES[name]
    coadd = combine([layer(matrix, fwhm, [], noise=1, seed=seed) for seed in (1, 2)])
    assert coadd.r.std() == pytest.approx(1, abs=0.04 if name in STEEP else 0.015)
    assert neighbour_correlation(coadd.r) < 0.05
    assert significance(coadd).std() == pytest.approx(1, abs=0.04)
    assert fit_star(coadd, 100, 100)[1] ** -2 == pytest.approx(2 * np.sum(stamp(fwhm) ** 2), rel=0.012)


def test_coarse_frames_keep_their_flux_and_do_not_spoil_fine_ones():
    coarse = layer(turn(10, 0.5), 2.8, STARS, noise=1)
    alone = combine([coarse])
    assert fit_star(alone, 121, 97)[0] == pytest.approx(1e5, rel=0.005)
    assert alone.r[135:, :130].std() < 1

    both = combine([coarse, layer(np.eye(2), 3.0, STARS, noise=1, seed=1)])
    flux, error, _ = fit_star(both, 121, 97)
    assert flux == pytest.approx(1e5, rel=0.005)
    assert error**-2 == pytest.approx(np.sum(stamp(2.8) ** 2) + np.sum(stamp(3.0) ** 2), rel=0.02)
    assert both.r[135:, :130].std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("degrees", [0, 90, 3])
def test_noise_that_came_correlated_is_whitened(degrees):
    blur = np.outer([0.1, 0.8, 0.1], [0.17, 0.66, 0.17])
    plain = layer(turn(degrees), 2.6, [(30, 30, 1e5)], noise=1)
    covariance = signal.correlate2d(blur, blur)
    blurred = replace(
        plain,
        windows=ArrayWindows(ndimage.convolve(plain.windows.image, blur)),
        psf=PolynomialPsf.constant(ndimage.convolve(stamp(2.6), blur)),
        noise=Mesh.constant(covariance.max() ** 0.5),
        correlation=covariance / covariance.max(),
    )
    coadd = combine([blurred])
    assert fit_star(coadd, 30, 30)[0] == pytest.approx(1e5, rel=0.004)
    assert coadd.r[60:].std() == pytest.approx(1, abs=0.03)
    assert neighbour_correlation(coadd.r[60:]) < 0.04


def test_the_fill_of_a_turned_frame_keeps_the_noise_near_1():
    """The fill has noise in the corners of the spectrum, where the turned frame would have had none."""
    rng = np.random.default_rng(6)
    layers = [warped_layer(GRID, [], 3, turn(degrees), (0, 0), rng) for degrees in (0, 45)]
    coadd = combine(layers)
    assert coadd.r[coadd.nframes == 1].std() == pytest.approx(1, abs=0.12)


def test_f_r_follows_noise_that_varies_across_a_frame():
    rng = np.random.default_rng(5)
    sigma = Mesh(np.array([[1.0, 1.6]]), x_step=GRID[1] - 1)
    layers = []
    for fwhm in (2.5, 3.5):
        clean = warped_layer(GRID, [(30, 30, 1e5), (200, 30, 1e5)], fwhm, np.eye(2), (0, 0), rng, noise=0)
        noise = rng.normal(size=GRID) * np.linspace(1, 1.6, GRID[1])
        layers.append(replace(clean, windows=ArrayWindows(clean.windows.image + noise), noise=sigma))
    coadd = combine(layers)
    np.testing.assert_allclose(coadd.f_r[100], 2**0.5 / np.linspace(1, 1.6, GRID[1]), rtol=0.01)
    assert [coadd.r[60:, :60].std(), coadd.r[60:, -60:].std()] == pytest.approx([1, 1], abs=0.03)
    assert [fit_star(coadd, x, 30)[0] for x in (30, 200)] == pytest.approx([1e5, 1e5], rel=0.002)


def test_large_cells_inside_a_narrow_border_keep_fluxes_and_noise():
    rng, shape = np.random.default_rng(7), (1400, 1400)
    places = [(x, y) for x in (16, 40, 279, 700, 1380) for y in (18, 560, 1382)]
    shots = (2.8, 0, (0, 0)), (3.4, 1, (25, -10)), (3.0, -1, (-20, 30)), (3.8, 0.5, (5, 35))
    stars = [(x, y, 1e4) for x, y in places]
    layers = tuple(warped_layer(shape, stars, fwhm, turn(degrees), shift, rng) for fwhm, degrees, shift in shots)
    layers = tuple(replace(layer, bounds=Box(30, 1400, 0, 1370)) if k == 2 else layer for k, layer in enumerate(layers))
    coadd = coadd_layers(layers, shape, True, 0.025)
    assert np.diff(coadd.psfs.boxes)[:, 0].max() > 256 and coadd.noise == pytest.approx(1, abs=0.01)
    assert [fit_star(coadd, x, y)[0] for x, y in places] == pytest.approx([1e4] * len(places), rel=0.01)
