"""Factors whose levels last, such as the animal, and the coefficients that each level has alone.

If each state has its own effect in each level, two states can trade places within one level at
almost no cost in `reml`: the model takes their effects as independent. The highest of these many
optima then only fits the noise. So the search credits each with what `reml` would gain if the
states' effects were correlated, which is much where the states lie alike in every level.
Fixed effects have no prior that keeps them small, so there a level whose states are in another
order than usual is charged for it as well.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.estimation.objective import Vector
from numpyro_tpsmooth.fitting.pilot.complete_data import CompleteData
from numpyro_tpsmooth.fitting.pilot.guesses import regressions_of
from numpyro_tpsmooth.formula import Term
from numpyro_tpsmooth.formula.sites import Regression, linear_predictor

_LASTING = 8
"""The least mean length, in rows, of a level's runs, for the levels to count as independent."""
_DISORDER = 2.5
"""That charge, for all levels together: too little to overturn clear evidence."""


class Groups(NamedTuple):
    name: str
    levels: np.ndarray
    """Each row's."""
    owners: np.ndarray
    """Each coefficient's level, or -1 if it is common to several."""
    own_effects: list[list[tuple[Term, np.ndarray]]]
    """For each parameter, its terms in this factor, with their positions, (states, columns)."""
    covariates: list[str]
    """The others in those terms, as in a random slope or curve."""
    fixed: Regression | None
    """The first parameter in which those terms are fixed intercepts."""

    def credit(self, coefficients: Vector) -> float:
        """The gain from correlated effects."""
        squares = self._squares(coefficients, coefficients)
        gain = sum(float(_gain(own.sum(axis=1), states, len(own.T))) for own, states in squares)
        return gain - self._charges(coefficients, coefficients).sum()

    def changes_of_credit(self, coefficients: Vector, others: Vector) -> np.ndarray:
        """For each level, if it alone took the `others`."""
        change = self._charges(coefficients, coefficients) - self._charges(others, coefficients)
        both = self._squares(coefficients, coefficients), self._squares(others, coefficients)
        for (old, states), (new, _) in zip(*both, strict=True):
            total = old.sum(axis=1, keepdims=True)
            change += _gain(total - old + new, states, len(change)) - _gain(
                total, states, len(change)
            )
        return change

    def _charges(self, coefficients: Vector, centre: Vector) -> np.ndarray:
        if self.fixed is None:
            return np.zeros(self.levels.max() + 1)
        _, terms, _, positions = self.fixed
        own, usual = (linear_predictor(terms, None, x[positions]) for x in (coefficients, centre))
        by_level = np.array(
            [np.bincount(self.levels, x) for x in own[usual.mean(axis=1).argsort()]]
        )
        return _DISORDER / self.levels.max() * (np.diff(by_level, axis=0) < 0).any(axis=0)

    def _squares(self, coefficients: Vector, centre: Vector) -> Iterator[tuple[np.ndarray, int]]:
        """By level, the squares of the states' mean effect, and of their deviations from it."""
        for terms in self.own_effects:
            effects, usual = (
                np.sum([term.matrix.dot(values[at]) for term, at in terms], axis=0)
                for values in (coefficients, centre)
            )
            effects = effects - usual.mean(axis=1, keepdims=True)
            parts = effects.mean(axis=0) ** 2, effects.var(axis=0)
            yield np.array([np.bincount(self.levels, x) for x in parts]), len(effects)


def find_groups(model: CompleteData, table: pd.DataFrame) -> list[Groups]:
    series, found = model.pilot.series, []
    regressions = [r for emission in series.emissions for r in regressions_of(series, emission)]
    names = (name for r in regressions for term in r.terms for name in term.covariates)
    for name in dict.fromkeys(names):
        levels = pd.factorize(table[name], use_na_sentinel=False)[0]
        if not 0 < _LASTING * np.count_nonzero(np.diff(levels)) < len(levels):
            continue
        owners = model.owners(levels)
        if len(set(owners) - {-1}) > levels.max() / 2:
            own = [terms for r in regressions if (terms := _own_terms(r, name))]
            read = (x for terms in own for term, _ in terms for x in term.covariates if x != name)
            fixed = next((r for r in regressions if _is_fixed(_own_terms(r, name))), None)
            found.append(Groups(name, levels, owners, own, list(dict.fromkeys(read)), fixed))
    return found


def _own_terms(regression: Regression, name: str) -> list[tuple[Term, np.ndarray]]:
    """The terms in a factor that each of several states has for itself."""
    terms = [term for term in regression.terms if name in term.covariates and not term.shared]
    several = len(regression.labels) > 1
    return [(term, regression.positions[:, term.columns]) for term in terms if several]


def _is_fixed(own: list[tuple[Term, np.ndarray]]) -> bool:
    """Whether the terms are a factor alone. Slopes may well cross."""
    return bool(own) and all(not x.smooth and len(x.covariates) == 1 for x, _ in own)


def rows_by_level(levels: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(levels, kind="stable"), np.bincount(levels).cumsum()[:-1])


def _gain(squares: np.ndarray, states: int, levels: int) -> np.ndarray:
    """The log likelihood ratio of equal positive correlations, against none."""
    between = np.clip(squares[0] / (squares.sum(axis=0) + 1e-300), 1 / states, 0.999)
    within = (1 - between) * states / (states - 1)
    return -(levels - 1) / 2 * (np.log(states * between) + (states - 1) * np.log(within))
