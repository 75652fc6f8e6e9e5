"""The sentences in which prepare_tracks says what it did."""

import numpy as np
import pandas as pd

from numpyro_tpsmooth.data.fixes import FixColumns
from numpyro_tpsmooth.data.schedule import Schedule
from numpyro_tpsmooth.tables import Tracks, describe_rows
from numpyro_tpsmooth.tables.chronology import spell


def count(number: int | np.integer, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def of_input(frame: pd.DataFrame, columns: FixColumns, tracks: Tracks) -> list[str]:
    by = f" (by {', '.join(map(repr, columns.track))})" if columns.track else ""
    unit = "degrees: steps are in km" if columns.lonlat else "a plane: steps are in their unit"
    notes = [
        f"Read {count(len(frame), 'row')} in {count(len(tracks.names), 'track')}{by}. "
        f"{columns.x!r} and {columns.y!r} are taken as {unit}."
    ]
    if (missing := frame[[columns.x, columns.y]].isna().any(axis=1)).any():
        notes.append(f"The position is missing in {describe_rows(frame, missing)}.")
    # A label mistyped in one row shows up so.
    if (single := np.flatnonzero(tracks.lengths == 1)).size:
        first = tracks.names[single[0]]
        notes.append(f"Found {count(len(single), 'track')} of one row, first {first!r}.")
    return notes


def of_schedule(schedule: Schedule) -> list[str]:
    if np.isnan(schedule.interval):
        return ["No track has two fixes, so there are no steps."]
    notes = [f"The interval is {spell(schedule.interval)}, within {spell(schedule.tolerance)}."]
    if (gaps := schedule.intervals[schedule.intervals > 1]).size:
        notes.append(
            f"Inserted {count((gaps - 1).sum(), 'blank row')} in {count(len(gaps), 'gap')} "
            f"of up to {spell(schedule.max_gap)}."
        )
    if schedule.long.any():
        notes.append(
            f"Started a new segment after {count(schedule.long.sum(), 'gap')} of more than "
            f"{spell(schedule.max_gap)} (the longest is {spell(np.nanmax(schedule.lag))})."
        )
    if schedule.off.any():
        notes.append(f"Started a new segment at {count(schedule.off.sum(), 'off-schedule time')}.")
    return notes


def of_clock(stamps: pd.Series, clock: pd.Series) -> str:
    if clock.dt.tz is None:
        return "'tod' and 'doy' follow the times as written; timezone= converts them from UTC."
    assumed = ", with the times taken as UTC" if stamps.dt.tz is None else ""
    return f"'tod' and 'doy' are in the time zone {clock.dt.tz}{assumed}."


def of_result(
    frame: pd.DataFrame, result: pd.DataFrame, added: list[str], fill: list[str]
) -> list[str]:
    notes = []
    if replaced := [name for name in added if name in frame.columns]:
        notes.append(f"Replaced the columns {replaced}.")
    if len(result) > len(frame):
        gaps = result[result["inserted"]]
        if blank := [
            name for name in frame if name not in added + fill and gaps[name].isna().any()
        ]:
            notes.append(
                f"Inserted rows are blank in {blank[:12]}{' and more' if blank[12:] else ''}. "
                "To use any as a covariate, name it in fill=[...]."
            )
    if zeros := (result["step"] == 0).sum():
        notes.append(f"Found {count(zeros, 'step')} of zero, which Gamma needs ZeroInflated for.")
    notes.append(
        f"The result has {count(len(result), 'row')} and {count(result['step'].count(), 'step')} "
        f'in {count(result["segment"].nunique(), "segment")}. Fit it with track="segment".'
    )
    return notes
