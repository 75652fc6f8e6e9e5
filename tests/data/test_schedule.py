"""Fixes with times: sorting, jitter, gaps, the clock, and covariates in inserted rows."""

from datetime import date, timedelta
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_allclose

from numpyro_tpsmooth.data import prepare_tracks
from numpyro_tpsmooth.errors import InputError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.errors.ModelWarning")
prepare = partial(prepare_tracks, time="time", verbose=False)


def fixes(hours, start="2024-12-31", **columns):
    """An animal that walks east at ten units an hour."""
    hours = np.array(hours, dtype=float)
    time = pd.Timestamp(start) + pd.to_timedelta(hours, unit="h")
    return pd.DataFrame({"time": time, "x": 10 * hours, "y": 500.0, **columns})


def test_short_gaps_get_blank_rows_and_long_ones_a_new_segment(capsys):
    result = prepare(fixes([0, 2, 4, 10, 12, 48, 50])[::-1], verbose=True)
    assert_allclose(result["tod"], [0, 2, 4, 6, 8, 10, 12, 0, 2])
    assert result["doy"].tolist() == [366] * 7 + [2] * 2
    assert np.flatnonzero(result["inserted"]).tolist() == [3, 4]
    assert result["segment"].tolist() == [0] * 7 + [1] * 2
    assert_allclose(result["step"], [20, 20, nan, nan, nan, 20, nan, 20, nan])
    assert_allclose(result["angle"], [nan, 0] + [nan] * 7)
    said = capsys.readouterr().out
    for fact in ("Sorted", "interval is 2 h", "2 blank rows in 1 gap", "longest is 1.5 d"):
        assert fact in said


@pytest.mark.parametrize(
    ("options", "rows", "segments"),
    [({"max_gap": "6h"}, 7, 1), ({"max_gap": timedelta(hours=4)}, 5, 2), ({"max_gap": "0h"}, 5, 2)],
)
def test_max_gap(options, rows, segments, capsys):
    result = prepare(fixes([0, 2, 4, 10.1, 12]), **options)
    assert (len(result), result["segment"].nunique()) == (rows, segments)
    assert capsys.readouterr().out == ""


@given(
    st.lists(st.integers(2, 15), max_size=4),
    st.sampled_from([1 / 360, 0.25, 2, 24]),
    st.integers(0, 1000),
)
def test_the_schedule_is_found_under_jitter_gaps_and_shuffling(gaps, interval, seed):
    rng = np.random.default_rng(seed)
    lags = rng.permutation([1] * 12 + gaps)
    slots = np.append(0, np.cumsum(lags))
    one = fixes(interval * (slots + rng.uniform(-0.04, 0.04, len(slots)))).assign(x=10.0 * slots)
    table = pd.concat([one.assign(id="a"), one.assign(id="b")]).sample(frac=1, random_state=seed)
    result = prepare(table, track="id", interval=timedelta(hours=interval) if seed % 2 else None)
    found = result[~result["inserted"]]
    assert found["time"].tolist() == one["time"].dt.as_unit("us").tolist() * 2
    assert_allclose(found["step"], [*np.where(lags == 1, 10, nan), nan] * 2)
    assert result["inserted"].sum() == 2 * (lags[lags <= 12] - 1).sum()
    assert result["segment"].nunique() == 2 * (1 + (lags > 12).sum())


def test_the_interval_is_the_commonest_lag_even_if_most_fixes_are_missed():
    with pytest.warns(ModelWarning, match="not 1 h apart"):
        result = prepare(fixes(np.cumsum([0, 1, 1, 1, 2, 2, 3, 3, 4, 5])))
    assert_allclose(result["tod"], np.arange(23))


def test_no_step_joins_fixes_that_are_off_the_schedule():
    table = fixes([0, 2, 4, 6.7, 8.7, 10.7])
    with pytest.warns(ModelWarning, match="off the schedule.*at row 3"):
        assert_allclose(prepare(table)["step"], [20, 20, nan, 20, 20, nan])
    assert_allclose(prepare(table, tolerance="45min")["step"], [20, 20, 27, 20, 20, nan])


