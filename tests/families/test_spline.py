"""SplineDensity, against SciPy's B-splines and quadrature."""

import numpy as np
import pytest
from family_cases import bound, derivatives
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, interpolate, special, stats

from numpyro_tpsmooth import families as f
from numpyro_tpsmooth.errors import ModelWarning

SMALL = bound(f.SplineDensity(k=8), y=np.linspace(10, 20, 30))[0]
"""Its basis functions are centred on 8, 10, ..., 22."""


def density(law, eta, values):
    return np.exp(derivatives(law, eta, values[:, None])[0])


def test_it_is_a_mixture_of_normalised_b_splines():
    eta, values = np.sin(np.arange(7.0)), np.linspace(6, 24, 50)
    weights = special.softmax(np.insert(eta, 4, 0)) / [73 / 72, 1, 1, 1, 1, 1, 1, 73 / 72]
    elements = [
        interpolate.BSpline.basis_element(4 + 2 * (j + np.arange(5)), False) for j in range(8)
    ]
    expected = weights @ np.nan_to_num([element(values) for element in elements]) / 2
    np.testing.assert_allclose(density(SMALL, eta, values), expected, rtol=1e-12)


@settings(max_examples=10)
@given(st.tuples(*[st.floats(-5, 5)] * 7))
def test_the_density_is_proper_and_gives_the_distribution_function_and_moments(eta):
    grid = np.linspace(-10, 40, 1001)
    values = density(SMALL, eta, grid)
    cumulative = integrate.cumulative_simpson(values, x=grid, initial=0)
    np.testing.assert_allclose(SMALL.cdf(eta, grid[:, None]), cumulative, atol=1e-6)
    assert cumulative[-1] == pytest.approx(1, abs=1e-6)
    mean = integrate.simpson(grid * values, x=grid)
    sd = np.sqrt(integrate.simpson((grid - mean) ** 2 * values, x=grid))
    assert SMALL.natural(eta) == pytest.approx({"mean": mean, "sd": sd}, rel=1e-5)


def test_draws_reach_into_the_tails():
    eta = [5.0, 0, 0, 0, 0, 0, 5.0]
    draws = SMALL.draw(eta, np.zeros((200_000, 1)), np.random.default_rng(0))
    edges = np.array([-99, 3, 4, 5, 6, 8, 15, 22, 24, 25, 26, 27, 99.0])
    expected = len(draws) * np.diff(SMALL.cdf(eta, edges[:, None]))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 1e-3


def test_far_values_and_tiny_weights_keep_finite_log_densities():
    eta = -900.0 * np.array([4, 3, 2, 1, 1, 2, 3])
    value, gradient, hessian = derivatives(SMALL, eta, np.array([[-1e6], [6], [11], [1e6]]))
    assert np.isfinite(value).all() & np.isfinite(hessian).all()
    assert value[1] == pytest.approx(-3600 + np.log(72 / 73 / 6 / 2))
    assert value[0] == pytest.approx(value[1] - 1.5 * (1e6 + 6))
    np.testing.assert_allclose(gradient[0], np.eye(7)[0])


@pytest.mark.parametrize("m", [2, 3])
def test_the_penalty_is_on_differences_of_the_log_weights(m):
    law, eta = bound(f.SplineDensity(8, m), y=np.arange(9.0))[0], np.sin(np.arange(7.0))
    assert eta @ law.penalty @ eta == pytest.approx((np.diff(np.insert(eta, 4, 0), m) ** 2).sum())
    assert np.linalg.matrix_rank(law.penalty) == 8 - m


def test_a_two_humped_density_is_started_well_and_recovered_with_no_flat_direction():
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(0, 1, 600), rng.normal(4, 0.7, 400), rng.normal(9, 1, 500)])
    law, y, _ = bound(f.SplineDensity(k=20), y=values)
    grid = np.linspace(-5, 13, 100)
    truth = 0.6 * stats.norm.pdf(grid) + 0.4 * stats.norm.pdf(grid, 4, 0.7)
    eta = law.start(y, np.arange(1500) < 1000, {})
    assert np.trapezoid(abs(density(law, eta, grid) - truth), grid) < 0.2
    for _ in range(12):
        _, gradient, hessian = (part.sum(axis=0) for part in derivatives(law, eta, y[:1000]))
        gradient, information = gradient - 0.3 * law.penalty @ eta, 0.3 * law.penalty - hessian
        eta = eta + np.linalg.solve(information, gradient)
    assert np.abs(gradient).max() < 1e-6
    assert np.linalg.eigvalsh(information)[0] > 1e-5
    assert np.trapezoid(abs(density(law, eta, grid) - truth), grid) < 0.1


def test_units_change_nothing():
    values = np.random.default_rng(0).gumbel(size=200)
    starts = []
    for scaled in (values, 1e6 + 1e3 * values):
        law, y, _ = bound(f.SplineDensity(), y=scaled)
        starts.append(law.start(y, np.ones(200), {}))
    np.testing.assert_allclose(*starts, atol=1e-6)


def test_zeros_with_a_mass_of_their_own_are_no_part_of_the_range_or_the_penalty():
    law, y, _ = bound(f.ZeroInflated(f.SplineDensity(k=8)), y=[0, *np.linspace(10, 20, 30)])
    assert law.base == SMALL
    np.testing.assert_array_equal(law.penalty, np.pad(SMALL.penalty, (0, 1)))
    assert special.expit(law.start(y, np.ones(31), {})[-1]) == pytest.approx(1 / 31)


def test_an_outlier_that_takes_all_the_knots_is_pointed_out():
    with pytest.warns(ModelWarning, match="outliers"):
        bound(f.SplineDensity(), y=[*np.linspace(0, 1, 100), 999])
