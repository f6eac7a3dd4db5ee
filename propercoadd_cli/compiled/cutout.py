"""Steps on one frame's window. Images are float32, and flags uint8 with the bits of MASK.

A pixel is unusable if it has one of the first two, for no data and for saturation.
"""

import numpy as np

from propercoadd_cli.compiled import _loops

_BRIDGE_REACH = 16  # pixels


def normalise(image: np.ndarray, flags: np.ndarray, sky: np.ndarray, sigma: float, saturation: float) -> int:
    """Flag what reaches `saturation`, and make the image (image - sky) / sigma. Returns the bits that any pixel has.

    One row of `sky` may stand for all.
    """
    _check(image, flags)
    return _loops.normalise_window(image, flags, sky, 1 / sigma, min(saturation, float(np.finfo(np.float32).max)))


def flag_spikes(
    image: np.ndarray,
    flags: np.ndarray,
    shoulders: np.ndarray,
    variance: float,
    photon_variance: float,
    sigmas: float,
    fringe_sigmas: float,
) -> int:
    """Reject the pixels that no light can explain, change their values, and count them.

    `shoulders` is the least that starlight gives two opposite neighbours, on average, over the pixel between them:
    along a row, a column, and the rising and falling diagonals. A pixel is hot if it is `sigmas` above what one pair
    allows, or all together; beside a hot one `fringe_sigmas` suffice. It is cold if `sigmas` below both zero and them.
    """
    _check(image, flags)
    shoulders = np.ascontiguousarray(shoulders, np.float32).reshape(4)
    return _loops.flag_spikes(image, flags, shoulders, variance, photon_variance, sigmas, fringe_sigmas)


def bridge(image: np.ndarray, flags: np.ndarray) -> None:
    """Give each unusable pixel the mean of the nearest usable one in each direction along its row and its column.

    They weigh 1 / distance². None beyond 16 pixels counts, and a zero stands at that distance, so wide gaps fade out.
    """
    _check(image, flags)
    _loops.bridge(image, flags, _BRIDGE_REACH)


def spread_flags(image: np.ndarray, flags: np.ndarray, reach: int, bright: float, bright_reach: int) -> np.ndarray:
    """For the square between each pixel and its upper right neighbour: the flags within `reach` of its corners.

    Those of unusable pixels beyond ±`bright` reach as far as `bright_reach`.
    """
    _check(image, flags)
    spread = np.zeros_like(flags)
    _loops.spread_flags(image, flags, reach, bright, bright_reach, spread)
    return spread


def apply_flags(flags: np.ndarray, weight: np.ndarray, mask: np.ndarray) -> None:
    """Add the flags to `mask`, and zero the weight of the unusable pixels."""
    _check(flags, weight, mask)
    _loops.apply_flags(flags, weight, mask)


def largest_nearby(image: np.ndarray, reach: int) -> np.ndarray:
    """scipy's maximum_filter for an image without NaN, many times as fast."""
    largest = np.empty(image.shape, np.float32)
    _loops.largest_nearby(np.ascontiguousarray(image, np.float32), reach, largest)
    return largest


def _check(first: np.ndarray, *others: np.ndarray) -> None:
    if any(other.shape != first.shape for other in others):
        raise ValueError(f"shapes differ: {[plane.shape for plane in (first, *others)]}")
