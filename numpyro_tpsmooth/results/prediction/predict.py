"""Tidy tables of what a fit implies at given covariates, with bands."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.estimation.limits import Reach
from numpyro_tpsmooth.formula.sites import Group
from numpyro_tpsmooth.formula.syntax import DWELL
from numpyro_tpsmooth.results.prediction import regressions
from numpyro_tpsmooth.results.prediction.averages import averaged, groups_of
from numpyro_tpsmooth.results.prediction.bands import (
    LAMBDA_UNCERTAINTY,
    Blocks,
    Curve,
    Uncertainty,
    bands,
    estimates,
    reach_of,
    widened_bands,
)
from numpyro_tpsmooth.results.prediction.covariates import (
    blank_rows,
    column_names,
    distinct_rows,
    named_terms,
    regressions_at,
    term_labels,
    variables_of,
    with_dwell,
    with_lags,
)
from numpyro_tpsmooth.results.prediction.predictions import Prediction, Rows, Scope, repeated
from numpyro_tpsmooth.results.prediction.regressions import Quantity, row_blocks
from numpyro_tpsmooth.results.predictors import Predictors
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.arguments import check_level, whole_seed
from numpyro_tpsmooth.runtime.types import Interval, Names, Posterior, Seed, Table
from numpyro_tpsmooth.tables import describe_rows

_OWNERS = {"cycle": "periodic", "period": "periodic", "step": "periodic"}
_OWNERS |= {"terms": "terms", "gap": "transitions"}


def predict(
    self: Result,
    what: str,
    data: Table | None = None,
    level: float | None = 0.95,
    *,
    cycle: str | None = None,
    period: float | None = None,
    step: float | None = None,
    gap: float | None = None,
    terms: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] = (),
    posterior: Posterior | None = None,
    interval: Interval = "equal-tailed",
    simultaneous: bool = False,
    lambda_uncertainty: bool = LAMBDA_UNCERTAINTY,
    seed: Seed = 0,
    average_by: Names | None = None,
) -> pd.DataFrame:
    """What the model implies at each row's covariates, with bands.

    Parameters
    ----------
    what
        With the keys that it adds to the table:

        - "transitions" (`from_state`, `to_state`): transition probabilities.
        - "stationary" (`state`): the stationary distribution, with the covariates held still.
        - "periodic" (`state`): the periodically stationary distribution, as `cycle` goes round and
          the other covariates are held.
        - "observations" (`variable`, `parameter`, `state`): the families' parameters.
        - "terms" (`predictor`, `term`): each term's own effect on the link scale. They add up to
          the predictor, less any offset.
        - "rates" (`from_state`, `to_state`): transition rates, for a model with `time`.
        - "initial" (`state`): the initial distribution of a track that begins with that row. By
          default, for each fitted track's first row, in the table's order.
        - "mean" (`variable`): each observation's expected value given the earlier rows, for which
          `data` needs the observations too. Of an angle it is the mean direction, and of labels
          each one's probability.

        The result of `efs` takes "terms", and the name of a predictor or of a deterministic or
        latent site, whose axes beyond the rows give the keys `axis_1`, `axis_2` and so on. With
        one hidden chain it takes "transitions", "stationary", "periodic" and "mean" too.
    data
        A table with the covariates that `what` needs. The default is the fitted table, or one row
        if none is needed. A column named like "lag(y, 1)" is taken as that lag.
    level
        Of the bands. None gives the estimates alone, and is much quicker.
    cycle
        For "periodic", the covariate that goes round. It may be left out if only one is cyclic.
    period, step
        For "periodic", the length of the cycle and the covariate's change from one row to the next
        (with `time`, in one unit of time). They default to those of the knots and the fitted table,
        whatever the spacing of `data`.
    gap
        For "transitions" in a model with `time`, the time that passes. The default is one unit.
    terms
        For "terms", the labels of those that are wanted. The default is all of every formula.
    exclude
        Labels of terms to take as zero, such as random effects. Their covariates aren't needed.
    posterior
        Draws from `sample` or `laplace`, to take the bands from. `estimate` is still at the mode.
    interval
        "equal-tailed", or "hdi" for the shortest.
    simultaneous
        Make each band hold its whole curve, over all rows of `data`, with probability `level`.
    lambda_uncertainty
        Allow for the uncertainty of the lambdas. It has no effect with `posterior`.
    seed
        For the draws behind Laplace bands that have no closed form.
    average_by
        Columns of `data`, which needn't be covariates. The result is the mean over the rows that
        share their values, taken within each draw, with those columns in place of the covariates.
        `[]` takes all rows. It differs from `exclude`, which gives a typical group's value.

    Returns
    -------
    DataFrame
        The covariates, the keys, `estimate`, `lower` and `upper`. Each row of `data` gives adjacent
        rows, one for each combination of keys. An angle's band is an arc about its estimate, so
        an end may lie beyond pi. What the data don't determine has a band over its whole range,
        and what lies on a boundary has a one-sided one.
    """
    uncertainty = uncertainty_of(
        self, level, posterior, interval, simultaneous, lambda_uncertainty, seed
    )
    prediction = prediction_of(
        self, what, data, exclude, cycle=cycle, period=period, step=step, gap=gap, terms=terms
    )
    if average_by is not None:
        prediction = over_table(self, prediction, data)
        prediction = averaged(prediction, *groups_of(self, prediction, data, average_by))
    return answer(self, prediction, uncertainty)


def answer(fit: Result, prediction: Prediction, uncertainty: Uncertainty | None) -> pd.DataFrame:
    """The tidy table."""
    frame, _, shown, defined, _ = prediction.rows
    blocks, places = prediction.split(defined)
    uncertainty = uncertainty and replace(uncertainty, count=prediction.draws)
    results, reach = evaluate(fit, prediction.curves, blocks, places.max() + 1, uncertainty)
    warn_of_undetermined(reach.undetermined[:, places])
    _warn_of_no_ratio(prediction.curves, results["estimate"])
    cells = np.full(len(frame), -1)
    cells[defined] = places
    return tidy(frame[shown], prediction, results, cells)


def over_table(fit: Result, prediction: Prediction, data: Table | None) -> Prediction:
    """With all the fitted rows, where one stands for them as it reads none of their columns."""
    rows, predictors = prediction.rows, fit._predictors
    if data is None and rows.needed == [DWELL]:
        return repeated(prediction, with_dwell(predictors, predictors.frame))
    if data is None and not rows.needed and len(rows.frame) == 1:
        return repeated(prediction, predictors.frame)
    return prediction


def scope_of(fit: Result, what: str, exclude: Any = (), terms: Any = None) -> Scope:
    if isinstance(what, str) and what == "terms":
        return term_scope(fit._predictors, terms, exclude)
    return fit._scope(what, exclude)


def prediction_of(
    fit: Result, what: str, data: Table | None, exclude: Any = (), **options: Any
) -> Prediction:
    scope = scope_of(fit, what, exclude, options.get("terms"))
    for name, value in options.items():
        if name not in _OWNERS:
            raise InputError(f"There is no option `{name}` here. See the arguments of predict().")
        if value is not None and what != _OWNERS[name]:
            raise InputError(f"`{name}` is for {_OWNERS[name]!r}, and means nothing for {what!r}.")
    if what != "terms":
        return fit._prediction(what, data, scope, **options)
    rows = rows_of(fit, scope, data)
    quantity, parts = regressions.terms(rows.regressions, scope.excluded)
    return row_by_row(quantity, rows._replace(regressions=parts))


def rows_of(
    fit: Result,
    scope: Scope,
    data: Table | None,
    also: str | None = None,
    *,
    every_row: bool = False,
) -> Rows:
    """`also` is a column to show, whether or not it is needed."""
    predictors, (groups, excluded) = fit._predictors, scope
    variables = variables_of(predictors.recipes, groups, excluded)
    shown = needed = column_names(variables)
    frame = predictors.table(groups) if data is None else predictors.read(data)
    frame = with_lags(predictors.track, frame, variables)
    if data is not None:
        others = column_names(variables_of(predictors.recipes, predictors.groups, set()))
        shown = [name for name in frame.columns if name in needed or name in others]
    shown = [*shown, also] if also is not None and also not in shown and also in frame else shown
    if data is None and not shown and not every_row:
        frame = frame.iloc[:1]
    if DWELL in needed and DWELL not in frame.columns:
        frame = with_dwell(
            predictors, frame.iloc[:1] if data is None and shown == [DWELL] else frame
        )
        shown = list(dict.fromkeys([*shown, DWELL]))
    _check_groups(predictors, groups, frame, needed, excluded)
    found = regressions_at(predictors, groups, frame, excluded)
    defined = _defined_rows(frame, needed, blank_rows(predictors, groups, frame, excluded))
    return Rows(frame, needed, shown, defined, found)


def row_by_row(quantity: Quantity, rows: Rows) -> Prediction:
    def split(which: np.ndarray) -> tuple[Blocks, np.ndarray]:
        first, places = distinct_rows((rows.frame[x].iloc[which] for x in rows.needed), len(which))
        return row_blocks(quantity, rows.regressions, which[first]), places

    return Prediction(rows, quantity.key_names, quantity.curves, split)


def _check_groups(
    predictors: Predictors,
    groups: Sequence[Group],
    frame: pd.DataFrame,
    needed: list[str],
    excluded: set[str],
) -> None:
    """A grid that lacks a random effect's group is most often meant for a typical group."""
    terms = [term for group in groups for term in predictors.designs[group.formula].terms]
    terms = [term for term in terms if term.label not in excluded]
    fixed = {name for term in terms if not term.random for name in term.covariates}
    for term in (term for term in terms if term.random):
        for name in term.covariates:
            if name in needed and name not in fixed and name not in frame.columns:
                raise InputError(
                    f"In {term.label}: The table has no column {name!r}. Its columns are "
                    f"{list(frame.columns)!r:.200}. Add it, or leave this random effect out with "
                    f"exclude={term.label!r}."
                )


