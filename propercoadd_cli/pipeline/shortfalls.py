"""Warnings of what the method cannot do for these frames."""

import numpy as np

from propercoadd_cli.combine.cells import USUAL_SIDE
from propercoadd_cli.combine.spikes import faintest_spike
from propercoadd_cli.combine.tally import Tally
from propercoadd_cli.compiled.outliers import LEAST_EXPOSURES
from propercoadd_cli.model.box import Box
from propercoadd_cli.pipeline.exposures import alike_joined
from propercoadd_cli.pipeline.measure import MeasuredStack, Member

_UNDERSAMPLED = 1.7  # FWHM with the pixel's own width; above it, resampling leaves fringes of under 1% of a star's peak
_NOTABLE_STRAY = 0.2  # pixels off the output's, within a cell
_NOTABLE_SPIKE = 20.0  # sigma; three times what a sampled PSF allows
_NOTABLE_UNTESTED = 0.5  # of the area; every dithered stack has a thin border of partial coverage


def rejection_warnings(measured: MeasuredStack, tally: Tally, used: int) -> list[str]:
    warnings = []
    stay = "Cosmic rays as wide as a star, and trails, stay in"
    needs = f"their rejection needs {LEAST_EXPOSURES} exposures"
    if used < LEAST_EXPOSURES:
        warnings.append(f"{stay}: {needs}, not {used}.")
    elif tally.untested_share > _NOTABLE_UNTESTED:
        warnings.append(
            f"{stay} {tally.untested_share:.0%} of the covered area: {needs} at a pixel. NFRAMES shows where there "
            "are fewer."
        )
    layers = [member.layer() for member in measured.usable if member.frame and not member.frame.is_coadd]
    limits = [faintest_spike(layer.psf.at(*Box.of(layer.shape).centre)) for layer in layers]
    if limits and (limit := np.median(limits)) > _NOTABLE_SPIKE:
        warnings.append(
            f"The PSF is too sharp to tell hot pixels of under {limit:.3g} sigma from stars in one frame. They go "
            f"only where {LEAST_EXPOSURES} or more dithered exposures overlap."
        )
    return warnings


def sampling_warnings(measured: MeasuredStack) -> list[str]:
    names = [member.name for member in measured.usable if _is_aliased(member)]
    text = (
        "undersampled, and resampled since it is turned or an earlier coadd: bright stars may get dark fringes of up "
        "to 5% of their peak, and fluxes may be off by up to 4%."
    )
    return alike_joined((name, text) for name in names)


def _is_aliased(member: Member) -> bool:
    assert member.frame and member.measured and member.placement
    warp, side = member.placement.warp, max(member.frame.shape)
    stray = abs(warp.matrix - warp.matrix.round()).max() * min(side, USUAL_SIDE)
    if member.frame.is_coadd:
        stray += abs(warp.offset - warp.offset.round()).max()
    return member.measured.measurement.fwhm < _UNDERSAMPLED and stray > _NOTABLE_STRAY
