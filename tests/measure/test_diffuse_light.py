"""Light that is not the stars' own stays out of the PSF."""

import numpy as np
import pytest

from tests.measure.frames import endless_moffat, measured_frame

SIDE, FWHM, BETA, HALF = 360, 3.8, 3.5, 24
CENTRE = SIDE / 2 * (1 + 1j)


def flux_bias(rng, stars, flux, diffuse=0.0):
    """The factor by which a flux comes out too high when it is fitted with the PSF of this field."""
    light = np.zeros((SIDE + 2 * HALF, SIDE + 2 * HALF))
    for z, f in zip(stars, flux, strict=True):
        x, y = round(z.real), round(z.imag)
        if 0 <= x < SIDE and 0 <= y < SIDE:
            star = endless_moffat(FWHM, BETA, HALF, z.real - x, z.imag - y)
            light[y : y + 2 * HALF + 1, x : x + 2 * HALF + 1] += f * star
    psf = measured_frame(rng.poisson(light[HALF:-HALF, HALF:-HALF] + diffuse + 200), gain=1.0).psf
    stamp = psf.at(SIDE / 2, SIDE / 2) * psf.enclosed
    return np.vdot(stamp, endless_moffat(FWHM, BETA, len(stamp) // 2)) / np.vdot(stamp, stamp)


@pytest.mark.parametrize("seed", [1, 2])
def test_in_a_globular_cluster(seed):
    rng = np.random.default_rng(seed)
    within, turn, rank = rng.uniform(0, 0.97, (3, 2500))
    stars = CENTRE + 45 * np.sqrt(within / (1 - within)) * np.exp(2j * np.pi * turn)
    assert flux_bias(rng, stars, np.minimum(250 * rank**-1.1, 2e5)) == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize("seed", [1, 2])
def test_on_a_galaxy(seed):
    rng = np.random.default_rng(seed)
    stars = np.r_[rng.uniform(0, SIDE, (40, 2)), rng.normal(SIDE / 2, 45, (40, 2))] @ [1, 1j]
    galaxy = 400 * np.exp(-abs(np.arange(SIDE) + 1j * np.arange(SIDE)[:, None] - CENTRE) / 25)
    assert flux_bias(rng, stars, np.geomspace(1e3, 1e5, 80)[rng.permutation(80)], galaxy) == pytest.approx(1, abs=0.01)
