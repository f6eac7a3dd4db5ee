"""Divide the cells whose parts are covered by frames of very different seeing.

Filling gives a cell one PSF, but it cannot make sharp stars where only blurred frames reach: their fluxes would come
out low. So such a cell is cut along the frames' edges, and each piece gets the PSF of its own frames. It is also
cut where an earlier coadd's PSF steps, since that coadd's smaller part would have to be weighted down.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from propercoadd_cli.combine.layer import Layer
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.psf import CellPsf

_STEP = 4  # pixels between the points at which coverage is tried
_LEAST_STEPS = 3  # the narrowest piece; a star must fit
# The sharpness (Σ P²) of a point's own frames over that of its cell's. Within these, faint fluxes are good to 4%.
_MATCHED = 0.72, 1.6
_LEAST_GAIN = 500 / _STEP**2  # points that a cut must mend to be worth a cell's work and a seam
_MOST_CUTS = 3  # in a row
_ALIKE = 0.06  # PSFs whose Σ P² differ by less than this share are averaged, which errs by at most 3% in flux


def divide_cells(boxes: Sequence[Box], layers: Sequence[Layer]) -> tuple[Box, ...]:
    bounds = np.array([layer.bounds for layer in layers])
    unit = max(layer.amplitude for layer in layers)
    pieces: list[Box] = []
    for box, is_partial in zip(boxes, _partly_covered(boxes, layers), strict=True):
        if not is_partial:
            pieces.append(box)
            continue
        near = np.flatnonzero(_overlapping(bounds, box))
        by_layer = [list(_sources(layers[index], box, unit)) for index in near.tolist()]
        sources = [source for own in by_layer for source in own]
        if all(covers is None for covers, _, _ in sources):
            pieces.append(box)
            continue
        shape = [-(-side // _STEP) for side in box.shape]
        covers = np.array([np.ones(shape, bool) if part is None else part for part, _, _ in sources])
        weights = np.array([(weight, weight * sharpness) for _, weight, sharpness in sources]).T
        owners = np.array([layer for layer, own in enumerate(by_layer) for _ in own])
        steps = list(_psf_steps(covers, weights, owners))
        pieces += _divide(box, covers, weights, steps, _MOST_CUTS)
    return tuple(pieces)


def covered_points(layer: Layer, box: Box) -> np.ndarray:
    """Which points of a lattice over `box` lie on the layer."""
    return _inside(_points(layer, box), Box.of(layer.shape), layer)


def psf_kinds(sharpness: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Number an earlier coadd's cells by the likeness of their Σ P², starting from the one with most area."""
    kinds = np.full(len(areas), -1)
    for largest in np.argsort(-areas, kind="stable")[: np.count_nonzero(areas)]:
        if kinds[largest] < 0:
            kinds[(kinds < 0) & (abs(np.log(sharpness / sharpness[largest])) < _ALIKE)] = kinds.max() + 1
    return np.maximum(kinds, 0)  # those left reach only into the margin


def _partly_covered(boxes: Sequence[Box], layers: Sequence[Layer]) -> np.ndarray:
    """Whether a layer ends, or may change its PSF, on each box. No thread shares this work, so it is done in bulk."""
    cells, found = np.array(boxes), np.zeros(len(boxes), bool)
    for layer in layers:
        near = _overlapping(cells, layer.bounds) & ~found
        found[near] = isinstance(layer.psf, CellPsf) or ~_covers(layer, cells[near])
    return found


def _overlapping(boxes: np.ndarray, box: Box) -> np.ndarray:
    x0, x1, y0, y1 = boxes.T
    return (x0 < box.x1) & (x1 > box.x0) & (y0 < box.y1) & (y1 > box.y0)


def _covers(layer: Layer, boxes: np.ndarray) -> np.ndarray:
    """Whether all four corners lie on the layer, for each row of `boxes`."""
    x0, x1, y0, y1 = boxes.T
    corners = layer.warp.at(np.concatenate([x0, x1 - 1.0] * 2), np.concatenate([y0, y0, y1 - 1.0, y1 - 1.0]))
    return np.asarray(_inside(corners, Box.of(layer.shape), layer).reshape(4, -1).all(axis=0))


def _points(layer: Layer, box: Box) -> np.ndarray:
    x, y = (np.arange(low, high, _STEP) + (_STEP - 1) / 2 for low, high in (box[:2], box[2:]))
    return layer.warp.on_lattice(x, y)


def _inside(places: np.ndarray, part: Box, layer: Layer) -> np.ndarray:
    reach = _STEP / 2 * layer.pixels_per_output_pixel**0.5  # a point stands for the pixels around it
    x, y = places + 0.5
    return (x > part.x0 - reach) & (x < part.x1 + reach) & (y > part.y0 - reach) & (y < part.y1 + reach)


