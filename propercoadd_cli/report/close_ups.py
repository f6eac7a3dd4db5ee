"""The places where a coadd's faults show first: its brightest stars, and a faint field."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddRecord
from propercoadd_cli.model.psf import fwhm

STARS = 4
SIDE_FWHMS, LEAST_SIDE = 14, 48
FAINT_PEAK = 6.0  # sigma; the faint field is the one whose highest pixel is nearest to this
DEEP = 0.9  # of the median F_R
PART = 512, 4096  # rows and columns read at a time, roughly

# The named planes within a box.
Read = Callable[[Box, Sequence[str]], list[np.ndarray]]


def parts(whole: Box, block: int) -> Iterator[Box]:
    """Boxes to read one by one. Their sides are multiples of `block`, but at the far edges."""
    rows, columns = (-(-side // block) * block for side in PART)
    for y in range(0, whole.y1, rows):
        for x in range(0, whole.x1, columns):
            yield Box(x, x + columns, y, y + rows).overlap(whole)


def choose_places(record: CoaddRecord, read: Read) -> list[Box]:
    """Up to STARS boxes around the highest peaks of R, and last the faint field."""
    whole, half = Box.of(record.shape), max(round(SIDE_FWHMS * fwhm(record.p_r)), LEAST_SIDE) // 2
    peaks: list[tuple[float, int, int]] = []
    fields: list[tuple[tuple[bool, float], Box]] = []
    for part in parts(whole, 2 * half):
        r, f_r = read(part, ("R", "F_R"))
        for y in range(part.y0, part.y1, 2 * half):
            for x in range(part.x0, part.x1, 2 * half):
                block = Box(x, x + 2 * half, y, y + 2 * half).overlap(whole)
                pixels = r[block.within(part)]
                row, column = divmod(int(pixels.argmax()), pixels.shape[1])
                peaks.append((float(pixels[row, column]), x + column, y + row))
                is_poor = min(block.shape) < 2 * half or f_r[block.within(part)].mean() < DEEP * record.median_f_r
                fields.append(((bool(is_poor), abs(peaks[-1][0] - FAINT_PEAK)), block))
        # A star lies on four blocks at most.
        peaks, fields = sorted(peaks, reverse=True)[: 4 * STARS], [min(fields)]
    boxes: list[Box] = []
    for _, x, y in peaks:
        if all(box.overlap(Box(x, x + 1, y, y + 1)).is_empty for box in boxes):
            boxes.append(Box(x, x + 1, y, y + 1).grown(half).overlap(whole))
    return [*boxes[:STARS], fields[0][1]]
