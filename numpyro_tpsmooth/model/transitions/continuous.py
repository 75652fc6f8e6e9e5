"""Continuous time: the predictors are log rates, and a row's step takes the time since the last."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.links import LOG, Link
from numpyro_tpsmooth.markov.forward_backward import StatePosterior
from numpyro_tpsmooth.markov.links import Matrices, Moments, Predictors
from numpyro_tpsmooth.markov.rates import Rates
from numpyro_tpsmooth.model.transitions.base import Pair, Transitions
from numpyro_tpsmooth.runtime.arrays import namespace
from numpyro_tpsmooth.tables import Tracks, describe_rows, numbers

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.specification import Specification


class ContinuousTime(Transitions):
    in_rows, site, noun = False, "rates", "rates"

    @staticmethod
    def suits(model: "Specification") -> bool:
        return model.time is not None

    def check(self) -> None:
        for state in (self.model.states[i] for i, j in self.fixed if i == j):
            raise InputError(
                f"With `time`, staying in {state!r} can't be forbidden or fixed: it has no rate of "
                "its own. Fix the rates of the moves that leave it."
            )

    @cached_property
    def _given(self) -> dict[Pair, float]:
        return {pair: math.log(rate) for pair, rate in self.fixed.items() if rate > 0}

    @cached_property
    def _rates(self) -> Rates:
        return Rates(len(self.model.states), (*self.pairs, *self._given))

    def _log_rates(self, eta: Predictors) -> Predictors:
        """The predictors, and after them the fixed ones."""
        if not self._given:
            return eta
        xp, zero = namespace(eta), np.zeros((1, eta.shape[1]), eta.dtype)
        return xp.concatenate([eta, *(zero + value for value in self._given.values())])

    def bound(self, frame: pd.DataFrame, tracks: Tracks) -> Self:
        time = str(self.model.time)
        gaps = np.diff(numbers(frame, time)[tracks.order], prepend=np.nan)
        backward = tracks.restore(~tracks.first & ~(gaps > 0))
        if backward.any():
            raise InputError(
                f"The times in {time!r} must increase within each track, but don't in "
                f"{describe_rows(frame, backward)}. Sort the table by time, and remove duplicates."
            )
        # No step leads into a first row, and any gap there gives the same stationary law.
        usual = np.median(gaps[~tracks.first]) if not tracks.first.all() else 1.0
        return replace(self, gaps=tracks.restore(np.where(tracks.first, usual, gaps)))

    def matrices(self, eta: Predictors) -> Matrices:
        return self._rates.matrices(self._log_rates(eta), self.gaps)

    def gradient(self, eta: Predictors, gamma: Matrices, gamma_gradient: Matrices) -> Predictors:
        return self._rates.gradient(self._log_rates(eta), self.gaps, gamma, gamma_gradient)[
            : len(eta)
        ]

    def moments(self, eta: Predictors, gamma: Matrices, weights: Matrices) -> Moments:
        moments = self._rates.moments(self._log_rates(eta), self.gaps, gamma, weights)
        return moments.placed(np.r_[: len(eta), [-1] * len(self._given)].astype(int), len(eta))

    def natural(self, eta: Predictors) -> Matrices:
        return self._rates.generator(self._log_rates(eta))

    def entry(self, i: int, j: int) -> tuple[Link, str | None, int] | None:
        labels = dict(zip(self.pairs, self.labels, strict=True))
        return None if i == j else (LOG, labels.get((i, j)), 1)

    def from_start(self, matrix: np.ndarray) -> np.ndarray:
        count = len(self.model.states)
        if matrix.shape != (count, count) or not all(matrix[pair] > 0 for pair in self.pairs):
            raise InputError(
                f"With `time`, start['transitions'] must be a {count} by {count} matrix with "
                "positive rates off the diagonal."
            )
        return np.log([matrix[pair] for pair in self.pairs])

    def from_counts(self, counts: np.ndarray) -> np.ndarray:
        unit = 1.0 if self.gaps is None else np.median(self.gaps)
        return np.log([counts[i, j] / counts[i, i] / unit for i, j in self.pairs])

    def typical_step(self, counts: np.ndarray) -> np.ndarray:
        counts = counts * self.reachable  # several moves can happen between two rows
        return counts / counts.sum(axis=1, keepdims=True)

    def expected_time(self, eta: Predictors, posterior: StatePosterior) -> np.ndarray:
        """The time in a state is the log-likelihood's derivative in its diagonal rate.

        A block matrix's exponential holds that derivative (Van Loan 1978).
        """
        from scipy.linalg import expm

        rates, gamma_gradient = self.natural(eta) * np.asarray(self.gaps), posterior.gamma_gradient
        states, _, rows = rates.shape
        size = np.maximum(gamma_gradient.max(axis=(0, 1)), 1.0)
        blocks = np.zeros((rows, 2 * states, 2 * states))
        blocks[:, :states, :states] = blocks[:, states:, states:] = rates.T
        blocks[:, :states, states:] = np.moveaxis(gamma_gradient / size, -1, 0)
        return np.einsum("tii->it", expm(blocks)[:, :states, states:]) * size * self.gaps
