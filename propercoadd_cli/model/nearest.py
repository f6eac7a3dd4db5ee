"""Neighbours among a frame's few hundred stars, where trying all pairs is quicker than importing scipy's trees."""

import numpy as np


def nearest(points: np.ndarray, places: np.ndarray, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """For each place, the distances and numbers of its `count` nearest points. Both have a row for each axis.

    Where the points run out, the distance is infinite and the number is one beyond the last.
    """
    distances = np.full((places.shape[1], count), np.inf)
    numbers = np.full(distances.shape, points.shape[1], np.intp)
    if not points.size:
        return distances, numbers
    points, places = points - points[:, :1], places - points[:, :1]  # far from the origin, the squares would round
    squares = -2 * places.T @ points  # less each place's own square, which does not change the order
    squares += (points**2).sum(axis=0)
    for rank in range(min(count, points.shape[1])):
        numbers[:, rank] = found = squares.argmin(axis=1)
        distances[:, rank] = np.linalg.norm(points[:, found] - places, axis=0)
        squares[np.arange(len(found)), found] = np.inf
    return distances, numbers