def uncertainty_of(
    fit: Result,
    level: float | None,
    posterior: Posterior | None = None,
    interval: Interval = "equal-tailed",
    simultaneous: bool = False,
    lambda_uncertainty: bool = LAMBDA_UNCERTAINTY,
    seed: Seed = 0,
) -> Uncertainty | None:
    if interval not in ("equal-tailed", "hdi"):
        raise InputError(f"`interval` must be 'equal-tailed' or 'hdi', not {interval!r:.40}.")
    seed = whole_seed(seed)
    if level is None:
        return None
    return Uncertainty(
        fit, check_level(level), posterior, lambda_uncertainty, interval, simultaneous, seed
    )


def band_options(
    fit: Result, level: float | None, options: dict[str, Any]
) -> tuple[Uncertainty | None, dict[str, Any]]:
    """The bands that `predict`'s options ask for, and the other options."""
    names = ("posterior", "interval", "simultaneous", "lambda_uncertainty", "seed")
    own = {name: value for name, value in options.items() if name in names}
    return uncertainty_of(fit, level, **own), {x: options[x] for x in options if x not in own}


def term_scope(predictors: Predictors, terms: Any, exclude: Any) -> Scope:
    excluded, recipes = named_terms(predictors, exclude, "exclude"), predictors.recipes
    every = {label for recipe in recipes.values() for label in term_labels(recipe)}
    wanted = {term.label for recipe in recipes.values() for term in recipe.terms}
    wanted &= (every if terms is None else named_terms(predictors, terms, "terms")) - excluded
    groups = [g for g in predictors.groups if wanted & set(term_labels(recipes[g.formula]))]
    if terms is None:
        groups = [group for group in groups if group.formula != "1"] or groups
    if not groups:
        raise InputError("No term is left to predict. Check `terms` and `exclude`.")
    return Scope(groups, every - wanted)


