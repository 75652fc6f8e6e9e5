"""A three-state model whose laws are written out again with SciPy, and summed over every path."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from simulated import normal_series, softmax_matrices

import numpyro_tpsmooth as tps

LABELS = ["low", "mid", "high"]


@cache
def three_states():
    table = normal_series(3, (250, 150, 200), missing=0.05).assign(seen=None)
    observations = {"y": tps.Normal(mean="z"), "count": tps.Poisson()}
    model = tps.HMM(LABELS, observations, "x", track="track", known_states="seen")
    return model.fit(table.drop(columns="state"))


def short_table():
    """Interleaved tracks of 6, 1 and 4 rows, with an index that is unsorted and duplicated."""
    table = normal_series(3, (6, 1, 4), seed=3, missing=0.2).drop(columns="state")
    table["y"] = table["y"] / 2 + 1.5  # between the states, so that many paths matter
    return table.iloc[[7, 0, 1, 8, 6, 2, 9, 3, 4, 10, 5]].set_axis(
        [5, 3, 3, 9, 0, 1, 1, 8, 2, 7, 5]
    )


def laws(estimates, table):
    """Transition matrices (rows, 3, 3), and each variable's SciPy law over (rows, 3)."""

    def line(name, column):
        return estimates[name][:, 0] + np.outer(table[column], estimates[name][:, 1])

    ones = np.ones((len(table), 1))
    return softmax_matrices(line("transitions.coef", "x"), 3), {
        "y": stats.norm(line("y.mean.coef", "z"), ones * np.exp(estimates["y.sd.coef"].T)),
        "count": stats.poisson(ones * np.exp(estimates["count.mean.coef"].T)),
    }


def log_joint(estimates, track):
    """Every path of one track, with the log of its probability together with the data."""
    gamma, law = laws(estimates, track)
    logs = np.nan_to_num(law["y"].logpdf(track[["y"]]))
    logs += np.nan_to_num(law["count"].logpmf(track[["count"]]))
    for row, label in enumerate(track.get("seen", [])):
        if pd.notna(label):
            logs[row, np.array(LABELS) != label] = -np.inf
    paths = np.array(list(itertools.product(range(3), repeat=len(track))))
    rows, initial = np.arange(len(track)), np.linalg.matrix_power(gamma[0], 2**12)[0]
    moves = np.log(gamma[rows[1:], paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    return paths, np.log(initial[paths[:, 0]]) + moves + logs[rows, paths].sum(axis=1)


def marginals(estimates, track):
    """(rows, 3): the law of each row's state, given the whole track."""
    paths, logs = log_joint(estimates, track)
    weights = np.exp(logs - logs.max())
    return np.array([np.bincount(states, weights, 3) for states in paths.T]) / weights.sum()


def tracks_of(table):
    """Each track's positions and rows."""
    return [(at, table.iloc[at]) for at in table.groupby("track").indices.values()]


def two_draws(fit):
    """A posterior of two draws, and each as a dict of estimates."""
    rng = np.random.default_rng(0)
    sites = {k: v + rng.normal(0, 0.3, (1, 2, *v.shape)) for k, v in fit.estimates.items()}
    from numpyro_tpsmooth.posterior.arviz_adapter import load

    arviz = load()
    modern = not arviz.__version__.startswith("0.")
    posterior = arviz.from_dict({"posterior": sites}) if modern else arviz.from_dict(sites)
    return posterior, [{name: values[0, k] for name, values in sites.items()} for k in range(2)]
