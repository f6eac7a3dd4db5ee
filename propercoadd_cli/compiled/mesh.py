"""A map between its nodes: Catmull-Rom cubics inside, and straight lines beyond. Positions count in nodes."""

import numpy as np

from propercoadd_cli.compiled import _loops


def at_points(nodes: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The map at the points (x[k], y[k])."""
    if len(x) != len(y):
        raise ValueError(f"{len(x)} values of x for {len(y)} of y")
    values = np.empty(len(x))
    _loops.mesh_at_points(*(np.ascontiguousarray(part, np.float64) for part in (nodes, x, y)), values)
    return values


def on_lattice(nodes: np.ndarray, x: np.ndarray, y: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    """The map at every pairing of the columns `x` with the rows `y`, as float32 or float64."""
    values: np.ndarray = np.empty((len(y), len(x)), dtype)
    loop = _loops.mesh_on_float32_lattice if dtype is np.float32 else _loops.mesh_on_float64_lattice
    loop(*(np.ascontiguousarray(part, np.float64) for part in (nodes, x, y)), values)
    return values
