"""The summary, the variance components and the comparison."""

import pickle
import warnings
from html.parser import HTMLParser

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats
from simulated import normal_series

import numpyro_tpsmooth as tps

CYCLIC = {"transitions": 's(hour, bs="cc", k=6)', "knots": {"hour": (0, 24)}}


def quietly(model, *args, **options):
    with warnings.catch_warnings(action="ignore", category=tps.ModelWarning):
        return model.fit(*args, **options)


def gam(table, mean=None, sd=None, **options):
    return tps.HMM(1, {"y": tps.Normal(mean=mean, sd=sd)}).fit(table, **options)


def text(fit):
    return " ".join(str(fit.summary(check=False)).split())


@pytest.fixture(scope="module")
def table():
    return normal_series(2, (300, 300))


@pytest.fixture(scope="module")
def plain(table):
    return tps.HMM(2, {"y": tps.Normal()}).fit(table)


@pytest.fixture(scope="module")
def smooth(table):
    return tps.HMM(2, {"y": tps.Normal()}, **CYCLIC).fit(table)


@pytest.fixture(scope="module")
def groups():
    rng = np.random.default_rng(1)
    group, x = np.repeat(np.arange(60), 8), rng.uniform(-50, 50, 480)
    return pd.DataFrame({"g": group, "x": x, "effect": rng.normal(size=60)[group]}).assign(
        noise=rng.normal(size=480)
    )


def test_coefficients_are_statsmodels(table):
    import statsmodels.api as sm

    fit = tps.HMM(1, {"count": tps.Poisson(mean="x + z")}).fit(table)
    glm = sm.GLM.from_formula("count ~ x + z", table, family=sm.families.Poisson()).fit()
    result = fit.summary(0.9, check=False).coefficients
    assert list(result["coefficient"]) == ["Intercept", "x", "z"]
    expected = np.column_stack([glm.params, glm.bse, glm.conf_int(0.1), glm.pvalues])
    columns = ["estimate", "se", "lower", "upper", "p_value"]
    np.testing.assert_allclose(result[columns], expected, 1e-4, 1e-9)


def test_constants_are_those_of_predict(plain):
    summary = plain.summary(check=False)
    for shown, what in ((summary.parameters, "observations"), (summary.transitions, "transitions")):
        pd.testing.assert_frame_equal(shown.drop(columns="note"), plain.predict(what))
    for part in (f"{plain.log_likelihood:.2f}", "Converged", "of 4 starts", "increasing order"):
        assert part in text(plain)
    assert pickle.loads(pickle.dumps(summary))._repr_html_() == summary._repr_html_()


def test_smooths_account_for_the_edf_and_what_varies_has_no_one_value(smooth):
    summary = smooth.summary(check=False)
    assert summary.smooths["edf"].sum() + len(summary.coefficients) == pytest.approx(smooth.edf)
    np.testing.assert_array_equal(summary.lambdas["lambda"], smooth.lambdas)
    leaving = smooth.predict("transitions", level=None)["estimate"][1::4]
    assert summary.transitions["estimate"].isna().all()
    assert (
        summary.transitions["note"][1] == f"varies from {leaving.min():.3g} to {leaving.max():.3g}"
    )


def test_k_is_queried_only_where_a_basis_is_nearly_used_up(groups):
    wavy = groups.assign(y=5 * np.sin(groups["x"] / 9) + 9 * groups["effect"] + groups["noise"])
    for k, notes in ((6, ["k may be too small", ""]), (30, ["", ""])):
        fit = gam(wavy, f's(x, bs="cr", k={k}) + s(g, bs="re")')
        assert list(fit.summary(check=False).smooths["note"]) == notes


