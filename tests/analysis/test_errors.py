"""With the frames' gains, stated errors hold where the sources' own photons dominate."""

from dataclasses import replace

import numpy as np
import pytest

from propercoadd_cli.analysis.catalogue import caveats
from propercoadd_cli.analysis.detect import detect, score_map
from propercoadd_cli.analysis.fit import fit
from propercoadd_cli.combine.arrays import coadd_arrays
from tests.analysis.skies import blurred_galaxy, draw, lattice, model_coadd, nearest, rms, stamp

WIDTHS, SCALES, GAINS, SKY = (3.0, 3.6, 4.4, 5.5), (1.0, 0.7, 1.1, 0.9), (1.0, 2.0, 0.5, 1.5), 100.0


def photon_coadd(light_at, masks=None, gains=GAINS, seed=0):
    rng = np.random.default_rng(seed)
    frames = [
        rng.poisson(gain * (scale * np.maximum(light_at(width), 0) + SKY)) / gain - SKY
        for width, scale, gain in zip(WIDTHS, SCALES, GAINS, strict=True)
    ]
    return coadd_arrays(frames, [stamp(w) for w in WIDTHS], SKY / np.array(GAINS), SCALES, gains=gains, masks=masks)


def pulls_of(table, stars):
    rows, _ = nearest(table, stars)
    return [
        (rows[name] - truth) / rows[f"{name}_err"]
        for name, truth in zip(("flux", "x", "y"), (stars + [0, 1, 1]).T, strict=True)
    ]


def test_faint_and_bright_stars_also_under_partial_coverage():
    shape = (500, 500)
    stars = lattice(shape, 24, [700, 100_000])
    y, x = np.indices(shape)
    coadd = photon_coadd(lambda width: draw(shape, stars, width), masks=[None, x < 150, None, (x < 110) | (y > 400)])
    table = detect(coadd)
    assert len(table) == len(stars)
    flux, x_pull, _ = pulls_of(table, stars)
    partial, bright = (stars[:, 1] < 150) | (stars[:, 2] > 400), stars[:, 0] > 1000
    for chosen in (partial & bright, partial & ~bright, ~partial & bright, ~partial & ~bright):
        assert rms(flux[chosen]) == pytest.approx(1, abs=0.22)
    assert rms(x_pull[bright]) == pytest.approx(1, abs=0.25)


def test_without_gains_bright_stars_scatter_beyond_their_errors():
    stars = lattice((150, 150), 24, [100_000])
    table = detect(photon_coadd(lambda width: draw((150, 150), stars, width), gains=None))
    assert len(table) == len(stars)
    assert rms(pulls_of(table, stars)[0]) > 3


def test_a_faint_star_in_the_light_of_a_bright_one():
    bright = lattice((400, 400), 40, [100_000])
    faint = bright * [0.05, 1, 1] + [0, 5, 2]
    stars = np.vstack([bright, faint])
    coadd = photon_coadd(lambda width: draw((400, 400), stars, width))
    table = fit(coadd, *(stars[:, 1:] + 1).T, fixed=True, alternatives=())[len(bright) :]
    assert rms((table["flux"] - faint[:, 0]) / table["flux_err"]) == pytest.approx(1, abs=0.25)


def test_a_bright_galaxy():
    truth = (200_000, 24.3, 23.6, 3.0, 0.6, 30, 1.0)
    coadd = photon_coadd(lambda width: np.tile(blurred_galaxy((48, 48), width, *truth), (6, 8)))
    y, x = 48 * np.mgrid[:6, :8].reshape(2, -1)
    table = fit(coadd, x + 25, y + 25, alternatives=["galaxy"], sersic=1.0)
    for name in ("flux", "radius", "ratio"):
        assert np.std(table[f"galaxy_{name}"]) / np.mean(table[f"galaxy_{name}_err"]) == pytest.approx(1, abs=0.3), name


def test_errors_and_thresholds_allow_for_snoise():
    stars = lattice((300, 400), 24, [400])
    coadd = model_coadd(stars, (300, 400), noise=2.0, snoise=2.0, snoise_error=0.05)
    for table in detect(coadd), fit(coadd, *(stars[:, 1:] + 1).T, alternatives=()):
        assert len(table) == len(stars)
        assert [rms(pulls) for pulls in pulls_of(table, stars)] == pytest.approx([1] * 3, abs=0.15)
        np.testing.assert_allclose(table["snr"], table["flux"] / table["flux_err"], rtol=0.02)
    assert score_map(model_coadd(noise=2.0, snoise=2.0, snoise_error=0.05)).std() == pytest.approx(1, abs=0.05)
    assert "SNOISE" in caveats(coadd)[0]


def test_snoise_scales_the_skys_share_of_an_error_and_only_when_it_is_sure():
    coadd = model_coadd([(1000, 60, 70)], noise=0.0)
    coadd.psfs.photon_noise[:] = 0.003

    def variance(snoise, error):
        return fit(replace(coadd, snoise=snoise, snoise_error=error), [61], [71], alternatives=())["flux_err"][0] ** 2

    assert variance(1.1, 0.05) == variance(0.5, 0.01) == variance(np.nan, np.nan)
    assert variance(2, 0.05) / variance(1, 0.05) == pytest.approx((4 + 3) / (1 + 3), rel=0.01)
