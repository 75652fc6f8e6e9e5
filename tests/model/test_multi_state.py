"""Chains that are observed at visits, with censored states and exact times of death."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, stats
from scipy.linalg import expm

import numpyro_tpsmooth as tps

STATES = ["well", "ill", "dead"]
MOVES = [(0, 1), (0, 2), (1, 0), (1, 2)]
MODEL = tps.HMM(
    STATES,
    {},
    {("well", "ill"): "x"},
    forbidden=[("dead", "well"), ("dead", "ill")],
    initial="conditional",
    track="id",
    time="t",
    known_states="seen",
    censored={"alive": ["well", "ill"]},
    exact=["dead"],
)


def generator(log_rates):
    rates = np.zeros((3, 3))
    rates[tuple(np.transpose(MOVES))] = np.exp(log_rates)
    return rates - np.diag(rates.sum(axis=1))


def patients(count):
    """Jump by jump. Tracks are interleaved, and the index is not the position."""
    rng, rows = np.random.default_rng(0), []
    for who in range(count):
        x, state, now = rng.normal(), int(rng.random() < 0.3), 0.0
        rates = generator([-1 + 0.5 * x, -2.5, -1.5, -1])
        rows.append((who, now, x, state, STATES[state]))
        for visit in np.cumsum(rng.uniform(0.5, 1.5, 4)):
            while state < 2 and (now := now + rng.exponential(-1 / rates[state, state])) < visit:
                state = rng.choice(3, p=rates[state].clip(0) / -rates[state, state])
            if state == 2:
                rows.append((who, now, x, 2, "dead"))
                break
            now = visit
            rows.append((who, now, x, state, rng.choice([STATES[state]] * 4 + ["alive", None])))
    table = pd.DataFrame(rows, columns=["id", "t", "x", "truth", "seen"])
    table["y"] = np.where(table["truth"] < 2, rng.normal(3.0 * table["truth"]), np.nan)
    return table.sort_values("t", kind="stable")


TABLE = patients(150)
CODED = TABLE.fillna({"seen": "alive"})
FIRST = ~TABLE["id"].duplicated()


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TABLE)


def rates_of(fit, x):
    estimate = fit.predict("rates", {"x": [x]}, level=None)["estimate"].to_numpy()
    return generator(np.log(estimate[:4]))


def every_path(rates, track, exact=True, densities=None):
    """All paths of one track, each with its probability together with the data."""
    sets = [
        [0, 1] if x == "alive" else [STATES.index(x)] if x in STATES else [0, 1, 2]
        for x in track["seen"]
    ]
    paths = np.array(list(itertools.product(*sets)))
    weights = np.ones(len(paths))
    for k, gap in enumerate(np.diff(track["t"]), 1):
        step = expm(rates * gap)
        if exact and track["seen"].iloc[k] == "dead":
            step = step @ rates
        weights *= step[paths[:, k - 1], paths[:, k]]
    if densities is not None:
        weights *= densities[np.arange(len(track)), paths].prod(axis=1)
    return paths, weights


@pytest.mark.parametrize("exact", [["dead"], []])
def test_the_likelihood_and_the_states_are_those_of_all_paths(exact):
    fit, table = replace(MODEL, exact=exact).fit(TABLE), TABLE[TABLE["id"] < 25]
    probs, decoded, total = fit.state_probs(table), fit.decode(table), 0.0
    for _, track in table.groupby("id"):
        paths, weights = every_path(rates_of(fit, track["x"].iloc[0]), track, bool(exact))
        total += np.log(weights.sum())
        expected = [np.bincount(states, weights, 3) / weights.sum() for states in paths.T]
        np.testing.assert_allclose(probs.loc[track.index], expected, atol=1e-10)
        assert decoded[track.index].tolist() == [STATES[j] for j in paths[weights.argmax()]]
    assert fit.converged
    assert fit.score(table) == pytest.approx(total, rel=1e-10)


def test_the_rates_are_recovered(fit):
    found = fit.summary(check=False).coefficients.set_index(["predictor", "coefficient"])
    truth = {("well->ill", "Intercept"): -1, ("well->ill", "x"): 0.5}
    truth |= {(x, "Intercept"): v for x, v in [("well->dead", -2.5), ("ill->well", -1.5)]}
    truth["ill->dead", "Intercept"] = -1
    assert (abs(found["estimate"] - pd.Series(truth)) < 3 * found["se"]).all()


def test_a_death_rate_is_the_deaths_over_the_time_at_risk():
    table = TABLE.assign(seen=np.where(TABLE["truth"] == 2, "dead", "alive"))
    options = {"forbidden": [("dead", "alive")], "censored": None, "transitions": "1"}
    fit = replace(MODEL, states=["alive", "dead"], **options).fit(table)
    deaths, at_risk = (table["seen"] == "dead").sum(), table.groupby("id")["t"].max().sum()
    assert fit.predict("rates")["estimate"][0] == pytest.approx(deaths / at_risk, rel=1e-6)
    errors = fit.summary(check=False).coefficients["se"]
    assert errors[0] == pytest.approx(deaths**-0.5, rel=1e-5)


def test_an_observed_chain_in_discrete_time_gives_the_shares_of_its_moves():
    state = np.random.default_rng(0).choice(3, 400, p=[0.5, 0.3, 0.2])
    fit = tps.HMM(3, {}, initial="conditional", known_states="s").fit({"s": state})
    shares = pd.crosstab(state[:-1], state[1:], normalize="index").to_numpy()
    np.testing.assert_allclose(fit.predict("transitions")["estimate"], shares.ravel(), atol=1e-5)
    forecast = fit.forecast(1, draws=0).filter(like="prob")
    np.testing.assert_allclose(forecast.iloc[0], shares[state[-1]], atol=1e-5)


def test_a_hidden_chain_with_exact_deaths():
    family = tps.Normal(mean=[None, None, 0], sd=[None, None, 1])
    hidden = TABLE.assign(seen=TABLE["seen"].where(FIRST | (TABLE["truth"] == 2), "alive"))
    fit, table = replace(MODEL, observations={"y": family}).fit(hidden), hidden[hidden["id"] < 15]
    mean, sd = fit.predict("observations")["estimate"].to_numpy().reshape(2, 3)
    total = 0.0
    for _, track in table.groupby("id"):
        densities = np.nan_to_num(stats.norm(mean, sd).pdf(track[["y"]]), nan=1.0)
        rates = rates_of(fit, track["x"].iloc[0])
        total += np.log(every_path(rates, track, True, densities)[1].sum())
    assert fit.score(table) == pytest.approx(total, rel=1e-10)
    np.testing.assert_allclose(mean[:2], [0, 3], atol=0.25)
    assert stats.kstest(fit.residuals()["y"].dropna(), "norm").pvalue > 0.01
    with pytest.raises(tps.InputError, match="with `exact`"):
        fit.laplace(2, posterior_predictive="loo")


@pytest.mark.study
def test_pointwise_terms_are_kept_for_the_rows_that_the_others_do_not_imply(fit):
    draws = fit.laplace(1, 1)
    terms = draws.log_likelihood["observations"][0, 0].to_series()
    table, expected = TABLE.reset_index(drop=True), {}
    for _, track in table.groupby("id"):
        rates = fit.draws("rates", track[:1], posterior=draws).to_numpy().ravel()
        rates = generator(np.log(rates[~np.isnan(rates)][:4]))
        whole = np.log(every_path(rates, track)[1].sum())
        for row in track.index[1:]:
            if track["seen"][row] == "dead":
                rest = track.drop(row)
            else:
                rest = track.assign(seen=track["seen"].mask(track.index == row))
            expected[row] = whole - np.log(every_path(rates, rest)[1].sum())
    expected = pd.Series(expected).sort_index().loc[lambda x: x.abs() > 1e-12]
    assert len(expected) < table["seen"].notna().sum() - table["id"].nunique()
    assert list(terms.index) == list(expected.index)
    np.testing.assert_allclose(terms, expected, atol=1e-9)


@pytest.mark.parametrize("mean", ["1", "x"])
def test_states_that_are_all_known_need_one_start(mean):
    alive = TABLE[TABLE["truth"] < 2]
    fit = tps.HMM(2, {"y": tps.Normal(mean, 1)}, track="id", known_states="truth").fit(alive)
    assert "from one start" in str(fit.summary(check=False))
    for found, (_, rows) in zip(fit.estimates["y.mean.coef"], alive.groupby("truth"), strict=True):
        expected = np.polyfit(rows["x"], rows["y"], len(found) - 1)[::-1]
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_time_before_a_death_is_spent_alive(fit):
    track = pd.DataFrame({"id": 0, "t": [0, 2.0], "x": 0.3, "seen": ["well", "dead"]})
    rates = rates_of(fit, 0.3)

    def joint(u):
        return expm(rates * u)[0] * (expm(rates * (2 - u)) @ rates)[:, 2]

    expected = integrate.quad_vec(joint, 0, 2)[0] / (expm(2 * rates) @ rates)[0, 2]
    np.testing.assert_allclose(fit.occupancy(track)["time"], expected, atol=1e-9)


def test_probabilities_forecasts_and_simulations_follow_the_rates(fit):
    step = expm(2 * rates_of(fit, 0.3))
    found = fit.predict("transitions", {"x": [0.3]}, gap=2)["estimate"]
    np.testing.assert_allclose(found, step.ravel(), atol=1e-12)
    past = pd.DataFrame({"id": [0, 1, 1], "t": [0, -1, 0], "x": 0.3})
    future = {"id": [0, 1], "t": [2, 2], "x": [0.3, 0.3]}
    ahead = fit.forecast(future, data=past.assign(seen=["ill", "well", "dead"]), draws=0)
    np.testing.assert_allclose(ahead.filter(like="prob"), step[1:], atol=1e-12)
    new = {"id": np.arange(4000) // 2, "t": [0, 2] * 2000, "seen": ["ill", None] * 2000}
    with pytest.warns(tps.ModelWarning, match="no times of entering") as caught:
        drawn = fit.simulate(pd.DataFrame(new).assign(x=0.3), seed=0)["state"]
    assert f"in {(drawn == 'dead').sum():,} of the tracks" in str(caught[0].message)
    assert (drawn[::2] == "ill").all()
    assert stats.chisquare(drawn[1::2].value_counts()[STATES], 2000 * step[1]).pvalue > 0.01
    with pytest.warns(tps.ModelWarning, match="only repeats"):
        fit.simulate(TABLE[FIRST])


@pytest.mark.study
@pytest.mark.filterwarnings("error")
def test_deaths_that_the_table_dates_are_simulated_without_a_warning(fit):
    assert (fit.simulate(CODED, seed=0)["state"] == "dead").equals(CODED["seen"] == "dead")


@pytest.mark.filterwarnings("error")
def test_impossible_moves_have_no_ratio_and_no_warning(fit):
    one, zero = {"x": [1.0]}, {"x": [0.0]}
    ratio = np.exp(fit.coefficients["well->ill:x"])
    found = fit.contrast("rates", one, zero, "ratio")["estimate"]
    np.testing.assert_allclose(found, [ratio, 1, 1, 1, np.nan, np.nan])
    p, q = (expm(2 * rates_of(fit, x))[:2].ravel() for x in (1.0, 0.0))
    found = fit.contrast("transitions", one, zero, "odds_ratio", gap=2, average_by=[])["estimate"]
    np.testing.assert_allclose(found, [*(p * (1 - q) / (q * (1 - p))), *[np.nan] * 3])


@pytest.mark.filterwarnings("error::numpyro_tpsmooth.ModelWarning")
def test_a_placeholder_for_death_coincides_with_no_state():
    fit = replace(MODEL, observations={"y": tps.Normal([None, None, 0], sd=1)}).fit(CODED)
    np.testing.assert_allclose(fit.predict("observations")["estimate"][:2], [0, 3], atol=0.15)


@pytest.mark.study
def test_only_rows_that_can_be_dead_rest_on_the_undetermined_mean_of_the_dead():
    with pytest.warns(tps.ModelWarning, match="don't determine"):
        fit = replace(MODEL, observations={"y": tps.Normal(sd=1)}).fit(CODED)
    future, past = {"id": [0], "t": [1], "x": [0], "seen": ["alive"]}, TABLE[FIRST]
    assert fit.forecast(future, data=past)[["y.lower", "y.upper"]].notna().all(axis=None)
    with pytest.warns(tps.ModelWarning, match=f"'y' in {(TABLE['seen'] == 'dead').sum()} rows"):
        fit.simulate()


def test_an_impossible_move_has_no_band_beside_one_that_is_never_seen():
    ever_ill = (CODED["seen"] == "ill").groupby(CODED["id"]).cummax()
    table = CODED.assign(seen=CODED["seen"].mask(ever_ill & (CODED["seen"] != "dead"), "ill"))
    with pytest.warns(tps.ModelWarning, match="boundary"):
        fit = MODEL.fit(table)
    found = fit.contrast("rates", {"x": [1]}, {"x": [0]}, "ratio")[["estimate", "lower", "upper"]]
    assert found[4:].isna().all(axis=None)
    name = "well->ill:x"
    wald = stats.norm(fit.coefficients[name], fit.covariance.loc[name, name] ** 0.5)
    np.testing.assert_allclose(found.iloc[0], np.exp(wald.ppf([0.5, 0.025, 0.975])), rtol=1e-3)


@pytest.mark.study
def test_the_numpyro_model_has_the_same_likelihood_row_by_row(fit):
    with jax.enable_x64(True):
        total, trace = log_density(fit.numpyro_model, (), {}, fit.estimates)
        np.testing.assert_allclose(trace["observations"]["fn"].chain.gamma.sum(axis=1), 1.0)
    assert float(total) == pytest.approx(fit.log_likelihood, rel=1e-10)
    posterior = fit.laplace(1, chains=1)
    draw = {name: posterior.posterior[name].values[0, 0] for name in fit.estimates}
    slope, constants = draw["well->ill.coef"][0], draw["transitions.coef"][:, 0]
    track = next(x for _, x in TABLE.groupby("id") if x["seen"].iloc[-1] == "dead" and len(x) > 2)
    rates = generator([slope @ [1, track["x"].iloc[0]], *constants])
    whole, without = (every_path(rates, x)[1].sum() for x in (track, track[:-1]))
    term = posterior.log_likelihood["observations"].sel(row=TABLE.index.get_loc(track.index[-1]))
    assert term.item() == pytest.approx(np.log(whole / without), rel=1e-9)


def test_a_saved_fit_keeps_its_codes(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = tps.load(tmp_path / "fit")
    assert repr(loaded.model) == repr(MODEL)
    assert str(loaded.summary(check=False)) == str(fit.summary(check=False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": None}, "needs both time="),
        ({"exact": ["ill"]}, "never left"),
        ({"exact": ["gone"]}, "`exact` names the state 'gone'"),
        ({"censored": {"ill": ["well"]}}, "no state's label"),
        ({"censored": {9: []}}, "no state"),
        ({"censored": {9: ["gone"]}}, "`censored` names the state 'gone'"),
        ({"censored": [9]}, "maps codes"),
        ({"known_states": None}, "name their column with known_states="),
        ({"initial": "stationary"}, "'conditional' if"),
    ],
)
def test_a_model_that_makes_no_sense(options, message):
    with pytest.raises(tps.InputError, match=message):
        replace(MODEL, **options)


@pytest.mark.parametrize(
    ("seen", "message"),
    [
        (["alive", "ill", "dead"], "missing or censored in 1 of 1"),
        (["well", "dead", "dead"], "enters one again in 1 row, at row 2"),
        (["well", "dead", "ill"], "zero in 1 row, at row 2"),
        (["well", "lost", "ill"], "censored={'lost'"),
        ([None, None, None], "nothing to fit"),
    ],
)
def test_a_table_that_makes_no_sense(seen, message):
    with pytest.raises(tps.InputError, match=message):
        MODEL.fit({"id": [1, 1, 1], "t": [0, 1, 2], "x": [0.1, 0.5, 0.2], "seen": seen})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.residuals(), "only states"),
        (lambda fit: fit.predict("observations"), "only states"),
        (lambda fit: fit.predictive_check(len), "only states"),
        (lambda fit: fit.laplace(2, posterior_predictive=True), "only states"),
        (lambda fit: fit.score(TABLE.drop(columns="seen")), "no column 'seen'"),
        (lambda fit: fit.simulate(TABLE.drop(columns="seen")), "first state"),
        (lambda fit: tps.compare({1: fit, 2: replace(MODEL, exact=[]).fit(TABLE)}), "exact times"),
    ],
)
def test_what_an_observed_chain_refuses(fit, call, message):
    with pytest.raises(tps.InputError, match=message):
        call(fit)
