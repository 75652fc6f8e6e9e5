"""One table's prediction against another's: differences, ratios, odds ratios and slopes."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy

from numpyro_tpsmooth.errors import InputError, ModelWarning, warn
from numpyro_tpsmooth.families.circular import wrap
from numpyro_tpsmooth.families.links import ATANH, IDENTITY, LOG, LOGIT
from numpyro_tpsmooth.formula.syntax import DWELL
from numpyro_tpsmooth.results.inputs import table_of, with_columns
from numpyro_tpsmooth.results.prediction.averages import averaged, groups_of
from numpyro_tpsmooth.results.prediction.bands import Curve, estimates
from numpyro_tpsmooth.results.prediction.grids import Covariates
from numpyro_tpsmooth.results.prediction.predict import (
    answer,
    band_options,
    over_table,
    prediction_of,
    scope_of,
)
from numpyro_tpsmooth.results.prediction.predictions import (
    Arrays,
    Prediction,
    Read,
    at_rows,
    made_of,
    read_predictors,
    read_values,
    repeated,
)
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import Names, Table
from numpyro_tpsmooth.tables import describe_rows, numbers, spelling

_SCALES = {"difference": IDENTITY, "ratio": LOG, "odds_ratio": LOGIT}
"""Each is a difference on the scale of this link."""
_STEP = 1e-5
"""Of a central difference, as a share of the covariate's fitted range."""


