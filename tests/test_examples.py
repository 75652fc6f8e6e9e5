"""The examples of other latent Markov models recover the truth from simulated data."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import expit

pytestmark = pytest.mark.study


def example_of(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def recovered(name, rows, grid=lambda example, table: table):
    """The result, and the share of the true surface's variance that its errors amount to."""
    example = example_of(name)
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


def forward(initial, matrices):
    """The log of initial @ matrices[0] @ matrices[1] ... @ 1."""
    total = 0.0
    for matrix in matrices:
        initial = initial @ matrix
        total, initial = total + np.log(initial.sum()), initial / initial.sum()
    return total


def test_a_markov_modulated_poisson_process(x64):
    example = example_of("poisson_process")
    table = example["simulate"](3000)
    result, estimate = example["fit"](table)
    (up, down), quiet = result.estimates["switching"], result.estimates["quiet"]
    generator = np.array([[-up, up], [down, -down]])
    rates = [np.diag([quiet, busy]) for busy in np.exp(estimate(table))]
    steps = [expm((generator - x) * gap) @ x for x, gap in zip(rates, table["gap"], strict=True)]
    assert result.converged
    expected = forward(np.array([down, up]) / (up + down), steps[1:])
    assert result.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert np.abs(estimate(table) - example["truth"](table)).max() < 0.2
    assert quiet == pytest.approx(2, rel=0.15)
    assert set(result.decode()) == {0, 1}
    assert not hasattr(result.laplace(draws=5), "log_likelihood")


def test_a_hierarchical_hmm(x64):
    example = example_of("hierarchical")
    table, day = example["simulate"](4000), example["DAY"]
    result, estimate = example["fit"](table)
    found = result.estimates

    def matrix(logits):
        up, down = expit(logits)
        return np.array([[1 - up, up], [down, 1 - down]])

    def likelihood(y, coarse):
        gamma = matrix(found["fine"][coarse])
        densities = stats.norm.pdf(y[:, None], found["mean"][coarse], found["sd"])
        initial = np.linalg.matrix_power(gamma, 4096)[0]
        return np.exp(forward(initial, gamma * densities[:, None]))

    days = [[likelihood(y, 0), likelihood(y, 1)] for y in table["y"].to_numpy().reshape(-1, day)]
    steps = [np.eye(2), *map(matrix, estimate(table[day::day]))]
    assert result.converged
    expected = forward(np.full(2, 0.5), np.array(steps) * np.array(days)[:, None])
    assert result.log_likelihood == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(found["mean"], [[0, 3], [1.5, 4.5]], atol=0.1)
