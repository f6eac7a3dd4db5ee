"""Flux scales and the output's zero point."""

from dataclasses import replace

import numpy as np
import pytest

from propercoadd_cli.errors import UnusableFrame
from propercoadd_cli.register.view import NO_STARS
from tests.register.fields import Sky, place, tan

TRANSPARENCIES = (0.8, 1.0, 0.3, 1.6, 0.5)
RATIOS = [t / TRANSPARENCIES[0] for t in TRANSPARENCIES]
REFERENCE_ZEROPOINT = 25 + 2.5 * np.log10(TRANSPARENCIES[0])


def stack(with_zeropoint=range(5), seed=0):
    sky = Sky(seed)
    return [sky.shoot(tan(7 * j), transparency=t, zeropoint=j in with_zeropoint) for j, t in enumerate(TRANSPARENCIES)]


def scales(layout):
    return [placement.flux_scale for placement in layout.placements]


def test_zero_points_are_used_as_given():
    layout = place(stack())
    assert scales(layout) == pytest.approx(RATIOS, rel=1e-9) and layout.zeropoint == pytest.approx(REFERENCE_ZEROPOINT)
    assert all(placement.warnings == () for placement in layout.placements)
    layout = place(stack(), zeropoint=25.0)
    assert scales(layout) == pytest.approx(TRANSPARENCIES, rel=1e-9) and layout.zeropoint == 25.0


def test_with_no_zero_point_the_stars_decide_and_the_option_declares_the_references():
    for zeropoint in (None, 23.0):
        layout = place(stack(()), zeropoint=zeropoint)
        assert scales(layout) == pytest.approx(RATIOS, rel=0.003) and scales(layout)[0] == 1
        assert layout.zeropoint == zeropoint
        assert layout.placements[2].origins["zeropoint"].startswith("measured on")


@pytest.mark.parametrize("with_zeropoint", [(3,), (1, 2, 4)])
def test_a_reference_without_a_zero_point_gets_one_from_the_others(with_zeropoint):
    layout = place(stack(with_zeropoint))
    assert scales(layout) == pytest.approx(RATIOS, rel=0.003)
    assert layout.zeropoint == pytest.approx(REFERENCE_ZEROPOINT, abs=0.003)


def test_relative_flux_scales_give_no_zero_point_and_can_be_tied_to_one():
    shots = [shot.stating(flux_scale=7 * shot.transparency) for shot in stack(())]
    layout = place(shots)
    assert scales(layout) == pytest.approx(RATIOS, rel=1e-9) and layout.zeropoint is None
    layout = place([*shots[:4], stack()[4]])
    assert scales(layout)[:4] == pytest.approx(RATIOS[:4], rel=1e-9)
    assert layout.zeropoint == pytest.approx(REFERENCE_ZEROPOINT, abs=0.003)


@pytest.mark.parametrize("wrong", [0, 2])
def test_a_wrong_zero_point_loses_to_the_stars_unless_it_is_the_users(wrong):
    shots = stack(range(4))
    shots[wrong] = shots[wrong].stating(zeropoint=shots[wrong].frame.zeropoint + 0.3)
    layout = place(shots)
    assert [bool(placement.warnings) for placement in layout.placements] == [j == wrong for j in range(5)]
    assert "0.30 mag fainter" in layout.placements[wrong].warnings[0]
    for found in (layout, place(shots, remeasure=("zeropoint",))):
        assert scales(found) == pytest.approx(RATIOS, rel=0.003)
        assert found.zeropoint == pytest.approx(REFERENCE_ZEROPOINT, abs=0.003)
    shots[wrong] = shots[wrong].stating(obeyed=frozenset({"zeropoint"}))
    layout = place(shots)
    assert "as asked" in layout.placements[wrong].warnings[0]
    assert scales(layout)[wrong] / scales(layout)[1] == pytest.approx(TRANSPARENCIES[wrong] * 10**0.12)
    assert scales(layout)[4] / scales(layout)[1] == pytest.approx(0.5, rel=0.003)


@pytest.mark.parametrize("count", [2, 4, 5])
def test_zero_points_that_scatter_set_no_weights(count):
    errors = 0.4, -0.6, 0.9, -0.2, 0.1
    shots = [shot.stating(zeropoint=shot.frame.zeropoint + error) for shot, error in zip(stack(), errors, strict=True)]
    layout = place(shots[:count])
    assert scales(layout) == pytest.approx(RATIOS[:count], rel=0.003)
    assert "No majority" in layout.warnings[0]


def test_a_shallow_frame_is_not_brightened_by_the_stars_that_noise_lifts_into_view():
    ratios = []
    for seed in range(12):
        sky = Sky(seed)
        sky.flux = 10 ** sky.rng.uniform(2.5, 3.7, len(sky.flux))
        shots = [sky.shoot(tan(), transparency=t, zeropoint=False) for t in (1.0, 0.1)]
        ratios.append(scales(place(shots))[1] / 0.1)
    assert np.mean(ratios) == pytest.approx(1, abs=0.008)


