"""Sums over a stack of frames. Arrays are float32; those of frames are [frame, y, x], with sides that 4 divides.

A pixel's trust is min(weight / FULL_WEIGHT, 1): the share of it that is used as it stands, the rest being filled in.
Frame j's prediction is Σ_k loadings[j, k] modes[k].
"""

from typing import NamedTuple

import numpy as np

from propercoadd_cli.compiled import _loops

MOST_MODES = 9
FULL_WEIGHT = 0.9  # to weigh a pixel as if its inverse variance were 1 then loses under 0.3% of the information


class Coverage(NamedTuple):
    first: np.ndarray  # Σ shares[0] trust
    second: np.ndarray  # Σ shares[1] trust
    variance: np.ndarray  # Σ shares[0] trust² / weight
    frames: np.ndarray  # with a weight above 0
    gaps: np.ndarray  # where trust is below 1, in the form that `subtract_gaps` and `fill_gaps` take


class Clipping(NamedTuple):
    """A residual counts as 0 beyond so many `sigmas` of the variance 1 / weight + (model_error contrast)²."""

    contrast: np.ndarray  # [y, x]
    model_error: np.ndarray  # [frame]
    sigmas: float


NO_CLIPPING = Clipping(np.zeros(0, np.float32), np.zeros(0), np.inf)


def flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(len(planes), planes.shape[1] * planes.shape[2])


def trimmed_mean(pixels: np.ndarray, weight: np.ndarray, flux_scale: np.ndarray) -> np.ndarray:
    """The weighted mean of pixels / flux_scale, without each pixel's highest value unless that is the only one."""
    mean = np.empty(pixels.shape[1:], np.float32)
    _loops.trimmed_mean(flat(pixels), flat(weight), flux_scale, mean.ravel())
    return mean


def coverage(weight: np.ndarray, shares: np.ndarray) -> Coverage:
    """`shares` has two rows, of one value a frame."""
    if weight.shape[1] % 4 or weight.shape[2] % 4:
        raise ValueError(f"4 does not divide the sides of {weight.shape}")
    first, second, variance, frames = sums = np.empty((4, *weight.shape[1:]), np.float32)
    gaps = _loops.sum_coverage(flat(weight), FULL_WEIGHT, np.ascontiguousarray(shares, np.float32), flat(sums))
    return Coverage(first, second, variance, frames, gaps)


def project_residuals(
    pixels: np.ndarray,
    weight: np.ndarray,
    loadings: np.ndarray,
    modes: np.ndarray,
    mixing: np.ndarray,
    clipping: Clipping = NO_CLIPPING,
) -> np.ndarray:
    """For each column k of `mixing`: Σ_j mixing[j, k] trust_j (pixels_j - prediction_j)."""
    sums = np.empty((mixing.shape[1], *pixels.shape[1:]), np.float32)
    mixing = np.pad(mixing, [(0, 0), (0, MOST_MODES - mixing.shape[1])])
    limits = clipping.contrast.ravel(), np.asarray(clipping.model_error, np.float32), clipping.sigmas
    _loops.project_residuals(
        flat(pixels), flat(weight), FULL_WEIGHT, loadings, flat(modes), mixing, *limits, flat(sums)
    )
    return sums


def subtract_gaps(
    sums: np.ndarray, weight: np.ndarray, gaps: np.ndarray, loadings: np.ndarray, modes: np.ndarray
) -> None:
    """sums[k] -= Σ_j loadings[j, k] (1 - trust_j) prediction_j."""
    _loops.subtract_gaps(flat(weight), FULL_WEIGHT, gaps, loadings, flat(modes), flat(sums))


def fill_gaps(
    pixels: np.ndarray,
    weight: np.ndarray,
    gaps: np.ndarray,
    loadings: np.ndarray,
    modes: np.ndarray,
    flux_scale: np.ndarray,
    floor: np.ndarray,
) -> None:
    """pixels_j = trust_j pixels_j + (1 - trust_j) max(prediction_j, flux_scale_j floor)."""
    _loops.fill_gaps(flat(pixels), flat(weight), FULL_WEIGHT, gaps, loadings, flat(modes), flux_scale, floor.ravel())
