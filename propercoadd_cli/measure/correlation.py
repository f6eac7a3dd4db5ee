"""Noise that neighbouring pixels share, as in a frame that was resampled before."""

from typing import NamedTuple

import numpy as np
from numpy import fft

from propercoadd_cli.measure.blocks import BLOCK
from propercoadd_cli.model.psf import fit_stamp

REACH = 8  # the longest lag measured
PATCH = 56  # pixels a side
QUICK_PATCHES, MOST_PATCHES = 16, 160
MATERIAL = 0.02  # correlation that would show in R
SIGNIFICANCE = 5.0
MOST_CONFUSION = 0.35  # of the variance of blank sky that unmasked sources may plausibly hold
CONFUSION_DOUBT = 0.15  # of their share
DIED_AWAY = 1 / 3  # of the strongest correlation; that of a narrow band keeps more beyond a kernel's reach
LEAST_POWER = 0.003  # of the variance, at any frequency: a measured spectrum is no surer than this
NEAR = 3  # any resampling kernel may correlate lags up to this; the sources' share is judged beyond it


class Covariance(NamedTuple):
    lags: np.ndarray  # 1 at the centre
    error: float
    doubt: float = 0.0  # how wrong the allowance for sources may be

    @property
    def is_white(self) -> bool:
        nearest = fit_stamp(self.lags, 1).ravel()
        return bool(np.abs(np.delete(nearest, 4)).max() < max(MATERIAL, SIGNIFICANCE * self.error) + self.doubt)


def blank_covariance(image: np.ndarray, blank: np.ndarray) -> Covariance:
    """The autocorrelation of the `blank` blocks of a normalised frame. A small sample settles most frames."""
    quick = _sample_covariance(image, blank, QUICK_PATCHES, 1)
    return quick if quick.is_white else _sample_covariance(image, blank, MOST_PATCHES, REACH)


def noise_correlation(covariance: Covariance, psf: np.ndarray) -> np.ndarray | None:
    """What is left of the autocorrelation without faint sources and errors of the sky; None if that is white.

    Faint sources correlate pixels as the PSF does with itself, or more widely, and errors of the sky add a constant.
    The result is short and its spectrum is positive. Noise in narrow bands, as of a readout pattern, counts as white:
    whitening it would take long kernels, which ring.
    """
    if covariance.is_white:
        return None
    y, x = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1]
    ring = np.maximum(np.abs(x), np.abs(y))
    side = len(psf) + 2 * REACH
    stars = _central_lags(fft.irfft2(np.abs(fft.rfft2(psf, (side, side))) ** 2, (side, side)))
    stars /= stars[REACH, REACH]
    galaxies = np.sqrt(np.maximum(stars, 0))
    # Noise in whole rows or columns, or between odd and even columns, is left alone: no compact stamp can describe it.
    stripes = [y == 0, x == 0, (y == 0) * (-1.0) ** x, (-1.0) ** x]
    shapes = np.array([stars, galaxies, *stripes, np.ones_like(stars)])

    def without_sources(judged: np.ndarray) -> Covariance:
        shares = _shares(shapes[:, judged], covariance.lags[judged])
        rest = covariance.lags - np.tensordot(shares, shapes, 1)
        centre = max(rest[REACH, REACH], 1e-3)
        return Covariance(rest / centre, covariance.error / centre, CONFUSION_DOUBT * shares[:2].sum())

    if without_sources(ring > 0).is_white:
        return None
    # Strong correlation reaches farther, as on a grid finer than the original.
    near = int(np.clip(ring[covariance.lags > MOST_CONFUSION].max() * 2 + 1, NEAR, REACH - 2))
    rest = without_sources(ring > near)
    error = rest.error * np.sqrt(np.sum(rest.lags[ring <= near] ** 2))
    half = ring[(np.abs(rest.lags) > max(4 * error, MATERIAL / 4)) & (ring <= near + 3)].max(initial=1)
    sizes = np.abs(rest.lags)
    if rest.is_white or sizes[ring > near].max() > DIED_AWAY * sizes[ring > 0].max() + SIGNIFICANCE * error:
        return None
    stamp = fit_stamp(rest.lags, int(half))
    # Most resamplers work along one axis and then the other, and such a product has far less noise in it.
    vectors, _, rows = np.linalg.svd(stamp)
    product = np.outer(vectors[:, 0] / vectors[half, 0], rows[0] / rows[0, half])
    is_product = np.sqrt(np.mean((stamp - product) ** 2)) < 1.5 * error + MATERIAL / 10
    return with_positive_spectrum(product if is_product else stamp)


