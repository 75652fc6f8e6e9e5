"""`efs` on users' own models, against closed forms and the formula level."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.distributions import constraints
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from simulated import normal_series

import numpyro_tpsmooth as tps

RNG = np.random.default_rng(0)
X = RNG.normal(size=(60, 10))
Y = X @ np.r_[np.sin(np.arange(5.0)), 0.3 * np.cos(np.arange(5.0))] + RNG.normal(size=60)
ROUGH = np.diff(np.eye(5), axis=0).T @ np.diff(np.eye(5), axis=0) + 0.1 * np.eye(5)


def positive(name, value):
    return numpyro.param(name, value, constraint=constraints.positive)


def gaussian(lambdas, *, y):
    """Two blocks of five coefficients. `lambdas` makes their lambdas."""
    with numpyro.plate("blocks", 2):
        coefficients = numpyro.sample("b", tps.SmoothingPrior(ROUGH, lambdas()[..., None]))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(X @ coefficients.ravel(), 1.0), obs=y)


def precision(lambdas):
    return block_diag(*(value * ROUGH for value in np.broadcast_to(lambdas, 2)))


def evidence(lambdas):
    """The marginal likelihood, which for a Gaussian model is `reml` exactly."""
    covariance = X @ np.linalg.solve(precision(lambdas), X.T) + np.eye(len(Y))
    return multivariate_normal(cov=covariance).logpdf(Y)


def assert_closed_form(result, lambdas_from, free):
    rho = np.zeros(free)
    if free:
        rho = minimize(lambda rho: -evidence(lambdas_from(*np.exp(rho))), rho, tol=1e-7).x
    best = np.atleast_1d(lambdas_from(*np.exp(rho)))
    total = X.T @ X + precision(best)
    mode = np.linalg.solve(total, X.T @ Y)
    assert result.converged
    np.testing.assert_allclose(np.sort(result.lambdas), np.sort(best), rtol=1e-3)
    np.testing.assert_allclose(result.estimates["b"].ravel(), mode, atol=1e-4)
    assert result.reml == pytest.approx(evidence(best), abs=1e-6)
    assert result.edf == pytest.approx(np.trace(np.linalg.solve(total, X.T @ X)), abs=1e-3)
    fit = multivariate_normal(X @ mode).logpdf(Y)
    assert result.bic == pytest.approx(np.log(60) * result.edf - 2 * fit, abs=1e-2)


def vector():
    return positive("lam", np.ones(2))


def two_scalars():
    return jnp.stack([positive("first", 1.0), positive("second", 1.0)])


def test_a_vector_of_lambdas_and_starting_from_a_result():
    result = tps.efs(gaussian, vector, y=pd.Series(Y))
    assert list(result.lambdas.index) == ["lam[0]", "lam[1]"]
    assert_closed_form(result, lambda *both: both, 2)
    trace = handlers.trace(handlers.substitute(result.numpyro_model, result.estimates)).get_trace()
    np.testing.assert_allclose(trace["lam"]["value"], result.lambdas)

    again = tps.efs(gaussian, vector, y=Y, start=result, method="reml")
    assert_closed_form(again, lambda *both: both, 2)
    assert len(again.trace) <= 2 < len(result.trace)


@pytest.mark.parametrize(
    ("model", "lambdas", "options", "lambdas_from", "free"),
    [
        (gaussian, lambda: jnp.asarray(positive("tied", 1.0)), {}, lambda tied: tied, 1),
        (gaussian, lambda: np.array([2.0, 3.0]), {}, lambda: (2, 3), 0),
        (gaussian, vector, {"lambdas": {"lam[1]": 5}}, lambda first: (first, 5), 1),
        (handlers.substitute(gaussian, {"first": 7.0}), two_scalars, {}, lambda b: (7, b), 1),
    ],
    ids=["tied", "constant", "fixed by name", "substituted"],
)
def test_other_ways_to_give_lambdas(model, lambdas, options, lambdas_from, free):
    assert_closed_form(tps.efs(model, lambdas, y=Y, **options), lambdas_from, free)


@pytest.mark.study
def test_constrained_sites_and_no_lambdas():
    counts, shares = np.array([3, 0, 5, 2]), np.array([4, 9, 1])

    def model():
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        probs = numpyro.sample("probs", dist.Dirichlet(np.ones(3)))
        numpyro.sample("shares", dist.Multinomial(14, probs), obs=shares)
        numpyro.sample("y", dist.Normal(0, positive("sd", 1.0)), obs=Y)

    result = tps.efs(model)
    # On the unconstrained scale a conjugate posterior's mode is at its mean. A param has no prior.
    assert result.estimates["rate"] == pytest.approx(12 / 5, rel=1e-4)
    np.testing.assert_allclose(result.estimates["probs"], (shares + 1) / 17, rtol=1e-4)
    assert result.estimates["sd"] == pytest.approx(np.sqrt(np.mean(Y**2)), rel=1e-4)
    assert result.converged
    assert result.lambdas.empty


@pytest.mark.study
def test_a_hand_written_hmm():
    data = normal_series(2, (1500,))
    data["tod"], rng = data["hour"], np.random.default_rng(0)
    step = rng.exponential(np.array([0.1, 2.0])[data["state"]])
    design = tps.design('s(tod, bs="cc", k=12)', data, knots={"tod": (0, 24)})

    def model(step):
        eta = tps.predictor("eta", design, size=2)
        gamma = tps.transition_matrix(eta)
        rate = numpyro.sample("rate", dist.LogNormal(0, 2).expand([2]).to_event(1))
        log_probs = dist.Exponential(rate).log_prob(step[:, None])
        tps.hmm_factor("steps", tps.stationary(gamma[0]), gamma, log_probs)

    result = tps.efs(model, step, start={"rate": [3.0, 1.0]})
    assert result.converged
    np.testing.assert_allclose(result.estimates["rate"], [10, 0.5], rtol=0.1)
    assert result.laplace(50, log_likelihood=False).posterior["rate"].shape == (2, 50, 2)


@pytest.mark.study
def test_the_formula_levels_own_model_gives_the_same_fit():
    options = {"knots": {"hour": (0, 24)}, "track": "track", "initial": [0.5, 0.5]}
    model = tps.HMM(2, {"y": tps.Normal()}, 's(hour, bs="cc", k=6)', **options)
    fit = model.fit(normal_series(2, (500, 300), missing=0.1))
    result = tps.efs(fit.numpyro_model)
    assert list(result.lambdas.index) == list(fit.lambdas.index)
    # With no starting values, the states may come in either order.
    np.testing.assert_allclose(np.sort(result.lambdas), np.sort(fit.lambdas), rtol=1e-3)
    for name in ("log_likelihood", "reml", "edf", "bic"):
        assert getattr(result, name) == pytest.approx(getattr(fit, name), abs=2e-3)


def normal(y=Y):
    numpyro.sample("y", dist.Normal(0, numpyro.sample("sd", dist.HalfNormal(1))), obs=y)


def transposed():
    log_probs = numpyro.sample("mean", dist.Normal()) * np.ones((5, 2))
    tps.hmm_factor("y", np.ones(2) / 2, np.array([[0.9, 0.3], [0.1, 0.7]]), log_probs)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (normal, {"method": "gcv"}, "no method 'gcv'"),
        (normal, {"start": {"mean": 1}}, "`start` names 'mean'"),
        (normal, {"start": {"sd": [1, 2]}}, "of the site's shape"),
        (normal, {"start": {"sd": -1}}, "boundary of its support"),
        (normal, {"start": [1.0]}, "`start` must map"),
        (normal, {"lambdas": {"sd": 1}}, "no lambda 'sd'"),
        (normal, {"y": np.array([1.0, np.nan])}, "not finite at the starting values"),
        (transposed, {}, "each row of gamma must be probabilities"),
        (tps.HMM(2, {"y": tps.Normal()}), {}, "needs a NumPyro model"),
        (lambda: None, {}, "nothing to estimate"),
        (lambda: numpyro.sample("k", dist.Poisson(1.0)), {}, "'k' is discrete"),
        (lambda: gaussian(lambda: 2 * vector(), y=Y), {}, "passed to SmoothingPrior as it is"),
        (lambda: gaussian(lambda: jnp.exp(numpyro.param("rho", np.zeros(2))), y=Y), {}, "as it is"),
        (lambda: gaussian(lambda: numpyro.sample("l", dist.HalfNormal()), y=Y), {}, "as it is"),
        (lambda: gaussian(vector, y=Y * vector()[0]), {}, "nowhere else"),
    ],
)
@pytest.mark.filterwarnings("ignore:Out-of-support")
def test_bad_input(model, options, message):
    with pytest.raises(tps.InputError, match=message):
        tps.efs(model, **options)
