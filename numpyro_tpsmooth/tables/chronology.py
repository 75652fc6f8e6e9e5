"""What a table's own dates say of its rows: that they are out of order, or that some are absent."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.tables.frames import describe_rows, skeleton
from numpyro_tpsmooth.tables.text import disguise
from numpyro_tpsmooth.tables.timestamps import holds_times, times
from numpyro_tpsmooth.tables.tracks import Tracks

HOUR, DAY = 3_600e6, 86_400e6
"""Durations here are in microseconds."""
JITTER = 0.2
"""How far, as a share of the interval, a regular schedule's times may stray."""
TIME_NAMES = ("timestamp", "datetime", "time", "date")
_UNITS = {"d": DAY, "h": HOUR, "min": 60e6, "s": 1e6, "ms": 1e3}
_NOT_THE_ROWS_TIME = ("birth", "born", "dob")
_LONGEST_HOLIDAY = 6  # working days, as at the lunar new year
_HOLIDAYS = 0.1  # of all working days, at most


class _Steps(NamedTuple):
    """From each dated row to the next dated row of its track."""

    source: str
    """The column or the index, in words."""
    row: NDArray[np.intp]
    """The later row's position in the table."""
    rows: NDArray[np.intp]
    """How many rows of the track the step takes, which is one unless some have no date."""
    lag: NDArray[np.float64]
    before: pd.DatetimeIndex
    after: pd.DatetimeIndex
    """Both by the local clock."""

    def describe(self, frame: pd.DataFrame, which: NDArray[np.bool_]) -> str:
        first = np.flatnonzero(which)[self.row[which].argmin()]
        ends = (str(side[first]).removesuffix(" 00:00:00") for side in (self.before, self.after))
        rows = describe_rows(frame, np.isin(np.arange(len(frame)), self.row[which]))
        return f"{rows}, from {' to '.join(ends)}"


def usual_interval(lags: NDArray[np.float64]) -> float:
    """Find the commonest lag, allowing for jitter. The median fails when many fixes are missed."""
    if len(lags) == 0:
        return np.nan
    lags = np.sort(lags)
    low = np.searchsorted(lags, lags * (1 - JITTER))
    high = np.searchsorted(lags, lags * (1 + JITTER), side="right")
    best = np.argmax(high - low)
    near = lags[low[best] : high[best]]
    usual = float(np.median(near))
    # Collars are set to round intervals: take one that the jitter can't tell from the median.
    doubt = 3 * near.std() / np.sqrt(len(near))
    for unit in _UNITS.values():
        if abs(round(usual / unit) * unit - usual) <= doubt:
            return round(usual / unit) * unit
    return usual


def spell(microseconds: float) -> str:
    """Write a duration in the largest unit that it fills, as in "1.5 h"."""
    name = next((name for name, unit in _UNITS.items() if microseconds >= unit), "s")
    return f"{microseconds / _UNITS[name]:.4g} {name}"


def check_dates(frame: pd.DataFrame, tracks: Tracks, remedy: str | None = None) -> None:
    """Warn if the rows of a track aren't consecutive steps in time. `remedy` serves both faults."""
    clocks = list(_clocks(frame, tracks))
    backward = [(steps.lag < 0) & ~_clocks_changed(steps, -1) for steps in clocks]
    ordered = [steps for steps, back in zip(clocks, backward, strict=True) if not back.any()]
    for steps, back in zip(clocks, backward, strict=True):
        # Other dates may go back where one that never does moves on, as the hour does at midnight.
        for other in ordered if back.any() else ():
            back = back & ~np.isin(steps.row, other.row[other.lag > 0])
        if back.any():
            advice = remedy or (
                "Sort the table by it. If it holds several series, name their column with track=."
            )
            return warn(
                f"The rows are taken to be in time order, but {steps.source} goes back in time "
                f"({steps.describe(frame, back)}). {advice}"
            )
    gaps = [(steps, *found) for steps in ordered if (found := _absent_rows(steps))]
    if gaps and all(absent.any() for _, _, absent in gaps):
        steps, interval, absent = gaps[0]
        each = "1 month" if 28 * DAY <= interval <= 31 * DAY else spell(interval)
        advice = remedy or (
            "Put in rows with missing observations, as asfreq and tps.prepare_tracks do, or start "
            "a new track after a long gap, or fit in continuous time with time=."
        )
        warn(
            f"Each row is taken as one step after the last, but by {steps.source} about "
            f"{absent.sum():,.0f} of the rows, one every {each}, are absent "
            f"(before {steps.describe(frame, absent > 0)}). {advice}"
        )
    return None


