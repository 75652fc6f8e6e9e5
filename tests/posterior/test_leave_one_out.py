"""`posterior_predictive="loo"` and ArviZ's checks on it, against a sum over every path."""

import itertools
import warnings
from functools import partial

import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats

import numpyro_tpsmooth as tps

MODERN = not az.__version__.startswith("0.")
TRACKS, LENGTH, DRAWS = 30, 5, 2000


@pytest.fixture(scope="module")
def short():
    """Interleaved tracks, with rows that lack one variable or both, and a few known states."""
    rng, rows = np.random.default_rng(2), TRACKS * LENGTH
    moves = rng.random((LENGTH, TRACKS)) < np.array([0.5] + [0.15] * (LENGTH - 1))[:, None]
    state = moves.cumsum(axis=0).ravel() % 2
    columns = {"y": rng.normal(3.0 * state), "count": rng.poisson(1 + 2 * state), "seen": state}
    table = pd.DataFrame(columns).mask(rng.random((rows, 3)) < [0.2, 0.2, 0.9])
    return table.assign(track=np.arange(rows) % TRACKS).set_axis(rng.permutation(rows))


def fitted(table, **observations):
    model = tps.HMM(2, observations, initial=[0.5, 0.5], track="track", known_states="seen")
    return model.fit(table, start={"y.mean": [0, 3]})


@pytest.fixture(scope="module")
def both(short):
    return fitted(short, y=tps.Normal(), count=tps.Poisson())


