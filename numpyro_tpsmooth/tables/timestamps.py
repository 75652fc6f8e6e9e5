"""A column as timestamps. Text is parsed only where it has a single reading."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.tables.frames import column, describe_rows
from numpyro_tpsmooth.tables.text import is_missing_word

_STAMP = re.compile(
    r"^(?P<date>\d{8}|[^\W_]{1,9}[-/., ]{1,2}[^\W_]{1,9}[-/., ]{1,2}\d{1,4})"
    r"(?:(?:T|,? )(?P<hour>\d{1,2})(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?P<half>[AP]M)?)?"
    r" ?(?P<zone>(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<east>[01]\d)(?::?(?P<minutes>[0-5]\d))?)?)$"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?")
# Each way to read a date, and whether it puts the day before the month (None: no doubt arises).
_READINGS = {
    "%Y-%m-%d": None,
    "%Y%m%d": None,
    "%d-%m-%Y": True,
    "%m-%d-%Y": False,
    "%d-%m-%y": True,
    "%m-%d-%y": False,
    "%y-%m-%d": None,
    **{
        order.format(month, year): None
        for order in ("%d-{}-{}", "{}-%d-{}")
        for month in ("%b", "%B")
        for year in ("%Y", "%y")
    },
    "%Y-%b-%d": None,
}


class TwoReadings(InputError):
    """Dates whose day can't be told from their month."""


def holds_times(values: pd.Series) -> bool:
    """Tell whether a column holds dates or timestamps already, in any of their types."""
    kinds = ("datetime64", "datetime", "date", "period")
    return values.dtype.kind == "M" or pd.api.types.infer_dtype(values) in kinds


