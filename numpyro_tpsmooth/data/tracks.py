"""From a table of positions to one of steps and turning angles, ready to fit."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import timedelta, tzinfo
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.data import report
from numpyro_tpsmooth.data.fixes import FixColumns, find_columns, positions
from numpyro_tpsmooth.data.gaps import blank_inserted, fill_within
from numpyro_tpsmooth.data.geometry import distances_and_angles, steps_and_angles
from numpyro_tpsmooth.data.schedule import Schedule, find_schedule
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables import (
    Tracks,
    as_frame,
    column,
    describe_rows,
    numbers,
    spelling,
    split_tracks,
    times,
)
from numpyro_tpsmooth.tables.chronology import check_dates, spell


def prepare_tracks(
    table: Table,
    x: str | None = None,
    y: str | None = None,
    time: str | None = None,
    track: str | Sequence[str] | None = None,
    lonlat: bool | None = None,
    *,
    timezone: str | tzinfo | None = None,
    dayfirst: bool | None = None,
    interval: str | timedelta | None = None,
    tolerance: str | timedelta | None = None,
    max_gap: str | timedelta | None = None,
    fill: str | Sequence[str] | None = None,
    verbose: bool = True,
    centres: Mapping[str, Sequence[float | str]] | None = None,
) -> pd.DataFrame:
    """Turn positions into steps and turning angles. Fit the result with ``track="segment"``.

    With times, fixes are sorted and put on a regular schedule: a short gap gets blank rows, and a
    long one starts a new segment. Without, rows are taken as regular, and keep their order and
    index. No fix is dropped, and `table` is not changed.

    Parameters
    ----------
    table
        A pandas, polars or Arrow table, or a dict of arrays. A Movebank export needs no other
        argument.
    x, y
        The columns of easting and northing, or of longitude and latitude. By default, those with
        such names.
    time
        The column of times, as timestamps or text.
    track
        The column, or columns, that tell animals or trips apart.
    lonlat
        Whether positions are in degrees, which needs the extra ``geo``. By default, true for
        columns that are named as longitude and latitude.
    timezone
        The zone for ``tod`` and ``doy``, such as ``"Africa/Nairobi"``. Times without a zone are
        then taken as UTC. By default the times' own clock is used, or UTC for text with offsets.
    dayfirst
        Whether 01/02/2024 is in February. Needed only if the dates have two readings.
    interval
        The time between fixes, such as ``"2h"``. By default, the commonest.
    tolerance
        How far the time between two fixes may be from a whole number of intervals. Beyond it a
        new segment starts. By default, a fifth of the interval.
    max_gap
        The longest time between fixes that gets blank rows. By default, 12 intervals.
    fill
        Covariates whose missing values, in inserted rows or not, are filled within segments:
        numbers linearly, labels from the row before. Steps and angles never use filled
        positions.
    verbose
        Whether to print what was done.
    centres
        Places by name, as in ``{"nest": (x, y)}``, in the positions' coordinates. Each adds the
        columns ``nest_distance``, in the steps' unit, and ``nest_angle``, the turn that would face
        it. For a place that moves, or differs by animal, give the names of two columns.

    Returns
    -------
    pandas.DataFrame
        The table's columns, with ``step`` (to the next position; in km for degrees, else in the
        coordinates' unit), ``angle`` (the turn at this position in radians, positive to the left)
        and ``segment`` (a number for each unbroken series). With times it has also ``tod``
        (hours, 0 to 24), ``doy`` (1 to 366) and ``inserted``. Inserted rows have their time and
        what is constant within tracks, and are otherwise blank.
    """
    frame = as_frame(table)
    columns = find_columns(frame, x, y, time, track, lonlat)
    fill = [fill] if isinstance(fill, str) else list(() if fill is None else fill)
    fill = [spelling(name, frame.columns) for name in fill]
    # Where rows have times, a missed fix gets its row from the schedule, not from an empty line.
    blank = frame.isna().all(axis=1).to_numpy() & (columns.time is not None)
    dropped = [f"Left out what was wholly blank: {describe_rows(frame, blank)}."] * int(blank.any())
    frame = frame[~blank] if blank.any() and not blank.all() else frame
    added = ["step", "angle", "segment", *(["tod", "doy", "inserted"] if columns.time else [])]
    places = _centres(centres, frame, columns)
    distances = [f"{name}_distance" for name in places]
    added += [f"{name}_{part}" for name in places for part in ("distance", "angle")]
    _check_names(frame, columns, added, [name for name in fill if name not in distances])
    result = frame.copy()
    result[columns.x], result[columns.y] = positions(frame, columns)
    tracks = split_tracks(frame, columns.track)
    notes = dropped + report.of_input(result, columns, tracks)

    if columns.time is None:
        options = (timezone, dayfirst, interval, tolerance, max_gap)
        if any(option is not None for option in options):
            raise InputError("The options for times need time=, the name of the column of times.")
        remedy = "Name the column of times with time=, and of several animals with track=."
        check_dates(frame, tracks, remedy)
        result["segment"] = tracks.restore(np.cumsum(tracks.first) - 1)
        notes.append("Without time=, each track's rows are taken as regular and in order.")
    else:
        result[columns.time] = times(frame, columns.time, dayfirst=dayfirst)
        order, lag = _in_time_order(result, columns.time, tracks)
        schedule = find_schedule(lag, interval, tolerance, max_gap)
        _check_schedule(frame, tracks, order, schedule)
        result = _on_schedule(result.iloc[order], columns, tracks, schedule)
        clock = _local_clock(result[columns.time], timezone)
        seconds = clock.dt.second + clock.dt.microsecond / 1e6
        result["tod"] = clock.dt.hour + clock.dt.minute / 60 + seconds / 3600
        result["doy"] = clock.dt.day_of_year.astype(np.int64)
        if (np.diff(order) < 0).any():
            notes.append("Sorted the rows by track and time.")
        notes += report.of_schedule(schedule)
        notes.append(report.of_clock(result[columns.time], clock))

    result["step"], result["angle"] = _movement(result, columns)
    for name, centre in places.items():
        result[f"{name}_distance"], result[f"{name}_angle"] = _from_centre(result, columns, centre)
    for name in fill:
        period = 360 if columns.lonlat and name == columns.x else None
        before = result[name].isna().sum()
        result[name] = fill_within(result, name, period)
        after = result[name].isna().sum()
        stuck = f", but not {after:,} in segments with no value at all" if after else ""
        notes.append(f"Filled {report.count(before - after, 'value')} of {name!r}{stuck}.")
    if verbose:
        print("\n".join(notes + report.of_result(frame, result, added, fill)))
    return result


def _check_names(
    frame: pd.DataFrame, columns: FixColumns, added: list[str], fill: list[str]
) -> None:
    for name in (columns.x, columns.y, columns.time, *columns.track):
        if name in added:
            raise InputError(f"The result has its own column {name!r}: rename yours first.")
    for name in fill:
        if name in added:
            raise InputError(f"fill is for your covariates, but {name!r} is computed here.")
        column(frame, name)


def _centres(centres: Any, frame: pd.DataFrame, columns: FixColumns) -> dict[str, list[Any]]:
    if not isinstance(centres, Mapping | None):
        raise InputError('centres must map names to places, as in {"nest": (x, y)}.')
    places = {}
    for name, given in (centres or {}).items():
        pair = list(given) if pd.api.types.is_list_like(given, allow_sets=False) else []
        known = [
            isinstance(v, str) or (isinstance(v, Real) and np.isfinite(float(v))) for v in pair
        ]
        if not isinstance(name, str) or isinstance(given, Mapping) or known != [True, True]:
            raise InputError(
                f"The centre {name!r} needs a name as text, and two finite numbers or two columns' "
                f"names, not {given!r:.60}."
            )
        places[name] = [spelling(v, frame.columns) if isinstance(v, str) else v for v in pair]
        x, y = _coordinates(frame, places[name])
        if columns.lonlat and ((np.abs(x) > 360) | (np.abs(y) > 90)).any():
            raise InputError(
                f"The positions are in degrees, but the centre {name!r} is not. Give its longitude "
                "and then its latitude."
            )
    return places


def _coordinates(table: pd.DataFrame, place: Sequence[Any]) -> list[np.ndarray]:
    return [
        numbers(table, v, allow_missing=True)
        if isinstance(v, str)
        else np.full(len(table), float(v))
        for v in place
    ]


def _from_centre(
    table: pd.DataFrame, columns: FixColumns, centre: Sequence[Any]
) -> tuple[np.ndarray, np.ndarray]:
    segments = split_tracks(table, "segment")
    x, y, *to = (v[segments.order] for v in _coordinates(table, [columns.x, columns.y, *centre]))
    distance, angle = distances_and_angles(x, y, to[0], to[1], segments.first, bool(columns.lonlat))
    return segments.restore(distance), segments.restore(angle)


def _in_time_order(frame: pd.DataFrame, time: str, tracks: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows sorted by track and time, and the microseconds from each to the next."""
    instants = frame[time].to_numpy("M8[us]").astype(np.int64)
    animal = np.cumsum(tracks.first) - 1
    order = tracks.order[np.lexsort((instants[tracks.order], animal))]
    lag = np.append(np.where(tracks.first[1:], np.nan, np.diff(instants[order])), np.nan)
    if (repeated := order[np.flatnonzero(lag == 0) + 1]).size:
        row = repeated.min()
        name = tracks.names[tracks.restore(animal)[row]]
        several = len(tracks.names) > 1
        raise InputError(
            f"Column {time!r} has duplicate times within a track "
            f"({describe_rows(frame, np.isin(np.arange(len(frame)), repeated))}): "
            f"{frame[time].iloc[row]}{f' in track {name!r}' if several else ''}. "
            + ("" if several else "If the table has several animals, pass track=. ")
            + "Check that the times haven't lost their hours or seconds. To keep the first fix of "
            "each time, use table.drop_duplicates on the columns of track and time."
        )
    return order, lag


