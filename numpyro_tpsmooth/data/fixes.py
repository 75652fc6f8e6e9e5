"""Find the positions, times and animals in a table of GPS fixes, and check them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from numpyro_tpsmooth.data.geometry import Floats
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.tables import column, describe_rows, numbers, spelling
from numpyro_tpsmooth.tables.frames import check_not_shifted, misreading, skeleton
from numpyro_tpsmooth.tables.tracks import track_columns

# Names as skeletons, because Movebank's hyphens become dots in R and underscores in its API.
_LONGITUDE = ("locationlong", "longitude", "long", "lon", "lng")
_LATITUDE = ("locationlat", "latitude", "lat")
_MOVEBANK_ANIMAL = ("individuallocalidentifier", "individualid", "taglocalidentifier", "tagid")
_OTHER_ANIMAL = ("id", "animal", "animalid", "individual", "track", "trackid")


@dataclass(frozen=True)
class FixColumns:
    """The columns that hold the fixes. `lonlat` is None where nothing says what x and y are."""

    x: str
    y: str
    time: str | None
    track: list[str]
    lonlat: bool | None


def _find(frame: pd.DataFrame, candidates: Sequence[str]) -> str | None:
    for candidate in candidates:
        found = [name for name in frame.columns if skeleton(name) == candidate]
        if len(found) > 1:
            raise InputError(f"The columns {found} have nearly the same name: say which to use.")
        if found:
            return found[0]
    return None


def find_columns(
    frame: pd.DataFrame,
    x: str | None,
    y: str | None,
    time: str | None,
    track: str | Sequence[str] | None,
    lonlat: bool | None,
) -> FixColumns:
    """Complete the user's choice of columns from the usual names."""
    x, y, time = (spelling(name, frame.columns) for name in (x, y, time))
    if track is not None:
        track = [spelling(name, frame.columns) for name in track_columns(track)]
    movebank = _find(frame, _LONGITUDE[:1]) is not None
    if x is None:
        # An "X" by itself is the row number that R writes.
        plane = not movebank and skeleton(y) not in _LATITUDE and (y or _find(frame, ["y"]))
        x = _find(frame, ("x", *_LONGITUDE) if plane else _LONGITUDE)
    if y is None:
        y = _find(frame, _LATITUDE if skeleton(x) in _LONGITUDE else ("y",))
    if x is None or y is None:
        cause = misreading(frame, (*_LONGITUDE, "x"))
        remedy = cause or f"Name them with x= and y=, among {list(frame)[:20]}."
        raise InputError(f"Found no columns of positions. {remedy}")
    if movebank and time is None:
        time = _find(frame, ["timestamp"])
    if movebank and track is None:
        track = _find(frame, _MOVEBANK_ANIMAL)
    names = [x, y, *([] if time is None else [time]), *track_columns(track)]
    for name in names:
        column(frame, name)
    if len(set(names)) < len(names):
        raise InputError(f"x, y, time and track must be different columns, but are {names}.")
    if skeleton(x) in _LATITUDE and skeleton(y) in _LONGITUDE:
        raise InputError(f"x is the longitude and y the latitude: pass x={y!r}, y={x!r}.")
    if lonlat is None and skeleton(x) in _LONGITUDE and skeleton(y) in _LATITUDE:
        lonlat = True
    if track is None:
        _check_one_animal(frame)
    if lonlat not in (None, True, False):
        raise InputError(f"lonlat must be True or False, not {lonlat!r}.")
    if movebank:
        _check_visible(frame, x)
    elif frame.index.dtype.kind == "i":  # as_frame has looked at the other kinds
        check_not_shifted(frame)
    return FixColumns(x, y, time, track_columns(track), lonlat)


def _check_one_animal(frame: pd.DataFrame) -> None:
    for name in frame.columns:
        if skeleton(name) in _MOVEBANK_ANIMAL + _OTHER_ANIMAL and (
            1 < frame[name].nunique() < len(frame)
        ):
            warn(
                f"All rows are taken as one track, though column {name!r} has several labels. "
                f"Pass track={name!r} to keep them apart, or track=[] if they are one track."
            )
            return


def _check_visible(frame: pd.DataFrame, x: str) -> None:
    if (visible := _find(frame, ["visible"])) is None:
        return
    hidden = frame[visible].astype(str).str.strip().str.lower().eq("false") & frame[x].notna()
    if hidden.any():
        warn(
            f"Movebank marks outliers with {visible!r} false ({describe_rows(frame, hidden)}), and "
            "they are used here like any other fix. Remove those rows first to leave them out."
        )


def positions(frame: pd.DataFrame, columns: FixColumns) -> tuple[Floats, Floats]:
    """Return the coordinates, with NaN where they are missing."""
    x, y = (numbers(frame, name, allow_missing=True) for name in (columns.x, columns.y))
    if np.isnan(x + y).all():
        raise InputError(f"No row has both {columns.x!r} and {columns.y!r}, so there is no track.")
    placeholder = np.isin(x, (-9999, -999)) | np.isin(y, (-9999, -999))
    if columns.lonlat:
        for name, outside, limits in (
            (columns.x, (x < -180) | (x > 360), "longitudes, -180 to 360"),
            (columns.y, np.abs(y) > 90, "latitudes, -90 to 90"),
        ):
            if outside.any():
                raise InputError(
                    f"Column {name!r} is outside the range of {limits}, in "
                    f"{describe_rows(frame, outside)}: {frame[name].iloc[outside.argmax()]}. Check "
                    "that x is the longitude, blank any code for a failed fix, or pass "
                    "lonlat=False for projected coordinates."
                )
        placeholder = (x == 0) & (y == 0) & (np.nanmedian(np.hypot(x, y)) > 5)
    if placeholder.any():
        row = placeholder.argmax()
        warn(
            f"The position ({x[row]:g}, {y[row]:g}) looks like a code for a failed fix "
            f"({describe_rows(frame, placeholder)}), but is used as it is. If so, set it to NaN."
        )
    return x, y