@pytest.fixture(scope="module")
def loo(both):
    return both.laplace(DRAWS // 2, posterior_predictive="loo")


def exact(posterior, table):
    """Each variable's SciPy law, P(state | other rows) and p(row | others): (draws, rows, 2)."""

    def drawn(name):
        values = posterior.posterior[name].values
        return values.reshape(-1, *values.shape[2:])

    laws = {
        "y": stats.norm(drawn("y.mean")[:, None], drawn("y.sd")[:, None]),
        "count": stats.poisson(drawn("count.mean")[:, None]),
    }
    probs = np.nan_to_num(laws["y"].pdf(table[["y"]].to_numpy()), nan=1)
    probs *= np.nan_to_num(laws["count"].pmf(table[["count"]].to_numpy()), nan=1)
    probs *= table[["seen"]].to_numpy() != [1, 0]
    by_track, gamma = probs.reshape(-1, LENGTH, TRACKS, 2), drawn("transitions")
    others, steps = np.zeros(by_track.shape), np.arange(LENGTH)
    for path in map(np.array, itertools.product(range(2), repeat=LENGTH)):
        moves = gamma[:, path[:-1], path[1:]].prod(axis=1)
        for t in steps:
            rest = by_track[:, steps[steps != t], :, path[steps != t]].prod(axis=0)
            others[:, t, :, path[t]] += moves[:, None] * rest
    others = (others / others.sum(axis=-1, keepdims=True)).reshape(probs.shape)
    return laws, others, (others * probs).sum(axis=-1)


@pytest.fixture(scope="module")
def truth(loo, short):
    return exact(loo, short)


def assert_within_noise(found, expected, variance):
    """Each of a table's rows has an error of its own, with about this variance."""
    errors = (np.asarray(found) - expected) / np.sqrt(variance)
    assert np.abs(errors).max() < 4.5
    assert np.square(errors).mean() < 1.5


def check_replicates(posterior, name, values, law, others):
    """Each row's mean replicate. New series would be some thirty standard errors off."""
    rows = np.flatnonzero(values.notna())
    replicates = posterior.posterior_predictive[name]
    np.testing.assert_array_equal(replicates[replicates.dims[-1]], rows)
    np.testing.assert_array_equal(posterior.observed_data[name], values.dropna())
    mean = (others * law.mean()).sum(axis=-1)[:, rows]
    variance = (others * law.moment(2)).sum(axis=-1)[:, rows] - mean**2
    found = replicates.mean(["chain", "draw"])
    assert_within_noise(found, mean.mean(axis=0), variance.mean(axis=0) / len(mean))


@pytest.mark.study
@pytest.mark.parametrize("name", ["y", "count"])
def test_replicates_and_terms_are_given_the_other_rows(loo, short, truth, name):
    laws, others, terms = truth
    check_replicates(loo, name, short[name], laws[name], others)
    found = loo.log_likelihood[name]
    assert found.dims == loo.posterior_predictive[name].dims
    expected = np.log(terms[:, short[name].notna()])
    np.testing.assert_allclose(found.values.reshape(DRAWS, -1), expected, atol=1e-9)


@pytest.mark.study
def test_whole_rows_can_still_be_compared(both, loo):
    plain = both.laplace(DRAWS // 2)
    assert loo.log_likelihood["observations"].equals(plain.log_likelihood["observations"])
    assert loo.posterior["y.mean"].equals(plain.posterior["y.mean"])


@pytest.mark.study
def test_arvizs_checks_give_the_exact_values(loo, short, truth):
    (laws, others, terms), seen = truth, short["y"].notna().to_numpy()
    weights = (1 / terms / (1 / terms).sum(axis=0))[:, seen]
    y, noise = short[["y"]].to_numpy(), np.square(weights).sum(axis=0)

    def left_out(by_state):
        return (weights * (others * by_state).sum(axis=-1)[:, seen]).sum(axis=0)

    pit = left_out(laws["y"].cdf(y))
    found = az.loo_pit(loo)["y"] if MODERN else az.loo_pit(loo, y="y")
    assert_within_noise(found, pit, (pit * (1 - pit) + 1 / DRAWS) * noise)
    if not MODERN:
        az.plot_loo_pit(loo, y="y")
        plt.close("all")
        return
    mean = left_out(laws["y"].mean())
    variance = left_out(laws["y"].moment(2)) - mean**2
    assert_within_noise(az.loo_expectations(loo, var_name="y")[0], mean, variance * noise)
    rmse = np.sqrt(np.square(mean - y[seen, 0]).mean())
    assert az.loo_metrics(loo, var_name="y", round_to=6).mean == pytest.approx(rmse, rel=0.01)
    grid = np.arange(-5, 9, 0.1)[:, None]
    cdf = np.array([left_out(laws["y"].cdf(x)) for x in grid])
    past = np.clip((grid - y[seen, 0]) / 0.1 + 0.5, 0, 1)
    crps = 0.1 * (past * (1 - cdf) ** 2 + (1 - past) * cdf**2).sum(axis=0).mean()
    assert -az.loo_score(loo, var_name="y", round_to=6).mean == pytest.approx(crps, rel=0.01)
    az.plot_loo_pit(loo)
    plt.close("all")


def assert_refused(posterior, name):
    posterior, checks = posterior.isel(draw=slice(50)), [partial(az.loo_pit, y=name)]
    if MODERN:
        named = [az.loo_expectations, az.loo_score, az.loo_metrics]
        checks = [az.loo_pit, az.plot_loo_interval, *named]
        checks += [partial(check, var_name=name) for check in named]
    for check in checks:
        with pytest.raises((KeyError, TypeError, ValueError)):
            check(posterior)
    with warnings.catch_warnings(action="ignore"):  # Too few draws for a good Pareto k.
        assert az.loo(posterior).n_data_points > 100


@pytest.fixture(scope="module")
def complete(short):
    """One variable and no missing row, so that all the groups have the same shape."""
    return fitted(short.fillna({"y": 1.0}), y=tps.Normal())


@pytest.mark.study
def test_one_variable_needs_no_name(complete):
    posterior = complete.laplace(300, posterior_predictive="loo")
    assert list(posterior.log_likelihood.data_vars) == ["y"]
    assert az.loo(posterior).n_data_points == TRACKS * LENGTH
    without = complete.laplace(300, posterior_predictive="loo", log_likelihood=False)
    assert without.posterior_predictive["y"].equals(posterior.posterior_predictive["y"])
    assert not hasattr(without, "log_likelihood")


@pytest.mark.study
def test_new_series_keep_their_names_and_are_refused(complete):
    posterior = complete.laplace(50, posterior_predictive=True)
    assert list(posterior.log_likelihood.data_vars) == ["observations"]
    assert posterior.log_likelihood["observations"].dims == ("chain", "draw", "row")
    assert posterior.posterior_predictive["y"].dims == ("chain", "draw", "row")
    assert_refused(posterior, "y")
    (az.plot_ppc_dist if MODERN else az.plot_ppc)(posterior)
    plt.close("all")


def by_hand(table, factor=False):
    """The model of `both`, for a table that is sorted by track."""
    gamma = numpyro.sample("transitions", dist.Dirichlet(np.ones((2, 2))).to_event(1))
    mean, sd, rate = (
        numpyro.sample(name, prior.expand([2]).to_event(1))
        for name, prior in [
            ("y.mean", dist.Normal(np.array([0.0, 3.0]))),
            ("y.sd", dist.LogNormal()),
            ("count.mean", dist.LogNormal()),
        ]
    )
    laws, values = [dist.Normal(mean, sd), dist.Poisson(rate)], table[["y", "count"]].to_numpy()
    if factor:
        terms = sum(
            jnp.where(np.isnan(x), 0, law.log_prob(np.nan_to_num(x)))
            for law, x in zip(laws, values.T[..., None], strict=True)
        )
        terms = jnp.where(table[["seen"]].to_numpy() == [1, 0], -np.inf, terms)
        tps.hmm_factor("series", [0.5, 0.5], gamma, terms, table["track"])
    else:
        law = tps.HiddenMarkov([0.5, 0.5], gamma, laws, table["track"], known_states=table["seen"])
        numpyro.sample("series", law, obs=values)


@pytest.fixture(scope="module")
def order(short):
    return np.argsort(short["track"].to_numpy(), kind="stable")


@pytest.fixture(scope="module")
def own(short, order):
    return tps.efs(by_hand, short.iloc[order])


@pytest.mark.study
def test_hidden_markov_replicates_are_given_the_other_rows(own, short, order):
    posterior = own.laplace(500, posterior_predictive="loo")
    laws, others, terms = exact(posterior, short)
    for k, name in enumerate(laws):
        values = short[name].iloc[order]
        check_replicates(posterior, f"series[{k}]", values, laws[name], others[:, order])
        found = posterior.log_likelihood[f"series[{k}]"].values.reshape(1000, -1)
        np.testing.assert_allclose(found, np.log(terms[:, order[values.notna()]]), atol=1e-9)
    pit = az.loo_pit(posterior)["series[0]"] if MODERN else az.loo_pit(posterior, y="series[0]")
    assert stats.kstest(pit, "uniform").pvalue > 0.01


@pytest.mark.study
def test_hidden_markovs_new_series_are_given_only_the_known_states(own, short, order):
    posterior = own.laplace(500, posterior_predictive=True)
    new, values = posterior.posterior_predictive["series"], short[["y", "count"]].iloc[order]
    assert new.dims[2] == "row"
    np.testing.assert_array_equal(posterior.observed_data["series"], values)
    assert (new.isnull() == values.isna().to_numpy()).all()
    laws, others, _ = exact(posterior, short.assign(y=np.nan, count=np.nan))
    others = (others * (short[["seen"]].to_numpy() != [1, 0]))[:, order]
    mean = (others * laws["y"].mean()).sum(axis=-1) / others.sum(axis=-1)
    found, seen = new.values[..., 0].reshape(1000, -1), values["y"].notna()
    assert_within_noise(found.mean(0)[seen], mean.mean(0)[seen], found.var(0)[seen] / 1000)
    assert_refused(posterior, "series")


@pytest.mark.parametrize("factor", [False, True])
def test_pointwise_terms_for_the_draws_of_any_sampler(x64, short, order, loo, truth, factor):
    def pointwise(draw):
        model = handlers.substitute(by_hand, draw)
        site = handlers.trace(model).get_trace(short.iloc[order], factor)["series"]
        return site["fn"].log_prob(site["value"], pointwise=True)

    names = ["transitions", "y.mean", "y.sd", "count.mean"]
    found = jax.lax.map(pointwise, {name: loo.posterior[name].values[0, :3] for name in names})
    np.testing.assert_allclose(found, np.log(truth[2][:3, order]), atol=1e-9)


@pytest.mark.study
def test_masked_rows_and_ordinary_sites():
    y, kept = np.array([0.1, 3.2, np.nan, 2.7, -0.3, 0.4]), np.arange(6) != 4

    def model():
        shift = numpyro.sample("shift", dist.Normal())
        laws = dist.Normal(shift + np.array([0.0, 3.0]))
        with handlers.mask(mask=kept):
            numpyro.sample("y", tps.HiddenMarkov([0.5, 0.5], np.full((2, 2), 0.5), laws), obs=y)
            numpyro.sample("n", dist.Poisson(jnp.exp(shift)).expand([6]), obs=np.arange(6) % 3)

    posterior = tps.efs(model).laplace(5, posterior_predictive="loo")
    for group in ("log_likelihood", "observed_data", "posterior_predictive"):
        assert list(posterior[group]["y"]["y_row"]) == [0, 1, 3, 5]
        assert list(posterior[group]["n"]["n_row"]) == [0, 1, 2, 3, 5]
    np.testing.assert_array_equal(posterior.observed_data["n"], [0, 1, 2, 0, 2])


def test_a_factor_has_no_replicates():
    def model():
        laws = dist.Normal(numpyro.sample("mean", dist.Normal()) + np.arange(2))
        tps.hmm_factor("y", [0.5, 0.5], np.full((2, 2), 0.5), laws.log_prob(np.ones((3, 1))))

    with pytest.raises(tps.InputError, match=r"tps\.HiddenMarkov"):
        tps.efs(model).laplace(5, posterior_predictive="loo")


@pytest.mark.study
def test_lags_labels_and_columns_that_are_partly_missing():
    """With one state, the other rows matter only as lags."""
    rng = np.random.default_rng(0)
    u, v, noise = rng.normal(size=(3, 80))
    table = pd.DataFrame({"y": noise.cumsum(), "u": u, "v": 5 + v})
    table["kind"] = rng.choice(["a", "b"], 80, p=[0.2, 0.8])
    table.loc[10, "y"] = table.loc[20, "u"] = np.nan
    families = {
        "y": tps.Normal(mean="lag(y)"),
        ("u", "v"): tps.MultivariateNormal(),
        "kind": tps.Categorical(),
    }
    fit = tps.HMM(1, families).fit(table)
    posterior = fit.laplace(200, posterior_predictive="loo")
    means = {k: x.mean(["chain", "draw"]) for k, x in posterior.posterior_predictive.items()}
    rows = np.setdiff1d(np.arange(80), [0, 10, 11])
    np.testing.assert_array_equal(means["y"]["y_row"], rows)
    np.testing.assert_array_equal(means["u"]["u_row"], np.delete(np.arange(80), 20))
    intercept, slope = fit.estimates["y.mean.coef"][0]
    assert_within_noise(means["y"], intercept + slope * table["y"].to_numpy()[rows - 1], 1 / 400)
    assert float(means["v"].mean()) == pytest.approx(table["v"].mean(), abs=0.03)
    np.testing.assert_array_equal(posterior.observed_data["kind"], table["kind"] == "b")
    assert float(means["kind"].mean()) == pytest.approx((table["kind"] == "b").mean(), abs=0.02)
