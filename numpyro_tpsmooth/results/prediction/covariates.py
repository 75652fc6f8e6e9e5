"""The covariates that a prediction reads, and the fitted formulas on them."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, ModelWarning
from numpyro_tpsmooth.formula.designs import Design, Recipe
from numpyro_tpsmooth.formula.dwell import MAX_DWELL
from numpyro_tpsmooth.formula.lags import Lag, as_lag, find_lags, find_sources, leaves
from numpyro_tpsmooth.formula.sites import Group, Regression
from numpyro_tpsmooth.formula.syntax import DWELL, Name, Node, parse
from numpyro_tpsmooth.results.predictors import Predictors

EVERY_DWELL = "every dwell()"
"""Among the `excluded`, this says that a result sums over `dwell()`, which is then no covariate."""


def term_labels(recipe: Recipe) -> list[str]:
    """Offsets too."""
    return [term.label for term in recipe.terms] + [f"offset({text})" for text in recipe.offsets]


def named_terms(predictors: Predictors, names: Any, argument: str) -> set[str]:
    """The labels, in any of the model's formulas, that a user's names stand for."""
    names = [names] if isinstance(names, str) else [] if names is None else names
    if not np.iterable(names) or not all(isinstance(name, str) for name in names):
        raise InputError(f"`{argument}` takes a term's label or a list of them, not {names!r:.60}.")
    recipes, found = predictors.recipes.values(), set()
    for name in names:
        if not (own := [label for recipe in recipes for label in recipe.matches(name)]):
            known = list(dict.fromkeys(x for recipe in recipes for x in term_labels(recipe)))
            raise InputError(f"`{argument}` names {name!r}, but the terms are {known}.")
        found.update(own)
    return found


def variables_of(
    recipes: Mapping[str, Recipe], groups: Iterable[Group], excluded: set[str]
) -> list[Node]:
    """What the groups' formulas compute from a table, less the names that are constants."""
    nodes: list[Node] = []
    for recipe in (recipes[group.formula] for group in groups):
        texts = [x for term in recipe.terms if term.label not in excluded for x in term.variables]
        texts += [text for text in recipe.offsets if f"offset({text})" not in excluded]
        read = leaves_of(texts)
        nodes += [x for x in read if not (isinstance(x, Name) and x.name in recipe.learned)]
    return [x for x in dict.fromkeys(nodes) if not (EVERY_DWELL in excluded and x == Name(DWELL))]


def leaves_of(texts: Iterable[str]) -> list[Node]:
    """The names and lags in some variables."""
    return [leaf for text in texts for leaf in leaves(parse(text))]


def column_names(variables: Iterable[Node]) -> list[str]:
    """A lag counts as a column of its own, such as "lag(y, 1)"."""
    names = (x.name if isinstance(x, Name) else _lag_name(as_lag(x)) for x in variables)  # type: ignore[arg-type]
    return list(dict.fromkeys(names))


def with_lags(
    track: str | Sequence[str] | None, frame: pd.DataFrame, variables: Sequence[Node]
) -> pd.DataFrame:
    """The table with a column for each lag, so that every row stands by itself."""
    columns = {}
    for lag in find_lags(variables):
        undefined, _, sources = find_sources(frame, [lag], track)
        name, rows = sources[lag]
        columns[_lag_name(lag)] = frame[name].iloc[rows].where(~undefined).array
    return frame.assign(**columns) if columns else frame


def max_dwell_of(predictors: Predictors) -> int | None:
    """None unless some formula has `dwell()` and a `max_dwell`."""
    found = (recipe.learned.get(MAX_DWELL) for recipe in predictors.recipes.values())
    return next(filter(None, found), None)


def with_dwell(predictors: Predictors, frame: pd.DataFrame) -> pd.DataFrame:
    """A table that doesn't give `dwell()` has each of its rows at every value."""
    if DWELL in frame.columns or (count := max_dwell_of(predictors)) is None:
        return frame
    values = np.tile(np.arange(1, count + 1), len(frame))
    return frame.iloc[np.arange(len(frame)).repeat(count)].assign(**{DWELL: values})


def regressions_at(
    predictors: Predictors, groups: Sequence[Group], frame: pd.DataFrame, excluded: set[str]
) -> list[Regression]:
    """In the table's own order. Excluded terms are zero, and their covariates aren't read."""
    if EVERY_DWELL in excluded and DWELL in frame.columns and max_dwell_of(predictors):
        raise InputError(
            f"This sums over all lengths of a stay, so the column {DWELL!r} has no say. Drop it."
        )
    designs = _designs(predictors, groups, frame, excluded)
    return [
        Regression(g.labels, designs[g.formula].terms, designs[g.formula].offset, g.positions)
        for g in groups
    ]


def blank_rows(
    predictors: Predictors, groups: Sequence[Group], frame: pd.DataFrame, excluded: set[str]
) -> np.ndarray:
    """Where `regressions_at` means nothing: the observation is missing, and a covariate too."""
    optional = predictors.optional(frame)
    gapped = [group for group in groups if np.any(optional.get(group.formula))]
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # They come twice.
        blank = [design.blank for design in _designs(predictors, gapped, frame, excluded).values()]
    return np.any([np.zeros(len(frame), bool), *blank], axis=0)


def _designs(
    predictors: Predictors, groups: Sequence[Group], frame: pd.DataFrame, excluded: set[str]
) -> dict[str, Design]:
    designs, optional = {}, predictors.optional(frame)
    for formula in dict.fromkeys(group.formula for group in groups):
        recipe = predictors.recipes[formula]
        own = [label for label in term_labels(recipe) if label in excluded]
        designs[formula] = recipe.at(
            frame,
            exclude=own,
            functions=predictors.designs[formula].functions,
            optional=optional.get(formula),
        )
    return designs


def distinct_rows(columns: Iterable[Any], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each combination of values, and each row's combination."""
    codes = np.zeros(rows, np.int64)
    for values in columns:
        own, levels = pd.factorize(values, use_na_sentinel=False)
        codes = pd.factorize(codes * len(levels) + own)[0]
    first = np.empty(codes.max() + 1, np.intp)
    first[codes[::-1]] = np.arange(rows)[::-1]
    return first, codes


def _lag_name(lag: Lag) -> str:
    return f"lag({lag[0]}, {lag[1]})"
