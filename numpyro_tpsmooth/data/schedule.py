"""Place time-stamped fixes on a regular schedule, with blank rows in short gaps."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.tables.chronology import JITTER, spell, usual_interval

DEFAULT_MAX_GAP = 12  # intervals
MAX_INSERTED = 20_000_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """How each fix leads to the next. Durations are in microseconds.

    Attributes
    ----------
    lag
        The time from each fix to the next of its track, and NaN at the track's last.
    intervals
        The lag as a whole number of intervals, and 0 where a segment ends.
    long, off
        Where a segment ends because the lag is long, or is no whole number of intervals.
    """

    interval: float
    tolerance: float
    max_gap: float
    lag: NDArray[np.float64]
    intervals: NDArray[np.int64]
    long: NDArray[np.bool_]
    off: NDArray[np.bool_]

    def rows(self) -> tuple[NDArray[np.intp], NDArray[np.timedelta64], NDArray[np.bool_]]:
        """For each row of the regular table: its last fix, the time since, and if it is a start."""
        count = np.maximum(self.intervals, 1)
        fix = np.repeat(np.arange(len(count)), count)
        position = np.arange(len(fix)) - (np.cumsum(count) - count)[fix]
        since = np.rint(position * np.nan_to_num(self.lag / count)[fix]).astype("m8[us]")
        return fix, since, np.append(True, self.intervals[fix[:-1]] == 0)


def find_schedule(
    lag: NDArray[np.float64], interval: Any, tolerance: Any, max_gap: Any
) -> Schedule:
    """Class each lag as a step, a short gap or a break. Durations that are None get defaults."""
    interval = _duration("interval", interval, usual_interval(lag[~np.isnan(lag)]))
    if interval == 0:
        raise InputError('interval must be longer than zero, such as "2h".')
    tolerance = _duration("tolerance", tolerance, JITTER * interval)
    if tolerance > interval / 2:
        raise InputError(
            f"tolerance ({spell(tolerance)}) can be at most half the interval ({spell(interval)})."
        )
    max_gap = max(_duration("max_gap", max_gap, DEFAULT_MAX_GAP * interval), interval)
    nearest = np.rint(lag / interval)
    long = lag > max_gap + tolerance
    off = ~long & ((nearest == 0) | (np.abs(lag - nearest * interval) > tolerance))
    intervals = np.where(long | off | np.isnan(lag), 0, nearest).astype(np.int64)
    if (inserted := np.maximum(intervals - 1, 0).sum()) > MAX_INSERTED:
        raise InputError(
            f"Filling gaps of up to {spell(max_gap)} at an interval of {spell(interval)} would "
            f"insert {inserted:,} rows, and the limit is {MAX_INSERTED:,}. Lower max_gap."
        )
    return Schedule(interval, tolerance, max_gap, lag, intervals, long, off)


def _duration(name: str, value: Any, default: float) -> float:
    if value is None:
        return default
    message = f'{name} must be a duration with its unit, such as "2h" or "30min", not {value!r}.'
    # pandas would take a bare number for nanoseconds, and "1,5h" for 15 hours.
    has_unit = isinstance(value, str) and re.search("[A-Za-z:]", value) and "," not in value
    if not (has_unit or isinstance(value, timedelta | np.timedelta64)):
        raise InputError(message)
    try:
        microseconds = pd.Timedelta(value) / pd.Timedelta(microseconds=1)
    except ValueError as error:
        raise InputError(message) from error
    if not microseconds >= 0:
        raise InputError(message)
    return microseconds
