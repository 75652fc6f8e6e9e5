"""The states behind a table, and how well the model explains it.

For local and global decoding, see Zucchini, MacDonald and Langrock (2016), Hidden Markov Models for
Time Series, chapter 5.
"""

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import warn
from numpyro_tpsmooth.markov.forward_backward import forward_backward
from numpyro_tpsmooth.markov.paths import draw_paths, log_steps, viterbi
from numpyro_tpsmooth.model.binding import Binding
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.inputs import (
    bound,
    chain_at,
    check_possible,
    checked_forward_backward,
    impossible_rows,
    mode_or_draws,
    shares,
    state_labels,
)
from numpyro_tpsmooth.runtime.arguments import check_count, generator
from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.runtime.types import Posterior, Seed, Table

_PATH_BYTES = 32
"""For each row of each path: its state, in the copies that ordering and labelling make."""


def decode(
    self: FitData, data: Table | None = None, *, posterior: Posterior | None = None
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

    Returns
    -------
    Series
        State labels, with the table's index and row order.
    """
    binding = bound(self, data)
    path = binding.tracks.restore(best_path(binding, mode_or_draws(self, posterior)))
    return pd.Series(state_labels(self).take(path), binding.frame.index, name="state")


def best_path(binding: Binding, draws: np.ndarray) -> np.ndarray:
    """The states' positions, in track order."""
    steps = log_steps(chain_at(binding, draws[0]))
    for coefficients in draws[1:]:
        steps += log_steps(chain_at(binding, coefficients))
    path, impossible = viterbi(steps)
    check_possible(binding, impossible)
    return path


def state_probs(
    self: FitData,
    data: Table | None = None,
    *,
    filtered: bool = False,
    posterior: Posterior | None = None,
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

    Returns
    -------
    DataFrame
        A column for each state, with the table's index and row order.
    """
    binding, draws = bound(self, data), mode_or_draws(self, posterior)
    total = np.zeros((binding.series.states, binding.series.rows))
    for coefficients in draws:
        state_posterior = checked_forward_backward(binding, chain_at(binding, coefficients))
        total += state_posterior.filtered_probs if filtered else state_posterior.smoothed_probs
    probs = binding.tracks.restore((total / total.sum(axis=0)).T)
    return pd.DataFrame(probs, binding.frame.index, state_labels(self))


def state_paths(
    self: FitData,
    data: Table | None = None,
    *,
    draws: int = 100,
    seed: Seed = 0,
    posterior: Posterior | None = None,
) -> pd.DataFrame:
    """Random sequences of states, from their joint law given the observations.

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

    Returns
    -------
    DataFrame
        State labels, with a column for each draw and the table's index and row order.
    """
    check_count("draws", draws)
    binding, rng = bound(self, data), generator(seed)
    rows = binding.series.rows
    check_memory(
        f"Drawing {draws:,} paths of {rows:,} rows",
        _PATH_BYTES * int(draws) * rows,
        "Lower `draws`, or take them in batches with different seeds.",
    )
    vectors, paths = mode_or_draws(self, posterior, draws), []
    for coefficients, count in zip(vectors, shares(draws, len(vectors)), strict=True):
        chain = chain_at(binding, coefficients)
        paths.append(
            draw_paths(chain, checked_forward_backward(binding, chain).filtered_probs, count, rng)
        )
    labels = state_labels(self).to_numpy()[binding.tracks.restore(np.concatenate(paths).T)]
    return pd.DataFrame(labels, binding.frame.index, pd.RangeIndex(draws, name="draw"))


def score(self: FitData, data: Table) -> float:
    """The log-likelihood of a table at the fitted parameters. Higher is better.

    Each track starts from the model's initial law. On data that were held out, the score compares
    models with no need to count their parameters.

    Parameters
    ----------
    data
        A table with the covariates and the observations. Known states, if it has their column,
        count as data, as they do in `log_likelihood`.
    """
    binding = bound(self, data)
    terms = forward_backward(chain_at(binding, self._coefficients)).log_predictive
    if (impossible := ~np.isfinite(terms)).any():
        warn(impossible_rows(binding, impossible))
        return -np.inf
    return float(terms.sum())
