"""Sizes and shapes of sources with no PSF at hand, and which of them are stars."""

from __future__ import annotations

from math import hypot
from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled.stars import fit_gaussians
from propercoadd_cli.deferred import spatial
from propercoadd_cli.measure.blocks import median, robust_scatter
from propercoadd_cli.measure.peaks import Peaks, first_of_each, spread_out
from propercoadd_cli.measure.polynomial import powers_up_to
from propercoadd_cli.model.psf import FWHM_PER_SIGMA

MOST_SOURCES = 400
NARROWEST = 0.7 / FWHM_PER_SIGMA  # anything thinner is a track or a clump of hot pixels
SUSPECT = 2.0 / FWHM_PER_SIGMA
WIDEST = 80 / FWHM_PER_SIGMA
PHASE_SWING, PHASE_FADING = 0.33, 0.26  # pixels squared; fitted to Moffat stars of FWHM 0.6 to 1.8 on square pixels
LEAST_SNR = 10.0  # below it a size says nothing
LOCUS_WIDTH = 0.05  # in the logarithm of the size
LEAST_SCATTER, MOST_SCATTER = 0.012, 0.05  # of true stars about the trend of their shapes over the field
LINEAR_CHANGE = 0.2
STARS_A_TERM = 5
HIGHEST_DEGREE = 3
LEAST_TWINS = 0.25  # pairs with one offset for each source; a frame whose stars are all doubled has 0.5


class Shapes(NamedTuple):
    """The best-fitting Gaussian of each source."""

    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray
    xx: np.ndarray
    yy: np.ndarray
    xy: np.ndarray

    def pick(self, which: np.ndarray) -> Shapes:
        return Shapes(*(column[which] for column in self))

    @property
    def sigma(self) -> np.ndarray:
        return (self.xx * self.yy - self.xy**2) ** 0.25

    @property
    def snr(self) -> np.ndarray:
        return self.flux / (2 * np.sqrt(np.pi) * self.sigma)

    @property
    def form(self) -> np.ndarray:
        """The logarithm of the size and two components of the stretch. Each has an error of about 1 / snr."""
        trace = 2 * (self.xx + self.yy)
        return np.c_[np.log(self.sigma), (self.xx - self.yy) / trace, 2 * self.xy / trace]

    @property
    def covariance(self) -> np.ndarray:
        """Of the typical source."""
        return np.array([[median(self.xx), median(self.xy)], [median(self.xy), median(self.yy)]])


def axes(covariance: np.ndarray) -> tuple[float, float]:
    """The FWHM of a Gaussian along its short and its long axis."""
    (xx, _), (xy, yy) = covariance.tolist()
    middle, split = (xx + yy) / 2, hypot((xx - yy) / 2, xy)
    return FWHM_PER_SIGMA * max(middle - split, 0.01) ** 0.5, FWHM_PER_SIGMA * max(middle + split, 0.01) ** 0.5


def field_terms(x: np.ndarray, y: np.ndarray, shape: tuple[int, ...], degree: int) -> np.ndarray:
    """A row for each point: the terms of a polynomial in coordinates that run from -1 to 1 over the frame."""
    i, j = np.array(powers_up_to(degree)).T
    return (2 * x[:, None] / shape[1] - 1) ** i * (2 * y[:, None] / shape[0] - 1) ** j


def measure_shapes(image: np.ndarray, peaks: Peaks, fwhm: float) -> Shapes:
    """The whole, bright sources among the peaks, starting each from a width of `fwhm`."""
    chosen = spread_out(peaks.x, peaks.y, image.shape, MOST_SOURCES)
    shapes = Shapes(*fit_gaussians(image, peaks.x[chosen], peaks.y[chosen], fwhm / FWHM_PER_SIGMA, NARROWEST, WIDEST))
    shapes = shapes.pick(shapes.flux > 0)
    xx, yy = _at_mean_phase(shapes.xx, shapes.x), _at_mean_phase(shapes.yy, shapes.y)
    possible = (xx > 0) & (yy > 0)  # no light is so narrow on a pixel's edge
    shapes, xx, yy = shapes.pick(possible), xx[possible], yy[possible]
    shapes = shapes._replace(xx=xx, yy=yy, xy=shapes.xy * np.sqrt(xx * yy / (shapes.xx * shapes.yy)))
    shapes = shapes.pick(shapes.snr > LEAST_SNR * peaks.roughness)
    return shapes.pick(first_of_each(shapes.x, shapes.y, 2 * median(shapes.sigma))) if len(shapes.x) else shapes


def _at_mean_phase(variance: np.ndarray, place: np.ndarray) -> np.ndarray:
    """A sharp star seems narrower on a pixel's centre than on its edge. This is its variance midway between."""
    mean = variance
    for _ in range(4):
        mean = variance + PHASE_SWING * np.exp(-np.maximum(mean, 0) / PHASE_FADING) * np.cos(2 * np.pi * place)
    return mean


