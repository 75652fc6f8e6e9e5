"""What a fitted term keeps so that it can be evaluated on any table: plain data only."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from numpyro_tpsmooth.splines.basis import Basis


@dataclass(frozen=True, eq=False)
class SplineMargin:
    """A basis at some variables, times a matrix that holds its constraint and rotation."""

    variables: tuple[str, ...]
    basis: Basis
    transform: np.ndarray

    @property
    def width(self) -> int:
        return self.transform.shape[1]


@dataclass(frozen=True, eq=False)
class FactorMargin:
    """Indicators of groups. Each level is a tuple, with a label for each variable."""

    variables: tuple[str, ...]
    levels: tuple[tuple[Any, ...], ...]
    random: bool
    reduced: bool = False
    """Whether the first level is the reference, and has no column."""

    @property
    def width(self) -> int:
        return len(self.levels) - self.reduced

    @property
    def names(self) -> list[str]:
        return [":".join(map(str, level)) for level in self.levels[self.reduced :]]


@dataclass(frozen=True, eq=False)
class NumberMargin:
    """A variable as it stands, or with no variable a column of ones."""

    variables: tuple[str, ...]
    width: int = 1


MarginRecipe = SplineMargin | FactorMargin | NumberMargin


@dataclass(frozen=True, eq=False)
class TermRecipe:
    """The fields that `Term` doesn't describe are those that give its matrix."""

    label: str
    margins: tuple[MarginRecipe, ...]
    coefficient_names: tuple[str, ...]
    shared: bool
    smooth: bool = False
    aliases: tuple[str, ...] = ()
    """Labels that name this term together with its other by-levels."""
    by: FactorMargin | NumberMargin | None = None
    by_level: int = 0
    transform: np.ndarray | None = None
    penalties: tuple[np.ndarray, ...] = ()
    penalty_names: tuple[str, ...] = ()
    tie: tuple[str, str] | None = None

    @property
    def width(self) -> int:
        return len(self.coefficient_names)

    @property
    def variables(self) -> tuple[str, ...]:
        parts = self.margins if self.by is None else (*self.margins, self.by)
        return tuple(text for part in parts for text in part.variables)

    @property
    def random(self) -> bool:
        return any(isinstance(margin, FactorMargin) and margin.random for margin in self.margins)


def numbered(label: str, width: int) -> tuple[str, ...]:
    return tuple(f"{label}[{index}]" for index in range(width))
