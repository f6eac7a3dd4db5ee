"""The readout's pattern is part of the sky, and nothing else is taken for it."""

import numpy as np
import pytest
from scipy import ndimage

from propercoadd_cli.model.options import Options
from tests.measure.frames import full, measured_frame, noise, scene

SHAPE = 400, 460
Y, X = np.indices(SHAPE)
SIGMA = 12.5
ROWS, COLUMNS = noise((SHAPE[0], 1), 3), noise((1, SHAPE[1]), 4)
PATTERNS = {
    "2 amplifiers": 1.0 * (X >= 230),
    "a faint step: 2 amplifiers": 0.5 * (Y >= 133),
    "a tall step: 2 amplifiers": 30.0 * (X >= 301),
    "4 amplifiers": np.array([[0, 2], [1.5, -1]])[Y // 200, X // 230],
    "strips: 4 amplifiers": np.array([0, 1, -0.5, 2])[X // 115],
    "banded rows": 0.3 * ROWS + 0 * X,
    "strongly banded rows": 1.5 * ROWS + 0 * X,
    "banded columns": 0.3 * COLUMNS + 0 * Y,
    "banded columns and rows": 0.4 * (ROWS + COLUMNS),
    "2 amplifiers, banded rows": np.where(X < 230, 0.4 * ROWS, 2 + 0.4 * ROWS[::-1]),
}


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("seed", [1, 2])
def test_the_sky_follows_the_pattern(name, seed):
    sky = SIGMA * (PATTERNS[name] + X / 300)
    found = measured_frame(scene(seed=seed, star_density=300).image + sky)
    assert found.origins["sky"].endswith(name.removeprefix("strongly ").split(": ")[-1])
    # What a star's flux sees of the error, in sigmas.
    seen = ndimage.gaussian_filter(full(found.sky, SHAPE) - 300 - sky, 1.5) * 1.5 * (4 * np.pi) ** 0.5 / SIGMA
    assert np.sqrt(np.mean(seen**2)) < (0.9 if "strongly" in name else 0.45)
    assert found.noise.median == pytest.approx(SIGMA, rel=0.01)


@pytest.mark.parametrize(
    "light",
    [
        3 * np.exp(-0.5 * ((Y - 200) / 2) ** 2),
        300.0 * (X == 200),
        20 * np.exp(-np.hypot((X - 230) / 100, (Y - 200) / 6)),
        10 * np.tanh((Y - 200) / 30),
        30 * ((X / 460) ** 2 + (Y / 400) ** 4),
    ],
    ids=["trail", "bleed", "edge-on galaxy", "cloud", "vignetting"],
)
@pytest.mark.parametrize("density", [300, 10_000])
def test_light_is_no_pattern(light, density):
    origin = measured_frame(scene(star_density=density).image + SIGMA * light).origins["sky"]
    assert "amplifiers" not in origin and "banded" not in origin


def test_a_files_level_gets_the_pattern_and_the_users_does_not():
    image = 100 + noise() + 0.3 * ROWS
    assert "banded rows" in measured_frame(image, sky=100, seeing=3).origins["sky"]
    assert measured_frame(image, sky=100, seeing=3, obeyed=frozenset({"sky"})).sky.is_constant
    assert measured_frame(image, Options(background="constant"), seeing=3).sky.is_constant
