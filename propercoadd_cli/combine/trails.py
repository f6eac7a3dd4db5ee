"""Carry a trail on across the stars in its way. Their light excuses a residual, so no test of pixels sees it there."""

from collections.abc import Iterator

import numpy as np

from propercoadd_cli.combine.nearby import largest_nearby
from propercoadd_cli.jit import compiled_brief
from propercoadd_cli.model.connected import touching_groups

LEAST_TRAIL_PIXELS = 400  # rejected in a cell; cosmic rays alone seldom make as many, and the search takes time
_LEAST_LENGTH = 40  # pixels
_LEAST_ELONGATION = 4  # length over width
_LONGEST_GAP = 40  # pixels beyond a piece's end: the width of a bright star
_HIDING_LIGHT = 3.0  # sigma, within
_HIDING_REACH = 3  # pixels
_EVEN_SPAN = 12**0.5  # the span of evenly spread values, over their standard deviation


def hidden_trails(found: np.ndarray, excess: np.ndarray, prediction: np.ndarray) -> np.ndarray | None:
    """The pixels under light that lie in line with a long, straight and bright piece of the `found` outliers."""
    pieces = list(_straight_pieces(found, excess))
    if not pieces:
        return None
    lit, hidden = np.argwhere(largest_nearby(prediction, _HIDING_REACH) > _HIDING_LIGHT), np.zeros(found.shape, bool)
    for centre, axes, width, length in pieces:
        across, along = abs((lit - centre) @ axes).T
        hidden[tuple(lit[(across <= width / 2) & (along <= length / 2 + _LONGEST_GAP)].T)] = True
    return hidden


def _straight_pieces(found: np.ndarray, excess: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, float, float]]:
    """The centre of each, its directions across and along as columns, its width and its length."""
    every, starts = touching_groups(found)
    bounds = np.empty((len(starts), 2), np.intp)
    for start, end in bounds[: _list_long(every, starts, bounds)].tolist():
        places = every[:, start:end].T
        variances, axes = np.linalg.eigh(np.cov(places.T))
        width, length = _EVEN_SPAN * np.sqrt(np.maximum(variances, 0))
        if length >= max(_LEAST_LENGTH, _LEAST_ELONGATION * width) and excess[tuple(places.T)].sum() > 0:
            yield places.mean(axis=0), axes, width, length


@compiled_brief
def _list_long(places: np.ndarray, starts: np.ndarray, bounds: np.ndarray) -> int:
    """Where the groups whose box has a long diagonal start and end in `places`. Returns their number."""
    count = 0
    for group, start in enumerate(starts):
        end, diagonal = starts[group + 1] if group + 1 < len(starts) else places.shape[1], 0
        for axis in range(2):
            low = high = places[axis, start]
            for k in range(start, end):
                low, high = min(low, places[axis, k]), max(high, places[axis, k])
            diagonal += (high - low + 1) ** 2
        bounds[count, 0], bounds[count, 1] = start, end
        count += diagonal >= _LEAST_LENGTH**2
    return count
