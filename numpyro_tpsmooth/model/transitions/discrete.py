"""Discrete time: the chain takes one step into each row, and the predictors are logits."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from numpyro_tpsmooth.families.links import LOGIT, Link
from numpyro_tpsmooth.markov.forward_backward import StatePosterior
from numpyro_tpsmooth.markov.links import Matrices, Moments, Predictors, Softmax
from numpyro_tpsmooth.model.probabilities import check_start
from numpyro_tpsmooth.model.transitions.base import Transitions

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.specification import Specification


class DiscreteTime(Transitions):
    in_rows, site, noun = True, "transitions", "probabilities"

    @staticmethod
    def suits(model: "Specification") -> bool:
        return model.time is None

    @cached_property
    def _softmax(self) -> Softmax:
        return Softmax(len(self.model.states), self.pairs)

    def matrices(self, eta: Predictors) -> Matrices:
        return self._softmax.matrices(eta)

    def gradient(self, eta: Predictors, gamma: Matrices, gamma_gradient: Matrices) -> Predictors:
        return self._softmax.gradient(gamma, gamma_gradient)

    def moments(self, eta: Predictors, gamma: Matrices, weights: Matrices) -> Moments:
        return self._softmax.moments(gamma, weights)

    def natural(self, eta: Predictors) -> Matrices:
        return self.matrices(eta)

    def entry(self, i: int, j: int) -> tuple[Link, str | None, int]:
        exits = {to: x for (at, to), x in zip(self.pairs, self.labels, strict=True) if at == i}
        if len(exits) == 1 and j in (i, *exits):
            return LOGIT, next(iter(exits.values())), 1 if j in exits else -1
        return LOGIT, None, 1

    def from_start(self, matrix: np.ndarray) -> np.ndarray:
        check_start("transitions", matrix, self.matrices(np.zeros((len(self.pairs), 1)))[..., 0])
        return self.from_counts(matrix)

    def from_counts(self, counts: np.ndarray) -> np.ndarray:
        return np.log([counts[i, j] / counts[i, i] for i, j in self.pairs])

    def typical_step(self, counts: np.ndarray) -> np.ndarray:
        return self.matrices(self.from_counts(counts)[:, None])[..., 0]

    def expected_time(self, eta: Predictors, posterior: StatePosterior) -> np.ndarray:
        return posterior.smoothed_probs
