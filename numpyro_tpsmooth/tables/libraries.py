"""Tables and columns of polars and Arrow in pandas' types, with their levels and long integers."""

import os
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError

EXACT_FLOATS = 2**53
"""Floats hold every integer up to here. Longer ones, such as tag numbers, would be rounded."""


def from_other_library(data: Any) -> pd.DataFrame:
    """Convert a polars or Arrow table."""
    import narwhals as nw

    table = nw.from_native(data, pass_through=True)
    if not isinstance(table, nw.DataFrame):
        if isinstance(table, nw.LazyFrame):
            remedy = " Call .collect() on a lazy table first."
        elif isinstance(data, str | os.PathLike):
            remedy = " Read a file first, with tps.read_table(path)."
        elif isinstance(data, np.ndarray | list | pd.Series):
            remedy = ' Name the columns, as in {"step": values}.'
        else:
            remedy = ""
        raise InputError(
            "The data must be a pandas, polars or Arrow table, or a dict of arrays, "
            f"not {type(data).__name__}.{remedy}"
        )
    if table.implementation.is_polars():
        return pd.DataFrame({name: _from_polars(table.get_column(name)) for name in table.columns})
    frame = table.to_pandas()
    for name in frame.columns if frame.columns.is_unique else ():
        if _may_be_rounded(frame[name]) and table.schema[name].is_integer():
            frame[name] = _integers(table.get_column(name).to_list())
    return frame


def from_other_array(values: Any) -> Any:
    """Convert one column of a dict, whatever library it comes from."""
    if isinstance(values, pd.Series | pd.Index):
        return values.array
    library = type(values).__module__.partition(".")[0]
    if library == "polars" and hasattr(values, "to_frame"):
        return from_other_library(values.to_frame()).iloc[:, 0].array
    if library == "pyarrow" and hasattr(values, "null_count"):
        import pyarrow as pa

        return from_other_library(pa.table({"values": values}))["values"].array
    if isinstance(values, list | tuple | np.ma.MaskedArray):
        cells = values.tolist() if isinstance(values, np.ma.MaskedArray) else values
        whole = pd.api.types.infer_dtype(cells) in ("integer", "integer-na")
        return _integers(cells) if whole and _may_be_rounded(pd.Series(values)) else values
    own = isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray)
    return np.asarray(values) if hasattr(values, "__array__") and not own else values


def with_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with any Arrow dictionary as a category, in the dictionary's order."""
    arrow = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.ArrowDtype)]
    if not arrow:
        return frame
    import pyarrow as pa

    frame = frame.copy(deep=False)
    for name in arrow:
        if pa.types.is_dictionary(frame[name].dtype.pyarrow_dtype):
            frame[name] = pa.array(frame[name].array).to_pandas().array
    return frame


def _may_be_rounded(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and bool((values.abs() >= EXACT_FLOATS).any())


def _integers(cells: Any) -> Any:
    known = [None if pd.isna(cell) else int(cell) for cell in cells]
    return pd.array(known, "UInt64" if max(filter(None, known), default=0) >= 2**63 else "Int64")


def _from_polars(values: Any) -> Any:
    """Column by column, because polars' own conversion needs pyarrow."""
    import narwhals as nw

    dtype = values.dtype
    if isinstance(dtype, nw.Enum | nw.Categorical):
        order = dtype.categories if isinstance(dtype, nw.Enum) else None
        return pd.Categorical(values.to_list(), categories=order)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        utc = values.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(utc, tz="UTC").tz_convert(dtype.time_zone)
    if dtype.is_integer() and values.null_count():
        return _integers(values.to_list())
    return values.to_list() if dtype.is_nested() else values.to_numpy()
