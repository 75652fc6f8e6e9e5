"""`toward()`, against the definition written out with SciPy."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp
from simulated import draw_states

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.fitting.degeneracy import collapses, near_cancellations
from numpyro_tpsmooth.likelihood.gradient import evaluate_series
from numpyro_tpsmooth.model.binding import bind_model

ROWS = 600


def direction(*pulls):
    return np.angle(1 + sum(b * np.exp(1j * np.asarray(z)) for b, z in pulls))


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(-np.pi, np.pi, (ROWS, 2)), columns=["nest", "wind"])
    table["speed"] = rng.uniform(0, 2, ROWS)
    table["state"] = draw_states(np.tile([[0.9, 0.1], [0.1, 0.9]], (ROWS, 1, 1)), rng)
    mean = direction((2, table["nest"]), (-0.6 * table["speed"], table["wind"]))
    table["step"] = rng.gamma(4, 1 + 2 * table["state"])
    table["angle"] = rng.vonmises(mean * table["state"], 1 + 5 * table["state"])
    table.loc[[0, 100, 101], ["angle", "nest"]] = np.nan
    return table


@pytest.fixture(scope="module")
def fit(table):
    angle = tps.VonMises([0, "toward(nest) + toward(wind, strength=speed)"])
    return tps.HMM(2, {"step": tps.Gamma(), "angle": angle}, initial=[0.5, 0.5]).fit(table)


def means_of(fit, table):
    """(rows, 2)"""
    b, c = (fit.estimates[f"angle.toward({name}).coef"].item() for name in ("nest", "wind"))
    return np.outer(direction((b, table["nest"]), (c * table["speed"], table["wind"])), [0, 1])


@pytest.mark.study
def test_the_likelihood_is_the_sum_over_all_paths(fit, table):
    rows, found = table[96:104], {k: np.exp(v.ravel()) for k, v in fit.estimates.items()}
    mean, sd = found["step.mean.coef"], found["step.sd.coef"]
    logs = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).logpdf(rows[["step"]])
    turns = rows[["angle"]].to_numpy() - means_of(fit, rows)
    logs += np.nan_to_num(stats.vonmises(found["angle.concentration.coef"]).logpdf(turns))
    gamma = fit.predict("transitions")["estimate"].to_numpy().reshape(2, 2)
    paths = np.array(list(itertools.product((0, 1), repeat=8)))
    joint = np.log(gamma[paths[:, :-1], paths[:, 1:]]).sum(1) + logs[np.arange(8), paths].sum(1)
    series = fit._hidden_series(rows, None)
    predictive = series.state_posterior(series.chain(fit._coefficients)).log_predictive
    assert predictive.sum() == pytest.approx(logsumexp(joint) + np.log(0.5))


def test_default_starts_find_the_strengths(fit, table):
    found = fit.summary(check=False).coefficients.set_index("predictor")
    for name, truth in {"angle.toward(nest)[1]": 2, "angle.toward(wind)[1]": -0.6}.items():
        assert abs(found.loc[name, "estimate"] - truth) < 3 * found.loc[name, "se"] < 0.6
    assert (fit.decode() == table["state"]).mean() > 0.95


def test_predictions_are_of_the_mean_direction(fit):
    grid = pd.DataFrame({"nest": [-3.1, -1, 0.5, 3.1], "wind": 1.0, "speed": 0.1})
    found = fit.predict("observations", grid).query("variable == 'angle' and parameter == 'mean'")
    np.testing.assert_allclose(found["estimate"], means_of(fit, grid).ravel())
    widths = (found["upper"] - found["lower"]).to_numpy().reshape(4, 2)
    assert (widths[:, 0] == 0).all()
    assert ((widths[:, 1] > 0.01) & (widths[:, 1] < 0.5)).all()


def test_simulations_and_residuals_follow_the_bias(fit, table):
    complete = table.dropna()
    new = fit.simulate(complete.drop(columns="state"), seed=1)
    biased = new[new["state"] == 1]
    assert np.cos(biased["angle"] - means_of(fit, biased)[:, 1]).mean() > 0.85
    assert stats.kstest(fit.residuals()["angle"].dropna(), "norm").pvalue > 0.05


def test_a_wrapped_cauchy_regression_has_the_maximum_that_scipy_finds(table):
    rows = table.dropna().query("state == 1")
    family = tps.WrappedCauchy("toward(nest) + toward(nest, strength=1 / (1 + speed)) + 1")
    fit = tps.HMM(1, {"angle": family}).fit(rows)

    def loss(x):
        mean = x[0] + direction((x[1] + x[2] / (1 + rows["speed"]), rows["nest"]))
        return -stats.wrapcauchy.logpdf((rows["angle"] - mean) % (2 * np.pi), x[3]).sum()

    best = optimize.minimize(loss, [0, 2, 0, 0.7], bounds=[(-9, 9)] * 3 + [(0.1, 0.95)])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.parametrize(
    ("mean", "names"),
    [
        ("shared(toward(nest))", ["angle.toward(nest):Intercept"]),
        (["shared(toward(nest), id='a')", "shared(toward(wind), id='a')"], ["shared[a]:Intercept"]),
        (
            [0, "toward(nest, strength=s(speed, k=3))"],
            [f"angle.toward(nest)[1]:{x}" for x in ("Intercept", "s(speed)[0]", "s(speed)[1]")],
        ),
    ],
)
def test_strengths_are_shared_and_smooth_as_other_terms_are(table, mean, names):
    model = tps.HMM(2, {"angle": tps.VonMises(mean, 1.0)})
    labels = bind_model(model, table).series.layout.coefficient_labels
    assert labels[2:] == names


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (tps.Normal("toward(wind)"), "only in the mean of"),
        (tps.VonMises(0, "toward(wind)"), "only in the mean of"),
        (tps.VonMises("toward(wind):speed"), "term by itself"),
        (tps.VonMises("toward(wind, speed)"), "strength=x"),
        (tps.VonMises("speed - toward(wind)"), "sign is estimated"),
        (tps.VonMises("toward(wind * 57)"), "degrees"),
        (tps.VonMises("toward(lag(wind), strength=sped)"), "sped"),
        (tps.VonMises("shared(toward(wind) + toward(nest), id='a')"), "id of its own"),
    ],
)
def test_refusals(table, family, message):
    with pytest.raises(tps.InputError, match=message):
        tps.HMM(2, {"angle": family}).fit(table)


def test_a_fit_where_the_biases_cancel_persistence_says_so(table):
    rows = table.dropna().reset_index(drop=True)
    rows.loc[7, ["nest", "wind"]] = 2 * np.pi / 3, -2 * np.pi / 3
    series = bind_model(
        tps.HMM(1, {"angle": tps.VonMises("toward(nest) + toward(wind)")}), rows
    ).series

    def at(b):
        return series, evaluate_series(series, series.predictors(np.array([0.0, b, b])))

    assert "mean direction is undefined" in collapses(*at(1 + 1e-9))[0]
    assert "too narrow" in near_cancellations(*at(1.001))[0]
    assert collapses(*at(1.001)) == near_cancellations(*at(0.3)) == []


def test_a_users_own_function_keeps_the_name(table):
    model = tps.HMM(1, {"angle": tps.VonMises("toward(wind)")}, functions={"toward": np.sin})
    with warnings.catch_warnings(action="ignore"):
        assert model.fit(table).estimates["angle.mean.coef"].shape == (1, 2)
