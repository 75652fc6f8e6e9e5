"""What cells, labels and knots may hold beside JSON's own values."""

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Scalar(NamedTuple):
    kind: type
    parts: Callable[[Any], tuple[Any, ...]]
    build: Callable[..., Any]


def zone_name(zone: dt.tzinfo | None) -> str | None:
    """A name that pandas reads, or UTC for a zone that has none."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return str(dt.timezone(offset))
    named = re.search(r"zoneinfo/(.+)'", repr(zone))  # dateutil keeps only the file's path
    return getattr(zone, "key", None) or getattr(zone, "zone", named[1] if named else "UTC")


def _instant_parts(value: dt.datetime) -> tuple[str, str | None]:
    return str(pd.Timestamp(value).to_datetime64()), zone_name(value.tzinfo)


def _instant(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(np.datetime64(text))
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


# In order: a subclass stands before its base.
SCALARS = {
    "float": Scalar(float, lambda x: (repr(x),), float),
    "NA": Scalar(type(pd.NA), lambda x: (), lambda: pd.NA),
    "NaT": Scalar(type(pd.NaT), lambda x: (), lambda: pd.NaT),
    "bytes": Scalar(bytes, lambda x: (x.hex(),), bytes.fromhex),
    "decimal": Scalar(Decimal, lambda x: (str(x),), Decimal),
    "complex": Scalar(complex, lambda x: (x.real, x.imag), complex),
    "timestamp": Scalar(pd.Timestamp, _instant_parts, _instant),
    "datetime": Scalar(dt.datetime, _instant_parts, lambda *x: _instant(*x).to_pydatetime()),
    "date": Scalar(dt.date, lambda x: (x.isoformat(),), dt.date.fromisoformat),
    "time": Scalar(dt.time, lambda x: (x.isoformat(),), dt.time.fromisoformat),
    "duration": Scalar(
        pd.Timedelta, lambda x: (int(x.to_timedelta64().astype("i8")), x.unit), pd.Timedelta
    ),
    "timedelta": Scalar(dt.timedelta, lambda x: (x.days, x.seconds, x.microseconds), dt.timedelta),
    "interval": Scalar(pd.Interval, lambda x: (x.left, x.right, x.closed), pd.Interval),
    "period": Scalar(
        pd.Period, lambda x: (x.ordinal, x.freqstr), lambda n, f: pd.Period(ordinal=n, freq=f)
    ),
}


def plain(value: Any) -> Any:
    """NumPy's scalars as Python's or pandas' own."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    if isinstance(value, np.floating):
        return float(value)
    return value.item() if isinstance(value, np.generic) else value


def is_storable(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(is_storable, value))
    value = plain(value)
    known = isinstance(value, tuple(scalar.kind for scalar in SCALARS.values()))
    return known or value is None or type(value) in (bool, int, str)
