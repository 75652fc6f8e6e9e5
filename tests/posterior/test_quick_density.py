"""The sampler's short cuts, each against the plain way."""

import jax
import numpy as np
import pytest
from scipy.stats import loggamma, skew
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.likelihood.distinct_rows import Interpolation, Lookup
from numpyro_tpsmooth.markov.forward_backward import Chain, forward_backward_in_logs, log_likelihood
from numpyro_tpsmooth.markov.leave_one_out import leave_one_out
from numpyro_tpsmooth.markov.stationary import stationary_law
from numpyro_tpsmooth.markov.tight_loops import MatrixTable
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.posterior import nuts
from numpyro_tpsmooth.posterior.lambda_priors import lambda_priors
from numpyro_tpsmooth.posterior.nuts import Settings, exact_force, run_nuts
from numpyro_tpsmooth.posterior.whitening import whitening

pytestmark = pytest.mark.usefixtures("x64")
HOUR = {"transitions": 's(hour, bs="cc", k=5)', "knots": {"hour": (0, 24)}, "track": "track"}


@pytest.mark.study
@pytest.mark.parametrize(
    ("states", "starts", "distinct"), [(2, 3, 5), (2, 1, 1), (5, 1, 40), (2, 3, 40)]
)
def test_the_tight_loops_give_the_plain_numbers(states, starts, distinct):
    rng, first = np.random.default_rng(0), np.isin(np.arange(40), [0, 4, 5])
    index = rng.integers(5, size=40) if distinct == 5 else None
    spread = (lambda x: x) if index is None else (lambda x: x[..., index])

    @jax.jit
    def quick(*parts):
        def at(initial, matrices, log_probs):
            table = None if index is None else MatrixTable(matrices, index)
            return Chain(initial, spread(matrices), log_probs, first), table

        both = jax.value_and_grad(lambda parts: log_likelihood(*at(*parts)))
        return *both(parts), leave_one_out(*at(*parts)).terms

    # Then a state that underflows and later wins, and one whose backward probability underflows.
    for stuck, early, late in [(False, 0, 0), (True, 0, 0), (True, -200, 400), (True, 400, -200)]:
        matrices = np.moveaxis(rng.dirichlet(np.ones(states), (distinct, states)), 0, -1)
        if stuck:
            matrices[1:, 0] = matrices[0, 1:] = 0
        log_probs = rng.normal(size=(states, 40))
        log_probs[0, 10:15] += early
        log_probs[0, 20:25] += late
        initial = rng.dirichlet(np.ones(states), starts).T
        value, gradients, terms = quick(initial, matrices, log_probs)

        plain = forward_backward_in_logs(Chain(initial, spread(matrices), log_probs, first))
        in_initial = plain.predicted_gradient[:, first].reshape(states, starts, -1).sum(axis=-1)
        in_matrices = (
            plain.gamma_gradient @ np.eye(distinct)[slice(None) if index is None else index]
        )
        others = plain.log_given_others
        expected = np.logaddexp.reduce(others + log_probs) - np.logaddexp.reduce(others)
        assert value == pytest.approx(plain.log_predictive.sum(), rel=1e-12)
        np.testing.assert_allclose(terms, expected, atol=1e-9)
        for found, own in zip(
            gradients, (in_initial, in_matrices, plain.smoothed_probs), strict=True
        ):
            np.testing.assert_allclose(found, own, rtol=1e-9, atol=1e-100)


@pytest.fixture(scope="module")
def rows():
    table = normal_series(lengths=(130, 110), missing=0.1)
    known = table["state"].where(np.arange(240) % 7 == 0)
    time = np.cumsum(1 + np.arange(240) % 3 / 2)
    return table.assign(
        step=np.exp(table["y"] / 3), angle=np.arctan(table["y"] - 1), known=known, time=time
    )


NORMAL = {"y": tps.Normal()}
MOVES = {"step": tps.Gamma(), "angle": tps.VonMises(), "count": tps.Poisson()}
MODELS = {
    "moves": (
        tps.HMM(2, MOVES, initial=tps.Periodic(12), known_states="known", **HOUR),
        [Interpolation, Interpolation, Lookup],
        True,
    ),
    "time": (
        tps.HMM(2, {"step": tps.LogNormal()}, "group", time="time", track="track", initial="~ 1"),
        [Interpolation],
        True,
    ),
    "covariates": (tps.HMM(2, {"step": tps.Gamma(mean="x")}, "z"), [Emission], False),
    "dwell": (tps.HMM(2, NORMAL, "dwell() + hour", max_dwell=3), [Emission], False),
}


