"""An interpolator of 8 x 8 taps. Where it samples is given at nodes, every NODE_STEP-th pixel, and linear between."""

from functools import cache

import numpy as np

from propercoadd_cli.compiled import _loops

REACH = 4
OFFSETS = np.arange(1 - REACH, REACH + 1)  # of the taps, from the pixel below a point
NODE_STEP = 16  # good to 0.001 pixels for real optics
PHASES = 1024  # rounding to these moves a pixel by 0.0003 rms
# The taps are the best for signals with a Gaussian spectrum this wide, in cycles a pixel. They are true to 0.1% up to
# 0.25, where Lanczos-4 ripples by 1%.
_SIGNAL_WIDTH = 0.07


@cache
def tap_table() -> np.ndarray:
    """[phase, tap]: least squares, with sum 1."""

    def covariance(lag: np.ndarray) -> np.ndarray:
        return np.exp(-2 * (np.pi * _SIGNAL_WIDTH * lag) ** 2)

    system = np.pad(covariance(OFFSETS[:, None] - OFFSETS), (0, 1), constant_values=1)
    system[-1, -1] = 0
    wanted = np.vstack([covariance(OFFSETS[:, None] - np.arange(PHASES) / PHASES), np.ones(PHASES)])
    return np.ascontiguousarray(np.linalg.solve(system, wanted)[:-1].T, np.float32)


@cache
def node_positions(size: int) -> np.ndarray:
    return np.arange(0.0, size + NODE_STEP, NODE_STEP)


def interpolate(image: np.ndarray, flags: np.ndarray, nodes: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Fill `out` with the image at `nodes`, which hold (x, y), and return the flags of the pixel below each point.

    A point beyond the outermost pixels is 0 and has the flag 1. Taps that overhang them see them repeated.
    """
    _check(nodes[1], out)
    if flags.shape != image.shape:
        raise ValueError(f"flags of {flags.shape} for an image of {image.shape}")
    out_flags = np.empty(out.shape, np.uint8)
    _loops.interpolate(image, flags, nodes, tap_table(), out, out_flags)
    return out_flags


def between_nodes(nodes: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Take the values at the nodes linearly to every pixel of `out`, which is float32."""
    _check(nodes, out)
    _loops.between_nodes(np.ascontiguousarray(nodes, np.float32), out)
    return out


def _check(nodes: np.ndarray, image: np.ndarray) -> None:
    if nodes.shape != tuple(len(node_positions(side)) for side in image.shape):
        raise ValueError(f"{nodes.shape} nodes for an image of {image.shape}")
