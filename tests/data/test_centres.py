"""Distances and turns to the places in `prepare_tracks(centres=)`."""

import numpy as np
import pandas as pd
import pytest

import numpyro_tpsmooth as tps

SQUARE = pd.DataFrame({"x": [0, 100, 100, 0, 0.0], "y": [0, 0, 100, 100, 0.0]})


def prepared(table, centre, **options):
    return tps.prepare_tracks(table, centres={"nest": centre}, verbose=False, **options)


def test_on_a_square_walked_to_the_left():
    found = prepared(SQUARE, (0, 0))
    np.testing.assert_allclose(found["nest_distance"], [0, 100, 100 * 2**0.5, 100, 0])
    np.testing.assert_allclose(found["nest_angle"] / np.pi, [np.nan, 1, 0.75, 0.5, 0])


@pytest.mark.parametrize("lonlat", [False, True])
def test_a_centre_at_the_next_position_gives_the_step_and_the_turn(lonlat):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(-80, 80, (20, 2)), columns=["x", "y"]).assign(id=[1, 2] * 10)
    table.loc[6, ["x", "y"]] = np.nan
    table[["to_x", "to_y"]] = table.groupby("id")[["x", "y"]].shift(-1)
    found = prepared(table, ("to_x", "to_y"), x="x", y="y", track="id", lonlat=lonlat)
    np.testing.assert_allclose(found[["nest_distance", "nest_angle"]], found[["step", "angle"]])


def test_a_distance_can_be_filled_for_the_transitions():
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 1, 3, 4, 5], unit="h")
    found = prepared(SQUARE.assign(t=times), (0, 0), time="t", fill="nest_distance")
    assert found["nest_distance"][2] == pytest.approx(50 + 50 * 2**0.5)
    assert found["nest_angle"].isna().tolist() == [True, False, True, True, False, False]


@pytest.mark.parametrize("centre", [1.0, (1, 2, 3), (np.nan, 0), "xy", ("x", "lacking"), (10, 95)])
def test_what_is_no_place_is_refused(centre):
    with pytest.raises(tps.InputError, match=r"nest|lacking"):
        prepared(SQUARE / 100, centre, x="x", y="y", lonlat=True)
