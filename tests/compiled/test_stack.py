import numpy as np
import pytest

from propercoadd_cli.compiled import stack
from propercoadd_cli.compiled.outliers import Frames, Planes, find_outliers

SHAPE = (5, 24, 40)


def uniform(rng, *shape):
    return rng.uniform(0.5, 1.5, shape).astype("f4")


@pytest.fixture(params=[0, 1, 4])
def case(request):
    rng = np.random.default_rng(request.param)
    weight = uniform(rng, *SHAPE) * (rng.random(SHAPE) > 0.4)
    weight[:, :3], weight[:, 3:10] = 0, 1
    loadings, modes = uniform(rng, SHAPE[0], request.param), uniform(rng, request.param, *SHAPE[1:])
    return rng.normal(size=SHAPE).astype("f4"), weight, loadings, modes, uniform(rng, SHAPE[0])


def trust(weight):
    return np.minimum(weight / stack.FULL_WEIGHT, 1)


def test_the_trimmed_mean(case):
    pixels, weight, _, _, scale = case
    flux, weights = pixels / scale[:, None, None], weight * scale[:, None, None] ** 2
    is_top = flux == np.where(weight > 0, flux, -np.inf).max(axis=0)
    weights = weights * ~(is_top & ((weight > 0).sum(axis=0) > 1))
    expected = (weights * flux).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-9)
    np.testing.assert_allclose(stack.trimmed_mean(pixels, weight, scale), expected, atol=1e-5)


def test_coverage(case):
    _, weight, _, _, scale = case
    found, own = stack.coverage(weight, np.array([scale, scale**2])), trust(weight)
    np.testing.assert_allclose(found[:2], np.tensordot([scale, scale**2], own, 1), atol=1e-5)
    np.testing.assert_allclose(found.variance, np.tensordot(scale, own**2 / np.maximum(weight, 1e-9), 1), atol=1e-5)
    np.testing.assert_array_equal(found.frames, (weight > 0).sum(axis=0))


def test_projections_and_fills(case):
    pixels, weight, loadings, modes, scale = case
    own, prediction = trust(weight), np.tensordot(loadings, modes, 1)
    gaps, mixing = stack.coverage(weight, np.array([scale, scale])).gaps, np.column_stack([scale, -scale, scale**2])
    found = stack.project_residuals(pixels, weight, loadings, modes, mixing)
    np.testing.assert_allclose(found, np.tensordot(mixing.T, own * (pixels - prediction), 1), atol=1e-4)

    contrast, residual = abs(pixels[1]), pixels - prediction
    found = stack.project_residuals(pixels, weight, loadings, modes, mixing, stack.Clipping(contrast, scale, 0.7))
    residual *= residual**2 < 0.7**2 * (1 / np.maximum(weight, 1e-9) + (scale[:, None, None] * contrast) ** 2)
    np.testing.assert_allclose(found, np.tensordot(mixing.T, own * residual, 1), atol=1e-4)

    sums = modes.copy()
    stack.subtract_gaps(sums, weight, gaps, loadings, modes)
    np.testing.assert_allclose(sums, modes - np.tensordot(loadings.T, (1 - own) * prediction, 1), atol=1e-4)

    floor = abs(pixels[0])
    expected = own * pixels + (1 - own) * np.maximum(prediction, scale[:, None, None] * floor)
    stack.fill_gaps(pixels, weight, gaps, loadings, modes, scale, floor)
    np.testing.assert_allclose(pixels, expected, atol=1e-5)


def test_outliers_and_windows(case):
    pixels, weight, loadings, modes, scale = case
    rng, limit, clip = np.random.default_rng(9), 2.5, 2.0
    frames = Frames(scale, uniform(rng, 5), uniform(rng, 5) / 4, np.arange(5) != 2)
    planes = Planes(uniform(rng, 24, 40), uniform(rng, 24, 40), rng.random((24, 40)) > 0.8)
    residual = pixels + 20 * (rng.random(SHAPE) > 0.95)
    pixels = (residual + np.tensordot(loadings, modes, 1)).astype("f4")
    found = find_outliers(pixels, weight, loadings, modes, frames, planes, limit, clip)

    scale, photons, error, is_suspect = (np.reshape(column, (5, 1, 1)) for column in frames)
    precision = weight / (1 + weight * (photons * planes.light + (error * planes.contrast) ** 2))
    exposures, is_out = (weight > 0).sum(axis=0) + planes.extra_exposures, np.zeros(SHAPE, bool)
    for _ in range(6):
        kept = precision * ~is_out
        total = (kept * scale**2).sum(axis=0) + 1e-30
        offset = residual - scale * (kept * scale * residual).sum(axis=0) / total
        freedom = np.maximum(1 - precision * scale**2 / total, 1e-3)
        square = offset**2 * kept / freedom * is_suspect * (exposures - is_out.sum(axis=0) >= 3)
        is_out |= (square > limit**2) & (np.arange(5)[:, None, None] == square.argmax(axis=0))
    np.testing.assert_array_equal(found.tested, exposures >= 3)
    # Two frames beside an earlier coadd's extra vote are off by the same amount, so only the count is sure there.
    differs = np.isin(np.arange(is_out.size), found.outliers).reshape(SHAPE) != is_out
    assert len(found.outliers) == is_out.sum() > 50 and not differs[:, planes.extra_exposures == 0].any()

    def windows(values):
        return np.lib.stride_tricks.sliding_window_view(values, (8, 8), (1, 2))[:, ::4, ::4].sum(axis=(3, 4))

    tested = precision * found.tested * is_suspect
    variance = windows(tested * freedom) + windows(tested * error * planes.contrast) ** 2
    expected = windows(np.clip(tested * offset, -clip, clip)) / np.sqrt(variance + 1e-30)
    sure = windows(np.broadcast_to(differs.any(axis=0), SHAPE)) == 0
    np.testing.assert_allclose(found.windows[sure], expected[sure], atol=1e-3)
    assert sure.mean() > 0.3
