"""One cell of the coadd: cut the frames out, clean them, and apply the formulas."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from propercoadd_cli.combine.batches import batches
from propercoadd_cli.combine.blank import BlankSky, blank_sky
from propercoadd_cli.combine.cutout import cut_out
from propercoadd_cli.combine.fill import fill_gaps
from propercoadd_cli.combine.finish import empty_cell, finished_cell
from propercoadd_cli.combine.formulas import ProperSum
from propercoadd_cli.combine.fourier import central_stamp
from propercoadd_cli.combine.job import Job
from propercoadd_cli.combine.outliers import mask_outliers
from propercoadd_cli.combine.regularization import safe_epsilon
from propercoadd_cli.combine.self_test import Findings
from propercoadd_cli.combine.sky_model import SkyModel
from propercoadd_cli.combine.stack import Coverage, Stack
from propercoadd_cli.compiled.fft import irfft2
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.coadd import CoaddCell


class Contribution(NamedTuple):
    layer: int
    information: float  # on a faint star, summed over its good pixels
    rejected: int  # pixels


class CellResult(NamedTuple):
    cell: CoaddCell
    contributions: list[Contribution]
    blank: BlankSky
    findings: Findings


def combine_cell(job: Job, box: Box, watch: Callable[[Stack], None] | None = None) -> CellResult:
    """The coadd on `box`. `watch` sees each batch of cleaned frames, for whoever wants other sums of them."""
    coadd, contributions, findings = None, [], Findings()
    for batch in batches(job.layers, box, job.plan.batch):
        stack = cut_out(job, batch, box, coadd)
        if stack is None:
            continue
        sky = SkyModel(stack)
        if job.reject:
            findings.note_rejections(stack, mask_outliers(stack, sky), box)
        coverage = fill_gaps(stack, sky)
        coadd = proper_coadd(stack, coverage, job.regularize, job.plan.psf_half)
        contributions += _contributions(stack)
        findings.note_stars(stack, coadd, job.stars_to_test.get(box, 0))
        if watch is not None:
            watch(stack)
        del sky  # or two would be in memory at once
    if coadd is None:
        return CellResult(empty_cell(box, job.plan), [], BlankSky(), findings)
    cell = finished_cell(coadd, job.plan)
    findings.note_troughs(cell, coadd, box)
    return CellResult(cell, contributions, blank_sky(cell), findings)


def proper_coadd(stack: Stack, coverage: Coverage, regularize: float, psf_half: int) -> Stack:
    """The coadd of a filled stack. It keeps one flux scale; its weight tells how the noise varies."""
    rows, columns = stack.shape
    total = ProperSum((rows, columns // 2 + 1), safe_epsilon(stack, regularize))
    for j in range(len(stack)):
        total.add(*stack.transforms(j))
    R_hat, P_R_hat, F_R = total.coadd()
    psf = central_stamp(P_R_hat, psf_half)
    return replace(
        stack,
        pixels=irfft2(R_hat)[None],
        weight=coverage.inverse_variance()[None],
        psf=psf[None] / psf.sum(),
        covariance=np.ones((1, 1, 1), np.float32),
        flux_scale=np.array([F_R * psf.sum()], np.float32),
        photon_noise=np.average(stack.photon_noise, weights=stack.information, keepdims=True),
        is_coadd=np.array([True]),
        layer=np.array([-1]),
        rejected=np.array([0]),
        extra_exposures=stack.extra_exposures + np.maximum(coverage.frames.astype(np.int32) - 1, 0),
    )


def _contributions(stack: Stack) -> list[Contribution]:
    areas = np.einsum("jyx->j", stack.weight[(slice(None), *stack.cell.slices)])
    rows = zip(stack.layer.tolist(), (stack.information * areas).tolist(), stack.rejected.tolist(), strict=True)
    return [Contribution(*row) for row in rows if row[0] >= 0]
