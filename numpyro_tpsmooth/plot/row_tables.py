"""Tables made from the fitted rows: densities, decoded states, residuals and the search's trace."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.plot.effect_tables import pick
from numpyro_tpsmooth.results.checking.densities import density_table, laws_of
from numpyro_tpsmooth.results.checking.residuals import residuals
from numpyro_tpsmooth.results.inputs import check_fit, series_of
from numpyro_tpsmooth.results.prediction.bands import normal_quantile
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.results.states.decoding import decode
from numpyro_tpsmooth.runtime.arguments import check_count
from numpyro_tpsmooth.runtime.types import Names, Seed
from numpyro_tpsmooth.tables import column, is_factor, numbers, spelling

DEGREES = (
    ("location-long", "location-lat"),
    ("location_long", "location_lat"),
    ("location.long", "location.lat"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
)
_COORDINATES = (("x", "y"), ("easting", "northing"), *DEGREES)
_LEVEL = 0.95


def densities(
    fit: Result,
    variables: Names | None = None,
    *,
    bins: ArrayLike | None = None,
    site: str | None = None,
) -> pd.DataFrame:
    """Columns `variable`, `source`, `state`, `value`, `left`, `right` and `density`.

    The source "data" is the histogram. The source "model" is each state's density, times the
    state's share of the rows, and averaged over its rows if it has covariates. Where `left` equals
    `right`, the row is a point mass and `density` its probability.
    """
    chosen = pick(variables, list(laws_of(fit, site)), "variables")
    return _stacked({name: density_table(fit, name, bins, site) for name in chosen})


def decoded(
    fit: Result,
    variables: Names | None = None,
    *,
    x: str | None = None,
    tracks: Hashable | Sequence[Hashable] = None,
    site: str | None = None,
) -> pd.DataFrame:
    """Columns `variable`, `track`, `x`, `value` and `state`, track by track."""
    chosen = pick(variables, list(laws_of(fit, site)), "variables")
    frame, rows, table = _by_track(fit, tracks, site)
    x = (
        series_of(fit, site=site).time
        if x is None
        else spelling(x, [*frame.columns, frame.index.name])
    )
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    dated = isinstance(index, pd.DatetimeIndex) and not index.hasnans
    if dated and x not in frame and (x == index.name if x else table["track"].nunique() < 2):
        table.insert(1, "x", index.array[rows])
    else:
        table.insert(1, "x", np.arange(len(rows)) if x is None else _values(frame, x, rows))
    parts = {name: table.copy() for name in chosen}
    for name, part in parts.items():
        part.insert(2, "value", _values(frame, name, rows))
    return _stacked(parts)


def track(
    fit: Result,
    x: str | None = None,
    y: str | None = None,
    *,
    tracks: Hashable | Sequence[Hashable] = None,
    site: str | None = None,
) -> pd.DataFrame:
    """Columns `track`, `x`, `y` and `state`, track by track."""
    names = coordinates(fit, x, y, site)
    frame, rows, table = _by_track(fit, tracks, site)
    for place, (axis, name) in enumerate(zip("xy", names, strict=True), 1):
        table.insert(place, axis, numbers(frame, name, allow_missing=True)[rows])
    return table


def qq(
    fit: Result, variables: Names | None = None, *, seed: Seed = 0, site: str | None = None
) -> pd.DataFrame:
    """Columns `variable`, `theoretical`, `residual`, and a pointwise 95% `lower` and `upper`."""
    from scipy.special import betaincinv, ndtri

    parts = {}
    for name, values in _residuals(fit, variables, seed, site).items():
        ordered = np.sort(values.dropna())
        count, ranks = len(ordered), np.arange(1, len(ordered) + 1)
        theoretical = ndtri((ranks - 0.5) / count)
        # The order statistics' quantiles are slow to compute, and smooth.
        even = np.linspace(theoretical[0], theoretical[-1], 500)
        some = np.unique(np.searchsorted(theoretical, even))
        lower, upper = (
            np.interp(theoretical, theoretical[some], ndtri(betaincinv(some + 1, count - some, p)))
            for p in ((1 - _LEVEL) / 2, (1 + _LEVEL) / 2)
        )
        parts[name] = pd.DataFrame(
            {"theoretical": theoretical, "residual": ordered, "lower": lower, "upper": upper}
        )
    return _stacked(parts)


def acf(
    fit: Result,
    variables: Names | None = None,
    *,
    lags: int = 40,
    seed: Seed = 0,
    site: str | None = None,
) -> pd.DataFrame:
    """Columns `variable`, `lag`, `correlation`, and the 95% `lower` and `upper` of white noise.

    Only pairs of observed rows within one track count, and a lag with no such pair is left out.
    """
    check_count("lags", lags, booleans=True)
    table, tracks = _residuals(fit, variables, seed, site), series_of(fit, site=site).tracks
    number, parts = np.cumsum(tracks.first), {}
    for name, values in table.items():
        centred, rows = (values - values.mean()).to_numpy()[tracks.order], []
        variance = np.nanmean(centred**2)
        for lag in range(1, min(lags + 1, int(tracks.lengths.max()))):
            products = (centred[lag:] * centred[:-lag])[number[lag:] == number[:-lag]]
            if pairs := np.isfinite(products).sum():
                bound = normal_quantile(_LEVEL) / pairs**0.5
                rows.append([lag, np.nansum(products) / pairs / variance, -bound, bound])
        if not rows:
            raise InputError(f"No track has two values of {name!r} within {lags} rows.")
        parts[name] = pd.DataFrame(rows, columns=["lag", "correlation", "lower", "upper"])
    return _stacked(parts)


def trace(fit: Result) -> pd.DataFrame:
    """Columns `round`, `name` and `lambda`."""
    if check_fit(fit).lambdas.empty:
        raise InputError("The model has no smoothing parameters, so there is no trace to draw.")
    wide = fit.trace.iloc[:, -len(fit.lambdas) :].rename_axis(columns="name")
    return wide.stack().rename("lambda").reset_index()


def coordinates(fit: Result, x: str | None, y: str | None, site: str | None) -> tuple[str, str]:
    """The columns of the positions."""
    if x is not None and y is not None:
        own = series_of(fit, site=site).frame.columns
        return spelling(x, own), spelling(y, own)
    names = {str(name).strip().lower(): name for name in series_of(fit, site=site).frame.columns}
    for east, north in _COORDINATES if x is None and y is None else ():
        if east in names and north in names:
            return names[east], names[north]
    raise InputError("Name both columns of the positions in the fitted table, with x= and y=.")


def _by_track(
    fit: Result, chosen: Any, site: str | None
) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame]:
    """The fitted table, the rows of some tracks, and those rows' tracks and decoded states."""
    series = series_of(fit, site=site)
    frame, tracks = series.frame, series.tracks
    names = pd.Index(tracks.names, tupleize_cols=False)
    wanted = names.isin(pick(chosen, tracks.names, "tracks"))
    rows = tracks.order[np.repeat(wanted, tracks.lengths)]
    labels = names[wanted].repeat(tracks.lengths[wanted])
    return frame, rows, pd.DataFrame({"track": labels, "state": decode(fit, site=site).array[rows]})


def _values(frame: pd.DataFrame, name: str, rows: np.ndarray) -> Any:
    values = column(frame, name)
    if values.dtype.kind == "M" or (values.dtype.kind != "b" and is_factor(frame, name)):
        return values.array[rows]
    return numbers(frame, name, allow_missing=True)[rows]


def _residuals(fit: Result, variables: Names | None, seed: Seed, site: str | None) -> pd.DataFrame:
    table = residuals(fit, seed=seed, site=site).dropna(axis=1, how="all")
    if table.empty:
        raise InputError("Labels have no order, so a categorical variable has no residuals.")
    return table[pick(variables, list(table), "variables")]


def _stacked(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(parts, names=["variable", None]).reset_index(level=0)
    return table.reset_index(drop=True)
