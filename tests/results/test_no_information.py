"""What no row informs, and what lies on a boundary, against models that lack those parameters."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.filterwarnings(
    "ignore:The data don't determine", "ignore:Some parameters end on their boundary"
)
ENDS = ["estimate", "lower", "upper"]
ANIMALS = {"id": list("abc")}
RANDOM = np.random.default_rng(0)
STATE = np.cumsum(RANDOM.random(600) < 0.1) % 2
TABLE = pd.DataFrame(
    {
        "id": np.repeat(list("abc"), 200),
        "x": RANDOM.random(600),
        "y": RANDOM.normal(4.0 * STATE),
        "count": RANDOM.poisson(2, 600),
    }
)
STEPS = {"y": RANDOM.normal(9.0 * np.tile(np.repeat([0, 1, 2, 1], 15), 10)), "x": TABLE["x"]}


def lacking(animal):
    return TABLE.assign(y=TABLE["y"].where(TABLE["id"] != animal))


@pytest.fixture(scope="module")
def fit():
    """The reference level is the one without data, so no single coefficient is flat."""
    with pytest.warns(tps.ModelWarning, match=r"don't determine.*0->1:Intercept"):
        return tps.HMM(2, {"y": tps.Normal("id")}, "id", track="id").fit(lacking("a"))


@pytest.fixture(scope="module")
def smaller(fit):
    return fit.model.fit(lacking("a").dropna())


def test_what_no_row_informs_costs_nothing(fit, smaller):
    for name in ("log_likelihood", "edf", "aic", "corrected_aic", "reml"):
        assert getattr(fit, name) == pytest.approx(getattr(smaller, name), abs=1e-4), name


@pytest.mark.parametrize("what", ["transitions", "stationary", "observations"])
def test_it_has_the_whole_range_and_the_rest_keep_their_bands(fit, smaller, what):
    with pytest.warns(tps.ModelWarning, match="don't determine"):
        found = fit.predict(what, ANIMALS)
    expected = smaller.predict(what, {"id": ["b", "c"]})[ENDS]
    drawn = 0.03 * (what == "stationary")
    np.testing.assert_allclose(found[found["id"] != "a"][ENDS], expected, atol=1e-4 + drawn)
    lost = found[found["id"] == "a"][["lower", "upper"]].to_numpy()
    if what == "observations":
        assert lost[:2].tolist() == [[-np.inf, np.inf]] * 2
        np.testing.assert_allclose(lost[2:], expected[["lower", "upper"]][2:4], atol=1e-4)
    else:
        assert (lost == [0, 1]).all()


def test_dwell_times_the_summary_and_figures_say_so(fit):
    stays = fit.dwell_times(by="id")
    assert np.isinf(stays["upper"]).tolist() == (stays["id"] == "a").tolist()
    summary = fit.summary(check=False)
    lost = ~summary.coefficients["predictor"].str.startswith("y.sd")
    assert ((summary.coefficients["note"] == "not determined by the data") == lost).all()
    assert summary.coefficients[lost][["estimate", "se", "p_value"]].isna().all(axis=None)
    assert summary.transitions["note"].str.endswith("in some rows not determined by the data").all()
    ax = np.ravel(tps.plot.observations(fit, "id"))[0]
    (_, low), (_, high) = ax.collections[0].get_segments()[0]
    assert low < ax.get_ylim()[0] > -5 and high > ax.get_ylim()[1] < 10
    plt.close("all")


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:The (bulk|chains)")
@pytest.mark.parametrize("method", ["laplace", "sample"])
def test_draws_are_wide_there_and_only_there(fit, smaller, method):
    with pytest.warns(tps.ModelWarning, match="improper.*don't determine"):
        options = {"warmup": 50} if method == "sample" else {}
        posterior = getattr(fit, method)(300, 1, log_likelihood=False, **options)
    means = posterior.posterior["y.mean.coef"].to_numpy()[0, :, 0]
    assert means[:, 0].std() > 10
    error = smaller.summary(check=False).coefficients.set_index("predictor")["se"]["y.mean[0]"]
    assert (means[:, 0] + means[:, 1]).std() == pytest.approx(error.iloc[0], rel=0.2)
    bands = fit.predict("transitions", ANIMALS, posterior=posterior)
    np.testing.assert_allclose(bands[ENDS], fit.predict("transitions", ANIMALS)[ENDS], atol=0.04)


def test_forecasts_have_no_interval_there_and_simulations_warn(fit):
    with pytest.warns(tps.ModelWarning, match="don't determine the forecast of 'y'"):
        ahead = fit.forecast({"id": list("cabac")}, draws=20)
    assert ahead["y.upper"].isna().tolist() == (ahead["id"] == "a").tolist()
    with pytest.warns(tps.ModelWarning, match="don't determine the simulation of 'y'"):
        fit.simulate()


def test_a_saved_fit_knows_it_too(fit, tmp_path):
    fit.save(tmp_path / "fit")
    assert str(tps.load(tmp_path / "fit").summary(check=False)) == str(fit.summary(check=False))


@pytest.mark.parametrize("smooth", ["s(x, by=id, k=5)", "te(x, count, by=id, k=3)"])
def test_a_smooth_without_data_has_no_freedom_and_no_lambda(smooth):
    fit = tps.HMM(1, {"y": tps.Normal(f"id + {smooth}")}).fit(lacking("c"))
    summary = fit.summary(check=False)
    assert summary.smooths["edf"].iloc[2] == pytest.approx(0, abs=1e-6)
    assert (summary.lambdas["note"] == "not determined by the data").tolist() == [
        ":idc" in name for name in fit.lambdas.index
    ]
    terms = fit.predict("terms", TABLE[::100]).query("term not in ('id', 'Intercept')")
    lost = (terms["id"] == "c") & terms["term"].str.endswith("idc")
    assert (np.isinf(terms["upper"]) == lost).all()


def test_tracks_of_one_row_determine_the_stationary_law_alone():
    model, table = tps.HMM(2, {"y": tps.Normal()}, track="row"), TABLE.assign(row=range(600))
    fit, mixture = model.fit(table), replace(model, initial="estimated").fit(table)
    assert fit.edf == pytest.approx(5)
    assert (fit.predict("transitions")[["lower", "upper"]] == [0, 1]).all(axis=None)
    shares = mixture.summary(check=False).initial
    np.testing.assert_allclose(fit.predict("stationary")[ENDS], shares[ENDS], atol=0.01)


@pytest.mark.parametrize(("zeros", "missing"), [("a", "c"), ("c", "a"), ("ab", "")])
def test_groups_of_zeros_get_the_exact_bound(zeros, missing):
    counts = TABLE["count"].mask(TABLE["id"].isin([*zeros]), 0).mask(TABLE["id"] == missing)
    fit = tps.HMM(1, {"count": tps.Poisson("id")}).fit(TABLE.assign(count=counts))
    bands = fit.predict("observations", ANIMALS, 0.9).set_index("id")[["lower", "upper"]]
    assert fit.edf == pytest.approx(3 - len(missing))
    for animal, ends in bands.iterrows():
        total = counts[TABLE["id"] == animal].sum()
        if animal in zeros + missing:
            expected = [0, np.inf if animal == missing else -np.log(0.1) / 200]
        else:
            expected = total / 200 * np.exp(np.array([-1.645, 1.645]) / total**0.5)
        np.testing.assert_allclose(ends, expected, rtol=0.01)


def test_the_other_parameters_are_profiled_out():
    counts = np.random.default_rng(0).binomial(4, 0.15, 600)
    fit = tps.HMM(1, {"count": tps.ZeroInflated(tps.Poisson())}).fit({"count": counts})

    def profile(mass):
        def loss(mean):
            return -np.log(
                mass * (counts == 0) + (1 - mass) * stats.poisson.pmf(counts, mean)
            ).sum()

        return optimize.minimize_scalar(loss, bounds=(0.1, 3)).fun

    bound = optimize.brentq(lambda mass: profile(mass) - profile(0) + np.log(0.05), 0, 0.5)
    assert fit.predict("observations")["upper"].iloc[1] == pytest.approx(bound, rel=0.02)


def test_reml_on_a_boundary_is_that_of_the_model_which_forbids_it():
    model = tps.HMM(3, {"y": tps.Normal()})
    with pytest.warns(tps.ModelWarning, match="boundary: 0->2.*2->0.*`forbidden`"):
        fits = [model.fit(STEPS, start) for start in (None, {"y.mean": [1, 8, 17]})]
    expected = replace(model, forbidden=[(0, 2), (2, 0)]).fit(STEPS).reml
    assert [fit.reml for fit in fits] == pytest.approx([expected] * 2, abs=1e-4)


@pytest.mark.study
@pytest.mark.parametrize("formula", ["x", 's(x, bs="cr", k=4)'])
def test_an_unseen_transition_with_a_covariate_is_least_bounded_at_its_ends(formula):
    fit = tps.HMM(3, {"y": tps.Normal()}, formula).fit(STEPS)
    bands = fit.predict("transitions", {"x": [0.5, 0.95]}).query("from_state == 0 & to_state == 2")
    assert (bands["lower"] == 0).all()
    middle, end = bands["upper"]
    assert 0.8 * 3 / 150 < middle < 2 * 3 / 150 < end


def test_an_initial_law_on_one_series_is_no_alarm():
    with warnings.catch_warnings(action="error", category=tps.ModelWarning):
        fit = tps.HMM(2, {"y": tps.Normal()}, initial="estimated").fit(
            {"y": TABLE["y"] + 5 * STATE}
        )
        initial = fit.summary(check=False).initial
    # One observation of the first state: its probability is at least 0.05.
    assert initial["lower"][STATE[0]] == pytest.approx(0.05, abs=0.01)
    assert (initial["note"] == "on the boundary").all()


@pytest.mark.study
def test_a_hand_written_model_tells_the_two_apart():
    counts = np.where(TABLE["id"] == "b", 0, TABLE["count"])[200:]

    def model():
        b = numpyro.sample("b", dist.ImproperUniform(dist.constraints.real, (), (3,)))
        means = numpyro.deterministic("means", jnp.exp(b[0] + jnp.append(0, b[1:])))
        numpyro.sample("y", dist.Poisson(means[np.repeat([1, 2], 200)]), obs=counts)

    with pytest.warns(tps.ModelWarning, match=r"don't determine.*b\[0\]"):
        result = tps.efs(model, start={"b": np.zeros(3)})
    assert result.edf == pytest.approx(2)
    with pytest.warns(tps.ModelWarning, match="improper"):
        means = result.laplace(2000, 1).posterior["means"].to_numpy()[0]
    assert np.log(means[:, 0]).std() > 5
    assert np.quantile(means[:, 1], 0.95) == pytest.approx(3 / 200, rel=0.15)
    assert np.log(means[:, 2]).std() == pytest.approx(counts.sum() ** -0.5, rel=0.1)


def test_large_units_are_not_taken_for_a_lack_of_information():
    made = tps.design('s(x, bs="cr", k=5)', TABLE)
    y = 1e6 * (np.sin(6 * TABLE["x"]) + TABLE["count"] / 4).to_numpy()

    def model():
        numpyro.sample("y", dist.Normal(tps.predictor("mean", made), 3e5), obs=y)

    with warnings.catch_warnings(action="error", category=tps.ModelWarning):
        result = tps.efs(model)
    expected = tps.HMM(1, {"y": tps.Normal(made.formula, 3e5)}).fit({"x": TABLE["x"], "y": y})
    assert result.edf == pytest.approx(expected.edf, abs=0.01)
