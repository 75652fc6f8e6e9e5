"""Discrete time: the chain takes one step into each row, and the predictors are logits."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.links import LOGIT, Link
from numpyro_tpsmooth.markov.forward_backward import StatePosterior
from numpyro_tpsmooth.markov.links import Matrices, Moments, Predictors, Softmax
from numpyro_tpsmooth.model.probabilities import ROUNDING, check_start
from numpyro_tpsmooth.model.transitions.base import Pair, Transitions
from numpyro_tpsmooth.runtime.arrays import Array

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.specification import Specification


class DiscreteTime(Transitions):
    in_rows, site, noun = True, "transitions", "probabilities"

    @staticmethod
    def suits(model: "Specification") -> bool:
        return model.time is None

    def check(self) -> None:
        states = self.model.states
        for i, state in enumerate(states):
            given = [value for (origin, _), value in self.fixed.items() if origin == i]
            if sum(given) > 1 + ROUNDING or (
                len(given) == len(states) and sum(given) < 1 - ROUNDING
            ):
                raise InputError(
                    f"The probabilities out of the state {state!r} must sum to one, but those that "
                    f"are fixed or forbidden sum to {sum(given):g}. Change one, or leave one free."
                )
        for (a, b), entry in self._written.items():
            has_formula = isinstance(entry, str) and entry != "1"
            if has_formula and (states.index(a), states.index(b)) not in self.pairs:
                raise InputError(
                    f"The transition {(a, b)} can't have a formula: its probability is what "
                    f"the others out of {a!r} leave. Where staying is forbidden or fixed, one "
                    "move must have no formula, to be the reference of the rest."
                )

    @cached_property
    def fixed(self) -> dict[Pair, float]:
        """Where a row's sum to one, nothing is left for its other entries."""
        fixed, each = dict(super().fixed), range(len(self.model.states))
        for i in each:
            if abs((total := sum(fixed.get((i, j), 0.0) for j in each)) - 1) <= ROUNDING:
                fixed |= {(i, j): fixed.get((i, j), 0.0) / total for j in each}
        return fixed

    @cached_property
    def references(self) -> dict[int, int]:
        """Where staying is not free: the first move without a formula, or else the first."""
        ranked = sorted(self.moves, key=lambda pair: self.moves[pair] != "1")
        return {i: j for i, j in reversed(ranked) if (i, i) in self.fixed}

    @cached_property
    def _softmax(self) -> Softmax:
        return Softmax(len(self.model.states), self.pairs, self.fixed, self.references)

    @property
    def plain_logits(self) -> bool:
        return not any(self.fixed.values())

    def matrices(self, eta: Predictors) -> Matrices:
        return self._softmax.matrices(eta)

    def gradient(
        self, eta: Predictors, gamma: Matrices, gamma_gradient: Matrices
    ) -> Predictors | list[Array]:
        return self._softmax.gradient(gamma, gamma_gradient)

    def moments(self, eta: Predictors, gamma: Matrices, weights: Matrices) -> Moments:
        return self._softmax.moments(gamma, weights)

    def natural(self, eta: Predictors) -> Matrices:
        return self.matrices(eta)

    def entry(self, i: int, j: int) -> tuple[Link, str | None, int]:
        exits = {to: x for (at, to), x in zip(self.pairs, self.labels, strict=True) if at == i}
        whole = not any(value for (at, _), value in self.fixed.items() if at == i)
        if whole and len(exits) == 1 and j in (self.references.get(i, i), *exits):
            return LOGIT, next(iter(exits.values())), 1 if j in exits else -1
        return LOGIT, None, 1

    def from_start(self, matrix: np.ndarray) -> np.ndarray:
        check_start("transitions", matrix, self.matrices(np.zeros((len(self.pairs), 1)))[..., 0])
        return self.from_counts(matrix)

    def from_counts(self, counts: np.ndarray) -> np.ndarray:
        return np.log([counts[i, j] / counts[i, self.references.get(i, i)] for i, j in self.pairs])

    def typical_step(self, counts: np.ndarray) -> np.ndarray:
        return np.asarray(self.matrices(self.from_counts(counts)[:, None]))[..., 0]

    def expected_time(self, eta: Predictors, posterior: StatePosterior) -> np.ndarray:
        return posterior.smoothed_probs
