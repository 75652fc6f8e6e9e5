"""The periodically stationary distribution of a NumPyro model's chain."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.links import LOGIT
from numpyro_tpsmooth.results.inputs import series_of
from numpyro_tpsmooth.results.own_model.values import SiteValue
from numpyro_tpsmooth.results.prediction.bands import Blocks, Curve
from numpyro_tpsmooth.results.prediction.covariates import column_names, variables_of
from numpyro_tpsmooth.results.prediction.cycles import (
    check_lengths,
    cycle_blocks,
    cycle_name,
    cycle_of,
)
from numpyro_tpsmooth.results.prediction.predict import rows_of
from numpyro_tpsmooth.results.prediction.predictions import Prediction, Scope, at_rows, read_values
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables import numbers


def periodic_prediction(
    fit: Result,
    chain: tuple[SiteValue, SiteValue],
    data: Table | None,
    scope: Scope,
    **options: Any,
) -> Prediction:
    """`chain` has its matrices, and their stationary distributions."""
    gamma, stationary = chain
    if not gamma.by_row:
        raise InputError(
            "'periodic' needs a chain whose matrix in each row depends only on that row of "
            "tps.predictor, and on parameters. Otherwise name tps.stationary(..., periodic=True) "
            "in a numpyro.deterministic, and predict that."
        )
    predictors, period, step = fit._predictors, options.get("period"), options.get("step")
    check_lengths(period, step)
    fitted = predictors.table(scope.groups) if scope.groups else series_of(fit).frame
    recipes = [predictors.recipes[group.formula] for group in scope.groups]
    ends = {name: own for recipe in recipes for name, own in recipe.periods.items()}
    needed = column_names(variables_of(predictors.recipes, *scope))
    frame = fitted if data is None else predictors.read(data)
    name = cycle_name(options.get("cycle"), ends, needed, frame, fitted)
    still = stationary.prediction(rows_of(fit, scope, data, name), False)
    if name not in needed:
        return still
    values, states = numbers(fitted, name), len(still.curves)
    # Without knots a basis joins the data's ends, so its period is a step short of the cycle's.
    if period is None and name in ends and ends[name] != (values.min(), values.max()):
        period = ends[name][1] - ends[name][0]
    moves = np.diff(values)[~series_of(fit).tracks.first[1:]]
    cycle = cycle_of(name, values, moves, period, step, ends.get(name))

    def matrices_on(table: pd.DataFrame) -> Callable[[np.ndarray], np.ndarray]:
        entries, every = gamma.prediction(rows_of(fit, scope, table), False), np.arange(len(table))

        def at(vectors: np.ndarray) -> np.ndarray:
            found = list(at_rows(entries, every, read_values, vectors).values())
            return np.reshape(found, (states, states, len(table), len(vectors)))

        return at

    def split(which: np.ndarray) -> tuple[Blocks, np.ndarray]:
        covariates = still.rows.frame[needed].iloc[which]
        return cycle_blocks(cycle, covariates, matrices_on, lambda draws: 3 * states**2 * draws)

    # A stationary probability can be the logistic of one predictor, but this one is not.
    curves = [Curve(curve.keys, LOGIT) for curve in still.curves]
    return still._replace(curves=curves, split=split)
