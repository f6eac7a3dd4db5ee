"""Finding the exact zeros of a frame in single passes, with no temporary arrays."""

import numpy as np

from propercoadd_cli.compiled import _loops


def unsign_zeros(values: np.ndarray) -> tuple[bool, bool]:
    """Turn -0 into 0 in float32 `values`. Returns whether any value is 0, and whether all are finite."""
    found = np.empty(2, np.bool_)
    _loops.unsign_zeros(values.view(np.uint32), found)
    return bool(found[0]), bool(found[1])


def count_zeros(zero: np.ndarray) -> tuple[int, int, int]:
    """All marked pixels; those between two pixels of their row that are not marked; and all pixels between two such."""
    counts = np.empty(3, np.int64)
    _loops.count_zeros(zero.view(np.uint8), counts)
    zeros, lone, between = counts.tolist()
    return zeros, lone, between


def long_runs(zero: np.ndarray, shortest: int) -> np.ndarray | None:
    """The marked pixels that lie in a run of at least `shortest` along a row or a column. None if there are none."""
    areas = np.zeros(zero.shape, np.bool_)
    return areas if _loops.mark_long_runs(zero.view(np.uint8), shortest, areas) else None
