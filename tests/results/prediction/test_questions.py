"""Draws, averages, contrasts and slopes, against the coefficients' draws and closed forms."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.results.prediction import averages, predictions

TABLE = normal_series(lengths=(200, 200, 200), missing=0.03)
TABLE = TABLE.sort_index(key=lambda rows: rows % 200, kind="stable")  # the tracks are interleaved
FORMULA, KNOTS = 'x + s(hour, bs="cc", k=5)', {"hour": (0, 24)}
GRID = pd.DataFrame({"hour": [0, 5, 24, 5, 13], "x": [0.1, 0.5, 0.9, 0.5, 0], "z": 0.3})
GRID["side"] = list("babab")
OTHER = GRID.assign(hour=[3, 5, 1, 17, 2], x=0.2, z=-1.0)
BANDS, Z = ["estimate", "lower", "upper"], 1.959963984540054


@pytest.fixture(scope="module")
def fit():
    families = {"y": tps.Normal(mean="z")}
    return tps.HMM(2, families, FORMULA, knots=KNOTS, track="track").fit(TABLE, starts=1)


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.laplace(40, 3, log_likelihood=False, lambda_uncertainty=True)


def matrix(table):
    return tps.design(FORMULA, TABLE, knots=KNOTS).at(table).matrix


def gamma_at(table, posterior):
    """(chain, draw, row, from, to)."""
    group = posterior["posterior"]
    parts = [group[f"transitions.{name}"].to_numpy() for name in ("coef", "s(hour)")]
    up, down = np.moveaxis(expit(np.concatenate(parts, axis=-1) @ matrix(table).T), 2, 0)
    return np.stack([1 - up, up, down, 1 - down], axis=-1).reshape(*up.shape, 2, 2)


def check(table, draws, tolerance=1e-9):
    ends = np.quantile(np.reshape(np.asarray(draws), (-1, len(table))), [0.025, 0.975], axis=0)
    assert_allclose(table[["lower", "upper"]], ends.T, atol=tolerance)


def wald(fit, label, rows):
    """Of linear combinations of one predictor's coefficients."""
    names = [name for name in fit.coefficients.index if name.startswith(f"{label}:")]
    se = np.sqrt(np.einsum("ti,ij,tj->t", rows, fit.covariance.loc[names, names], rows))
    return (rows @ fit.coefficients[names].to_numpy())[:, None] + Z * np.outer(se, [0, -1, 1])


def test_draws_are_labelled_values_at_the_posteriors_draws(fit, posterior):
    draws = fit.draws("transitions", GRID, posterior)
    assert draws.dims == ("chain", "draw", "row", "from_state", "to_state")
    assert list(draws["hour"]) == list(GRID["hour"])
    assert_allclose(draws, gamma_at(GRID, posterior), atol=1e-12)
    assert_allclose(
        az.summary(draws)["mean"].astype(float), np.ravel(draws.mean(axis=(0, 1))), atol=0.01
    )
    parameters = fit.draws("observations", GRID, posterior)
    assert len(az.summary(parameters)) == parameters.sel(variable="y")[0, 0].size == 20
    assert fit.draws("stationary", GRID, az.extract(posterior)).shape == (1, 120, 5, 2)


def test_default_draws_are_those_behind_the_bands(fit):
    for what in ("stationary", "periodic"):
        check(fit.predict(what, GRID, seed=3), fit.draws(what, GRID, seed=3))
    terms = fit.draws("terms", GRID, seed=3)
    assert terms.sel(predictor="0->1", term="z").isnull().all()
    assert list(terms.stack(key=terms.dims[3:]).dropna("key")["key"].values) == list(
        fit.predict("terms", GRID[:1])[["predictor", "term"]].itertuples(index=False)
    )
    up = fit.draws("transitions", GRID, seed=3).sel(from_state=0, to_state=1)
    assert_allclose(expit(terms.sel(predictor="0->1").sum("term")), up, atol=1e-12)


def test_dwell_times_by_draw(fit, posterior):
    options = {"by": "x", "durations": [1, 3], "cycle": "hour"}
    draws = fit.draws("dwell_times", GRID[:2], posterior, **options)
    assert draws.dims[2:] == ("row", "state", "duration")
    check(fit.dwell_times(GRID[:2], posterior=posterior, **options), draws)
    held = fit.draws("dwell_times", GRID[:1], posterior)[:, :, 0]
    assert_allclose(held, 1 / gamma_at(GRID[:1], posterior)[:, :, 0, [0, 1], [1, 0]])
    few = fit.dwell_times(GRID[:1], posterior=posterior, draws=30)
    check(few, held.to_numpy().reshape(120, 2)[::4])


