"""Bright stars grow no stripes or rings, however sharp they are and wherever in a pixel they fall."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from propercoadd_cli import MaskBit, coadd_arrays
from propercoadd_cli.combine.arrays import ArrayWindows, coadd_layers
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.layout import Warp
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.options import DEFAULT_REGULARIZE
from propercoadd_cli.model.psf import CellPsf, PolynomialPsf
from tests.combine.skies import fit_star, turn, warped_layer

SHAPE, FINE, REACH = (90, 100), 5, 14
STAR = 50, 45
# FWHM of the optics, the largest turn, and the deepest trough. Interpolating undersampled frames makes it deeper.
TROUGHS = [(1, 0, 1e-3), (1.4, 0, 1e-3), (2.2, 0, 1e-4), (1, 30, 8e-3), (1.4, 2, 3e-3), (2.2, 2, 1e-4), (2.2, 30, 1e-4)]


def through_pixels(fwhm):
    """A Moffat profile as square pixels see it, five times as finely sampled."""
    axis = np.arange(-REACH * FINE, REACH * FINE + 1) / FINE
    optics = (1 + (axis**2 + axis[:, None] ** 2) * 4 * (2 ** (1 / 3.5) - 1) / fwhm**2) ** -3.5
    return ndimage.uniform_filter(optics / optics.sum(), FINE, mode="constant")


def sharp_layer(fwhm, star, flux, degrees, rng, is_fine=True):
    layer, fine = warped_layer(SHAPE, [], 3, turn(degrees), rng.uniform(-3, 3, 2), rng), through_pixels(fwhm)
    x, y = layer.warp.matrix @ star + layer.warp.offset
    places = (np.indices(SHAPE) - [[[y]], [[x]]] + REACH) * FINE
    layer.windows.image[:] += flux * FINE**2 * ndimage.map_coordinates(fine, places)
    psf = PolynomialPsf.constant(fine, oversampling=FINE) if is_fine else PolynomialPsf.constant(fine[::FINE, ::FINE])
    return replace(layer, psf=psf.refined())


def combine(layers):
    return coadd_layers(tuple(layers), SHAPE, True, DEFAULT_REGULARIZE)


def far_trough(coadd):
    """The lowest pixel over 6 from the star, as a share of its peak."""
    y, x = np.indices(SHAPE)
    return coadd.r[np.hypot(x - STAR[0], y - STAR[1]) > 6].min() / coadd.r.max()


@pytest.mark.parametrize(("fwhm", "degrees", "deepest"), TROUGHS)
def test_a_star_between_pixels_leaves_no_stripes(fwhm, degrees, deepest):
    rng = np.random.default_rng(1)
    coadd = combine(sharp_layer(fwhm, np.add(STAR, 0.4), 1e6, degrees * rng.uniform(-1, 1), rng) for _ in range(12))
    assert far_trough(coadd) > -deepest
    assert not (coadd.mask[37:54, 42:59] & MaskBit.REJECTED).any()


@pytest.mark.parametrize("is_fine", [True, False])
@pytest.mark.parametrize(("fwhm", "tolerance"), [(1.0, 0.03), (1.4, 0.01)])
def test_undersampled_frames_keep_flux_noise_and_depth(fwhm, tolerance, is_fine):
    rng = np.random.default_rng(2)
    coadd = combine(sharp_layer(fwhm, STAR, 1e4, 0, rng, is_fine) for _ in range(16))
    flux, error, _ = fit_star(coadd, *STAR)
    assert flux == pytest.approx(1e4, rel=tolerance)
    assert coadd.r[5:-5, 5:35].std() == pytest.approx(1, abs=0.04)
    assert error**-2 == pytest.approx(16 * FINE**2 * np.sum(through_pixels(fwhm) ** 2), rel=0.1)


def test_undersampled_coadds_join_without_stripes():
    rng, nights = np.random.default_rng(3), []
    for _ in range(4):
        shift = rng.uniform(-1, 1, 2)
        layers = [sharp_layer(1.4, STAR + shift, 1e6, 0, rng) for _ in range(6)]
        night, unit = combine(layers), layers[0]
        psf = CellPsf(night.p_r[None], np.array([Box.of(SHAPE)]), np.zeros(1))
        windows, noise = ArrayWindows(night.r / night.f_r.max()), Mesh.constant(1 / night.f_r.max())
        nights.append(replace(unit, windows=windows, psf=psf, noise=noise, warp=Warp(np.eye(2), shift)))
    joined = coadd_layers(tuple(nights), SHAPE, False, DEFAULT_REGULARIZE)
    assert far_trough(joined) > -3e-3
    assert fit_star(joined, *STAR)[0] == pytest.approx(1e6, rel=0.02)


@pytest.mark.parametrize("fwhms", [(2.4,), (2.2, 2.4), (2.2, 2.8, 5.0)])
@pytest.mark.parametrize("degrees", [0, 2])
def test_a_bleed_trail_leaves_no_trough_and_flags_what_it_spoils(fwhms, degrees):
    rng, level = np.random.default_rng(4), 2000
    layers = [sharp_layer(fwhm, STAR, 1e5, degrees * k, rng) for k, fwhm in enumerate(fwhms, 1)]
    whole = combine(layers)
    for image in (layer.windows.image for layer in layers):
        y, x = np.unravel_index(image.argmax(), SHAPE)
        np.minimum(image, level, out=image)
        image[y - 30 : y + 30, x - 2 : x + 3] = level
    coadd = combine(replace(layer, saturation=level) for layer in layers)
    good = (coadd.mask & (MaskBit.SATURATED | MaskBit.NO_DATA) == 0) & (coadd.nframes == len(fwhms))
    assert coadd.mask[STAR[1] + 20, STAR[0]] & MaskBit.SATURATED
    assert coadd.r[STAR[1] + 20, STAR[0]] / coadd.f_r[STAR[1] + 20, STAR[0]] == pytest.approx(level, rel=0.3)
    assert (abs(coadd.r - whole.r) < 3 + 0.5 * abs(whole.r))[good].all()
    assert good[:, : STAR[0] - 14].mean() > 0.8


@pytest.mark.parametrize("count", [1, 3])
def test_like_frames_with_a_lopsided_psf_do_not_ring(count):
    y, x = np.mgrid[-15:16, -15:16]
    arc = sum(
        np.exp(-((x - dx) ** 2 + (y - dy) ** 2) / 1.2) for dx, dy in ((-2, 0), (-1, -1), (0, -1), (1, -1), (2, 0))
    )
    psf = arc + 0.3 * np.exp(-(x**2 + (y - 1) ** 2) / 8)
    images = np.random.default_rng(5).normal(size=(count, *SHAPE))
    images[:, 30:61, 35:66] += 1e5 * psf / psf.sum()
    coadd = coadd_arrays(list(images), [psf] * count, [1] * count, reject=False)
    assert far_trough(coadd) > -2e-3
    assert fit_star(coadd, *STAR)[1] ** -2 == pytest.approx(count * np.sum(psf**2) / psf.sum() ** 2, rel=0.01)
