"""Test the coadd while its frames are at hand: stars against P_R, frames against each other, troughs, rejections."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from propercoadd_cli.combine.stack import Stack
from propercoadd_cli.combine.star_fits import fit_in_every_frame, fit_stars, stamp_radius, stamps
from propercoadd_cli.compiled.cutout import largest_nearby
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddCell, MaskBit
from propercoadd_cli.model.quality import DEEPEST_TROUGH, LEAST_STARS, MOST_MISFIT, Quality

_TESTED_PIXELS, _TESTED_STARS = 2**20, 32  # about; so the cost does not grow with the field
_SPARE = 5  # peaks looked at for each one wanted, since the brightest may be saturated
_LEAST_PEAK = 5.0  # sigma
_LEAST_SNR = 40.0  # of a tested star; the noise of its misfit is then under the limit
_MOST_SUSPECTS = 16  # rejected peaks that are fitted in one batch of frames
_STAR_LIKE = 0.2  # a misfit; cosmic rays and trails leave over twice as much
_SUSPECT_SNR = 20.0  # for a fainter peak, noise alone changes the misfit by as much
_CHANGE, _CHANGE_SIGMAS = 0.2, 7.0  # by which a rejected star must differ from the other frames
_RING = 0.01  # of a peak within about 3 FWHMs; no PSF's wings are known well enough to prevent a shallower ring
_BAD = np.uint8(MaskBit.NO_DATA | MaskBit.SATURATED)
_NOTHING = 0.0, 0, 0


def stars_to_test(boxes: Sequence[Box]) -> Mapping[Box, int]:
    """How many in which cells."""
    count = min(math.ceil(len(boxes) * _TESTED_PIXELS / sum(math.prod(box.shape) for box in boxes)), len(boxes))
    chosen = ((np.arange(count) + 0.5) * len(boxes) / count).astype(int)
    return {boxes[index]: math.ceil(_TESTED_STARS / count) for index in chosen}


@dataclass
class Findings:
    """Of one cell, or of many. Extremes are (sigma, x, y) on the output's grid, counted from 1."""

    misfits: list[float] = field(default_factory=list)
    disagreements: list[float] = field(default_factory=list)
    lowest: float = np.inf
    trough: tuple[float, int, int] = (np.inf, 0, 0)
    rejected_stars: int = 0
    strongest_rejected: tuple[float, int, int] = _NOTHING

    def add(self, other: "Findings") -> None:
        self.misfits += other.misfits
        self.disagreements += other.disagreements
        self.lowest, self.trough = min(self.lowest, other.lowest), min(self.trough, other.trough)
        self.rejected_stars += other.rejected_stars
        self.strongest_rejected = max(self.strongest_rejected, other.strongest_rejected)

    def quality(self) -> Quality:
        """Galaxies and blends only raise a misfit, so the lower quartile stands for the stars."""
        has_data = self.trough[0] < np.inf
        return Quality(
            stars=len(self.misfits),
            misfit=float(np.quantile(self.misfits, 0.25)) if len(self.misfits) >= LEAST_STARS else np.nan,
            disagreement=float(np.median(self.disagreements)) if len(self.disagreements) >= LEAST_STARS else np.nan,
            lowest=self.lowest if has_data else np.nan,
            trough=self.trough[0] if has_data else np.nan,
            trough_at=self.trough[1:] if has_data else None,
            rejected_stars=self.rejected_stars,
            rejected_star_at=self.strongest_rejected[1:] if self.rejected_stars else None,
        )

    def note_stars(self, stack: Stack, coadd: Stack, count: int) -> None:
        """The brightest of the coadd so far. The last batch gives their misfits, and each its frames' scatter."""
        if not count:
            return
        radius, corner = stamp_radius(coadd), [0, coadd.cell.y0, coadd.cell.x0]
        where = _peaks(coadd, _true_in(coadd.pixels[(slice(None), *coadd.cell.slices)] > _LEAST_PEAK) + corner)
        where = where[: _SPARE * count]
        where = where[stamps(coadd.weight, where, radius).min(axis=(1, 2)) > 0][:count]
        if not len(where):
            return
        fits = fit_stars(coadd, where, radius)
        is_bright = fits.flux > _LEAST_SNR * fits.error
        self.misfits = fits.misfit[is_bright].tolist()
        is_star = is_bright & (fits.misfit < 2 * MOST_MISFIT)  # a galaxy's PSF flux follows the seeing
        is_star &= is_star.cumsum() <= max(count // 2, 1)  # half of them will do, and these fits cost most
        if len(stack) > 1 and is_star.any():
            flux, error = fit_in_every_frame(stack, where[is_star, 1:], radius, fits.offset[is_star])
            self.disagreements += _scatter(flux, error).tolist()

    def note_rejections(self, stack: Stack, rejected: np.ndarray, box: Box) -> None:
        """Rejected peaks that look like stars, with a flux unlike that in the other frames. Call before the fill."""
        high = rejected[stack.pixels.ravel()[rejected] > _LEAST_PEAK]
        where, corner = np.column_stack(np.unravel_index(high, stack.pixels.shape)), (stack.cell.y0, stack.cell.x0)
        where = where[((where[:, 1:] >= corner) & (where[:, 1:] < (stack.cell.y1, stack.cell.x1))).all(axis=1)]
        if not len(where := _peaks(stack, where)):
            return
        radius = stamp_radius(stack)
        where = where[_are_round(stack, where, radius)][:_MOST_SUSPECTS]
        if not len(where):
            return
        fits = fit_stars(stack, where, radius, masked=False)
        stars = np.flatnonzero((fits.misfit < _STAR_LIKE) & (fits.flux > _SUSPECT_SNR * fits.error))
        if not len(stars):
            return
        flux, error = fit_in_every_frame(stack, where[stars, 1:], radius, fits.offset[stars])
        weight = (np.arange(len(stack)) != where[stars, :1]) / error**2
        change = abs(fits.flux[stars] - np.average(flux, axis=1, weights=weight))
        sigmas = change / np.sqrt(fits.error[stars] ** 2 + 1 / weight.sum(axis=1))
        sigmas *= (change > _CHANGE * fits.flux[stars]) & (sigmas > _CHANGE_SIGMAS)
        y, x = (where[stars[sigmas.argmax()], 1:] - corner).tolist()
        strongest = float(sigmas.max()), box.x0 + x + 1, box.y0 + y + 1
        self.add(Findings(rejected_stars=int(np.count_nonzero(sigmas)), strongest_rejected=strongest))

    def note_troughs(self, cell: CoaddCell, coadd: Stack, box: Box) -> None:
        r = cell.r
        if cell.mask.flat[r.argmin()] & _BAD:
            r = np.where(cell.mask & _BAD, np.inf, r)
        self.lowest = float(r.min())
        if self.lowest < DEEPEST_TROUGH:
            peak = largest_nearby(coadd.pixels[0], 2 * stamp_radius(coadd) - 2)[coadd.cell.slices]
            r = np.where(r > -_RING * peak, np.maximum(r, 0), r)
        y, x = divmod(int(r.argmin()), r.shape[1])
        self.trough = float(r[y, x]), box.x0 + x + 1, box.y0 + y + 1


def _true_in(flags: np.ndarray) -> np.ndarray:
    """As np.argwhere, which is ten times slower."""
    return np.column_stack(np.unravel_index(np.flatnonzero(flags), flags.shape))


def _peaks(stack: Stack, where: np.ndarray) -> np.ndarray:
    """The rows (frame, y, x) that no neighbour tops, highest first."""
    around = stamps(stack.pixels, where, 1).reshape(len(where), 9)
    is_peak = around.argmax(axis=1) == 4
    return where[is_peak][np.argsort(-around[is_peak, 4], kind="stable")]


def _are_round(stack: Stack, where: np.ndarray, radius: int) -> np.ndarray:
    """A quick sieve: a star has shoulders along both axes, unlike most cosmic rays, and ends, unlike a trail."""
    pixels, centre = stamps(stack.pixels, where, radius), stack.psf.shape[1] // 2
    pixels -= pixels.min(axis=(1, 2), keepdims=True).clip(0)
    psf = stack.psf[where[:, 0], centre - 1 : centre + 2, centre - 1 : centre + 2]
    core = pixels[:, radius - 1 : radius + 2, radius - 1 : radius + 2]

    def shoulders(core: np.ndarray) -> np.ndarray:
        return np.minimum(core[:, 1, ::2].sum(axis=1), core[:, ::2, 1].sum(axis=1)) / core.max(axis=(1, 2)).clip(1e-9)

    rim = np.maximum(pixels[:, :: 2 * radius].max(axis=(1, 2)), pixels[:, :, :: 2 * radius].max(axis=(1, 2)))
    return (shoulders(core) > shoulders(psf) / 2) & (rim < core[:, 1, 1] / 2)


def _scatter(flux: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Of each row's fluxes beyond their errors, as a share. Frames count by their weight."""
    weight = error**-2
    mean = np.average(flux, axis=1, weights=weight)
    frames = np.count_nonzero(error < abs(mean[:, None]), axis=1)
    excess = np.sum(weight * (flux - mean[:, None]) ** 2, axis=1) - (frames - 1)
    return np.sqrt(np.maximum(excess, 0) / weight.sum(axis=1))[frames > 1] / abs(mean[frames > 1])
