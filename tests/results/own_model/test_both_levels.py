"""One model, written at both levels, gives the same numbers from each."""

import pickle

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import numpyro_tpsmooth as tps

FORMULA, KNOTS = 's(hour, bs="cc", k=5)', {"hour": (0, 24)}
GRID = pd.DataFrame({"hour": [0.0, 5.5, 13.0, 5.5], "x": [0.1, 0.4, 0.9, 0.2]})
BANDS = ["estimate", "lower", "upper"]


def simulated(rows=360):
    rng, hour, state = np.random.default_rng(2), np.arange(rows) % 12 * 2.0, [0]
    for wave in 1.5 * np.sin(np.pi * hour[1:] / 12):
        state.append(
            state[-1] ^ int(rng.random() < 1 / (1 + np.exp(1.3 - wave * (-1) ** state[-1])))
        )
    s, x = np.array(state), rng.random(rows)
    table = {"id": 7 + np.arange(rows) * 2 // rows, "hour": hour, "x": x}
    table["y"] = np.where(np.arange(rows) == 100, 12.0, rng.normal(2.5 * s + x, 0.7))
    table["n"] = np.where(rng.random(rows) < 0.05, np.nan, rng.poisson(1 + 3 * s))
    table["turn"] = rng.vonmises(np.where(s, 0.3, 2.8), 1 + s)
    table["known"] = np.where(np.arange(rows) % 40 == 7, s, np.nan)
    return pd.DataFrame(table, index=np.arange(rows)[::-1] + 1000)


TABLE = simulated()
VALUES = TABLE[["y", "n", "turn"]].to_numpy()
MOVES, MEANS = tps.design(FORMULA, TABLE, knots=KNOTS), tps.design("x", TABLE)


def model(values):
    gamma = numpyro.deterministic("gamma", tps.transition_matrix(tps.predictor("eta", MOVES, 2)))
    mean = tps.predictor("mu", MEANS, 2)
    sd, rate, kappa = (
        numpyro.param(name, jnp.ones(2), constraint=dist.constraints.positive)
        for name in ("sd", "rate", "kappa")
    )
    streams = [
        dist.Normal(mean, sd),
        dist.Poisson(rate),
        dist.VonMises(np.array([2.8, 0.3]), kappa),
    ]
    initial, known = tps.stationary(gamma[np.array([0, 180])]), TABLE["known"].to_numpy()
    series = tps.HiddenMarkov(initial, gamma, streams, TABLE["id"].to_numpy(), known_states=known)
    numpyro.sample("values", series, obs=values)


@pytest.fixture(scope="module")
def fit():
    families = {"y": tps.Normal(mean="x"), "n": tps.Poisson(), "turn": tps.VonMises([2.8, 0.3])}
    hmm = tps.HMM(2, families, FORMULA, knots=KNOTS, track="id", known_states="known")
    return hmm.fit(TABLE, starts=1)


@pytest.fixture(scope="module")
def own():
    return tps.efs(model, VALUES, start={"mu.coef": [[0, 1], [2.5, 1]], "rate": [1, 4]})


def close(first, second, tolerance=1e-4):
    np.testing.assert_allclose(
        np.array(first, float), np.array(second, float), tolerance, tolerance
    )


def test_summaries_agree(fit, own):
    theirs, mine = fit.summary(check=False), own.summary(check=False)
    close(mine.criteria, theirs.criteria)
    close(mine.smooths["edf"], theirs.smooths["edf"])
    columns = [*BANDS, "se", "p_value"]
    close(mine.coefficients[columns], theirs.coefficients[columns][:6])
    constant = theirs.parameters[theirs.parameters["note"] == ""]
    close(mine.parameters[BANDS], constant[BANDS])
    assert list(mine.parameters["parameter"][:3]) == ["sd[0]", "sd[1]", "rate[0]"]
    assert "eta[1]:s(hour)" in repr(mine) and "values: 2 hidden states" in repr(mine)
    close(*(x.variance_components().drop(columns="note") for x in (own, fit)), 1e-3)


def test_coefficients_and_their_covariance_agree(fit, own):
    close(own.coefficients, fit.coefficients)
    close(own.covariance, fit.covariance)
    assert own.coefficients["mu[1]:x"] == own.estimates["mu.coef"][1, 1]
    se = fit.summary(check=False).coefficients["se"][0]
    close(fit.covariance.loc["0->1:Intercept", "0->1:Intercept"], se**2, 1e-12)


@pytest.mark.parametrize("data", [None, GRID])
@pytest.mark.parametrize(
    ("mine", "theirs"),
    [
        ("gamma", "transitions"),
        ("transitions", "transitions"),
        ("stationary", "stationary"),
        ("periodic", "periodic"),
    ],
)
def test_the_chain_has_the_same_bands(fit, own, mine, theirs, data):
    first, second = own.predict(mine, data), fit.predict(theirs, data)
    assert list(first) == (
        [*second] if mine == theirs else [*[*second][:-5], "axis_1", "axis_2", *BANDS]
    )
    close(first, second)


def test_terms_and_predictors_have_the_same_bands(fit, own):
    options = {"terms": "s(hour)", "simultaneous": True}
    close(*(x.predict("terms", GRID, **options)[BANDS] for x in (own, fit)))
    means = fit.predict("observations", GRID).query("variable == 'y' and parameter == 'mean'")
    close(own.predict("mu", GRID)[["x", "axis_1", *BANDS]], means[["x", "state", *BANDS]])
    close(
        own.predict("gamma", GRID[["x"]], exclude="s(hour)"),
        fit.predict("transitions", GRID[["x"]], exclude="s(hour)"),
    )


def test_questions_have_the_same_answers(fit, own):
    def answers(result, what):
        yield result.predict(what, average_by="id")
        yield result.contrast(what, GRID, GRID[:1], "odds_ratio")
        yield result.contrast(what, GRID, GRID[::-1], "ratio", average_by=[])
        yield result.slopes(what, GRID, "hour", simultaneous=True)
        yield result.draws(what, GRID)

    for mine, theirs in zip(answers(own, "gamma"), answers(fit, "transitions"), strict=True):
        close(mine, theirs, 1e-3)
    close(own.slopes("mu", GRID)["estimate"][:2], own.estimates["mu.coef"][:, 1], 1e-7)


def test_fitted_values_agree(fit, own):
    assert_frame_equal(*(x.predict("mean", level=None) for x in (own, fit)), atol=1e-3)


def test_states_agree(fit, own):
    assert_series_equal(own.decode(), fit.decode())
    assert_frame_equal(own.state_paths(draws=3), fit.state_paths(draws=3))
    for filtered in (False, True):
        assert_frame_equal(*(x.state_probs(filtered=filtered) for x in (own, fit)), atol=1e-4)
    assert_frame_equal(own.occupancy(by="id"), fit.occupancy(by="id"), atol=1e-3)


def test_residuals_agree_far_into_the_tail(fit, own):
    theirs = fit.residuals()
    assert theirs["y"].max() > 6.5
    assert_frame_equal(own.residuals(), theirs, atol=1e-3)


def test_posteriors_are_read_on_the_unconstrained_scale(fit, own):
    mine, theirs = (x.laplace(20, log_likelihood=False) for x in (own, fit))
    close(
        own.predict("gamma", GRID, posterior=mine),
        fit.predict("transitions", GRID, posterior=theirs),
    )
    close(own.state_probs(posterior=mine), fit.state_probs(posterior=theirs))
    ends = np.quantile(mine["posterior"]["rate"].to_numpy().reshape(-1, 2), [0.025, 0.975], axis=0)
    close(own.predict("rate", posterior=mine)[["lower", "upper"]], ends.T, 1e-9)


@pytest.mark.study
def test_simulations_follow_the_model(own):
    tables = pd.concat([own.simulate(seed=seed) for seed in range(20)])
    assert_frame_equal(own.simulate(seed=0), tables[:360])
    known = tables.dropna(subset="known")
    assert (known["state"] == known["known"]).all()
    for state, part in tables.groupby("state"):
        rate, (intercept, slope) = own.estimates["rate"][state], own.estimates["mu.coef"][state]
        assert abs(part["n"].mean() - rate) < 4 * (rate / len(part)) ** 0.5
        errors = (part["y"] - intercept - slope * part["x"]) / own.estimates["sd"][state]
        assert abs(errors.mean()) < 4 / len(part) ** 0.5


@pytest.mark.parametrize("name", ["transitions", "periodic", "decoded", "qq", "acf", "densities"])
def test_figures_agree(fit, own, name):
    mine, theirs = (getattr(tps.plot.tables, name)(x) for x in (own, fit))
    assert_frame_equal(mine, theirs, atol=1e-3, check_dtype=False)
    plt.close(np.ravel(getattr(tps.plot, name)(own))[0].figure)


@pytest.mark.study
def test_a_saved_result_gives_the_same_numbers(own, tmp_path):
    own.save(path := tmp_path / "own.tps")
    for again in (tps.load(path, model=model, args=(VALUES,)), pickle.loads(pickle.dumps(own))):
        assert repr(again.summary(check=False)) == repr(own.summary(check=False))
        close(again.predict("eta", GRID), own.predict("eta", GRID), 1e-7)
    with pytest.raises(tps.InputError, match=r"model=model, args="):
        tps.load(path)
    with pytest.raises(tps.InputError, match="isn't the one that was saved"):
        tps.load(path, model=model)
    with pytest.raises(tps.InputError, match="same model and `args`"):
        tps.load(path, model=model, args=(VALUES + np.array([0.1, 0, 0]),))
