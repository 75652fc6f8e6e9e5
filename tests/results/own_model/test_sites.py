"""Sites, chains and designs that only a hand-written model has."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy.special import expit, ndtri

import numpyro_tpsmooth as tps

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": RNG.random(60), "z": RNG.normal(size=60)})
Y = RNG.normal(np.sin(4 * TABLE["x"]) + TABLE["z"], 0.3)
OTHER = pd.DataFrame({"x": RNG.random(25)})
W = RNG.normal(2 * OTHER["x"], 0.3)
GRID = pd.DataFrame({"x": [0.2, 0.5, 0.8]})
SMOOTH, LINE = tps.design("s(x, k=5)", TABLE), tps.design("x", OTHER)
STEPS = np.diff(np.eye(5), axis=0)


def regressions():
    with handlers.scope(prefix="a"):
        f = tps.predictor("f", SMOOTH)
    slope = numpyro.sample("slope", dist.Normal(0, 5))
    numpyro.deterministic("p", 1 / (1 + jnp.exp(-f)))
    numpyro.deterministic("bent", jnp.stack([f * slope, f**2], axis=-1))
    numpyro.deterministic("centred", f - f.mean())
    numpyro.deterministic("top", f.max())
    mean = numpyro.deterministic("mean", f + slope * TABLE["z"].to_numpy())
    numpyro.deterministic("own_rows", slope * TABLE["z"].to_numpy())
    numpyro.sample("y", dist.Normal(mean, 0.3), obs=Y)
    numpyro.deterministic("late", f**2)
    weight = numpyro.param("weight", 1.0, constraint=dist.constraints.positive)
    walk = numpyro.sample("walk", tps.SmoothingPrior(STEPS.T @ STEPS + np.eye(5), weight))
    numpyro.sample(
        "w",
        dist.Normal(tps.predictor("g", LINE) + walk[np.arange(25) % 5], 0.3),
        obs=W + np.arange(25) % 5,
    )


@pytest.fixture(scope="module")
def result():
    return tps.efs(regressions)


@pytest.fixture(scope="module")
def posterior(result):
    return result.laplace(50, log_likelihood=False, lambda_uncertainty=True)


def smooth_at(table, posterior):
    """(draws, rows), from the model matrix."""
    group = posterior["posterior"]
    parts = [
        group[name].to_numpy().reshape(100, -1)
        for name in group
        if "f.coef" in name or "f.s(" in name
    ]
    return np.hstack(parts) @ SMOOTH.at(table).matrix.T


def check(table, draws):
    ends = np.quantile(draws.reshape(len(draws), -1), [0.025, 0.975], axis=0)
    np.testing.assert_allclose(table[["lower", "upper"]], ends.T, atol=1e-9)


@pytest.mark.study
@pytest.mark.parametrize("rows", [1, 3, 60, 130])
def test_sites_on_another_table(result, posterior, rows):
    grid = pd.DataFrame({"x": np.linspace(0.1, 0.9, rows)})
    f, slope = smooth_at(grid, posterior), posterior["posterior"]["slope"].to_numpy().reshape(-1, 1)
    expected = {
        "a/f": f,
        "bent": np.stack([f * slope, f**2], axis=-1),
        "late": f**2,
        "centred": f - f.mean(axis=1, keepdims=True),
        "top": f.max(axis=1),
        "slope": slope + 0 * f,
    }
    for name, draws in expected.items():
        check(result.predict(name, grid, posterior=posterior), draws)
    for name in ("mean", "own_rows"):
        with pytest.raises(tps.InputError, match="reads rows of the fitted data"):
            result.predict(name, grid)


@pytest.mark.study
def test_contrasts_and_averages_of_sites_that_mix_rows(result, posterior):
    one, other = (smooth_at(table, posterior) for table in (GRID, GRID**2))
    change = one - other
    options = {"posterior": posterior}
    check(result.contrast("centred", GRID, GRID**2, **options), change - change.mean(1)[:, None])
    check(result.contrast("top", GRID, GRID**2, **options), one.max(axis=1) - other.max(axis=1))
    means = posterior["posterior"]["mean"].to_numpy().reshape(100, -1)
    check(result.predict("mean", average_by=[], **options), means.mean(axis=1))
    slope = posterior["posterior"]["slope"].to_numpy().ravel()
    check(result.predict("slope", GRID, average_by=[], **options), slope)
    np.testing.assert_allclose(
        result.draws("bent", GRID, posterior)[..., 1], one.reshape(2, 50, 3) ** 2
    )
    with pytest.raises(tps.InputError, match="reads rows of the fitted data"):
        result.slopes("mean", wrt="x")


def test_sites_that_read_the_fitted_rows_have_bands_there(result, posterior):
    for name in ("mean", "own_rows", "top"):
        draws = posterior["posterior"][name].to_numpy()
        check(result.predict(name, posterior=posterior), draws.reshape(100, -1))
    assert list(result.predict("mean")["x"]) == list(TABLE["x"])
    assert list(result.predict("g")["x"]) == list(OTHER["x"])


def test_a_link_of_one_predictor_has_its_band_in_closed_form(result):
    columns = ["estimate", "lower", "upper"]
    linear = result.predict("a/f", GRID)[columns]
    np.testing.assert_allclose(result.predict("p", GRID)[columns], expit(linear), 1e-12)


def test_scoped_predictors_and_priors_of_ones_own_are_summarised(result):
    summary = result.summary(check=False)
    assert list(summary.smooths["predictor"]) == ["a/f", "walk"]
    assert summary.smooths["edf"].sum() + 4 == pytest.approx(result.edf, abs=1e-3)
    variances = result.variance_components()["variance"]
    pd.testing.assert_series_equal(variances, 1 / result.lambdas, check_names=False)


def test_errors_say_what_to_add(result):
    with pytest.raises(tps.InputError, match=r"numpyro.deterministic\('gamma'"):
        result.predict("gamma")
    with pytest.raises(tps.InputError, match="no hidden states"):
        result.decode()
    with pytest.raises(tps.InputError, match="different tables"):
        result.predict("terms")
    assert set(result.predict("terms", GRID)["predictor"]) == {"a/f", "g"}


def test_a_design_that_is_assigned_after_the_fit_is_noticed(result, monkeypatch):
    before = result.predict("late", GRID, level=None)
    monkeypatch.setitem(globals(), "SMOOTH", tps.design("s(z, k=5)", TABLE))
    for ask in (lambda: result.predict("late", GRID), result.summary, result.laplace):
        with pytest.raises(tps.InputError, match=r"reads \['SMOOTH'\], which changed"):
            ask()
    monkeypatch.setitem(globals(), "SMOOTH", tps.design("s(x, k=5)", TABLE))
    pd.testing.assert_frame_equal(result.predict("late", GRID, level=None), before)


STATES = np.arange(80) // 10 % 2
SERIES = pd.Series(RNG.normal(6.0 * STATES), index=pd.date_range("2020", periods=80))
LABELS = np.where(RNG.random(80) < 0.8, STATES * 2, 1)
PAIRS = RNG.normal(np.outer(STATES, [6, -6]), [1, 2])


def chains(y):
    gamma = tps.transition_matrix(numpyro.param("logits", jnp.full(2, -2.0)))
    means, initial = numpyro.param("means", jnp.array([0.0, 5.0])), np.full(2, 0.5)
    tps.hmm_factor("plain", initial, gamma, dist.Normal(means).log_prob(y[:, None]))
    centres, cov = jnp.stack([means, -means], axis=1), np.diag([1.0, 4.0])
    streams = [
        dist.MultivariateNormal(centres, cov),
        dist.Categorical(np.array([[0.8, 0.2, 0], [0, 0.2, 0.8]])),
    ]
    numpyro.sample("whole", tps.HiddenMarkov(initial, gamma, streams), obs=np.c_[PAIRS, LABELS])


@pytest.mark.study
def test_fitted_values_of_vectors_and_labels():
    result = tps.efs(handlers.block(chains, hide=["plain"]), SERIES)
    means = result.predict("mean", level=None).pivot_table("estimate", lambda k: k // 5, "variable")
    logits, centres = (result.estimates[name] for name in ("logits", "means"))
    before = result.state_probs(filtered=True).to_numpy()[:-1]
    up, down = expit(logits)
    probs = before @ np.array([[1 - up, up], [down, 1 - down]])
    by_state = np.c_[centres, -centres, [[0.8, 0.2, 0], [0, 0.2, 0.8]]]
    np.testing.assert_allclose(means[1:], probs @ by_state, atol=1e-9)


@pytest.mark.study
def test_site_picks_one_of_several_chains():
    result = tps.efs(chains, SERIES)
    with pytest.raises(tps.InputError, match=r"\['plain', 'whole'\].*site="):
        result.decode()
    for site in ("plain", "whole"):
        expected = pd.Series(STATES, SERIES.index, name="state")
        pd.testing.assert_series_equal(result.decode(site=site), expected)
    for method in (result.residuals, result.simulate):
        with pytest.raises(tps.InputError, match=r"tps.HiddenMarkov\("):
            method(site="plain")
    with pytest.raises(tps.InputError, match="has no `data`"):
        result.decode(TABLE, site="plain")
    residuals = result.residuals(site="whole")
    assert list(residuals.isna().all()) == [False, False, True]
    # In the first row the states are equally likely, and the second column's sd is 2.
    level = dist.Normal(-result.estimates["means"], 2).cdf(PAIRS[0, 1]).mean()
    assert residuals["whole[1]"].iloc[0] == pytest.approx(ndtri(float(level)), abs=1e-4)
    shares = tps.plot.tables.densities(result, "whole[2]", site="whole").query("state == 0")
    np.testing.assert_allclose(shares["density"], [0.4, 0.1, 0], atol=1e-6)
    plt.close(tps.plot.decoded(result, site="whole")[0].figure)
