"""What the rest of the stack says that a frame should show."""

from typing import NamedTuple

import numpy as np


class Guide(NamedTuple):
    places: np.ndarray  # of the stars, brightest first, as x + iy in the frame's pixels; some lie beyond it
    flux: np.ndarray  # in any unit
    fwhm: float  # of a typical frame, in this one's pixels
    is_placed: bool  # else the places are off by an unknown shift
