"""Find what appears in few frames, by holding each against what the others show.

An outlier is a residual from the other frames that is large beside one variance: the sky's, the photons', the
prediction's own, and a model error in proportion to the light nearby. That test is made twice. The first time the sky
is taken as blank, so the model error must cover the differences in seeing. The second time every pixel is judged
afresh, against the sky that the pixels left by the first give.
"""

import numpy as np

from propercoadd_cli.combine.sky_model import Prediction, SkyModel
from propercoadd_cli.combine.spikes import UNKNOWN_PHOTON_VARIANCE, tail_light
from propercoadd_cli.combine.stack import Stack, brightness
from propercoadd_cli.combine.trails import extend_trails
from propercoadd_cli.compiled.cutout import largest_nearby
from propercoadd_cli.compiled.outliers import BLOCK, LEAST_EXPOSURES, Frames, Planes, Verdicts, find_outliers
from propercoadd_cli.model.coadd import MaskBit

_SIGMAS = 5.8  # noise gives one such pixel in 150 million
_WINDOW_CLIP = 3.5  # sigmas that a pixel may add to a window, so that a short track does not take all of it along
# Model errors are standard deviations, as shares of the contrast.
_PSF_ERROR = 0.06  # real PSFs are known no better in every pixel
_MISSED_SIGMAS = 4.0  # the worst pixel that the model is known to miss counts as so many
_ALIASING_ERROR = 0.5  # times P̂ at the Nyquist frequency: one grid cannot hold a star between its pixels
_NEARBY = 2  # pixels
_SMOOTH_LIGHT = 0.3  # counts for this much beside a star's peak: only flat fields and colours differ there
_GLARE, _GLARE_REACH = 0.02, 10  # a star's wings are uncertain by this share of its core's error, so many pixels out
_NOISE_PEAKS = 2.0  # sigmas of the mean: the contrast that noise alone has
_UNSEEN, _UNSEEN_REACH = 3.0, 6  # near saturated pixels the light is unknown: it counts as so many times their level
_WRAPPED = 10  # times the contrast, outside the zone
_WINDOW_STEP = 3  # between the windows that give a frame's level and scatter


def mask_outliers(stack: Stack, sky: SkyModel) -> np.ndarray:
    """Returns the flat indices of the pixels that lost their weight."""
    if stack.is_coadd.all() or len(stack) + stack.extra_exposures.max() < LEAST_EXPOSURES:
        return np.zeros(0, int)
    contrast = _contrast(sky.light, _NOISE_PEAKS / np.sqrt(np.sum(stack.flux_scale**2)))
    contrast = _WRAPPED * np.maximum(contrast, _UNSEEN * largest_nearby(stack.lower_limit, _UNSEEN_REACH))
    contrast[stack.zone.slices] /= _WRAPPED
    photon_variance = stack.photon_noise / brightness(stack.psf) / stack.flux_scale
    tail = np.median(np.nan_to_num(tail_light(photon_variance, _SIGMAS) / stack.flux_scale))
    planes = Planes(sky.light + np.float32(tail), contrast, stack.extra_exposures)
    typical_psf = np.sort(stack.psf, axis=0)[(len(stack) - 1) // 2]

    error = _model_error(stack.psf, typical_psf, typical_psf)
    verdicts = _test(stack, Prediction.blank(stack), error, planes, None)
    suspects = _with_fringes(verdicts.outliers, stack.pixels.shape)

    weight = stack.weight.ravel()
    kept, weight[suspects] = weight[suspects], 0
    prediction = sky.estimate()
    weight[suspects] = kept

    error = _model_error(stack.psf, sky.modelled_psfs(), typical_psf)
    verdicts = _test(stack, prediction, error, planes, _WINDOW_CLIP)
    found = np.zeros(stack.pixels.shape, bool)
    found.ravel()[_with_fringes(verdicts.outliers, found.shape)] = True
    _mark_windows(found, verdicts.windows)
    extend_trails(found, stack, sky.light)
    return _reject(stack, np.flatnonzero(found), verdicts.tested)


def _test(stack: Stack, prediction: Prediction, error: np.ndarray, planes: Planes, clip: float | None) -> Verdicts:
    scale, photons = stack.flux_scale, stack.photon_noise / brightness(stack.psf)
    photons = np.where(np.isnan(photons), UNKNOWN_PHOTON_VARIANCE * scale, photons)
    frames = Frames(scale, photons, error * scale, ~stack.is_coadd)
    return find_outliers(stack.pixels, stack.weight, *prediction, frames, planes, _SIGMAS, clip)


def _contrast(light: np.ndarray, noise: float) -> np.ndarray:
    """The flux that a model of each pixel may get wrong, beyond the `noise` of the light."""
    highest, lowest = largest_nearby(light, _NEARBY), -largest_nearby(-light, _NEARBY)
    contrast = np.maximum(highest - (1 - _SMOOTH_LIGHT) * lowest - noise, 0)
    return np.maximum(contrast, _GLARE * largest_nearby(contrast, _GLARE_REACH))


def _model_error(psf: np.ndarray, modelled: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """For each frame, as a share of the contrast: what no PSF tells, and what the model is known to miss."""
    signs = (-1) ** np.arange(psf.shape[1])
    aliasing = max(abs(psf.sum(axis=axis) @ signs).max() for axis in (1, 2))
    unknown = (_PSF_ERROR + _ALIASING_ERROR * aliasing) * np.maximum(psf.max(axis=(1, 2)) / typical.max(), 1)
    missed = abs(psf - modelled) / np.maximum(_contrast(typical, 0), _GLARE * typical.max())
    return unknown + missed.max(axis=(1, 2)) / _MISSED_SIGMAS


def _with_fringes(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Flat indices into a stack, each with its eight neighbours."""
    frame, y, x = (axis[:, None, None] for axis in np.unravel_index(places, shape))
    steps = np.arange(-1, 2)
    return np.ravel_multi_index((frame, y + steps[:, None], x + steps), shape, mode="clip").ravel()


def _mark_windows(found: np.ndarray, windows: np.ndarray) -> None:
    """Trails too faint for any one pixel. Real skies are not flat, so level and scatter come from the windows."""
    sample = windows[:, ::_WINDOW_STEP, ::_WINDOW_STEP].reshape(len(windows), -1)
    ranked, counts = np.sort(np.where(sample == 0, np.inf, sample)), np.count_nonzero(sample, axis=1)
    ranks = (counts[:, None] * [0.16, 0.5, 0.84]).astype(int)
    low, level, high = np.nan_to_num(np.take_along_axis(ranked, ranks, 1), posinf=0).T[..., None, None]
    offsets = (windows - level) * (windows != 0) / np.maximum(np.minimum(high - level, level - low), 1)
    frame, y, x = np.unravel_index(np.flatnonzero(abs(offsets) > _SIGMAS), offsets.shape)
    # A trail pulls the mean, so that the other frames seem low there, but by less.
    rivals = offsets[:, y, x]
    is_cause = offsets[frame, y, x] * (rivals.max(axis=0) + rivals.min(axis=0)) > 0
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
