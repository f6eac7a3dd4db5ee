"""Hold each frame of a stack against the others. Arrays are as in `stack`."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled import _loops
from propercoadd_cli.compiled.stack import flat

LEAST_EXPOSURES = 3  # with fewer, nobody can say which one is wrong
BLOCK = 4  # pixels; a window is 2 x 2 blocks, and starts at every block


class Frames(NamedTuple):
    """One value a frame."""

    flux_scale: np.ndarray
    photon_variance: np.ndarray  # what a unit of light adds
    model_error: np.ndarray  # the standard deviation that a unit of contrast adds
    is_suspect: np.ndarray  # the others only bear witness


class Planes(NamedTuple):
    """What all frames share."""

    light: np.ndarray
    contrast: np.ndarray
    extra_exposures: np.ndarray  # beyond one for each frame


class Verdicts(NamedTuple):
    outliers: np.ndarray  # indices into the flattened stack
    tested: np.ndarray  # where there are LEAST_EXPOSURES
    windows: np.ndarray  # [frame, y, x]: the significance of each window's summed offsets; 0 where none is tested


def find_outliers(
    pixels: np.ndarray,
    weight: np.ndarray,
    loadings: np.ndarray,
    modes: np.ndarray,
    frames: Frames,
    planes: Planes,
    limit: float,
    clip: float,
) -> Verdicts:
    """A residual, pixels - prediction, has the variance 1 / weight + photon_variance light + (model_error contrast)².

    Its offset is from the other frames' mean residual, whose variance counts too. At each pixel the worst offset
    beyond `limit` sigma goes, then the next, while LEAST_EXPOSURES are left to vote. In windows the model's error adds
    up coherently, and an offset counts for `clip` sigma at most.
    """
    count, rows, columns = pixels.shape
    tested = np.empty((rows, columns), bool)
    windows = np.empty((count, rows // BLOCK - 1, columns // BLOCK - 1), np.float32)
    tables = np.array(frames, np.float32).T.copy(), np.array(planes, np.float32)
    outliers = _loops.find_outliers(pixels, weight, loadings, flat(modes), *tables, limit, clip, tested, windows)
    return Verdicts(outliers, tested, windows)
