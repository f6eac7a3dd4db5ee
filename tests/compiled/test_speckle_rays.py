"""The compiled search for rays in a short exposure, against its rule written out."""

import numpy as np
import pytest

from propercoadd_cli.compiled.speckle_rays import Limits, cloud, mend


def plain_cloud(frame, y, x, ring):
    square = np.pad(frame, ring, "edge")[y : y + 2 * ring + 1, x : x + 2 * ring + 1]
    return max(np.sort([side.mean() for side in (square[0], square[-1], square[:, 0], square[:, -1])])[:2].mean(), 0)


def test_rays_are_replaced_by_the_stated_rule():
    rng, limits = np.random.default_rng(1), Limits(4, 7.0, 6.0, 3.0, 40.0, 0.35)
    frame = rng.normal(2, 1, (20, 31)).astype(np.float32)
    frame[rng.integers(0, 20, 25), rng.integers(0, 31, 25)] += rng.uniform(0, 60, 25)
    frame[8:10, 12:14] += 300
    true, count = frame.copy(), 0
    for y, x in np.argwhere(frame > limits.spike):
        near = np.pad(true, 1, "reflect")[y : y + 3, x : x + 3]
        beside, around = max(min(near[1, ::2].mean(), near[::2, 1].mean()), 0), plain_cloud(true, y, x, 4)
        assert cloud(true, y, x, 4) == pytest.approx(around, rel=1e-5)
        excess = true[y, x] - limits.spike
        is_alone = excess > limits.contrast * max(around, limits.darkest_cloud)
        if is_alone or excess > limits.sharpness * beside + limits.cloud_margin * around:
            true[y, x], count = min(around, beside) if is_alone else beside, count + 1
    assert mend(frame, limits) == count > 10
    np.testing.assert_allclose(frame, true, rtol=1e-5)
