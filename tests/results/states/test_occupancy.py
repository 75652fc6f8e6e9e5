import numpy as np
import pandas as pd
import pytest
from every_path import LABELS, marginals, short_table, three_states, tracks_of
from scipy import stats
from simulated import draw_states, normal_series

import numpyro_tpsmooth as tps


def test_occupancy_equals_brute_force():
    fit, table = three_states(), short_table()
    result = fit.occupancy(table, by="track")
    assert result["state"].tolist() == LABELS * 3
    for (_, found), (_, track) in zip(result.groupby("track"), tracks_of(table), strict=True):
        probs, decoded = marginals(fit.estimates, track), fit.decode(track)
        np.testing.assert_allclose(found["time"], probs.sum(axis=0))
        np.testing.assert_allclose(found["share"], probs.mean(axis=0))
        np.testing.assert_allclose(found["decoded"], [(decoded == j).mean() for j in LABELS])
    np.testing.assert_allclose(fit.occupancy()["share"], fit.state_probs().mean())


def test_constant_transitions_give_geometric_stays():
    fit = tps.HMM(2, {"y": tps.Normal()}).fit(normal_series())
    moves = fit.predict("transitions").query("from_state != to_state")
    means = fit.dwell_times()
    np.testing.assert_allclose(means["estimate"], 1 / moves["estimate"])
    np.testing.assert_allclose(means[["lower", "upper"]], 1 / moves[["upper", "lower"]], rtol=0.08)
    found = fit.dwell_times(durations=[1, 2, 30], level=None)
    expected = stats.geom(moves["estimate"].to_numpy()[found["state"]]).pmf(found["duration"])
    np.testing.assert_allclose(found["estimate"], expected)


@pytest.fixture(scope="module")
def periodic():
    formula, knots = 's(hour, bs="cc", k=5)', {"hour": (0, 24)}
    options = {"knots": knots, "initial": tps.Periodic(12), "track": "track"}
    return tps.HMM(2, {"y": tps.Normal()}, formula, **options).fit(normal_series(2, (500, 401)))


def test_periodic_stays_equal_those_counted_in_a_long_run(periodic):
    grid = pd.DataFrame({"hour": np.arange(0.0, 24, 2)})
    gamma = periodic.predict("transitions", grid, level=None)["estimate"].to_numpy()
    path = draw_states(np.tile(gamma.reshape(12, 2, 2), (25_000, 1, 1)), np.random.default_rng(0))
    begins = np.flatnonzero(np.diff(path)) + 1
    runs = pd.DataFrame({"hour": begins % 12 * 2.0, "state": path[begins]})[:-1]
    runs["rows"] = np.diff(begins)

    means = periodic.dwell_times(level=None)["estimate"]
    np.testing.assert_allclose(means, runs.groupby("state")["rows"].mean(), rtol=0.02)
    by_hour = periodic.dwell_times(by="hour", level=None)
    counted = runs.groupby(["hour", "state"])["rows"]
    assert (abs(by_hour["estimate"] - counted.mean().array) < 4 * counted.sem().array).all()
    law = periodic.dwell_times(durations=range(1, 15), level=None)
    shares = runs.groupby("state")["rows"].value_counts(normalize=True)
    expected = shares[list(zip(law["state"], law["duration"], strict=True))]
    np.testing.assert_allclose(law["estimate"], expected, atol=0.008)

    for same in ({"data": grid}, {"cycle": "hour"}):
        pd.testing.assert_frame_equal(periodic.dwell_times(by="hour", level=None, **same), by_hour)


def test_other_covariates_are_held_while_a_cycle_goes_round():
    fit = tps.HMM(2, {"y": tps.Normal()}, "cos(hour * pi / 12) + x").fit(normal_series())
    found = fit.dwell_times({"x": [0.9, 0.1]}, cycle="hour", level=None)
    one = fit.dwell_times({"hour": np.arange(0, 24, 2), "x": 0.9}, level=None)
    np.testing.assert_allclose(found.query("x == 0.9")["estimate"], one["estimate"])


def test_a_state_that_is_never_left_has_an_infinite_stay():
    table = normal_series().sort_values("state", kind="stable")
    fit = tps.HMM(2, {"y": tps.Normal()}, forbidden=[(1, 0)], initial=[1, 0]).fit(table)
    found = fit.dwell_times()
    assert found["estimate"][0] == pytest.approx((table["state"] == 0).sum(), abs=2)
    assert np.isinf(found.loc[1, ["estimate", "lower", "upper"]].astype(float)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"durations": [0]}, "from 1 up"),
        ({"durations": [1.5]}, "whole numbers"),
        ({"by": "hours"}, "Did you mean 'hour'"),
        ({"by": "state"}, "of its own"),
        ({"cycle": "x"}, "depend on"),
        ({"period": 24}, "cycle="),
    ],
)
def test_bad_options_are_named(periodic, options, message):
    with pytest.raises(tps.InputError, match=message):
        periodic.dwell_times(level=None, **options)
