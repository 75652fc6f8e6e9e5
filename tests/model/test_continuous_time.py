"""`HMM(time=...)`: the transition formulas are those of log rates."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import norm
from simulated import draw_states, normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth import plot
from numpyro_tpsmooth.autodiff.objective import AutodiffObjective
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.binding import bind_model
from numpyro_tpsmooth.model.numpyro_model import NumPyroModel, density_of
from numpyro_tpsmooth.model.priors import resolve_priors

MODEL = tps.HMM(
    2, {"y": tps.Normal()}, 's(hour, bs="cc", k=6)', knots={"hour": (0, 24)}, time="t", track="id"
)
GRID = pd.DataFrame({"hour": np.arange(24.0)})


def true_rates(hour):
    angle = 2 * np.pi * np.asarray(hour) / 24
    return np.exp(np.column_stack([-1.5 + np.sin(angle), -1 + 0.8 * np.cos(angle)]))


def exponentials(rates, gaps):
    return expm((rates * np.asarray(gaps)[:, None])[..., None] * np.array([[-1, 1], [1, -1]]))


def rates_of(fit, table):
    return fit.predict("rates", table, level=None)["estimate"].to_numpy().reshape(-1, 2)


@pytest.fixture(scope="module")
def table():
    rng, track = np.random.default_rng(0), np.repeat([0, 1], [7000, 5000])
    gaps = 0.01 + rng.exponential(1.0, len(track))
    time = pd.Series(gaps).groupby(track).cumsum().to_numpy()
    gamma = exponentials(true_rates(time), gaps)
    state = draw_states(gamma, rng, np.diff(track, prepend=-1) > 0)
    y = rng.normal(3.0 * state)
    return pd.DataFrame({"id": track, "t": time, "hour": time % 24, "truth": state, "y": y})


@pytest.fixture(scope="module")
def fit(table):
    return MODEL.fit(table)


def test_the_truth_is_recovered(fit, table):
    bands, truth = fit.predict("rates", GRID), true_rates(GRID["hour"]).ravel()
    assert fit.converged
    assert np.abs(np.log(bands["estimate"] / truth)).mean() < 0.1
    assert ((bands["lower"] < truth) & (truth < bands["upper"])).mean() > 0.8
    assert (fit.decode() == table["truth"]).mean() > 0.95
    assert "rates" in str(fit.summary())


def test_the_likelihood_and_the_forecast_equal_a_plain_filter(fit, table):
    rows = table.iloc[100:131]
    rates = rates_of(fit, rows)
    gamma = exponentials(rates, rows["t"].diff().fillna(0))
    mean, sd = fit.estimates["y.mean.coef"][:, 0], np.exp(fit.estimates["y.sd.coef"][:, 0])
    forward = rates[0, ::-1] / rates[0].sum()
    for step, y in zip(gamma[:-1], rows["y"], strict=False):
        forward = forward @ step * norm.pdf(y, mean, sd)
    assert fit.score(rows.iloc[:-1]) == pytest.approx(np.log(forward.sum()), rel=1e-10)

    ahead = fit.forecast(rows.iloc[-1:].drop(columns="y"), data=rows.iloc[:-1], draws=0)
    expected = forward @ gamma[-1] @ mean / forward.sum()
    assert ahead["y.mean"].item() == pytest.approx(expected, rel=1e-8)


def test_predictions_follow_from_the_rates(fit):
    rates = rates_of(fit, GRID)
    moves = fit.predict("transitions", GRID, gap=2.5)["estimate"]
    np.testing.assert_allclose(moves, exponentials(rates, np.full(24, 2.5)).ravel(), rtol=1e-10)
    law = fit.predict("stationary", GRID)["estimate"]
    np.testing.assert_allclose(law, (rates[:, ::-1] / rates.sum(axis=1)[:, None]).ravel())

    fine = pd.DataFrame({"hour": (np.arange(2400) + 0.5) / 100})
    cycle = reduce(np.matmul, exponentials(rates_of(fit, fine), np.full(2400, 0.01)))
    periodic = fit.predict("periodic", GRID.iloc[:1], level=None)["estimate"]
    np.testing.assert_allclose(periodic, np.linalg.matrix_power(cycle, 8)[0], atol=2e-3)


def test_simulated_states_switch_as_the_gaps_allow(fit, table):
    state = fit.simulate(seed=1)["state"].to_numpy(int)
    gaps = table["t"].diff().clip(lower=0).fillna(0).to_numpy()
    stay = exponentials(rates_of(fit, table), gaps)[
        np.arange(1, len(state)), state[:-1], state[:-1]
    ]
    for rows in (gaps[1:] < 0.3, gaps[1:] > 2):
        surprise = ((np.diff(state) == 0) - stay)[rows].sum()
        assert abs(surprise) < 3.5 * np.sqrt((stay * (1 - stay))[rows].sum())


def test_figures_show_the_fit(fit, table):
    import matplotlib.pyplot as plt

    for draw in (plot.transitions, plot.periodic, plot.decoded):
        assert all(ax.has_data() for ax in np.ravel(draw(fit)))
        plt.close("all")
    assert fit.residuals().to_numpy().std() == pytest.approx(1, abs=0.05)


@pytest.mark.study
@pytest.mark.filterwarnings("error::numpyro_tpsmooth.ModelWarning")
def test_the_posterior_agrees_with_the_laplace_approximation(table):
    fit = tps.HMM(2, {"y": tps.Normal()}, time="t").fit(table.iloc[:300])
    posterior = fit.sample(draws=1000, chains=2, log_likelihood=False)
    sampled, laplace = fit.predict("rates", posterior=posterior), fit.predict("rates")
    np.testing.assert_allclose(sampled[["lower", "upper"]], laplace[["lower", "upper"]], rtol=0.2)


@pytest.mark.study
@pytest.mark.parametrize("unit", ["seconds", "dates"])
def test_the_unit_of_time_changes_only_the_intercepts(fit, table, unit):
    dates = pd.Timestamp("2021-03-27", tz="Europe/Oslo") + pd.to_timedelta(table["t"], unit="h")
    times, hours = {"seconds": (3600 * table["t"], 1 / 3600), "dates": (dates, 24)}[unit]
    other = MODEL.fit(table.assign(t=times))
    assert other.reml == pytest.approx(fit.reml, abs=1e-3)
    for name, values in fit.estimates.items():
        shift = np.log(hours) * (name == "transitions.coef")
        np.testing.assert_allclose(other.estimates[name], values + shift, atol=1e-3)


def test_evenly_spaced_times_give_the_discrete_models_likelihood():
    table = normal_series(2, (300, 200, 250)).assign(t=lambda rows: 0.5 * rows.index)
    discrete, continuous = (
        tps.HMM(2, {"y": tps.Normal()}, "group", track="track", time=time).fit(table)
        for time in (None, "t")
    )
    assert continuous.log_likelihood == pytest.approx(discrete.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(
        continuous.predict("transitions", gap=0.5, level=None)["estimate"],
        discrete.predict("transitions", level=None)["estimate"],
        atol=1e-4,
    )


@pytest.mark.study
def test_the_fast_hessian_equals_automatic_differentiation():
    table, rng = normal_series(3, (40, 1, 25), missing=0.1), np.random.default_rng(0)
    table["t"] = np.exp(rng.normal(0, 2.5, len(table))).cumsum()
    options = {"forbidden": [(0, 2), (2, 1)], "track": "track", "time": "t"}
    series = bind_model(tps.HMM(3, {"y": tps.Normal()}, {(0, 1): "z"}, **options), table).series
    fast = SeriesObjective(series, series.layout.penalties, resolve_priors(series.layout))
    plain = AutodiffObjective(density_of(NumPyroModel(series, fast.priors, {})))

    each = np.arange(fast.penalties.size)
    vector, back = rng.normal(0, 0.5, len(each)), fast.basis.gradient_to_working
    coefficients = fast.basis.to_coefficients(vector)
    value, gradient = plain.value_and_gradient(coefficients)
    assert fast.value_and_gradient(vector)[0] == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(fast.value_and_gradient(vector)[1], back(gradient), rtol=1e-9)
    expected = back(back(plain.information(coefficients).part(each)).T)
    np.testing.assert_allclose(fast.information(vector).part(each), expected, rtol=1e-8, atol=1e-9)


def test_times_must_increase(table):
    with pytest.raises(tps.InputError, match="must increase within each track"):
        MODEL.fit(table.assign(t=table["t"].round()))
