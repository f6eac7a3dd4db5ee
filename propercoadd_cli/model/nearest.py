"""Neighbours among a frame's few hundred stars, where trying all pairs is quicker than building a tree."""

import numpy as np

from propercoadd_cli.jit import compiled


def nearest(points: np.ndarray, places: np.ndarray, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the distances and numbers of its `count` nearest points. Both have a row for each axis.

    Where the points run out, the distance is infinite and the number is one beyond the last.
    """
    squares = np.full((places.shape[1], count), np.inf)
    numbers = np.full(squares.shape, points.shape[1], np.intp)
    _find_nearest(np.array(points, float, order="C"), np.array(places, float, order="C"), squares, numbers)
    return np.sqrt(squares), numbers


@compiled
def _find_nearest(points: np.ndarray, places: np.ndarray, squares: np.ndarray, numbers: np.ndarray) -> None:
    apart, last = np.empty(points.shape[1]), squares.shape[1] - 1
    for place in range(len(squares)):
        for k in range(len(apart)):
            apart[k] = 0
        for axis in range(len(points)):
            along, here = points[axis], places[axis, place]
            for k in range(len(apart)):
                apart[k] += (along[k] - here) * (along[k] - here)
        best, which = squares[place], numbers[place]
        for k in range(len(apart)):
            if apart[k] < best[last]:
                rank = last
                while rank and apart[k] < best[rank - 1]:
                    best[rank], which[rank] = best[rank - 1], which[rank - 1]
                    rank -= 1
                best[rank], which[rank] = apart[k], k
