"""The likelihood is conditional on each track's first state, which is known."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.links import Matrices
from numpyro_tpsmooth.model.initial.base import Initial, Probs
from numpyro_tpsmooth.model.predictors import Eta
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.tables import Tracks

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.series import Series


class Conditional(Initial):
    usage = "'conditional'"
    scores_first_state = False

    @classmethod
    def parse(cls, given: Any, transitions: Transitions) -> Self | None:
        if not (isinstance(given, str) and given == "conditional"):
            return None
        if transitions.model.known_states is None:
            raise InputError(
                "initial='conditional' reads each track's first state from a column. Name it "
                "with known_states=, or use initial='estimated'."
            )
        return cls(transitions.model.states, given)

    def check(self, series: "Series", tracks: Tracks) -> None:
        unknown = np.flatnonzero(self._possible(series).sum(axis=0) > 1)
        if len(unknown):
            model = series.layout.model
            named = f", first in the track {tracks.names[unknown[0]]!r}" if model.track else ""
            raise InputError(
                "initial='conditional' needs each track's first state in the column "
                f"{model.known_states!r}, but it is missing or censored in {len(unknown)} of "
                f"{len(tracks.first_rows)}{named}. Give it there, begin each track at its first "
                "known state, or use initial='estimated'."
            )

    def probs(self, series: "Series", eta: Eta[Array], gamma: Matrices) -> Probs:
        return namespace(gamma, *eta.values()).asarray(self._possible(series), gamma.dtype)

    def _possible(self, series: "Series") -> np.ndarray:
        if series.allowed is None:
            return np.ones((series.states, len(series.first_rows)), bool)
        return series.allowed[:, series.first_rows]
