"""Quick looks at a row of values for compiled code, where numpy's are slow to run or to compile."""

import numpy as np

from propercoadd_cli.jit import compiled

_RUN = 64  # values that are tested at once, in vector registers


@compiled
def any_set(flags: np.ndarray) -> bool:
    """It has no branch, so it is far quicker than looking at each pixel."""
    seen = np.uint8(0)
    for x in range(len(flags)):
        seen = np.uint8(seen | flags[x])
    return bool(seen)


@compiled
def find_above(line: np.ndarray, limit: np.generic, places: np.ndarray) -> int:
    """List in `places` where the line exceeds `limit`, and return their number. Quick where they are few."""
    count = 0
    for start in range(0, len(line), _RUN):
        run, above = line[start : start + _RUN], np.int32(0)
        for x in range(len(run)):
            above = np.int32(above + np.int32(run[x] > limit))
        for x in range(len(run) if above else 0):
            if run[x] > limit:
                places[count] = start + x
                count += 1
    return count


@compiled
def nth_smallest(values: np.ndarray, rank: int) -> float:
    """`sorted(values)[rank]`. The values must not hold NaN, and their order is changed.

    Quickselect, with no branch that depends on a value.
    """
    low, high = 0, len(values)
    while True:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        pivot, below = max(min(a, b), min(max(a, b), c)), np.uintp(low)
        for k in range(np.uintp(low), np.uintp(high)):
            value = values[k]
            values[k], values[below] = values[below], value
            below += np.uintp(value < pivot)
        if rank < np.intp(below):
            high = int(np.intp(below))
            continue
        for k in range(below, np.uintp(high)):
            value = values[k]
            values[k], values[below] = values[below], value
            below += np.uintp(not value > pivot)
        if rank < np.intp(below):
            return pivot
        low = int(np.intp(below))
