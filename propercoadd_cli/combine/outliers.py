"""Find what appears in few frames, by holding each against what the others show.

An outlier is a residual from the other frames' sky that is large beside one variance: the sky's, the photons', the
prediction's own, and a model error in proportion to the contrast of the light nearby. That sky must not hold the
outliers itself, so it is made without what is far from the frames' mean, allowing for their differences in seeing.
"""

import numpy as np

from propercoadd_cli.combine.sky_model import SkyModel
from propercoadd_cli.combine.spikes import UNKNOWN_PHOTON_VARIANCE, tail_light
from propercoadd_cli.combine.stack import Stack, brightness
from propercoadd_cli.combine.trails import extend_trails
from propercoadd_cli.compiled.cutout import largest_nearby
from propercoadd_cli.compiled.outliers import BLOCK, LEAST_EXPOSURES, Frames, Planes, find_outliers
from propercoadd_cli.compiled.stack import Clipping
from propercoadd_cli.model.coadd import MaskBit

_SIGMAS = 5.8  # noise gives one such pixel in 150 million
_WINDOW_CLIP = 3.5  # sigmas that a pixel may add to a window, so that a short track does not take all of it along
# Model errors are standard deviations, as shares of the contrast.
_PSF_ERROR = 0.06  # real PSFs are known no better in every pixel
_MISSED_SIGMAS = 4.0  # the worst pixel that the model is known to miss counts as so many
_NEARBY = 2  # pixels
_SMOOTH_LIGHT = 0.3  # counts for this much beside a star's peak: only flat fields and colours differ there
_GLARE = {4: 0.1, 10: 0.02, 25: 3e-4}  # so many pixels from a star, this share of it: its wings, and ripples
_FAINT_WINGS = 0.02  # of a PSF's peak; what a model misses below that is mostly the stamp's noise
_NOISE_PEAKS = 2.0  # sigmas of the mean: the contrast that noise alone has
_UNSEEN, _UNSEEN_REACH = 3.0, 6  # near saturated pixels the light is unknown: it counts as so many times their level
_WRAPPED = 10  # times the contrast, outside the zone
_WINDOW_STEP = 3  # between the windows that give a frame's level and scatter