@pytest.mark.parametrize("cells", [predictions.CELLS, 500])
def test_averages_are_taken_within_each_draw(fit, posterior, cells, monkeypatch):
    monkeypatch.setattr(predictions, "CELLS", cells)
    gamma = gamma_at(GRID, posterior)
    expected = np.stack([gamma[:, :, [1, 3]].mean(axis=2), gamma[:, :, ::2].mean(axis=2)], axis=2)
    table = fit.predict("transitions", GRID, average_by=["side"], posterior=posterior)
    assert list(table) == ["side", "from_state", "to_state", *BANDS]
    check(table, expected)
    assert_allclose(fit.draws("transitions", GRID, posterior, average_by="side"), expected)
    each = fit.predict("transitions", level=None)["estimate"].to_numpy().reshape(-1, 4)
    assert_allclose(fit.predict("transitions", average_by=[])["estimate"], each.mean(axis=0))


def test_linear_averages_contrasts_and_slopes_have_walds_bands(fit):
    plain, up = {"lambda_uncertainty": False}, "from_state == 0 and to_state == 1"
    means = fit.predict("observations", average_by=[], **plain).query("parameter == 'mean'")
    assert_allclose(means[BANDS][:1], wald(fit, "y.mean[0]", np.array([[1, TABLE["z"].mean()]])))
    change = matrix(GRID) - matrix(OTHER)
    odds = fit.contrast("transitions", GRID, OTHER, "odds_ratio", **plain)
    assert_allclose(odds.query(up)[BANDS], np.exp(wald(fit, "0->1", change)))
    assert_allclose(odds["lower"][::4], 1 / odds["upper"][1::4])
    terms = fit.contrast("terms", GRID, OTHER, terms="s(hour)", **plain)
    change[:, :2] = 0
    assert_allclose(terms[BANDS][1::2], wald(fit, "1->0", change))
    slopes = fit.slopes("terms", GRID, "x", terms="x", **plain)
    assert_allclose(slopes[BANDS][::2], wald(fit, "0->1", np.eye(5)[[1] * 5]), 1e-7)


@pytest.mark.parametrize(
    ("scale", "function"),
    [
        ("difference", np.subtract),
        ("ratio", np.divide),
        ("odds_ratio", lambda a, b: a / (1 - a) / (b / (1 - b))),
    ],
)
def test_contrasts_are_taken_within_each_draw(fit, posterior, scale, function, monkeypatch):
    monkeypatch.setattr(predictions, "CELLS", 2000)
    one, other = gamma_at(GRID, posterior), gamma_at(OTHER, posterior)
    options = {"scale": scale, "posterior": posterior}
    check(fit.contrast("transitions", GRID, OTHER, **options), function(one, other))
    check(fit.contrast("transitions", GRID, OTHER[:1], **options), function(one, other[:, :, :1]))
    averaged = fit.contrast("transitions", GRID, OTHER, average_by=[], **options)
    check(averaged, function(one.mean(axis=2), other.mean(axis=2)))
    cycles = (fit.draws("periodic", table, posterior).to_numpy() for table in (GRID, OTHER))
    check(fit.contrast("periodic", GRID, OTHER, **options), function(*cycles))


def test_a_simultaneous_band_holds_whole_contrasts(fit):
    hours = pd.DataFrame({"hour": np.arange(24), "x": 0.5})
    band = fit.contrast("stationary", hours, hours[:1], simultaneous=True).query("state == 1")
    draws = fit.draws("stationary", hours, seed=1).sel(state=1).to_numpy()
    draws = draws - draws[..., :1]
    inside = (band["lower"].to_numpy() <= draws) & (draws <= band["upper"].to_numpy())
    assert inside.all(axis=-1).mean() == pytest.approx(0.95, abs=0.02)
    assert not band[BANDS].iloc[0].any()


def test_slopes_of_probabilities_follow_the_chain_rule(fit, posterior):
    gamma = gamma_at(GRID, posterior)
    slope = posterior["posterior"]["transitions.coef"].to_numpy()[:, :, None, :, 1:]
    expected = gamma * (1 - gamma) * slope * np.array([[-1, 1], [1, -1]])
    check(fit.slopes("transitions", GRID, "x", posterior=posterior), expected, 1e-8)
    averaged = fit.slopes("transitions", GRID, "x", posterior=posterior, average_by=[])
    check(averaged, expected.mean(axis=2), 1e-8)
    assert not fit.slopes("observations", GRID).query("parameter == 'sd'")[BANDS].any(axis=None)
    either = [GRID.assign(hour=GRID["hour"] + x) for x in (0.01, -0.01)]
    wide = fit.contrast("periodic", *either, level=None)["estimate"] / 0.02
    assert_allclose(fit.slopes("periodic", GRID, "hour", None)["estimate"], wide, atol=1e-5)


