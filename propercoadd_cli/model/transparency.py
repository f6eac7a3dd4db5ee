"""How cloud or an obstruction dims a frame from place to place."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.mesh import Mesh


class Transparency(NamedTuple):
    """Maps over the frame's pixels."""

    level: Mesh  # of a star's light, over that in the frame's clear part
    blocked: Mesh  # 1 at the nodes where the frame is not to be used, else 0

    def is_blocked(self, box: Box) -> np.ndarray:
        return self.blocked.on_box(box) > 0.5
