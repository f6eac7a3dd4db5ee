"""Saturated stars. Their flux rests on the PSF's wings; where even those say nothing, they are listed, not fitted."""

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from propercoadd_cli.analysis.crowd import Crowd
from propercoadd_cli.analysis.piece import Piece, ratio, value_at
from propercoadd_cli.model.coadd import MaskBit
from propercoadd_cli.model.search import WING_TEXTURE

LEAST_UNSATURATED = 0.01  # of a star's S/N; with less, its flux would rest on the PSF's least known part
_LEAST_BESIDE = 0.2  # the same, beside such a star, whose light is not modelled
_PLATEAU = 0.5  # of a core's highest pixel


def heavily_saturated(
    piece: Piece, cores: np.ndarray, unsaturated: np.ndarray, peaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows of (flux, x, y), the labels of their `cores`, and which of the `peaks` (x, y) they account for.

    The flux is that within the core, so a lower limit. `unsaturated` is the share of its S/N that a star on each pixel
    keeps. A bleed trail may join several stars into one core: each that makes a peak clear of the others counts.
    """
    stars, labels, taken = [], [], np.zeros(len(peaks), bool)
    peak_labels, is_heavy = value_at(cores, peaks), value_at(unsaturated, peaks) < _LEAST_BESIDE
    for label, box in enumerate(ndimage.find_objects(cores), 1):
        core, corner = cores[box] == label, np.array([box[1].start, box[0].start])
        light = ratio(piece.r[box], piece.f_r[box])
        plateau = core & (light >= _PLATEAU * light[core].max())  # the mask also covers what saturation spoils
        width = ndimage.distance_transform_edt(np.pad(plateau, 1))[1:-1, 1:-1]
        pixels, width = np.argwhere(core)[:, ::-1] + corner, width[core]
        centres: list[tuple[np.ndarray, float]] = []
        for seed in [pixels[width.argmax()], *peaks[(peak_labels == label) & is_heavy]]:
            # The middle of the widest part nearby, which a bleed trail does not move.
            distance = np.hypot(*(pixels - seed).T)
            near = distance <= 2 * width[distance.argmin()]
            radius = width[near].max()
            centre = pixels[near & (width > radius - 1)].mean(axis=0)
            if all(np.hypot(*(centre - other)) > radius + size for other, size in centres):
                centres.append((centre, radius))
        shares = value_at(unsaturated, np.array([centre for centre, _ in centres]))
        if shares.min() < LEAST_UNSATURATED:
            centres = [row for row, share in zip(centres, shares, strict=True) if share < _LEAST_BESIDE]
            for centre, radius in centres:
                taken |= (peak_labels == label) & (is_heavy | (np.hypot(*(peaks - centre).T) < radius + piece.fwhm))
            places = np.array([centre for centre, _ in centres])
            flux = np.bincount(cKDTree(places).query(pixels)[1], light[core], len(places))
            stars += np.column_stack([flux, places]).tolist()
            labels.append(label)
    return np.reshape(stars, (-1, 3)), np.array(labels, int), taken


def unsaturated_share(crowd: Crowd, bit: MaskBit = MaskBit.SATURATED) -> np.ndarray:
    """For each star, the share of its S/N that lies on pixels without this bit."""
    piece, shares = crowd.piece, np.ones(len(crowd))
    flagged = piece.mask & bit > 0
    if not flagged.any():
        return shares
    for k in np.flatnonzero(value_at(ndimage.maximum_filter(flagged, 2 * round(piece.fwhm) + 1), crowd.places)):
        x, y = crowd.places[k]
        box = piece.around(x, y, piece.half)
        star = crowd.unit_pictures(crowd.places[[k]], box)[0]
        core = piece.f_r[piece.around(x, y, 1).slices].max(initial=0)
        whole = core * np.linalg.norm(piece.planes[piece.cell_of(crowd.places[[k]])])
        shares[k] = min(np.linalg.norm(star[~flagged[box.slices].ravel()]) / whole, 1) if whole else 1
    return shares


def saturation_error(crowd: Crowd, psf_error: float) -> np.ndarray:
    """What an error of the PSF does to a flux that is taken from the wings, or in the core from the blurrier frames."""
    in_all, in_some = (1 - unsaturated_share(crowd, bit) for bit in (MaskBit.SATURATED, MaskBit.PARTLY_SATURATED))
    return psf_error * np.maximum(WING_TEXTURE * in_all, in_some) * np.abs(crowd.stars[:, 0])
