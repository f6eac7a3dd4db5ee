"""From a cell's coadd to its part of the file's planes."""

import numpy as np

from propercoadd_cli.combine.cells import CellPlan
from propercoadd_cli.combine.stack import Stack
from propercoadd_cli.compiled.cutout import bridge, largest_nearby
from propercoadd_cli.deferred import ndimage
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddCell, MaskBit
from propercoadd_cli.model.psf import fwhm

_NO_DATA, _SATURATED, _FILLED, _REJECTED, _PARTLY_SATURATED = map(np.uint8, MaskBit)
_FADING_PER_FWHM = 20.0  # of a bridge's error with distance, as measured on simulated stars
_SPOILING_SIGMAS, _SPOILING_SHARE = 3.0, 0.5  # an error above the sum of both spoils a pixel


def finished_cell(coadd: Stack, plan: CellPlan) -> CoaddCell:
    """Scale to unit noise. Where every frame is saturated, the lower limit stands at the cell's full weight."""
    cell, flux_scale = coadd.cell.slices, coadd.flux_scale[0]
    is_saturated = (coadd.weight[0] == 0) & (coadd.mask & _SATURATED > 0)
    pixels = coadd.pixels[0]
    is_spoiled = is_saturated
    if is_saturated.any():
        bridge(pixels, is_saturated.view(np.uint8))
        np.maximum(pixels, flux_scale * coadd.lower_limit, out=pixels, where=is_saturated)
        is_spoiled = _spoiled(is_saturated, pixels, coadd)
    scale = np.sqrt(coadd.weight[0][cell]) + is_saturated[cell]
    seen = coadd.mask[cell]
    mask = np.where(seen & (_NO_DATA | _SATURATED | _REJECTED), seen & _REJECTED | _FILLED, seen)
    mask |= ((seen & (_SATURATED | _PARTLY_SATURATED) > 0) & ~is_saturated[cell]) * _PARTLY_SATURATED
    mask |= is_spoiled[cell] * _SATURATED
    return CoaddCell(
        r=np.where(scale > 0, pixels[cell] * scale, np.float32(0)),
        f_r=scale * np.float32(flux_scale / plan.flux_unit),
        mask=np.where(scale > 0, mask, seen & _REJECTED | _NO_DATA),
        nframes=coadd.extra_exposures[cell] + (coadd.weight[0][cell] > 0),
        psf=coadd.psf[0],
        photon_noise=float(coadd.photon_noise[0] / plan.flux_unit),
    )


def _spoiled(is_saturated: np.ndarray, pixels: np.ndarray, coadd: Stack) -> np.ndarray:
    """The saturated pixels, and those into which the filter carries much of the error of their bridge.

    That error is as large as their value where all within a FWHM are clipped, and less in a smaller core.
    """
    width, is_clipped = fwhm(coadd.psf[0]), is_saturated & (coadd.lower_limit > 0)
    unknown = ndimage.uniform_filter(is_clipped.astype(np.float32), 2 * round(width) + 1)
    error, step = np.where(is_saturated, pixels * unknown, 0), _FADING_PER_FWHM ** (-1 / width)
    fringe = error
    while fringe.max() > _SPOILING_SIGMAS:
        fringe = largest_nearby(fringe, 1) * np.float32(step)
        error = np.maximum(error, fringe)
    light = np.maximum(-largest_nearby(-pixels, 1), 0)  # the least nearby, so that no ring excuses itself
    return is_saturated | (error > _SPOILING_SIGMAS + _SPOILING_SHARE * light)


def empty_cell(box: Box, plan: CellPlan) -> CoaddCell:
    """No data. The PSF is a single pixel, which says nothing but sums to 1."""
    psf = np.zeros((2 * plan.psf_half + 1,) * 2, np.float32)
    psf[plan.psf_half, plan.psf_half] = 1
    nothing = np.zeros(box.shape, np.float32)
    return CoaddCell(nothing, nothing, np.full(box.shape, _NO_DATA), np.zeros(box.shape, np.int32), psf, np.nan)
