"""The planes of a PSF, on its own grid, from what stars show beyond the present model.

After Anderson & King (2000): each star sees the PSF at one phase within a pixel, and many stars fill the finer grid.
Only residuals are ever interpolated, so what undersampling does to that vanishes as the model gets right.
"""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled.stars import cut_stamps, sample_stamps
from propercoadd_cli.measure.blocks import median
from propercoadd_cli.measure.denoise import fit_distortions, significant_detail
from propercoadd_cli.measure.fitting import StarModels
from propercoadd_cli.measure.profile import fit_moffat, light_window
from propercoadd_cli.measure.shapes import axes
from propercoadd_cli.model.psf import PolynomialPsf

MARGIN = 2  # pixels around a stamp, from which its edge is interpolated
SHARED = 0.05  # of a sample's weight goes to each neighbour on the finer grid, which fills the phases that no star has


class Residuals(NamedTuple):
    """Stamps on the frame's pixels, of stars that lie phases / oversampling pixels from their centres."""

    values: np.ndarray  # NaN on bad pixels
    light: np.ndarray  # of the model
    phases: np.ndarray  # rows x and y, whole numbers
    centres: np.ndarray  # rows x and y, on the frame


def fine_half(half: int, oversampling: int) -> int:
    """The reach of the grid that holds stamps of `half` pixels at every phase."""
    return half * oversampling + oversampling // 2


def star_residuals(
    image: np.ndarray, psf: PolynomialPsf, x: np.ndarray, y: np.ndarray, flux: np.ndarray, phases_a_pixel: int
) -> Residuals:
    """The stars at (x, y) less their models, moved on to the nearest phase."""
    models, half = StarModels.of(psf, x, y), psf.planes.shape[1] // 2 // psf.oversampling
    models = models._replace(terms=models.terms * flux[:, None])
    fractions = np.array([x - np.rint(x), y - np.rint(y)])
    phases = np.rint(fractions * phases_a_pixel).clip(-(phases_a_pixel // 2), phases_a_pixel // 2)
    dx, dy = phases / phases_a_pixel
    residuals = cut_stamps(image, x, y, half + MARGIN)
    residuals -= models.draw(fractions[0], fractions[1], half + MARGIN)
    u, v = half + MARGIN + fractions - [dx, dy]
    moved = sample_stamps(residuals, np.eye(len(x), dtype=np.float32), u, v, half)
    moved[np.isnan(residuals[:, MARGIN:-MARGIN, MARGIN:-MARGIN])] = np.nan
    return Residuals(moved, models.draw(dx, dy, half), phases.astype(int), np.array([x - dx, y - dy]))


def improved_planes(
    psf: PolynomialPsf,
    residuals: Residuals,
    weights: np.ndarray,
    level_doubt: float,
    terms: np.ndarray,
    covariance: np.ndarray,
    smooth_only: bool,
) -> np.ndarray:
    """Add to each sample the polynomial in the stars' places that fits their residuals, and take the noise out.

    The residuals are of stars of flux 1, and `covariance` is in pixels. Where the level under the stars is in doubt,
    as in a cluster or on a galaxy, the fall of the profile decides what is wing, and what is flat is taken off.
    """
    step, count, side = psf.oversampling, terms.shape[1], psf.planes.shape[1]
    # In terms that are orthogonal over the stars, the first plane is the mean PSF and the planes' errors are apart.
    core = np.maximum(residuals.light.sum(axis=0), 0)
    say = np.tensordot(weights, (core / core.max()) ** 2) + 1e-30
    factor = np.linalg.cholesky(terms.T * (say / say.sum()) @ terms + 1e-9 * np.eye(count))
    mixing = np.linalg.inv(factor)
    terms = terms @ mixing.T
    products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    normal = _on_fine_grid(weights, products, residuals.phases, step).reshape(-1, count, count)
    pull = _on_fine_grid(weights * residuals.values, terms, residuals.phases, step)
    # For pixels that too few stars show. It must not pull on the core, whose weight is tiny where stars are bright.
    shown = np.where(normal[:, :1, :1] > 0, normal[:, :1, :1], np.inf)
    floor = np.minimum(1e-6 * median(normal[:, 0, 0]), 1e-4 * shown) + 1e-9
    inverse = np.linalg.inv(normal + floor * np.eye(count)) if count > 1 else 1 / (normal + floor)
    planes = np.einsum("pij,pj->ip", inverse, pull).reshape(count, side, side) / step**2
    planes += np.tensordot(factor.T[:, : len(psf.planes)], psf.planes, 1)
    variances = np.einsum("pii->ip", inverse).reshape(count, side, side) / step**4

    smooth = np.zeros_like(planes)
    level_doubt /= step**2
    smooth[0], level = fit_moffat(planes[0], variances[0], step**2 * covariance, level_doubt)
    if smooth_only:
        return smooth
    width = step * float(np.sqrt(np.prod(axes(covariance))))
    seen = normal[:, 0, 0].reshape(side, side) > 0
    variances = np.where(seen, variances, np.median(variances, axis=(1, 2), keepdims=True))
    smooth[0] += significant_detail((planes[0] - level - smooth[0]) * seen, variances[0], width, level_doubt)
    if count > 1:
        smooth[1:] = fit_distortions(planes[1:], variances[1:], smooth[0])
        smooth[1:] += significant_detail((planes[1:] - smooth[1:]) * seen, variances[1:], width)
    return np.tensordot(mixing.T, smooth, 1)


def with_unit_light(planes: np.ndarray, oversampling: int, width: float) -> np.ndarray:
    """Planes that give a star the light 1, anywhere on the frame and at any phase. `width` is their FWHM in pixels.

    The stars cannot settle that, as each has a flux of its own.
    """
    planes, side = planes.astype(float), planes.shape[1]
    if oversampling > 1:
        phase = np.arange(side) % oversampling
        window = light_window((np.arange(side) - side // 2) / oversampling, width)
        windows = window * (phase == np.arange(oversampling)[:, None])
        light = windows @ planes @ windows.T
        if light[0].min() > 0:
            surplus = (light - light.mean(axis=(1, 2), keepdims=True)) / light[0]
            planes -= surplus[:, phase][:, :, phase] * np.outer(window, window) * planes[0]
    planes /= planes[0].sum()
    planes[1:] -= planes[1:].sum(axis=(1, 2), keepdims=True) * planes[0]
    return planes.astype(np.float32)


def _on_fine_grid(stamps: np.ndarray, terms: np.ndarray, phases: np.ndarray, oversampling: int) -> np.ndarray:
    """For each sample of the PSF, a row of the sums of stamps * terms over the stars that show it."""
    stars, side, _ = stamps.shape
    if oversampling == 1:
        return stamps.reshape(stars, -1).T @ terms
    size = 2 * fine_half(side // 2, oversampling) + 1
    sums = np.zeros((size, size, terms.shape[1]))
    for phase in np.unique(phases, axis=1).T:
        own, (x, y) = (phase == phases.T).all(axis=1), oversampling // 2 - phase
        sums[y::oversampling, x::oversampling][:side, :side] += np.tensordot(stamps[own], terms[own], (0, 0))
    for along in (sums, sums.swapaxes(0, 1)):
        passed = SHARED * np.diff(along, axis=0)
        along[:-1] += passed
        along[1:] -= passed
    return sums.reshape(size**2, -1)
