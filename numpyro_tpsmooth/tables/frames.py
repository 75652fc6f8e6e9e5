"""Any kind of table as a pandas DataFrame, and its columns by name."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence, Set

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables.libraries import from_other_array, from_other_library, with_categories
from numpyro_tpsmooth.tables.names import alike

# A byte-order mark read as UTF-8, and as Latin-1.
_BYTE_ORDER_MARKS = ("\ufeff", "\xef\xbb\xbf")
_SEPARATORS = (";", "\t", ",", "|")


def as_frame(data: Table) -> pd.DataFrame:
    """Return a pandas, polars or Arrow table, or a dict of arrays, as a DataFrame.

    A DataFrame comes back as it is, not copied, so callers must not write to the result.
    """
    if isinstance(data, pd.DataFrame):
        frame = data
    elif isinstance(data, Mapping):
        frame = _from_mapping(data)
    else:
        frame = from_other_library(data)
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(
            "The table has several levels of column names. Give each column one name, for "
            'example with table.columns = ["_".join(name) for name in table.columns].'
        )
    if not frame.columns.is_unique:
        name = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The table has more than one column named {name!r}. Rename or drop one.")
    if len(frame) == 0:
        raise InputError("The table has no rows. Check any filter that was applied to it.")
    if frame.index.dtype.kind in "fO":  # not integers, which any slice of a table has
        check_not_shifted(frame)
    return with_categories(frame)


def check_not_shifted(frame: pd.DataFrame) -> None:
    """Warn if read_csv, given one field more than names, seems to have made the first the index."""
    index = frame.index
    from_file = not any(index.names) and not index.equals(pd.RangeIndex(len(frame)))
    if from_file and frame.shape[1] > 1 and frame.iloc[:, -1].isna().all():
        warn(
            f"The last column, {frame.columns[-1]!r}, is empty and the index holds values such as "
            f"{index[0]}. If the file's lines end in a separator, every column has moved under "
            "the wrong name: read it with read_csv(..., index_col=False)."
        )


def _from_mapping(data: Mapping) -> pd.DataFrame:
    # DataFrame.to_dict() gives each column as a mapping from the index to the values.
    data = {name: pd.Series(v) if isinstance(v, Mapping) else v for name, v in data.items()}
    columns = {}
    for name, values in data.items():
        if isinstance(values, Set | Iterator):
            raise InputError(f"Column {name!r} is a {type(values).__name__}: give a list or array.")
        values = from_other_array(values)
        if getattr(values, "ndim", 1) > 1:
            raise InputError(f"Column {name!r} has shape {values.shape}: give one value a row.")
        if isinstance(values, np.ndarray) and not values.dtype.isnative:  # as from netCDF files
            values = values.astype(values.dtype.newbyteorder())
        columns[name] = values
    lengths = {name: len(v) for name, v in columns.items() if pd.api.types.is_list_like(v)}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns must be equally long, but their lengths are {lengths}.")
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes):
        raise InputError(
            "The columns are Series with different indexes, so rows could be matched by label or "
            "by position. Use pandas.DataFrame(columns) for the first, .to_numpy() for the second."
        )
    rows = next(iter(lengths.values()), 1 if columns else 0)
    return pd.DataFrame(columns, index=indexes[0] if indexes else pd.RangeIndex(rows))


def describe_rows(frame: pd.DataFrame, mask: ArrayLike) -> str:
    """Say which rows a boolean mask picks, as in "3 rows, first at row 17" (counted from 0)."""
    rows = np.flatnonzero(np.asarray(mask))
    if len(rows) == 0:
        return "no rows"
    label = frame.index[rows[:1]].tolist()[0]
    where = f"row {rows[0]}"
    if str(label) != str(rows[0]):
        where += f" (index {label!r})" if isinstance(label, str) else f" (index {label})"
    return f"1 row, at {where}" if len(rows) == 1 else f"{len(rows)} rows, first at {where}"


def empty_lines(frame: pd.DataFrame, missing: ArrayLike) -> str:
    """Return a sentence to end an error with, if the rows that lack a value are wholly empty."""
    if frame.shape[1] > 1 and frame[np.asarray(missing)].isna().all(axis=None):
        return (
            " These rows are wholly empty: if they are only a spreadsheet's empty lines, "
            'remove them with table.dropna(how="all").'
        )
    return ""


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column, or raise an error that says why the table may lack it."""
    if not pd.api.types.is_hashable(name):
        raise InputError(f"Expected the name of a column, not a {type(name).__name__}.")
    if name not in frame.columns:
        raise InputError(f"The table has no column {name!r}. {_why_absent(frame, str(name))}")
    return frame[name]


