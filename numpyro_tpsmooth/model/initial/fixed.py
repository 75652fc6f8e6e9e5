"""An initial distribution that is given as probabilities."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from numpyro_tpsmooth.markov.links import Matrices, Predictors
from numpyro_tpsmooth.model.initial.base import Initial, Probs
from numpyro_tpsmooth.model.predictors import Eta
from numpyro_tpsmooth.model.probabilities import ROUNDING
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.arrays import Array, namespace

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.series import Series


class Fixed(Initial):
    usage = "{count} probabilities that sum to one"

    @classmethod
    def parse(cls, given: Any, transitions: Transitions) -> Self | None:
        states = transitions.model.states
        try:
            law = np.asarray(given, float)
        except (TypeError, ValueError):
            return None
        if law.shape != (len(states),) or not (law >= 0).all() or not abs(law.sum() - 1) < ROUNDING:
            return None
        return cls(states, tuple((law / law.sum()).tolist()))

    @classmethod
    def even(cls, states: tuple[Any, ...]) -> Self:
        return cls(states, (1 / len(states),) * len(states))

    def probs(self, series: "Series", eta: Eta[Array], gamma: Matrices) -> Probs:
        return namespace(gamma, *eta.values()).asarray(self.setting)[:, None]

    def distribution(self, values: Predictors) -> Probs:
        return np.array(self.setting)[:, None]

    def guess(self) -> Sequence[float]:
        return self.setting
