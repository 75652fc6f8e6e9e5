"""The kinds of initial distribution, and their registry."""

from numpyro_tpsmooth.model.initial.base import Initial
from numpyro_tpsmooth.model.initial.conditional import Conditional
from numpyro_tpsmooth.model.initial.estimated import Estimated
from numpyro_tpsmooth.model.initial.fixed import Fixed
from numpyro_tpsmooth.model.initial.periodic import PeriodicallyStationary
from numpyro_tpsmooth.model.initial.stationary import Stationary

__all__ = ["INITIAL_KINDS", "Fixed", "Initial"]

INITIAL_KINDS: tuple[type[Initial], ...] = (
    Stationary,
    Estimated,
    Conditional,
    PeriodicallyStationary,
    Fixed,
)
"""A model has the first that can `parse` its argument `initial`."""
