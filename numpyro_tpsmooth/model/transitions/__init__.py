"""The kinds of transitions, and their registry."""

from numpyro_tpsmooth.model.transitions.base import Transitions
from numpyro_tpsmooth.model.transitions.continuous import ContinuousTime
from numpyro_tpsmooth.model.transitions.discrete import DiscreteTime
from numpyro_tpsmooth.model.transitions.exact import ExactEntries
from numpyro_tpsmooth.model.transitions.semi_markov import SemiMarkov

__all__ = ["TRANSITION_KINDS", "Transitions"]

TRANSITION_KINDS: tuple[type[Transitions], ...] = (
    ExactEntries,
    ContinuousTime,
    SemiMarkov,
    DiscreteTime,
)
"""A model has the first that `suits` it."""