def with_positive_spectrum(lags: np.ndarray) -> np.ndarray:
    """Nearly the same symmetric lags, and no more of them, whose spectrum nowhere falls under about LEAST_POWER."""
    half = len(lags) // 2
    # On 512 frequencies a side, no dip between them is as deep as LEAST_POWER.
    coarse, fine = (np.exp(2j * np.pi * np.outer(fft.fftfreq(count), range(-half, half + 1))) for count in (64, 512))
    for _ in range(20):  # filling the dips, as far as lags of this reach can, changes less than white noise does
        dips = np.maximum(LEAST_POWER - (coarse @ lags @ coarse.T).real, 0)
        lags = lags + 1.9 * (coarse.T @ dips @ coarse).real / dips.size  # any step under 2 converges
    lags[half, half] += max(LEAST_POWER - (fine[:257] @ lags @ fine.T).real.min(), 0)
    return lags / lags[half, half]


def _shares(shapes: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Least squares in which only the last shape may count negatively, and the rest hold MOST_CONFUSION at most."""
    free = np.ones(len(shapes), bool)
    while True:
        shares = np.zeros(len(shapes))
        design = shapes[free]
        shares[free] = np.linalg.solve(design @ design.T + 0.01 * np.eye(len(design)), design @ lags)
        if shares[:-1].min() >= 0:
            return shares * MOST_CONFUSION / max(shares[:2].sum(), MOST_CONFUSION)
        free[np.argmin(shares[:-1])] = False


def _sample_covariance(image: np.ndarray, blank: np.ndarray, most: int, reach: int) -> Covariance:
    height, width = (min(PATCH, side // BLOCK * BLOCK) for side in image.shape)
    rows, columns = image.shape[0] // height, image.shape[1] // width
    is_open = blank > 0
    bands = is_open[: rows * height // BLOCK, : columns * width // BLOCK].reshape(rows, height // BLOCK, -1)
    room = bands.sum(axis=1, dtype=np.uint8).reshape(rows * columns, -1).sum(axis=1)
    roomy = np.flatnonzero(room >= room.max() / 2)
    row, column = np.divmod(roomy[np.linspace(0, len(roomy) - 1, min(most, len(roomy))).astype(int)], columns)

    def patches_of(plane: np.ndarray, step: int) -> np.ndarray:
        whole = plane[: rows * height // step, : columns * width // step]
        return whole.reshape(rows, height // step, columns, width // step)[row, :, column]

    pixels = patches_of(image, 1)
    good = patches_of(is_open, BLOCK).repeat(BLOCK, 2).repeat(BLOCK, 1) & np.isfinite(pixels)
    padded = np.zeros((2, len(row), height + reach, width + reach), np.float32)
    np.copyto(padded[0, :, :height, :width], pixels, where=good)
    padded[1, :, :height, :width] = good
    products, pairs = (_sum_products(patches, reach) for patches in padded)
    lags = products / np.maximum(pairs, 1)
    return Covariance(lags / max(lags[reach, reach], 1e-30), max(pairs[reach, reach + 1], 1) ** -0.5)


def _sum_products(patches: np.ndarray, reach: int) -> np.ndarray:
    """For each lag, the sum of the products of pixels. The patches end in `reach` rows and columns of zeros."""
    line, lags = patches.ravel(), np.arange(-reach, reach + 1)
    shifts = (lags[:, None] * patches.shape[2] + lags).ravel()
    later = [line[shift:] @ line[: len(line) - shift] for shift in shifts[len(shifts) // 2 :]]
    return np.reshape(later[:0:-1] + later, (len(lags), len(lags))).astype(float)


def _central_lags(wrapped: np.ndarray) -> np.ndarray:
    lags = np.arange(-REACH, REACH + 1)
    return wrapped.take(lags, 0, mode="wrap").take(lags, 1, mode="wrap").astype(np.float64)