def _sources(layer: Layer, box: Box, unit: float) -> Iterator[tuple[np.ndarray | None, float, float]]:
    """For each PSF that the layer has on the box: the points covered (None for all), its weight and its sharpness."""
    rows, columns = layer.shape
    weight, area = (layer.amplitude / unit) ** 2, layer.pixels_per_output_pixel
    if isinstance(layer.psf, CellPsf):
        places = _points(layer, box)
        (left, low), (right, high) = places.min(axis=(1, 2)), places.max(axis=(1, 2))
        for cell in layer.psf.cells_on(Box(int(left), int(right) + 1, int(low), int(high) + 1)):
            stamp = layer.psf.planes[cell]
            if stamp.max() < 1:  # else the cell has no data
                yield _inside(places, Box(*layer.psf.boxes[cell]), layer), weight, float(np.vdot(stamp, stamp)) * area
        return
    x, y = (layer.warp.matrix @ box.centre + layer.warp.offset).tolist()
    stamp = layer.psf.at(min(max(x, 0), columns - 1), min(max(y, 0), rows - 1))
    covers = None if _covers(layer, np.array([box]))[0] else covered_points(layer, box)
    yield covers, weight, float(np.vdot(stamp, stamp)) * area


def _psf_steps(covers: np.ndarray, weights: np.ndarray, owners: np.ndarray) -> Iterator[np.ndarray]:
    """For each layer with several kinds of PSF, a (kind, source) matrix of its share in the cell's weight.

    `owners` has each source's layer.
    """
    layers, firsts, counts = np.unique(owners, return_index=True, return_counts=True)
    for layer in layers[counts > 1]:
        own = np.flatnonzero(owners == layer)
        kinds = psf_kinds(weights[1, own], covers[own].sum(axis=(1, 2)))
        if kinds.any():
            shares = np.zeros((kinds.max() + 1, len(covers)))
            shares[kinds, own] = weights[0, own] / weights[0, firsts].sum()
            yield shares


def _slighted(steps: list[np.ndarray], areas: np.ndarray) -> np.ndarray:
    """The points that lie outside each layer's largest kind of PSF, by its share. `areas` is (source, piece)."""
    by_kind = (shares @ areas for shares in steps)
    return sum((own.sum(axis=0) - own.max(axis=0) for own in by_kind), np.zeros(areas.shape[1]))


def _divide(box: Box, covers: np.ndarray, weights: np.ndarray, steps: list[np.ndarray], cuts: int) -> list[Box]:
    """`covers` is (source, y, x); `weights` has each source's weight, and that times its sharpness."""
    local = _sharpness(weights, covers)
    areas = covers.sum(axis=(1, 2))[:, None]
    uncut = _mismatched(local, _sharpness(weights, areas[:, 0] > 0)) + _slighted(steps, areas)[0]
    best, choice = uncut - _LEAST_GAIN, None
    for axis in (0, 1) if cuts and best > 0 else ():
        lines, areas_before = np.moveaxis(local, axis, 0), covers.sum(axis=2 - axis).cumsum(axis=1)
        areas_after = areas - areas_before
        before, after = _sharpness(weights, areas_before > 0), _sharpness(weights, areas_after > 0)
        slighted = _slighted(steps, areas_before) + _slighted(steps, areas_after)
        for at in range(_LEAST_STEPS, len(lines) - _LEAST_STEPS + 1):
            left = _mismatched(lines[:at], before[at - 1]) + _mismatched(lines[at:], after[at - 1]) + slighted[at - 1]
            if left < best:
                best, choice = left, (axis, at)
    if choice is None:
        return [box]
    axis, at = choice
    if axis == 0:
        parts = box._replace(y1=box.y0 + at * _STEP), box._replace(y0=box.y0 + at * _STEP)
    else:
        parts = box._replace(x1=box.x0 + at * _STEP), box._replace(x0=box.x0 + at * _STEP)
    halves = zip(parts, np.split(covers, [at], axis=axis + 1), strict=True)
    return [piece for part, half in halves for piece in _divide(part, half, weights, steps, cuts - 1)]


def _sharpness(weights: np.ndarray, covers: np.ndarray) -> np.ndarray:
    """The weighted mean over the sources that cover; NaN where none does."""
    weight, weighted = np.tensordot(weights, covers, 1)
    return weighted / np.where(weight > 0, weight, np.nan)


def _mismatched(local: np.ndarray, cell: np.ndarray) -> float:
    return float(np.count_nonzero((local < _MATCHED[0] * cell) | (local > _MATCHED[1] * cell)))
