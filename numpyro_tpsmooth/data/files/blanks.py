"""Which wholly blank rows of a file are only its layout, and which may be missing observations."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from numpyro_tpsmooth.tables.chronology import JITTER, usual_interval

Mask = NDArray[np.bool_]


def mere_layout(frame: pd.DataFrame, blank: Mask, empty_line: Mask) -> Mask:
    """Mark the blank rows that can't be steps of the series. `frame` has the other rows."""
    filled = np.flatnonzero(~blank)
    layout = blank.copy()
    if not blank[filled[0] : filled[-1]].any():
        return layout
    between = np.diff(filled) - 1
    room = np.ones(len(between), dtype=bool)
    complete = [values for _, values in frame.items() if values.notna().all()]
    for lag in (lag for lag in map(_lags, complete) if lag is not None):
        # A missing observation fills a gap in the times. A blank line between weeks doesn't.
        steps = lag / usual_interval(lag[lag > 0])
        room &= np.abs(steps - between - 1) <= 2 * JITTER
    for values in complete:
        changes = (values.to_numpy()[1:] != values.to_numpy()[:-1]).astype(bool)
        if values.dtype.kind not in "fM" and 4 * changes.sum() < len(changes):
            one_run_each = changes.sum() + 1 == values.nunique()
            room &= not (one_run_each and np.array_equal(changes, between > 0))  # between tracks
    inside = slice(filled[0], filled[-1])
    layout[inside] &= ~np.repeat(room, between + 1)
    # Among several columns, a row of missing values would have its separators.
    return layout | (empty_line & (frame.shape[1] > 1))


def _lags(values: pd.Series) -> np.ndarray | None:
    """The moves of a column of times, or of one that counts the rows."""
    if values.dtype.kind == "M":
        lag = values.diff().iloc[1:].to_numpy("m8[us]").astype(float)
        lag = lag if np.median(lag) > 0 else -lag
        return lag if (lag > 0).mean() > 0.5 else None
    if values.dtype.kind in "if" and len(values) > 3:
        lag = np.diff(values.to_numpy(float))
        step = np.median(lag)
        return lag if step > 0 and np.isclose(lag, step).mean() > 0.7 else None
    return None