def test_a_track_on_another_schedule_is_named():
    table = pd.concat([fixes(range(9), id="a"), fixes([0, 2, 4, 6], id="b")])
    with pytest.warns(ModelWarning, match="first 'b', most fixes are not 1 h apart"):
        prepare(table, track="id")


def test_tracks_of_one_row():
    result = prepare(fixes([0, 0], id=["b", "a"]), track="id", lonlat=False)
    assert result["id"].tolist() == ["a", "b"]
    assert result["step"].isna().all()


def test_duplicates_are_named():
    with pytest.raises(InputError, match=r"1 row, at row 3\): 2024-12-31 02:00:00 in track 'b'"):
        prepare(fixes([2, 2, 4, 2], id=list("abbb")), track="id")


def test_the_clock_changes_but_the_schedule_does_not():
    naive = fixes([0, 1, 3, 4], start="2024-03-30 22:30")
    local = naive.assign(time=naive["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"))
    for result in (
        prepare(naive, timezone="Europe/Berlin"),
        prepare(local),
        prepare(local.astype({"time": str}), timezone="Europe/Berlin"),
    ):
        assert_allclose(result["tod"], [23.5, 0.5, 1.5, 3.5, 4.5])
        assert result["doy"].tolist() == [90, 91, 91, 91, 91]
        assert_allclose(result["step"], [10, nan, nan, 10, nan])
    assert prepare(local, timezone="-03:30")["tod"][0] == 19


def test_inserted_rows_keep_what_describes_the_animal_and_invent_nothing():
    bursts = pd.arrays.ArrowExtensionArray(pa.array([[1], [2], [3], [4]]))
    varying = {"dives": [1, 2, 3, 4], "wet": [True, False, True, True], "bursts": bursts}
    result = prepare(fixes([0, 1, 3, 4], sex="f", mass=61, notes=[[], [1], [], []], **varying))
    assert result.loc[2, ["sex", "mass"]].tolist() == ["f", 61]
    assert result.loc[2, ["x", "y", "notes", *varying]].isna().all()
    assert result["dives"].dropna().tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("dtype", ["int64", "Int64", "float32"])
def test_fill_interpolates_numbers_of_any_type_and_carries_labels(dtype):
    table = fixes([0, 1, 3, 4], temp=[0, 2, 5, 5], cover=list("pqrr")).astype({"temp": dtype})
    table["day"] = [date(2024, 1, day) for day in (1, 2, 4, 5)]
    result = prepare(table, fill=["temp", "cover", "day", "x", "y"])
    assert result.loc[2, ["temp", "cover", "x"]].tolist() == [3.5, "q", 20]
    assert result["day"][2] == pd.Timestamp("2024-01-03")
    assert_allclose(result["step"], [10, nan, nan, 10, nan])


def test_fill_never_crosses_segments(capsys):
    table = fixes([0, 1, 50, 51, 100, 101], temp=[1, nan, nan, 9, nan, nan])
    assert_allclose(prepare(table, fill="temp", verbose=True)["temp"], [1, 1, 9, 9, nan, nan])
    assert "Filled 2 values of 'temp', but not 2" in capsys.readouterr().out


def test_a_filled_longitude_goes_the_short_way_round():
    table = fixes([0, 1, 3, 4]).assign(x=[178, 179, -177, -176], y=10)
    assert_allclose(prepare(table, lonlat=True, fill="x")["x"], [178, 179, -179, -177, -176])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"interval": bad}, "with its unit") for bad in (2, "2", "1,5h", "-1h", "hourly")),
        *(({"timezone": bad}, "Unknown timezone") for bad in ("Nairobi", "", 3, "dateutil/x")),
        ({"interval": "0h"}, "longer than zero"),
        ({"tolerance": "40min"}, "at most half"),
        ({"interval": "1us", "max_gap": "2h"}, "would insert 7,199,999,998 rows"),
        ({"fill": "temp"}, "no column 'temp'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        prepare(fixes([0, 1, 2]), **options)
