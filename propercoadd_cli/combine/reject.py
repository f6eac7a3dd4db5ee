"""Find what appears in few frames, by holding each frame against the stack's prediction at its own PSF."""

from collections.abc import Sequence

import numpy as np

from propercoadd_cli.combine.fill import FilledStack
from propercoadd_cli.combine.gaps import Rejected, masks_of
from propercoadd_cli.combine.layer import Patch
from propercoadd_cli.combine.nearby import fill_largest, largest_nearby
from propercoadd_cli.combine.outliers import LEADING
from propercoadd_cli.combine.planes import addresses, marks
from propercoadd_cli.combine.residuals import Residuals
from propercoadd_cli.combine.screen import LEAST_EXPOSURES, screen
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box

_TESTS = 3  # at most; a further one is made only if a new outlier in a leading frame has spoilt the others' tests
_SPOILT_REACH = 2  # pixels around a new outlier
_MEAN_OVER_MEDIAN = 2  # the most that differing PSFs give at a star's peak
_NOISE_PEAKS = 3  # sigma
_RINGING = np.float32(0.007)  # of a bright star's peak: the prediction rings around those that are not well sampled,
_RINGING_REACH = 11  # as far as this
_GAP_ERROR = np.float32(0.3)  # of the light nearby, times the missing share: the prediction leans on rough fills,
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
        slack = _slack(stack, rejected, median, votes)
        for _ in range(_TESTS):
            rejected, in_doubt = _test(stack, rejected, votes, slack)
            if not in_doubt:
                break
    stack.settle()
    return stack, rejected


def _test(stack: FilledStack, before: Rejected, votes: np.ndarray, slack: np.ndarray) -> tuple[Rejected, bool]:
    """Judge every pixel of the zone afresh, and refill. Also tells whether a new outlier has spoilt the verdicts."""
    total = sum(patch.information for patch in stack.patches)
    residuals, objections = Residuals(stack, before, slack), np.zeros(stack.shape, np.uint8)
    found, loudest = residuals.outliers(votes >= LEAST_EXPOSURES, objections), residuals.loudest
    if any(outliers is not None for outliers in (*before, *found)):
        _keep_the_worst(found, residuals, objections > votes // 2)
        spoilt, new, old = residuals.strongest > 0, masks_of(found, stack.shape), masks_of(before, stack.shape)
        _mark_new(addresses(new, stack.shape, bool), addresses(old, stack.shape, bool), spoilt.ravel())
        predictions = residuals.predictions
        del residuals  # to free their memory
        stack.revise(found, predictions, largest_nearby(spoilt, _SPOILT_REACH) > 0)
        shares = [patch.information / total for patch, out in zip(stack.patches, found, strict=True) if out is not None]
        if loudest > 0 or max(shares, default=0) > LEADING:  # even faint outliers there spoil the solved sky
            stack.solve()
    return found, loudest > LEADING


def _slack(stack: FilledStack, rejected: Rejected, median: np.ndarray, votes: np.ndarray) -> np.ndarray:
    """How far off, in flux, the predictions may be for reasons that all frames share. Infinite with too few votes."""
    total, weight = sum(p.information for p in stack.patches), np.float32(sum(p.amplitude**2 for p in stack.patches))
    masks = [outliers for outliers in rejected if outliers is not None]
    shares = [p.information / total for p, out in zip(stack.patches, rejected, strict=True) if out is not None]
    suspects = addresses(masks, stack.shape, bool), np.array(shares, np.float32)
    slack = np.empty(stack.shape, np.float32)
    _find_slack(stack.gaps.missing, stack.gaps.mismatch(), stack.gaps.mean, median, votes, weight, *suspects, slack)
    return slack


def _keep_the_worst(found: Rejected, residuals: Residuals, disputed: np.ndarray) -> None:
    """Most frames cannot be outliers at one place: the others are off because the worst has pulled the prediction."""
    if not disputed.any():
        return
    rows, columns = np.nonzero(disputed)
    accused = {index: outliers for index, outliers in enumerate(found) if outliers is not None}
    strengths = [residuals.strength(index, rows, columns) * out[rows, columns] for index, out in accused.items()]
    worst = np.argmax(strengths, axis=0)
    for place, outliers in enumerate(accused.values()):
        outliers[rows, columns] &= worst == place


@compiled
def _mark_new(new_masks: np.ndarray, old_masks: np.ndarray, changed: np.ndarray) -> None:
    for k in range(len(new_masks)):
        new, old = marks(new_masks[k], 0, len(changed)), marks(old_masks[k], 0, len(changed))
        for x in range(len(changed) if new_masks[k] != old_masks[k] else 0):
            changed[x] |= new[x] & (not old[x])


@compiled
def _find_slack(
    missing: np.ndarray,
    mismatch: np.ndarray,
    mean: np.ndarray,
    median: np.ndarray,
    votes: np.ndarray,
    weight: np.float32,
    suspects: np.ndarray,
    shares: np.ndarray,
    slack: np.ndarray,
) -> None:
    """`mismatch` is used up."""
    (rows, columns), zero = slack.shape, np.float32(0)
    # Only light that has structure can be mispredicted; neither noise nor an outlier that is in the mean alone counts.
    light, low, gaps = np.empty_like(slack), np.empty_like(slack), np.empty_like(slack)
    for y in range(rows):
        for x in range(columns):
            most, level = np.float32(_MEAN_OVER_MEDIAN) * median[y, x], mean[y, x]
            low[y, x] = -(most if most < level else level)  # the median may be NaN
        for x in range(columns):
            noise = np.float32(1) / np.sqrt(weight * max(np.float32(1) - missing[y, x], np.float32(0.01)))
            light[y, x], gaps[y, x] = -low[y, x] - np.float32(_NOISE_PEAKS) * noise, missing[y, x]
        for k in range(len(suspects)):  # an outlier's own gap is no excuse for it
            is_suspect, share = marks(suspects[k], y * columns, columns), shares[k]
            for x in range(columns):
                gaps[y, x] -= share * np.float32(is_suspect[x])
    for image in (light, low, gaps, mismatch):
        fill_largest(image, _GAP_REACH, image)
    for y in range(rows):
        for x in range(columns):
            light[y, x] = max(light[y, x] + min(low[y, x], zero), zero)
    glare = low
    fill_largest(light, _RINGING_REACH - _GAP_REACH, glare)
    for y in range(rows):
        for x in range(columns):
            gap = max(gaps[y, x], zero)
            # The error is larger where the real frames are unlike the rest, but never more than all the light.
            misfilled = min(_GAP_ERROR * gap + mismatch[y, x], gap)
            error = (_RINGING + _GAP_RINGING * gap) * glare[y, x] + misfilled * light[y, x]
            slack[y, x] = error if votes[y, x] >= LEAST_EXPOSURES else np.float32(np.inf)