def contrast(
    self: Result,
    what: str,
    data: Table | None,
    reference: Table,
    scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
    level: float | None = 0.95,
    *,
    average_by: Names | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A prediction on `data` against the same on `reference`, row by row, with bands.

    Parameters
    ----------
    what, data, level
        As for `predict`.
    reference
        A table with as many rows as `data`, paired by position, or with one row for all.
    scale
        "difference" is `data` less `reference`, and "ratio" is `data` over it: of "rates", that
        is a hazard ratio. "odds_ratio" is for probabilities.
    average_by
        Columns of `data`, as for `predict`. Both sides are averaged over those groups of rows
        first, so a ratio is that of the two averages.
    **options
        For `predict`, such as `simultaneous`, `posterior`, `exclude`, `terms` or `cycle`.

    Returns
    -------
    DataFrame
        As from `predict`, with the covariates of `data`. A difference of angles lies within pi.
    """
    if not isinstance(scale, str) or scale not in _SCALES:
        raise InputError(f"`scale` must be one of {list(_SCALES)}, not {scale!r:.40}.")
    if reference is None:
        raise InputError("`reference` must be a table, such as data.assign(sex=0).")
    uncertainty, options = band_options(self, level, options)
    first = prediction_of(self, what, data, **options)
    if what == "terms" and scale != "difference":
        raise InputError(
            "Terms are on the link scale, where only a difference means anything. Its exponential "
            "is the ratio of the rates, or of the odds."
        )
    try:
        second = prediction_of(self, what, reference, **options)
    except InputError as error:
        raise InputError(f"In `reference`: {error}") from error
    given = len(table_of(self, reference))
    if average_by is not None or given > 1:
        first = over_table(self, first, data)
    if DWELL in first.rows.needed:
        second = prediction_of(
            self, what, _by_dwell(self, first, second, data, reference), **options
        )
    pair = _side_by_side(first, second)
    if average_by is None:
        return answer(self, _compared(pair, scale), uncertainty)
    groups = groups_of(self, first, data, average_by)
    # The order matters only to a ratio, and to angles.
    if scale == "difference" and not any(curve.angle for curve in first.curves):
        return answer(self, averaged(_compared(pair, scale), *groups), uncertainty)
    return answer(self, _compared(averaged(pair, *groups), scale), uncertainty)


def slopes(
    self: Result,
    what: str,
    data: Table | None = None,
    wrt: str | None = None,
    level: float | None = 0.95,
    *,
    average_by: Names | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The derivative of a prediction in one covariate, with the others held, and its bands.

    Parameters
    ----------
    what, data, level, average_by
        As for `predict`.
    wrt
        The covariate's column, or a lag as in "lag(y, 1)". The slope is for one of its units, or
        one day if it holds dates. It may be left out if `what` reads only one.
    **options
        For `predict`, such as `simultaneous`, `posterior`, `exclude`, `terms` or `cycle`.

    Returns
    -------
    DataFrame
        As from `predict`. Where a formula jumps or bends, as `I(x > 0)` does at zero, the slope
        is NaN, with a warning.
    """
    uncertainty, options = band_options(self, level, options)
    centre = prediction_of(self, what, data, **options)
    scope = scope_of(self, what, options.get("exclude"), options.get("terms"))
    covariates, frame = Covariates(self, scope.groups), centre.rows.frame
    name = _covariate(covariates, centre, wrt, what)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # given for `centre`
        steps = _steps(covariates, centre, name)
        tables = [_shifted(frame, name, sign * steps) for sign in (1, -1)]
        above, below = (prediction_of(self, what, table, **options) for table in tables)
        width = np.subtract(*(numbers(table, name, allow_missing=True) for table in tables))
    pair = _side_by_side(above, below)
    smooth = _smooth_rows(self, centre, pair, name)
    slope = _compared(pair._replace(rows=centre.rows._replace(defined=smooth)), "difference", width)
    if average_by is not None:
        slope = over_table(self, slope, data)
        slope = averaged(slope, *groups_of(self, slope, data, average_by))
    return answer(self, slope, uncertainty)


def _by_dwell(
    fit: Result, first: Prediction, second: Prediction, data: Table | None, reference: Table
) -> pd.DataFrame:
    """A table without `dwell()` has its rows at every value, so pair them as they were given.

    A reference without it takes that of its partner.
    """
    frame, given = first.rows.frame, table_of(fit, reference)
    own = second.rows.frame.iloc[:: len(second.rows.frame) // len(given)]
    if len(given) in (1, len(table_of(fit, data))):
        own = own.iloc[np.arange(len(given)).repeat(len(frame) // len(given))]
    if DWELL in given or len(own) != len(frame):
        return own
    return with_columns(own, {DWELL: frame[DWELL].to_numpy()})


def _side_by_side(first: Prediction, second: Prediction) -> Prediction:
    """The curves of the first, and then those of the second, on the rows of the first."""
    count, others, size = len(first.rows.frame), len(second.rows.frame), len(first.curves)
    if others not in (1, count) or len(second.curves) != size:
        raise InputError(
            f"`data` has {count:,} rows and `reference` has {others:,}. They are paired by "
            "position, so give `reference` as many as `data`, or one."
        )
    sides = first, second if others == count else repeated(second, first.rows.frame)
    defined = np.intersect1d(sides[0].rows.defined, sides[1].rows.defined)
    if not len(defined):
        raise InputError("No row has all its covariates in both `data` and `reference`.")
    codes = np.zeros(count, np.int64)
    for side in sides:
        codes[defined] = codes[defined] * count + side.split(defined)[1]

    def both(read: Read, which: np.ndarray, vectors: np.ndarray) -> Arrays:
        one, other = (at_rows(side, which, read, vectors) for side in sides)
        return {**one, **{size + k: values for k, values in other.items()}}

    linear = {k: x for k, x in enumerate(first.curves) if x.predictor is not None}
    curves = [
        curve._replace(predictor=str(k) if k % size in linear else None, sign=1)
        for k, curve in enumerate([*first.curves] * 2)
    ]
    pair = first._replace(rows=first.rows._replace(defined=defined), curves=curves)
    split = made_of(
        lambda *where: list(both(read_values, *where).values()),
        pair.block_rows,
        partial(both, partial(read_predictors, linear)),
        codes,
    )
    return pair._replace(split=split)


def _compared(pair: Prediction, scale: str, width: np.ndarray | None = None) -> Prediction:
    """The first half of the curves against the second. A slope is a difference over a `width`."""
    size, link, defined = len(pair.curves) // 2, _SCALES[scale], pair.rows.defined
    own = pair.curves[:size]
    meant = [_has_scale(curve, scale) for curve in own]
    if not any(meant):
        kinds = "probabilities" if scale == "odds_ratio" else "anything but angles"
        raise InputError(f"The scale {scale!r} is for {kinds}. Use 'difference' here.")
    # Where the link is the scale's own, the contrast is linear in the coefficients.
    linear = [k for k, x in enumerate(own) if x.predictor and x.link == link and meant[k]]
    # A probability can round to one, where its logit is still exact.
    logits = [k for k, x in enumerate(own) if x.predictor and x.link == LOGIT and link == IDENTITY]

    def etas(curves: list[int], which: np.ndarray, vectors: np.ndarray) -> Arrays:
        both = {j: pair.curves[j] for k in curves for j in (k, k + size)}
        return at_rows(pair, which, partial(read_predictors, both), vectors) if both else {}

    def per_unit(change: np.ndarray, which: np.ndarray) -> np.ndarray:
        return change if width is None else change / width[which, None]

    def predictors(which: np.ndarray, vectors: np.ndarray) -> Arrays:
        eta = etas(linear, which, vectors)
        return {k: per_unit(_minus(eta[k], eta[k + size]), which) for k in linear}

    def values(which: np.ndarray, vectors: np.ndarray) -> Sequence[np.ndarray]:
        eta = etas(logits, which, vectors)
        found = {k: _logistic_change(eta[k], eta[k + size]) for k in logits}
        with np.errstate(all="ignore"):
            if link != IDENTITY:
                found |= {k: np.exp(x) for k, x in predictors(which, vectors).items()}
            if others := [k for k in range(size) if k not in found]:
                both = at_rows(pair, which, read_values, vectors)
                found |= {k: _contrast(own[k], scale, both[k], both[k + size]) for k in others}
        return [per_unit(found[k], which) for k in range(size)]

    curves = [
        curve._replace(
            link=IDENTITY if width is not None else _link_of(curve, scale),
            predictor=str(k) if k in linear else None,
            angle=curve.angle and scale == "difference" and width is None,
            ratio=scale != "difference",
        )
        for k, curve in enumerate(own)
    ]
    codes = np.zeros(len(pair.rows.frame), np.int64)
    codes[defined] = pair.split(defined)[1]
    return pair._replace(curves=curves, split=made_of(values, pair.block_rows, predictors, codes))


def _has_scale(curve: Curve, scale: str) -> bool:
    return curve.link == LOGIT if scale == "odds_ratio" else scale != "ratio" or not curve.angle


def _link_of(curve: Curve, scale: str) -> Any:
    """That which takes a contrast's range to the whole line."""
    if scale == "difference":
        return ATANH if curve.link == LOGIT else IDENTITY
    return LOG if curve.link in (LOG, LOGIT) else IDENTITY


def _contrast(curve: Curve, scale: str, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    if not _has_scale(curve, scale):
        return np.full(one.shape, np.nan)
    if scale == "difference":
        change = _minus(one, other)
        return np.where(np.abs(change) > np.pi, wrap(change), change) if curve.angle else change
    return one / other if scale == "ratio" else one * (1 - other) / (other * (1 - one))


def _logistic_change(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between two logits, taken in the tail that is small."""
    sign = np.where(one > 0, -1, 1)
    return sign * _minus(scipy.special.expit(sign * one), scipy.special.expit(sign * other))


def _minus(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Rounding error is no difference, though a band of it could leave zero."""
    change = one - other
    change[np.abs(change) < 1e-14 * np.abs(one)] = 0
    return change


def _covariate(covariates: Covariates, prediction: Prediction, wrt: Any, what: str) -> str:
    needed = prediction.rows.needed
    if wrt is None and len(needed) != 1:
        raise InputError(f"Name the covariate with wrt=. Those of {what!r} are {needed}.")
    name = needed[0] if wrt is None else spelling(wrt, needed)
    if not isinstance(name, str) or name not in needed:
        raise InputError(f"`wrt` names {wrt!r:.60}, but the covariates of {what!r} are {needed}.")
    if covariates.is_factor(name):
        raise InputError(f"{name!r} is a factor, which has no slope. Compare levels by contrast().")
    return name


def _steps(covariates: Covariates, prediction: Prediction, name: str) -> np.ndarray:
    fitted = numbers(covariates.frame, name, allow_missing=True)
    values = numbers(prediction.rows.frame, name, allow_missing=True)
    least = np.nanmin(fitted)
    steps = np.full(len(values), _STEP * ((np.nanmax(fitted) - least) or 1))
    if least > 0:  # It may go into a logarithm, and span many powers of ten.
        steps = np.fmin(steps, 10 * _STEP * np.fmax(values, least))
    return np.full(len(steps), steps.min()) if prediction.whole else steps


def _shifted(frame: pd.DataFrame, name: str, steps: np.ndarray) -> pd.DataFrame:
    values = numbers(frame, name, allow_missing=True) + steps
    if frame[name].dtype.kind in "mM":
        moved = frame[name].array + pd.to_timedelta(steps, unit="D").round("us").as_unit("us")
        return with_columns(frame, {name: moved})
    return with_columns(frame, {name: values})


def _smooth_rows(fit: Result, centre: Prediction, pair: Prediction, name: str) -> np.ndarray:
    """Those at which the steps to either side agree."""
    defined = np.intersect1d(centre.rows.defined, pair.rows.defined)

    def at_mode(prediction: Prediction) -> np.ndarray:
        blocks, places = prediction.split(defined)
        return estimates(prediction.curves, blocks, places.max() + 1, fit._coefficients)[:, places]

    middle, angles = at_mode(centre), np.array([[curve.angle] for curve in centre.curves])
    up, down = (
        np.where(angles, wrap(side - middle), side - middle) for side in np.split(at_mode(pair), 2)
    )
    second_difference = np.abs(up + down)
    least = 1e-6 * np.fmax.reduce(np.abs(middle), axis=1, keepdims=True)
    change = np.abs(up - down)
    rough = ((second_difference > 0.9 * change) & (change > least)).any(axis=0)
    if rough.any():
        frame = centre.rows.frame
        where = describe_rows(frame, np.isin(np.arange(len(frame)), defined[rough]))
        problem = f"The prediction jumps or bends in {name!r} at {where}"
        if rough.all():
            raise InputError(f"{problem}, so it has no slope. Compare two values by contrast().")
        warn(f"{problem}: slopes there are NaN, and are left out of averages.")
    return defined[~rough]