def times(
    frame: pd.DataFrame, name: str, *, dayfirst: bool | None = None, allow_missing: bool = False
) -> pd.Series:
    """Return a column as timestamps, with the table's index.

    Times without a zone stay without one, and text with offsets comes back in UTC. `dayfirst`
    settles dates such as 01/02/2024, which are otherwise an error unless other rows settle them.
    """
    values = column(frame, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if isinstance(values.dtype, pd.PeriodDtype):
        stamps = values.dt.to_timestamp()
    elif pd.api.types.is_datetime64_any_dtype(values) and not isinstance(
        values.dtype, pd.ArrowDtype
    ):
        stamps = values
    elif holds_times(values):
        stamps = _from_objects(frame, name, values.astype(object))
    elif values.dtype.kind in "biufm" and values.notna().any():
        raise InputError(
            f"Column {name!r} holds numbers, such as {values.dropna().iloc[0]}, whose unit and "
            'origin as times are unknown. Convert it with pandas.to_datetime(..., unit="s") for '
            'seconds since 1970, or unit="D", origin="1899-12-30" for the days of a spreadsheet.'
        )
    else:
        stamps = _from_text(frame, name, dayfirst)
    if not allow_missing and stamps.isna().any():
        raise InputError(
            f"Column {name!r} has no time in {describe_rows(frame, stamps.isna())}. "
            f"Fill those in, or remove the rows with table.dropna(subset=[{name!r}])."
        )
    return stamps.dt.as_unit("us").rename(name)


def _check_zones(frame: pd.DataFrame, name: str, present: np.ndarray, zoned: np.ndarray) -> None:
    if zoned.any() and (present & ~zoned).any():
        raise InputError(
            f"Column {name!r} mixes times with a zone ({describe_rows(frame, zoned)}) and without "
            f"({describe_rows(frame, present & ~zoned)}). Give all of them a zone, or none."
        )


def _from_objects(frame: pd.DataFrame, name: str, values: pd.Series) -> pd.Series:
    zones = [getattr(value, "tzinfo", None) for value in values]
    _check_zones(frame, name, values.notna().to_numpy(), np.array([z is not None for z in zones]))
    try:
        return pd.to_datetime(values, utc=len(set(zones) - {None}) > 1)
    except pd.errors.OutOfBoundsDatetime as error:
        raise InputError(f"Column {name!r} has a date that pandas can't hold: {error}") from error


def _from_text(frame: pd.DataFrame, name: str, dayfirst: bool | None) -> pd.Series:
    values = frame[name].astype(object)
    if all(isinstance(value, str) and _ISO.fullmatch(value) for value in values.dropna()):
        with suppress(ValueError):  # the long way names the row
            return pd.to_datetime(values, format="ISO8601")
    present = np.array([not is_missing_word(value) for value in values]) & values.notna().to_numpy()
    text = [" ".join(str(value).upper().split()) for value in values.where(present, "")]
    parts = pd.Series(text, dtype=object).str.extract(_STAMP)

    def number(part: str) -> pd.Series:
        codes, distinct = pd.factorize(parts[part])
        return pd.Series(np.array([float(v.replace(",", ".")) for v in distinct] + [0.0])[codes])

    hour, minute, second = number("hour"), number("minute"), number("second")
    twelve = parts["half"].notna()
    valid = parts["date"].notna() & (minute < 60) & (second < 61) & ~(twelve & (hour > 12))
    hour = hour.mask(twelve, hour % 12 + 12 * (parts["half"] == "PM"))
    seconds = 3600 * hour + 60 * minute + second
    _check_readable(frame, name, present & ~(valid & (seconds <= 86400)).to_numpy())

    zoned = (parts["zone"].notna() & (parts["zone"] != "")).to_numpy()
    _check_zones(frame, name, present, zoned)
    offset = (3600 * number("east") + 60 * number("minutes")) * np.where(
        parts["sign"] == "-", -1, 1
    )
    clock = np.rint(1e6 * (seconds - offset).to_numpy()).astype("m8[us]")
    stamps = pd.Series(_dates(frame, name, parts["date"], dayfirst) + clock, index=frame.index)
    return stamps.dt.tz_localize("UTC") if zoned.any() else stamps


def _check_readable(frame: pd.DataFrame, name: str, unreadable: np.ndarray) -> None:
    if unreadable.any():
        raise InputError(
            f"Column {name!r} has text that can't be read as a date and time like the rest, such "
            f"as {str(frame[name].iloc[unreadable.argmax()])[:60]!r} "
            f"({describe_rows(frame, unreadable)}). Write times as 2024-01-31 13:45:00, with any "
            "zone as an offset (+01:00), or convert them with pandas.to_datetime(..., format=...)."
        )


def _dates(frame: pd.DataFrame, name: str, text: pd.Series, dayfirst: bool | None) -> np.ndarray:
    """Read all the dates in one way, and check that no other way fits them too."""
    codes, distinct = pd.factorize(text)
    dates = [re.sub(r"[-/., ]+", "-", date) for date in distinct]
    readings = {
        form: pd.to_datetime(dates, format=form, errors="coerce").to_numpy("M8[us]")
        for form, day_leads in _READINGS.items()
        if dayfirst is None or (day_leads in (None, dayfirst) and form != "%y-%m-%d")
    }
    rows = {
        form: np.append(read, np.datetime64("NaT", "us"))[codes] for form, read in readings.items()
    }
    failed = {form: np.isnat(read) & (codes >= 0) for form, read in rows.items()}
    best = min(failed, key=lambda form: failed[form].sum())
    _check_readable(frame, name, failed[best])
    for form in rows:
        differs = (rows[form] != rows[best]) & (codes >= 0)
        if not failed[form].any() and differs.any():
            row = differs.argmax()
            one, other = (f"{pd.Timestamp(rows[key][row]):%d %B %Y}" for key in (best, form))
            raise TwoReadings(
                f"Column {name!r} has dates with two readings: {frame[name].iloc[row]!r} is "
                f"{one} or {other}. Pass dayfirst=True or dayfirst=False to read_table "
                "or prepare_tracks, or use pandas.to_datetime(..., format=...)."
            )
    return rows[best]
