"""Stars so saturated that the PSF's wings say nothing of them. They are listed, not fitted."""

import numpy as np
from scipy import ndimage

from propercoadd_cli.analysis.piece import Piece, ratio

LEAST_UNSATURATED = 0.01  # of a star's S/N; with less, its flux would rest on the PSF's least known part


def heavily_saturated(piece: Piece, cores: np.ndarray, unsaturated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (flux, x, y), and their labels in `cores`. The flux is that within the core, so a lower limit.

    `unsaturated` is the share of its S/N that a star on each pixel keeps.
    """
    stars, labels = [], []
    for label, box in enumerate(ndimage.find_objects(cores), 1):
        core = cores[box] == label
        # The middle of the widest part, which a bleed trail does not move.
        width = ndimage.distance_transform_edt(np.pad(core, 1))[1:-1, 1:-1]
        y, x = np.argwhere(width > width.max() - 1).mean(axis=0) + [box[0].start, box[1].start]
        if unsaturated[round(y), round(x)] < LEAST_UNSATURATED:
            stars.append((ratio(piece.r[box], piece.f_r[box])[core].sum(), x, y))
            labels.append(label)
    return np.reshape(stars, (-1, 3)), np.array(labels, int)
