"""The arguments that a fit's methods share: another table, a posterior, a level and a count."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior, forward_backward
from numpyro_tpsmooth.model.binding import Binding, bind_table
from numpyro_tpsmooth.model.reading import check_series, table_for
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.runtime.arguments import check_level
from numpyro_tpsmooth.runtime.types import Posterior, Table
from numpyro_tpsmooth.tables import describe_rows

POSTERIOR_DRAWS = 400
"""An average over a posterior takes at most this many of its draws, as each costs a pass."""


def table_of(fit: FitData, data: Table | None) -> pd.DataFrame:
    """The fitted table, or another one with its columns spelt as the model has them."""
    fitted = fit._binding.frame
    return fitted if data is None else table_for(fit.model, data, fitted.columns)


def bound(fit: FitData, data: Table | None) -> Binding:
    """The fitted table, or another one, which may lack the column of known states."""
    if data is None:
        return fit._binding
    frame, known = table_of(fit, data), fit.model.known_states
    if known is not None and known not in frame.columns:
        frame = with_columns(frame, {known: np.nan})
    binding = bind_table(fit._layout, frame)
    check_series(fit.model, frame)
    return binding


def with_columns(frame: pd.DataFrame, columns: dict[str, Any]) -> pd.DataFrame:
    """A new table with these columns added or replaced."""
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values
    return frame


def chain_at(binding: Binding, coefficients: np.ndarray) -> Chain:
    return binding.series.chain(binding.series.predictors(coefficients))


def checked_forward_backward(binding: Binding, chain: Chain) -> StatePosterior:
    """Forward-backward, for data that the model allows."""
    state_posterior = forward_backward(chain)
    check_possible(binding, ~np.isfinite(state_posterior.log_predictive))
    return state_posterior


def check_possible(binding: Binding, impossible: np.ndarray) -> None:
    if impossible.any():
        raise InputError(impossible_rows(binding, impossible))


def impossible_rows(binding: Binding, impossible: np.ndarray) -> str:
    rows = describe_rows(binding.frame, binding.tracks.restore(impossible))
    return (
        f"The fitted model gives the data probability zero in {rows}. Check the values there, and "
        "any known states, against the forbidden transitions and the fixed parameters."
    )


def mode_or_draws(
    fit: FitData, posterior: Posterior | None, most: int = POSTERIOR_DRAWS
) -> np.ndarray:
    """Rows of coefficients: the mode alone, or a posterior's draws, thinned evenly."""
    if posterior is None:
        return fit._coefficients[None]
    draws = fit._draws(posterior)
    count = min(most, len(draws))
    return draws[np.arange(count) * len(draws) // count]


def uncertain_draws(
    fit: FitData, posterior: Posterior | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """At most `count` rows from a posterior, or else from the Laplace approximation."""
    if posterior is not None:
        return mode_or_draws(fit, posterior, count)
    gaussian = fit._corrected_laplace
    half = gaussian.draw((count + 1) // 2, rng)
    # Mirrored pairs take the first-order Monte Carlo error out of an average.
    return np.concatenate([half, 2 * gaussian.mean - half])[:count]


def shares(total: int, parts: int) -> list[int]:
    """A count, split as evenly as can be."""
    return np.diff(np.arange(parts + 1) * total // parts).tolist()


def tail_levels(level: float) -> np.ndarray:
    """The probabilities below the two ends of an equal-tailed interval."""
    level = check_level(level)
    return np.array([1 - level, 1 + level]) / 2


def state_labels(fit: FitData) -> pd.Index:
    return pd.Index(list(fit.model.states), name="state")
