"""Fill each frame's gaps, so that the coadd has one PSF throughout.

A gap gets the sky model at its frame's PSF, plus the mean of what that model leaves over in the other frames. So the
model only corrects a plain mean for the differences in PSF, and noise that no PSF passes is as in that mean. Where no
frame has data, what is left over is bridged from around.
"""

import numpy as np

from propercoadd_cli.combine.sky_model import Prediction, SkyModel
from propercoadd_cli.combine.stack import Coverage, Stack
from propercoadd_cli.compiled import stack as sums
from propercoadd_cli.compiled.cutout import bridge, largest_nearby

_SHAPE_DIFFERENCE = 0.1  # between PSFs of one sharpness, as a share
_SETTLED_SIGMAS = 0.04  # what a sky that has not quite converged may leave in R,
_SETTLED_SHARE = 1.5e-3  # besides this share of the light
_NEARBY = 6  # pixels; as far as a star's error reaches
_DARKEST_SIGMAS = 4.0  # light is not negative, so a fill further below both zero and the mean is a ring
_WINGS = 0.1  # of a star's peak, where they begin
_RINGING_SIGMAS = 60.0  # a smaller correction leaves rings of under a sigma
_STIFFEST = 8.0  # more would slow the steps, and remove no more rings


def fill_gaps(stack: Stack, sky: SkyModel) -> Coverage:
    coverage = stack.coverage()
    if not len(coverage.gaps):
        return coverage
    loadings, modes = _prediction(stack, sky, coverage)
    (rest,) = sums.project_residuals(stack.pixels, stack.weight, loadings, modes, stack.flux_scale[:, None])
    is_empty = coverage.frames == 0
    weight = np.sum(stack.flux_scale**2) * (coverage.weight + is_empty)
    rest /= weight
    bridge(rest, is_empty.view(np.uint8))
    loadings, modes = np.column_stack([loadings, stack.flux_scale]), np.concatenate([modes, rest[None]])
    floor = np.minimum(sky.mean, 0) - _DARKEST_SIGMAS / np.sqrt(weight)
    sums.fill_gaps(stack.pixels, stack.weight, coverage.gaps, loadings, modes, stack.flux_scale, floor)
    return coverage


def _prediction(stack: Stack, sky: SkyModel, coverage: Coverage) -> Prediction:
    """The sky, solved as closely as R depends on it."""
    # The share of a star in R that a plain mean would get wrong.
    stake = abs(coverage.sharpness() - 1) + _SHAPE_DIFFERENCE * (1 - coverage.share) * (coverage.frames > 0)
    light = sky.light * np.sqrt(np.sum(stack.flux_scale**2))
    peak, near = largest_nearby(light, _NEARBY), stack.cell.grown(_NEARBY).slices
    allowed = np.full(stack.shape, np.inf, np.float32)
    allowed[near] = _SETTLED_SIGMAS + _SETTLED_SHARE * peak[near]
    if stack.lower_limit.any():  # no step can mend a star whose core no frame has
        allowed[largest_nearby((stack.lower_limit > 0) & (coverage.frames == 0), 2 * _NEARBY) > 0] = np.inf
    if (_mean_of_nine(stake) * (light[1:-1, 1:-1] + 1) < allowed[1:-1, 1:-1]).all():
        return Prediction.blank(stack)  # a few lone pixels on blank sky
    stake = largest_nearby(stake, 1)
    return sky.solve(coverage, _stiffness(stake * light, stake * peak), allowed / np.maximum(stake, 1e-9))


def _mean_of_nine(image: np.ndarray) -> np.ndarray:
    rows = image[:-2] + image[1:-1] + image[2:]
    return (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) / 9


def _stiffness(correction: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """The prior, from the size in sigmas of the correction that T has to make, and the largest such nearby.

    Blank sky has 1, so its noise is hardly sharpened. Stars have less, and are sharpened fully. Their wings have more,
    or an error in the PSFs would come out as rings there.
    """
    stiffness = (1 + (_WINGS * peak) ** 2) / (1 + correction**2)
    return np.minimum(stiffness, np.clip(peak / _RINGING_SIGMAS, 1, _STIFFEST))
