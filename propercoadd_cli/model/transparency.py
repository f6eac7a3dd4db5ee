"""How cloud or an obstruction dims a frame from place to place."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import BAD
from propercoadd_cli.model.mesh import Mesh


class Transparency(NamedTuple):
    """Maps over the frame's pixels."""

    level: Mesh  # of a star's light, over that in the frame's clear part
    blocked: Mesh  # 1 at the nodes where the frame is not to be used, else 0

    def flagged(self, flags: np.ndarray | None, box: Box) -> np.ndarray:
        """The `flags` of a box, changed in place so that what is blocked is bad."""
        flags = np.zeros(box.shape, np.uint8) if flags is None else flags
        flags[self.blocked.on_box(box) > 0.5] = BAD
        return flags