def _clocks(frame: pd.DataFrame, tracks: Tracks) -> Iterator[_Steps]:
    """The levels of the index, and the columns, that may hold each row's own time."""
    index = frame.index
    found = [("the index", index.get_level_values(k)) for k in range(index.nlevels)]
    found += [(f"column {name!r}", values) for name, values in frame.items()]
    track = np.cumsum(tracks.first)
    for source, values in found:
        name = skeleton(values.name)
        if any(word in name for word in _NOT_THE_ROWS_TIME) or (stamps := _dates(values)) is None:
            continue
        dated = np.flatnonzero(stamps.notna()[tracks.order])
        within = np.diff(track[dated]) == 0
        start, end = dated[:-1][within], dated[1:][within]
        before, after = tracks.order[start], tracks.order[end]
        lag = (stamps[after] - stamps[before]).to_numpy("m8[us]").astype(float)
        # Dates of events, or of the subject, are mostly blank or mostly stay the same.
        own = (
            source == "the index"
            or name in TIME_NAMES
            or 2 * int(np.count_nonzero(lag)) > len(frame)
        )
        if not lag.any():
            continue
        moves, local = lag[lag != 0], stamps.tz_localize(None)
        by_day = len(dated) == len(frame) and bool(np.abs(moves).min() <= DAY)
        own = own or (by_day and len(set(np.sign(moves))) == 1)
        # A time of day may be stored with one date for all rows, and starts again each midnight.
        one_date = local.min().date() == local.max().date()
        wraps = one_date and (moves < 0).any() and (moves[moves < 0] < -DAY / 2).all()
        if own and not wraps:
            yield _Steps(source, after, end - start, lag, local[before], local[after])


def _dates(values: pd.Series | pd.Index) -> pd.DatetimeIndex | None:
    if values.dtype.kind in "biufcm":
        return None
    column = pd.Series(values.array)
    sample = column.dropna().iloc[:20].astype(object)
    text = pd.api.types.infer_dtype(sample) == "string"
    if text and len(sample) and sample.str.fullmatch(r"\d{4}(-\d\d|-?Q[1-4])").all():
        with suppress(ValueError):  # months, or quarters
            unit = "Q" if "Q" in sample.iloc[0] else "M"
            return pd.PeriodIndex(column.astype(object), freq=unit).to_timestamp()
    if disguise(sample) == "dates" if text else holds_times(sample):
        with suppress(InputError):
            return pd.DatetimeIndex(times(column.to_frame("dates"), "dates", allow_missing=True))
    return None


def _clocks_changed(steps: _Steps, hours: int) -> NDArray[np.bool_]:
    """Steps that daylight saving has moved by an hour, in a weekend's night in spring or autumn."""
    moved = np.zeros(len(steps.lag), dtype=bool)
    usual = np.median(steps.lag)
    near = np.flatnonzero(np.abs(steps.lag - usual - hours * HOUR) <= JITTER * min(usual, HOUR))
    night = steps.before[near] + pd.Timedelta(hours=1)
    moved[near] = (night.day_of_week == 6) & (night.hour < 5) & night.month.isin([3, 4, 9, 10, 11])
    return moved


def _absent_rows(steps: _Steps) -> tuple[float, NDArray[np.float64]] | None:
    """The interval and the rows absent in each step, if the dates keep to a schedule."""
    forward = steps.lag > 0
    if forward.sum() < 5 or forward.mean() < 0.9:  # several rows to a date: it isn't their time
        return None
    interval = usual_interval((steps.lag / steps.rows)[forward])
    monthly = 28 * DAY <= interval <= 31 * DAY
    count = steps.lag / (365.25 * DAY / 12 if monthly else interval)
    absent = np.maximum(np.rint(count) - steps.rows, 0)
    on_time = np.abs(count - np.rint(count)) <= JITTER
    if on_time.mean() < 0.9 or (on_time & (absent == 0)).mean() < 0.5:
        return None
    absent[(count - steps.rows < 1 - JITTER) | _clocks_changed(steps, 1)] = 0
    if absent.any() and interval < (1 + JITTER) * DAY:
        absent = _while_open(steps, interval, absent)
    return interval, absent


def _while_open(steps: _Steps, interval: float, absent: NDArray[np.float64]) -> NDArray[np.float64]:
    """In a series with a day or two off each week, such as a market's, excuse the times closed."""
    before, after = (side.to_numpy("M8[D]") for side in (steps.before, steps.after))
    days = np.union1d(before, after)
    weekdays = np.bincount(pd.DatetimeIndex(days).day_of_week, minlength=7)
    working = weekdays > 0.1 * weekdays.max()  # markets have the odd session on a Saturday
    if working.all() or working[5:].all() or (working.sum() < 5 and len(days) > 7):
        return absent
    if not working[5:].any():  # a short series may not have met every weekday
        working[:5] = True
    following = before + np.timedelta64(1, "D")
    skipped = np.busday_count(following, np.maximum(after, following), weekmask=working.tolist())
    skipped = np.where(absent > 0, skipped, 0)
    holiday = skipped <= _LONGEST_HOLIDAY
    sessions = np.count_nonzero(after > before) + 1
    if skipped[holiday].sum() > _LONGEST_HOLIDAY + _HOLIDAYS * sessions:
        holiday = skipped == 0
    if interval > (1 - JITTER) * DAY:
        return np.where(holiday, 0.0, skipped)
    weekend = np.busday_count(before, np.maximum(after, before), weekmask=(~working).tolist())
    if not weekend.any():
        return absent
    # Within a day, a break is one that ends at the same time on most days.
    within = (after == before) & (absent > 0)
    clock = np.rint((steps.after.to_numpy("M8[us]") - after).astype(float) / interval)
    ends, often = np.unique(clock[within], return_counts=True)
    pause = within & np.isin(clock, ends[2 * often > sessions])
    return np.where(pause | ((after > before) & holiday), 0.0, absent)
