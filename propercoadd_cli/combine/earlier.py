"""An earlier coadd on a new cell. Its PSF steps from one of its own cells to the next, so it may be several patches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from propercoadd_cli.combine.interpolation import OUTSIDE
from propercoadd_cli.combine.layer import Patch
from propercoadd_cli.combine.rims import psf_kinds
from propercoadd_cli.combine.sampling import Interpolated, Moved
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.frame import SATURATED
from propercoadd_cli.model.psf import CellPsf

# A part weighs as this power of its size. At 1 a sliver counts too little where it lies; at 0 it sets the cell's PSF.
_SLIVER_POWER = 2 / 3


def split_by_psf(
    psf: CellPsf,
    move: Moved | Interpolated,
    flags: np.ndarray,
    inner: tuple[slice, slice],
    patch: Callable[[np.ndarray, float], Patch],
) -> list[Patch]:
    """One patch for each kind of PSF on the cell. `patch` makes the whole one from a stamp and its photon noise."""
    cells = psf.cells_on(move.window)
    labels = np.zeros(move.window.shape, np.int32)
    for label, cell in enumerate(cells):
        labels[Box(*psf.boxes[cell]).overlap(move.window).within(move.window)] = label
    labels = move.plane(labels)
    areas = np.bincount(labels[inner][(flags[inner] == 0) | (flags[inner] & SATURATED > 0)], minlength=len(cells))
    kinds = psf_kinds(np.square(psf.planes[cells]).sum(axis=(1, 2)), areas)
    patches = []
    for kind in range(kinds.max() + 1):
        own = (kinds == kind) & (areas > 0)
        shares = areas[own] / areas[own].sum()
        stamp = np.tensordot(shares, psf.planes[cells[own]], 1).astype(np.float32)
        patches.append(patch(move.psf(stamp), float(shares @ psf.photon_noise[cells[own]])))
    if len(patches) == 1:
        return patches
    parts = [kinds[labels] == kind for kind in range(len(patches))]
    weights = np.array([patches[0].depth[inner][part[inner]].sum() for part in parts]) + 1
    return list(map(_part, patches, parts, (weights / weights.max()) ** _SLIVER_POWER))


def _part(patch: Patch, pixels: np.ndarray, weight: float) -> Patch:
    """Only these pixels, and with a `weight` so small that a sliver does not set the whole cell's PSF."""
    scale = np.float32(weight**0.5)
    return replace(
        patch,
        pixels=patch.pixels * scale,
        depth=patch.depth * pixels / scale**2,
        flags=np.where(pixels, patch.flags, np.uint8(OUTSIDE)),
        filter=patch.filter._replace(response=patch.filter.response * scale, floor=patch.filter.floor * float(scale)),
        amplitude=patch.amplitude * float(scale),
        information=patch.information * float(weight),
    )
