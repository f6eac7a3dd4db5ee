"""The scatter of R on a cell's blank sky, which tells whether the frames' noise was what it was taken for."""

import numpy as np

from propercoadd_cli.combine.layer import Patch
from propercoadd_cli.combine.nearby import largest_nearby
from propercoadd_cli.combine.transform import forward, inverse
from propercoadd_cli.jit import compiled
from propercoadd_cli.model.box import Box

_SOURCE_SIGMA = 4.0  # in the score; the noise of R is measured away from such peaks
_SOURCE_REACH = 6  # pixels
_NOISE_CLIP = 6.0
_SAMPLE_STEP = 7  # divides no side of a cell
_ONE_SIGMA_BELOW = 0.1587  # of Gaussian noise
_LEAST_DEPTH = 0.5  # of the cell's; the rim is left out


def blank_squares(coadd: Patch, r: np.ndarray, cell: Box) -> tuple[int, float]:
    """The blank pixels of `r`, which lies on the part `cell` of the `coadd`, and their squares about their mean."""
    score = inverse(forward(coadd.pixels) * coadd.filter.response.conj(), coadd.shape)
    # Taken against the score's own scatter, so that noise that is too high is not mistaken for sources.
    deep = coadd.depth > _LEAST_DEPTH * coadd.depth.max()
    tried = np.sort(score.ravel()[::_SAMPLE_STEP][deep.ravel()[::_SAMPLE_STEP]])
    low, middle = (tried[int(_ONE_SIGMA_BELOW * len(tried))], tried[len(tried) // 2]) if len(tried) else (0, 0)
    highest = np.float32(middle + _SOURCE_SIGMA * (middle - low))
    return _clipped_squares(r, cell, deep, largest_nearby(score, _SOURCE_REACH), highest)


@compiled
def _clipped_squares(
    r: np.ndarray, cell: Box, deep: np.ndarray, nearby: np.ndarray, highest: np.float32
) -> tuple[int, float]:
    """The first round finds the scatter, and the second leaves out what lies far beyond it."""
    count, squares, limit = 0, 0.0, np.float32(np.inf)
    for _ in range(2):
        count, total, squares = 0, 0.0, 0.0
        for y in range(len(r)):
            line, is_deep, peaks = r[y], deep[cell.y0 + y, cell.x0 :], nearby[cell.y0 + y, cell.x0 :]
            for x in range(len(line)):
                is_blank = is_deep[x] & (peaks[x] <= highest) & (abs(line[x]) <= limit)
                value = np.float64(line[x] * np.float32(is_blank))
                count, total, squares = count + is_blank, total + value, squares + value * value
        squares = max(squares - total * total / max(count, 1), 0.0)
        limit = np.float32(_NOISE_CLIP * max(1.0, np.sqrt(squares / max(count, 1))))
    return count, squares
