"""The tests that a run makes of its own coadd find each kind of fault, and leave a good stack alone."""

from dataclasses import replace

import numpy as np
import pytest

from propercoadd_cli.combine.cell import combine_cell
from propercoadd_cli.combine.cells import plan_cells
from propercoadd_cli.combine.job import Job
from propercoadd_cli.combine.plain_mean import plain_mean
from propercoadd_cli.combine.self_test import Findings, stars_to_test
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.options import DEFAULT_REGULARIZE
from propercoadd_cli.model.psf import PolynomialPsf
from tests.combine.skies import draw, stamp, warped_layer

SHAPE, FWHMS = (120, 400), (2.6, 3.0, 3.3, 3.6, 4.0, 3.1)
STARS = [(25.3 + 31.2 * k, 30.4 + 55 * (k % 2), 3000) for k in range(12)]


def layers(shifted=True):
    rng = np.random.default_rng(1)
    return [warped_layer(SHAPE, STARS, fwhm, np.eye(2), shifted * rng.uniform(-2, 2, 2), rng) for fwhm in FWHMS]


def quality_of(frames, reject=True):
    plan, findings = plan_cells(SHAPE, frames), Findings()
    job = Job(tuple(frames), plan, reject, DEFAULT_REGULARIZE, stars_to_test(plan.boxes))
    for box in plan.boxes:
        findings.add(combine_cell(job, box).findings)
    return findings.quality()


def test_a_good_stack_passes():
    quality = quality_of(layers())
    assert quality.stars == len(STARS) and quality.misfit < 0.01 and quality.disagreement < 0.005
    assert quality.verdict().startswith("good") and not quality.warnings()


def test_wrong_psfs_show_as_a_misfit():
    psfs = [PolynomialPsf.constant(stamp(0.7 * fwhm)).refined() for fwhm in FWHMS]
    quality = quality_of([replace(layer, psf=psf) for layer, psf in zip(layers(), psfs, strict=True)])
    assert quality.misfit > 0.15 and "misfit P_R" in quality.verdict()


def test_wrong_flux_scales_show_as_disagreement():
    frames = layers()
    for k, layer in enumerate(frames):
        layer.windows.image[:] *= 1 + 0.1 * (-1) ** k
    quality = quality_of(frames)
    assert quality.disagreement == pytest.approx(0.1, abs=0.01) and "between frames" in quality.verdict()


def test_a_trough_is_found_and_placed():
    frames = layers(shifted=False)
    for layer, fwhm in zip(frames, FWHMS, strict=True):
        layer.windows.image[:] -= draw(SHAPE, [(300, 58, 200)], fwhm)
    quality = quality_of(frames, reject=False)
    assert quality.trough < -15 and quality.trough_at == (301, 59) and "trough" in quality.verdict()


@pytest.mark.parametrize("change", [(310.4, 58.3, 300), (*STARS[9][:2], 9000)], ids=["asteroid", "flare"])
def test_rejected_point_sources_are_told(change):
    frames = layers(shifted=False)
    frames[2].windows.image[:] += draw(SHAPE, [change], FWHMS[2])
    quality = quality_of(frames)
    assert quality.rejected_stars == 1 and np.subtract(quality.rejected_star_at, 1) == pytest.approx(change[:2], abs=1)
    (warning,) = quality.warnings()
    assert "`subtract`" in warning and "--no-reject" in warning
    assert not quality_of(frames, reject=False).rejected_stars


def test_trails_and_cosmic_rays_are_not_point_sources():
    frames = layers(shifted=False)
    frames[1].windows.image[:] += draw(SHAPE, [(x, 50 + x / 25, 200) for x in range(400)], FWHMS[1])
    frames[3].windows.image[10:12, 100:103] += 300
    frames[4].windows.image[30:32, 25:27] += 400  # on a star
    assert not quality_of(frames).warnings()


def test_the_plain_mean_across_two_cells():
    frames, box = layers(shifted=False), Box(180, 228, 20, 68)
    mean = plain_mean(Job(tuple(frames), plan_cells(SHAPE, frames), True, DEFAULT_REGULARIZE), box)
    truth = sum(layer.windows.image[box.slices] for layer in frames) / np.sqrt(len(frames))
    np.testing.assert_allclose(mean, truth, atol=1e-3)
