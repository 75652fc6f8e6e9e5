"""Predictions on grids over the fitted covariates."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.results.fit import Fit
from numpyro_tpsmooth.results.inputs import check_fit, states_of
from numpyro_tpsmooth.results.prediction.grids import Covariates, Effect
from numpyro_tpsmooth.results.prediction.predict import predict
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Names, State
from numpyro_tpsmooth.tables import spelling

Held = Mapping[str, Any] | None
Pairs = tuple[State, State] | Sequence[tuple[State, State]]

_CURVE_POINTS, _SURFACE_POINTS = 121, 49


class View(NamedTuple):
    """A prediction, and the parts that its columns play in a figure."""

    table: pd.DataFrame
    x: str | None
    discrete: bool
    """Whether `x` is a factor."""
    y: str | None
    """The second axis of a surface."""
    held: list[str]
    groups: Sequence[str] = ()
    """Factors with a curve for each level."""


def transitions(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    pairs: Pairs | None = None,
    at: Held = None,
    **options: Any,
) -> pd.DataFrame:
    """`predict("transitions")` on the figure's grid."""
    return transition_view(fit, x, y, pairs, at, options).table


def stationary(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    states: State | Sequence[State] | None = None,
    at: Held = None,
    **options: Any,
) -> pd.DataFrame:
    """`predict("stationary")` on the figure's grid."""
    return state_view(fit, "stationary", x, y, states, at, options).table


def periodic(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    states: State | Sequence[State] | None = None,
    at: Held = None,
    **options: Any,
) -> pd.DataFrame:
    """`predict("periodic")` on the figure's grid."""
    return state_view(fit, "periodic", x, y, states, at, options).table


def observations(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    parameters: Names | None = None,
    states: State | Sequence[State] | None = None,
    at: Held = None,
    **options: Any,
) -> pd.DataFrame:
    """`predict("observations")` on the figure's grid."""
    return observation_view(fit, x, y, parameters, states, at, options).table


def terms(
    fit: Result, terms: Names | None = None, *, predictors: Names | None = None, **options: Any
) -> pd.DataFrame:
    """`predict("terms")`, each term on its own grid. Other terms' covariates are missing there."""
    tables = [view.table for view in term_views(fit, terms, predictors, options)]
    table = pd.concat(tables, ignore_index=True)
    last = [
        x for x in ("predictor", "term", "estimate", "lower", "upper", "near_data") if x in table
    ]
    return table[[*table.columns.difference(last, sort=False), *last]]


def transition_view(
    fit: Result, x: Any, y: Any, pairs: Pairs | None, at: Held, options: dict
) -> View:
    states = states_of(fit)
    if len(states) <= 1:
        raise InputError("One state has no transitions. Try plot.terms or plot.observations.")
    every = [(i, j) for i in states for j in states]
    forbidden = fit.model.forbidden if isinstance(fit, Fit) else ()
    changes = [(i, j) for i, j in every if i != j and (i, j) not in forbidden]
    chosen = pick(changes if pairs is None else pairs, every, "pairs")
    view = _view(fit, "transitions", x, y, at, options)
    if pairs is None:
        moving = set(view.table[_moves(view, ["from_state", "to_state"])]["from_state"])
        chosen = [pair for pair in chosen if pair[0] in moving] or chosen
    return _only(
        view, pd.MultiIndex.from_frame(view.table[["from_state", "to_state"]]).isin(chosen)
    )


def state_view(
    fit: Result,
    what: str,
    x: Any,
    y: Any,
    states: State | Sequence[State] | None,
    at: Held,
    options: dict,
) -> View:
    chosen = pick(states, states_of(fit), "states")
    if what == "periodic":
        x = x or options.get("cycle") or next(iter(Covariates(fit).cyclic(what)), None)
    view = _view(fit, what, x, y, at, options)
    return _only(view, view.table["state"].isin(chosen))


def observation_view(
    fit: Result,
    x: Any,
    y: Any,
    parameters: Names | None,
    states: State | Sequence[State] | None,
    at: Held,
    options: dict,
) -> View:
    if not isinstance(check_fit(fit), Fit):
        raise InputError(
            "A NumPyro model names its own parameters. Draw them from predict(name, grid), or use "
            "plot.terms."
        )
    chosen = pick(states, states_of(fit), "states")
    view = _view(fit, "observations", x, y, at, options)
    view = _only(view, view.table["state"].isin(chosen))
    table = view.table
    names = table["variable"] + "." + table["parameter"]
    if parameters is None:
        parameters = list(names[_moves(view, ["variable", "parameter", "state"])].unique()) or None
    return _only(view, names.isin(pick(parameters, list(names.unique()), "parameters")))


def term_views(
    fit: Result, terms: Names | None, predictors: Names | None, options: dict
) -> list[View]:
    """One for each predictor's term."""
    covariates = Covariates(check_fit(fit))
    effects = covariates.effects(terms)
    if not effects:
        raise InputError("There is no term with a covariate to draw. See fit.summary().")
    known = list(dict.fromkeys(label for effect in effects for label in effect.predictors))
    chosen, views = pick(predictors, known, "predictors"), []
    for effect in (e for e in effects if set(e.predictors) & set(chosen)):
        view = _term_view(covariates, effect, options)
        own = (label for label in effect.predictors if label in chosen)
        views += [_only(view, view.table["predictor"] == label) for label in own]
    return views


