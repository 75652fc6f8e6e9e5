import numpy as np
import pytest

from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.estimate import estimate
from numpyro_tpsmooth.estimation.objective import Basis, Penalties


class Surface:
    """An objective in two unpenalised coefficients, from its value, gradient and Hessian."""

    penalties, units, basis = Penalties(2, (), ()), np.ones(2), Basis()

    def __init__(self, derivatives):
        self.derivatives = derivatives

    def value_and_gradient(self, vector):
        value, gradient, _ = self.derivatives(*vector)
        return value, np.array(gradient, float)

    def log_likelihood(self, vector):
        return self.derivatives(*vector)[0]

    def information(self, vector):
        return DenseInformation(-np.array(self.derivatives(*vector)[2], float))

    def optimised(self, start):
        return estimate(self, np.array(start, float), np.zeros(0), np.zeros(0, bool))


def test_a_start_on_a_saddle_is_left():
    def wells(x, y):
        return -((x**2 - 1) ** 2) - y**2, [4 * x - 4 * x**3, -2 * y], np.diag([4 - 12 * x**2, -2])

    result = Surface(wells).optimised([0, 0])
    np.testing.assert_allclose(np.abs(result.record.vector), [1, 0], atol=1e-5)
    assert result.concerns("xy") == []
    assert result.reml == pytest.approx(-np.log(8 * 2) / 2, abs=1e-4)


def test_a_mode_many_units_away_is_reached():
    def bowl(x, y):
        return -((x - 1e6) ** 2) / 1e8 - y**2, [(1e6 - x) / 5e7, -2 * y], np.diag([-2e-8, -2])

    result = Surface(bowl).optimised([0, 3])
    np.testing.assert_allclose(result.record.vector, [1e6, 0], atol=1)
    assert not result.held.any()


def test_a_plateau_is_a_boundary_and_an_endless_rise_is_a_failure():
    def plateau(x, y):
        return -np.exp(x) - y**2, [-np.exp(x), -2 * y], np.diag([-np.exp(x), -2])

    def ramp(x, y):
        return x - y**2, [1, -2 * y], np.diag([0, -2])

    assert Surface(plateau).optimised([0, 1]).held.tolist() == [True, False]
    assert "did not converge" in Surface(ramp).optimised([0, 1]).concerns("xy")[0]
