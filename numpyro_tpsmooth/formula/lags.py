"""`lag(y, k)`: the row that holds a column's value k steps earlier in the same track."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth import tables
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.syntax import DWELL, Call, Constant, Name, Node, children, show, walk

Lag = tuple[str, int]


class Sources(NamedTuple):
    """Where each row's values are read."""

    undefined: np.ndarray
    """Rows that lack a lag, or are blank. They are read from the next row that is neither."""
    rows: np.ndarray | slice
    lagged: dict[Lag, tuple[str, np.ndarray]]
    """Each lag's column and rows."""


def as_lag(call: Call) -> Lag:
    if Name(DWELL) in call.arguments:
        raise InputError("dwell() can't be lagged. It is already that of the row before the step.")
    match call.arguments, call.keywords:
        case (Name(name),), ():
            return name, 1
        case ((Name(name), Constant(float(k))), ()) | (
            (Name(name),),
            (("k" | "n", Constant(float(k))),),
        ) if k.is_integer() and 1 <= k < 1e9:
            return name, int(k)
    raise InputError(
        f"{show(call)} must be lag(column) or lag(column, k), with a whole k of 1 or more. "
        "Put any function outside the lag, as in log(lag(y))."
    )


def find_lags(nodes: Iterable[Node]) -> tuple[Lag, ...]:
    calls = (call for node in nodes for call in walk(node) if isinstance(call, Call))
    return tuple(dict.fromkeys(as_lag(call) for call in calls if call.function == "lag"))


def leaves(node: Node) -> list[Node]:
    """The names and the lags in a variable, without the names inside those lags."""
    if isinstance(node, Name) or (isinstance(node, Call) and node.function == "lag"):
        return [node]
    return [leaf for child in children(node) for leaf in leaves(child)]


def find_sources(
    frame: pd.DataFrame,
    lags: Sequence[Lag],
    track: str | Sequence[str] | None,
    blank: np.ndarray | None = None,
) -> Sources:
    """A column named like "lag(y, 1)" is taken as that lag, as a grid for prediction needs."""
    count = len(frame)
    undefined = np.zeros(count, dtype=bool) if blank is None else blank.copy()
    if not lags and not undefined.any():
        return Sources(undefined, slice(None), {})
    order = steps = np.arange(count)
    given = {(name, k): _given(frame, name, k) for name, k in lags}
    if None in given.values():
        tracks = tables.split_tracks(frame, track)
        order, steps = tracks.order, steps - np.repeat(tracks.first_rows, tracks.lengths)
    lagged = {}
    for (name, k), column in given.items():
        rows = np.arange(count)
        if column is None:
            rows[order] = np.roll(order, k)
            undefined[order[steps < k]] = True
        column = column or name
        undefined |= is_missing(frame, column)[rows]
        lagged[name, k] = column, rows
    defined = np.flatnonzero(~undefined[order])
    donors = np.arange(count)
    if len(defined):
        following = np.minimum(np.searchsorted(defined, donors), len(defined) - 1)
        donors[order] = order[defined[following]]
    return Sources(undefined, donors, {lag: (c, rows[donors]) for lag, (c, rows) in lagged.items()})


def lag_names(name: str, k: int) -> list[str]:
    """What a column that holds a lag may be called."""
    return [f"lag({name}, {k})", f"lag({name},{k})"] + [f"lag({name})"] * (k == 1)


def _given(frame: pd.DataFrame, name: str, k: int) -> str | None:
    return next((spelling for spelling in lag_names(name, k) if spelling in frame.columns), None)


def is_missing(frame: pd.DataFrame, name: str) -> np.ndarray:
    """By row. Blank text counts."""
    if tables.column(frame, name).dtype.kind in "biufmM":
        return frame[name].isna().to_numpy()
    return (frame[name].isna() | frame[name].astype(str).str.strip().eq("")).to_numpy(dtype=bool)
