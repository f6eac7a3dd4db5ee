"""Stars drawn by the compiled loops, against formulas in numpy."""

import numpy as np
import pytest

from propercoadd_cli.compiled.star_images import PsfStars, add_profiles

SHAPE, WIDTHS = (30, 44), (1.6, 2.0)
STARS, REACH = np.array([[500, 20.3, 12.5], [-80, 23.8, 15.1], [300, 1.2, 28.9], [9, -40, 5]]), np.full(4, 13)
Y, X = np.indices(SHAPE)
RESPONSE = 1 + 0.01 * X + 0.02 * Y


def gaussian(dx, dy, sigma):
    return np.exp(-(dx**2 + dy**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def unit_star(x, y):
    return RESPONSE * gaussian(X - x, Y - y, np.where(X < 22, *WIDTHS))


@pytest.fixture
def images():
    planes = np.array([gaussian(*np.indices((25, 25)) - 12, sigma) for sigma in WIDTHS])
    return PsfStars(planes, np.array([[0, 22, 0, 30], [22, 44, 0, 30]]), RESPONSE)


def test_each_pixel_of_a_star_follows_its_own_cell(images):
    part = np.zeros((20, 30))
    images.subtract(part, 3, 10, STARS, REACH)
    true = sum(flux * unit_star(x, y) for flux, x, y in STARS)
    np.testing.assert_allclose(-part, true[10:, 3:33], atol=1e-4 * true.max())


def test_the_normal_equations_are_those_of_the_stars_slopes(images):
    residual, variance = np.random.default_rng(1).uniform(1, 2, (2, *SHAPE))
    groups = np.array([[0, 1], [2, 3]])
    for group, *found in zip(groups, *images.normal_equations(groups, STARS, REACH, residual, variance), strict=True):
        terms = []
        for _, x, y in STARS[group]:
            star = unit_star(x, y)
            terms += [star, (unit_star(x + 1e-6, y) - star) / 1e-6, (unit_star(x, y + 1e-6) - star) / 1e-6]
        slopes = np.reshape(terms, (6, -1))
        expected = slopes @ slopes.T, slopes @ residual.ravel(), slopes * variance.ravel() @ slopes.T
        for ours, true in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours, true, atol=1e-3 * true.max())


def test_profiles_are_read_from_their_table():
    image, fwhm, form = np.zeros(SHAPE, np.float32), np.array([2.0, 3, 4, 2]), np.array([[30.0, 8], [8, 20]])
    profile = np.exp(-np.arange(100) / 20) - np.exp(-99 / 20)
    add_profiles(image, STARS, fwhm, form, 3.0, profile)
    true = np.zeros(SHAPE)
    for (flux, x, y), width in zip(STARS, fwhm, strict=True):
        offsets = np.array([X - x, Y - y]) / width
        place = np.einsum("ayx,ab,byx->yx", offsets, form, offsets)
        true += flux / width**2 * np.interp(place, np.arange(100), profile)
    np.testing.assert_allclose(image, true, atol=1e-4)
