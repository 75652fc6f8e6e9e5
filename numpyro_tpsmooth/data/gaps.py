"""What the user's other columns hold in rows that were inserted into gaps."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from numpyro_tpsmooth.tables import is_factor, numbers, times
from numpyro_tpsmooth.tables.timestamps import holds_times


def blank_inserted(
    table: pd.DataFrame, inserted: NDArray[np.bool_], animal: NDArray[np.intp], measured: list[str]
) -> pd.DataFrame:
    """Blank the inserted rows, which come as copies of the fix before.

    A column that never changes within a track, such as sex, describes the animal and is kept,
    unless it is among `measured`. Any other may be an observation, which must not be made up.
    """
    table = table.copy()
    if not inserted.any():
        return table
    same_track = np.diff(animal) == 0
    for name in table.columns:
        values = table[name]
        # Lists and geometries can't be hashed, but their text can.
        nested = values.dtype.kind == "O" and pd.api.types.infer_dtype(values) != "string"
        codes, _ = pd.factorize(values.astype(object).astype(str) if nested else values)
        if name in measured or (np.diff(codes) != 0)[same_track].any():
            if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biu":
                values = values.convert_dtypes()  # NumPy's integers and booleans have no blank
            table[name] = values.mask(inserted)
    return table


def fill_within(table: pd.DataFrame, name: str, period: float | None = None) -> pd.Series:
    """Fill a column within segments: numbers linearly, labels by carrying forward.

    Integers count as numbers, since one blank cell makes read_csv give floats for the same column.
    `period` is 360 for a longitude, which goes the short way round.
    """
    values = times(table, name, allow_missing=True) if holds_times(table[name]) else table[name]
    if is_factor(table, name):
        return values.groupby(table["segment"]).ffill().groupby(table["segment"]).bfill()
    if values.dtype.kind in "Mm":
        return values.groupby(table["segment"]).transform(lambda s: s.interpolate().bfill())
    known = numbers(table, name, allow_missing=True)
    missing = np.isnan(known)
    filled = known.copy()
    for rows in table.groupby("segment").indices.values():
        have = ~missing[rows]
        if have.any():
            points = known[rows[have]]
            if period:
                points = np.unwrap(points, period=period)
            filled[rows] = np.interp(np.arange(len(rows)), np.flatnonzero(have), points)
    if period:
        west = 0 if np.nanmax(known) > period / 2 else -period / 2
        filled = (filled - west) % period + west
    return pd.Series(np.where(missing, filled, known), index=table.index)
