import numpy as np
import pytest
from scipy.optimize import curve_fit

from propercoadd_cli.model.least_squares import solve

T = np.linspace(0, 4, 50)
DATA = 30 * np.exp(-1.3 * T) + np.random.default_rng(1).normal(size=len(T))


def decay(parameters):
    height, rate = parameters
    shape = np.exp(-rate * T)
    return height * shape, np.array([shape, -height * T * shape])


def test_the_solution_and_its_errors_are_scipys():
    found = solve(decay, DATA, np.array([5.0, 4.0]), (np.zeros(2), np.full(2, np.inf)), 1e-8)
    best, covariance = curve_fit(lambda _, *p: decay(p)[0], T, DATA, [30, 1], absolute_sigma=True)
    assert found.converged
    np.testing.assert_allclose(found.parameters, best, rtol=1e-4)
    np.testing.assert_allclose(found.covariance(np.ones(len(T))), covariance, rtol=1e-3)


@pytest.mark.parametrize("lowest_rate", [0.0, 1.0], ids=["bounded", "fixed"])
def test_a_parameter_keeps_its_bound_and_the_others_follow(lowest_rate):
    found = solve(decay, DATA, np.array([5.0, 0.5]), (np.array([0, lowest_rate]), np.array([np.inf, 1])), 1e-8)
    shape = np.exp(-T)
    np.testing.assert_allclose(found.parameters, [DATA @ shape / (shape @ shape), 1], rtol=1e-5)
