"""A formula on a table, and the recipe that takes it to other tables."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.evaluate import Evaluator
from numpyro_tpsmooth.formula.lags import Lag, find_lags
from numpyro_tpsmooth.formula.matrix import TermMatrix
from numpyro_tpsmooth.formula.recipes import SplineMargin, TermRecipe
from numpyro_tpsmooth.formula.syntax import Call, Name, label, parse
from numpyro_tpsmooth.formula.variables import Functions, Reader, columns_of, functions_of, names_of
from numpyro_tpsmooth.runtime.types import Names, Table
from numpyro_tpsmooth.tables import as_frame, respelt


@dataclass(frozen=True, eq=False)
class Term:
    """Some adjacent columns of a design, with their penalties.

    Attributes
    ----------
    label
        Such as "Intercept", "x", "s(tod)" or "s(tod):conditionDD".
    random
        Whether the term has a part with `bs="re"` or `bs="fs"`.
    shared
        Whether all states have the same coefficients.
    penalties
        In mgcv's order and scaling. Either all are diagonals, or all are matrices.
    penalty_names
        The names of their lambdas. Equal names, in any terms, mean one lambda.
    """

    label: str
    columns: slice
    matrix: TermMatrix = field(repr=False)
    coefficient_names: tuple[str, ...] = field(repr=False)
    covariates: tuple[str, ...]
    smooth: bool
    random: bool
    shared: bool
    penalties: tuple[np.ndarray, ...] = field(repr=False)
    penalty_names: tuple[str, ...]
    # In an HMM, the id of `shared(..., id=)`, and the label of the first term to have it.
    tie: tuple[str, str] | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a design has learnt from its table: knots, levels and constraints, as plain data."""

    formula: str
    terms: tuple[TermRecipe, ...] = field(repr=False)
    offsets: tuple[str, ...]
    learned: dict[str, Any] = field(repr=False)
    """What functions such as `scale` took from the table."""
    functions: tuple[str, ...] = ()
    """The names of the user's own functions."""

    def at(
        self,
        data: Table,
        *,
        exclude: Names = (),
        track: Names | None = None,
        functions: Functions | None = None,
        optional: np.ndarray | None = None,
    ) -> "Design":
        """As `Design.at`. The `optional` rows may lack their covariates."""
        excluded: set[str] = set()
        for name in _as_names(exclude):
            if not (found := self.matches(name)):
                known = [term.label for term in self.terms] + self._offset_labels
                raise InputError(f"There is no term {name!r} to exclude. The terms are {known}.")
            excluded.update(found)
        variables = self._variables(excluded)
        reader = Reader(data, variables, functions, track, self.learned, optional)
        if lacking := functions_of(variables).intersection(self.functions) - set(reader.functions):
            raise InputError(
                f"The formula calls your own function {min(lacking)}(). Pass it again, with "
                f"functions={{{min(lacking)!r}: ...}}."
            )
        reader.functions = {n: f for n, f in reader.functions.items() if n in self.functions}
        return self.evaluate(Evaluator(reader), excluded)

    def matches(self, name: str) -> list[str]:
        """The labels of the terms, or offsets, that a user's label names."""
        wanted = _bare(name)
        names = [(term.label, *term.aliases) for term in self.terms]
        names += [(text,) for text in self._offset_labels]
        exact = [own[0] for own in names if name in own]
        return exact or [own[0] for own in names if wanted in map(_bare, own)]

    def evaluate(self, evaluator: Evaluator, excluded: set[str]) -> "Design":
        reader = evaluator.reader
        empty = reader.undefined.all()
        terms, start = [], 0
        for term in self.terms:
            zero = empty or term.label in excluded
            terms.append(
                Term(
                    label=term.label,
                    columns=slice(start, start + term.width),
                    matrix=evaluator.zero(term) if zero else evaluator.matrix(term),
                    coefficient_names=term.coefficient_names,
                    covariates=columns_of(term.variables, self.learned),
                    smooth=term.smooth,
                    random=term.random,
                    shared=term.shared,
                    penalties=term.penalties,
                    penalty_names=term.penalty_names,
                    tie=term.tie,
                )
            )
            start += term.width
        offsets = [
            np.zeros(reader.rows) if empty else reader.numbers(text)
            for text in self._offsets(excluded)
        ]
        variables = self._variables(excluded)
        offset, rows = np.sum(offsets, axis=0) if offsets else None, len(reader.frame)
        if reader.dwells > 1:
            offset = (np.zeros(reader.rows) if offset is None else offset).reshape(-1, rows)
        return Design(
            formula=self.formula,
            terms=tuple(terms),
            rows=rows,
            width=start,
            offset=offset,
            covariates=columns_of(variables, self.learned),
            periods=self.periods,
            lags=find_lags(map(parse, variables)),
            undefined=reader.undefined[:rows],
            recipe=self,
            functions=reader.functions,
            blank=reader.blank,
        )

    @property
    def periods(self) -> dict[str, tuple[float, float]]:
        return self.cosinor_periods | {
            label(margin.variables[0]): margin.basis.period
            for term in reversed(self.terms)
            for margin in term.margins
            if isinstance(margin, SplineMargin) and margin.basis.period is not None
        }

    @property
    def cosinor_periods(self) -> dict[str, tuple[float, float]]:
        """Of the columns that enter only by `cosinor`, as one wave or with its harmonics."""
        waves: dict[str, list[float]] = {}
        others = []
        for text in self._variables(set()):
            match parse(text):
                case Call("cosinor", (Name(name), *_)) if text in self.learned:
                    waves.setdefault(name, []).append(float(self.learned[text][0]))
                case _:
                    others.append(text)
        counts = {name: max(own) / np.array(own) for name, own in waves.items()}
        return {
            name: (0.0, max(waves[name]))
            for name, count in counts.items()
            if name not in columns_of(others) and np.allclose(count, count.round())
        }

    @property
    def _offset_labels(self) -> list[str]:
        return [f"offset({text})" for text in self.offsets]

    def _offsets(self, excluded: set[str]) -> list[str]:
        return [text for text in self.offsets if f"offset({text})" not in excluded]

    def _variables(self, excluded: set[str]) -> list[str]:
        kept = (term for term in self.terms if term.label not in excluded)
        return [text for term in kept for text in term.variables] + self._offsets(excluded)


