import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from simulated import normal_series, softmax_matrices

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.markov.stationary import laws_round_cycle, stationary_law
from numpyro_tpsmooth.results.prediction import cycles, regressions
from numpyro_tpsmooth.results.prediction.stationary import periodic_laws, stationary_laws

KNOTS = {"hour": (0, 24)}
MOVES = 'x + s(hour, bs="cc", k=6)'
GRID = pd.DataFrame({"hour": [7.0, 0.0, 22.5, 7.0, 31.0, 4.0], "x": [0.2, 0.9, 0.5, 0.2, 0.2, 0.9]})
Z = stats.norm.ppf(0.975)


def fitted(states, table, transitions="1", family=None, **options):
    model = tps.HMM(states, {"y": family or tps.Normal()}, transitions, **options)
    return model.fit(table, starts=1)


@pytest.fixture(scope="module")
def table():
    return normal_series(2, (300,) * 4)


@pytest.fixture(scope="module")
def two(table):
    family = tps.Normal(mean=["z + offset(x)", None], sd=[1.0, None])
    return fitted(["low", "high"], table, MOVES, family, knots=KNOTS, track="track")


@pytest.fixture(scope="module")
def three():
    return fitted(3, normal_series(3, (1500,)), MOVES, knots=KNOTS)


def logits(fit, grid, sites=None):
    """(..., rows, transitions), from the public design and the named sites."""
    sites = fit.estimates if sites is None else sites
    matrix = tps.design(MOVES, fit._binding.frame, knots=KNOTS).at(grid).matrix
    both = np.concatenate([sites["transitions.coef"], sites["transitions.s(hour)"]], axis=-1)
    return matrix @ np.swapaxes(both, -1, -2)


def matrices(fit, grid, sites=None):
    eta, states = logits(fit, grid, sites), len(fit.model.states)
    flat = softmax_matrices(eta.reshape(-1, eta.shape[-1]), states)
    return flat.reshape(*eta.shape[:-1], states, states)


def gaussian_draws(fit, count):
    """By site, from the inverse of the penalised Hessian."""
    root = fit._laplace.root
    flat = np.random.default_rng(5).multivariate_normal(fit._coefficients, root @ root.T, count)
    return {name: flat[:, at] for name, (_, at) in fit._layout.sites.items()}


