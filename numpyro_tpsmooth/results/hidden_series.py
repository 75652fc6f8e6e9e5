"""A table's rows under a model's three parts: all that decoding and residuals need of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior, forward_backward
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.tables import Tracks, describe_rows


@dataclass(frozen=True, eq=False)
class HiddenSeries(ABC):
    """Arrays are in track order, and `tracks.restore` puts them back in that of `frame`."""

    frame: pd.DataFrame
    tracks: Tracks
    states: pd.Index
    time: str | None
    """The column of irregular times."""
    allowed: np.ndarray | None
    """(states, rows): False where the state is known to be another."""

    @abstractmethod
    def chain(self, coefficients: np.ndarray) -> Chain: ...

    @property
    @abstractmethod
    def observations(self) -> tuple[Sequence[Emission], Mapping[str, np.ndarray]]:
        """Each variable's distribution, and the values of their predictors at the mode."""

    @abstractmethod
    def state_means(self, coefficients: np.ndarray) -> Mapping[str, np.ndarray]:
        """Each observed column's mean, which broadcasts to (states, rows).

        An angle Y has E exp(iY), and labels have a probability each.
        """

    def predicted_probs(self, coefficients: np.ndarray) -> np.ndarray:
        """Given the earlier rows, and what is known of the row's own state."""
        weights = self.state_posterior(self.chain(coefficients)).predicted_probs
        if self.allowed is None:
            return weights
        weights = weights * self.allowed
        # A known state that the model all but rules out can have underflowed.
        weights = np.where(weights.any(axis=0), weights, self.allowed)
        return weights / weights.sum(axis=0)

    def state_posterior(self, chain: Chain) -> StatePosterior:
        """Forward-backward, for data that the model allows."""
        state_posterior = forward_backward(chain)
        self.check_possible(~np.isfinite(state_posterior.log_predictive))
        return state_posterior

    def expected_time(self, coefficients: np.ndarray) -> np.ndarray:
        """In each state, (states, rows)."""
        return self.state_posterior(self.chain(coefficients)).smoothed_probs

    def check_possible(self, impossible: np.ndarray) -> None:
        if impossible.any():
            raise InputError(self.impossible_rows(impossible))

    def impossible_rows(self, impossible: np.ndarray) -> str:
        rows = describe_rows(self.frame, self.tracks.restore(impossible))
        return (
            f"The fitted model gives the data probability zero in {rows}. Check the values there, "
            "and any known states, against the forbidden transitions and the fixed parameters."
        )