def test_a_boundary_leaves_the_other_intervals_intact():
    path = np.tile(np.repeat([0, 1, 2, 1], 10), 10)
    y = np.random.default_rng(0).normal(9.0 * path)
    fit = quietly(tps.HMM(3, {"y": tps.Normal()}, initial="estimated"), {"y": y})
    summary = fit.summary(check=False)
    moves = summary.transitions.set_index(["from_state", "to_state"])
    assert list(moves.index[moves["note"] == "on the boundary"]) == [(0, 2), (2, 0)]
    # State 0 is left or kept 100 times, and the exact bound has (1 - p) ** 100 = 0.05.
    assert moves.loc[(0, 2), "upper"] == pytest.approx(1 - 0.05**0.01, rel=0.01)
    assert moves.loc[(0, 2), "lower"] == 0
    assert list(summary.initial["estimate"].round(3)) == [1, 0, 0]
    assert (summary.initial["note"] == "on the boundary").all() and "Warnings" in text(fit)
    errors = summary.coefficients.set_index("predictor")["se"]
    assert np.isnan(errors["0->2"])
    assert errors["0->1"] == pytest.approx((1 / 10 + 1 / 90) ** 0.5, 1e-3)


def test_failure_and_a_given_order_are_told(table):
    model = tps.HMM(2, {"y": tps.Normal()}, **CYCLIC)
    shown = text(quietly(model, table, start={"y.mean": [3, 0]}, max_rounds=1))
    assert "NOT converged" in shown and "raise max_rounds" in shown and "`start` has" in shown


@pytest.mark.study
def test_the_check_points_to_nuts_only_where_needed(groups):
    gaussian = gam(groups.assign(y=groups["noise"]), "x", 1)
    assert gaussian.summary().laplace_check.reliable and "sample" not in str(gaussian.summary())
    few = groups[::8][:9].assign(y=groups["noise"])
    skewed = gam(few, "poly(x, 6)").summary()
    assert not skewed.laplace_check.reliable and "fit.sample()" in str(skewed)
    large = gam({"y": np.tile(groups["noise"], 20)}).summary()
    assert large.laplace_check is None and "laplace_check()" in str(large)


