"""Predictions of models with `time`."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import numpyro_tpsmooth as tps


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    days = rng.uniform(0.02, 0.1, 1500).cumsum()
    switch = rng.random(1500) < np.diff(days, prepend=0) * np.exp(1 + np.sin(2 * np.pi * days))
    table = pd.DataFrame({"time": 12 * days, "hour": days % 1 * 24})
    table["y"] = rng.normal(4.0 * (switch.cumsum() % 2))
    moves = {(0, 1): 's(hour, bs="cc", k=6)'}
    return tps.HMM(2, {"y": tps.Normal()}, moves, knots={"hour": (0, 24)}, time="time").fit(table)


@pytest.fixture(scope="module")
def generator(fit):
    design = tps.design('s(hour, bs="cc", k=6)', fit._binding.frame, knots={"hour": (0, 24)})
    own = np.r_[fit.estimates["0->1.coef"][0], fit.estimates["0->1.s(hour)"][0]]
    down = np.exp(fit.estimates["transitions.coef"].item())

    def at(hour):
        up = np.exp(design.at({"hour": [hour]}).matrix[0] @ own)
        return np.array([[-up, up], [down, -down]])

    return at


def test_rates_transitions_and_the_stationary_law(fit, generator):
    rates, grid = generator(5.0), {"hour": [5.0]}
    np.testing.assert_allclose(fit.predict("rates", grid)["estimate"], rates[[0, 1], [1, 0]])
    for gap in (None, 0.1):
        result = fit.predict("transitions", grid, gap=gap)
        np.testing.assert_allclose(result["estimate"], expm(rates * (gap or 1)).ravel())
        assert (
            (result["lower"] < result["estimate"]) & (result["estimate"] < result["upper"])
        ).all()
    np.testing.assert_allclose(fit.predict("stationary", grid)["estimate"], expm(200 * rates)[0])
    assert fit.summary(check=False).transitions["estimate"][1] == pytest.approx(rates[1, 0])


def test_periodic_law_solves_the_forward_equation(fit, generator):
    def derivative(time, law):
        return law @ generator(2 * time)

    expected = solve_ivp(derivative, (0, 4 * 12 + 3.5), [1.0, 0.0], rtol=1e-6, atol=1e-8).y[:, -1]
    result = fit.predict("periodic", {"hour": [7.0]}, None)
    np.testing.assert_allclose(result["estimate"], expected, atol=1e-4)


def test_a_hazard_ratio_has_walds_interval(fit):
    design = tps.design('s(hour, bs="cc", k=6)', fit._binding.frame, knots={"hour": (0, 24)})
    change = np.array([1, -1]) @ design.at({"hour": [5, 17]}).matrix
    own = fit.coefficients.filter(like="0->1")
    se = np.sqrt(change @ fit.covariance.loc[own.index, own.index] @ change)
    ratios = fit.contrast("rates", {"hour": [5]}, {"hour": [17]}, "ratio", lambda_uncertainty=False)
    expected = [np.exp(change @ own + 1.959964 * se * np.array([0, -1, 1])), [1, 1, 1]]
    np.testing.assert_allclose(ratios[["estimate", "lower", "upper"]], expected, 1e-6)