def skeleton(name: object) -> str:
    """Return a name without what reading and retyping change: marks, case and punctuation."""
    text = str(name)
    for mark in _BYTE_ORDER_MARKS:
        text = text.removeprefix(mark)
    return "".join(c for c in unicodedata.normalize("NFKD", text).casefold() if c.isalnum())


def _why_absent(frame: pd.DataFrame, name: str) -> str:
    names = [str(label) for label in frame.columns]
    if len(several := alike(name, frame.columns)) > 1:
        return f"It has {several}, which differ only in letter case or spaces: name one exactly."
    for label in frame.columns:
        if skeleton(label) == skeleton(name):
            return _near_miss(label, name)
    if name in frame.index.names:
        return "It is the table's index: use table.reset_index()."
    if cause := misreading(frame, [name]):
        return f"{cause} Or let tps.read_table(path) work that out."
    by_skeleton = {skeleton(label): label for label in names}
    nearest = difflib.get_close_matches(skeleton(name), by_skeleton, n=1)
    guess = f"Did you mean {by_skeleton[nearest[0]]!r}? " if nearest else ""
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return f"{guess}Its columns are {[label[:60] for label in names[:20]]}{more}."


def _near_miss(label: object, name: str) -> str:
    if not isinstance(label, str):
        return f"The name {label!r} isn't text: use table.rename(columns=str)."
    if label.startswith(_BYTE_ORDER_MARKS):
        return (
            f"It has {label!r}, which starts with a byte-order mark: "
            'read the file with read_csv(..., encoding="utf-8-sig").'
        )
    if label.strip() == name.strip():
        return f"It has {label!r}, with stray spaces: use table.rename(columns=str.strip)."
    cause = "letter case" if label.casefold() == name.casefold() else "spaces, accents or marks"
    return f"It has {label!r}, which differs in {cause}: use that name, or rename the column."


def misreading(frame: pd.DataFrame, expected: Sequence[str]) -> str | None:
    """Say how a file seems to have been misread, given names of which it should have had one."""
    names = [str(label) for label in frame.columns]
    wanted = set(map(skeleton, expected)) - {""}

    def holds_name(text: object) -> bool:
        return not wanted.isdisjoint(map(skeleton, re.split(r"[;\t,|]", str(text))))

    for label, separator in itertools.product(names, _SEPARATORS):
        if separator in label and holds_name(label):
            return (
                f"The whole file seems to have been read as one column, {label[:60]!r}: "
                f"read it with read_csv(..., sep={separator!r})."
            )
    for position, row in enumerate(_first_rows(frame)):
        if holds_name(row):
            if all(label.isdigit() for label in names):
                return f"The names are in row {position}: use read_csv(..., header={position})."
            return (
                f"A title seems to have been read as the header, since the names are in row "
                f"{position}. Skip the lines above the names with read_csv(..., "
                f"skiprows={position + 1}), or more if some of them are blank."
            )
    if len(names) == 1 and " " in names[0] and holds_name(names[0].replace(" ", ",")):
        return (
            r'The whole file seems to have been read as one column: use read_csv(..., sep=r"\s+").'
        )
    if names and names[0].startswith(("\xff\xfe", "\xfe\xff")):
        return 'The file seems to be in UTF-16: use read_csv(..., encoding="utf-16").'
    if len(names) == 1 and (found := [s for s in _SEPARATORS if s in names[0]]):
        return f"Its only column is {names[0][:60]!r}: try read_csv(..., sep={found[0]!r})."
    if sum(bool(re.fullmatch(r"-?\d+(\.\d+)*", label)) for label in names) > len(names) / 2:
        return (
            f"Its names are numbers, {names[:5]}, as from a file with no header: "
            "name the columns with read_csv(..., header=None, names=[...])."
        )
    return None


def _first_rows(frame: pd.DataFrame) -> list[str]:
    # Under a header that is too short, read_csv moves the leading fields into the index.
    return [
        ",".join(map(str, (*(index if isinstance(index, tuple) else (index,)), *cells)))
        for index, *cells in frame.head(20).itertuples(name=None)
    ]
