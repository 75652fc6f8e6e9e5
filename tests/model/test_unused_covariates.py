"""Covariates may be missing, or efforts zero, where nothing that uses them is observed."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from simulated import normal_series

import numpyro_tpsmooth as tps

rng = np.random.default_rng(0)
# The tracks are interleaved, so that a mask in the wrong order shows.
FULL = normal_series(2, (150, 130)).sort_values(
    "track", key=lambda t: t.groupby(t).cumcount(), kind="stable"
)
OFF = np.arange(280) % 7 == 0
OFF[-1] = True
FULL["effort"] = rng.uniform(0.5, 2, 280)
FULL["count"] = np.where(OFF, np.nan, rng.poisson(FULL["effort"] * (2 + 7 * FULL["state"])))
FULL = FULL.drop(columns="state")
GAPPED = FULL.assign(effort=FULL["effort"].mask(OFF, 0.0), z=FULL["z"].mask(OFF))


def model_of(formula, transitions="1", y=None, **options):
    observations = {"count": tps.Poisson(formula), "y": tps.Normal(y)}
    return tps.HMM(2, observations, transitions, track="track", **options)


MODEL = model_of("z + offset(log(effort))")


@pytest.fixture(scope="module")
def fits():
    return MODEL.fit(GAPPED), MODEL.fit(FULL)


@pytest.mark.study
def test_the_fit_and_all_that_rests_on_the_observed_rows_are_unchanged(fits, tmp_path):
    gapped, full = fits
    gapped.save(tmp_path / "fit.tps")
    with warnings.catch_warnings(action="error", category=tps.ModelWarning):
        for result in [
            lambda fit: [fit.log_likelihood, fit.reml, fit.edf, fit.score(GAPPED)],
            lambda fit: fit.state_probs(),
            lambda fit: fit.decode(pl.from_pandas(GAPPED.drop(columns="group"))),
            lambda fit: fit.residuals(),
            lambda fit: fit.forecast(FULL[1:5], draws=0).drop(columns="track"),
            lambda fit: fit.laplace(2).log_likelihood["observations"].shape,
        ]:
            for fit in (gapped, tps.load(tmp_path / "fit.tps")):
                np.testing.assert_allclose(result(fit), result(full), atol=1e-4)
        assert MODEL.fit(GAPPED, start=full).log_likelihood == pytest.approx(full.log_likelihood)
        check = gapped.predictive_check(lambda t: t["count"].isna().sum(), draws=3)
    assert (check.replicates == OFF.sum()).all(axis=None)


def test_predictions_are_missing_there_and_say_why(fits):
    with pytest.warns(tps.ModelWarning, match=r"\['z', 'effort'\] gives no finite value in 41"):
        gapped = fits[0].predict("observations")
    full, off = fits[1].predict("observations"), OFF.repeat(6)
    assert gapped["estimate"][off].isna().all()
    np.testing.assert_allclose(gapped["upper"][~off], full["upper"][~off], rtol=1e-3)
    with warnings.catch_warnings(action="error"):
        assert fits[0].predict("terms", terms="Intercept")["estimate"].notna().all()
    with pytest.raises(tps.InputError, match=r"log\(effort\) is not finite"):
        fits[0].predict("observations", {"z": [0, 0], "effort": [1, 0]})


def test_simulations_and_forecasts_are_missing_there_and_say_why(fits):
    with pytest.warns(tps.ModelWarning, match="no simulated value of 'count' in 41 rows"):
        table = fits[0].simulate(seed=0)
    assert table["count"].isna().tolist() == OFF.tolist()
    assert table["y"].notna().all()
    with pytest.warns(tps.ModelWarning, match="no forecast of 'count'"):
        ahead = fits[0].forecast(GAPPED[5:10], draws=0)
    expected = fits[1].forecast(FULL[5:10], draws=0)
    expected.loc[OFF[5:10], ["count.mean", "count.lower", "count.upper"]] = np.nan
    pd.testing.assert_frame_equal(ahead, expected, atol=1e-3)
    with pytest.raises(tps.InputError, match="no forecast of 'count'"):
        fits[0].forecast(GAPPED[OFF], draws=0)


@pytest.mark.parametrize(
    ("formula", "column", "value"),
    [
        ("offset(log(effort))", "effort", np.nan),
        ("offset(z)", "z", -np.inf),
        ("scale(log(effort)) + I(1/effort)", "effort", 0.0),
        ('s(log(effort), bs="cr", k=4)', "effort", 0.0),
        ("own(effort)", "effort", 0.0),
        ("kind", "kind", None),
        ('s(kind, bs="re")', "kind", " "),
    ],
)
def test_the_design_is_that_of_the_other_rows_alone(formula, column, value):
    table = FULL.assign(kind=np.array(list("abc"))[np.arange(280) % 3])
    gapped, functions = table.assign(**{column: table[column].mask(OFF, value)}), {"own": np.log}
    model = tps.HMM(1, {"count": tps.Poisson(formula)}, functions=functions)
    with warnings.catch_warnings(action="ignore", category=tps.ModelWarning):
        fit, alone = model.fit(gapped), model.fit(table[~OFF])
        means = fit.predict("observations", table[~OFF], level=None)["estimate"]
    for name, values in alone.estimates.items():
        np.testing.assert_allclose(fit.estimates[name], values, atol=1e-4)
    expected = stats.poisson(means).logpmf(table["count"][~OFF]).sum()
    assert fit.log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize(
    "model", [model_of("z", "z"), model_of("z", y="z"), model_of("z", "z + x")]
)
def test_a_covariate_that_something_observed_uses_is_still_needed(model):
    with pytest.raises(tps.InputError, match="'z' is missing in 41 rows"):
        model.fit(GAPPED)


@pytest.mark.parametrize(("value", "fault"), [(0, "not finite"), (np.nan, "missing")])
def test_only_the_observed_rows_are_blamed(value, fault):
    table = GAPPED.reset_index(drop=True)
    table.loc[8, "effort"] = value
    with pytest.raises(tps.InputError, match=rf"is {fault} in (1 )?row\D*8\b"):
        MODEL.fit(table)


def test_an_autoregression_is_simulated_around_the_gaps():
    model = model_of("log1p(lag(count)) + offset(log(effort))")
    fit = model.fit(GAPPED)
    assert fit.log_likelihood == pytest.approx(model.fit(FULL).log_likelihood)
    with pytest.warns(tps.ModelWarning, match="no simulated value of 'count'"):
        table = fit.simulate(seed=0)
    assert table["count"].isna().tolist() == OFF.tolist()
    assert (table["count"] != GAPPED["count"])[~OFF].mean() > 0.5
    with pytest.raises(tps.InputError, match="needs its covariates"):
        fit.forecast(GAPPED[5:9], data=GAPPED[:5])


def test_figures_span_only_the_values_that_were_used():
    fit = model_of("log(effort)").fit(GAPPED)
    lines = [line for ax in np.ravel(tps.plot.terms(fit)) for line in ax.lines]
    starts = [line.get_xdata()[0] for line in lines if len(line.get_xdata()) > 20]
    assert min(starts) == pytest.approx(FULL["effort"][~OFF].min())


def test_one_column_of_several_may_lack_its_own_covariate():
    model = tps.HMM(1, {("x", "y"): tps.MultivariateNormal(mean={"x": "z"})})
    gapped, full = (table.assign(x=table["x"].mask(OFF)) for table in (GAPPED, FULL))
    fit = model.fit(gapped)
    assert fit.log_likelihood == pytest.approx(model.fit(full).log_likelihood)
    with pytest.warns(tps.ModelWarning, match="of 'x'"):
        table, ahead = fit.simulate(seed=0), fit.forecast(GAPPED[:3], draws=0)
    assert table[["x", "y"]].isna().sum().tolist() == [OFF.sum(), 0]
    assert ahead[["x.mean", "y.mean"]].isna().sum().tolist() == [1, 0]