def test_variables_and_galaxies_do_not_pull_the_scales():
    sky = Sky(1)
    kind = sky.rng.uniform(size=len(sky.flux))
    # A galaxy's fitted flux grows with the seeing, all galaxies alike.
    galaxy_gain = np.where(kind < 0.25, sky.rng.uniform(0.05, 0.3, len(kind)), 0)
    shots = []
    for seeing, t in zip((0, 1, -0.5, 0.7, 0.2), TRANSPARENCIES, strict=True):
        factors = (1 + seeing * galaxy_gain) * np.exp((kind > 0.9) * sky.rng.normal(0, 0.3, len(kind)))
        shots.append(sky.shoot(tan(), transparency=t, zeropoint=False, factors=factors))
    assert scales(place(shots)) == pytest.approx(RATIOS, rel=0.004)
    assert scales(place(shots[:2])) == pytest.approx(RATIOS[:2], rel=0.004)


def test_the_deepest_frame_is_the_default_reference():
    for with_zeropoint in (range(5), ()):
        layout = place(stack(with_zeropoint), reference=None)
        assert layout.reference == "frame3.fits" and scales(layout)[3] == 1


def test_without_stars_exposure_times_are_assumed_aloud_but_only_in_a_stack_that_has_none():
    shots = stack(())
    bare = [replace(shot, measurement=replace(shot.measurement, stars=NO_STARS)) for shot in shots]
    layout = place([shot.stating(exposure_time=30.0 * (j + 1)) for j, shot in enumerate(bare)])
    assert scales(layout) == pytest.approx([1, 2, 3, 4, 5])
    assert any("in proportion to the exposure time" in warning for warning in layout.warnings)
    fault = place([*shots[:4], bare[4]]).placements[4]
    assert isinstance(fault, UnusableFrame) and "no zero point" in fault.reason and "--table" in fault.reason


def test_a_zero_point_from_before_the_clouds_is_caught_although_no_good_star_is_left():
    sky = Sky(0)
    sky.flux = np.minimum(sky.flux, sky.rng.uniform(1800, 3000, len(sky.flux)))
    shots = [sky.shoot(tan(3.3), transparency=0.06).stating(zeropoint=25.0), *(sky.shoot(tan(7 * j)) for j in range(4))]
    assert [bool(placement.warnings) for placement in place(shots).placements] == [True] + [False] * 4
    assert "mag fainter" in place(shots).placements[0].warnings[0]
    layout = place(shots, remeasure=("zeropoint",), zeropoint=25.0)
    assert scales(layout)[1:] == pytest.approx([1] * 4, abs=0.005) and scales(layout)[0] == pytest.approx(0.06, rel=0.1)
    honest = [shots[0].stating(zeropoint=25 + 2.5 * np.log10(0.06)), *shots[1:]]
    assert not any(placement.warnings for placement in place(honest).placements)


def test_remeasured_zero_points_take_the_level_of_the_majority_or_say_that_there_is_none():
    sky = Sky(3)
    shots = [sky.shoot(tan(7 * j)).stating(zeropoint=stated) for j, stated in enumerate((25.048, 25, 25, 25, 25))]
    layout = place(shots, remeasure=("zeropoint",), zeropoint=25.0)
    assert scales(layout) == pytest.approx([1] * 5, abs=0.003) and layout.warnings == ()
    two = place([shots[1], shots[2].stating(zeropoint=25.7)], remeasure=("zeropoint",))
    assert two.zeropoint == 25 and "rests on frame1.fits" in two.warnings[0]


def test_a_wrong_relative_scale_is_named_beside_a_zero_point():
    shots = [shot.stating(flux_scale=shot.transparency * (1 + (j == 2))) for j, shot in enumerate(stack(())[:4])]
    layout = place([*shots, stack()[4]])
    assert [bool(placement.warnings) for placement in layout.placements] == [j == 2 for j in range(5)]


@pytest.mark.parametrize("remeasure", [(), ("zeropoint",)])
def test_a_reference_in_another_filter_calibrates_nothing(remeasure):
    sky = Sky(2)
    red = sky.shoot(tan()).stating(filter="r", zeropoint=27.0)
    green = [sky.shoot(tan(7 * j), zeropoint=False).stating(filter="g") for j in range(3)]
    options = {"reference": 3, "stacked": [True] * 3 + [False], "remeasure": remeasure}
    layout = place([*green, red], **options)
    assert layout.zeropoint is None and "another filter" in layout.warnings[0]
    assert scales(layout)[:3] == pytest.approx([1] * 3, abs=0.003)
    layout = place([green[0].stating(zeropoint=24.5), *green[1:], red], **options)
    assert layout.zeropoint == 27 and scales(layout)[:3] == pytest.approx([0.1] * 3, rel=0.003)


def test_blank_frames_with_zero_points_do_not_displace_the_stack():
    sky = Sky(0)
    shots = [sky.shoot(tan(7 * j), transparency=1 + (j >= 4)).stating(wcs=None) for j in range(12)]
    shots[4:] = [replace(shot, measurement=replace(shot.measurement, stars=NO_STARS)) for shot in shots[4:]]
    placements = place(shots, reference=None).placements
    assert [isinstance(placement, UnusableFrame) for placement in placements] == [False] * 4 + [True] * 8
