"""Areas of exact zeros, which other programs leave where they had no data."""

import math

import numpy as np

from propercoadd_cli.compiled.zeros import count_zeros, long_runs

_CHANCE_RUNS = 0.01  # how many runs a frame's own noise may be expected to lose
_FADED = 0.01  # of the stated noise


def empty_areas(zero: np.ndarray) -> np.ndarray | None:
    """Those of the pixels marked in `zero` that lie in a run, along a row or a column, too long for chance.

    Whole numbers near 0 hold many true zeros. How many is judged from the pixels between two that are not zero,
    which empty areas hardly change.
    """
    zeros, lone_zeros, between_others = count_zeros(zero)
    if zeros < 2:
        return None
    chance = (lone_zeros + zeros / (zero.size + 1)) / (between_others + 1)
    shortest = min(max(2, math.ceil(math.log(_CHANCE_RUNS / zero.size) / math.log(chance))), max(zero.shape))
    return long_runs(zero, shortest)


def fades_out(image: np.ndarray, areas: np.ndarray, noise: float) -> bool:
    """Whether the pixels beside the areas are far below `noise`, as around the stars of a noise-free model."""
    beside = np.r_[image[:, 1:][areas[:, :-1] > areas[:, 1:]], image[1:][areas[:-1] > areas[1:]]]
    return bool(beside.size) and bool(np.percentile(np.abs(beside), 75) < _FADED * noise)
