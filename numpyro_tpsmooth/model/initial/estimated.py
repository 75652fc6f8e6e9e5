"""An initial distribution that is estimated: a softmax, with the first state as reference."""

from typing import Any, Self

import numpy as np

from numpyro_tpsmooth.markov.links import Predictors
from numpyro_tpsmooth.model.initial.base import Probs
from numpyro_tpsmooth.model.initial.parametric import Hessians, Parametric, Scores
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.arrays import namespace


class Estimated(Parametric):
    usage = "'estimated'"

    @classmethod
    def parse(cls, given: Any, transitions: Transitions) -> Self | None:
        asked = isinstance(given, str) and given == "estimated"
        return cls(transitions.model.states, given) if asked else None

    @property
    def formulas(self) -> dict[str, str]:
        return {f"initial[{state}]": "1" for state in self.states[1:]}

    def distribution(self, values: Predictors) -> Probs:
        xp = namespace(values)
        logits = xp.concatenate([xp.zeros_like(values[:1]), values])
        odds = xp.exp(logits - logits.max(axis=0))
        return odds / odds.sum(axis=0)

    def scores(self, values: Predictors) -> Scores:
        return np.eye(len(self.states))[1:, :, None] - self.distribution(values)[1:, None]

    def hessians(self, values: Predictors) -> Hessians:
        probs = self.distribution(values)[1:]
        return (probs[:, None] * (probs - np.eye(len(probs))[..., None]))[:, :, None]

    def logit(self, state: int) -> tuple[str | None, int]:
        return (next(iter(self.formulas)), 2 * state - 1) if len(self.states) == 2 else (None, 1)

    def from_probs(self, probs: np.ndarray) -> np.ndarray:
        return np.log(probs[1:] / probs[0])

    def relabelled(self, coefficients: np.ndarray, order: np.ndarray) -> np.ndarray:
        logits = np.vstack([np.zeros_like(coefficients[:1]), coefficients])[order]
        return logits[1:] - logits[0]
