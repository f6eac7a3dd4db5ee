"""Hold each frame of a cell against what the stack predicts for it."""

from collections.abc import Sequence

import numpy as np

from propercoadd_cli.combine.fill import FilledStack
from propercoadd_cli.combine.gaps import Rejected, masks_of
from propercoadd_cli.combine.layer import Patch
from propercoadd_cli.combine.outliers import LEADING, NEARBY, STREAK_REACH, judge, mark_all
from propercoadd_cli.combine.planes import addresses, plane
from propercoadd_cli.combine.prediction import Model, predict_into
from propercoadd_cli.combine.screen import OUTLIER_SIGMA
from propercoadd_cli.combine.trails import LEAST_TRAIL_PIXELS, hidden_trails
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box

_MOST_LEVERAGE = 0.95
_UNKNOWN_PHOTON_NOISE = 0.1  # variance a sigma of light, where no gain is known: a sky of 100 electrons


class Residuals:
    """Each patch that is no coadd, less its prediction, in units of its noise.

    `before` marks the pixels that had no part in the predictions. `slack` is the flux by which these may be off, and
    infinite where no test can be made; it counts for more in a sharp frame.
    """

    def __init__(self, stack: FilledStack, before: Rejected, slack: np.ndarray) -> None:
        patches, shape = stack.patches, stack.shape
        self._stack, self._indices = stack, [index for index, patch in enumerate(patches) if not patch.is_coadd]
        self._frames = frames = [patches[index] for index in self._indices]
        self._was_out = masks_of([before[index] for index in self._indices], shape)
        self.predictions, self._excess = ({k: np.empty(shape, np.float32) for k in self._indices} for _ in range(2))
        self._planes = np.array(
            [
                addresses([frame.pixels for frame in frames], shape),
                addresses([frame.depth for frame in frames], shape),
                addresses(self._was_out, shape, bool),
                addresses(list(self.predictions.values()), shape),
                addresses(list(self._excess.values()), shape),
            ]
        )
        self._loud = np.zeros((len(frames), shape[0]), bool)  # the rows that may hold outliers
        self.strongest = np.zeros(shape, np.float32)  # of any frame's new outliers nearby

        # A frame's own share in its prediction.
        shares = np.array([frame.information for frame in frames]) / sum(patch.information for patch in patches)
        self._leverage = np.minimum(shares, _MOST_LEVERAGE)
        scales = np.array([_excuses(frames, patches), np.sqrt(1 - self._leverage), _photon_noise(frames)], np.float32)
        largest, indices = np.empty(len(frames)), np.array(self._indices)
        _judge_all(stack.model, indices, self._planes, scales, slack, stack.zone, self._loud, self.strongest, largest)
        # The leverage of the frame that leads most among those whose new outliers have spoilt the predictions.
        self.loudest = float(self._leverage[self._leverage * largest > OUTLIER_SIGMA].max(initial=0))

    def outliers(self, tested: np.ndarray, objections: np.ndarray) -> Rejected:
        """The `tested` pixels to reject in each patch. Each adds 1 to `objections`."""
        frames, shape, zone = self._frames, self._stack.shape, self._stack.zone
        slow_noise = np.array([1.0 if frame.filter.noise is None else frame.filter.noise[0, 0] for frame in frames])
        limits = (OUTLIER_SIGMA * 3 * np.sqrt(np.maximum(slow_noise, 1), dtype=float)).astype(np.float32)
        streaks = limits, STREAK_REACH + (self._leverage > LEADING)
        masks, counts = [np.empty(shape, bool) for _ in frames], np.empty(len(frames), np.intp)
        marks = addresses(masks, shape, bool), objections
        _mark_frames(self._planes, self._loud, self.strongest, *streaks, zone, tested, *marks, counts)
        rejected: Rejected = [None] * len(self._stack.patches)
        for index, frame, found, count in zip(self._indices, frames, masks, counts.tolist(), strict=True):
            rejected[index] = found if count else None
            if count >= LEAST_TRAIL_PIXELS:
                hidden = hidden_trails(found, self._excess[index], self.predictions[index])
                if hidden is not None:
                    hidden &= (frame.depth > 0) & tested & ~found
                    found |= hidden
                    objections += hidden
        return rejected

    def strength(self, index: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """How far a frame is off in and around these pixels."""
        lags, excess = np.arange(-NEARBY, NEARBY + 1), self._excess[index]
        around = (rows[:, None, None] + lags[:, None]) * excess.shape[1] + columns[:, None, None] + lags
        return abs(excess.take(around, mode="wrap").sum(axis=(1, 2)))


def _excuses(frames: Sequence[Patch], patches: Sequence[Patch]) -> list[float]:
    """The sigmas that a unit of slack excuses in each frame."""
    typical_peak = np.average([patch.peak for patch in patches], weights=[patch.amplitude**2 for patch in patches])
    return [frame.amplitude * max(1.0, frame.peak / typical_peak) for frame in frames]


def _photon_noise(frames: Sequence[Patch]) -> np.ndarray:
    """The variance that one sigma of a source's light adds to a pixel."""
    noise = np.array([frame.photon_noise / (frame.amplitude * frame.brightness) for frame in frames])
    return np.where(np.isnan(noise), _UNKNOWN_PHOTON_NOISE, noise)


@compiled
def _judge_all(
    model: Model,
    indices: np.ndarray,
    planes: np.ndarray,
    scales: np.ndarray,
    slack: np.ndarray,
    zone: Box,
    loud: np.ndarray,
    strongest: np.ndarray,
    largest: np.ndarray,
) -> None:
    for k in range(len(indices)):
        pixels, depth, was_out, prediction, excess = _planes_of(planes, k, slack.shape)
        predict_into(model, indices[k], prediction)
        frame = pixels, depth, was_out, prediction
        largest[k] = judge(frame, slack, scales[0, k], scales[1, k], scales[2, k], zone, excess, loud[k], strongest)


@compiled
def _mark_frames(
    planes: np.ndarray,
    loud: np.ndarray,
    strongest: np.ndarray,
    limits: np.ndarray,
    reaches: np.ndarray,
    zone: Box,
    tested: np.ndarray,
    masks: np.ndarray,
    objections: np.ndarray,
    counts: np.ndarray,
) -> None:
    for k in range(len(masks)):
        _, depth, was_out, prediction, excess = _planes_of(planes, k, tested.shape)
        found = plane(masks[k], tested.shape, np.bool_)
        evidence = excess, loud[k], prediction, was_out, strongest
        counts[k] = mark_all(evidence, limits[k], reaches[k], zone, depth, tested, found, objections)


@compiled
def _planes_of(planes: np.ndarray, k: int, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return (
        plane(planes[0, k], shape, np.float32),
        plane(planes[1, k], shape, np.float32),
        plane(planes[2, k], shape, np.bool_),
        plane(planes[3, k], shape, np.float32),
        plane(planes[4, k], shape, np.float32),
    )