def evaluate(
    fit: Result, curves: Sequence[Curve], blocks: Blocks, rows: int, uncertainty: Uncertainty | None
) -> tuple[dict[str, np.ndarray], Reach]:
    """The table's numeric columns, each (curves, rows), and what the flat directions reach."""
    limits = fit._estimate.limits
    estimate = estimates(curves, blocks, rows, fit._coefficients)
    reach = reach_of(curves, blocks, rows, limits)
    if uncertainty is None:
        return {"estimate": estimate}, reach
    ends = bands(curves, blocks, estimate, uncertainty)
    if limits is not None:
        ends = widened_bands(curves, blocks, ends, reach, limits.extremes(uncertainty.level))
        ends = np.where(np.isnan(estimate), np.nan, ends)  # such as a forbidden move's ratio
    return {"estimate": estimate, "lower": ends[0], "upper": ends[1]}, reach


def warn_of_undetermined(undetermined: np.ndarray) -> None:
    if undetermined.any():
        warn(
            f"The data don't determine {undetermined.sum():,} of these {undetermined.size:,} "
            "values. Their estimates are arbitrary, and their bands cover the whole range. "
            "summary() names the parameters."
        )


def tidy(
    covariates: pd.DataFrame,
    quantity: Quantity | Prediction,
    results: dict[str, np.ndarray],
    cells: np.ndarray,
) -> pd.DataFrame:
    """`cells` is each row's place in the results, or -1 if it has none."""
    count, rows = len(quantity.curves), len(cells)
    keys = pd.DataFrame([curve.keys for curve in quantity.curves], columns=list(quantity.key_names))
    names = renamed(covariates.columns, {*keys, *results})
    columns = {new: covariates[name].array.repeat(count) for name, new in names.items()}
    for name in keys:
        columns[name] = keys[name].array.take(np.tile(np.arange(count), rows))
    for name, values in results.items():
        ordered = values.T[cells]
        ordered[cells < 0] = np.nan
        columns[name] = ordered.ravel()
    return pd.DataFrame(columns, copy=False)


