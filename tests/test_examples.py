"""The examples of other latent Markov models recover the truth from simulated data."""

import runpy
from pathlib import Path

import numpy as np
import pytest


def recovered(name, rows, grid=lambda example, table: table):
    """The result, and the share of the true surface's variance that its errors amount to."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))
    table = example["simulate"](rows)
    result, estimate = example["fit"](table)
    assert result.converged
    points = grid(example, table)
    truth = example["truth"](points)
    return result.estimates, (
        ((estimate(points) - truth) ** 2).mean(axis=0) / truth.var(axis=0)
    ).max()


def test_continuous_time():
    estimates, error = recovered("continuous_time", 6000)
    assert error < 0.1
    np.testing.assert_allclose(estimates["mean"], [0, 3], atol=0.1)


def test_semi_markov():
    estimates, error = recovered("semi_markov", 1500, lambda ex, table: ex["by_dwell"](table["x"]))
    assert error < 0.1
    np.testing.assert_allclose(estimates["mean"], [0, 4], atol=0.15)


def test_stochastic_volatility():
    estimates, error = recovered("stochastic_volatility", 365 * 12)
    assert error < 0.1
    assert estimates["persistence"] == pytest.approx(0.85, abs=0.05)
    assert estimates["spread"] == pytest.approx(0.4, abs=0.05)


def test_a_gam_that_is_no_hmm():
    estimates, error = recovered("gam_in_numpyro", 2000)
    assert error < 0.02
    assert estimates["half_effort"] == pytest.approx(2, rel=0.1)
