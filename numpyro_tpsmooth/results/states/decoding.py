"""The states behind a table, and how well the model explains it.

For local and global decoding, see Zucchini, MacDonald and Langrock (2016), Hidden Markov Models for
Time Series, chapter 5.
"""

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import warn
from numpyro_tpsmooth.markov.forward_backward import forward_backward
from numpyro_tpsmooth.markov.paths import draw_paths, log_steps, viterbi
from numpyro_tpsmooth.results.hidden_series import HiddenSeries
from numpyro_tpsmooth.results.inputs import series_of, shares
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.arguments import check_count, generator
from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.runtime.types import Posterior, Seed, Table

_PATH_BYTES = 32
"""For each row of each path: its state, in the copies that ordering and labelling make."""


def decode(
    self: Result,
    data: Table | None = None,
    *,
    posterior: Posterior | None = None,
    site: str | None = None,
) -> pd.Series:
    """The most probable sequence of states, by the Viterbi algorithm.

    Parameters
    ----------
    data
        A table with the covariates and the observations. The default is the fitted one. Known
        states are used if it has their column.
    posterior
        From `sample` or `laplace`. The path is then the one whose log probability is highest on
        average over the draws (400 at most, evenly spaced).
    site
        In a NumPyro model with several hidden chains, the name of the one that is meant.

    Returns
    -------
    Series
        State labels, with the table's index and row order.
    """
    series = series_of(self, data, site)
    path = series.tracks.restore(best_path(series, self._vectors(posterior)))
    return pd.Series(series.states.take(path), series.frame.index, name="state")


def best_path(series: HiddenSeries, draws: np.ndarray) -> np.ndarray:
    """The states' positions, in track order."""
    steps = log_steps(series.chain(draws[0]))
    for coefficients in draws[1:]:
        steps += log_steps(series.chain(coefficients))
    path, impossible = viterbi(steps)
    series.check_possible(impossible)
    return path


def state_probs(
    self: Result,
    data: Table | None = None,
    *,
    filtered: bool = False,
    posterior: Posterior | None = None,
    site: str | None = None,
) -> pd.DataFrame:
    """Each row's probability of each state, given all the observations of its track.

    Parameters
    ----------
    data
        As for `decode`.
    filtered
        Use only the observations up to and including each row, as one would in real time.
    posterior
        From `sample` or `laplace`, to average over its draws (400 at most, evenly spaced).
    site
        In a NumPyro model with several hidden chains, the name of the one that is meant.

    Returns
    -------
    DataFrame
        A column for each state, with the table's index and row order.
    """
    series, draws = series_of(self, data, site), self._vectors(posterior)
    total = np.zeros((len(series.states), len(series.frame)))
    for coefficients in draws:
        state_posterior = series.state_posterior(series.chain(coefficients))
        total += state_posterior.filtered_probs if filtered else state_posterior.smoothed_probs
    probs = series.tracks.restore((total / total.sum(axis=0)).T)
    return pd.DataFrame(probs, series.frame.index, series.states)


def state_paths(
    self: Result,
    data: Table | None = None,
    *,
    draws: int = 100,
    seed: Seed = 0,
    posterior: Posterior | None = None,
    site: str | None = None,
) -> pd.DataFrame:
    """Random sequences of states, from their joint distribution given the observations.

    Anything that is computed from `decode` can be computed from each of these, to see how
    uncertain it is.

    Parameters
    ----------
    data
        As for `decode`.
    draws
        How many sequences.
    seed
        The same seed gives the same sequences.
    posterior
        From `sample` or `laplace`, to give each sequence parameters of its own.
    site
        In a NumPyro model with several hidden chains, the name of the one that is meant.

    Returns
    -------
    DataFrame
        State labels, with a column for each draw and the table's index and row order.
    """
    check_count("draws", draws)
    series, rng = series_of(self, data, site), generator(seed)
    rows = len(series.frame)
    check_memory(
        f"Drawing {draws:,} paths of {rows:,} rows",
        _PATH_BYTES * int(draws) * rows,
        "Lower `draws`, or take them in batches with different seeds.",
    )
    vectors, paths = self._vectors(posterior, draws), []
    for coefficients, count in zip(vectors, shares(draws, len(vectors)), strict=True):
        chain = series.chain(coefficients)
        paths.append(draw_paths(chain, series.state_posterior(chain).filtered_probs, count, rng))
    labels = series.states.to_numpy()[series.tracks.restore(np.concatenate(paths).T)]
    return pd.DataFrame(labels, series.frame.index, pd.RangeIndex(draws, name="draw"))


def score(self: Result, data: Table) -> float:
    """The log-likelihood of a table at the fitted parameters. Higher is better.

    Each track starts from the model's initial distribution. On data that were held out, the score
    compares models with no need to count their parameters.

    Parameters
    ----------
    data
        A table with the covariates and the observations. Known states, if it has their column,
        count as data, as they do in `log_likelihood`.
    """
    series = series_of(self, data)
    terms = forward_backward(series.chain(self._coefficients)).log_predictive
    if (impossible := ~np.isfinite(terms)).any():
        warn(series.impossible_rows(impossible))
        return -np.inf
    return float(terms.sum())
