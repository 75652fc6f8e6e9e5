"""`HiddenMarkov` against sums over every path, and against SciPy."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import stats

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.autodiff.objective import AutodiffObjective
from numpyro_tpsmooth.primitives.streams import Stream

nan = np.nan
RNG = np.random.default_rng(0)
GAMMA, INITIAL = RNG.dirichlet([2, 2], (6, 2)), np.array([[0.3, 0.7], [0.8, 0.2]])
TRACK, KNOWN = np.array(list("aaaabb")), np.array([nan, nan, 1, nan, -1, 0])
RATE, MEAN = np.array([0.5, 3.0]), RNG.uniform(1, 5, (6, 2))
Y = np.array([[0.2, 1], [nan, 4], [1.5, nan], [nan, nan], [0.7, 0], [2.0, 3]])


pytestmark = pytest.mark.usefixtures("x64")


def path_probs(known=None):
    paths = np.array(list(product(range(2), repeat=6)))
    probs = INITIAL[0, paths[:, 0]] * INITIAL[1, paths[:, 4]]
    for t in (1, 2, 3, 5):
        probs = probs * GAMMA[t, paths[:, t - 1], paths[:, t]]
    if known is not None:
        probs = probs * ((paths == known) | ~(known >= 0)).all(axis=1)
    return paths, probs


def by_enumeration(rate, known):
    paths, probs = path_probs(known)
    steps = stats.expon.pdf(Y[:, 0], scale=1 / rate[paths])
    counts = stats.poisson.pmf(Y[:, 1], MEAN[np.arange(6), paths])
    return np.log(probs @ (np.nanprod(steps, axis=1) * np.nanprod(counts, axis=1)))


@pytest.mark.parametrize("known", [None, KNOWN])
def test_value_and_gradient_with_streams_tracks_and_missing_values(known):
    def log_prob(rate, y):
        streams = [dist.Exponential(rate), dist.Poisson(MEAN)]
        return tps.HiddenMarkov(INITIAL, GAMMA, streams, TRACK, known_states=known).log_prob(y)

    value, gradient = jax.jit(jax.value_and_grad(log_prob))(RATE, Y)
    assert_allclose(value, by_enumeration(RATE, known), rtol=1e-12)
    ends = [[by_enumeration(RATE + s * h, known) for s in (1, -1)] for h in 1e-6 * np.eye(2)]
    assert_allclose(gradient, np.array(ends) @ [1, -1] / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("known", [None, KNOWN])
def test_draws_have_the_distribution_of_the_paths(known):
    streams = [dist.Bernoulli(np.array([0.0, 1.0])), dist.Normal(MEAN, 1e-9)]
    series = tps.HiddenMarkov(INITIAL, GAMMA, streams, TRACK, known_states=known)
    draws = np.asarray(jax.jit(lambda key: series.sample(key, (20000,)))(jax.random.key(0)))
    states, probs = draws[..., 0].astype(int), path_probs(known)[1]
    assert_allclose(draws[..., 1], MEAN[np.arange(6), states], atol=1e-7)
    counts = np.bincount(states @ 2 ** np.arange(6)[::-1], minlength=64)
    assert not counts[probs == 0].any()
    assert stats.chisquare(counts[probs > 0], 20000 * probs[probs > 0] / probs.sum()).pvalue > 0.01


def stream_cases():
    p, counts, angles = np.array([0.2, 0.7]), [0, 1, nan, 3], [-3.0, 0.4, nan, 3.1]
    table = np.array([[0.1, 0.2, 0.3, 0.4], [0.7, 0.1, 0.1, 0.1]])
    return {
        "gamma": (dist.Gamma(RATE, 2.0), stats.gamma(RATE, scale=0.5), [0.1, 1, nan, 3]),
        "beta": (dist.Beta(RATE, 2.0), stats.beta(RATE, 2), [0.1, 0.5, nan, 0.9]),
        "pareto": (dist.Pareto(RATE, 2.0), stats.pareto(2, scale=RATE), [4, 5, nan, 9]),
        "poisson": (dist.Poisson(RATE), stats.poisson(RATE), counts),
        "binomial": (dist.Binomial(4, p), stats.binom(4, p), counts),
        "bernoulli": (dist.Bernoulli(p), stats.bernoulli(p), [0, 1, nan, 1]),
        "nbinom": (dist.NegativeBinomial2(RATE, 2.0), stats.nbinom(2, 2 / (2 + RATE)), counts),
        "categorical": (
            dist.Categorical(table[0]).expand([2]),
            stats.rv_discrete(values=(range(4), table[0])),
            counts,
        ),
        "angle": (dist.VonMises(2 * p, RATE**3), stats.vonmises(RATE**3, 2 * p), angles),
    }


@pytest.mark.parametrize(
    "case",
    [
        "gamma",
        "beta",
        "pareto",
        "poisson",
        "binomial",
        "bernoulli",
        "nbinom",
        "categorical",
        "angle",
    ],
)
def test_streams_match_scipy(case):
    own, theirs, values = stream_cases()[case]
    y, discrete = np.array(values)[:, None], hasattr(theirs, "pmf")
    run = jax.jit(lambda stream: (stream.log_probs(), *stream.cdf_limits()))
    log_probs, lower, upper = run(Stream(own, y[:, 0]))
    start = theirs.cdf(-np.pi) if case == "angle" else 0
    expected = theirs.logpmf(y) if discrete else theirs.logpdf(y)
    for found, wanted in [
        (log_probs, np.nan_to_num(expected)),
        (upper, theirs.cdf(y) - start),
        (lower, theirs.cdf(y - discrete) - start),
    ]:
        assert_allclose(*np.broadcast_arrays(found.T, wanted), atol=1e-7)


def test_a_multivariate_distribution_takes_several_columns():
    loc, covariance = np.array([[0.0, 1], [2, 0]]), np.array([[1, 0.5], [0.5, 2]])
    streams = [dist.MultivariateNormal(loc, covariance), dist.Exponential(RATE)]
    y = np.column_stack([MEAN, Y[:, 0]])
    y[2, :2] = nan
    series = tps.HiddenMarkov(INITIAL, GAMMA, streams, TRACK)
    paths, probs = path_probs()
    pairs = stats.multivariate_normal(cov=covariance).pdf(np.nan_to_num(y[:, :2]) - loc[paths])
    steps = np.nanprod(stats.expon.pdf(y[:, 2], scale=1 / RATE[paths]), axis=1)
    expected = np.log(probs @ (np.delete(pairs, 2, axis=1).prod(axis=1) * steps))
    assert_allclose(jax.jit(type(series).log_prob)(series, np.stack([y, y])), [expected] * 2)
    assert jax.eval_shape(series.sample, jax.random.key(0)).shape == (6, 3)
    y[1, 0] = nan
    with pytest.raises(tps.InputError, match="row 1 has only some"):
        series.log_prob(y)


@pytest.mark.parametrize("states", [2, 4])
def test_an_impossible_last_row_has_no_likelihood(states):
    even = np.full((states, states), 1 / states)
    series = tps.HiddenMarkov(even[0], even, dist.Poisson(even[0]))
    assert jax.jit(series.log_prob)(np.array([1, 2.5])) == -np.inf


@pytest.mark.study
def test_efs_treats_it_as_it_does_hmm_factor():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(size=300), "id": np.arange(300) // 100})
    y = rng.normal(3.0 * (np.cumsum(rng.random(300) < 0.05 + 0.3 * data["x"] ** 2) % 2))
    y[::17] = nan
    design = tps.design("s(x, k=5)", data)

    def model(y=None, by_hand=False):
        gamma = tps.transition_matrix(tps.predictor("eta", design, size=2))
        normal = dist.Normal(numpyro.param("mean", jnp.array([0.0, 3.0])), 1)
        if by_hand:
            log_probs = normal.log_prob(np.nan_to_num(y)[:, None]) * ~np.isnan(y)[:, None]
            tps.hmm_factor("y", [0.5, 0.5], gamma, log_probs, data["id"])
        else:
            numpyro.sample("y", tps.HiddenMarkov([0.5, 0.5], gamma, normal, data["id"]), obs=y)

    result, by_hand = tps.efs(model, pd.Series(y, dtype="Float64")), tps.efs(model, y, True)
    for name in ("log_likelihood", "edf", "bic"):
        assert_allclose(getattr(result, name), getattr(by_hand, name), rtol=1e-8)
    objective = AutodiffObjective(result._density)
    assert objective._hessian_by_rows(objective._point(result._estimate.record.vector)) is not None
    draws = {name: np.stack([value] * 3) for name, value in result.estimates.items()}
    assert Predictive(model, draws)(jax.random.key(0))["y"].shape == (3, 300)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": GAMMA[1:]}, "differ in their numbers of rows"),
        ({"gamma": RATE}, "gamma must be"),
        ({"initial": np.ones(3) / 3}, "initial must be"),
        ({"observations": tps.Normal()}, "must be a NumPyro distribution"),
        ({"observations": lambda: dist.Poisson(MEAN.T)}, "states come last"),
        ({"track": list("aabbaa")}, "has come up before"),
        ({"known_states": [0, 1, 2, 0, 0, 0]}, "has 2 at row 2"),
        ({"value": Y}, r"shape \(6,\), not \(6, 2\)"),
        ({"value": Y[:, :1], "gamma": GAMMA[0], "track": None}, r"shape \(rows,\), not \(6, 1\)"),
        ({"value": list("abcdef")}, "takes numbers"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"initial": INITIAL[0], "gamma": GAMMA, "track": TRACK, "value": Y[:, 0]} | change
    own, value = given.pop("observations", lambda: dist.Exponential(RATE)), given.pop("value")
    with pytest.raises(tps.InputError, match=message):
        tps.HiddenMarkov(observations=own() if callable(own) else own, **given).log_prob(value)


def test_drawing_needs_the_number_of_rows():
    with pytest.raises(tps.InputError, match="Give it `track`"):
        tps.HiddenMarkov(INITIAL[0], GAMMA[0], dist.Poisson(RATE)).sample(jax.random.key(0))
