"""Contrasts and slopes, laid out for their figures."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.plot.effect_tables import Held, View, column_of, grid_of, pick
from numpyro_tpsmooth.plot.style import describe
from numpyro_tpsmooth.results.inputs import check_fit, table_of
from numpyro_tpsmooth.results.prediction import contrasts
from numpyro_tpsmooth.results.prediction.grids import Covariates
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables import is_factor

Keys = Mapping[str, Any] | None

_KEYS = ("from_state", "to_state", "variable", "parameter", "state", "predictor", "term")


class Comparison(NamedTuple):
    view: View
    keys: list[str]
    null: int
    """The value that stands for no effect."""
    label: str
    against: str = ""
    """The reference's own values, where they are the same in all its rows."""


def contrast(
    fit: Result,
    what: str,
    data: Table | None,
    reference: Table,
    scale: Any = "difference",
    *,
    x: str | None = None,
    y: str | None = None,
    keys: Keys = None,
    **options: Any,
) -> pd.DataFrame:
    """The rows of `fit.contrast` that are drawn. `excludes_null` says which are marked."""
    return contrast_view(fit, what, data, reference, scale, (x, y, keys), options).view.table


def slopes(
    fit: Result,
    what: str,
    data: Table | None = None,
    wrt: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    keys: Keys = None,
    at: Held = None,
    **options: Any,
) -> pd.DataFrame:
    """The rows of `fit.slopes` that are drawn. `excludes_null` says which are marked."""
    return slope_view(fit, what, data, wrt, at, (x, y, keys), options).view.table


def contrast_view(
    fit: Result, what: str, data: Any, reference: Any, scale: Any, picked: tuple, options: dict
) -> Comparison:
    table = contrasts.contrast(check_fit(fit), what, data, reference, scale, **options)
    label = scale.replace("_", " ") + " of averages" * (options.get("average_by") is not None)
    first, second = table_of(fit, data) if data is not None else table, table_of(fit, reference)
    read = Covariates(fit).needed(what, options.get("exclude"), options.get("terms"))
    single = {x: second[x].iloc[0] for x in read if x in second and second[x].nunique() == 1}
    own = {x: value for x, value in single.items() if x not in first or (first[x] != value).any()}
    against = f"against {describe(own)}" if own else ""
    return _laid_out(fit, table, int(scale != "difference"), label, *picked)._replace(
        against=against
    )


def slope_view(
    fit: Result, what: str, data: Any, wrt: Any, at: Held, picked: tuple, options: dict
) -> Comparison:
    (x, y, keys), averaged = picked, options.get("average_by") is not None
    if data is None and not averaged:
        covariates = Covariates(check_fit(fit))
        if what == "periodic":  # The covariate on the axis needn't be the one that goes round.
            options = {"cycle": None} | options
        data, x, y, _, options = grid_of(covariates, what, x or wrt, y, at, options)
        wrt = wrt or x
    elif at is not None:
        raise InputError("`at` makes a grid, so it goes with neither `data` nor `average_by`.")
    table = contrasts.slopes(check_fit(fit), what, data, wrt, **options)
    label = "average " * averaged + "slope" + f" in {wrt}" * (wrt is not None)
    return _laid_out(fit, table, 0, label, x, y, keys)


def _laid_out(
    fit: Result, table: pd.DataFrame, null: int, label: str, x: Any, y: Any, chosen: Keys
) -> Comparison:
    before = list(table.columns[: table.columns.get_loc("estimate")])
    keys = [name for name in before if name in _KEYS or name.startswith("axis_")]
    covariates = [name for name in before if name not in keys]
    table = _chosen_curves(table, keys, null, chosen)
    counts = table[covariates].nunique(dropna=False)
    x, y = (
        None if name is None else pick(column_of(table, name), covariates, argument)[0]
        for argument, name in (("x", x), ("y", y))
    )
    if x is None and (varied := counts[(counts > 1) & (counts.index != y)]).size:
        numeric = [name for name in varied.index if not is_factor(table, name)]
        x = varied[numeric or varied.index].idxmax()
    if y is not None and (x is None or is_factor(table, x)) and not is_factor(table, y):
        x, y = y, None
    # A factor gets panels, as does any covariate that the axes don't settle.
    y = None if y is None or is_factor(table, y) else y
    axes = [name for name in (x, y) if name is not None]
    cells = table.groupby(axes or np.zeros(len(table)), observed=True, dropna=False)
    held = [name for name in covariates if name not in axes]
    settled = [name for name in held if counts[name] > 1 and cells[name].nunique().max() == 1]
    held = [name for name in held if name not in settled]
    table = table.drop_duplicates([*before] or None).sort_values(axes, kind="stable")
    table = table.reset_index(drop=True)
    if "lower" in table:
        table["excludes_null"] = (table["lower"] > null) | (table["upper"] < null)
    if y is not None:
        fitted = Covariates(fit)
        known = x in fitted.frame and y in fitted.frame
        table["near_data"] = fitted.near_data(table, x, y, axes) if known else True
    discrete = x is None or is_factor(table, x) or (y is None and counts[x] <= 3)
    return Comparison(View(table, x, discrete, y, held), keys, null, label)


def _chosen_curves(table: pd.DataFrame, keys: list[str], null: int, chosen: Keys) -> pd.DataFrame:
    """By default, those that can differ from no effect, less the probabilities of staying."""
    if not isinstance(chosen, Mapping | None):
        raise InputError(
            f"`keys` must map keys to values, as in {{'state': 1}}, not {chosen!r:.60}."
        )
    for name, values in (chosen or {}).items():
        pick(name, keys, "keys")
        table = table[table[name].isin(pick(values, table[name].unique().tolist(), name))]
    ends = table[[name for name in ("estimate", "lower", "upper") if name in table]]
    moves = ((ends - null).abs() > 0).any(axis=1)
    if "to_state" in keys and "to_state" not in (chosen or {}):
        moves &= table["from_state"] != table["to_state"]
    if keys:
        moves = moves.groupby([table[name] for name in keys]).transform("any")
    return table[moves] if keys and moves.any() else table
