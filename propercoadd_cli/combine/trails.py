"""Carry a trail on across the stars in its way. Their light excuses a residual, so no test of pixels sees it there."""

from collections.abc import Iterator

import numpy as np

from propercoadd_cli.combine.stack import Stack
from propercoadd_cli.compiled.cutout import largest_nearby
from propercoadd_cli.deferred import ndimage

_LEAST_PIXELS = 400  # rejected in a frame's cell; cosmic rays alone seldom make as many, and the search takes time
_LEAST_LENGTH = 40  # pixels
_LEAST_ELONGATION = 4  # length over width
_LONGEST_GAP = 40  # pixels beyond a piece's end: the width of a bright star
_HIDING_LIGHT, _HIDING_REACH = 3.0, 3  # sigmas, within so many pixels
_EVEN_SPAN = 12**0.5  # the span of evenly spread values, over their standard deviation


def extend_trails(found: np.ndarray, stack: Stack, light: np.ndarray) -> None:
    """Add the pixels under `light` that lie in line with a long, straight and bright piece of the `found` outliers."""
    for j, marked in enumerate(found):
        if np.count_nonzero(marked) < _LEAST_PIXELS:
            continue
        expected = stack.flux_scale[j] * light
        lit = np.argwhere(largest_nearby(expected, _HIDING_REACH) > _HIDING_LIGHT)
        for centre, axes, width, length in list(_straight_pieces(marked, stack.pixels[j] - expected)):
            across, along = abs((lit - centre) @ axes).T
            marked[tuple(lit[(across <= width / 2) & (along <= length / 2 + _LONGEST_GAP)].T)] = True


def _straight_pieces(marked: np.ndarray, excess: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, float, float]]:
    """The centre of each, its directions across and along as columns, its width and its length."""
    labels, _ = ndimage.label(marked, np.ones((3, 3)))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if np.hypot(*labels[box].shape) < _LEAST_LENGTH:
            continue
        places = np.argwhere(labels[box] == label) + [box[0].start, box[1].start]
        variances, axes = np.linalg.eigh(np.cov(places.T))
        width, length = _EVEN_SPAN * np.sqrt(np.maximum(variances, 0))
        if length >= max(_LEAST_LENGTH, _LEAST_ELONGATION * width) and excess[tuple(places.T)].sum() > 0:
            yield places.mean(axis=0), axes, width, length
