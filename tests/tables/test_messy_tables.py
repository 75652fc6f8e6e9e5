"""What users bring, all the way through `fit`."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.ModelWarning")

TABLE = normal_series(lengths=(200, 1, 150, 1, 250, 200), missing=0.03)
TABLE["y"] = TABLE["y"].astype("f4").astype(float)
TABLE["wet"] = (TABLE["z"] > 0).astype(float)
SMOOTH = 's(hour, bs="cr", k=6)'
MODEL = tps.HMM(2, {"y": tps.Normal(), "count": tps.Poisson()}, f"{SMOOTH} + wet", track="track")


@pytest.fixture(scope="module")
def clean():
    return MODEL.fit(TABLE)


def assert_same_fit(fit, other, shift=0.0):
    assert fit.converged
    assert fit.log_likelihood + shift == pytest.approx(other.log_likelihood, abs=2e-3)
    assert fit.edf == pytest.approx(other.edf, abs=2e-3)
    np.testing.assert_allclose(
        fit.state_probs().sort_index(kind="stable"), other.state_probs(), atol=1e-3
    )


STEP = TABLE.groupby("track").cumcount()
ORDERS = {
    "interleaved": STEP,
    "reversed tracks": -TABLE["track"],
    "a label comes back": (TABLE["track"] == 0) & (STEP > 80),
}


@pytest.mark.parametrize("order", ORDERS)
def test_tracks_in_any_order(clean, order):
    table = TABLE.iloc[np.argsort(ORDERS[order].to_numpy(), kind="stable")]
    fit = MODEL.fit(table)
    assert_same_fit(fit, clean)
    pd.testing.assert_series_equal(fit.decode(), clean.decode().loc[table.index])
    assert fit.residuals().index.equals(table.index)


def test_trips_nested_in_animals(clean):
    table = TABLE.assign(animal=np.where(TABLE["track"] < 3, "b", "a"), trip=TABLE["track"] % 3)
    assert_same_fit(replace(MODEL, track=["animal", "trip"]).fit(table), clean)


FORMS = {
    "duplicated index": lambda t: t.set_axis(t.index % 7),
    "unsorted index": lambda t: t.set_axis(t.index[::-1]),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dict": lambda t: {name: t[name].to_numpy() for name in t},
    "nullable": lambda t: t.convert_dtypes(),
    "arrow columns": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda t: t.astype({"y": "f4", "hour": "i1", "wet": bool, "track": "category"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_kind_of_table(clean, form):
    table = FORMS[form](TABLE)
    fit = MODEL.fit(table)
    assert fit.reml == pytest.approx(clean.reml, abs=1e-6)
    np.testing.assert_array_equal(fit.decode(), clean.decode())
    if isinstance(table, pd.DataFrame):
        assert fit.decode().index.equals(table.index)


def test_odd_column_names(clean):
    names = {"y": "step length", "count": "n.calls", "hour": "heure d'été", "wet": "is.wet"}
    model = tps.HMM(
        2,
        {"step length": tps.Normal(), "n.calls": tps.Poisson()},
        's(`heure d\'été`, bs="cr", k=6) + `is.wet`',
        track="track",
    )
    assert_same_fit(model.fit(TABLE.rename(columns=names)), clean)


def test_missing_streams_and_rows():
    table = TABLE.copy()
    table.loc[table["track"] == 2, "y"] = np.nan
    table.loc[(STEP < 3) | (table.index > 790) | (table.index == 400), ["y", "count"]] = np.nan
    fit = MODEL.fit(table)
    gradient = fit._objective.value_and_gradient(fit._estimate.record.vector)[1]
    assert fit.converged
    assert np.isfinite(gradient).all()
    assert len(fit.decode()) == len(table)
    assert fit.score(table.iloc[:791]) == pytest.approx(fit.log_likelihood, abs=1e-8)


@pytest.fixture(scope="module")
def moves():
    rng, state = np.random.default_rng(0), TABLE["state"].to_numpy()
    step, angle = rng.gamma(2 + 3 * state, 0.1 + 0.2 * state), rng.vonmises(0, 0.5 + 3 * state)
    table = TABLE.assign(step=step, angle=angle)
    observations = {"step": tps.Gamma(), "angle": tps.VonMises()}
    return tps.HMM(2, observations, SMOOTH, track="track").fit(table), table


def test_angles_from_zero_to_two_pi(moves):
    fit, table = moves
    assert_same_fit(fit.model.fit(table.assign(angle=table["angle"] % (2 * np.pi))), fit)


@pytest.mark.parametrize("unit", [1e3, 1e-6])
def test_steps_in_metres(moves, unit):
    fit, table = moves
    other = fit.model.fit(table.assign(step=table["step"] * unit))
    assert_same_fit(other, fit, shift=len(table) * np.log(unit))
    np.testing.assert_allclose(other.lambdas, fit.lambdas, rtol=1e-2)


@pytest.mark.parametrize("unit", [1e6, 1e-6])
def test_a_smooth_mean_in_other_units(unit):
    table = TABLE.assign(y=TABLE["y"] + np.sin(6 * TABLE["x"]))
    model = tps.HMM(2, {"y": tps.Normal(mean="s(x, k=6) + z")}, track="track")
    fit, other = model.fit(table), model.fit(table.assign(y=(table["y"] + 1000) * unit))
    assert_same_fit(other, fit, shift=table["y"].count() * np.log(unit))
    np.testing.assert_allclose(other.lambdas * unit**2, fit.lambdas, rtol=1e-2)


UNITS = {
    "times 1e6": lambda v: v * 1e6,
    "near 1e6": lambda v: v + 1e6,
    "times 1e-6": lambda v: v * 1e-6,
    "dates": lambda v: pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(v, unit="h"),
}


@pytest.mark.study
@pytest.mark.parametrize(
    "formula",
    ["hour * z", "s(hour, k=6)", SMOOTH, 's(hour, bs="ps", k=6)', "te(hour, x, k=c(5,3))"],
)
def test_covariates_in_any_units(formula):
    model = replace(MODEL, transitions=formula)
    fit = model.fit(TABLE)
    expected = fit.predict("transitions", TABLE[:12])["estimate"]
    for name, convert in UNITS.items():
        table = TABLE.assign(hour=convert(TABLE["hour"]))
        other = model.fit(table)
        assert_same_fit(other, fit)
        found = other.predict("transitions", table[:12])["estimate"]
        np.testing.assert_allclose(found, expected, atol=1e-3, err_msg=name)


def standard_errors(fit, prefixes):
    errors = pd.Series(fit._laplace.standard_errors, fit._labels)
    return errors[errors.index.str.startswith(prefixes)]


def test_a_negative_binomial_on_counts_with_no_extra_spread():
    table = TABLE.assign(count=np.random.default_rng(0).binomial(40, 0.05 + 0.2 * TABLE["state"]))
    with pytest.warns(tps.ModelWarning, match=r"boundary.*count\.dispersion"):
        fit = tps.HMM(2, {"count": tps.NegativeBinomial()}, track="track").fit(table)
    limit = tps.HMM(2, {"count": tps.Poisson()}, track="track").fit(table)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(limit.log_likelihood, abs=1e-3)
    others = ("count.mean", "0->1", "1->0")
    expected = standard_errors(limit, others)
    pd.testing.assert_series_equal(standard_errors(fit, others), expected, rtol=1e-2)


def test_a_transition_that_is_never_seen():
    rng = np.random.default_rng(0)
    state = np.cumsum(rng.random(600) < 0.2) % 3
    table = {"y": rng.normal(10.0 * state)}
    model = tps.HMM(3, {"y": tps.Normal()})
    with pytest.warns(tps.ModelWarning, match="boundary.*0->2.*1->0.*2->1"):
        fit = model.fit(table)
    limit = replace(model, forbidden=[(0, 2), (1, 0), (2, 1)]).fit(table)
    assert fit.converged
    others = ("y.", "0->1", "1->2", "2->0")
    expected = standard_errors(limit, others)
    pd.testing.assert_series_equal(standard_errors(fit, others), expected, rtol=1e-2)


def fixes():
    rng, state = np.random.default_rng(0), TABLE["state"].to_numpy()[:200]
    east, north = np.cumsum(rng.normal(0, 1 + 9 * state, (2, 200)), axis=1).round(3)
    times = pd.date_range("2024-03-01", periods=200, freq="3h")
    return pd.DataFrame({"time": times, "x": east, "y": north})


def fit_text(text, **options):
    table = tps.prepare_tracks(
        pd.read_csv(io.StringIO(text)), time="time", verbose=False, **options
    )
    return tps.HMM(2, {"step": tps.Gamma()}, "tod", track="segment").fit(table)


@pytest.mark.parametrize(
    "style", ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M+00:00", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"]
)
def test_times_as_text(style):
    expected = fit_text(fixes().to_csv(index=False))
    assert_same_fit(fit_text(fixes().to_csv(index=False, date_format=style)), expected)


def test_times_with_two_readings():
    with pytest.raises(tps.InputError, match="dayfirst"):
        fit_text(fixes()[:90].to_csv(index=False, date_format="%d/%m/%Y %H:%M"))


def test_the_way_to_fill_a_covariate_that_the_error_gives_works():
    table = TABLE.assign(hour=TABLE["hour"].mask(TABLE.index.isin([5, 9])))
    with pytest.raises(
        tps.InputError, match="'hour' is missing in 2 rows, first at row 5"
    ) as error:
        MODEL.fit(table)
    exec(str(error.value).partition("tracks, use ")[2][:-1], {"table": table, "track": "track"})
    assert_same_fit(MODEL.fit(table), MODEL.fit(TABLE))