def brute_periodic(fit, hour, x, step=2, sites=None):
    hours = hour + step * np.arange(1, 24 // step + 1)
    cycle = np.moveaxis(matrices(fit, {"hour": hours, "x": x + 0 * hours}, sites), -3, 0)
    product = cycle[0]
    for gamma in cycle[1:]:
        product = product @ gamma
    return np.linalg.matrix_power(product, 256)[..., 0, :]


def test_transitions_are_tidy_and_in_the_tables_order(three):
    result = three.predict("transitions", GRID.set_axis([9, 9, 3, 1, 0, 2]))
    assert list(result) == ["hour", "x", "from_state", "to_state", "estimate", "lower", "upper"]
    np.testing.assert_array_equal(result["hour"], GRID["hour"].repeat(9))
    assert list(result["from_state"][:9]) == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    np.testing.assert_allclose(result["estimate"], matrices(three, GRID).ravel(), rtol=1e-10)


def test_stationary_law_is_the_limit_of_powers(three):
    expected = np.linalg.matrix_power(matrices(three, GRID), 4096)[:, 0]
    np.testing.assert_allclose(three.predict("stationary", GRID)["estimate"], expected.ravel())


def test_periodic_law_takes_the_datas_step_whatever_the_grid(three):
    expected = np.ravel([brute_periodic(three, *row) for row in GRID.to_numpy()])
    np.testing.assert_allclose(three.predict("periodic", GRID, cycle="hour")["estimate"], expected)
    fine = three.predict("periodic", {"hour": np.arange(240)[::-1] / 10, "x": 0.2}, None)
    np.testing.assert_allclose(fine[fine["hour"] == 7]["estimate"], expected[:3])
    hourly = three.predict("periodic", GRID[:1], None, step=1)["estimate"]
    np.testing.assert_allclose(hourly, brute_periodic(three, 7.0, 0.2, step=1))
    assert np.abs(hourly - expected[:3]).max() > 0.01


@pytest.mark.filterwarnings("ignore:Some parameters end on their boundary")
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("formula", ["cos(2 * pi * hour / 24)", "factor(hour)", "hour"])
def test_period_comes_from_the_data_without_a_cyclic_term(table, formula, direction):
    fit = fitted(2, table[::direction], formula, track="track")
    hours = (6 + direction * 2 * np.arange(1, 13)) % 24
    cycle = fit.predict("transitions", {"hour": hours}, None)["estimate"].to_numpy()
    expected = np.linalg.matrix_power(np.linalg.multi_dot(cycle.reshape(-1, 2, 2)), 256)[0]
    result = fit.predict("periodic", {"hour": [6]}, None, cycle="hour")
    np.testing.assert_allclose(result["estimate"], expected)
    # Another step leaves the period as it is.
    assert cycles.find_cycle(fit, "hour", step=1).steps == 24


def test_period_of_a_clock_that_never_starts_again(table):
    clock = table.assign(t=2.0 * np.arange(len(table)))
    formula = "sin(2 * pi * t / 24)"
    plain, periodic = (
        fitted(2, clock, formula, initial=x) for x in ("stationary", tps.Periodic(12))
    )
    with pytest.raises(tps.InputError, match=r"period of 't'.*period="):
        plain.predict("periodic", cycle="t")
    found = periodic.predict("periodic", clock[:12], None, cycle="t")["estimate"]
    given = plain.predict("periodic", clock[:12], None, cycle="t", period=24)["estimate"]
    np.testing.assert_allclose(found, given, atol=2e-3)
    with pytest.raises(tps.InputError, match=r"2\.5 rows"):
        plain.predict("periodic", cycle="t", period=5)


def test_a_cycle_that_is_none_is_refused_or_warned_of(two):
    with pytest.raises(tps.InputError, match=r"steady amount.*step="):
        two.predict("periodic", GRID, cycle="x")
    with pytest.warns(tps.ModelWarning, match="stationary distribution"):
        two.predict("periodic", GRID, None, cycle="z")


def test_two_state_bands_are_exact(two):
    result = two.predict("transitions", GRID, lambda_uncertainty=False)
    matrix = tps.design(MOVES, two._binding.frame, knots=KNOTS).at(GRID).matrix
    places = np.r_[tuple(two._layout.sites[f"transitions.{x}"][1][0] for x in ("coef", "s(hour)"))]
    covariance = (two._laplace.root @ two._laplace.root.T)[np.ix_(places, places)]
    error, eta = np.sqrt(np.diag(matrix @ covariance @ matrix.T)), logits(two, GRID)[:, 0]
    np.testing.assert_allclose(result["lower"][1::4], expit(eta - Z * error))
    np.testing.assert_allclose(result["upper"][1::4], expit(eta + Z * error))
    np.testing.assert_allclose(result["lower"][0::4], 1 - expit(eta + Z * error))
    wider = two.predict("transitions", GRID, lambda_uncertainty=True)
    assert (wider["lower"] < result["lower"]).all() and (wider["upper"] > result["upper"]).all()


@pytest.mark.parametrize("what", ["transitions", "periodic"])
def test_drawn_bands_hold_their_share_of_independent_draws(three, what):
    sites, grid = gaussian_draws(three, 4000), GRID[:3]
    values = matrices(three, grid, sites)
    if what == "periodic":
        values = np.stack([brute_periodic(three, *row, sites=sites) for row in grid.to_numpy()], 1)
    result = three.predict(what, grid, 0.8, lambda_uncertainty=False)
    values = values.reshape(4000, -1)
    for tail in (values < result["lower"].to_numpy(), values > result["upper"].to_numpy()):
        np.testing.assert_allclose(tail.mean(axis=0), 0.1, atol=0.03)


@pytest.mark.parametrize("name", ["two", "three"])
def test_simultaneous_bands_hold_whole_curves(name, request):
    fit, grid = request.getfixturevalue(name), {"hour": np.arange(24.0), "x": np.full(24, 0.5)}
    values = matrices(fit, grid, gaussian_draws(fit, 3000)).reshape(3000, 24, -1)

    def held(simultaneous):
        options = {"simultaneous": simultaneous, "lambda_uncertainty": False}
        result = fit.predict("transitions", grid, 0.9, **options)
        lower, upper = (result[end].to_numpy().reshape(24, -1) for end in ("lower", "upper"))
        assert lower.min() >= 0 and upper.max() <= 1
        return ((lower <= values) & (values <= upper)).all(axis=1).mean(axis=0)

    np.testing.assert_allclose(held(True), 0.9, atol=0.03)
    assert held(False).max() < 0.8


def test_bands_from_a_posterior_are_those_of_its_draws(three):
    sites = gaussian_draws(three, 500)
    values = np.sort(matrices(three, GRID, sites).reshape(500, -1), axis=0)
    tailed = three.predict("transitions", GRID, 0.9, posterior=sites)
    np.testing.assert_allclose(tailed[["lower", "upper"]].T, np.quantile(values, [0.05, 0.95], 0))
    shortest = three.predict("transitions", GRID, 0.9, posterior=sites, interval="hdi")
    widths = (values[450:] - values[:50]).min(axis=0)
    np.testing.assert_allclose(shortest["upper"] - shortest["lower"], widths)


@pytest.mark.parametrize("what", ["transitions", "periodic", "terms"])
def test_small_blocks_change_nothing(three, what, monkeypatch):
    whole = three.predict(what, GRID, simultaneous=True)
    for module in (regressions, cycles):
        monkeypatch.setattr(module, "CELLS", 1)
    pd.testing.assert_frame_equal(three.predict(what, GRID, simultaneous=True), whole, rtol=1e-9)


def test_observations_need_only_their_own_covariates(two):
    result = two.predict("observations", {"z": [2.0], "x": [0.25]}).set_index(
        ["parameter", "state"]
    )
    intercept, slope = two.estimates["y.mean[low].coef"][0]
    assert result["estimate"]["mean", "low"] == pytest.approx(intercept + 2 * slope + 0.25)
    assert list(result.loc[("sd", "low"), ["estimate", "lower", "upper"]]) == [1, 1, 1]
    with pytest.raises(tps.InputError, match="no column 'z'"):
        two.predict("observations", GRID)


def test_glm_bands_are_statsmodels(table):
    import statsmodels.api as sm

    far = table.assign(x=table["x"] + 1e6)
    fit = tps.HMM(1, {"count": tps.Poisson(mean="x + z")}).fit(far)
    glm = sm.GLM.from_formula("count ~ x + z", table, family=sm.families.Poisson()).fit()
    expected = glm.get_prediction(table[:20]).summary_frame(alpha=0.1)
    result = fit.predict("observations", far[:20], 0.9)[["estimate", "lower", "upper"]]
    np.testing.assert_allclose(result, expected[["mean", "mean_ci_lower", "mean_ci_upper"]], 1e-5)


def test_bands_cover_the_true_curve():
    x = np.linspace(0, 1, 150)
    truth, covered = np.sin(6 * x), []
    model = tps.HMM(1, {"y": tps.Normal(mean='s(x, bs="cr", k=10)')})
    for seed in range(30):
        y = np.random.default_rng(seed).normal(truth, 0.5)
        result = model.fit({"x": x, "y": y}).predict("observations").query("parameter == 'mean'")
        covered.append((result["lower"] < truth) & (truth < result["upper"]))
    assert 0.92 < np.mean(covered) < 0.995


def test_terms_add_up_to_the_predictor_and_can_be_picked(three):
    result = three.predict("terms", GRID, None)
    sums = result["estimate"].to_numpy().reshape(len(GRID), 6, 3).sum(axis=2)
    np.testing.assert_allclose(sums, logits(three, GRID))
    picked = three.predict("terms", GRID[["hour"]], None, terms="s( hour )")
    np.testing.assert_allclose(picked["estimate"], result.query("term == 's(hour)'")["estimate"])


def test_excluding_a_random_effect_gives_the_populations_curve(table):
    shifted = table.assign(y=table["z"] + table["track"])
    fit = fitted(1, shifted, family=tps.Normal(mean='x + s(track, bs="re")', sd="x"))
    result = fit.predict("observations", {"x": [0.5]}, exclude="s(track)")
    assert result["estimate"][0] == pytest.approx(fit.estimates["y.mean.coef"][0] @ [1, 0.5])
    with pytest.warns(tps.ModelWarning, match="not in the fitted"):
        unseen = fit.predict("observations", {"x": [0.5], "track": [77]})
    pd.testing.assert_frame_equal(unseen.drop(columns="track"), result)


def test_without_covariates_each_key_has_one_row(table):
    fit = fitted(3, normal_series(3), forbidden=[(0, 2)])
    result = fit.predict("transitions", simultaneous=True)
    assert len(result) == 9 and list(result.iloc[2]) == [0, 2, 0, 0, 0]
    pd.testing.assert_frame_equal(result, fit.predict("transitions"))
    assert len(fit.predict("stationary", table[:5])) == 15
    flat = fit.predict("periodic", {"hour": [1, 2]}, cycle="hour")
    np.testing.assert_allclose(flat["estimate"][3:], fit.predict("stationary")["estimate"])


def test_estimates_alone_do_no_band_work(table):
    fit = fitted(2, table, MOVES, knots=KNOTS)
    assert list(fit.predict("stationary", level=None)) == ["x", "hour", "state", "estimate"]
    assert not {"_laplace", "_rho_covariance"} & vars(fit).keys()


def test_an_angles_band_is_an_arc_across_pi():
    angles = np.random.default_rng(0).vonmises(np.pi, 2, 200)
    fit = tps.HMM(1, {"a": tps.VonMises()}).fit({"a": angles})
    exact = fit.predict("observations").iloc[0]
    assert exact["lower"] < exact["estimate"] < exact["upper"] < exact["lower"] + 0.4
    assert max(-exact["lower"], exact["upper"]) > np.pi
    drawn = fit.predict("observations", posterior=gaussian_draws(fit, 4000)).iloc[0]
    assert list(drawn[["lower", "upper"]]) == pytest.approx(
        list(exact[["lower", "upper"]]), abs=0.01
    )


def test_derived_parameters_match_a_multinomials_own():
    labels = np.repeat(list("abc"), [1000, 3000, 6000])
    result = tps.HMM(1, {"c": tps.Categorical()}).fit({"c": labels}).predict("observations")
    shares = np.array([0.1, 0.3, 0.6])
    np.testing.assert_allclose(result["estimate"], shares, 1e-6)
    widths = 2 * Z * np.sqrt(shares * (1 - shares) / 10000)
    np.testing.assert_allclose(result["upper"] - result["lower"], widths, 0.06)


def test_lags_are_shown_and_undefined_ones_are_not_made_up(table):
    mixed = table.sort_values("hour", kind="stable")
    fit = fitted(1, mixed, family=tps.Normal(mean="lag(y)", sd=1), track="track")
    with pytest.warns(tps.ModelWarning, match="undefined in 4 rows"):
        result = fit.predict("observations").query("parameter == 'mean'")
    lagged, (intercept, slope) = (
        mixed.groupby("track")["y"].shift(),
        fit.estimates["y.mean.coef"][0],
    )
    np.testing.assert_array_equal(result["lag(y, 1)"], lagged)
    np.testing.assert_allclose(result["estimate"], intercept + slope * lagged)
    given = fit.predict("observations", {"lag(y)": [2.0]})
    assert given["estimate"][0] == pytest.approx(intercept + 2 * slope)


def test_a_covariate_with_a_keys_name_is_kept(table):
    fit = fitted(2, table.assign(state=table["group"]), "state")
    with pytest.warns(tps.ModelWarning, match="state_covariate"):
        result = fit.predict("stationary", {"state": ["b"]})
    assert list(result["state_covariate"]) == ["b", "b"] and list(result["state"]) == [0, 1]


def test_two_absorbing_states_have_no_stationary_law():
    y = np.random.default_rng(0).normal(np.repeat([0, 4, 0, 8], 20))
    forbidden = [(1, 0), (1, 2), (2, 0), (2, 1)]
    model = tps.HMM(3, {"y": tps.Normal()}, forbidden=forbidden, initial=[1, 0, 0], track="id")
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit({"y": y, "id": np.arange(80) // 40}, start={"y.mean": [0, 4, 8]})
    with pytest.raises(tps.InputError, match="no one stationary distribution"):
        fit.predict("stationary")


@pytest.mark.parametrize(
    ("what", "options", "message"),
    [
        ("transition", {}, "must be one of"),
        ("transitions", {"level": 95}, "between 0 and 1"),
        ("transitions", {"interval": "hpd"}, "'hdi'"),
        ("transitions", {"seed": -1}, "seed"),
        ("transitions", {"exclude": "s(hours)"}, r"terms are .*s\(hour\)"),
        ("transitions", {"gap": 2}, "continuous time"),
        ("rates", {}, "continuous time"),
        ("stationary", {"cycle": "hour"}, "is for 'periodic'"),
        ("periodic", {"cycle": "hours"}, "Did you mean 'hour'"),
        ("periodic", {"step": 0}, "positive"),
        ("terms", {"terms": "x", "exclude": "x"}, "No term is left"),
    ],
)
def test_bad_arguments_are_named(two, what, options, message):
    with pytest.raises(tps.InputError, match=message):
        two.predict(what, GRID, **options)


@given(st.integers(1, 5), st.integers(1, 6), st.integers(0, 1000), st.booleans())
def test_state_reduction_equals_the_linear_solve(states, steps, seed, transient):
    odds = np.exp(np.random.default_rng(seed).normal(0, 3, (steps, 4, states, states)))
    odds[:, :2, 1:, 0] *= not transient
    cycle = odds / odds.sum(axis=-1, keepdims=True)
    first = cycle.transpose(2, 3, 0, 1)
    for fast, plain in ((stationary_laws, stationary_law), (periodic_laws, laws_round_cycle)):
        np.testing.assert_allclose(np.moveaxis(fast(first), 0, -1), plain(cycle), atol=1e-9)
