"""Search each method's image of one cell, in the same way and on the same pixels."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from propercoadd_cli.analysis.compare_sums import Stacked, Sums, at_origin
from propercoadd_cli.analysis.peaks import clear_peaks, peak_heights
from propercoadd_cli.analysis.piece import Piece, lies_on
from propercoadd_cli.analysis.search import Search
from propercoadd_cli.combine.cell import combine_cell
from propercoadd_cli.combine.fourier import central_stamp, stamp_transform
from propercoadd_cli.combine.job import Job
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import MaskBit
from propercoadd_cli.model.psf import fwhm
from propercoadd_cli.model.search import DEFAULT_PSF_ERROR

# Fills come from the other frames, by the proper method, so they would flatter the weighted sums.
LEAST_REAL = 0.9  # of the cell's deepest part
LEAST_STAR_SNR = 10.0  # fainter stars' ratios are too noisy, and biased by their selection
STAR_LIKENESS = 0.03  # leaves out sources 10% wider than the PSF


class Task(NamedTuple):
    job: Job
    threshold: float
    deep: np.ndarray  # (x, y) of a deeper image's sources
    keep_images: bool


class CellComparison(NamedTuple):
    """Arrays have a first axis of methods."""

    area: int  # pixels searched
    psfs: np.ndarray
    fwhm: np.ndarray
    depth: np.ndarray  # the S/N of a unit star
    star_snr: np.ndarray  # (method, star)
    detections: list[np.ndarray]  # rows of (x, y)
    deep_searched: np.ndarray  # which of the task's deep sources lie on the pixels searched
    images: np.ndarray | None  # in the coadd's flux units


def compare_cell(task: Task, box: Box) -> CellComparison | None:
    """None where no frame has data."""
    plan, padded = task.job.plan, task.job.plan.padded(box)
    sums = Sums(task.job, padded.shape)
    coadd = combine_cell(task.job, box, sums)
    if not coadd.contributions:
        return None
    results = sums.results()
    zone = box.grown(plan.margin // 2)  # the rest of the margin is spoilt by wrap-around
    psfs = np.array([central_stamp(result.response, plan.psf_half) for result in results])
    psfs /= psfs.sum(axis=(1, 2), keepdims=True)

    footprint = psfs[-1] ** 2 / np.sum(psfs[-1] ** 2)
    real = fft.irfft2(fft.rfft2(sums.real_share) * stamp_transform(footprint, sums.shape).conj(), sums.shape)
    real = np.maximum(real[zone.within(padded)], 0)
    searched = np.zeros(zone.shape, bool)
    searched[box.within(zone)] = real[box.within(zone)] > LEAST_REAL * min(1.0, max(real.max(), LEAST_REAL))

    deviations = np.sqrt([at_origin(result.matched.variance, sums.shape) for result in results])

    def significance(score: np.ndarray, deviation: float) -> np.ndarray:
        return fft.irfft2(score, sums.shape)[zone.within(padded)] * np.sqrt(real) / deviation

    maps = [
        significance(result.matched.S_hat, deviation) for result, deviation in zip(results, deviations, strict=True)
    ]
    detections = [np.zeros((0, 2))] * len(results)
    if searched.any():
        pieces = (_whitened(result, sums, zone, padded, coadd.cell.photon_noise) for result in results)
        found = [Search(piece, task.threshold, DEFAULT_PSF_ERROR).run().stars[:, 1:] for piece in pieces]
        detections = [places[lies_on(places, searched)] + [zone.x0, zone.y0] for places in found]

    peaks = clear_peaks(maps[-1], LEAST_STAR_SNR)[0]
    wide, likeness = _wider_score(results[-1], sums.shape)
    excess = significance(wide, deviations[-1])[peaks.y, peaks.x] - likeness * peaks.height
    is_star = np.abs(excess) < STAR_LIKENESS * peaks.height + 3 * np.sqrt(1 - likeness**2)
    is_star &= searched[peaks.y, peaks.x] & (peaks.height >= LEAST_STAR_SNR)

    images = None
    if task.keep_images:
        in_flux = [result.image * np.float32(plan.flux_unit / result.response[0, 0].real) for result in results]
        images = fft.irfft2(in_flux, sums.shape)[(slice(None), *box.within(padded))] * (coadd.cell.f_r > 0)
    return CellComparison(
        area=int(searched.sum()),
        psfs=psfs,
        fwhm=np.array([fwhm(psf) for psf in psfs]),
        depth=np.array([at_origin(result.matched.star, sums.shape) for result in results]) / deviations,
        star_snr=np.array([peak_heights(image, peaks.x[is_star], peaks.y[is_star]) for image in maps]),
        detections=detections,
        deep_searched=np.flatnonzero(lies_on(task.deep - [zone.x0, zone.y0], searched)),
        images=images,
    )


def _whitened(result: Stacked, sums: Sums, zone: Box, padded: Box, photon_noise: float) -> Piece:
    """The score over the root of its noise spectrum: a form that `detect` can search, and that loses nothing."""
    plan, (image, psf, flux_scale) = sums.job.plan, result.matched.coadd()
    stamp = flux_scale * central_stamp(psf, plan.psf_half).astype(np.float64)
    share = sums.real_share[zone.within(padded)].astype(np.float64)
    saturated = sums.saturated[zone.within(padded)] & (share == 0)
    scale = np.sqrt(np.where(saturated, 1, share))
    return Piece(
        zone,
        r=fft.irfft2(image, sums.shape)[zone.within(padded)] * scale,
        f_r=scale * stamp.sum() / plan.flux_unit,
        mask=saturated * np.uint8(MaskBit.SATURATED),
        planes=stamp[None] / stamp.sum(),
        cells=np.array([Box.of(zone.shape)], np.int64),
        photon_noise=np.nan_to_num([photon_noise]),
    )


def _wider_score(proper: Stacked, shape: tuple[int, int]) -> tuple[np.ndarray, float]:
    """R's score for a source as wide as the PSF, and the share of its own score that a star has there."""
    blur = np.abs(proper.response) / np.abs(proper.response[0, 0])
    power = np.abs(proper.response) ** 2
    narrow, cross, wide = (at_origin(power * blur**times, shape) for times in range(3))
    return proper.matched.S_hat * blur * np.float32(np.sqrt(narrow / wide)), min(cross / np.sqrt(narrow * wide), 1.0)