@pytest.mark.filterwarnings("ignore::numpyro_tpsmooth.ModelWarning")
@pytest.mark.parametrize(
    "name", [x if x == "moves" else pytest.param(x, marks=pytest.mark.study) for x in MODELS]
)
def test_distinct_rows_give_the_fits_own_value_and_gradient(rows, name):
    model, kinds, shared = MODELS[name]
    fit = model.fit(rows)
    density, objective, record = fit._density, fit._objective, fit._estimate.record
    assert [type(x) for x in density.model.variables] == kinds
    assert (density.model.steps is not None) == shared

    vector = record.vector + 0.3 * objective.units * np.cos(np.arange(len(record.vector)))
    both = jax.value_and_grad(lambda x: density.evaluate(x, record.lambdas).log_likelihood)
    value, gradient = jax.jit(both)(objective.basis.to_coefficients(vector))
    expected = objective.value_and_gradient(vector)
    assert value == pytest.approx(expected[0], rel=1e-11)
    found = objective.basis.gradient_to_working(np.array(gradient))
    np.testing.assert_allclose(found, expected[1], rtol=1e-8, atol=1e-8)


@pytest.mark.study
def test_the_whitening_has_the_jacobian_that_it_says():
    table = normal_series(states=1, lengths=(12,) * 120)
    table["y"] += np.sin(table["track"]) + np.cos(table["track"]) * np.sin(4 * table["x"])
    formula = 's(track, bs="re") + s(x, k=4, bs="cr") + ti(track, x, bs=c("re", "cr"), k=c(120, 4))'
    table["track"] = table["track"].astype("category")
    fit = tps.HMM(1, {"y": tps.Normal(mean=formula)}, track="track").fit(table)
    priors = lambda_priors(fit._estimate, fit._rho_covariance, None)
    own, root = whitening(fit._estimate, fit._laplace, priors), fit._laplace.root
    positions = np.random.default_rng(0).normal(size=(2, own.size))
    assert own.root.stacks
    noise = positions[0, : len(root)]
    np.testing.assert_allclose(own.root.times(noise), root @ noise, atol=1e-12)

    def joined(position):
        point = own(position)
        return jax.numpy.concatenate([point.vector, point.lambdas]), point

    jacobian, gaps = jax.jit(jax.jacfwd(joined, has_aux=True)), []
    for matrix, point in map(jacobian, positions):
        log_prior = sum(x.law.log_prob(point.lambdas[x.position]) for x in priors)
        gaps.append(float(point.log_weight - log_prior) - np.linalg.slogdet(matrix)[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-7)


def test_the_scaled_force_keeps_a_normals_energy():
    q, p, step = 0.3, -1.2, 0.5
    for _ in range(7):
        p -= step / 2 * exact_force(step) * q
        q += step * p
        p -= step / 2 * exact_force(step) * q
    assert q**2 + p**2 == pytest.approx(0.3**2 + 1.2**2, rel=1e-12)


@pytest.mark.study
def test_long_steps_on_a_nearly_normal_posterior_keep_its_skewness():
    shape, starts = 150, np.random.default_rng(0).normal(size=(2, 8))

    def potential(z):
        """Of the logarithm of a gamma variable, standardised."""
        return shape * (jax.numpy.expm1(z / shape**0.5) - z / shape**0.5).sum()

    run = run_nuts(potential, starts, np.arange(2), Settings(3000, 200, 0.8), False, lambda: None)
    assert run.stats["n_steps"].mean() < 3.5
    mean, variance, skewness = loggamma(shape).stats("mvs")
    draws = run.positions.ravel()
    assert draws.mean() == pytest.approx((mean - np.log(shape)) * shape**0.5, abs=0.01)
    assert draws.var() == pytest.approx(variance * shape, abs=0.035)
    assert skew(draws) == pytest.approx(skewness, abs=0.035)


@pytest.mark.study
def test_a_step_at_which_nuts_would_miss_its_u_turn_is_shortened(monkeypatch):
    monkeypatch.setattr(nuts.StepSize, "settled", 0.425)
    starts, settings = np.random.default_rng(0).normal(size=(1, 1000)), Settings(40, 10, 0.8)
    monkeypatch.setattr(
        nuts, "best_stretch", lambda *_: nuts.Stretch(np.eye(1000, 32), np.ones(32))
    )
    run = run_nuts(lambda z: z @ z / 2, starts, np.arange(1), settings, False, lambda: None)
    assert run.stats["step_size"].mean() == pytest.approx(0.8 * 0.425)
    assert run.stats["n_steps"].mean() == 15


@pytest.mark.parametrize("states", [2, 3])
def test_spanning_trees_give_the_stationary_distribution(states):
    gamma = np.random.default_rng(0).dirichlet(np.ones(states), (3, states))
    gamma[1, 0] = np.eye(states)[0]
    gamma[2, :, 0] = 1e-30
    gamma /= gamma.sum(axis=-1, keepdims=True)
    np.testing.assert_allclose(jax.jit(stationary_law)(gamma), stationary_law(gamma), rtol=1e-9)
