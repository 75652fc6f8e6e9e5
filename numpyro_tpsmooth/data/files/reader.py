"""`read_table`, which joins the steps and says what they found."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.data.files import cells
from numpyro_tpsmooth.data.files.blanks import mere_layout
from numpyro_tpsmooth.data.files.columns import Column, decimal_marks, typed
from numpyro_tpsmooth.data.files.extent import Body, find_body, measured
from numpyro_tpsmooth.data.report import count
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.tables import spelling
from numpyro_tpsmooth.tables.text import disguise


def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    na_values: str | float | Sequence[str | float] = (),
    header_line: int | None = None,
    names: Sequence[str] | None = None,
    encoding: str | None = None,
    verbose: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV or Excel file as people save them, and say in a line what was found.

    The encoding, separator, decimal mark, header and words for missing values come from the file
    itself. Where it can be read in two ways, an error names the argument that settles it.

    Parameters
    ----------
    path
        A file's name, or an open file. It may be compressed. Workbooks need the extra ``excel``.
    sheet
        A workbook's sheet, by name or counted from 0. By default, the only one with a table.
    sep
        The character between cells. ``" "`` stands for any run of spaces.
    decimal
        ``"."`` or ``","``. The other may then stand between thousands.
    dayfirst
        Whether 01/02/2024 is in February.
    na_values
        Your own codes for a missing value, such as -999, beside the usual words.
    header_line
        The line with the columns' names, counted from 1 as in an editor or a spreadsheet.
    names
        The columns' names, for a file that has none, or in place of those in `header_line`.
    encoding
        Such as ``"cp1250"``.
    verbose
        Whether to print what was done.

    Returns
    -------
    pandas.DataFrame
        With numbers, timestamps, booleans and text, in the file's order.
    """
    _check_options(sep, decimal, dayfirst, names)
    codes = [str(code) for code in np.atleast_1d(np.array(na_values, dtype=object))]
    named = isinstance(path, str | os.PathLike)
    label = os.path.basename(path) if named else "the file"  # type: ignore[arg-type]
    try:
        raw = cells.contents(path)
        if cells.is_workbook(raw):
            sheet, found = _choose(cells.sheets(raw), sheet)
            notes, points_usual = [f"sheet {sheet!r}"], False
        elif sheet is not None:
            raise InputError("It is text, not a workbook. Leave out sheet=.")
        else:
            text, encoding = cells.decoded(raw, encoding)
            found, sep = cells.split(text, sep)
            notes = [encoding, *([f"split at {cells.SEPARATORS.get(sep, sep)}"] if sep else [])]
            points_usual = sep in (",", " ", None)
        body = find_body(found, header_line, names)
        frame, more = _table(body, decimal, points_usual, dayfirst, codes)
    except InputError as error:
        raise InputError(f"Can't read {label}. {error}") from error.__cause__
    if verbose:
        size = f"{count(len(frame), 'row')} and {count(frame.shape[1], 'column')}"
        print(f"Read {size} from {label}: {'; '.join(notes + body.notes + more)}.")
    return frame


def _check_options(sep: Any, decimal: Any, dayfirst: Any, names: Any) -> None:
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise InputError(f'sep must be one character, or " " for runs of spaces, not {sep!r:.40}.')
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r:.40}.')
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True or False, not {dayfirst!r:.40}.")
    if names is not None and not (isinstance(names, list | tuple) and names):
        raise InputError(f"names must be a list of the columns' names, not {names!r:.40}.")


def _choose(sheets: dict[str, cells.Sheet], wanted: str | int | None) -> tuple[str, cells.Sheet]:
    names = list(sheets)
    if wanted is not None:
        by_place = isinstance(wanted, int) and 0 <= wanted < len(names)
        name = names[int(wanted)] if by_place else spelling(wanted, names)
        if name not in names:
            raise InputError(f"It has no sheet {wanted!r}. Choose from {names}.")
        return name, sheets[name]
    sizes = {name: sum(map(any, sheet.rows)) for name, sheet in sheets.items()}
    used = [name for name in names if sizes[name]]
    tables = [name for name in used if sizes[name] > 3 and measured(sheets[name])] or used
    if not tables:
        raise InputError("All its sheets are empty.")
    if len(tables) > 1:
        raise InputError(f"It has tables in the sheets {tables}. Say which, with sheet=.")
    return tables[0], sheets[tables[0]]


def _table(
    body: Body, decimal: str | None, points_usual: bool, dayfirst: bool | None, codes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    blank = np.array([not any(row) for row in body.rows])
    filled = np.array([row for row in body.rows if any(row)], dtype=object)
    columns = {
        name: Column.of(filled[:, k], codes) for k, name in _column_names(body, filled).items()
    }
    marks = decimal_marks(columns, decimal, points_usual)
    read = {
        name: typed(name, own, marks.get(name), dayfirst, codes) for name, own in columns.items()
    }
    frame = pd.DataFrame({name: values for name, (values, _) in read.items()})

    notes = ["decimal commas"] if "," in marks.values() else []
    if words := list(dict.fromkeys(word for _, missing in read.values() for word in missing)):
        notes.append(f"{', '.join(map(repr, words[:6]))} as missing")
    if dated := [name for name in frame if frame[name].dtype.kind == "M"]:
        notes.append(f"{', '.join(map(repr, dated))} as times")
    for name in (name for name in frame if frame[name].dtype.kind == "O"):
        if disguise(frame[name].iloc[:2000]) == "numbers" or name in marks:
            notes.append(f"{name!r} left as text, as not all of it reads as numbers")
    if blank.any():
        frame, more = _with_blank_rows(frame, body, blank)
        notes += more
    return frame, notes


def _column_names(body: Body, filled: np.ndarray) -> dict[int, str]:
    """By position. A column with neither a name nor a value is a stray separator's."""
    used = [k for k, name in enumerate(body.names) if name or filled[:, k].any()]
    names = {k: " ".join(body.names[k].split("\n")) or f"Unnamed: {k}" for k in used}
    name, times = Counter(names.values()).most_common(1)[0]
    if times > 1:
        raise InputError(
            f"{times} columns are named {name!r}. Rename them in the file, or pass both "
            "header_line= and names=[...]."
        )
    return names


def _with_blank_rows(
    frame: pd.DataFrame, body: Body, blank: np.ndarray
) -> tuple[pd.DataFrame, list[str]]:
    frame = frame.set_axis(np.flatnonzero(~blank))
    kept = ~mere_layout(frame, blank, np.array([not row for row in body.rows]))
    notes = [f"left out {count(int((~kept).sum()), 'blank row')}"] if not kept.all() else []
    if (doubtful := np.flatnonzero(kept & blank)).size:
        warn(
            f"Kept {count(len(doubtful), 'blank row')}, first in line {body.lines[doubtful[0]]}, "
            "since each may be a step at which nothing was observed. If they are only the file's "
            'layout, remove them with table.dropna(how="all").'
        )
        # NumPy's booleans have no blank, and its floats would round long integers.
        exact = [name for name in frame if frame[name].dtype.kind in "bi"]
        frame = frame.assign(**{name: frame[name].convert_dtypes() for name in exact})
    return frame.reindex(np.flatnonzero(kept)).reset_index(drop=True), notes
