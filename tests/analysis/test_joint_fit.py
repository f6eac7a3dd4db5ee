"""The paper's claim: a fit to R equals the joint fit to all the frames."""

import numpy as np
import pytest
from scipy import fft, optimize

from propercoadd_cli.analysis.fit import fit
from propercoadd_cli.analysis.likelihood import log_likelihood
from propercoadd_cli.combine.arrays import coadd_arrays
from propercoadd_cli.model.options import DEFAULT_REGULARIZE
from tests.analysis.skies import HALF, rms, stamp

SIDE = 96
WIDTHS, SCALES = np.array([3.4, 4.0, 5.0, 6.5]), np.array([0.6, 1.0, 0.8, 1.2])
SIGMAS = np.array([2.0, 3.0, 1.5, 2.5])[:, None, None]
PSFS = [stamp(width) for width in WIDTHS]
KY, KX = 2 * np.pi * fft.fftfreq(SIDE)[:, None], 2 * np.pi * fft.rfftfreq(SIDE)
RESPONSES = SCALES[:, None, None] * fft.rfft2(PSFS, (SIDE, SIDE)) * np.exp(1j * HALF * (KX + KY))


def point(flux, x, y):
    return flux * np.exp(-1j * (KX * (x - 1) + KY * (y - 1)))


def pair(*values):
    return point(*values[:3]) + point(*values[3:])


def disc(flux, x, y, radius, ratio, angle):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    k_squared = (KX * cos + KY * sin) ** 2 + ratio**2 * (KY * cos - KX * sin) ** 2
    return point(flux, x, y) * (1 + k_squared * (radius / 1.678347) ** 2) ** -1.5


def frames_of(sky):
    return fft.irfft2(RESPONSES * sky, (SIDE, SIDE))


CASES = {
    "point": (point, (500, 48.3, 47.6), ["flux", "x", "y"]),
    "pair": (pair, (2500, 47.3, 47.6, 1000, 51.1, 49.8), [f"pair_{n}{k}" for k in "12" for n in ("flux", "x", "y")]),
    "galaxy": (
        disc,
        (3000, 48.3, 47.6, 3, 0.5, 60),
        [f"galaxy_{n}" for n in ("flux", "x", "y", "radius", "ratio", "angle")],
    ),
}


def both_fits(model, seed, **options):
    """Differences in units of the joint fit's errors, the ratios of the errors, and both likelihood ratios."""
    sky, truth, names = CASES[model]
    frames = frames_of(sky(*truth)) + SIGMAS * np.random.default_rng(seed).normal(size=(4, SIDE, SIDE))
    joint = optimize.least_squares(
        lambda p: ((frames - frames_of(sky(*p))) / SIGMAS).ravel(), truth, x_scale="jac", method="lm", ftol=1e-13
    )
    errors = np.sqrt(np.diag(np.linalg.inv(joint.jac.T @ joint.jac)))
    coadd = coadd_arrays(list(frames), PSFS, SIGMAS.ravel() ** 2, SCALES, **options)
    (row,) = fit(coadd, [48], [48], sersic=1.0, alternatives={model} - {"point"})
    differences = (np.array([row[name] for name in names]) - joint.x) / errors
    ratios = np.array([row[f"{name}_err"] for name in names]) / errors
    return differences, ratios, row[f"lnl_{model}"], np.sum((frames / SIGMAS) ** 2) / 2 - joint.cost


@pytest.mark.parametrize("model", CASES)
def test_equal_without_regularization(model):
    differences, ratios, ours, joint = both_fits(model, 1, regularize=0, reject=False)
    assert np.abs(differences).max() < 0.01
    np.testing.assert_allclose(ratios, 1, atol=0.002)
    assert ours == pytest.approx(joint, rel=2e-4)


@pytest.mark.parametrize("model", CASES)
def test_within_a_fraction_of_the_errors_with_the_defaults(model):
    differences, ratios, ours, joint = zip(
        *(both_fits(model, seed, regularize=DEFAULT_REGULARIZE) for seed in range(4)), strict=True
    )
    assert rms(differences) < 0.25
    np.testing.assert_allclose(ratios, 1, atol=0.05)
    np.testing.assert_allclose(ours, joint, rtol=0.02)


def test_the_likelihood_of_any_sky_is_that_of_the_frames():
    rng = np.random.default_rng(5)
    skies = np.zeros((2, SIDE, SIDE))
    skies[:, 38:58, 38:58] = rng.uniform(0, 30, (2, 20, 20))
    frames = frames_of(fft.rfft2(skies[0])) + SIGMAS * rng.normal(size=(4, SIDE, SIDE))
    coadd = coadd_arrays(list(frames), PSFS, SIGMAS.ravel() ** 2, SCALES, regularize=0, reject=False)
    joint = [-0.5 * np.sum(((frames - frames_of(fft.rfft2(sky))) / SIGMAS) ** 2) for sky in skies]
    ours = [log_likelihood(coadd, sky) for sky in skies]
    assert joint[0] - joint[1] > 100
    assert ours[0] - ours[1] == pytest.approx(joint[0] - joint[1], rel=1e-3)
