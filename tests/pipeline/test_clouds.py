"""Frames that cloud or an obstruction dims in part."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from propercoadd_cli.pipeline.simulate import write_stack
from propercoadd_cli.simulate.stack import StackSpec, simulate_stack
from tests.pipeline.stacks import coadd_of, fluxes

SPEC = StackSpec(frames=5, shape=(300, 340), star_density=1200, flux=(1e4, 1e5), star_spacing=16, seed=4)
Y, X = np.indices(SPEC.shape)


@pytest.mark.parametrize(
    ("through", "dimmed", "told"),
    [
        (0.8 + 0.2 * np.sin(X / 60 + Y / 90), [1, 3], "follows its stars"),
        (1 - 0.35 * np.exp(-(((X - Y) / 70) ** 2)), [0], "follows its stars"),
        (np.where(np.hypot(X, Y) < 190, 0.0, 1), [2], "is masked"),
        (np.where(X < 150, 0.15, 1), [1, 2], "is masked"),
        (1, [], ""),
    ],
    ids=["waves", "band", "opaque", "two alike", "clear"],
)
def test_fluxes_are_right_and_the_dimmed_frames_are_named(tmp_path, through, dimmed, told):
    stack, paths = simulate_stack(SPEC), write_stack(tmp_path / "frames", SPEC)
    for j in dimmed:
        with fits.open(paths[j], mode="update") as hdus:
            frame, rng = stack[j], np.random.default_rng(j)
            lost_noise = np.sqrt(frame.variance * (1 - through**2)) * rng.normal(size=SPEC.shape)
            hdus[0].data[:] = frame.sky + (frame.image - frame.sky) * through + lost_noise
    coadd = coadd_of(paths, tmp_path / "coadd.fits")
    ratios, _ = fluxes(coadd, stack.truth, stack.truth.flux > 3e4)
    assert np.median(ratios) == pytest.approx(1, abs=0.005) and np.quantile(abs(ratios - 1), 0.95) < 0.02
    warnings = [" ".join(row.warnings) for row in coadd.inputs]
    assert [j for j, text in enumerate(warnings) if "dimmed in part" in text] == dimmed
    assert all(told in warnings[j] for j in dimmed)


def test_an_obstruction_that_darkens_the_sky_leaves_no_trace(tmp_path):
    stack, paths = simulate_stack(SPEC), write_stack(tmp_path / "frames", SPEC)
    clear = coadd_of(paths, tmp_path / "clear.fits", reference=str(paths[0]))
    through = 0.1 + 0.9 / (1 + np.exp((150 - X - 0.3 * Y) / 8))
    with fits.open(paths[2], mode="update") as hdus:
        lost_noise = np.sqrt(stack[2].variance * through * (1 - through)) * np.random.default_rng(1).normal(
            size=X.shape
        )
        hdus[0].data[:] = stack[2].image * through + lost_noise
    blocked = coadd_of(paths, tmp_path / "blocked.fits", reference=str(paths[0]), remeasure=("sky",))
    blank = (clear.nframes == 5) & (ndimage.maximum_filter(clear.r, 9) < 4)
    assert abs(ndimage.uniform_filter(blocked.r * blank, 25)).max() < 0.3
