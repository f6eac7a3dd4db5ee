"""The passes over a whole frame that its sky and noise rest on. Images are float32; flags are uint8, or None."""

import numpy as np

from propercoadd_cli.compiled import _loops

BLOCK = 4  # pixels a side: fits between the stars of a crowded field, and leaves 15 of 16 degrees of freedom
ROUNDING = 2e-7  # scatter below this share of the level is float32's, not the sky's


def summarise_blocks(image: np.ndarray, flags: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """Maps of the count, mean, standard deviation and peak of each block's unflagged pixels; 0 where it has none."""
    if len(shape) != 2 or any(BLOCK * blocks < side for blocks, side in zip(shape, image.shape, strict=True)):
        raise ValueError(f"{shape} blocks do not cover an image of shape {image.shape}")
    maps = np.zeros((4, *shape), np.float32)
    _loops.summarise_blocks(np.ascontiguousarray(image, np.float32), _flag_rows(flags, image), ROUNDING, maps)
    return maps


def normalise(image: np.ndarray, flags: np.ndarray | None, sky: np.ndarray, noise: np.ndarray) -> None:
    """In place, (image - sky) / noise, with NaN where that is flagged or absurd. A map may be one row for all."""
    _loops.normalise(image, _flag_rows(flags, image), _rows(sky, image, np.float32), _rows(noise, image, np.float32))


def sum_segments(image: np.ndarray, length: int, clip: float) -> np.ndarray:
    """Each column's sums over whole runs of `length` rows. Values are clipped to ±`clip`, and NaN counts as 0."""
    sums = np.zeros((len(image) // length, image.shape[1]), np.float32)
    _loops.sum_segments(image, length, clip, sums)
    return sums


def mask_sources(deviation: np.ndarray, threshold: float, reach: float, longest: float, blank: np.ndarray) -> None:
    """Clear `blank` around where `deviation`, smoothed by [1, 2, 1]², stands h > 1 times `threshold` sigmas high.

    The radius is reach * h ** (1 / 4), and at most `longest`.
    """
    if deviation.shape != blank.shape:
        raise ValueError(f"a mask of shape {blank.shape} for a map of shape {deviation.shape}")
    _loops.mask_sources(np.ascontiguousarray(deviation, np.float32), threshold, reach, longest, blank)


def _flag_rows(flags: np.ndarray | None, image: np.ndarray) -> np.ndarray:
    return np.zeros((1, image.shape[1]), np.uint8) if flags is None else _rows(flags, image, np.uint8)


def _rows(values: np.ndarray, image: np.ndarray, dtype: type) -> np.ndarray:
    if values.shape not in (image.shape, (1, image.shape[1])):
        raise ValueError(f"a map of shape {values.shape} for an image of shape {image.shape}")
    return np.ascontiguousarray(values, dtype)