def test_labels_stay_text_in_html(table):
    class Page(HTMLParser):
        tags, words = (), ""

        def handle_starttag(self, tag, _):
            self.tags += (tag,)

        def handle_data(self, data):
            self.words += data

    model = tps.HMM(["<b>", "a&amp;"], {"<i>y": tps.Normal()}, "I(x < 0.5)")
    page = Page()
    page.feed(model.fit(table.rename(columns={"y": "<i>y"})).summary(check=False)._repr_html_())
    assert set(page.tags) == {"div", "h4", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert "<b>->a&amp;" in page.words and "<i>y.mean[<b>]" in page.words


def test_long_tables_are_cut_in_print_only(groups):
    summary = gam(groups.assign(y=groups["noise"]), "factor(g)").summary(check=False)
    assert len(summary.coefficients) == 61 and "21 more rows" in str(summary)
    assert len(str(summary).splitlines()) < 70


@pytest.mark.parametrize("slope", [False, True])
def test_a_random_effects_variance_is_the_mixed_models(groups, slope):
    multiplier = groups["x"].to_numpy() if slope else np.ones(480)
    y = (0.7 * groups["effect"] * multiplier + groups["noise"]).to_numpy()
    columns = np.eye(60)[groups["g"]] * multiplier[:, None]
    values, vectors = np.linalg.eigh(columns @ columns.T)
    rotated, ones = vectors.T @ y, vectors.sum(axis=0)

    def restricted(log_variance):
        weights = 1 / (1 + np.exp(log_variance) * values)
        total = weights @ ones**2
        squares = weights @ rotated**2 - (weights @ (ones * rotated)) ** 2 / total
        return (squares - np.log(weights).sum() + np.log(total)) / 2

    best = optimize.minimize_scalar(restricted, bounds=(-5, 3), options={"xatol": 1e-8}).x
    error = (np.diff([restricted(best + h) for h in (-0.01, 0, 0.01)], 2)[0] / 1e-4) ** -0.5
    fit = gam(groups.assign(y=y), f's(g, {"x, " * slope}bs="re")', 1)
    row, reach = fit.variance_components(0.9).iloc[0], stats.norm.ppf(0.95) * error
    expected = np.exp(best) * np.array([1, error, np.exp(-reach), np.exp(reach)])
    np.testing.assert_allclose(
        row[["variance", "se", "lower", "upper"]].astype(float), expected, 1e-3
    )


def test_fixed_and_boundary_lambdas_have_no_interval(groups):
    centred = groups["noise"] - groups.groupby("g")["noise"].transform("mean")
    formula, fixed = 's(x, bs="cr") + s(g, bs="re")', {"y.mean[0]:s(x)": 4.0}
    fit = gam(groups.assign(y=centred), formula, lambdas=fixed)
    result = fit.variance_components()
    assert list(result["note"]) == ["fixed", "boundary: variance zero"]
    assert result["variance"].iloc[0] == 0.25 and result[["se", "lower"]].isna().all(axis=None)
    assert list(fit.summary(check=False).lambdas["note"]) == ["fixed", "on the boundary: infinity"]


def test_a_tied_lambda_gives_each_random_slope_its_own_variance(groups):
    model = tps.HMM(
        1,
        {"y": tps.Normal(mean='s(g, bs="re") + s(g, x, bs="re")')},
        tie=["y.mean[0]:s(g)", "y.mean[0]:s(g,x)"],
    )
    result = model.fit(groups.assign(y=groups["effect"] + groups["noise"])).variance_components()
    ratio = result["variance"]["y.mean[0]:s(g)"] / result["variance"]["y.mean[0]:s(g,x)"]
    assert ratio == pytest.approx(groups["x"].abs().max() ** 2)


def test_compare_gives_criteria_and_differences(plain, smooth):
    assert plain.variance_components().empty
    result = tps.compare({"plain": plain, "smooth": smooth})
    assert list(result.index) == ["plain", "smooth"] and result["converged"].all()
    assert list(result["delta_aic"]) == [plain.aic - smooth.aic, 0]
    assert list(result["delta_reml"]) == [smooth.reml - plain.reml, 0]
    corrected = tps.compare({"plain": plain, "smooth": smooth}, lambda_uncertainty=True)
    assert corrected["aic"]["plain"] == plain.aic and corrected["aic"]["smooth"] > smooth.aic


def test_compare_takes_efs_results_and_any_order_of_rows(table):
    def model(y):
        mean = numpyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)

    fits = {"a": gam(table, sd=1), "b": gam(table[::-1], sd=1), "c": tps.efs(model, table["y"])}
    np.testing.assert_allclose(tps.compare(fits)[["delta_aic", "delta_bic"]], 0, atol=1e-6)
    with pytest.warns(tps.ModelWarning, match="different numbers of rows"):
        tps.compare({"a": gam(table[1:]), "c": fits["c"]})


def test_compare_refuses_other_observations(table, plain):
    lagged = gam(table, "lag(y)")
    counts = table.assign(y=table["count"])
    for one, other, message in [
        (plain, lagged, "600 and 599 values.*lag"),
        (plain, gam(table.assign(y=table["y"] * 1000)), "same units"),
        (plain, tps.HMM(1, {"z": tps.Normal()}).fit(table), "column 'z'"),
        (plain, tps.HMM(2, {"y": tps.Normal()}, known_states="state").fit(table), "known states"),
        (gam(counts), tps.HMM(1, {"y": tps.Poisson()}).fit(counts), "a probability"),
        (plain, plain.model, "of type HMM"),
    ]:
        with pytest.raises(tps.InputError, match=message):
            tps.compare({"one": one, "other": other})
    blanked = gam(table.assign(y=table["y"].mask(table.index == 0)))
    assert tps.compare({"lag": lagged, "none": blanked})["delta_aic"]["lag"] == 0
