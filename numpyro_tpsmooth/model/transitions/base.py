"""What every kind of transitions gives to the rest of the package."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from numpyro_tpsmooth.families import Link
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior
from numpyro_tpsmooth.markov.links import Matrices, Moments, Predictors, off_diagonal, reachable
from numpyro_tpsmooth.runtime.arrays import Array, Kind
from numpyro_tpsmooth.tables import Tracks

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.specification import Specification

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Transitions(ABC):
    """From predictors to each row's transition matrix. `eta` has a row for each of `labels`."""

    model: "Specification"
    gaps: np.ndarray | None = None
    """Once `bound`, the time since the row before. None if every step takes one unit."""

    in_rows: ClassVar[bool]
    """Whether time is counted in rows."""
    site: ClassVar[str]
    """`predict`'s and the NumPyro model's name for `natural`."""
    noun: ClassVar[str]
    """A summary's word for its entries."""

    @staticmethod
    @abstractmethod
    def suits(model: "Specification") -> bool:
        """Whether the model's arguments ask for this kind."""

    def check(self) -> None:  # noqa: B027
        """Refuse a model whose arguments make no sense for this kind."""

    @cached_property
    def fixed(self) -> dict[Pair, float]:
        """The given entries of `natural`, by the states' positions. Forbidden ones are zero."""
        given = dict.fromkeys(self.model.forbidden, 0.0) | self._written
        position = self.model.states.index
        return {
            (position(a), position(b)): x for (a, b), x in given.items() if isinstance(x, float)
        }

    @cached_property
    def moves(self) -> dict[Pair, str]:
        """The formula of each move that is not fixed, row by row."""
        states, given = self.model.states, self.model.transitions
        return {
            (i, j): given if isinstance(given, str) else str(given.get((states[i], states[j]), "1"))
            for i, j in off_diagonal(len(states))
            if (i, j) not in self.fixed
        }

    @property
    def references(self) -> dict[int, int]:
        """For some states, a move against which the predictors measure the others that leave it."""
        return {}

    @cached_property
    def pairs(self) -> tuple[Pair, ...]:
        """The moves that have a predictor."""
        references = self.references
        return tuple((i, j) for i, j in self.moves if references.get(i) != j)

    @cached_property
    def formulas(self) -> dict[str, str]:
        """By the labels of those predictors."""
        states = self.model.states
        return {f"{states[i]}->{states[j]}": self.moves[i, j] for i, j in self.pairs}

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(self.formulas)

    @property
    def plain_logits(self) -> bool:
        """Whether each row of the matrix is a softmax of its moves' predictors and zero, so that
        the Hessian can take a shorter way."""
        return False

    @property
    def reachable(self) -> np.ndarray:
        given = [pair for pair, value in self.fixed.items() if value > 0]
        return reachable(len(self.model.states), [*self.moves, *given])

    @property
    def _written(self) -> dict[tuple[Any, Any], str | float]:
        """What the user gave for single entries, by the states' labels."""
        return {} if isinstance(self.model.transitions, str) else dict(self.model.transitions)

    @property
    def dwells(self) -> int:
        """How many lengths of a stay it tells apart: one in a Markov chain."""
        return 1

    def markov(self) -> "Transitions":
        """The kind that it would be without `dwell()`."""
        return self

    def bound(self, frame: pd.DataFrame, tracks: Tracks) -> Self:
        """With what it reads of a table besides covariates, in the table's order."""
        return self

    def take(self, rows: np.ndarray | slice) -> Self:
        return self if self.gaps is None else replace(self, gaps=self.gaps[rows])

    def over(self, gap: float) -> "Transitions":
        """With steps that each take this time, unless it is counted in rows."""
        return type(self)(self.model, np.full(1, gap))

    def in_probabilities(self, chain: Chain[Kind]) -> Chain[Kind]:
        """The same likelihood, with matrices whose rows sum to one, for the NumPyro model."""
        return chain

    @abstractmethod
    def matrices(self, eta: Predictors) -> Matrices:
        """In NumPy or JAX, as `eta` is."""

    @abstractmethod
    def gradient(
        self, eta: Predictors, gamma: Matrices, gamma_gradient: Matrices
    ) -> Predictors | list[Array]:
        """The derivative in eta of whatever has the derivative `gamma_gradient` in gamma."""

    @abstractmethod
    def moments(self, eta: Predictors, gamma: Matrices, weights: Matrices) -> Moments:
        """For the Hessian. `weights` must be zero where gamma is."""

    @abstractmethod
    def natural(self, eta: Predictors) -> Matrices:
        """The matrix as users read it. Its row i depends only on the moves that leave i."""

    @abstractmethod
    def entry(self, i: int, j: int) -> tuple[Link, str | None, int] | None:
        """An entry of `natural`, unless it isn't shown: its link, and any one predictor that it
        is on that scale, with a sign."""

    @abstractmethod
    def from_start(self, matrix: np.ndarray) -> np.ndarray:
        """The predictors for a user's `start`, which is checked: the inverse of `natural`."""

    @abstractmethod
    def from_counts(self, counts: np.ndarray) -> np.ndarray:
        """Rough predictors, from the counts of pairs of states in adjacent rows."""

    @abstractmethod
    def typical_step(self, counts: np.ndarray) -> np.ndarray:
        """One transition matrix for all rows, from those counts."""

    @abstractmethod
    def expected_time(self, eta: Predictors, posterior: StatePosterior) -> np.ndarray:
        """That each row's step spends in each state given the data, (states, rows)."""
