"""Grids of covariates for figures, laid over the fitted table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.recipes import FactorMargin, TermRecipe
from numpyro_tpsmooth.formula.sites import Group
from numpyro_tpsmooth.formula.syntax import DWELL
from numpyro_tpsmooth.results.inputs import with_columns
from numpyro_tpsmooth.results.prediction.covariates import (
    column_names,
    leaves_of,
    max_dwell_of,
    named_terms,
    variables_of,
    with_lags,
)
from numpyro_tpsmooth.results.prediction.predict import scope_of
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.tables import is_factor, labels, numbers

_NEAR = 0.1
"""How far a surface is shown from the nearest fitted row, as a share of each axis."""


class Effect(NamedTuple):
    """A term, and the columns against which it is drawn."""

    predictors: tuple[str, ...]
    label: str
    numeric: list[str]
    factors: list[str]
    held: dict[str, Any]
    """Values of a `by` at which the term is its plain smooth."""
    rows: np.ndarray
    """The fitted rows in which it isn't zero."""


@dataclass(frozen=True, eq=False)
class Covariates:
    fit: Result
    groups: Sequence[Group] | None = None
    """The predictors whose table is meant. The default is all."""

    @cached_property
    def frame(self) -> pd.DataFrame:
        predictors = self.fit._predictors
        groups = predictors.groups if self.groups is None else self.groups
        variables = variables_of(predictors.recipes, groups, set())
        frame = with_lags(predictors.track, predictors.table(groups), variables)
        if (count := max_dwell_of(predictors)) is not None:
            # Any dwell may come with any row, and a regular order could keep step with the hour.
            values = np.random.default_rng(0).permutation(max(len(frame), count))[: len(frame)]
            frame = with_columns(frame, {DWELL: values % count + 1})
        # An effort of zero on a day without a survey is no part of the covariate's range.
        for design in (x for x in self.fit._predictors.designs.values() if x.blank.any()):
            frame = with_columns(frame, {x: frame[x].mask(design.blank) for x in design.covariates})
        return frame

    def needed(self, what: str, exclude: Any = (), terms: Any = None) -> list[str]:
        """Those that a prediction reads."""
        return column_names(
            variables_of(self.fit._predictors.recipes, *scope_of(self.fit, what, exclude, terms))
        )

    def cyclic(self, what: str) -> list[str]:
        """Those that have a period, in the formulas that a prediction reads."""
        recipes, groups = self.fit._predictors.recipes, self.fit._scope(what, ()).groups
        return [name for group in groups for name in recipes[group.formula].periods]

    def is_factor(self, name: str) -> bool:
        """Integers are labels too, where a formula takes them so."""
        margins = (m for term in self._terms for m in (*term.margins, term.by))
        texts = [x for m in margins if isinstance(m, FactorMargin) for x in m.variables]
        as_label = {name, f"`{name}`", *(f"{f}({name})" for f in ("factor", "C", "as.factor"))}
        if is_factor(self.frame, name) or as_label.intersection(texts):
            return True
        return name in self._columns(texts) and self.frame[name].nunique() <= 30

    def span(self, name: str, points: int) -> pd.Series:
        """A factor's levels, or even steps over a covariate's range or period."""
        column = self.frame[name]
        if self.is_factor(name):
            return self.combinations([name], np.arange(len(column)))[name]
        if name == DWELL and (count := max_dwell_of(self.fit._predictors)) is not None:
            return pd.Series(np.arange(1, count + 1), name=name)
        values = numbers(self.frame, name, allow_missing=True)
        periods = (recipe.periods.get(name) for recipe in self.fit._predictors.recipes.values())
        low, high = next(filter(None, periods), (np.nanmin(values), np.nanmax(values)))
        return self._like(name, np.linspace(low, high, points))

    def typical(self, name: str) -> Any:
        """The median, or the commonest level."""
        if self.is_factor(name):
            return self.frame[name].mode().iloc[0]
        middle = np.nanmedian(numbers(self.frame, name, allow_missing=True))
        return self._like(name, np.array([middle])).iloc[0]

    def combinations(self, names: Sequence[str], rows: np.ndarray) -> pd.DataFrame:
        """Those of some factors' levels that occur in these rows, in order."""
        table = self.frame[list(names)].iloc[rows].dropna().drop_duplicates()
        codes = [labels(table.astype("category"), name)[0] for name in reversed(names)]
        return table.iloc[np.lexsort(codes)].reset_index(drop=True)

    def grid(self, spans: Sequence[pd.DataFrame], held: Mapping[str, Any]) -> pd.DataFrame:
        """Every combination of the spans' rows and of the values held. The first runs fastest."""
        result = spans[0]
        singles = [self._given(name, values).to_frame(name) for name, values in held.items()]
        for span in (*spans[1:], *singles):
            result = span.merge(result, how="cross")
        return result

    def near_data(self, table: pd.DataFrame, x: str, y: str, columns: Sequence[str]) -> np.ndarray:
        """Which of a table's rows lie near a fitted one. `columns` are its names for x and y."""
        from scipy.spatial import KDTree

        fitted = np.column_stack([numbers(self.frame, name, allow_missing=True) for name in (x, y)])
        fitted = fitted[~np.isnan(fitted).any(axis=1)]
        points = np.column_stack([numbers(table, name) for name in columns])
        scale = np.ptp(points, axis=0)
        cells = np.unique(np.round(200 * (fitted - points[0]) / scale) @ [1, 1j]) / 200
        tree = KDTree(np.column_stack([cells.real, cells.imag]))
        # Six seasons, say, leave wider gaps, which are no reason to cut up the surface.
        reach = max(_NEAR, *(0.75 / len(np.unique(own)) for own in fitted.T))
        return tree.query((points - points[0]) / scale)[0] <= reach

    def random_terms(self, named: Sequence[str]) -> list[str]:
        """The random effects whose groups aren't among the columns named."""
        return [
            term.label
            for term in self._terms
            for margin in term.margins
            if isinstance(margin, FactorMargin) and margin.random
            if not set(self._columns(margin.variables)) <= set(named)
        ]

    def effects(self, terms: Any = None) -> list[Effect]:
        """Of the terms that a user names, or of all."""
        wanted = None if terms is None else named_terms(self.fit._predictors, terms, "terms")
        result = []
        for group in self.fit._predictors.groups:
            design = self.fit._predictors.designs[group.formula]
            for recipe, term in zip(design.recipe.terms, design.terms, strict=True):
                names = self._columns([x for margin in recipe.margins for x in margin.variables])
                if not names or (wanted is not None and term.label not in wanted):
                    continue
                weight = np.ones(design.rows) if term.matrix.weight is None else term.matrix.weight
                if len(weight) > design.rows:
                    weight = weight.reshape(-1, design.rows)[
                        self.frame[DWELL] - 1, range(design.rows)
                    ]
                by = [] if recipe.by is None else self._columns(recipe.by.variables)
                row = np.argmin(np.abs(weight - 1) + design.undefined)
                held = {name: self.frame[name].iloc[row] for name in by if name not in names}
                if not isinstance(recipe.by, FactorMargin | None) and len(held) == 1:
                    held = dict.fromkeys(held, 1.0) if by == [*recipe.by.variables] else held
                factors = [name for name in names if self.is_factor(name)]
                numeric = [name for name in names if name not in factors]
                rows = np.flatnonzero(weight)
                result.append(Effect(group.labels, term.label, numeric, factors, held, rows))
        return result

    @property
    def _terms(self) -> list[TermRecipe]:
        return [term for recipe in self.fit._predictors.recipes.values() for term in recipe.terms]

    def _columns(self, variables: Sequence[str]) -> list[str]:
        return [name for name in column_names(leaves_of(variables)) if name in self.frame]

    def _like(self, name: str, values: np.ndarray) -> pd.Series:
        column = self.frame[name]
        if column.dtype.kind != "M":
            return pd.Series(values, name=name)
        stamps = pd.to_datetime(np.round(values * 86400e3), unit="ms", utc=True)
        return pd.Series(stamps.tz_convert(column.dt.tz), name=name)

    def _given(self, name: str, values: Any) -> pd.Series:
        column = pd.Series(list(values) if pd.api.types.is_list_like(values) else [values])
        if not len(column):
            raise InputError(f"`at` has no value for {name!r}. Give one, or leave it out.")
        column = column.drop_duplicates()
        return column.astype("category") if self.is_factor(name) else column
