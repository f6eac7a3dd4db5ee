"""A plain weighted mean of the cleaned frames, to hold beside the coadd."""

import numpy as np

from propercoadd_cli.combine.cell import combine_cell
from propercoadd_cli.combine.job import Job
from propercoadd_cli.combine.stack import Stack
from propercoadd_cli.model.box import Box


def plain_mean(job: Job, box: Box) -> np.ndarray:
    """On a small box, with weights F / σ², in units of its noise. NaN where no frame has a good pixel.

    Frames that the coadd does not resample are moved by whole pixels only.
    """
    sums = np.zeros((2, *box.shape))
    for part in map(box.overlap, job.plan.boxes):

        def add(stack: Stack, part: Box = part) -> None:
            for j in np.flatnonzero(stack.layer >= 0):
                weight = stack.flux_scale[j] * stack.weight[j][stack.cell.slices]
                sums[0][part.within(box)] += weight * stack.pixels[j][stack.cell.slices]
                sums[1][part.within(box)] += weight * stack.flux_scale[j]

        if not part.is_empty:
            combine_cell(job, part, add)
    return sums[0] / np.sqrt(np.where(sums[1] > 0, sums[1], np.nan))
