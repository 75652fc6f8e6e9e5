"""A column is found whatever its letter case and outer spaces, and the dates are checked."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from simulated import normal_series

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.errors.ModelWarning")
TABLE = normal_series(lengths=(200, 200)).assign(n=30)
TABLE["known"] = TABLE.pop("state").where(TABLE.index % 9 == 0)
TABLE["date"] = pd.date_range("2024-01-01", periods=400, freq="2h")
RETYPED = TABLE.rename(columns=lambda name: f" {name.title()} ")


def model(knots):
    return tps.HMM(
        2,
        {
            "y": tps.Normal(mean="x + lag(z)"),
            "count": tps.ZeroInflated(tps.Binomial(trials="n"), zero_mass=0.01),
        },
        's(hour, bs="cc", k=5)',
        knots={knots: (0, 24)},
        track="track",
        known_states="known",
    )


@pytest.fixture(scope="module")
def clean():
    return model("hour").fit(TABLE)


@pytest.fixture(scope="module")
def fit():
    return model("HOUR").fit(RETYPED)


@pytest.mark.study
def test_the_fit_is_the_same_and_the_table_is_not_changed(clean, fit, tmp_path):
    assert fit.log_likelihood == pytest.approx(clean.log_likelihood, abs=1e-8)
    assert RETYPED.columns[0] == " Track "
    fit.save(tmp_path / "fit.tps")
    assert tps.load(tmp_path / "fit.tps").decode(RETYPED).equals(clean.decode())


@pytest.mark.study
@pytest.mark.parametrize(
    "result",
    [
        lambda fit, table, name: fit.residuals(table),
        lambda fit, table, name: fit.predict(
            "observations", table.iloc[:1].assign(**{name("lag(z, 1)"): 1})
        ),
        lambda fit, table, name: fit.predict("periodic", table.iloc[:3], cycle=name("hour")),
        lambda fit, table, name: fit.simulate(table, seed=1)[["y", "count"]],
        lambda fit, table, name: fit.forecast(table.iloc[390:], data=table.iloc[:390], draws=0),
        lambda fit, table, name: fit.occupancy(by=name("group")).drop(columns=name("group")),
        lambda fit, table, name: fit.dwell_times(cycle=name("hour")),
        lambda fit, table, name: tps.plot.tables.transitions(fit, name("hour")),
        lambda fit, table, name: tps.plot.tables.decoded(fit, name("y"), x=name("date")),
    ],
)
def test_results_take_any_spelling(clean, fit, result):
    assert_frame_equal(
        result(fit, TABLE.rename(columns=str.upper), str.upper), result(clean, TABLE, str)
    )


def test_a_design_takes_any_spelling():
    clean = tps.design('x + s(hour, bs="cc", k=5)', TABLE, knots={"hour": (0, 24)})
    made = tps.design('x + s(hour, bs="cc", k=5)', RETYPED, knots={"Hour": (0, 24)})
    assert_allclose(made.at(RETYPED).matrix, clean.matrix)


def test_names_that_are_both_in_use_never_stand_in_for_each_other():
    both = TABLE.assign(X=TABLE["z"])
    assert_allclose(tps.design("0 + x + X", both).matrix, both[["x", "X"]])
    with pytest.raises(tps.InputError, match="no column 'X'"):
        tps.design("x + X", TABLE)
    fitted = tps.HMM(1, {"y": tps.Normal(mean="x")}).fit(both)
    with pytest.raises(tps.InputError, match="no column 'x'"):
        fitted.predict("observations", {"X": [0.5]})


def test_prepare_tracks_takes_any_spelling():
    names = {"x": "X", "y": "z", "time": "DATE", "track": "track", "fill": "Hour", "lonlat": False}
    steps = tps.prepare_tracks(RETYPED, **names)
    assert_allclose(steps["step"][:199], np.hypot(*np.diff(TABLE[["x", "z"]][:200], axis=0).T))


def test_dates_are_checked_in_the_fitted_table_and_in_new_ones(clean):
    with pytest.warns(tps.ModelWarning, match="'date' goes back in time"):
        tps.HMM(2, {"y": tps.Normal()}).fit(TABLE[::-1])
    with pytest.warns(tps.ModelWarning, match="goes back in time"):
        clean.decode(TABLE[::-1])
    with pytest.warns(tps.ModelWarning, match="about 2 of the rows"):
        clean.simulate(TABLE.drop(index=[7, 8]))
    tps.HMM(1, {"y": tps.Normal(mean="x")}).fit(TABLE[::-1])  # a regression knows no order
