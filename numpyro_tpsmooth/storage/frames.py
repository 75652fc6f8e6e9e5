"""A DataFrame as plain data that any release of pandas can rebuild."""

from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.storage.scalars import is_storable, zone_name

Column = dict[str, Any]
_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def pack_frame(frame: pd.DataFrame) -> tuple[dict[str, Any], list[str]]:
    """Also says which parts hold objects of which only the text could be kept."""
    altered: list[str] = []
    table = {
        "index": _pack_index(frame.index, "the index", altered),
        "names": _pack_index(frame.columns, "the columns' names", altered),
        "columns": [_pack(values, f"column {name!r}", altered) for name, values in frame.items()],
    }
    return table, list(dict.fromkeys(altered))


def unpack_frame(table: dict[str, Any]) -> pd.DataFrame:
    index = _unpack_index(table["index"])
    columns = dict(enumerate(map(_unpack, table["columns"])))
    if any(len(column) != len(index) for column in columns.values()):
        raise ValueError("the columns and the index differ in length")
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, _unpack_index(table["names"])
    return frame


def _pack_index(index: pd.Index, where: str, altered: list[str]) -> dict[str, Any]:
    names = [name if is_storable(name) else str(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = [_pack(index.get_level_values(k), where, altered) for k in range(index.nlevels)]
    regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
    nested = isinstance(index, pd.MultiIndex)
    packed = {"names": names, "levels": levels, "nested": nested, "regular": regular}
    return packed | {"frequency": _pack_frequency(index.freq)} if regular else packed


def _pack_frequency(offset: pd.DateOffset) -> dict[str, Any] | None:
    """The dates alone can't tell business days from days, in a week without a weekend."""
    settings = {key: value for key, value in offset.kwds.items() if key != "calendar"}
    if "holidays" in settings:
        settings["holidays"] = tuple(str(day) for day in settings["holidays"])
        if not isinstance(settings["weekmask"], str):
            settings["weekmask"] = tuple(map(int, settings["weekmask"]))
    if not all(map(is_storable, settings.values())):
        return None
    return {"name": type(offset).__name__, "n": offset.n, "settings": settings}


def _with_frequency(index: pd.Index, packed: dict[str, Any] | None) -> pd.Index:
    kind = vars(pd.offsets).get(packed["name"]) if packed else None
    if packed and isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset):
        with suppress(TypeError, ValueError):  # another release of pandas may see it otherwise
            return type(index)(index, freq=kind(packed["n"], **packed["settings"]))
    return type(index)(index, freq="infer")


def _unpack_index(packed: dict[str, Any]) -> pd.Index:
    names = packed["names"]
    if "range" in packed:
        # Three numbers can state any length, and pandas would go on to fill it.
        check_memory("The saved table's index", 64 * len(range(*packed["range"])))
        return pd.RangeIndex(*packed["range"], name=names[0])
    levels = [_unpack(level) for level in packed["levels"]]
    if packed["nested"]:
        return pd.MultiIndex.from_arrays(levels, names=names)
    index = pd.Index(levels[0], dtype=levels[0].dtype, name=names[0], tupleize_cols=False)
    return _with_frequency(index, packed.get("frequency")) if packed["regular"] else index


def _pack(values: pd.Series | pd.Index, where: str, altered: list[str]) -> Column:
    dtype, array = values.dtype, values.array
    if isinstance(dtype, np.dtype) and not dtype.hasobject:
        return {"kind": "array", "values": values.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _pack_index(dtype.categories, where, altered)
        return {"kind": "category", "codes": array.codes, "levels": levels, "order": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = array.tz_convert(None).to_numpy()
        return {"kind": "zoned", "values": utc, "zone": zone_name(dtype.tz)}
    if isinstance(array, _MASKED):
        filled = array.to_numpy(dtype.numpy_dtype, na_value=0)
        return {"kind": "nullable", "values": filled, "missing": array.isna()}
    cells = values.astype(object).to_numpy()
    codes, distinct = _distinct(cells)
    if not all(map(is_storable, distinct)):
        altered.append(where)
        distinct, dtype = [_stand_in(cell) for cell in distinct], np.dtype(object)
    return {"kind": "cells", "codes": codes, "values": distinct, "dtype": str(dtype)}


def _distinct(cells: np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Only text is merged, since 1, 1.0 and True are equal, as are None and NaN to pandas."""
    if pd.api.types.infer_dtype(cells) != "string":
        return np.arange(len(cells)), list(cells)
    codes, words = pd.factorize(cells)
    blank = np.flatnonzero(codes < 0)
    kinds = {type(cell): cell for cell in cells[blank]}
    codes[blank] = [len(words) + list(kinds).index(type(cell)) for cell in cells[blank]]
    return codes, [*words, *kinds.values()]


def _stand_in(cell: Any) -> Any:
    """What a model would read the cell as: a number, or its text as a label."""
    if is_storable(cell):
        return cell
    return float(cell) if isinstance(cell, Fraction) else str(cell)


def _unpack(column: Column) -> pd.Series:
    kind = column["kind"]
    if kind == "category":
        levels = _unpack_index(column["levels"])
        return pd.Series(pd.Categorical.from_codes(column["codes"], levels, column["order"]))
    if kind == "array":
        return pd.Series(column["values"])
    if kind == "zoned":
        return pd.Series(column["values"]).dt.tz_localize("UTC").dt.tz_convert(column["zone"])
    if kind == "nullable":
        masked = _MASKED[{"i": 0, "u": 0, "f": 1, "b": 2}[column["values"].dtype.kind]]
        return pd.Series(masked(column["values"], column["missing"]))
    distinct = np.fromiter(column["values"], object, len(column["values"]))
    cells = pd.Series(distinct[column["codes"]], dtype=object)
    try:
        dtype = pd.api.types.pandas_dtype(column["dtype"])
        return cells if isinstance(dtype, np.dtype) else cells.astype(dtype)
    except (ImportError, NameError, NotImplementedError, TypeError, ValueError):
        # The type belongs to a library that is absent here, such as pyarrow. The values stand.
        return cells
