"""Steps and angles, against geometry by hand, pyproj and published tracks."""

import io
import sys
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan, pi
from numpy.testing import assert_allclose
from real_data import load

from numpyro_tpsmooth.data import prepare_tracks
from numpyro_tpsmooth.errors import InputError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.errors.ModelWarning")
prepare = partial(prepare_tracks, verbose=False)
WALK = {"x": [1, 4, 4, 8, 11, 11], "y": [0, 0, 4, 4, 7, 9]}
STEPS = [3, 4, 4, 18**0.5, 2, nan]
ANGLES = [nan, pi / 2, -pi / 2, pi / 4, pi / 4, nan]
MOVES = st.lists(st.tuples(st.floats(1, 500), st.floats(-3.1, 3.1)), min_size=2, max_size=8)


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_a_step_leads_to_the_next_position_and_left_turns_are_positive(kind):
    result = prepare(kind(WALK))
    assert_allclose(result["step"], STEPS)
    assert_allclose(result["angle"], ANGLES)


@given(MOVES)
def test_a_walk_on_the_plane_gives_back_its_moves(moves):
    step, turn = np.transpose(moves)
    z = 5e5 + 8e6j + np.append(0, np.cumsum(step * np.exp(1j * np.cumsum(turn))))
    result = prepare({"x": z.real, "y": z.imag})
    assert_allclose(result["step"], [*step, nan], atol=1e-7)
    assert_allclose(result["angle"], [nan, *turn[1:], nan], atol=1e-7)


@given(MOVES, st.sampled_from([-179.9, 0.1, 179.9]), st.floats(-89, 89))
def test_a_walk_on_the_ellipsoid_gives_back_its_moves(moves, lon, lat):
    path, azimuth = [(lon, lat)], 0
    for km, turn in moves:
        *there, back = pyproj.Geod(ellps="WGS84").fwd(
            *path[-1], azimuth - np.degrees(turn), 1000 * km
        )
        path, azimuth = [*path, there], back + 180
    result = prepare(pd.DataFrame(path, columns=["Longitude", "Latitude"]))
    step, turn = np.transpose(moves)
    assert_allclose(result["step"], [*step, nan], atol=1e-7)
    assert_allclose(result["angle"], [nan, *turn[1:], nan], atol=1e-7)


@pytest.mark.parametrize("beyond", [-179.5, 180.5])
def test_across_the_date_line_and_up_to_the_pole(beyond):
    result = prepare({"lon": [179.5, beyond, beyond], "lat": [0, 0, 90]})
    # A degree of the equator, and the quarter meridian, of WGS 84.
    assert_allclose(result["step"], [6378.137 * pi / 180, 10001.965729, nan])
    assert_allclose(result["angle"], [nan, pi / 2, nan])


@pytest.mark.parametrize("lonlat", [False, True])
@pytest.mark.parametrize("name", ["x", "y"])
@pytest.mark.parametrize("row", [0, 2, 5])
def test_a_missing_position_blanks_only_what_depends_on_it(row, name, lonlat):
    table = pd.DataFrame(WALK, dtype=float)
    whole = prepare(table, lonlat=lonlat)
    table.loc[row, name] = nan
    result = prepare(table, lonlat=lonlat)
    assert_allclose(result["step"], whole["step"].mask(whole.index.isin([row - 1, row])))
    assert_allclose(result["angle"], whole["angle"].mask(abs(whole.index - row) <= 1))


@pytest.mark.parametrize("lonlat", [False, True])
def test_a_zero_step_leaves_both_turns_undefined(lonlat, capsys):
    result = prepare_tracks({"x": [0, 2, 2, 4, 1], "y": [0] * 5}, lonlat=lonlat)
    assert result["step"][1] == 0
    assert_allclose(abs(result["angle"]), [nan, nan, nan, pi, nan])
    assert "1 step of zero" in capsys.readouterr().out


def test_interleaved_tracks_keep_their_order_and_index_and_the_table_is_unchanged():
    walk = pd.DataFrame(WALK)
    parts = [walk.assign(id="b"), (2 * walk).assign(id="a"), walk[:1].assign(id="c")]
    table = pd.concat(parts).sort_index(kind="stable")
    before = table.copy()
    result = prepare(table, track="id")
    pd.testing.assert_frame_equal(table, before)
    assert result.index.equals(table.index)
    assert result["segment"].tolist() == table["id"].map({"a": 0, "b": 1, "c": 2}).tolist()
    assert_allclose(result.query("id == 'a'")["step"], 2 * np.array(STEPS))
    assert_allclose(result.query("id == 'b'")["angle"], ANGLES)
    assert result.query("id == 'c'")[["step", "angle"]].isna().all(axis=None)


