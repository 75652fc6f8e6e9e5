"""The share of time spent in each state."""

import numpy as np
import pandas as pd

from numpyro_tpsmooth.model.binding import Binding
from numpyro_tpsmooth.model.series import stack
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.inputs import (
    bound,
    checked_forward_backward,
    mode_or_draws,
)
from numpyro_tpsmooth.results.states.decoding import best_path
from numpyro_tpsmooth.results.states.groups import Groups, group_names
from numpyro_tpsmooth.runtime.types import Names, Posterior, Table


def occupancy(
    self: FitData,
    data: Table | None = None,
    *,
    by: Names | None = None,
    posterior: Posterior | None = None,
) -> pd.DataFrame:
    """The time that the series spent in each state, given its observations.

    Parameters
    ----------
    data
        A table with the covariates and the observations. The default is the fitted one.
    by
        A column, or several, for each of whose values the time is added up: the track, say.
    posterior
        From `sample` or `laplace`, to average over its draws (400 at most, evenly spaced).

    Returns
    -------
    DataFrame
        The `by` columns; `state`; `time`, the expected number of rows, or for a model with `time`
        the expected time between the observations, each gap counted with the row that ends it;
        `share`, its part of the whole; and `decoded`, the share of the rows that `decode` gives
        to the state, which tends to understate a rare one.
    """
    binding, draws = bound(self, data), mode_or_draws(self, posterior)
    groups = Groups.of(binding.frame.iloc[binding.tracks.order], group_names(by))
    time = groups.sum(sum(_expected_time(binding, vector) for vector in draws) / len(draws))
    decoded = groups.sum(best_path(binding, draws) == np.arange(len(time))[:, None])
    with np.errstate(invalid="ignore"):  # in continuous time, first rows alone span no time
        share = time / time.sum(axis=0)
    return groups.table(self, time=time, share=share, decoded=decoded / decoded.sum(axis=0))


def _expected_time(binding: Binding, coefficients: np.ndarray) -> np.ndarray:
    """(states, rows)."""
    from scipy.linalg import expm

    series, states = binding.series, binding.series.states
    eta = series.predictors(coefficients)
    state_posterior = checked_forward_backward(binding, series.chain(eta))
    if series.gaps is None:
        return state_posterior.smoothed_probs
    # The time in a state is the log-likelihood's derivative in its diagonal rate. A block
    # matrix's exponential holds that derivative (Van Loan 1978).
    rates = series.layout.rates(stack(eta, series.layout.transitions)) * series.gaps
    gamma_gradient = state_posterior.gamma_gradient
    size = np.maximum(gamma_gradient.max(axis=(0, 1)), 1.0)
    blocks = np.zeros((series.rows, 2 * states, 2 * states))
    blocks[:, :states, :states] = blocks[:, states:, states:] = rates.T
    blocks[:, :states, states:] = np.moveaxis(gamma_gradient / size, -1, 0)
    return np.einsum("tii->it", expm(blocks)[:, :states, states:]) * size * series.gaps
