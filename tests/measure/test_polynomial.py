"""The sky's polynomial is the least-squares one, of the degree that the values bear out."""

import numpy as np
import pytest

from propercoadd_cli.measure.polynomial import best_polynomial, powers_up_to

Y, X = np.meshgrid(np.linspace(-1, 1, 23), np.linspace(-1, 1, 37), indexing="ij")


@pytest.mark.parametrize("degree", range(5))
def test_it_is_the_weighted_least_squares_fit_of_the_true_degree(degree):
    rng = np.random.default_rng(degree)
    terms = np.array([(X**i * Y**j).ravel() for i, j in powers_up_to(degree)]).T
    weights = rng.uniform(0.2, 5, X.size)
    values = 1e4 + terms @ rng.normal(0, 10, terms.shape[1]) + rng.normal(size=X.size) / np.sqrt(weights)
    hidden = np.hypot(X - 0.3, Y).ravel() < 0.4
    values[hidden], weights[hidden] = 1e6, 0
    coefficients = np.linalg.lstsq(terms * np.sqrt(weights)[:, None], values * np.sqrt(weights), rcond=None)[0]
    fitted, found = best_polynomial(values.reshape(X.shape), weights.reshape(X.shape), 4)
    assert found == degree
    np.testing.assert_allclose(fitted.ravel(), terms @ coefficients, atol=1e-3, rtol=0)


def test_a_few_values_get_no_more_than_a_constant():
    weights = np.zeros(X.shape)
    weights[::20, ::12] = 1
    fitted, degree = best_polynomial(100 * X + 7, weights, 4)
    assert degree == 0
    np.testing.assert_allclose(fitted, 7, atol=1e-6)


def test_values_without_any_weight_are_refused():
    with pytest.raises(ValueError, match="no value has any weight"):
        best_polynomial(X, np.zeros(X.shape), 2)
