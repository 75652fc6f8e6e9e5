"""Covariates as users name them."""

import pandas as pd
import pytest
from matplotlib.figure import Figure
from simulated import normal_series

import numpyro_tpsmooth as tps


@pytest.fixture(scope="module")
def fit():
    family = tps.Normal(mean='lag(y) + x + s(track, bs="re")')
    return tps.HMM(1, {"y": family}).fit(normal_series(2, (100,) * 3))


@pytest.mark.parametrize("lag", ["lag(y)", "lag(y,1)"])
def test_a_lag_may_be_spelt_as_in_the_formula(fit, lag):
    draw = tps.plot.tables.observations
    pd.testing.assert_frame_equal(draw(fit, lag), draw(fit, "lag(y, 1)"))
    pd.testing.assert_frame_equal(draw(fit, "x", at={lag: 2}), draw(fit, "x", at={"lag(y, 1)": 2}))


def test_a_grid_without_the_group_is_pointed_to_exclude(fit):
    with pytest.raises(tps.errors.InputError, match=r"exclude='s\(track\)'"):
        fit.predict("observations", {"x": [0.0], "lag(y)": [0.0]})


@pytest.mark.parametrize("periods", [False, True])
def test_a_dated_series_is_decoded_against_its_dates(periods):
    dates = pd.date_range("2000-01-01", periods=100, freq="MS", name="month")
    table = normal_series(2, (100,)).set_index(dates.to_period() if periods else dates)
    fit = tps.HMM(1, {"y": tps.Normal()}).fit(table)
    for x in (None, "month"):
        assert list(tps.plot.tables.decoded(fit, x=x)["x"]) == list(dates)
    ax = tps.plot.decoded(fit, ax=Figure().add_subplot())
    assert ax.get_xlabel() == "date"
