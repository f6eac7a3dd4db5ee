"""Frames find their place on the stars, whatever their headers say."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from propercoadd_cli.errors import CoaddError, UnusableFrame
from propercoadd_cli.register.group import Group
from propercoadd_cli.register.pairing import chance, pair_up, poisson_tail
from propercoadd_cli.register.transform import Transform
from propercoadd_cli.register.view import NO_STARS, View
from tests.register.fields import SHAPE, Sky, place, tan, warp_error, worst_error


def without_wcs(shots):
    return [shot.stating(wcs=None) for shot in shots]


def starless(shot):
    return replace(shot, measurement=replace(shot.measurement, stars=NO_STARS))


def hot_pixels(count, seed=5):
    rng = np.random.default_rng(seed)
    return rng.integers(5, SHAPE[1] - 5, count) + 1j * rng.integers(5, SHAPE[0] - 5, count)


def test_right_headers_are_kept_exactly():
    sky = Sky()
    shifts = sky.rng.uniform(-40, 40, (40, 2)) @ [1, 1j]
    layout = place([sky.shoot(tan(shift)) for shift in (0j, *shifts)], footprint="reference")
    assert layout.warnings == ()
    for placement, shift in zip(layout.placements[1:], shifts, strict=True):
        assert np.array_equal(placement.warp.matrix, np.eye(2)) and placement.warp.bend is None
        assert placement.warp.offset == pytest.approx([-shift.real, -shift.imag], abs=0.0016)
        assert placement.offset == pytest.approx((shift.real, shift.imag), abs=1e-5)
        assert "confirmed" in placement.origins["alignment"] and placement.warnings == ()


@pytest.mark.parametrize(
    ("stated", "model"),
    [
        (tan(20.03), "shift"),
        (tan(22.5 - 1j), "shift"),
        (tan(20.3, angle=0.02), "similarity"),
        (tan(17, angle=0.5, scale=1.004), "similarity"),
        (tan(20, distortion=1.5), "polynomial of degree 3"),
    ],
)
def test_a_header_that_is_off_is_mended_by_the_simplest_model(stated, model):
    sky = Sky(1)
    shots = [sky.shoot(tan()), sky.shoot(tan(20)).stating(wcs=stated)]
    layout = place(shots)
    assert layout.placements[1].origins["alignment"].endswith(f"({model})")
    assert worst_error(layout, shots) < (0.15 if "polynomial" in model else 0.02)
    assert model != "shift" or np.array_equal(layout.placements[1].warp.matrix, np.eye(2))


@pytest.mark.parametrize("seed", range(3))
def test_any_shift_turn_parity_and_scale_is_found_among_spurious_sources(seed):
    sky = Sky(seed, per_frame=150)
    rng = sky.rng
    truths = [tan()] + [
        tan(complex(*rng.uniform(-250, 250, 2)), rng.uniform(0, 360), 2 ** rng.uniform(-0.7, 1), mirrored)
        for mirrored in (False, True, False, True)
    ]
    shots = [sky.shoot(truth, spurious=150) for truth in truths]
    layout = place(without_wcs(shots), footprint="reference")
    assert layout.grid.wcs is None
    assert worst_error(layout, shots, truths[0]) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_small_turn_is_not_taken_for_a_shift_that_fits_one_corner(seed):
    sky = Sky(seed, per_frame=200)
    rng = sky.rng
    truths = [tan()] + [tan(complex(*rng.uniform(-20, 20, 2)), rng.uniform(-3, 3)) for _ in range(12)]
    shots = [sky.shoot(truth, spurious=20) for truth in truths]
    for stated in (None, tan()):
        layout = place([shot.stating(wcs=stated) for shot in shots], footprint="reference")
        assert worst_error(layout, shots, truths[0]) < 0.05


def test_shifts_flips_and_quarter_turns_without_wcs_come_out_whole():
    sky = Sky(2)
    truths = [tan(), tan(10.3, 180), tan(-7.6j, 90), tan(3.2, mirrored=True)]
    layout = place(without_wcs([sky.shoot(truth) for truth in truths]))
    matrices = [placement.warp.matrix.tolist() for placement in layout.placements]
    assert matrices == [[[1, 0], [0, 1]], [[-1, 0], [0, -1]], [[0, 1], [-1, 0]], [[-1, 0], [0, 1]]]
    assert [abs(placement.rotation) for placement in layout.placements] == [0, 180, 90, 0]
    assert layout.placements[2].rotation == 90 and "mirrored" in layout.placements[3].origins["alignment"]


@pytest.mark.parametrize("seed", range(5))
def test_five_stars_are_enough(seed):
    sky = Sky(seed, per_frame=5, reach=300)
    x, y = sky.rng.uniform(200, 600, (2, 5))
    (sky.ra, sky.dec), sky.flux = tan().pixel_to_world_values(x, y), np.geomspace(600, 2e4, 5)
    shots = [sky.shoot(truth, spurious=3) for truth in (tan(), tan(90 + 40j, 171))]
    assert worst_error(place(without_wcs(shots), footprint="reference"), shots, tan()) < 0.6


def test_a_crowded_cluster_matches_and_another_cluster_does_not():
    def cluster(seed):
        sky = Sky(seed, per_frame=600)
        x, y = sky.rng.normal(0, 90, (2, len(sky.flux))) + [[500], [400]]
        sky.ra, sky.dec = tan().pixel_to_world_values(x, y)
        return sky

    sky = cluster(0)
    shots = [sky.shoot(tan()), sky.shoot(tan(60, 40)), cluster(1).shoot(tan())]
    for stack in (shots, without_wcs(shots)):
        layout = place(stack, footprint="reference")
        assert warp_error(layout.placements[1], shots[1], tan()) < 0.05
        assert isinstance(layout.placements[2], UnusableFrame)


@pytest.mark.parametrize("width", [30, 90, 1000])
def test_the_stated_chance_of_a_false_match_is_no_less_than_the_true_one(width):
    def view(seed):
        sky = Sky(seed, per_frame=150)
        x, y = sky.rng.normal(0, width, (2, len(sky.flux))) + [[500], [400]]
        sky.ra, sky.dec = tan().pixel_to_world_values(x, y)
        return View(SHAPE, Transform.nominal(SHAPE), sky.shoot(tan()).measurement.stars)

    first, *others = map(view, range(41))
    catalogue = Group([first], 0, [0], "auto").catalogue
    chances = np.array([chance(other, pair_up(other, other.header, catalogue), 0) for other in others])
    assert chances.min() > 0.002 and np.mean(chances < 0.2) <= 0.2


@pytest.mark.parametrize("count", [4, 10, 40, 300])
def test_unrelated_fields_never_match(count):
    sky = Sky(0, per_frame=count)
    strangers = [Sky(seed, per_frame=count).shoot(tan()) for seed in range(1, 5)]
    layout = place(without_wcs([sky.shoot(tan()), *strangers]), reference=None)
    assert sum(isinstance(placement, UnusableFrame) for placement in layout.placements) == 4


@pytest.mark.parametrize("stated", [None, tan()], ids=["no WCS", "copied WCS"])
def test_hot_pixels_that_outnumber_the_stars_do_not_hold_frames_still(stated):
    sky = Sky(3, per_frame=25)
    truths = [tan(), tan(6.4 - 3j), tan(130 + 20j), tan(12, 180), tan(-2.2)]
    shots = [sky.shoot(truth, hot=hot_pixels(120)).stating(wcs=stated) for truth in truths]
    assert worst_error(place(shots, footprint="reference"), shots, tan()) < 0.2


@pytest.mark.parametrize("stated", [None, tan()], ids=["no WCS", "copied WCS"])
def test_a_frame_that_shares_only_hot_pixels_is_refused_with_its_star_count(stated):
    sky, hot = Sky(3, per_frame=25), hot_pixels(120)
    shots = [sky.shoot(tan(), hot=hot), sky.shoot(tan(9), hot=hot)]
    shots += [sky.shoot(tan(20), hot=hot, transparency=1e-4), Sky(4, per_frame=25).shoot(tan(), hot=hot)]
    layout = place([shot.stating(wcs=stated) for shot in shots])
    for fault, shot in zip(layout.placements[2:], shots[2:], strict=True):
        assert isinstance(fault, UnusableFrame) and f"{len(shot.measurement.stars)} stars" in fault.reason


def test_hot_pixels_do_not_dilute_a_shift_of_one_pixel_or_the_flux_scale():
    sky, hot = Sky(3, per_frame=30), hot_pixels(60)
    shots = [sky.shoot(tan(s), hot=hot, transparency=t, zeropoint=False) for s, t in ((0j, 1), (0.9, 0.6), (0j, 0.5))]
    layout = place(shots)
    assert worst_error(layout, shots) < 0.05
    assert [placement.flux_scale for placement in layout.placements] == pytest.approx([1, 0.6, 0.5], rel=0.02)


def test_hot_pixels_alone_overrule_no_header_and_pass_without_one_only_aloud():
    sky, hot = Sky(per_frame=0), hot_pixels(40)
    shots = [sky.shoot(tan(shift), hot=hot) for shift in (0j, 1.2, 25)]
    _, near, far = place(shots, footprint="reference").placements
    assert near.warp.offset == pytest.approx([-1.2, 0]) and isinstance(far, UnusableFrame)
    assert "may be hot pixels" in place(without_wcs(shots)).placements[1].warnings[0]


def test_wide_stars_on_the_centres_of_pixels_are_no_hot_pixels():
    sky, places = Sky(per_frame=0), hot_pixels(40)
    shots = [sky.shoot(tan(), hot=places).stating(wcs=tan(shift)) for shift in (0j, 3.0)]
    shots = [replace(shot, measurement=replace(shot.measurement, fwhm=4.0)) for shot in shots]
    for stack in (shots, without_wcs(shots)):
        second = place(stack, footprint="reference").placements[1]
        assert second.warp.offset == pytest.approx([0, 0], abs=0.02) and not second.warnings


def test_frames_that_truly_have_no_shift_are_matched_so():
    sky = Sky(4)
    layout = place(without_wcs([sky.shoot(tan(), spurious=30, transparency=t) for t in (1, 0.2, 1.5)]))
    assert layout.grid.shape == SHAPE
    assert all(not placement.warp.offset.any() for placement in layout.placements)


def test_distortion_is_measured_where_no_header_tells_of_it():
    sky = Sky(5)
    shots = [sky.shoot(tan()), sky.shoot(tan(30, 10, distortion=5))]
    layout = place(without_wcs(shots), footprint="reference")
    assert warp_error(layout.placements[1], shots[1], tan()) < 0.2


@pytest.mark.parametrize("stated", [None, tan(1000 + 300j, 20)], ids=["none", "wrong"])
def test_the_majority_gives_the_wcs_that_the_reference_lacks(stated):
    sky = Sky(6)
    shots = [sky.shoot(tan(shift)) for shift in (0j, 10.5, 20j, -31.2)]
    shots[0] = shots[0].stating(wcs=stated)
    layout = place(shots, footprint="reference")
    assert layout.reference == "frame0.fits" and layout.warnings == ()
    assert worst_error(layout, shots) < 0.02
    assert not layout.placements[0].warp.offset.any()
    assert any("WCS is given, but lies 10" in warning for warning in layout.placements[0].warnings) == (
        stated is not None
    )


def test_two_headers_that_disagree_draw_a_warning():
    sky = Sky(6)
    layout = place([sky.shoot(tan()), sky.shoot(tan(10)).stating(wcs=tan(700))])
    assert "none has a majority" in layout.warnings[0] and "frame0.fits" in layout.warnings[0]


def test_the_deepest_frame_gives_its_own_wcs_though_it_is_a_little_off():
    sky = Sky(7)
    shots = [sky.shoot(tan(shift), zeropoint=False, transparency=t) for shift, t in ((0j, 1), (9, 1.02), (20j, 1))]
    shots[1] = shots[1].stating(wcs=tan(9.7))
    layout = place(shots, reference=None, footprint="reference")
    assert layout.reference == "frame1.fits" and layout.grid.wcs.wcs.compare(tan(9.7).wcs)
    assert worst_error(layout, shots, tan(9)) < 0.02


@pytest.mark.parametrize("align", ["auto", "wcs", "stars"])
@pytest.mark.parametrize("elsewhere", [(30.0, 41.0), (180.02, -41.0)])
def test_a_mispointed_frame_is_left_out_though_it_is_the_deepest(align, elsewhere):
    sky = Sky(8)
    astray = Sky(9, centre=elsewhere).shoot(tan(centre=elsewhere), transparency=5).stating(name="astray.fits")
    layout = place([astray, sky.shoot(tan()), sky.shoot(tan(10), transparency=2)], reference=None, align=align)
    assert isinstance(layout.placements[0], UnusableFrame) and layout.placements[0].name == "astray.fits"
    assert layout.reference == "frame1.fits" and layout.grid.shape == (800, 1010)
    with pytest.raises(CoaddError, match="astray.fits cannot be the reference"):
        place([astray, sky.shoot(tan()), sky.shoot(tan(10))], reference=0, align=align)


def test_with_no_stars_the_headers_are_trusted_aloud():
    sky = Sky()
    shots = [starless(sky.shoot(tan(shift))) for shift in (0j, 3.3, 8j)]
    layout = place(shots)
    assert worst_error(layout, shots) < 0.002
    assert "headers are trusted" in layout.warnings[0] and "unchecked" in layout.placements[1].origins["alignment"]
    assert place(shots, align="wcs").warnings == ()
    assert "0 stars found" in place(shots, align="stars").placements[1].reason


def test_a_blank_frame_does_not_pass_on_its_header_and_zero_point():
    sky = Sky()
    blank = starless(sky.shoot(tan(5), transparency=3))
    layout = place([blank, sky.shoot(tan()), sky.shoot(tan(2))], reference=None)
    assert "clouded or blank" in layout.placements[0].reason and layout.reference == "frame1.fits"


def test_a_frame_whose_zero_point_owns_up_to_the_clouds_stays():
    sky = Sky()
    layout = place([sky.shoot(tan()), sky.shoot(tan(5), transparency=1e-4)])
    assert layout.placements[1].flux_scale == pytest.approx(1e-4)


def test_align_wcs_keeps_a_header_that_is_off_and_says_so():
    sky = Sky()
    shots = [sky.shoot(tan()), sky.shoot(tan(12)).stating(wcs=tan(10)), sky.shoot(tan()).stating(wcs=None)]
    _, off, bare = place(shots, align="wcs", footprint="reference").placements
    assert off.warp.offset.tolist() == [-10, 0] and "2.0 px" in off.warnings[0]
    assert "no usable WCS" in bare.reason


def test_align_none_lays_frames_on_each_other_and_refuses_another_size():
    sky = Sky()
    shots = [sky.shoot(tan()).stating(wcs=None), sky.shoot(tan()), sky.shoot(tan(3)), sky.shoot(tan(), shape=(90, 80))]
    layout = place(shots, align="none")
    assert layout.grid.shape == SHAPE and layout.grid.wcs.wcs.compare(tan().wcs)
    assert all(not placement.warp.offset.any() for placement in layout.placements[:3])
    assert layout.placements[1].warnings == () and "3.0 px" in layout.placements[2].warnings[0]
    assert "80 x 90" in layout.placements[3].reason


def test_the_tail_of_a_count_bounds_poissons_closely():
    least, mean = np.meshgrid([-2, 0, 1, 2, 5, 40, 300], [0, 1e-9, 0.3, 1, 5, 39.5, 290, 5000])
    bound, true = poisson_tail(least, mean), stats.poisson.sf(least - 1, mean)
    assert (bound >= (1 - 1e-9) * true).all()
    np.testing.assert_allclose(bound[true < 1e-3], true[true < 1e-3], rtol=0.05, atol=1e-290)


@pytest.mark.parametrize("doubted", [0, 2])
@pytest.mark.parametrize("is_stale", [True, False])
def test_unlabelled_sip_terms_stay_only_if_the_stars_bear_them_out(doubted, is_stale):
    sky, shifts = Sky(6), (0j, 10.5, 20j, -31.2)
    bent = tan(shifts[doubted], distortion=3.0)
    shots = [sky.shoot(bent if j == doubted and not is_stale else tan(shift)) for j, shift in enumerate(shifts)]
    shots[doubted] = shots[doubted].stating(wcs=bent, has_unlabelled_sip=True)
    layout = place(shots, footprint="reference")
    assert worst_error(layout, shots) < 0.05
    assert any("SIP" in warning for warning in layout.placements[doubted].warnings) == is_stale
