"""A semi-Markov model's gradient and Hessian, against JAX on the dense chain of all pairs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.likelihood import columns, semi_markov
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.markov.forward_backward import log_likelihood
from numpyro_tpsmooth.model.binding import bind_model
from numpyro_tpsmooth.model.priors import resolve_priors

TENSOR = 's(dwell(), k=3) + ti(dwell(), hour, bs=c("cr", "cc"), k=c(3, 4))'
CASES = {
    "tensor": (2, 4, TENSOR, {"initial": tps.Periodic(12), "knots": {"hour": (0, 24)}}),
    "some moves": (
        3,
        3,
        {(0, 1): "log(dwell()) * x", (0, 2): "x", (2, 0): "offset(-dwell()) + factor(dwell())"},
        {"forbidden": [(1, 0)], "known_states": "seen"},
    ),
    "groups": (2, 2, 'shared(dwell()) + s(track, bs="re")', {"initial": "estimated"}),
    "few kinds of rows": (
        3,
        5,
        {(0, 1): "factor(dwell()) + I(dwell() * (hour > 8))", (0, 2): "dwell()", (1, 2): 0.1},
        {},
    ),
    "initial formula": (3, 3, "dwell()", {"initial": "~ x", "forbidden": [(2, 2)]}),
    "ties": (
        2,
        3,
        {(0, 1): 'shared(s(dwell(), k=3), id="a") + shared(x, id="b")', (1, 0): "lag(z)"},
        {"initial": [1, 0]},
    ),
}


def dense(gamma):
    """(rows, pairs, pairs)."""
    states, _, dwells, rows = gamma.shape
    where = np.zeros((*gamma.shape[:3], states, dwells, states, dwells))
    for i, j, r in np.ndindex(gamma.shape[:3]):
        where[i, j, r, i, r, j, min(r + 1, dwells - 1) if i == j else 0] = 1
    return jnp.tensordot(gamma, where, ((0, 1, 2),) * 2).reshape(rows, *[states * dwells] * 2)


def plain_log_likelihood(series, coefficients):
    chain, setting = series.chain(series.predictors(coefficients)), series.initial.setting
    gamma, starts = dense(chain.gamma), series.first_rows
    initial = jnp.broadcast_to(chain.initial.T, (len(starts), gamma.shape[1]))
    if isinstance(setting, tps.Periodic) or setting == "stationary":
        cycle = np.roll(np.arange(getattr(setting, "rows", 1)), -1)
        each = jnp.broadcast_to(np.eye(gamma.shape[1]), gamma[starts].shape)
        whole = jax.lax.scan(lambda x, g: (x @ g, None), each, gamma[starts + cycle[:, None]])[0]
        initial = jnp.linalg.inv(each - whole + 1).sum(axis=1)

    def step(filtered, row):
        gamma, probs, initial, first = row
        joint = jnp.where(first, initial, filtered @ gamma) * probs
        return joint / joint.sum(), jnp.log(joint.sum())

    probs = jnp.exp(jnp.repeat(chain.log_probs.T, chain.dwells, axis=1))
    rows = gamma, probs, initial[chain.first.cumsum() - 1], chain.first
    return jax.lax.scan(step, initial[0], rows)[1].sum()


def objective_of(case):
    states, dwells, formulas, options = CASES[case]
    table = normal_series(states, (45, 13, 30, 12), missing=0.1).sample(frac=1, random_state=0)
    table["seen"] = table["state"].where((table["x"] < 0.15) & (table["state"] > 0))
    mean = 'z + shared(x, id="b")' if case == "ties" else ["s(z, k=3)", *[None] * (states - 1)]
    observations = {"y": tps.Normal(mean=mean), "count": tps.Poisson()}
    model = tps.HMM(states, observations, formulas, max_dwell=dwells, track="track", **options)
    series = bind_model(model, table).series
    objective = SeriesObjective(series, series.layout.penalties, resolve_priors(series.layout))
    noise = np.random.default_rng(1).standard_normal(objective.penalties.size)
    return objective, 0.3 * objective.units * noise


def test_the_hessian_is_the_change_in_the_gradient():
    objective, vector = objective_of("tensor")
    move = np.random.default_rng(2).standard_normal(len(vector))
    ends = [objective.value_and_gradient(vector + step * move) for step in (1e-5, -1e-5)]
    slope, change = ((a - b) / 2e-5 for a, b in zip(*ends, strict=True))
    assert objective.value_and_gradient(vector)[1] @ move == pytest.approx(slope, rel=1e-7)
    hessian = -objective.information(vector).part(np.arange(len(vector)))
    np.testing.assert_allclose(hessian @ move, change, rtol=1e-6, atol=1e-6)


@pytest.mark.study
@pytest.mark.parametrize("case", CASES)
def test_the_derivatives_equal_automatic_ones(case, monkeypatch):
    monkeypatch.setattr(semi_markov, "_ENTRIES", 1)
    monkeypatch.setattr(semi_markov, "_ROWS", 16)
    monkeypatch.setattr(columns, "_GROUP_ROWS", 40)
    objective, vector = objective_of(case)
    coefficients, back = (
        objective.basis.to_coefficients(vector),
        objective.basis.gradient_to_working,
    )
    first = jax.value_and_grad(lambda x: plain_log_likelihood(objective.series, x))
    options = {"xla_backend_optimization_level": 0}
    with jax.enable_x64(True):
        column = jax.jit(lambda x, move: jax.jvp(first, (x,), (move,)), compiler_options=options)
        runs = jax.device_get([column(coefficients, move) for move in np.eye(len(vector))])
    value, gradient = objective.value_and_gradient(vector)
    assert value == pytest.approx(runs[0][0][0], rel=1e-12)
    np.testing.assert_allclose(gradient, back(runs[0][0][1]), rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(
        objective.information(vector).part(np.arange(len(vector))),
        back(back(-np.array([run[1][1] for run in runs])).T),
        rtol=1e-8,
        atol=1e-8,
    )


@pytest.mark.study
@pytest.mark.parametrize("case", ["some moves", "ties"])
def test_jax_differentiates_the_recursions_twice(case, x64):
    objective, vector = objective_of(case)
    series, basis = objective.series, objective.basis
    move = np.random.default_rng(2).standard_normal(len(vector))
    first = jax.value_and_grad(lambda x: log_likelihood(series.chain(series.predictors(x))))
    (value, gradient), (_, product) = jax.jit(lambda x, move: jax.jvp(first, (x,), (move,)))(
        basis.to_coefficients(vector), basis.to_coefficients(move)
    )
    expected = objective.value_and_gradient(vector)
    assert value == pytest.approx(expected[0], rel=1e-12)
    np.testing.assert_allclose(
        basis.gradient_to_working(np.array(gradient)), expected[1], atol=1e-9
    )
    hessian = -objective.information(vector).part(np.arange(len(vector)))
    np.testing.assert_allclose(
        basis.gradient_to_working(np.array(product)), hessian @ move, atol=1e-7
    )
