"""Each track starts from the stationary distribution of its first row's transition matrix."""

from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov import semi_markov
from numpyro_tpsmooth.markov.forward_backward import StatePosterior
from numpyro_tpsmooth.markov.links import Matrices
from numpyro_tpsmooth.markov.stationary import cycle_sensitivity, periodic_law
from numpyro_tpsmooth.model.initial.base import Initial, Probs, Window
from numpyro_tpsmooth.model.predictors import Eta, stack
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.arrays import Array

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.series import Series


class Stationary(Initial):
    usage = "'stationary'"

    @classmethod
    def parse(cls, given: Any, transitions: Transitions) -> Self | None:
        asked = isinstance(given, str) and given == "stationary"
        return cls._recurrent(given, transitions) if asked else None

    @classmethod
    def _recurrent(cls, given: Any, transitions: Transitions) -> Self:
        if not transitions.reachable.all():
            raise InputError(
                "With these forbidden transitions some state can't be reached again once it "
                "is left, so a stationary start would rule it out. Use initial='estimated', "
                "or 'conditional' if each track's first state is known, or give the initial "
                "probabilities."
            )
        return cls(transitions.model.states, given)

    def inputs(self, series: "Series") -> tuple[str, ...]:
        return series.layout.transitions

    def probs(self, series: "Series", eta: Eta[Array], gamma: Matrices) -> Probs:
        if gamma.ndim == 4:
            return semi_markov.periodic_law(gamma[..., self.cycle(series)])
        return periodic_law(_cycle(gamma, self.cycle(series))).T

    def gradient(
        self, series: "Series", eta: Eta, gamma: Matrices, posterior: StatePosterior
    ) -> tuple[Matrices, Eta]:
        rows, constant = self.cycle(series), gamma.shape[-1] == 1
        in_probs = posterior.predicted_gradient[:, series.first_rows].T
        gamma_gradient = posterior.gamma_gradient.copy()
        if gamma.ndim == 4:
            weights = semi_markov.cycle_weights(np.asarray(gamma)[..., rows], in_probs.T)
            gamma_gradient[..., rows] += weights.gradient
            return gamma_gradient, {}
        before, after = cycle_sensitivity(np.asarray(_cycle(gamma, rows)))
        if constant:
            in_probs = in_probs.sum(axis=0, keepdims=True)
        # A change dG in a step of the cycle changes the initial law by before @ dG @ after.
        later = np.einsum("smjk,mk->smj", after, in_probs)
        gamma_gradient[:, :, [[0]] if constant else rows] += np.einsum(
            "smi,smj->ijsm", before, later
        )
        return gamma_gradient, {}

    def window(self, series: "Series", eta: Eta, gamma: Matrices, tracks: slice) -> Window:
        steps = self.cycle(series)[:, tracks]
        rows = steps.T.ravel()
        logits = stack(eta, self.inputs(series), rows)
        moments = partial(series.transitions.take(rows).moments, logits)
        return Window(rows, np.asarray(_cycle(gamma, steps)), moments)

    def cycle(self, series: "Series") -> np.ndarray:
        return series.first_rows[None]


def _cycle(gamma: Matrices, rows: np.ndarray) -> Array:
    """(steps, tracks, states, states), with one track for all if they agree."""
    steps = gamma[..., None] if gamma.shape[-1] == 1 else gamma[:, :, rows]
    return steps.transpose(2, 3, 0, 1)
