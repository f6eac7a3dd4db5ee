"""A layer's PSF on a cell. An earlier coadd's steps between its own cells, so it may count as several frames."""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.combine.partial_coverage import psf_kinds
from propercoadd_cli.combine.sampling import Sampling
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.psf import CellPsf

# A part weighs as this power of its size. At 1 a sliver counts too little where it lies; at 0 it sets the cell's PSF.
_SLIVER_POWER = 2 / 3


class PsfPart(NamedTuple):
    stamp: np.ndarray  # on the layer's pixels
    fine: np.ndarray
    oversampling: int
    photon_noise: float = np.nan  # an earlier coadd's
    region: np.ndarray | None = None  # of the padded box, where the PSF holds; None for all
    scale: float = 1.0  # of its weight in the cell's PSF


def psf_parts(layer: Layer, sampling: Sampling, cell: Box) -> list[PsfPart]:
    psf = layer.psf
    if isinstance(psf, CellPsf):
        return _parts_of_coadd(psf, sampling, cell)
    (x, y), (rows, columns) = sampling.geometry.centre.tolist(), layer.shape
    x, y = min(max(x, 0), columns - 1), min(max(y, 0), rows - 1)
    return [PsfPart(psf.at(x, y), psf.fine_at(x, y), psf.oversampling)]


def _parts_of_coadd(psf: CellPsf, sampling: Sampling, cell: Box) -> list[PsfPart]:
    """One for each kind of PSF that the cell itself has."""
    window = sampling.window
    cells = [own for own in psf.cells_on(window) if psf.planes[own].max() < 1]  # the others have no data
    labels = np.zeros(window.shape, np.int32)
    for label, own in enumerate(cells, 1):
        labels[Box(*psf.boxes[own]).overlap(window).within(window)] = label
    labels = sampling.plane(labels)
    areas = np.bincount(labels[cell.slices].ravel(), minlength=len(cells) + 1)[1:]
    if not areas.any():
        return []
    kinds = psf_kinds(np.square(psf.planes[cells]).sum(axis=(1, 2)), areas)
    parts, largest = [], np.bincount(kinds, areas).max()
    for kind in range(kinds.max() + 1):
        own_areas = areas * (kinds == kind)
        shares = own_areas[own_areas > 0] / own_areas.sum()
        members = np.array(cells)[own_areas > 0]
        stamp, rate = np.tensordot(shares, psf.planes[members], 1), float(shares @ psf.photon_noise[members])
        region = np.append(-1, kinds)[labels] == kind if kinds.any() else None
        scale = float(own_areas.sum() / largest) ** _SLIVER_POWER
        parts.append(PsfPart(stamp, stamp, 1, rate, region, scale))
    return parts
