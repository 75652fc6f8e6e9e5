"""Fitted values: each observation's expected value given the earlier rows."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.families.links import IDENTITY
from numpyro_tpsmooth.results.hidden_series import HiddenSeries
from numpyro_tpsmooth.results.prediction.bands import Curve, enclosing_link
from numpyro_tpsmooth.results.prediction.predictions import (
    Prediction,
    Rows,
    Scope,
    made_of,
    rows_to_hold,
)
from numpyro_tpsmooth.tables import describe_rows

_DRAWS = 500
"""Each costs a forward pass."""


def mean_prediction(
    series: HiddenSeries, mode: np.ndarray, covariates: Sequence[str], scope: Scope
) -> Prediction:
    if scope.excluded:
        raise InputError(
            "'mean' weighs the states by the earlier observations, under the whole model, so no "
            "term can be left out. predict('observations', exclude=...) gives each state's mean."
        )
    frame, curves, position = series.frame, _curves(series, mode), np.argsort(series.tracks.order)

    def at(vector: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        weights = series.predicted_probs(vector)
        # A state that is ruled out may have no finite mean.
        mixed = [
            (weights * np.where(weights > 0, x, 0)).sum(axis=0)[rows]
            for x in series.state_means(vector).values()
        ]
        return [np.angle(x) if np.iscomplexobj(x) else x for x in mixed]

    def values(rows: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        found = np.empty((len(curves), len(rows), len(vectors)))
        for k, vector in enumerate(vectors):
            found[..., k] = at(vector, position[rows])
        return list(found)

    lacking = np.isnan(at(mode, position)).any(axis=0)
    if lacking.all():
        raise InputError("No row has all the lags, covariates and trials that its means need.")
    if lacking.any():
        warn(
            f"A mean lacks a lag, a covariate or its trials in {describe_rows(frame, lacking)}: "
            "predictions there are NaN."
        )
    shown = [name for name in frame.columns if name in covariates]
    rows = Rows(frame, shown, shown, np.flatnonzero(~lacking), [])
    split = made_of(values, partial(rows_to_hold, len(curves), True))
    return Prediction(rows, ("variable",), curves, split, whole=True, draws=_DRAWS)


def _curves(series: HiddenSeries, mode: np.ndarray) -> list[Curve]:
    """Widely spread coefficients show each mean's range."""
    far = 3 * (mode + np.random.default_rng(0).normal(size=(2, len(mode))))
    with np.errstate(all="ignore"):
        probes = [series.state_means(vector) for vector in (mode, *far, *-far)]
    curves = []
    for name in probes[0]:
        values = np.concatenate([probe[name].ravel() for probe in probes])
        angle = np.iscomplexobj(values)
        link = IDENTITY if angle else enclosing_link(values[~np.isnan(values)])
        curves.append(Curve((name,), link, angle=angle))
    return curves