def pick(given: Any, known: Sequence[Any], argument: str) -> list[Any]:
    """One of the known things, a list of them, or for None all."""
    if given is None:
        return list(known)
    single = not pd.api.types.is_list_like(given) or (isinstance(given, tuple) and given in known)
    chosen = [given] if single else [tuple(x) if isinstance(x, list) else x for x in given]
    chosen = [spelling(one, known) for one in chosen] if argument == "variables" else chosen
    if not chosen or any(one not in known for one in chosen):
        raise InputError(f"`{argument}` can't be {given!r:.60}. Choose from {list(known)!r:.400}.")
    return list(dict.fromkeys(chosen))


def _spelt(name: Any, frame: pd.DataFrame) -> Any:
    """A lag as a formula may have it, "lag(y)", in the spelling of its column, "lag(y, 1)"."""
    lag = isinstance(name, str) and re.fullmatch(r"lag\((.+?)(?:, *(\d+))?\)", name)
    return spelling(f"lag({lag[1]}, {lag[2] or 1})" if lag else name, frame.columns)


def _view(fit: Result, what: str, x: Any, y: Any, at: Held, options: dict) -> View:
    covariates = Covariates(fit)
    grid, x, y, held, options = grid_of(covariates, what, x, y, at, options)
    what = "stationary" if what == "periodic" and "cycle" not in options else what
    return _predicted(covariates, what, grid, x, y, held, options)


def grid_of(
    covariates: Covariates, what: str, x: Any, y: Any, at: Held, options: dict
) -> tuple[pd.DataFrame, Any, Any, list[str], dict]:
    """The grid, its two axes, the covariates that are held, and the options for `predict`."""
    if not isinstance(at, Mapping | None):
        raise InputError(f"`at` must map covariates to values, as in {{'x': 1}}, not {at!r:.60}.")
    held = dict(at or {})
    x, y = _spelt(x, covariates.frame), _spelt(y, covariates.frame)
    held = {_spelt(name, covariates.frame): value for name, value in held.items()}
    named = [name for name in (x, y, *held) if name is not None]
    options = {"exclude": covariates.random_terms(named)} | options
    needed = covariates.needed(what, options["exclude"], options.get("terms"))
    for name in named:
        if name not in needed:
            raise InputError(f"{name!r} plays no part in {what!r}, whose covariates are {needed}.")
    if len(set(named)) < len(named):
        raise InputError(f"A covariate can be on one axis or in `at`, but {named} has one twice.")
    free = sorted((name for name in needed if name not in named), key=covariates.is_factor)
    x = next(iter(free), None) if x is None else x
    if y is not None and x is not None and covariates.is_factor(x) and not covariates.is_factor(y):
        x, y = y, x
    if y is not None and (x is None or covariates.is_factor(y)):
        x, held = (y, held) if x is None else (x, {y: covariates.span(y, 0)} | held)
        y = None
    held |= {name: covariates.typical(name) for name in free if name not in (x, y)}
    if what == "periodic" and needed:
        options = {"cycle": x} | options
    points = _CURVE_POINTS if y is None else _SURFACE_POINTS
    spans = [covariates.span(name, points).to_frame() for name in (x, y) if name is not None]
    spans = spans or [pd.DataFrame(index=[0])]
    return covariates.grid(spans, held), x, y, list(held), options


def _term_view(covariates: Covariates, effect: Effect, options: dict) -> View:
    axes, factors = effect.numeric[:2], effect.factors
    others = effect.numeric[2:] + (factors if len(axes) == 2 else [])
    held = effect.held | {name: covariates.typical(name) for name in others}
    points = _SURFACE_POINTS if len(axes) == 2 else _CURVE_POINTS
    spans = [covariates.span(name, points).to_frame() for name in axes]
    factors = [name for name in factors if name not in held]
    spans += [covariates.combinations(factors, effect.rows)] if factors else []
    options = ({"level": None} if axes and factors else {}) | options
    grid = covariates.grid(spans, held)
    x, y = (*axes, None)[:2] if axes else (factors[0], None)
    view = _predicted(
        covariates, "terms", grid, x, y, list(held), options | {"terms": effect.label}
    )
    return view._replace(groups=[column_of(view.table, name) for name in factors])


def _predicted(
    covariates: Covariates,
    what: str,
    grid: pd.DataFrame,
    x: str | None,
    y: str | None,
    held: list[str],
    options: dict,
) -> View:
    options = options if y is None else {"level": None} | options
    table = predict(covariates.fit, what, grid, **options)
    held = [column_of(table, name) for name in held]
    if x is None:
        return View(table, None, True, None, held)
    if y is None:
        return View(table, column_of(table, x), covariates.is_factor(x), None, held)
    axes = column_of(table, x), column_of(table, y)
    table["near_data"] = covariates.near_data(table, x, y, axes)
    return View(table, axes[0], False, axes[1], held)


def column_of(table: pd.DataFrame, name: str) -> str:
    """`predict` renames a covariate that has the name of a key."""
    return f"{name}_covariate" if f"{name}_covariate" in table else name


def _moves(view: View, keys: list[str]) -> pd.Series:
    """Whether each row's curve changes over the grid."""
    curves = view.table.groupby(keys, sort=False)["estimate"]
    high, low = curves.transform("max"), curves.transform("min")
    return high - low > 1e-12 * high.abs()


def _only(view: View, rows: Any) -> View:
    return view._replace(table=view.table[rows].reset_index(drop=True))