def test_fitted_values_are_those_of_a_plain_forward_pass(fit):
    gamma = fit.predict("transitions", level=None)["estimate"].to_numpy().reshape(-1, 2, 2)
    parameters = fit.predict("observations", level=None)["estimate"].to_numpy().reshape(-1, 2, 2)
    initial = fit.predict("stationary", level=None)["estimate"].to_numpy().reshape(-1, 2)
    filtered, expected = {}, []
    for t, (track, y) in enumerate(zip(TABLE["track"], TABLE["y"], strict=True)):
        mean, sd = parameters[t]
        probs = filtered[track] @ gamma[t] if track in filtered else initial[t]
        expected.append(probs @ mean)
        probs = probs * np.nan_to_num(np.exp(-(((y - mean) / sd) ** 2) / 2) / sd, nan=1)
        filtered[track] = probs / probs.sum()
    for data in (None, TABLE):
        assert_allclose(fit.predict("mean", data, None)["estimate"], expected)


def test_fitted_values_have_draws_and_averages(fit, posterior, monkeypatch):
    draws = fit.draws("mean", TABLE[:60], posterior)
    check(fit.predict("mean", TABLE[:60], posterior=posterior), draws)
    monkeypatch.setattr(predictions, "CELLS", 300)
    check(fit.predict("mean", TABLE[:60], posterior=posterior, average_by=[]), draws.mean("row"))


def test_folds_give_the_band_of_all_rows(fit, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"hour": rng.uniform(0, 24, 3000), "x": rng.random(3000)})
    table["part"] = np.digitize(np.arange(3000), [5, 1000])
    exact = fit.predict("stationary", table, average_by="part")
    monkeypatch.setattr(averages, "EXACT_CELLS", 0)
    quick = fit.predict("stationary", table, average_by="part")
    error = (quick[BANDS] - exact[BANDS]).abs().max(axis=1) / (exact["upper"] - exact["lower"])
    assert error[:2].max() < 1e-12 < error[2:].min()
    assert error.max() < 0.02


@pytest.fixture(scope="module")
def mixed():
    """One state, so that each fitted value has a closed form."""
    rng = np.random.default_rng(0)
    days = pd.Series(pd.date_range("2020", periods=300, unit="s"))
    table = pd.DataFrame({"x": np.exp(rng.uniform(-8, 8, 300)), "day": days, "u": rng.random(300)})
    table["turn"] = rng.vonmises(3 + 0.4 * table["u"], 8)
    table["y"] = rng.normal(np.log(table["x"]) + np.arange(300) / 50 + (table["u"] > 0.5))
    table["kind"] = rng.choice(["a", "b"], 300)
    families = {
        "y": tps.Normal("log(x) + day + I(u > 0.5) + lag(y)"),
        "turn": tps.VonMises(mean="u"),
        "kind": tps.Categorical(),
    }
    return tps.HMM(1, families).fit(table), table


def test_slopes_in_logarithms_dates_and_lags(mixed):
    fit, table = mixed
    grid = table[1:].assign(**{"lag(y, 1)": 0.0})
    for wrt, name, factor in [
        ("x", "log(x)", 1 / grid["x"]),
        ("day", "day", 1),
        ("lag(y, 1)", "lag(y", 1),
    ]:
        (slope,) = fit.coefficients.filter(like=name)
        found = fit.slopes("observations", grid, wrt, None).query("parameter == 'mean'")
        assert_allclose(found.query("variable == 'y'")["estimate"], slope * factor, 1e-5)
    with pytest.warns(tps.ModelWarning, match="jumps or bends in 'u'"):
        found = fit.slopes("observations", grid[:2].assign(u=[0.5, 0.7]), "u", None)
    assert list(found.groupby("u")["estimate"].count() > 0) == [False, True]


def test_angles_go_round_the_circle(mixed):
    fit, table = mixed
    grid = table[:2].assign(u=[0.0, 1.0], **{"lag(y, 1)": 0.0})
    turn, slope = "variable == 'turn' and parameter == 'mean'", fit.coefficients["turn.mean[0]:u"]
    ends = fit.predict("observations", grid).query(turn)["estimate"]
    assert ends.iloc[0] > 2.5 and ends.iloc[1] < -2.5
    middle = fit.predict("observations", grid.assign(u=0.5)).query(turn)[BANDS][:1]
    assert_allclose(
        fit.predict("observations", grid, average_by=[]).query(turn)[BANDS], middle, 0.003
    )
    change = fit.contrast("observations", grid[1:], grid[:1]).query(turn)[BANDS]
    assert change["estimate"].item() == pytest.approx(slope)
    assert_allclose(fit.slopes("observations", grid[:1], "u").query(turn)[BANDS], change, 1e-6)
    with pytest.warns(tps.ModelWarning, match="'turn', 'mean', 0.* is NaN"):
        fit.contrast("observations", grid[1:], grid[:1], "ratio")


