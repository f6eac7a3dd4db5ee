"""Maps of transparency, from lists of stars."""

import numpy as np
import pytest

from tests.register.fields import Sky, place, tan


def test_variable_stars_are_no_cloud():
    sky = Sky(3)
    varies = sky.rng.uniform(size=len(sky.flux)) < 0.05
    shots = [sky.shoot(tan(5 * j), factors=1 + varies * sky.rng.uniform(-0.7, 1, len(varies))) for j in range(6)]
    assert all(placement.transparency is None for placement in place(shots).placements)


@pytest.mark.parametrize("count", [2, 5])
def test_the_map_is_the_clouds_even_over_the_reference(count):
    sky = Sky(5)
    x, y = tan().wcs_world2pix(sky.ra, sky.dec, 0)
    through = 1 - 0.4 * np.exp(-((np.hypot(x - 300, y - 400) / 250) ** 2))
    shots = [sky.shoot(tan(), factors=through), *(sky.shoot(tan(5 * j)) for j in range(1, count))]
    cloudy, *clear = place(shots, zeropoint=25.0).placements
    inside = (abs(x - 500) < 400) & (abs(y - 400) < 300)
    found = cloudy.flux_scale * cloudy.transparency.level.at(x[inside], y[inside])
    assert found == pytest.approx(through[inside], rel=0.03)
    assert all(placement.transparency is None for placement in clear)