def pick_stars(shapes: Shapes, frame_shape: tuple[int, ...]) -> tuple[Shapes, int]:
    """The sources on the stellar locus, and the degree of the polynomial that their shapes follow over the field.

    Stars are the smallest sources that many others resemble; galaxies and blends are larger and all differ.
    """
    form, error = shapes.form, 1.2 / shapes.snr
    weight = 1 / (error**2 + LOCUS_WIDTH**2)
    distance = spatial.distance.cdist(form, form, "sqeuclidean")
    likeness = np.exp(np.maximum(-weight / 16 * distance, -10), dtype=np.float32)
    kin, company = (shares @ (weight**2).astype(np.float32) for shares in (likeness, np.square(np.square(likeness**2))))
    # Cosmic rays are small too, and may be many, but most of their kin are distant, while stars are all alike.
    company *= np.where(shapes.sigma < SUSPECT, 0.5 * (company / kin) ** 3, 1)
    crowded = np.flatnonzero(company >= 0.4 * company.max())
    smallest = crowded[np.argmin(form[crowded, 0] + error[crowded])]
    near = crowded[form[crowded, 0] < form[smallest, 0] + 2 * LOCUS_WIDTH]
    stars, degree = distance[near[np.argmax(company[near])]] * weight < 2.5**2, 0
    scatter = np.full(3, LOCUS_WIDTH / 2)
    terms = field_terms(shapes.x, shapes.y, frame_shape, HIGHEST_DEGREE)
    for _ in range(5):
        weight = stars / (error**2 + np.mean(scatter**2))
        degree, trend = _trend(form, weight, terms)
        residual = form - trend
        precise = stars & (error <= max(median(error[stars]), LEAST_SCATTER))
        scatter = np.clip([robust_scatter(column) for column in residual[precise].T], LEAST_SCATTER, MOST_SCATTER)
        alike = np.all(np.abs(residual) < 3.2 * np.hypot(error[:, None], scatter), axis=1)
        if not alike.any() or np.array_equal(alike, stars):
            break
        stars = alike
    return shapes.pick(stars), degree


def without_twins(stars: Shapes, reach: float) -> tuple[Shapes, float]:
    """Where the telescope jumped and most stars show twice, one image of each and the length of the jump."""
    places = stars.x + 1j * stars.y
    pairs = spatial.cKDTree(np.c_[stars.x, stars.y]).query_pairs(reach, output_type="ndarray")
    least = max(4, LEAST_TWINS * len(places))
    if len(pairs) < least:
        return stars, 0.0
    first, second = np.r_[pairs, pairs[:, ::-1]].T
    steps = places[second] - places[first]
    points = np.c_[steps.real, steps.imag]
    step = steps[np.argmax(spatial.cKDTree(points).query_ball_point(points, 0.7, return_length=True))]
    first, second = first[abs(steps - step) < 1.4], second[abs(steps - step) < 1.4]
    if len(first) < least or np.isin(first, second).mean() > 0.2:  # then they stand in rows, not in pairs
        return stars, 0.0
    fainter = second if stars.flux[first].sum() > stars.flux[second].sum() else first
    return stars.pick(np.delete(np.arange(len(places)), fainter)), float(abs(step))


def _trend(form: np.ndarray, weight: np.ndarray, terms: np.ndarray) -> tuple[int, np.ndarray]:
    """The polynomial that best predicts each star from the others, and stays tame out to the corners."""
    count = np.count_nonzero(weight)
    corners = field_terms(np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1]), (1, 1), HIGHEST_DEGREE)
    best = np.inf, 0, np.average(form, axis=0, weights=weight)
    for degree in range(HIGHEST_DEGREE + 1):
        design = terms[:, : len(powers_up_to(degree))]
        if count < STARS_A_TERM * design.shape[1]:
            break
        inverse = np.linalg.inv(design.T * weight @ design + 1e-9 * weight.sum() * np.eye(design.shape[1]))
        edge = corners[:, : design.shape[1]]
        if np.sum(edge @ inverse * edge, axis=1).max() * weight.max() > 3:  # in variances of the best star
            break
        trend = design @ (inverse @ (design.T * weight @ form))
        leverage = weight * np.sum(design @ inverse * design, axis=1)
        loss = weight @ np.sum(((form - trend) / (1 - np.minimum(leverage, 0.99))[:, None]) ** 2, axis=1)
        # A steady but large change of shape is not linear in the PSF's pixels.
        strong = degree == 2 and best[1] == 1 and np.ptp(best[2][weight > 0], axis=0).max() > LINEAR_CHANGE
        if strong or loss < best[0] * (0.95 - 2 / count):
            best = loss, degree, trend
    return best[1], best[2]