@dataclass(frozen=True, eq=False)
class Design:
    """A formula's model matrix on one table, term by term. Made by `design`.

    Attributes
    ----------
    terms
        The intercept, the parametric terms, and then the smooths, one for each level of a `by`.
    rows, width
        The shape of `matrix`. Rows are in the table's order.
    offset
        The sum of the `offset()` terms, or None.
    covariates
        The columns that were read.
    periods
        The ends of the cycle of each covariate that has a cyclic basis, or only `cosinor`.
    lags
        The column and the number of steps of each `lag()`.
    undefined
        True at rows that lack a lag, because the track has just begun or the earlier value is
        missing. They hold copies of another row, and play no part in knots or constraints.
    recipe
        What `at` needs, without the data.
    """

    formula: str
    terms: tuple[Term, ...] = field(repr=False)
    rows: int
    width: int
    offset: np.ndarray | None = field(repr=False)
    covariates: tuple[str, ...] = field(repr=False)
    periods: dict[str, tuple[float, float]] = field(repr=False)
    lags: tuple[Lag, ...] = field(repr=False)
    undefined: np.ndarray = field(repr=False)
    recipe: Recipe = field(repr=False)
    functions: Functions = field(repr=False)
    blank: np.ndarray = field(repr=False)
    """In an HMM, those of the `undefined` rows that lack a covariate, and don't need it."""
    table: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    """A copy of what `design` or `at` was given, for the results of `efs`."""
    track: Names | None = field(default=None, repr=False)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The whole model matrix, which fitting never needs."""
        matrix = np.empty((self.rows, self.width))
        for term in self.terms:
            matrix[:, term.columns] = term.matrix.dense()
        return matrix

    def at(self, data: Table, *, exclude: Names = (), track: Names | None = None) -> "Design":
        """The same columns on another table, with the fitted knots, levels and constraints.

        Terms in `exclude` keep their columns but are zero, and their covariates aren't needed.
        A column named like "lag(y, 1)" is used as that lag.
        """
        frame = respelt(as_frame(data), names_of(self.recipe._variables(set()), track))
        made = self.recipe.at(frame, exclude=exclude, track=track, functions=self.functions)
        return replace(made, table=frame.copy(), track=track)

    def matches(self, label: str) -> tuple[Term, ...]:
        """The terms that a label names: "s(tod)" names all its by-levels. Spaces are ignored."""
        found = self.recipe.matches(label)
        return tuple(term for term in self.terms if term.label in found)


def _as_names(names: Any) -> list[str]:
    if isinstance(names, str):
        return [names]
    if names is None or (np.iterable(names) and all(isinstance(name, str) for name in names)):
        return [] if names is None else list(names)
    raise InputError(f"exclude must be a term's label or a list of labels, not {names!r:.60}.")


def _bare(name: str) -> str:
    text = "".join(name.split()).replace("`", "").replace("'", '"')
    return "Intercept" if text in ("1", "(Intercept)") else text
