import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import numpyro_tpsmooth as tps


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    time, switches = rng.exponential(1, 400).cumsum(), rng.exponential([4, 7] * 100).cumsum()
    y = rng.normal(3 * (np.searchsorted(switches, time) % 2))
    return tps.HMM(2, {"y": tps.Normal()}, time="t").fit({"t": time, "y": y})


def rates(fit):
    up, down = np.exp(fit.estimates["transitions.coef"][:, 0])
    return np.array([[-up, up], [down, -down]])


def test_a_forecast_counts_the_time_from_the_last_row(fit):
    history = pd.DataFrame({"t": [0, 1, 2.5], "y": [0, 3, 4]})
    found = fit.forecast({"t": [2.6, 5]}, data=history, draws=0)[["prob[0]", "prob[1]"]]
    last = fit.state_probs(history).iloc[-1]
    np.testing.assert_allclose(found, [last @ linalg.expm(rates(fit) * gap) for gap in (0.1, 2.5)])
    with pytest.raises(tps.InputError, match="must increase"):
        fit.forecast({"t": [2.0]}, data=history)


def test_time_in_each_state_is_the_integral_of_its_probability(fit):
    table = pd.DataFrame({"t": [0, 1, 9, 10.0], "y": [0, 3, 0.5, 4]})
    fine = pd.DataFrame({"t": np.arange(1001) / 100}).merge(table, how="left")
    expected = np.trapezoid(fit.state_probs(fine), fine["t"], axis=0)
    np.testing.assert_allclose(fit.occupancy(table)["time"], expected, rtol=1e-4)


def test_stays_are_exponential(fit):
    leaving = -np.diag(rates(fit))
    np.testing.assert_allclose(fit.dwell_times(level=None)["estimate"], 1 / leaving)
    density = fit.dwell_times(durations=2.5, level=None)["estimate"]
    np.testing.assert_allclose(density, leaving * np.exp(-2.5 * leaving))


def test_simulated_states_keep_to_the_gaps(fit):
    states = fit.simulate({"t": np.tile([0.2, 6], 5000).cumsum()}, seed=0)["state"].to_numpy()
    for gap, earlier, later in (
        (6, states[::2], states[1::2]),
        (0.2, states[1:-1:2], states[2::2]),
    ):
        expected = linalg.expm(rates(fit) * gap)[0, 1]
        assert later[earlier == 0].mean() == pytest.approx(expected, abs=0.03)
