"""Small stacks drawn straight from the paper's model, and measurements of a coadd against them."""

import numpy as np
from scipy import signal

from propercoadd_cli.combine.arrays import ArrayWindows
from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.layout import Warp
from propercoadd_cli.model.mesh import Mesh
from propercoadd_cli.model.psf import PolynomialPsf

HALF = 15


def profile(x, y, fwhm):
    """Lopsided and elongated, so that a mirrored or turned PSF shows. It is not normalised."""
    width = 1.1 * fwhm
    body = (1 + (x**2 / 1.2 + 1.2 * y**2) / width**2) ** -4
    lobe = (1 + ((x - 0.6 * fwhm) ** 2 + (y - 0.3 * fwhm) ** 2) / width**2) ** -4
    return (body + 0.2 * lobe) * np.exp(-((np.hypot(x, y) / (0.8 * HALF)) ** 12))


def stamp(fwhm):
    y, x = np.mgrid[-HALF : HALF + 1, -HALF : HALF + 1]
    return profile(x, y, fwhm) / profile(x, y, fwhm).sum()


def draw(shape, stars, fwhm):
    """Stars (x, y, flux) at any sub-pixel place."""
    lags = np.arange(-HALF, HALF + 1)
    total = profile(lags, lags[:, None], fwhm).sum()
    image = np.zeros(shape)
    for x, y, flux in stars:
        box = Box(round(x), round(x) + 1, round(y), round(y) + 1).grown(HALF + 1).overlap(Box.of(shape))
        if not box.is_empty:
            rows, columns = np.mgrid[box.slices]
            image[box.slices] += flux * profile(columns - x, rows - y, fwhm) / total
    return image


def frames(shape, stars, fwhms, seed=0, noise=1.0):
    """Registered images with unit flux scale, and their PSFs."""
    rng = np.random.default_rng(seed)
    images = [draw(shape, stars, fwhm) + noise * rng.normal(size=shape) for fwhm in fwhms]
    return images, [stamp(fwhm) for fwhm in fwhms]


def warped_layer(grid_shape, stars, fwhm, matrix, shift, rng, noise=1.0, shape=None):
    """A frame whose pixels are matrix @ (grid pixels from the centre) + its own centre + shift."""
    shape, matrix = shape or grid_shape, np.array(matrix, float)
    offset = np.array(Box.of(shape).centre) + shift - matrix @ Box.of(grid_shape).centre
    moved = [(*(matrix @ (x, y) + offset), flux) for x, y, flux in stars]
    image = draw(shape, moved, fwhm) + noise * rng.normal(size=shape)
    psf = PolynomialPsf.constant(stamp(fwhm)).refined()
    everywhere = Box.of(grid_shape)
    return Layer(
        ArrayWindows(image), shape, Mesh.constant(0), Mesh.constant(1), psf, Warp(matrix, offset), everywhere, 1.0
    )


def turn(degrees, scale=1.0):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return scale * np.array([[cos, -sin], [sin, cos]])


def fit_star(coadd, x, y):
    """The flux and its error at a whole pixel, and the largest residual over the star's peak."""
    psf = coadd.psfs.at(x, y)
    around = Box(x, x + 1, y, y + 1).grown(len(psf) // 2)
    seen = Box(x, x + 1, y, y + 1).grown(12).overlap(Box.of(coadd.r.shape))
    model = (psf[seen.within(around)] * coadd.f_r[seen.slices]).astype(float)
    flux = np.sum(model * coadd.r[seen.slices]) / np.sum(model**2)
    return flux, np.sum(model**2) ** -0.5, abs(coadd.r[seen.slices] - flux * model).max() / (flux * model.max())


def significance(coadd):
    """Point-source flux over its stated error, with the central PSF."""
    psf = coadd.p_r[::-1, ::-1].astype(float)
    r, f_r = coadd.r.astype(float), coadd.f_r.astype(float)
    information = np.maximum(signal.fftconvolve(f_r**2, psf**2, "same"), 1e-9)
    return signal.fftconvolve(r * f_r, psf, "same") / np.sqrt(information)


def neighbour_correlation(image):
    image = image - image.mean()
    return max(abs(np.mean(image[1:] * image[:-1])), abs(np.mean(image[:, 1:] * image[:, :-1]))) / image.var()
