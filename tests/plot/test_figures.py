import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text
from scipy import stats
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth import plot

STATES = ["_rest", r"$\oops$"]
IN_PANELS = ("terms", "contrast", "slopes", "dwell_times")
FIGURES = [name for name in plot.tables.__all__ if name not in IN_PANELS]


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def table():
    table = normal_series(2, (200,) * 3, missing=0.05)
    table["y"] += table["x"] + table["track"] / 2
    table = table.assign(lon=table["x"].cumsum() / 50, lat=60 + table["z"].cumsum() / 50)
    return (
        table.drop(columns="state").rename(columns={"y": "$y^$"}).sort_index(key=lambda i: i % 200)
    )


@pytest.fixture(scope="module")
def fit(table):
    family = tps.Normal(mean='x + s(track, bs="re")')
    moves = 'z + s(hour, bs="cc", k=6)'
    return tps.HMM(STATES, {"$y^$": family}, moves, knots={"hour": (0, 24)}, track="track").fit(
        table
    )


def fitted_once(family, y, **columns):
    return tps.HMM(1, {"y": family}).fit({"y": y, **columns})


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_draws_in_given_axes_with_labels_as_text(fit, name):
    ax = plt.figure(figsize=(3, 2), dpi=30).add_subplot()
    assert getattr(plot, name)(fit, ax=ax) is ax and ax.has_data()
    ax.figure.canvas.draw()  # as mathematics, these labels would raise
    assert len(getattr(plot.tables, name)(fit))
    if name not in ("qq", "acf"):
        assert any("_rest" in text.get_text() for text in ax.findobj(Text))


def test_dwell_times_have_a_panel_for_each_state_and_a_curve_for_each_group(fit):
    options = {"durations": [1, 2, 3], "by": "track", "level": None}
    axes = plot.dwell_times(fit, ax=plt.figure(figsize=(3, 2), dpi=30).add_subplot(), **options)
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == list(fit.model.states)
    drawn = np.array([[line.get_ydata() for line in ax.lines] for ax in axes])
    np.testing.assert_allclose(drawn.swapaxes(0, 1).ravel(), fit.dwell_times(**options)["estimate"])


@pytest.mark.parametrize("name", ["stationary", "periodic", "observations", "densities"])
def test_lines_are_the_tables_in_the_states_colours(fit, name):
    lines = {to_hex(line.get_color()): line for line in getattr(plot, name)(fit).lines}
    drawn = getattr(plot.tables, name)(fit)
    for state, colour in plot.state_colours(fit).items():
        expected = drawn[drawn["state"] == state]["density" if name == "densities" else "estimate"]
        np.testing.assert_array_equal(lines[colour.lower()].get_ydata(), expected)


def test_slopes_and_contrasts_are_marked_where_the_band_leaves_no_effect(fit):
    grid = pd.DataFrame({"hour": np.arange(24.0)[::-1], "z": 0.0})
    asked = [
        ("slopes", (fit, "transitions"), {"wrt": "hour"}, 0),
        ("contrast", (fit, "transitions", grid, grid[17:18], "odds_ratio"), {}, 1),
    ]
    for name, args, options, null in asked:
        axes, drawn = (getattr(x, name)(*args, **options) for x in (plot, plot.tables))
        axes[0].figure.canvas.draw()
        for ax, (_, own) in zip(axes, drawn.groupby("from_state", sort=False), strict=True):
            leaves = (own["lower"] > null) | (own["upper"] < null)
            assert own["hour"].is_monotonic_increasing and not leaves.all()
            np.testing.assert_array_equal(ax.lines[-1].get_ydata(), own["estimate"].where(leaves))
        assert drawn["excludes_null"].any()
    wanted = fit.slopes("transitions", grid[-1:], "hour", None)["estimate"][1]
    assert plot.tables.slopes(fit, "transitions", wrt="hour", at={"z": 0})["estimate"][0] == wanted


@pytest.mark.study
def test_contrasts_as_points_panels_and_surfaces(fit):
    grid = pd.DataFrame({"hour": np.arange(12.0)}).merge(pd.DataFrame({"z": [-1, 1]}), how="cross")
    args, keys = (fit, "stationary", grid, grid[:1]), {"state": STATES[0]}
    assert [ax.get_title() for ax in plot.contrast(*args, keys=keys)] == [
        f"_rest\nz = {z} against z = -1, hour = 0" for z in (-1, 1)
    ]
    assert plot.contrast(*args, y="z", keys=keys).get_ylabel() == "z"
    ax = plot.slopes(fit, "observations", wrt="x", average_by=[])
    assert len(ax.get_xticklabels()) == 2 and ax.get_ylabel() == "average slope in x"
    with pytest.raises(tps.InputError, match="`keys` can't be"):
        plot.contrast(*args, keys={"variable": "y"})


