"""Coadds drawn straight from R = F_R * (T convolved with the PSF) + noise, with PSFs known in closed form."""

import numpy as np
from astropy.modeling.models import Sersic2D
from scipy.signal import fftconvolve
from scipy.special import gammaincinv, gammaln

from propercoadd_cli.model.coadd import Coadd, MaskBit
from propercoadd_cli.model.psf import CellPsf

HALF = 18


def moffat(dx, dy, width, beta=4.0):
    """Elongated and lopsided, so that swapped axes and mirrored stamps show. It is not normalised."""
    alpha = width / (2 * np.sqrt(2 ** (1 / beta) - 1))

    def lobe(u, v):
        return (1 + ((u + 0.15 * v) ** 2 / 1.2 + v**2 * 1.2) / alpha**2) ** -beta

    taper = np.sin(np.pi / 2 * np.clip((HALF - 1 - np.hypot(dx, dy)) / 6, 0, 1)) ** 2
    return (lobe(dx + 0.1, dy) + 0.1 * lobe(dx - 1, dy - 0.3)) * taper


def stamp(width, dx=0.0, dy=0.0, beta=4.0):
    y, x = np.mgrid[-HALF : HALF + 1, -HALF : HALF + 1]
    return moffat(x - dx, y - dy, width, beta) / moffat(x, y, width, beta).sum()


def draw(shape, stars, width, beta=4.0):
    """Stars as rows of (flux, x, y), 0-based."""
    image = np.zeros(np.add(shape, 4 * HALF))
    for flux, x, y in stars:
        column, row = round(x), round(y)
        image[row + HALF : row + 3 * HALF + 1, column + HALF : column + 3 * HALF + 1] += flux * stamp(
            width, x - column, y - row, beta
        )
    return image[2 * HALF : -2 * HALF, 2 * HALF : -2 * HALF]


def model_coadd(
    stars=(),
    shape=(150, 200),
    *,
    seed=0,
    widths=(3.2,),
    true_width=1.0,
    true_beta=4.0,
    light=0.0,
    f_r=1.0,
    noise=1.0,
    saturation=np.inf,
    **fields,
):
    """One cell for each of `widths`, side by side. The true PSF is `true_width` times as wide as the stated one."""
    edges = np.linspace(0, shape[1], len(widths) + 1).astype(int)
    boxes = np.array([(x0, x1, 0, shape[0]) for x0, x1 in zip(edges, edges[1:], strict=False)])
    sky = np.zeros(shape)
    for (x0, x1, _, _), width in zip(boxes, widths, strict=True):
        sky[:, x0:x1] = draw(shape, stars, width * true_width, true_beta)[:, x0:x1]
    sky += light
    f_r = np.broadcast_to(f_r, shape).astype(np.float32)
    r = f_r * np.minimum(sky, saturation) + noise * np.random.default_rng(seed).normal(size=shape) * (f_r > 0)
    mask = np.where(f_r > 0, (sky >= saturation) * MaskBit.SATURATED, MaskBit.NO_DATA).astype(np.uint8)
    psfs = CellPsf(np.array([stamp(width) for width in widths], np.float32), boxes, np.zeros(len(widths)))
    centre = psfs.at(shape[1] / 2, shape[0] / 2)
    return Coadd(r.astype(np.float32), f_r, centre, psfs, mask, (f_r > 0).astype(np.int32), **fields)


def lattice(shape, step, fluxes, seed=0):
    """Stars near the points of a lattice, with the fluxes in turn."""
    y, x = (np.ravel(axis) for axis in np.mgrid[step // 2 : shape[0] - 5 : step, step // 2 : shape[1] - 5 : step])
    jitter = np.random.default_rng(seed).uniform(-2, 2, (2, len(x)))
    return np.column_stack([np.resize(fluxes, len(x)), x + jitter[0], y + jitter[1]])


def nearest(table, stars):
    """The row nearest to each star, and how far it is."""
    distance = np.hypot(table["x"].data - 1 - np.array(stars)[:, 1:2], table["y"].data - 1 - np.array(stars)[:, 2:3])
    return table[distance.argmin(axis=1)], distance.min(axis=1)


def blurred_galaxy(shape, width, flux, x, y, radius, axis_ratio, angle, index):
    """A Sérsic galaxy seen through the PSF, by direct convolution on a finer grid."""
    fine = 5
    v, u = (np.mgrid[: shape[0] * fine, : shape[1] * fine] + 0.5) / fine - 0.5
    b = gammaincinv(2 * index, 0.5)
    total = 2 * np.pi * index * axis_ratio * radius**2 * np.exp(b + gammaln(2 * index) - 2 * index * np.log(b))
    image = Sersic2D(flux / total, radius, index, x, y, 1 - axis_ratio, np.radians(angle))(u, v)
    v, u = np.mgrid[-HALF * fine : HALF * fine + 1, -HALF * fine : HALF * fine + 1] / fine
    psf = moffat(u, v, width)
    return fftconvolve(image, psf / psf.sum(), "same")[fine // 2 :: fine, fine // 2 :: fine]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def undersampled_coadd(stars, width, frames, shape=(160, 200), *, seed=0, noise=1.0, beta=3.5):
    """The paper's formula for dithered frames of square pixels, each with its PSF sampled at its own pixels."""
    rng, steps = np.random.default_rng(seed), (np.arange(5) - 2) / 5

    def frame_of(sources):
        image = np.zeros(shape)
        for flux, x, y in sources:
            columns, rows = (round(centre) + np.arange(-10, 11) for centre in (x, y))
            dx, dy = (columns[:, None] + steps - x).ravel(), (rows[:, None] + steps - y).ravel()
            core = width**2 / (4 * (2 ** (1 / beta) - 1))
            fine = (beta - 1) / (np.pi * core) * (1 + (dx**2 + dy[:, None] ** 2) / core) ** -beta
            image[np.ix_(rows % shape[0], columns % shape[1])] += flux * fine.reshape(21, 5, 21, 5).mean(axis=(1, 3))
        return image

    score = star = variance = 0
    for shift in [(0, 0, 0), *(rng.uniform(-0.5, 0.5, (frames - 1, 3)) * [0, 1, 1])]:
        psf = np.fft.rfft2(frame_of([np.add([1, 0, 0], shift)]))
        pixels = np.fft.rfft2(frame_of(np.add(stars, shift)) + noise * rng.normal(size=shape))
        kernel = psf.conj() + 0.025
        score, star, variance = score + kernel * pixels, star + kernel * psf, variance + abs(kernel) ** 2
    r, response = (np.fft.irfft2(part / np.sqrt(variance), shape) for part in (score, star))
    psf = np.roll(response, (HALF, HALF), (0, 1))[: 2 * HALF + 1, : 2 * HALF + 1]
    psfs = CellPsf(np.float32([psf / psf.sum()]), np.array([[0, shape[1], 0, shape[0]]]), np.zeros(1))
    f_r, count = np.full(shape, psf.sum(), np.float32), np.full(shape, frames, np.int32)
    return Coadd(r.astype(np.float32), f_r, psfs.planes[0], psfs, np.zeros(shape, np.uint8), count)
