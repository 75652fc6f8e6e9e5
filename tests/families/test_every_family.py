"""What holds of every family, against SciPy's laws."""

import dataclasses
import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from family_cases import CASES, bound, derivatives, log_density
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from numpyro_tpsmooth import families

ROWS = 1500
every = pytest.mark.parametrize("name", CASES)
PARAMETRIC = [name for name in CASES if name != "SplineDensity"]
parametric = pytest.mark.parametrize("name", PARAMETRIC)


@cache
def sample(name, state):
    case = CASES[name]
    columns = case.simulate(np.full(ROWS, state), np.random.default_rng(state))
    return bound(case.family, case.key, **columns)[:2]


@cache
def true_eta(name, state):
    """The predictors whose natural parameters are the case's."""
    (law, y), truth = sample(name, state), CASES[name].natural(state)
    start = law.start(y, np.ones(ROWS), {})
    if name == "SplineDensity":
        return list(start)

    def misses(eta):
        return [law.natural(list(eta))[key] - value for key, value in truth.items()]

    found = optimize.least_squares(misses, start, xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert found.cost < 1e-24
    return list(found.x)


def marginals(name, state):
    law = CASES[name].reference(state)
    if name == "Dirichlet":
        return [stats.beta(size, law.alpha.sum() - size) for size in law.alpha]
    if name == "MultivariateNormal":
        return list(map(stats.norm, law.mean, np.sqrt(np.diag(law.cov))))
    return [law]


@pytest.mark.study
@parametric
@pytest.mark.parametrize("state", [0, 1])
def test_density_distribution_function_and_mean_are_scipys(name, state):
    (law, y), eta = sample(name, state), true_eta(name, state)
    y = np.vstack([y[:100], sample(name, 1 - state)[1][:100]])
    values = {"Dirichlet": y.T, "MultivariateNormal": y}.get(name, y[:, 0])
    expected = log_density(CASES[name].reference(state), values)
    np.testing.assert_allclose(derivatives(law, eta, y)[0], expected, rtol=1e-10, atol=1e-10)
    less_than, at_most = law.cdf_limits(eta, y)
    for index, marginal in enumerate(marginals(name, state)):
        values = y[:, index]
        before = values - 0.5 if law.discrete else np.nextafter(values, -np.inf)
        np.testing.assert_allclose(at_most[:, index], marginal.cdf(values), atol=1e-8)
        np.testing.assert_allclose(less_than[:, index], marginal.cdf(before), atol=1e-8)
        if law.ordered:
            np.testing.assert_allclose(law.mean(eta, y)[:, index], marginal.mean(), rtol=1e-9)


@every
def test_draws_follow_the_distribution_function_with_predictors_that_vary(name):
    (law, y), rng = sample(name, 0), np.random.default_rng(5)
    states = rng.integers(2, size=ROWS)
    eta = list(np.array([true_eta(name, 0), true_eta(name, 1)])[states].T)
    drawn = law.draw(eta, y, rng)
    less_than, at_most = law.cdf_limits(eta, drawn)
    for column in rng.uniform(less_than, at_most).T:
        assert stats.kstest(column, "uniform").pvalue > 1e-3
    again, observed = law.read(pd.DataFrame(law.to_columns(drawn) | CASES[name].inputs))
    np.testing.assert_allclose(again, drawn, rtol=1e-12)
    assert observed.all()


@parametric
@pytest.mark.parametrize("state", [0, 1])
def test_newton_steps_from_the_start_recover_the_truth(name, state):
    (law, y), truth = sample(name, state), np.array(true_eta(name, state))
    # The other state's rows have no weight.
    both = np.vstack([y, sample(name, 1 - state)[1]])
    eta = law.start(both, np.repeat([1.0, 0.0], ROWS), {})
    assert (derivatives(law, truth, y)[0] - derivatives(law, eta, y)[0]).mean() < 0.03
    for _ in range(6):
        _, gradient, hessian = (part.sum(axis=0) for part in derivatives(law, eta, y))
        eta = eta - np.clip(np.linalg.solve(hessian, gradient), -0.5, 0.5)
    assert np.abs(gradient).max() < 1e-6
    assert (eta - truth) @ -hessian @ (eta - truth) < stats.chi2.isf(1e-3, len(eta))


@every
@settings(max_examples=8)
@given(data=st.data())
def test_derivatives_are_finite_and_equal_differences_at_extremes(name, data):
    law, y = sample(name, 0)
    size, reach = len(law.links), 3 if name == "Gumbel" else 12  # NumPyro's own overflows
    eta, y = np.array(data.draw(st.tuples(*[st.floats(-reach, reach)] * size))), y[:50]
    here = derivatives(law, eta, y)
    assert all(np.isfinite(part).all() for part in here)
    direction, step = np.cos(np.arange(size)), 1e-8
    after, before = (derivatives(law, eta + sign * step * direction, y) for sign in (1, -1))
    for order in (0, 1):
        size = np.abs(here[order]).max() + np.abs(here[order + 1]).max() + 10
        difference = (after[order] - before[order]) / (2 * step)
        np.testing.assert_allclose(here[order + 1] @ direction, difference, atol=1e-4 * size)


@every
def test_reverse_mode_over_all_states_equals_forward_mode_for_each(name):
    law, y = sample(name, 0)
    y, eta = y[:20], np.array([true_eta(name, 0), true_eta(name, 1)])

    def total(eta):
        # The first predictor varies by row, and the others only by state.
        predictors = [eta[:, :1] + np.zeros(20), *eta.T[1:, :, None]]
        return law.log_prob(predictors, y).sum()

    options = {"xla_backend_optimization_level": 0}
    gradient = jax.jit(jax.grad(total), compiler_options=options)(eta)
    expected = [derivatives(law, row, y)[1].sum(axis=0) for row in eta]
    np.testing.assert_allclose(gradient, expected, rtol=1e-9, atol=1e-9)


@every
def test_missing_rows_hold_harmless_values(name):
    case, (law, _) = CASES[name], sample(name, 0)
    frame = pd.DataFrame(case.simulate(np.zeros(3), np.random.default_rng(0)))
    frame = frame.where(np.broadcast_to(np.array([[True], [False], [True]]), frame.shape))
    y, observed = law.read(frame)
    assert observed.tolist() == [True, False, True]
    assert all(np.isfinite(part).all() for part in derivatives(law, true_eta(name, 0), y))
    y, observed = law.read(frame.drop(columns=list(case.columns)), responses=False)
    assert np.isfinite(y).all()
    assert not observed.any()


@every
@pytest.mark.parametrize("rows", [0, 1, 2, 40])
def test_starts_are_finite_on_few_rows_and_on_ties(name, rows):
    law, y = sample(name, 0)
    for row in (y[:, 0].argmin(), y[:, 0].argmax()):
        tied = y[[row] * rows]
        eta = law.start(tied, np.zeros(rows), {})
        assert np.isfinite(eta).all()
        assert np.isfinite(derivatives(law, eta, y[[row]])[0]).all()
    assert np.isfinite(law.features(y)).all()
    assert law.start(y, np.ones(ROWS), {0: 0.25})[0] == 0.25


@every
def test_location_orders_the_states(name):
    laws = [(sample(name, state)[0], true_eta(name, state)) for state in (0, 1)]
    first, second = (law.location(eta) for law, eta in laws)
    assert first < second
    law, eta = laws[0]
    assert law.spread(eta) is None if law.discrete else 0.05 < law.spread(eta) < 2


def is_plain(value):
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value)]
        return all(is_plain(getattr(value, name)) for name in fields if name != "distribution")
    if isinstance(value, tuple):
        return all(map(is_plain, value))
    return value is None or type(value) in (str, int, float, bool)


@every
def test_families_and_laws_are_plain_data_that_pickle(name):
    family, (law, _) = CASES[name].family, sample(name, 0)
    assert family.settings(law) == (None,) * len(law.links)
    for value in (family, law, law.kernel):
        assert is_plain(value)
        assert pickle.loads(pickle.dumps(value)) in {value}


def test_the_cases_cover_every_public_family():
    shown = " ".join(repr(case.family) for case in CASES.values())
    public = set(families.__all__) - {"Family", "Law", "Link", "family"}
    assert {name for name in public if f"{name}(" not in shown} == set()