def test_other_covariates_are_held_and_random_effects_left_out(fit, table):
    drawn = plot.tables.transitions(fit, "hour", level=0.5)
    grid = {"hour": np.linspace(0, 24, 121), "z": table["z"].median()}
    expected = fit.predict("transitions", grid, 0.5).query("from_state != to_state")
    np.testing.assert_allclose(drawn[["estimate", "upper"]], expected[["estimate", "upper"]])
    assert "track" not in plot.tables.observations(fit)
    axes = plot.observations(fit, "x", "track")
    assert [ax.get_title() for ax in axes] == ["track = 0", "track = 1", "track = 2"]
    assert plot.periodic(fit, at={"z": [-1, 1]})[1].get_title() == "z = 1"


def test_a_surface_is_the_right_way_round_and_blank_far_from_the_data():
    rng = np.random.default_rng(0)
    a, b = np.sort(rng.random((2, 1500)), axis=0)
    fit = fitted_once(tps.Normal(mean="a + b"), rng.normal(3 * a, 0.01), a=a, b=b)
    mesh = plot.observations(fit, "a", "b").collections[0]
    heights, corners = mesh.get_array(), mesh.get_coordinates()
    x, y = np.moveaxis(corners[:-1, :-1] + corners[1:, 1:], -1, 0) / 2
    np.testing.assert_allclose(heights.compressed(), 3 * x[~heights.mask], atol=0.01)
    assert heights.mask[x > y + 0.2].all() and not heights.mask[x < y].any()


def test_terms_have_a_panel_each_even_within_one_axes(fit):
    axes = plot.terms(fit, ax=plt.figure().add_subplot())
    assert len(axes) == 8 and len({ax.figure for ax in axes}) == 1
    ax = plot.terms(fit, "s(track)", predictors="$y^$.mean[_rest]")
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), fit.estimates["$y^$.mean.s(track)"][0])
    with pytest.raises(tps.InputError, match="8 panels, but `ax` has 2"):
        plot.terms(fit, ax=plt.subplots(2)[1])


def test_terms_with_by_dates_lags_and_factor_smooths():
    table = normal_series(1, (100,) * 3).assign(day=pd.date_range("2020", periods=300, tz="UTC"))
    table["y"] += 2 * table["z"] * table["x"]
    formula = 's(x, by=z, k=4) + s(day, by=group, k=4) + s(hour, track, bs="fs", k=4) + lag(count)'
    fit = tps.HMM(1, {"y": tps.Normal(mean=formula)}, track="track").fit(table)
    drawn = plot.tables.terms(fit)
    varying = drawn[drawn["term"] == "s(x):z"]
    np.testing.assert_allclose(varying["estimate"], 2 * varying["x"], atol=0.4)
    assert set(drawn[drawn["term"] == "s(day):groupb"]["group"]) == {"b"}
    axes = {ax.get_ylabel(): ax for ax in plot.terms(fit)}
    assert len(axes) == 6 and len(axes["effect of s(hour,track)"].lines) == 1 + 3
    assert axes["effect of lag(count)"].get_xlabel() == "lag(count, 1)"


def test_a_covariate_named_like_a_key_is_drawn(table):
    model = tps.HMM(2, {"$y^$": tps.Normal()}, "state", track="track")
    with warnings.catch_warnings(action="ignore", category=tps.ModelWarning):
        ax = plot.stationary(model.fit(table.assign(state=table["x"])))
    assert ax.lines[0].get_xdata()[[0, -1]] == pytest.approx([table["x"].min(), table["x"].max()])


