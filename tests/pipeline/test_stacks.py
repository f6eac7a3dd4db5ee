"""Which frames go into which coadd."""

import numpy as np
import pytest
from astropy.io import fits

from propercoadd_cli import CoaddError, Options, Reading, coadd_files, read_coadd
from propercoadd_cli.pipeline.coadd import each_coadd
from propercoadd_cli.pipeline.exposures import alike_joined
from propercoadd_cli.pipeline.simulate import write_stack
from propercoadd_cli.simulate.stack import StackSpec
from tests.pipeline.stacks import coadd_of


@pytest.fixture
def frames(tmp_path):
    return write_stack(tmp_path / "frames", StackSpec(frames=4, shape=(110, 130)))


def test_mixed_filters_are_refused_grouped_or_asked_for(frames, tmp_path):
    fits.setval(frames[3], "FILTER", value="../g'")
    with pytest.raises(CoaddError, match=r"different filters.*frame003.*\n.*--group-by FILTER"):
        coadd_files(frames, tmp_path / "out.fits")
    with pytest.raises(CoaddError, match=r"Put \{FILTER\} into it"):
        coadd_files(frames, tmp_path / "out.fits", Options(group_by=("FILTER",)))

    summaries = coadd_files(frames, tmp_path / "stack-{FILTER}.fits", Options(group_by=("FILTER",)))
    assert {s.output.name: len(read_coadd(s.output).inputs) for s in summaries} == {
        "stack-r.fits": 3,
        "stack-_._g_.fits": 1,
    }
    assert "Filters are mixed" in coadd_of(frames, tmp_path / "out.fits", mix_filters=True).warnings[0]


def test_all_bad_frames_are_listed_or_skipped_and_recorded(frames, tmp_path):
    good = coadd_of(frames[:2], tmp_path / "good.fits")
    for frame in frames[2:]:
        with fits.open(frame, mode="update") as hdus:
            hdus[0].data[:] = 7
    with pytest.raises(CoaddError, match=r"(?s)frame002.fits: .*frame003.fits: .*--skip-bad"):
        coadd_files(frames, tmp_path / "out.fits")
    skipped = coadd_of([*frames, tmp_path / "missing.fits"], tmp_path / "out.fits", skip_bad=True)
    assert [(row.used, bool(row.reason)) for row in skipped.inputs] == [(True, False)] * 2 + [(False, True)] * 3
    assert fits.getval(tmp_path / "out.fits", "NCOMBINE") == 2
    np.testing.assert_array_equal(skipped.r, good.r)
    with pytest.raises(CoaddError, match="No usable frame is left"):
        coadd_files(frames[2:], tmp_path / "none.fits", Options(skip_bad=True))


def test_a_reference_outside_the_stack_gives_only_grid_and_unit(frames, tmp_path):
    coadd = coadd_of(frames[1:], tmp_path / "out.fits", reference=frames[0], footprint="reference")
    assert (coadd.r.shape, len(coadd.inputs), coadd.nframes.max()) == ((110, 130), 3, 3)
    assert coadd.zeropoint == pytest.approx(fits.getval(frames[0], "MAGZP"))


def test_a_wrong_variance_is_overruled_in_a_file_and_shows_in_the_noise_from_a_table(frames, tmp_path):
    variances = [fits.getval(frame, "SKYVAR") / 1.5 for frame in frames]
    for frame, variance in zip(frames, variances, strict=True):
        fits.setval(frame, "SKYVAR", value=variance)
    coadd = coadd_of(frames, tmp_path / "out.fits")
    assert coadd.noise == pytest.approx(1, abs=0.04) and "the measured one is used" in coadd.warnings[0]
    (table := tmp_path / "table.csv").write_text(
        "frame,variance\n" + "".join(f"{frame},{variance}\n" for frame, variance in zip(frames, variances, strict=True))
    )
    coadd = coadd_of(frames, tmp_path / "obeyed.fits", reading=Reading(table=table))
    assert coadd.noise == pytest.approx(1.5**0.5, abs=0.04)
    assert "The noise of R is 1.2" in coadd.warnings[-1]


@pytest.mark.parametrize("bad", [{"align": "sky"}, {"regularize": -1}, {"remeasure": ("seeing",)}, {"threads": 0}])
def test_options_from_a_program_are_checked(bad):
    with pytest.raises(CoaddError, match=f"Option {next(iter(bad))} cannot be"):
        Options(**bad)


def test_an_earlier_coadd_that_is_left_out_draws_a_warning(frames, tmp_path):
    others = write_stack(tmp_path / "others", StackSpec(frames=3, shape=(110, 130), seed=5))
    for frame in others:
        fits.setval(frame, "CRVAL2", value=-60.0)
    coadd_files(others, tmp_path / "elsewhere.fits")
    coadd = coadd_of([*frames, tmp_path / "elsewhere.fits"], tmp_path / "out.fits", skip_bad=True)
    assert any("elsewhere.fits: left out" in warning for warning in coadd.warnings)


def test_a_frame_that_lends_its_psf_stays_in_the_stack(frames, tmp_path):
    table = tmp_path / "frames.csv"
    table.write_text(f"frame,psf\n{frames[1]},{frames[0]}[PSF]\n")
    coadd = coadd_of(frames, tmp_path / "out.fits", reading=Reading(table=table))
    assert [row.used for row in coadd.inputs] == [True] * 4


def test_a_group_is_reported_before_a_later_one_fails(frames, tmp_path):
    fits.setval(frames[3], "FILTER", value="g")
    names = [*map(str, frames), str(frames[3])]
    written = each_coadd(names, str(tmp_path / "{FILTER}.fits"), Options(group_by=("FILTER",)), "", None, ())
    assert next(written).output.name == "r.fits"
    with pytest.raises(CoaddError, match="count twice"):
        next(written)


def test_joined_warnings_tell_the_worst_figure():
    (line,) = alike_joined((f"f{j}", f"is {miss} mag off at 5 sigma.") for j, miss in enumerate((0.07, 0.06, 12.5, 2)))
    assert line == "f0: is 0.07 mag off at 5 sigma. The like holds for 3 more frames, with figures from 0.06 to 12.5."
