"""A coadd is a frame like any other."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from propercoadd_cli import CoaddError, MaskBit, Options, coadd_files
from propercoadd_cli.model.box import Box
from propercoadd_cli.model.psf import nearest_cell
from propercoadd_cli.pipeline.simulate import write_stack
from propercoadd_cli.simulate.stack import StackSpec, simulate_stack
from tests.combine.skies import significance
from tests.pipeline.stacks import coadd_of, fluxes

SPEC = StackSpec(frames=6, shape=(170, 190), rotation=2, dither=12, cosmic_rays=8, star_spacing=20, source_noise=False)


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    return write_stack(tmp_path_factory.mktemp("stack"), SPEC)


@pytest.fixture(scope="module")
def earlier(frames):
    path = frames[0].parent.parent / "earlier.fits"
    coadd_files(frames[:-1], path)
    return path


def test_a_coadd_plus_one_frame_with_cosmic_rays_is_the_coadd_of_all(frames, earlier, tmp_path):
    grid = {"reference": frames[0], "footprint": "reference"}
    whole = coadd_of(frames, tmp_path / "whole.fits", **grid)
    joined = coadd_of([earlier, frames[-1]], tmp_path / "joined.fits", **grid)
    core = np.s_[20:-20, 20:-20]
    depths = [np.median(coadd.f_r[core]) * np.linalg.norm(coadd.p_r) for coadd in (joined, whole)]
    assert depths[0] == pytest.approx(depths[1], rel=0.005)
    blank = abs(significance(whole)[core]) < 4
    assert abs(significance(joined) - significance(whole))[core][blank].max() < 1.5
    assert np.mean(joined.nframes[core] == whole.nframes[core]) > 0.95

    assert [row.path for row in joined.inputs] == [str(frame) for frame in frames]
    assert [row.via for row in joined.inputs] == [str(earlier)] * 5 + [""]
    assert joined.inputs[-1].rejected == pytest.approx(whole.inputs[-1].rejected, rel=0.2)
    for field in ("share", "flux_scale", "fwhm"):
        ours, theirs = ([getattr(row, field) for row in coadd.inputs] for coadd in (joined, whole))
        assert ours == pytest.approx(theirs, rel=0.1 if field == "share" else 0.002)
    y, x = np.argwhere(whole.nframes == len(frames)).T[:, :, None]  # a cell cut off at the edge has other frames
    ours, theirs = (coadd.psfs.photon_noise[nearest_cell(coadd.psfs.boxes, x, y)] for coadd in (joined, whole))
    assert ours == pytest.approx(theirs, rel=0.03)
    assert not joined.warnings


def test_an_exposure_given_twice_is_named(frames, earlier, tmp_path):
    copy = shutil.copy(frames[1], tmp_path / "renamed.fits")
    with pytest.raises(CoaddError, match=r"renamed.fits: is the same exposure as .*frame001.fits"):
        coadd_files([*frames, copy], tmp_path / "out.fits")
    with pytest.raises(
        CoaddError, match=r"renamed.fits: is the same exposure as .*frame001.fits inside .*earlier.fits"
    ):
        coadd_files([copy, earlier], tmp_path / "out.fits")
    coadd_files(frames[4:], tmp_path / "late.fits")
    with pytest.raises(CoaddError, match=r"late.fits: holds .*frame004.fits, which is the same exposure"):
        coadd_files([earlier, tmp_path / "late.fits"], tmp_path / "out.fits", Options(skip_bad=True))
    assert not (tmp_path / "out.fits").exists()

    [summary] = coadd_files([earlier, *frames], tmp_path / "out.fits", Options(skip_bad=True))
    assert sorted(row.path for row in summary.inputs if row.used) == [str(frame) for frame in frames]


@pytest.mark.parametrize("count", [1, 2])
def test_one_frame_or_two_is_a_stack(tmp_path, count):
    spec = replace(SPEC, frames=count, cosmic_rays=0, flux=(3e4, 1e5), star_density=400)
    coadd = coadd_of(write_stack(tmp_path, spec), tmp_path / "out.fits")
    truth = simulate_stack(spec).truth
    assert np.median(fluxes(coadd, truth, truth.flux > 1e4)[0]) == pytest.approx(1, abs=0.004)
    assert coadd.noise == pytest.approx(1, abs=0.03)
    assert not (coadd.mask & MaskBit.REJECTED).any()
    assert ["rejection needs 3 exposures" in warning for warning in coadd.warnings] == [True]


@pytest.mark.parametrize(("count", "reject", "is_told"), [(3, True, True), (3, False, False), (9, True, False)])
def test_a_mosaic_too_shallow_for_rejection_is_told_of(tmp_path, count, reject, is_told):
    spec = StackSpec(frames=count, shape=(120, 120), tiles=(1, 3), tile_overlap=0.55, dither=1)
    coadd = coadd_of(write_stack(tmp_path, spec), tmp_path / "out.fits", align="wcs", reject=reject)
    share = np.mean(coadd.nframes[coadd.nframes > 0] < 3)
    told = [f"stay in {share:.0%} of the covered area" in text for text in coadd.warnings if "Cosmic rays" in text]
    assert told == [True] * is_told


def test_faint_stars_keep_their_flux_where_only_a_blurred_frame_reaches(tmp_path):
    """Also when that coadd, with its cells of unlike PSFs, goes into another."""
    faint = {"flux": (1500, 1501), "star_density": 1500, "star_spacing": 20, "source_noise": False}
    spec = StackSpec(frames=3, shape=(240, 240), tiles=(1, 3), tile_overlap=0.55, fwhm=(2.3, 6), seed=2, **faint)
    frames, truth = write_stack(tmp_path, spec), simulate_stack(spec).truth
    first = coadd_of(frames[:2], tmp_path / "first.fits", align="wcs")
    second = coadd_of([tmp_path / "first.fits", frames[2]], tmp_path / "second.fits", align="wcs")
    for coadd in (first, second):
        ratio, error = fluxes(coadd, truth, truth.flux > 0)
        assert len(ratio) > 40
        assert np.sqrt(np.mean(((ratio - 1) / error) ** 2)) < 1.2
        assert ratio.mean() == pytest.approx(1, abs=0.02)


def information(coadd):
    """Each pixel's squared signal-to-noise ratio for a unit star."""
    squares = coadd.f_r.astype(float) ** 2
    for box, stamp in zip(coadd.psfs.boxes, coadd.psfs.planes, strict=True):
        squares[Box(*box).slices] *= np.sum(stamp**2)
    return squares


@pytest.mark.parametrize("seed", [2, 4, 6])
def test_joined_coadds_keep_their_depth_on_narrow_cells_at_the_edge(tmp_path, seed):
    spec = StackSpec(frames=6, shape=(240, 240), dither=25, fwhm=(2.3, 6), seed=seed)
    frames = write_stack(tmp_path / "frames", spec)
    grid = {"reference": frames[0], "footprint": "reference"}
    paths = [tmp_path / "even.fits", tmp_path / "odd.fits"]
    halves = [coadd_of(frames[k::2], path, **grid) for k, path in enumerate(paths)]
    assert any(len(half.psfs.boxes) > 1 for half in halves)
    joined = coadd_of(paths, tmp_path / "joined.fits", reference=paths[0], footprint="reference")
    kept = information(joined) / sum(map(information, halves))
    assert np.percentile(kept, 10) > 0.95
    assert np.percentile(kept, 2) > 0.8  # F_R owns up to the noise of reshaping a sliver's stars to P_R
