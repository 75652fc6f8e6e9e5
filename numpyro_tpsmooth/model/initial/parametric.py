"""The base of initial distributions that have predictors of their own."""

from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.markov.forward_backward import StatePosterior
from numpyro_tpsmooth.markov.links import Block, Matrices, Moments, Predictors
from numpyro_tpsmooth.model.initial.base import Initial, Probs, Window
from numpyro_tpsmooth.model.predictors import Eta, stack
from numpyro_tpsmooth.runtime.arrays import Array

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.series import Series

Scores = Float[np.ndarray, "predictors states #tracks"]
Hessians = Float[np.ndarray, "predictors predictors states #tracks"]


class Parametric(Initial):
    """`values` has a row for each of `formulas`, and a column for each track or one for all."""

    @abstractmethod
    def distribution(self, values: Predictors) -> Probs:
        """In NumPy or JAX, as `values` is."""

    @abstractmethod
    def scores(self, values: Predictors) -> Scores:
        """The first derivatives of each state's log probability."""

    @abstractmethod
    def hessians(self, values: Predictors) -> Hessians:
        """The second ones."""

    def probs(self, series: "Series", eta: Eta[Array], gamma: Matrices) -> Probs:
        return self.distribution(stack(eta, self.inputs(series), series.first_rows))

    def gradient(
        self, series: "Series", eta: Eta, gamma: Matrices, posterior: StatePosterior
    ) -> tuple[Matrices, Eta]:
        labels, first = self.inputs(series), series.first_rows
        scores, by_row = (
            self.scores(stack(eta, labels, first)),
            np.zeros((len(labels), series.rows)),
        )
        by_row[:, first] = (scores * posterior.smoothed_probs[:, first]).sum(axis=1)
        return posterior.gamma_gradient, dict(zip(labels, by_row, strict=True))

    def window(self, series: "Series", eta: Eta, gamma: Matrices, tracks: slice) -> Window | None:
        """One step: a matrix with this distribution in each row has it as its stationary one."""
        if not self.formulas:
            return None
        rows, states = series.first_rows[tracks], len(self.states)
        values = stack(eta, self.inputs(series), rows)
        scores = self.scores(values)
        second = self.hessians(values) + scores[:, None] * scores

        def moments(gamma: Matrices, weights: Matrices) -> Moments:
            arriving = weights.sum(axis=0)
            block = Block(np.arange(len(scores)), np.einsum("kljt,jt->klt", second, arriving))
            return Moments(np.einsum("kjt,ijt->kit", scores, weights), scores * arriving, [block])

        probs = np.asarray(self.distribution(values))
        return Window(rows, probs.T[None, :, None].repeat(states, 2), moments)
