"""How far one must descend from a pixel of a map to reach a higher one."""

import numpy as np

from propercoadd_cli.compiled import _loops


def saddles(image: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices of the pixels above `floor`, highest first, and for each the highest pass to an earlier one.

    Paths may cross corners. The pass is the pixel's own value unless it is a peak, and `floor` where there is none.
    """
    image = np.ascontiguousarray(image, np.float64)
    above = np.flatnonzero(image > floor)
    order = above[np.argsort(-image.ravel()[above], kind="stable")].astype(np.int64)
    passes = np.full(len(order), float(floor))
    _loops.flood_to_saddles(image, order, passes)
    return order, passes
