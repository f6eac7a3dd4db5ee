"""Find what appears in few frames, by holding each frame against the stack's prediction at its own PSF."""

from collections.abc import Sequence

import numpy as np

from propercoadd_cli.combine.fill import FilledStack
from propercoadd_cli.combine.gaps import Rejected
from propercoadd_cli.combine.layer import Patch, no_pixels
from propercoadd_cli.combine.nearby import largest_nearby
from propercoadd_cli.combine.outliers import LEADING, Residual
from propercoadd_cli.combine.screen import LEAST_EXPOSURES, OUTLIER_SIGMA, screen
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box

_TESTS = 3  # at most; a further one is made only if a new outlier in a leading frame has spoilt the others' tests
_SPOILT_REACH = 2  # pixels around a new outlier
_MEAN_OVER_MEDIAN = 2  # the most that differing PSFs give at a star's peak
_MOST_LEVERAGE = 0.95
_NOISE_PEAKS = 3  # sigma
_RINGING = np.float32(0.007)  # of a bright star's peak: the prediction rings around those that are not well sampled,
_RINGING_REACH = 11  # as far as this
_GAP_ERROR = np.float32(1.0)  # of the light nearby, times the missing share: the prediction leans on rough fills,
_GAP_REACH = 4  # as far as this;
_GAP_RINGING = np.float32(0.04)  # and they add to the ringing


def clean(patches: Sequence[Patch], zone: Box, reject: bool) -> tuple[FilledStack, Rejected]:
    """The patches with outliers removed and all gaps filled."""
    exposures = sum(1 if patch.count is None else int(patch.count.max()) for patch in patches)
    if not reject or exposures < LEAST_EXPOSURES or all(patch.is_coadd for patch in patches):
        rejected: Rejected = [None] * len(patches)
        stack = FilledStack(patches, zone, rejected)
    else:
        rejected, median, votes = screen(patches)
        stack = FilledStack(patches, zone, rejected)
        slack = np.where(votes >= LEAST_EXPOSURES, _slack(stack, rejected, median), np.float32(np.inf))
        for _ in range(_TESTS):
            rejected, in_doubt = _test(stack, rejected, votes, slack)
            if not in_doubt:
                break
    stack.settle()
    return stack, rejected


def _test(stack: FilledStack, before: Rejected, votes: np.ndarray, slack: np.ndarray) -> tuple[Rejected, bool]:
    """Judge every pixel of the zone afresh, and refill. Also tells whether a new outlier has spoilt the verdicts."""
    total = sum(patch.information for patch in stack.patches)
    enough = votes >= LEAST_EXPOSURES
    strongest = np.zeros(stack.shape, np.float32)  # of any frame's new outliers nearby
    typical_peak = np.average([p.peak for p in stack.patches], weights=[p.amplitude**2 for p in stack.patches])
    residuals, loudest = {}, 0.0
    for index, (patch, old) in enumerate(zip(stack.patches, before, strict=True)):
        if not patch.is_coadd:
            leverage = min(patch.information / total, _MOST_LEVERAGE)
            sharpness = max(1.0, patch.peak / typical_peak)
            residual = residuals[index] = Residual(patch, stack.predict(index), old, leverage, stack.zone)
            if leverage * residual.announce(slack, sharpness, strongest) > OUTLIER_SIGMA:
                loudest = max(loudest, leverage)

    found: Rejected = [None] * len(before)
    objections = np.zeros(stack.shape, np.uint8)
    for index, residual in residuals.items():
        found[index] = residual.outliers(strongest, enough, objections)
    _keep_the_worst(found, residuals, objections > votes // 2)

    if any(outliers is not None for outliers in (*before, *found)):
        spoilt, is_stale = strongest > 0, loudest > 0
        for patch, old, new in zip(stack.patches, before, found, strict=True):
            if new is not None:
                _mark_new(new, no_pixels(stack.shape) if old is None else old, spoilt)
                is_stale |= patch.information > LEADING * total  # even faint outliers there spoil the solved sky
        predictions = {index: residual.prediction for index, residual in residuals.items()}
        residuals.clear()  # to free their memory
        stack.revise(found, predictions, largest_nearby(spoilt, _SPOILT_REACH) > 0)
        if is_stale:
            stack.solve()
    return found, loudest > LEADING


def _slack(stack: FilledStack, rejected: Rejected, median: np.ndarray) -> np.ndarray:
    """How far off, in flux, the predictions may be for reasons that all frames share."""
    total, missing = sum(patch.information for patch in stack.patches), stack.gaps.missing.copy()
    for patch, outliers in zip(stack.patches, rejected, strict=True):
        if outliers is not None:  # an outlier's own gap is no excuse for it
            _subtract_where(missing, np.float32(patch.information / total), outliers)
    missing = largest_nearby(np.maximum(missing, 0), _GAP_REACH)
    # Only light that has structure can be mispredicted; neither noise nor an outlier that is in the mean alone counts.
    sky = np.fmin(stack.gaps.mean, np.float32(_MEAN_OVER_MEDIAN) * median)
    noise = 1 / np.sqrt(sum(patch.amplitude**2 for patch in stack.patches) * np.maximum(1 - stack.gaps.missing, 0.01))
    peak = largest_nearby(sky - _NOISE_PEAKS * noise, _GAP_REACH)
    light = np.maximum(peak + np.minimum(largest_nearby(-sky, _GAP_REACH), 0), 0)
    glare = largest_nearby(light, _RINGING_REACH - _GAP_REACH)
    return (_RINGING + _GAP_RINGING * missing) * glare + _GAP_ERROR * missing * light


def _keep_the_worst(found: Rejected, residuals: dict[int, Residual], disputed: np.ndarray) -> None:
    """Most frames cannot be outliers at one place: the others are off because the worst has pulled the prediction."""
    if not disputed.any():
        return
    rows, columns = np.nonzero(disputed)
    accused = {index: outliers for index, outliers in enumerate(found) if outliers is not None}
    strengths = [residuals[index].strength(rows, columns) * out[rows, columns] for index, out in accused.items()]
    worst = np.argmax(strengths, axis=0)
    for place, outliers in enumerate(accused.values()):
        outliers[rows, columns] &= worst == place


@compiled
def _mark_new(new: np.ndarray, old: np.ndarray, marks: np.ndarray) -> None:
    for y in range(marks.shape[0]):
        for x in range(marks.shape[1]):
            marks[y, x] |= new[y, x] & (not old[y, x])


@compiled
def _subtract_where(values: np.ndarray, amount: np.float32, where: np.ndarray) -> None:
    for y in range(values.shape[0]):
        for x in range(values.shape[1]):
            values[y, x] -= amount * np.float32(where[y, x])