def test_fitted_values_of_angles_labels_and_lags(mixed):
    fit, table = mixed
    with pytest.warns(tps.ModelWarning, match="lag"):
        means, parameters = (fit.predict(x, level=None) for x in ("mean", "observations"))
    assert list(means["variable"][:4]) == ["y", "turn", "kind.prob[a]", "kind.prob[b]"]
    expected = parameters.query("parameter not in ('sd', 'concentration')")["estimate"]
    assert_allclose(means["estimate"], expected)
    assert means["estimate"].isna().sum() == 4
    assert means["estimate"].iloc[-2] == pytest.approx((table["kind"] == "a").mean(), abs=1e-6)


@pytest.mark.study
def test_rows_are_paired_and_averaged_within_each_length_of_stay():
    moves = {(0, 1): "dwell() + x", (1, 0): "dwell()"}
    fit = tps.HMM(2, {"y": tps.Normal()}, moves, max_dwell=3, track="track").fit(TABLE, starts=1)
    per_row, per_x = fit.coefficients[["0->1:dwell()", "0->1:x"]]
    x, stays = np.array([0.1, 0.5, 0.9]), np.array([3, 1, 2])
    free, given = pd.DataFrame({"x": x}), pd.DataFrame({"x": x, "dwell()": stays})
    for data, reference, expected in [
        (free, free[:1], per_x * (x - 0.1).repeat(3)),
        (given, free[:1], per_x * (x - 0.1)),
        (given, free[::-1], per_x * (x - x[::-1])),
        (free, given, per_row * (np.arange(1, 4) - stays[:, None]).ravel()),
    ]:
        odds = fit.contrast("transitions", data, reference, "odds_ratio", None)["estimate"]
        assert_allclose(np.log(odds[1::4]), expected, atol=1e-12)
    each = fit.predict("transitions", free, None)["estimate"].to_numpy().reshape(3, -1)
    assert_allclose(fit.predict("transitions", free, None, average_by=[])["estimate"], each.mean(0))
    alone = fit.predict("transitions", level=None, exclude="x")["estimate"]
    tracks = fit.predict("transitions", level=None, exclude="x", average_by="track")["estimate"]
    assert_allclose(tracks, np.tile(alone, 3))


def test_a_move_that_is_never_seen_leaves_its_contrasts_open():
    rng, rows = np.random.default_rng(0), np.arange(200)
    table = {"x": rng.random(200), "id": rows // 20, "y": rng.normal(8 * (rows % 20 > 9))}
    with pytest.warns(tps.ModelWarning, match="boundary"):
        fit = tps.HMM(2, {"y": tps.Normal()}, "x", track="id", initial=[1, 0]).fit(table, starts=1)
    ratio = fit.contrast("transitions", {"x": [0.9]}, {"x": [0.1]}, "ratio")
    assert list(ratio.loc[2, ["lower", "upper"]]) == [0, np.inf]
    assert np.isinf(fit.slopes("transitions", {"x": [0.5]})["upper"]).tolist() == [0, 0, 1, 1]
    upper = fit.predict("transitions", average_by=[])["upper"][2]
    assert 0.02 < upper < 0.05
    assert fit.draws("transitions", average_by=[])[:, :, 0, 1, 0].quantile(0.95) > upper / 2


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.contrast("transitions", GRID, OTHER[:2]), "5 rows and `reference` has 2"),
        (lambda fit: fit.contrast("transitions", GRID, GRID[["x"]]), "In `reference`.*'hour'"),
        (lambda fit: fit.contrast("transitions", GRID, OTHER, "odds"), "`scale` must be"),
        (lambda fit: fit.contrast("observations", GRID, OTHER, "odds_ratio"), "probabilities"),
        (lambda fit: fit.contrast("terms", GRID, OTHER, "ratio"), "link scale"),
        (lambda fit: fit.contrast("transitions", GRID, OTHER, by="x"), "no option `by`"),
        (lambda fit: fit.slopes("transitions", GRID), "wrt="),
        (lambda fit: fit.slopes("transitions", GRID, "z"), "`wrt` names 'z'"),
        (lambda fit: fit.predict("transitions", GRID, average_by="sid"), "no column 'sid'"),
        (lambda fit: fit.predict("transitions", GRID, average_by=True), "`average_by` takes"),
        (lambda fit: fit.predict("mean", exclude="x"), "no term can be left out"),
        (lambda fit: fit.predict("mean", GRID.assign(track=0)), "'y'"),
        (lambda fit: fit.predict("dwell_times"), r"draws\('dwell_times'\)"),
    ],
)
def test_bad_questions_are_refused(fit, ask, message):
    with pytest.raises(tps.InputError, match=message):
        ask(fit)