def test_the_row_numbers_that_r_writes_are_not_a_coordinate():
    result = prepare({"X": [1, 2], "long": [10, 11], "lat": [0, 0]})
    assert_allclose(result["step"], [6378.137 * pi / 180, nan])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"a": [1], "b": [2]}, {}, "Name them with x= and y="),
        (WALK, {"x": "x", "y": "x"}, "different columns"),
        (WALK, {"lonlat": "no"}, "True or False"),
        (WALK, {"interval": "2h"}, "need time="),
        (WALK, {"fill": "step"}, "computed here"),
        (WALK | {"segment": 1}, {"track": "segment"}, "rename yours"),
        ({"lon": [1], "lat": [2]}, {"x": "lat", "y": "lon"}, "x is the longitude"),
        ({"lon": [1, 2], "lat": [2, 120]}, {}, "latitudes.*at row 1"),
        ({"x": [513299], "y": [0]}, {"lonlat": True}, "longitudes.*lonlat=False"),
        ({"x": [1, nan], "y": [nan, 1]}, {}, "No row has both"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(InputError, match=message):
        prepare(table, **options)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"x": [10.1, 10.2], "y": [50.1, 50.2]}, "could be degrees"),
        (WALK | {"ID": list("aaabbb")}, "track='ID'"),
        (WALK | {"date": [f"2024-01-0{day}" for day in "124356"]}, "back in time.*row 3"),
        (pd.read_csv(io.StringIO("n,x,y,z\n1,20,30,7,\n2,25,35,9,\n")), "index_col=False"),
        ({"x": [500, -9999, 520], "y": [500, -9999, 520]}, "failed fix.*row 1"),
        ({"lon": [30, 0, 30.1], "lat": [50, 0, 50.1]}, "failed fix.*row 1"),
        ({"location-long": [1, 2], "location-lat": [1, 2], "visible": [True, False]}, "outliers"),
    ],
)
def test_likely_mistakes_get_a_warning(table, message):
    with pytest.warns(ModelWarning, match=message):
        prepare(table)


def test_only_degrees_need_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert_allclose(prepare(WALK)["step"], STEPS)
    with pytest.raises(ImportError, match=r"numpyro-tpsmooth\[geo\]"):
        prepare(WALK, lonlat=True)


def test_the_elephants_positions_give_its_published_steps_and_angles():
    published = load("elephant")
    with pytest.warns(ModelWarning, match="one every 2 h, are absent .before 473 rows"):
        result = prepare(published[["x", "y", "timestamp"]], lonlat=True)
    # The published steps come from an approximation to the geodesic, good to about 1e-5.
    assert_allclose(result["step"].where(result["angle"].notna()), published["step"], rtol=2e-5)
    assert_allclose(result["angle"], published["angle"], atol=3e-4)


def test_the_elephants_steps_across_gaps_are_blanked():
    published = load("elephant")
    raw = published[["x", "y", "timestamp"]].sample(frac=1, random_state=0)
    result = prepare(raw, time="timestamp", lonlat=True)
    fixes = result[~result["inserted"]].reset_index(drop=True)
    assert fixes["timestamp"].tolist() == published["timestamp"].tolist()
    assert fixes["doy"].tolist() == published["doy"].tolist()
    assert (fixes["tod"] // 2 * 2 + 2 == published["tod"]).all()

    intervals = (-published["timestamp"].diff(-1) / pd.Timedelta("2h")).round()
    assert (intervals > 1).sum() == 473
    assert fixes["step"].notna().equals(intervals == 1)
    both = fixes["angle"].notna()
    assert_allclose(fixes["angle"][both], published["angle"][both], atol=3e-4)
    assert result["inserted"].sum() == (intervals[intervals <= 12] - 1).sum()
    assert result["segment"].nunique() == 1 + (intervals > 12).sum()


def test_the_muskox_positions_give_its_published_steps():
    published = load("muskox")
    stamps = published["date"] + pd.to_timedelta(published["tday"], unit="h")
    result = prepare(published[["x", "y"]].assign(time=stamps), time="time")
    assert_allclose(result["step"], published["step"])
    assert_allclose(result["tod"], published["tday"])
    assert result["segment"].nunique() == 1
