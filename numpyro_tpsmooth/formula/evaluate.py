"""Terms' matrices on one table. What several terms share is computed, and held, once."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.formula.functions import crossed
from numpyro_tpsmooth.formula.limits import SMALLER_BASIS
from numpyro_tpsmooth.formula.matrix import Margin, TermMatrix
from numpyro_tpsmooth.formula.outline import naming
from numpyro_tpsmooth.formula.recipes import (
    FactorMargin,
    MarginRecipe,
    NumberMargin,
    SplineMargin,
    TermRecipe,
)
from numpyro_tpsmooth.formula.syntax import label
from numpyro_tpsmooth.formula.variables import Reader
from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.splines.basis import Basis, Sample

_FEW = 0.25
"""Below this share of the rows, distinct values are worth a table and an index."""


class Points(NamedTuple):
    sample: Sample
    lookup: np.ndarray | None
    """Each row's point, or None where the points are the rows."""


def tabulate(columns: list[np.ndarray], counts: np.ndarray) -> Points:
    """Covariates as a sample, in which each row stands for `counts` of the data."""
    index = np.zeros(len(counts), dtype=np.intp)
    for column in columns:
        codes, values = pd.factorize(column, sort=True)
        index = pd.factorize(index * len(values) + codes, sort=True)[0] if index.any() else codes
        if len(values) == len(column) and index is codes:
            break  # no ties are left for later columns to settle
    points = np.stack(columns, axis=1)
    distinct = np.empty((index.max() + 1, len(columns)))
    distinct[index] = points
    if len(distinct) > _FEW * len(points):
        return Points(Sample(points, counts, distinct), None)
    return Points(Sample(distinct, np.bincount(index, counts), distinct), index)


def _identity(size: int) -> np.ndarray:
    """A large one is a view that takes no memory, so a model too large to fit can be refused."""
    if size <= 1000:
        return np.eye(size)
    return np.lib.stride_tricks.sliding_window_view(np.eye(1, 2 * size - 1, size - 1)[0], size)[
        ::-1
    ]


def _check_product(factors: list[np.ndarray]) -> None:
    """Finite variables can still overflow together, or with a basis."""
    if math.prod(float(np.abs(values).max()) for values in factors) > 1e300:
        raise InputError("its values are too large to compute with. Rescale its covariates.")


class Evaluator:
    """Turns recipes into matrices. `basis_values` holds each basis at its variables' points."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.counts = 1.0 - reader.undefined
        self.basis_values: dict[tuple[Basis, tuple[str, ...]], np.ndarray] = {}
        self._points: dict[tuple[str, ...], Points] = {}
        self._margins: dict[object, Margin] = {}
        self._codes: dict[Hashable, tuple[np.ndarray, np.ndarray | None]] = {}
        self._zeros = np.zeros(reader.rows, dtype=np.intp)

    def points(self, variables: tuple[str, ...]) -> Points:
        if variables not in self._points:
            columns = [self.reader.numbers(text) for text in variables]
            self._points[variables] = tabulate(columns, self.counts)
        return self._points[variables]

    def matrix(self, term: TermRecipe) -> TermMatrix:
        with naming(term.label):
            margins = tuple(map(self.margin, term.margins))
            seen = [self._groups(m)[1] for m in term.margins if isinstance(m, FactorMargin)]
            weights = [mask for mask in seen if mask is not None]
            if isinstance(term.by, FactorMargin):
                weights.append(self._groups(term.by)[0] == term.by_level)
            elif term.by is not None:
                weights.append(self.reader.numbers(term.by.variables[0]))
            pairs = zip(margins, term.margins, strict=True)
            _check_product(
                [m.values for m, kind in pairs if isinstance(kind, NumberMargin)] + weights
            )
        weight = np.prod(weights, axis=0, dtype=float) if weights else None
        return TermMatrix(margins, weight, term.transform)

    def zero(self, term: TermRecipe) -> TermMatrix:
        """A term's columns with nothing in them, for which no covariate is needed."""
        margins = tuple(Margin(np.zeros((1, m.width)), self._zeros) for m in term.margins)
        return TermMatrix(margins, None, term.transform)

    def margin(self, recipe: MarginRecipe) -> Margin:
        key: object = recipe
        if isinstance(recipe, SplineMargin):
            key = recipe.basis, recipe.variables, recipe.transform.tobytes()
        if key not in self._margins:
            self._margins[key] = self._margin(recipe)
        return self._margins[key]

    def _margin(self, recipe: MarginRecipe) -> Margin:
        if isinstance(recipe, FactorMargin):
            contrasts = _identity(len(recipe.levels))[:, int(recipe.reduced) :]
            return Margin(contrasts, self._groups(recipe)[0], grouping=True)
        if isinstance(recipe, NumberMargin):
            return self._numbers(recipe)
        sample, index = self.points(recipe.variables)
        key = recipe.basis, recipe.variables
        width = recipe.width + (0 if key in self.basis_values else len(recipe.transform))
        needed = 8 * len(sample.points) * width
        check_memory(f"the basis at {len(sample.points):,} values", needed, SMALLER_BASIS)
        if key not in self.basis_values:
            with np.errstate(over="ignore", invalid="ignore"):
                self.basis_values[key] = recipe.basis.at(sample.points)
            if not np.isfinite(self.basis_values[key].sum()):
                raise InputError("a covariate is too far from the fitted data. Check its units.")
        return Margin(self.basis_values[key] @ recipe.transform, index)

    def _numbers(self, recipe: NumberMargin) -> Margin:
        if not recipe.variables:
            return Margin(np.ones((1, 1)), self._zeros)
        values = self.reader.matrix(recipe.variables[0])
        if values.shape[1] != recipe.width:
            raise InputError(
                f"it has {values.shape[1]} columns, but had {recipe.width} when fitted."
            )
        if recipe.width > 1:
            return Margin(values)
        sample, index = self.points(recipe.variables)
        return Margin(sample.points, index)

    def _groups(self, recipe: FactorMargin) -> tuple[np.ndarray, np.ndarray | None]:
        """Each row's level, and which rows have a known one if some don't."""
        key = recipe.variables, recipe.levels
        if key not in self._codes:
            found = crossed([self.reader.factor(text) for text in recipe.variables])
            position = {level: code for code, level in enumerate(recipe.levels)}
            codes = np.array([position.get(level, -1) for level in found.levels])[found.codes]
            self._codes[key] = np.maximum(codes, 0), (None if codes.min() >= 0 else codes >= 0)
            if codes.min() < 0 and recipe.random:
                warn(
                    f"{self._unseen(recipe, codes >= 0)} Its random effects are taken as zero, "
                    "which gives the population's curve."
                )
        codes, seen = self._codes[key]
        if seen is not None and not recipe.random:
            known = [level[0] for level in recipe.levels]
            raise InputError(f"{self._unseen(recipe, seen)} Use one of {known!r:.300}.")
        return codes, seen

    def _unseen(self, recipe: FactorMargin, seen: np.ndarray) -> str:
        factors = [self.reader.factor(text) for text in recipe.variables]
        level = ":".join(repr(factor.levels[factor.codes[seen.argmin()]]) for factor in factors)
        return (
            f"{':'.join(map(label, recipe.variables))} has a level that was not in the fitted "
            f"data, {level} ({self.reader.where(~seen)})."
        )
