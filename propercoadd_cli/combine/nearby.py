"""A maximum filter by doubling, many times as fast on a cell as scipy's."""

import numpy as np

from propercoadd_cli.combine.lanes import WIDTH, larger, load, store
from propercoadd_cli.jit import compiled


def largest_nearby(image: np.ndarray, reach: int) -> np.ndarray:
    """The largest value within `reach` pixels along both axes, as float32. The image must hold no NaN."""
    largest = np.empty(image.shape, np.float32)
    fill_largest(np.ascontiguousarray(image, np.float32), reach, largest)
    return largest


@compiled
def fill_largest(image: np.ndarray, reach: int, largest: np.ndarray) -> None:
    """`largest_nearby` for compiled code. It can work in place.

    The image lies in one long line, with a border of -inf, so that both axes are the same but for their stride.
    """
    rows, columns = image.shape
    width = columns + 2 * reach
    length = (rows + 2 * reach + 1) * width
    line = np.empty(length + WIDTH, np.float32)
    for k in range(len(line)):
        line[k] = -np.inf
    for y in range(rows):
        row = line[(y + reach) * width + reach :]
        for x in range(columns):
            row[x] = image[y, x]
    for stride in (1, width):
        covered = 1
        while covered <= 2 * reach:
            step = min(covered, 2 * reach + 1 - covered)
            length, covered = length - step * stride, covered + step
            for k in range(0, length, WIDTH):
                store(line, k, larger(load(line, k), load(line, k + step * stride)))
    for y in range(rows):
        row = line[y * width :]
        for x in range(columns):
            largest[y, x] = row[x]