def test_densities_average_each_states_law_over_its_rows(fit, table):
    drawn, seen = plot.tables.densities(fit), table["$y^$"].notna().to_numpy()
    laws = fit.predict("observations", level=None)["estimate"].to_numpy().reshape(-1, 2, 2)[seen]
    for j, state in enumerate(STATES):
        own = drawn[drawn["state"] == state]
        density = stats.norm.pdf(own["value"].to_numpy()[:, None], *laws[:, :, j].T)
        expected = density @ fit.state_probs()[state][seen] / seen.sum()
        np.testing.assert_allclose(own["density"], expected, atol=5e-4)
    bars = drawn[drawn["source"] == "data"]
    expected = np.histogram(table["$y^$"][seen], len(bars), density=True)[0]
    np.testing.assert_allclose(bars["density"], expected)


def test_densities_of_counts_point_masses_and_labels():
    rng = np.random.default_rng(0)
    counts = rng.poisson(3, 400)
    model = plot.tables.densities(fitted_once(tps.Poisson(), counts)).query("source == 'model'")
    np.testing.assert_allclose(
        model["density"], stats.poisson.pmf(model["value"], counts.mean()), 1e-4
    )
    zeros = fitted_once(tps.ZeroInflated(tps.Normal()), np.r_[np.zeros(100), rng.normal(size=300)])
    drawn = plot.tables.densities(zeros)
    np.testing.assert_allclose(drawn.query("left == right")["density"], 0.25, 1e-5)
    assert drawn.query("left < right and source == 'model'")["density"].max() < 0.35
    assert "exactly 0: 25%" in plot.densities(zeros).get_title()
    labels = fitted_once(tps.Categorical(), ["b", "a", "b", "b"] * 10)
    drawn = plot.tables.densities(labels)
    assert list(drawn["value"]) == list("abab")
    np.testing.assert_allclose(drawn["density"], [0.25, 0.75] * 2, 1e-5)
    assert [tick.get_text() for tick in plot.densities(labels).get_xticklabels()] == ["a", "b"]


def test_series_and_track_follow_each_track(fit, table):
    own = table["track"] == 1
    drawn = plot.tables.decoded(fit, tracks=1)
    np.testing.assert_array_equal(drawn["value"], table["$y^$"][own])
    assert list(drawn["state"]) == list(fit.decode()[own])
    ax = plot.track(fit)
    steps, shades = ax.collections[0].get_segments(), ax.collections[0].get_colors()
    assert len(steps) == 3 * 199 and ax.get_aspect() == pytest.approx(2, abs=0.1)
    np.testing.assert_allclose(steps[199], table[own][["lon", "lat"]][:2])
    colours = fit.decode()[own].map(plot.state_colours(fit))
    assert [to_hex(shade).upper() for shade in shades[199:398]] == list(colours[:-1])


def test_residual_tables(fit, table):
    residuals = fit.residuals()["$y^$"]
    drawn, count = plot.tables.qq(fit), residuals.count()
    np.testing.assert_array_equal(drawn["residual"], np.sort(residuals.dropna()))
    ranks = np.arange(1, count + 1)
    lower = stats.norm.ppf(stats.beta.ppf(0.025, ranks, count + 1 - ranks))
    np.testing.assert_allclose(drawn["lower"], lower, atol=1e-3)
    centred = residuals - residuals.mean()
    products = [(centred * centred.groupby(table["track"]).shift(k)).mean() for k in (1, 2, 3)]
    correlation = plot.tables.acf(fit, lags=3)["correlation"]
    np.testing.assert_allclose(correlation, np.array(products) / residuals.var(ddof=0))


def test_trace_ends_at_the_lambdas(fit):
    ends = [line.get_ydata()[-1] for line in plot.trace(fit).lines]
    np.testing.assert_allclose(ends, fit.lambdas)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("transitions", {"x": "x"}, "plays no part.*'hour'"),
        ("transitions", {"pairs": (0, 1)}, "`pairs` can't be"),
        ("stationary", {"x": "z", "at": {"z": 1}}, "twice"),
        ("stationary", {"at": 3}, "must map"),
        ("densities", {"variables": "y"}, "Choose from"),
        ("densities", {"bins": -1}, "`bins`"),
        ("decoded", {"x": "group"}, "holds labels"),
        ("track", {"x": "lon"}, "both columns"),
        ("acf", {"lags": 0}, "1 or more"),
        ("qq", {"ax": "left"}, "matplotlib axes"),
    ],
)
def test_bad_arguments_are_named(fit, name, options, message):
    with pytest.raises(tps.InputError, match=message):
        getattr(plot, name)(fit, **options)
    assert not plt.get_fignums()


def test_matplotlib_is_imported_only_when_drawing():
    code = "import sys, numpyro_tpsmooth.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
