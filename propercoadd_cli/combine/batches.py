"""A cell takes its frames in batches, each after the coadd of those before, so that memory stays flat."""

from collections.abc import Sequence

import numpy as np

from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.combine.partial_coverage import covered_points
from propercoadd_cli.compiled.outliers import LEAST_EXPOSURES
from propercoadd_cli.model.box import Box


def batches(layers: Sequence[Layer], box: Box, most: int) -> list[list[int]]:
    """The layers on `box`, dealt out in turn so that each batch mixes nights and can outvote their faults.

    The coadd so far vets each later batch. So the first gets the frames that rejection needs where few reach.
    """
    near = [index for index, layer in enumerate(layers) if not layer.bounds.overlap(box).is_empty]
    count = -(-len(near) // most)
    order = [index for first in range(count) for index in near[first::count]]
    if count > 1:
        needed = _witnesses(np.array([covered_points(layers[index], box).ravel() for index in order]), most)
        order = [order[k] for k in needed] + np.delete(order, needed).tolist()
    return [batch.tolist() for batch in np.array_split(order, count)] if count else []


def _witnesses(covers: np.ndarray, most: int) -> list[int]:
    """Rows of `covers` that together give each point LEAST_EXPOSURES, where all do."""
    lacking = LEAST_EXPOSURES * (covers.sum(axis=0) >= LEAST_EXPOSURES)
    chosen: list[int] = []
    while lacking.any() and len(chosen) < most:
        chosen.append(int(np.count_nonzero(covers[:, lacking > 0], axis=1).argmax()))
        lacking = np.maximum(lacking - covers[chosen[-1]], 0)
        covers[chosen[-1]] = False
    return chosen
