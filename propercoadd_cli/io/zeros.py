"""Areas of exact zeros, which other programs leave where they had no data."""

import math

import numpy as np

from propercoadd_cli.compiled.zeros import count_zeros, long_runs

_CHANCE_RUNS = 0.01  # how many runs a frame's own noise may be expected to lose
_MANY_ZEROS = 0.3  # of all pixels; with more, those between two others may mostly be the stars'
_TILE = 32  # pixels a side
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
    if zeros > _MANY_ZEROS * zero.size:
        chance = max(chance, _share_on_dark_sky(zero))
    shortest = min(max(2, math.ceil(math.log(_CHANCE_RUNS / zero.size) / math.log(chance))), max(zero.shape))
    return long_runs(zero, shortest)


def _share_on_dark_sky(zero: np.ndarray) -> float:
    """Of the zeros in the darker tiles, among those that have a few pixels of another value all over them."""
    rows, columns, half = zero.shape[0] // _TILE, zero.shape[1] // _TILE, _TILE // 2
    counts = zero[: rows * _TILE, : columns * _TILE].reshape(rows, 2, half, columns, 2, half).sum(axis=(2, 5))
    shares = counts.sum(axis=(1, 3))[(counts < half**2).all(axis=(1, 3))] / _TILE**2
    return float(np.quantile(shares, 0.9)) if shares.size else 0.0


def fades_out(image: np.ndarray, areas: np.ndarray, noise: float) -> bool:
    """Whether the pixels beside the areas are far below `noise`, as around the stars of a noise-free model."""
    beside = np.r_[image[:, 1:][areas[:, :-1] > areas[:, 1:]], image[1:][areas[:-1] > areas[1:]]]
    return bool(beside.size) and bool(np.percentile(np.abs(beside), 75) < _FADED * noise)
