"""Discrete time, with `dwell()` in some formulas: their predictors have an axis for it.

The matrices are then (states, states, dwells, rows). `markov/semi_markov.py` has the recursions.
"""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.outline import outline
from numpyro_tpsmooth.formula.syntax import DWELL
from numpyro_tpsmooth.formula.variables import columns_of
from numpyro_tpsmooth.markov.links import Matrices, Predictors
from numpyro_tpsmooth.model.transitions.base import Transitions
from numpyro_tpsmooth.model.transitions.discrete import DiscreteTime
from numpyro_tpsmooth.runtime.arguments import is_whole
from numpyro_tpsmooth.runtime.arrays import Array

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.specification import Specification

_MOST = 1000


class SemiMarkov(DiscreteTime):
    @staticmethod
    def suits(model: "Specification") -> bool:
        given = model.transitions
        return any(map(has_dwell, [given] if isinstance(given, str) else given.values()))

    @property
    def plain_logits(self) -> bool:
        return False

    @property
    def dwells(self) -> int:
        return int(self.model.max_dwell or 1)

    @cached_property
    def with_dwell(self) -> list[bool]:
        """For each predictor, whether its formula has `dwell()`."""
        return [has_dwell(formula) for formula in self.formulas.values()]

    def markov(self) -> Transitions:
        return DiscreteTime(self.model)

    def gradient(
        self, eta: Predictors, gamma: Matrices, gamma_gradient: Matrices
    ) -> Predictors | list[Array]:
        """For each predictor, at the rows of its model matrix."""
        values = super().gradient(*map(_flat, (eta, gamma, gamma_gradient)))
        pairs = zip(values, self.with_dwell, strict=True)
        return [x if own else x.reshape(self.dwells, -1).sum(axis=0) for x, own in pairs]


def has_dwell(formula: object) -> bool:
    if isinstance(formula, str) and "dwell" in formula:
        with suppress(InputError):  # It is raised again where the formula is set up.
            return DWELL in columns_of(outline(formula).variables)
    return False


def checked_max_dwell(model: "Specification") -> int | None:
    given, used = model.max_dwell, SemiMarkov.suits(model)
    others = [x for family in model.observations.values() for x in family.formulas]
    for formula in filter(has_dwell, [*others, model.initial]):
        raise InputError(
            f"dwell() is for the transitions' formulas only, so it can't stand in {formula!r:.80}."
        )
    if model.time is not None and (used or given is not None):
        raise InputError(
            "dwell() and `max_dwell` count rows, so they can't go with `time`. Put the "
            "observations on a regular grid of times, with missing values between them."
        )
    if given is None and used:
        raise InputError(
            "dwell() needs max_dwell=, the number of rows in a state past which the transition "
            "probabilities stop changing. Take one that few stays exceed."
        )
    if given is not None and not (is_whole(given) and 2 <= given <= _MOST):
        raise InputError(
            f"`max_dwell` must be a whole number of rows from 2 to {_MOST:,}, not {given!r:.60}."
        )
    return None if given is None else int(given)


def _flat(array: Array) -> Array:
    """With a row for each dwell and row."""
    return array.reshape(*array.shape[:-2], -1)