def _check_schedule(
    frame: pd.DataFrame, tracks: Tracks, order: np.ndarray, schedule: Schedule
) -> None:
    interval = spell(schedule.interval)
    if schedule.off.any():
        late = np.isin(np.arange(len(frame)), order[np.flatnonzero(schedule.off) + 1])
        warn(
            f"Some fixes are off the schedule of one every {interval} by more than "
            f"{spell(schedule.tolerance)} ({describe_rows(frame, late)}). Each starts a new "
            "segment, with no step to it. Remove extra fixes, or set interval= or tolerance=."
        )
    regular = np.add.reduceat(schedule.intervals == 1, tracks.first_rows)
    if (poor := np.flatnonzero(regular < (tracks.lengths - 1) // 2)).size:
        warn(
            f"In {report.count(len(poor), 'track')}, first {tracks.names[poor[0]]!r}, most fixes "
            f"are not {interval} apart, so most steps are blank. An HMM needs one interval for "
            "all tracks: thin the fixes to a common one, or set interval=."
        )


def _on_schedule(
    fixes: pd.DataFrame, columns: FixColumns, tracks: Tracks, schedule: Schedule
) -> pd.DataFrame:
    fix, since, first = schedule.rows()
    inserted = np.diff(fix, prepend=-1) == 0
    copies = fixes.iloc[fix].reset_index(drop=True)
    animal = np.cumsum(tracks.first, dtype=np.intp)[fix]
    table = blank_inserted(copies, inserted, animal, [columns.x, columns.y])
    table[columns.time] = copies[columns.time] + since
    return table.assign(segment=np.cumsum(first) - 1, inserted=inserted)


def _local_clock(stamps: pd.Series, timezone: str | tzinfo | None) -> pd.Series:
    if timezone is None:
        return stamps
    if isinstance(timezone, str | tzinfo):  # pandas would take a number for an offset in seconds
        with suppress(LookupError, TypeError, ValueError, OSError):
            clock = pd.to_datetime(stamps, utc=True).dt.tz_convert(timezone)
            if clock.dt.tz is not None:
                return clock
    raise InputError(
        f'Unknown timezone {timezone!r}. Give a name such as "Africa/Nairobi", or "+03:00".'
    )


def _movement(table: pd.DataFrame, columns: FixColumns) -> tuple[np.ndarray, np.ndarray]:
    segments = split_tracks(table, "segment")
    x, y = (table[name].to_numpy()[segments.order] for name in (columns.x, columns.y))
    step, angle = steps_and_angles(x, y, segments.first, bool(columns.lonlat))
    could_be_degrees = not ((np.abs(x) > 360) | (np.abs(y) > 90)).any()
    if columns.lonlat is None and could_be_degrees and (step < 1).sum() > (step >= 1).sum():
        warn(
            f"{columns.x!r} and {columns.y!r} are taken as coordinates on a plane, but could be "
            "degrees. Pass lonlat=True for longitude and latitude, or else lonlat=False."
        )
    return segments.restore(step), segments.restore(angle)
