"""Find the sources of one piece.

Peaks of S that stand clear are fitted as stars. What they leave over is searched again, for companions that make
no peak of their own. A leftover is not believed where a slightly wrong PSF, a galaxy or diffuse light explains it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from propercoadd_cli.analysis import diffuse
from propercoadd_cli.analysis.aliasing import leftover
from propercoadd_cli.analysis.alternatives import LEAST_SEPARATION, LocalFit
from propercoadd_cli.analysis.crowd import Crowd, Errors
from propercoadd_cli.analysis.flags import SourceFlag, common_flags
from propercoadd_cli.analysis.peaks import OFF_PIXEL, SADDLE_FLOOR, clear_peaks, find_peaks
from propercoadd_cli.analysis.piece import Piece, ratio, value_at
from propercoadd_cli.analysis.saturated import heavily_saturated, saturation_error
from propercoadd_cli.analysis.shapes import Cutout
from propercoadd_cli.model.coadd import MaskBit
from propercoadd_cli.model.search import WING_TEXTURE

ROUNDS = 4  # of searching what is left over; each finds one more member of a tight group
TOLERANCE = 0.03  # of a star's error; it adds 0.05% to the scatter
SAME_SOURCE = 0.35  # FWHMs
CLOSE = 3.0  # FWHMs; a leftover this near a source may be that source's own shape
TOUCHING = 1.8  # FWHMs; the same, where there is no hint of the rest of a galaxy around it
WING_SCALE = 1.5  # FWHMs; the error of a PSF falls from here as the cube of the distance, as a real halo does
NEGLIGIBLE = 0.1  # sigma


class Found(NamedTuple):
    stars: np.ndarray  # rows of (flux, x, y)
    errors: Errors
    flags: np.ndarray


class Search:
    def __init__(self, piece: Piece, threshold: float, psf_error: float) -> None:
        self.piece, self.threshold, self.psf_error = piece, threshold, psf_error
        self.deviation = piece.score_deviation(piece.f_r)
        self.significance = ratio(piece.score(piece.r, piece.f_r), self.deviation)
        self.crowd = Crowd(piece)
        deepest = np.unravel_index(np.argmax(piece.f_r), piece.f_r.shape)
        self._off_pixel = OFF_PIXEL - piece.aliasing_at(np.array([deepest[::-1]]))[0]  # a sharper peak shows less
        self._saturated = piece.mask & MaskBit.SATURATED > 0
        self._usable_deviation = piece.score_deviation(piece.response) if self._saturated.any() else self.deviation
        self._unfitted = np.zeros((0, 3))
        self._forbidden = self._saturated  # the borders of saturated cores, which no model describes
        self._summits = np.zeros((0, 2))  # peaks that are sources whatever their shape
        self._galaxies = np.zeros((0, 2))
        self._refused = np.zeros((0, 2))

    def run(self) -> Found:
        self.crowd.add(self._clear_peaks())
        self._fit()
        for _ in range(ROUNDS):
            leftovers = self._leftovers()
            if not len(leftovers):
                break
            self.crowd.add(leftovers)
            self._fit()
        return self._measure()

    def _clear_peaks(self) -> np.ndarray:
        photon_noise = ratio(np.full_like(self.deviation, self.piece.photon_noise.max()), self.deviation)
        peaks, stands_out = clear_peaks(self.significance, self.threshold, photon_noise, self._off_pixel)
        stars = np.column_stack([peaks.height / self.deviation[peaks.y, peaks.x], peaks.x, peaks.y])
        kept = np.ones(len(stars), bool)
        if self._saturated.any():
            cores = ndimage.label(self._around(self._saturated, 0.5))[0]
            core = cores[peaks.y, peaks.x]
            highest = np.isin(np.arange(len(core)), np.unique(core, return_index=True)[1])
            kept = np.where(core > 0, highest | stands_out, stands_out | ~self._forbidden[peaks.y, peaks.x])
            unsaturated = ratio(self._usable_deviation, self.deviation)
            self._unfitted, labels, taken = heavily_saturated(self.piece, cores, unsaturated, stars[stands_out, 1:])
            kept &= stands_out | ~np.isin(core, labels)
            kept[stands_out] &= ~taken
            self._forbidden = self._around(self._saturated, 1) | self._around(np.isin(cores, labels), CLOSE)
            kept &= stands_out | (core > 0) | ~self._forbidden[peaks.y, peaks.x]
        kept[kept] = stars[kept, 0] > self._wing_error(stars[kept], stars[kept])
        self._summits = stars[kept & stands_out, 1:]
        return stars[kept]

    def _fit(self) -> None:
        """Fit, and drop the stars that have faded or have run into a brighter one."""
        crowd = self.crowd
        while len(crowd):
            crowd.fit(TOLERANCE)
            flux = crowd.stars[:, 0]
            faded = flux * value_at(self.deviation, crowd.places) < OFF_PIXEL * self.threshold
            one, other = cKDTree(crowd.places).query_pairs(SAME_SOURCE * self.piece.fwhm, output_type="ndarray").T
            faded[np.where(flux[one] < flux[other], one, other)] = True
            if not faded.any():
                return
            self._refused = np.vstack([self._refused, crowd.places[faded]])
            crowd.remove(faded)

    def _leftovers(self) -> np.ndarray:
        """Stars for the peaks of the residual that nothing else explains."""
        piece, crowd = self.piece, self.crowd
        if not len(crowd):
            return np.zeros((0, 3))
        left = ratio(piece.score(crowd.residual, piece.response), self._usable_deviation)
        # Sharpened, so that a star on a slope of diffuse light makes a peak too.
        sharp = left - ndimage.uniform_filter(left, 2 * round(1.5 * piece.fwhm) + 1, mode="nearest")
        peaks = find_peaks(np.where(left > OFF_PIXEL * self.threshold, sharp, 0), SADDLE_FLOOR * self.threshold, 1.0)
        height, deviation = left[peaks.y, peaks.x], self._usable_deviation[peaks.y, peaks.x]
        stars = np.column_stack([height / deviation, peaks.x, peaks.y])
        noise = self._noise(stars[:, 1:])
        likely = (height > OFF_PIXEL * self.threshold * noise) & (stars[:, 0] > self._wing_error(stars, crowd.stars))
        likely &= ~self._near(stars[:, 1:], self._galaxies, CLOSE) & ~self._near(stars[:, 1:], self._refused, 1)
        likely &= ~self._forbidden[peaks.y, peaks.x]
        stars, errors = stars[likely], (noise / deviation)[likely]

        level = diffuse.diffuse_significance(crowd, stars[:, 1:])
        level -= stars[:, 0] * value_at(piece.response, stars[:, 1:]) / diffuse.box_side(piece)  # without its own light
        distance, parent = cKDTree(crowd.places).query(stars[:, 1:])
        accepted, tried, texture = [], set(), self._texture(stars)
        for k in np.argsort(-stars[:, 0], kind="stable"):
            if distance[k] < (CLOSE if level[k] > diffuse.SIGNIFICANT / 2 else TOUCHING) * piece.fwhm:
                if parent[k] not in tried:
                    tried.add(parent[k])
                    accepted += self._split(parent[k], stars[k], level[k] > diffuse.SIGNIFICANT)
            elif stars[k, 0] > texture[k]:
                raised = diffuse.above_background(crowd, stars[k, 1:]) if level[k] > diffuse.SIGNIFICANT else None
                if raised is None or self._rises_above(raised, stars[k, 0], OFF_PIXEL * self.threshold * errors[k]):
                    accepted.append(stars[k])
        return np.reshape(accepted, (-1, 3))

    def _rises_above(self, raised: diffuse.Raised, plain_flux: float, least: float) -> bool:
        """Whether a peak is a star on top of diffuse light, where the flux `least` would do on blank sky."""
        return raised.star[0] > max(least * raised.error_factor, diffuse.TEXTURE * (plain_flux - raised.star[0]))

    def _split(self, parent: int, guess: np.ndarray, on_diffuse_light: bool) -> list[np.ndarray]:
        """The companion of a source, if two stars fit better than one star and better than a galaxy."""
        piece, crowd, star = self.piece, self.crowd, self.crowd.stars[parent]
        radius = round(2 * piece.fwhm + max(np.hypot(*(guess[1:] - star[1:])), piece.fwhm))
        box = piece.around(star[1], star[2], radius)
        cutout = Cutout(piece, box, crowd.residual[box.slices] + crowd.picture(star, box), 3 * radius)
        sky = diffuse.smooth_terms(piece, box, 2) if on_diffuse_light else None
        local = LocalFit(cutout, piece.fwhm, tolerance=0.5, patience=4, nuisance=sky)
        point = local.point(star)
        pair = local.pair(point, guess)
        noise = self._noise(guess[None, 1:])[0]
        # Some of the source's flux may be the diffuse light's, and a quadratic follows that only so well.
        texture = on_diffuse_light * diffuse.TEXTURE * (star[0] - point.parameters[0]) * np.linalg.norm(point.slopes[0])
        if point.chi2 - pair.chi2 < max(noise * self.threshold, texture) ** 2:
            self._refused = np.vstack([self._refused, guess[1:]])
            return []
        separation = np.hypot(*(pair.parameters[4:] - pair.parameters[1:3]))
        if separation < LEAST_SEPARATION * piece.fwhm or local.galaxy(point, goal=pair.chi2).chi2 <= pair.chi2:
            self._galaxies = np.vstack([self._galaxies, star[1:]])
            return []
        return [pair.parameters[3:]]

    def _measure(self) -> Found:
        """Fluxes above any diffuse light. Stars under the threshold stay in the fit but are not listed."""
        crowd = self.crowd
        stars, errors, flags = crowd.stars.copy(), crowd.errors(), common_flags(crowd)
        extended = self._near(crowd.places, self._galaxies, 1)
        is_summit = self._near(crowd.anchors, self._summits, SAME_SOURCE)
        is_raised = diffuse.on_diffuse_light(crowd, self.psf_error)
        for k in np.flatnonzero(is_raised & ~(extended & is_summit) & (flags & SourceFlag.SATURATED == 0)):
            raised = diffuse.above_background(crowd, crowd.anchors[k], int(k))
            if not self._rises_above(raised, stars[k, 0], self.threshold * errors.null[k]):
                extended[k] = True
                stars[k, 0] *= is_summit[k]
                continue
            raised.take_over(int(k), stars, errors)
            flags[k] |= SourceFlag.ON_DIFFUSE_LIGHT.value
        errors.flux[:] = np.hypot(errors.flux, saturation_error(crowd, self.psf_error))
        ran_away = stars[:, 0] > self._most_significance(stars[:, 1:]) * errors.null
        stars[ran_away, 0] = (value_at(self.significance, stars[:, 1:]) * errors.sky)[ran_away]
        flags[ran_away] |= SourceFlag.UNCONVERGED.value
        flags[extended] |= SourceFlag.EXTENDED.value
        # A source that makes no clear peak of its own must reach the threshold on top of what a wing may feign.
        feigned = self._wing_error(stars, stars) + self._texture(stars) * (flags & SourceFlag.BLENDED == 0)
        listed = stars[:, 0] - feigned * ~is_summit >= self.threshold * errors.null
        pixels = np.floor(stars[:, 1:] + 0.5)
        beyond_edge = np.maximum(-pixels, pixels + 1 - self.piece.r.shape[::-1]).max(axis=1, initial=0)
        listed &= value_at(self.piece.near_data, pixels) & (beyond_edge <= self.piece.fwhm / 2)
        unknown = np.full(len(self._unfitted), np.nan)
        sky = ratio(np.ones(len(unknown)), value_at(self.deviation, self._unfitted[:, 1:]))
        return Found(
            np.vstack([stars[listed], self._unfitted]),
            Errors(*np.hstack([np.array(errors)[:, listed], [unknown, unknown, unknown, sky, sky]])),
            np.append(flags[listed], np.full(len(unknown), SourceFlag.SATURATED.value)),
        )

    def _most_significance(self, places: np.ndarray) -> np.ndarray:
        """No source's light is negative, so none is more significant than the score map's rise at its place."""
        steps = np.argwhere(np.ones((3, 3))) - 1
        top = ndimage.map_coordinates(self.significance, places.T[::-1], order=1, mode="nearest")
        around = [value_at(self.significance, places + step * CLOSE * self.piece.fwhm) for step in steps]
        return (top - np.min(around, axis=0, initial=-1)) / self._off_pixel

    def _texture(self, stars: np.ndarray) -> np.ndarray:
        """The flux that the unevenness of other sources' light may feign at each of `stars`, in a wing or a halo."""
        places = stars[:, 1:]
        other = ratio(value_at(self.significance, places), value_at(self.deviation, places)) - stars[:, 0]
        return WING_TEXTURE * self.psf_error * np.maximum(other, 0)

    def _wing_error(self, stars: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """The flux that errors in the PSF and aliasing of the brighter `sources` may feign at each of `stars`."""
        sources = np.vstack([sources, self._unfitted])
        if not len(stars) or not len(sources):
            return np.zeros(len(stars))
        flux, scale = np.maximum(sources[:, 0], 0), WING_SCALE * self.piece.fwhm
        aliasing = self.piece.aliasing_at(sources[:, 1:])
        reach = scale * np.cbrt((self.psf_error + aliasing) * flux * self.deviation.max() / NEGLIGIBLE)
        matters = np.flatnonzero(reach > scale)
        near = cKDTree(stars[:, 1:]).query_ball_point(sources[matters, 1:], reach[matters])
        source = np.repeat(matters, [len(found) for found in near])
        star = np.array([k for found in near for k in found], int)
        distance = np.hypot(*(stars[star, 1:] - sources[source, 1:]).T)
        brighter = sources[source, 0] > stars[star, 0]
        feigned = np.zeros(len(stars))
        share = self.psf_error / (1 + (distance / scale) ** 3) + leftover(aliasing[source], distance)
        np.maximum.at(feigned, star, brighter * flux[source] * share)
        return feigned

    def _noise(self, places: np.ndarray) -> np.ndarray:
        """Of R, with the photons of the light around each place."""
        around = [value_at(self.piece.variance, places + step) for step in ((1, 0), (-1, 0), (0, 1), (0, -1))]
        return np.sqrt(np.maximum(np.mean(around, axis=0), 1))

    def _around(self, pixels: np.ndarray, fwhms: float) -> np.ndarray:
        return ndimage.maximum_filter(pixels, 2 * round(fwhms * self.piece.fwhm) + 1)

    def _near(self, places: np.ndarray, others: np.ndarray, fwhms: float) -> np.ndarray:
        return cKDTree(others).query(places)[0] < fwhms * self.piece.fwhm
