"""Areas of exact zeros, which other programs leave where they had no data."""

import math

import numpy as np

from propercoadd_cli.jit import compiled
from propercoadd_cli.model.scan import any_set, find_above

_CHANCE_RUNS = 0.01  # how many runs a frame's own noise may be expected to lose
_FADED = 0.01  # of the stated noise


def empty_areas(zero: np.ndarray) -> np.ndarray | None:
    """Those of the pixels marked in `zero` that lie in a run, along a row or a column, too long for chance.

    Whole numbers near 0 hold many true zeros. How many is judged from the pixels between two that are not zero,
    which empty areas hardly change.
    """
    zeros, lone_zeros, between_others = _count_zeros(zero.view(np.uint8))
    if zeros < 2:
        return None
    chance = (lone_zeros + zeros / (zero.size + 1)) / (between_others + 1)
    shortest = min(max(2, math.ceil(math.log(_CHANCE_RUNS / zero.size) / math.log(chance))), max(zero.shape))
    areas = np.zeros(zero.shape, np.bool_)
    _mark_runs(zero.view(np.uint8), shortest, np.zeros(zero.shape[1], np.int64), areas)
    return areas if areas.any() else None


def fades_out(image: np.ndarray, areas: np.ndarray, noise: float) -> bool:
    """Whether the pixels beside the areas are far below `noise`, as around the stars of a noise-free model."""
    beside = np.r_[image[:, 1:][areas[:, :-1] > areas[:, 1:]], image[1:][areas[:-1] > areas[1:]]]
    return bool(beside.size) and bool(np.percentile(np.abs(beside), 75) < _FADED * noise)


@compiled
def _count_zeros(zero: np.ndarray) -> tuple[int, int, int]:
    """All zeros; those between two pixels of their row that are not zero; and all pixels between two such."""
    zeros, lone, between = 0, 0, 0
    for line in zero:
        if not any_set(line):
            between += max(len(line) - 2, 0)
            continue
        for x in range(len(line)):
            zeros += line[x]
        for x in range(len(line) - 2):
            is_between = (line[x] | line[x + 2]) == 0
            lone, between = lone + (is_between & (line[x + 1] != 0)), between + is_between
    return zeros, lone, between


@compiled
def _mark_runs(zero: np.ndarray, shortest: int, down: np.ndarray, areas: np.ndarray) -> None:
    places = np.empty(zero.shape[1], np.intp)
    for y in range(zero.shape[0]):
        line, along = zero[y], 0
        for k in range(find_above(line, np.uint8(0), places)):
            x = places[k]
            along = along + 1 if x and line[x - 1] else 1
            down[x] = down[x] + 1 if y and zero[y - 1, x] else 1
            areas[y, x] = along > shortest or down[x] > shortest
            if along == shortest:
                for back in range(shortest):
                    areas[y, x - back] = True
            if down[x] == shortest:
                for back in range(shortest):
                    areas[y - back, x] = True