def mask_outliers(stack: Stack, sky: SkyModel) -> np.ndarray:
    """Returns the flat indices of the pixels that lost their weight."""
    if stack.is_coadd.all() or len(stack) + stack.extra_exposures.max() < LEAST_EXPOSURES:
        return np.zeros(0, int)
    contrast = _contrast_of_stack(stack, sky.light)
    typical = np.sort(stack.psf, axis=0)[(len(stack) - 1) // 2]
    prediction = sky.estimate(Clipping(contrast, _model_error(stack, typical, typical), _SIGMAS))

    photons = stack.photon_noise / brightness(stack.psf)
    tail = np.median(np.nan_to_num(tail_light(photons / stack.flux_scale, _SIGMAS) / stack.flux_scale))
    photons = np.where(np.isnan(photons), UNKNOWN_PHOTON_VARIANCE * stack.flux_scale, photons)
    frames = Frames(stack.flux_scale, photons, _model_error(stack, sky.modelled_psfs(), typical), ~stack.is_coadd)
    planes = Planes(sky.light + np.float32(tail), contrast, stack.extra_exposures)
    verdicts = find_outliers(stack.pixels, stack.weight, *prediction, frames, planes, _SIGMAS, _WINDOW_CLIP)

    found = _with_fringes(verdicts.outliers, stack.pixels.shape)
    _mark_windows(found, verdicts.windows)
    extend_trails(found, stack, sky.light)
    return _reject(stack, np.flatnonzero(found), verdicts.tested)


def _contrast_of_stack(stack: Stack, light: np.ndarray) -> np.ndarray:
    contrast = _contrast(light, _NOISE_PEAKS / np.sqrt(np.sum(stack.flux_scale**2)))
    if stack.lower_limit.any():
        contrast = np.maximum(contrast, _UNSEEN * largest_nearby(stack.lower_limit, _UNSEEN_REACH))
    contrast *= _WRAPPED
    contrast[stack.zone.slices] /= _WRAPPED
    return contrast


def _contrast(light: np.ndarray, noise: float) -> np.ndarray:
    """The flux that a model of each pixel may get wrong, beyond the `noise` of the light."""
    highest, lowest = largest_nearby(light, _NEARBY), -largest_nearby(-light, _NEARBY)
    contrast = glare = np.maximum(highest - (1 - _SMOOTH_LIGHT) * lowest - noise, 0)
    for reach, share in _GLARE.items():
        glare = np.maximum(glare, share * largest_nearby(contrast, reach))
    return glare


def _model_error(stack: Stack, modelled: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """In each frame, for a unit of contrast: what no PSF tells, and what the `modelled` ones are known to miss."""
    psf, signs = stack.psf, (-1) ** np.arange(stack.psf.shape[1])
    # One grid cannot hold a star between its pixels. It errs by about P̂ at the Nyquist frequency.
    aliasing = max(abs(psf.sum(axis=axis) @ signs).max() for axis in (1, 2))
    unknown = (_PSF_ERROR + aliasing) * np.maximum(psf.max(axis=(1, 2)) / typical.max(), 1)
    missed = abs(psf - modelled) / np.maximum(_contrast(typical, 0), _FAINT_WINGS * typical.max())
    return stack.flux_scale * (unknown + missed.max(axis=(1, 2)) / _MISSED_SIGMAS)


def _with_fringes(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A mask of these flat indices into a stack, each with its eight neighbours."""
    frame, y, x = (axis[:, None, None] for axis in np.unravel_index(places, shape))
    found, steps = np.zeros(shape, bool), np.arange(-1, 2)
    found[frame, np.clip(y + steps[:, None], 0, shape[1] - 1), np.clip(x + steps, 0, shape[2] - 1)] = True
    return found


def _mark_windows(found: np.ndarray, windows: np.ndarray) -> None:
    """Trails too faint for any one pixel. Real skies are not flat, so level and scatter come from the windows."""
    sample = windows[:, ::_WINDOW_STEP, ::_WINDOW_STEP].reshape(len(windows), -1)
    ranked, counts = np.sort(np.where(sample == 0, np.inf, sample)), np.count_nonzero(sample, axis=1)
    ranks = (counts[:, None] * [0.16, 0.5, 0.84]).astype(int)
    low, level, high = np.nan_to_num(np.take_along_axis(ranked, ranks, 1), posinf=0).T[..., None, None]
    offsets = (windows - level) * (windows != 0) / np.maximum(np.minimum(high - level, level - low), 1)
    frame, y, x = np.unravel_index(np.flatnonzero(abs(offsets) > _SIGMAS), offsets.shape)
    # A trail pulls the mean, so that the other frames seem low there, but by less.
    all_frames = offsets[:, y, x]
    is_cause = offsets[frame, y, x] * (all_frames.max(axis=0) + all_frames.min(axis=0)) > 0
    blocks = found.reshape(len(found), -1, BLOCK, found.shape[2] // BLOCK, BLOCK)
    for up, across in np.ndindex(2, 2):
        blocks[frame[is_cause], y[is_cause] + up, :, x[is_cause] + across] = True


def _reject(stack: Stack, places: np.ndarray, tested: np.ndarray) -> np.ndarray:
    places = places[(stack.weight.ravel()[places] > 0) & tested.ravel()[places % tested.size]]
    frame, y, x = np.unravel_index(places, stack.weight.shape)
    stack.weight[frame, y, x] = 0
    stack.mask[y, x] |= np.uint8(MaskBit.REJECTED)
    x0, x1, y0, y1 = stack.cell
    np.add.at(stack.rejected, frame[(x >= x0) & (x < x1) & (y >= y0) & (y < y1)], 1)
    return places
