"""Counts that memory can't hold are refused at once, by figures that are near the truth."""

import re
import tracemalloc

import numpy as np
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.runtime import memory

TABLE = normal_series(2, (300,))


@pytest.fixture(scope="module")
def fit():
    return tps.HMM(2, {"y": tps.Normal()}).fit(TABLE)


def leave(monkeypatch, free):
    monkeypatch.setattr(memory, "available_memory", lambda: (free, "the machine"))


CALLS = {
    "forecast": lambda fit, n: fit.forecast(n),
    "forecast's draws": lambda fit, n: fit.forecast(2, draws=n),
    "state_paths": lambda fit, n: fit.state_paths(draws=n),
    "predictive_check": lambda fit, n: fit.predictive_check(len, draws=n),
    "starts": lambda fit, n: fit.model.fit(TABLE, starts=n),
    "sample": lambda fit, n: fit.sample(n, warmup=10),
    "warmup": lambda fit, n: fit.sample(10, warmup=n),
    "chains": lambda fit, n: fit.sample(10, n),
    "laplace": lambda fit, n: fit.laplace(n),
    "laplace_check": lambda fit, n: fit.laplace_check(n),
}


@pytest.mark.parametrize("count", [10**9, np.int64(2**62), 10**400], ids=["1e9", "int64", "1e400"])
@pytest.mark.parametrize("call", CALLS)
def test_a_huge_count_is_refused_with_the_figures(fit, monkeypatch, call, count):
    leave(monkeypatch, 8e9)
    with pytest.raises(tps.InputError, match=r"needs about \S+ GB.*leaves 8.0 GB.*[Ll]ower `"):
        CALLS[call](fit, count)


@pytest.mark.parametrize("group", ["log_likelihood", "posterior_predictive"])
def test_what_is_kept_for_each_row_counts_too(fit, monkeypatch, group):
    leave(monkeypatch, 1e9)
    with pytest.raises(tps.InputError, match=group):
        fit.laplace(10**6, 1, **{group: True})


def test_a_table_too_long_to_simulate(fit, monkeypatch):
    leave(monkeypatch, 1e8)
    with pytest.raises(tps.InputError, match=r"2 states on 1,000,000 rows needs about 0.38 GB"):
        fit.simulate({"t": np.arange(10**6)})


@pytest.mark.study
@pytest.mark.parametrize(
    "work",
    [lambda fit: fit.state_paths(draws=30_000), lambda fit: fit.forecast(1000, draws=600)],
    ids=["state_paths", "forecast"],
)
def test_the_figure_is_within_a_factor_of_two_of_the_peak(fit, monkeypatch, work):
    fit.forecast(1), fit.state_paths(draws=1)  # Imports are no part of it.
    tracemalloc.start()
    try:
        work(fit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    leave(monkeypatch, 0)
    monkeypatch.setattr(memory, "_TRIFLE", 10**7)
    with pytest.raises(tps.InputError) as refusal:
        work(fit)
    assert peak / 2 < 1e9 * float(re.search(r"about (\S+) GB", str(refusal.value))[1]) < 2 * peak
