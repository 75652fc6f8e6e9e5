"""An initial distribution that is estimated: a softmax, whose reference is the first free state.

It may have a formula, and fixed probabilities. The softmax then shares out what those leave.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.family import by_state, tidy_setting
from numpyro_tpsmooth.markov.links import Predictors
from numpyro_tpsmooth.model.initial.base import Probs
from numpyro_tpsmooth.model.initial.parametric import Hessians, Parametric, Scores
from numpyro_tpsmooth.model.probabilities import ROUNDING
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.arrays import namespace


@dataclass(frozen=True, eq=False)
class Estimated(Parametric):
    formula: str
    fixed: np.ndarray
    """Each state's probability, or NaN where it is free."""

    usage = "'estimated', a formula such as '~ x', a list with None for the states that are free"

    @classmethod
    def parse(cls, given: Any, transitions: Transitions) -> Self | None:
        model = transitions.model
        if isinstance(given, str):
            # A bare word is more likely a misspelt keyword than a covariate.
            if given != "estimated" and (given.strip().isidentifier() or not given.strip()):
                return None
            formula, fixed = "1" if given == "estimated" else given, [np.nan] * len(model.states)
        elif isinstance(given, list | tuple) and any(
            x is None or isinstance(x, str) for x in given
        ):
            given = by_state(tidy_setting(given, "`initial`"))
            formula, fixed = _formula(given, len(model.states)), _numbers(given)
        else:
            return None
        if formula != "1" and np.isnan(fixed).sum() < 2:
            raise InputError("A formula for `initial` needs two states that a track may start in.")
        # Designs are kept under their formula's text, and this one is set up on other rows.
        taken = {*transitions.formulas.values()}
        taken.update(text for family in model.observations.values() for text in family.formulas)
        while formula in taken - {"1"}:
            formula += " "
        return cls(model.states, given, formula, np.array(fixed))

    @property
    def formulas(self) -> dict[str, str]:
        return {f"initial[{self.states[j]}]": self.formula for j in self._free[1:]}

    def distribution(self, values: Predictors) -> Probs:
        shares, given = self._shares(values), np.nan_to_num(self.fixed)[:, None]
        spread = shares[np.maximum(np.isnan(self.fixed).cumsum() - 1, 0)] * float(1 - given.sum())
        return namespace(values).where(np.isnan(self.fixed)[:, None], spread, given)

    def scores(self, values: Predictors) -> Scores:
        own = np.eye(len(self.states))[self._free[1:], :, None] - self._shares(values)[1:, None]
        return own * np.isnan(self.fixed)[:, None]

    def hessians(self, values: Predictors) -> Hessians:
        shares = np.asarray(self._shares(values))[1:]
        own = shares[:, None] * (shares - np.eye(len(shares))[..., None])
        return own[:, :, None] * np.isnan(self.fixed)[:, None]

    def logit(self, state: int) -> tuple[str | None, int]:
        if len(self._free) == 2 and state in self._free and not np.nansum(self.fixed):
            return next(iter(self.formulas)), 1 if state == self._free[1] else -1
        return None, 1

    def is_free(self, state: int) -> bool:
        return state in self._free

    def from_probs(self, probs: np.ndarray) -> np.ndarray:
        return np.log(probs[self._free[1:]] / probs[self._free[0]])

    def relabelled(self, coefficients: np.ndarray, order: np.ndarray) -> np.ndarray:
        logits = np.zeros((len(order), coefficients.shape[1]))
        logits[self._free[1:]] = coefficients
        logits = logits[order][self._free]
        return logits[1:] - logits[0]

    def guess(self) -> Sequence[float]:
        return tuple(self.distribution(np.zeros((len(self.formulas), 1)))[:, 0].tolist())

    def marks(self) -> Sequence[Hashable]:
        return np.nan_to_num(self.fixed, nan=-1.0).tolist()

    @cached_property
    def _free(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.fixed))

    def _shares(self, values: Predictors) -> Probs:
        """Of the free states."""
        xp = namespace(values)
        logits = xp.concatenate([xp.zeros((1, values.shape[1]), values.dtype), values])
        odds = xp.exp(logits - logits.max(axis=0))
        return odds / odds.sum(axis=0)


def _formula(entries: tuple[Any, ...], states: int) -> str:
    free = [x for x in entries if not isinstance(x, float)]
    if len(entries) != states:
        raise InputError(
            f"`initial` has {len(entries)} entries, but there are {states} states. Give one each."
        )
    if free[0] is not None or len(set(free[1:])) > 1:
        raise InputError(
            "In a list for `initial`, the first free state is the reference, and has None. The "
            "other free ones all have None, or all the same formula, as in [None, '~ x', 0]."
        )
    return free[-1] or "1"


def _numbers(entries: tuple[Any, ...]) -> list[float]:
    given = [x for x in entries if isinstance(x, float)]
    if min(given, default=0) < 0 or sum(given) > 1 - ROUNDING:
        raise InputError(
            f"The probabilities in initial={list(entries)} must be from 0 up, and leave some for "
            "the free states. To fix them all, give numbers that sum to one."
        )
    return [x if isinstance(x, float) else np.nan for x in entries]