def renamed(covariates: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Each covariate's name in a result."""
    names = {name: name for name in covariates}
    for name in names:
        new = name
        while new in taken or (new != name and new in names):
            new += "_covariate"
        if new != name:
            warn(f"The result has its own column {name!r}, so the covariate is named {new!r}.")
        names[name] = new
    return names


def _warn_of_no_ratio(curves: Sequence[Curve], estimate: np.ndarray) -> None:
    pairs = zip(curves, estimate, strict=True)
    if keys := [x.keys for x, row in pairs if x.ratio and not x.certain and np.isnan(row).any()]:
        warn(
            f"The contrast of {keys!r:.200} is NaN on this scale. Zero over zero has no ratio, "
            "nor has an angle, and only a probability inside (0, 1) has odds."
        )


def _defined_rows(frame: pd.DataFrame, needed: list[str], blank: np.ndarray) -> np.ndarray:
    """Outside the blank rows only lags can be missing, as the formulas refuse any other gap."""
    undefined = frame[needed].isna().any(axis=1).to_numpy(bool) & ~blank
    if blank.any():
        where = f"A covariate among {needed} gives no finite value in {describe_rows(frame, blank)}"
        if (blank | undefined).all():
            raise InputError(f"{where}, so there is nothing to predict. Give them values.")
        warn(f"{where}, where the model does without it: predictions there are NaN.")
    if undefined.all():
        raise InputError(
            f"No row has all of {needed}. Give each lag as a column of its own, under that name."
        )
    if undefined.any():
        warn(f"A lag is undefined in {describe_rows(frame, undefined)}: predictions there are NaN.")
    return np.flatnonzero(~undefined & ~blank)
