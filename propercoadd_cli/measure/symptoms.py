"""Faults of a frame that cannot be mended here, and are named."""

from collections.abc import Iterator

import numpy as np

from propercoadd_cli.measure.blocks import median
from propercoadd_cli.model.frame import Pixels
from propercoadd_cli.model.options import Reading

QUICK_SIDE, FULL_SIDE = 32, 256  # of the lattices that are sampled
NOTABLE_FLOOR = 0.02  # of the pixels: a sky two sigmas above the floor, which costs faint stars 2% of their flux
MOSAIC_SIGMAS = 0.5  # of the noise, between the pixels of a 2 x 2 cell


def symptoms(pixels: Pixels, noise: float, reading: Reading) -> Iterator[str]:
    if share := clipped_share(pixels):
        yield (
            f"its sky is clipped: {share:.0%} of the pixels lie at the lowest value, so faint stars come out too faint "
            "and the noise too low. Calibrate it again with a pedestal, or into floating-point numbers"
        )
    if not reading.monochrome and is_mosaic(pixels.image, noise):
        yield (
            "its pixels repeat in cells of 2 x 2, as a raw Bayer mosaic's do, although no keyword says so. Its colours "
            "are mixed and its noise overstated: split it into its colours and coadd each, or give --monochrome"
        )


def clipped_share(pixels: Pixels) -> float:
    """The share of the pixels that are piled up at a floor, or 0.

    A few photons a pixel also leave many zeros. But where their zeros outnumber the ones, those are over twice as
    many as the twos, while the values just above a floor are all about equally common.
    """
    for side in (QUICK_SIDE, FULL_SIDE):
        lattice = tuple(slice(None, None, length // side | 1) for length in pixels.image.shape)
        values = pixels.image[lattice] if pixels.flags is None else pixels.image[lattice][pixels.flags[lattice] == 0]
        above = (values - np.float64(values.min(initial=np.inf))).ravel()
        floor = above.size - np.count_nonzero(above)
        if not NOTABLE_FLOOR * above.size < floor < above.size:
            return 0.0
    step = np.quantile(above[above > 0], NOTABLE_FLOOR / 2, method="higher")
    first, second = np.histogram(above, step * np.array([0.5, 1.5, 2.5]))[0]
    return floor / above.size if floor > 1.5 * first and second > 0.6 * first else 0.0


def is_mosaic(image: np.ndarray, noise: float) -> bool:
    """Whether the sky differs within cells of 2 x 2 along both axes; odd rows or columns alone are the readout's."""
    down, across = (2 * max(length // (2 * QUICK_SIDE), 1) for length in image.shape)
    rows, columns = (length // 2 * 2 for length in image.shape)
    a, b, c, d = (image[y:rows:down, x:columns:across].astype(float) for y, x in np.ndindex(2, 2))
    # Five errors of a median of differences.
    limit = (MOSAIC_SIGMAS + 5 * 1.8 / a.size**0.5) * noise
    return all(max(abs(median(one)), abs(median(other))) > limit for one, other in ((a - b, c - d), (a - c, b - d)))
