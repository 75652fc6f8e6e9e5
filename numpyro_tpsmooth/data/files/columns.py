"""Columns of cells as numbers, times, booleans or text."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.tables import times
from numpyro_tpsmooth.tables.libraries import EXACT_FLOATS
from numpyro_tpsmooth.tables.text import disguise, is_missing_word, looks_like
from numpyro_tpsmooth.tables.timestamps import TwoReadings

Cell = str | float


def _number(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '\u2019\xa0\u202f]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+\u2212]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{digits}|(?i:inf|infinity))")


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_PLAIN = {
    mark: str.maketrans({mark: ".", "\u2212": "-"} | dict.fromkeys(f"{other} '\u2019\xa0\u202f"))
    for mark, other in (".,", ",.")
}
_UNUSUAL = re.compile(r"[^0-9.eE+-]")
_BOOLEANS = ({"true", "false"}, {"true"}, {"false"})
_MISSING_LABELS = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "#N/A", "<NA>")
"""Among labels, words such as "none" and "-" may be meant."""


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number or a date, and so hardly a column's name."""
    if isinstance(cell, float) or any(form.fullmatch(cell) for form in _NUMBERS.values()):
        return True
    return looks_like(cell, "dates") and not re.search("[,;\t|].*[,;\t|]|[;\t|]|\\d,\\S", cell)


class Column(NamedTuple):
    """A column's distinct cells, each of which is read once."""

    codes: np.ndarray
    cells: list[Cell]
    missing: np.ndarray
    numeric: dict[str, np.ndarray]
    """For each decimal mark, the cells that are numbers with it."""

    @classmethod
    def of(cls, cells: np.ndarray, na_values: Sequence[str]) -> "Column":
        codes, distinct = pd.factorize(cells)
        own = distinct.tolist()
        if not "".join(map(str, own)).isascii():
            own = [cell if isinstance(cell, float) else _narrow(cell) for cell in own]
        missing = np.array([len(str(cell)) < 9 and is_missing_word(cell) for cell in own])
        if _plain_decimals(distinct[~missing]):
            numeric = {".": ~missing, ",": np.zeros_like(missing)}
        else:
            numeric = {
                mark: np.array([isinstance(c, float) or bool(form.fullmatch(c)) for c in own])
                for mark, form in _NUMBERS.items()
            }
        if na_values:
            coded = {float(word) for word in na_values if re.fullmatch(r"-?\d+\.?\d*", word)}
            missing |= [c in na_values or (bool(coded) and _as_code(c) in coded) for c in own]
        return cls(codes, own, missing, {mark: fits & ~missing for mark, fits in numeric.items()})

    @property
    def marks(self) -> set[str]:
        """The decimal marks that read the most cells, if the column is mostly numbers."""
        counts = {mark: fits[self.codes].sum() for mark, fits in self.numeric.items()}
        best = max(counts.values())
        mostly = 2 * best > (~self.missing)[self.codes].sum()
        return {mark for mark, count in counts.items() if mostly and count == best}

    def doubtful(self) -> str | None:
        """A cell such as "1,234", if both marks read the column, and differently."""
        cells = (c for c, fits in zip(self.cells, self.numeric["."], strict=True) if fits)
        marked = (c for c in cells if isinstance(c, str) and ("." in c or "," in c))
        return next(marked, None) if len(self.marks) == 2 else None


def _plain_decimals(cells: np.ndarray) -> bool:
    """Whether all are numbers as a program writes them, which saves matching each by itself."""
    shown = any(isinstance(c, str) and not _NUMBERS[","].fullmatch(c) for c in cells[:50])
    if not shown or _UNUSUAL.search("".join(map(str, cells))):
        return False
    try:
        cells.astype(float)
    except ValueError:
        return False
    return True


def _narrow(cell: str) -> str:
    """A number typed on an East Asian keyboard, in plain digits."""
    plain = cell.translate({code + 0xFEE0: code for code in b"+,-.0123456789"})
    return plain if is_value(plain) else cell


def _as_code(cell: Cell) -> float | None:
    """So that -999 covers "-999.0" too."""
    if isinstance(cell, float):
        return cell
    return float(cell.replace(",", ".")) if re.fullmatch(r"-?\d+(\.\d*|,0{1,2})?", cell) else None


def decimal_marks(
    columns: Mapping[str, Column], decimal: str | None, points_usual: bool
) -> dict[str, str]:
    """Each numeric column's mark. Where both would do, the other columns settle it."""
    found = {name: marks for name, column in columns.items() if (marks := column.marks)}
    if decimal is not None:
        return dict.fromkeys(found, decimal)
    shown = {mark for marks in found.values() if len(marks) == 1 for mark in marks}
    result = {}
    for name, marks in found.items():
        cell = columns[name].doubtful()
        if cell is None:
            result[name] = max(marks)
        elif len(shown) == 1:
            result[name] = min(shown)
        elif points_usual and not shown and "." in cell:
            result[name] = "."
        else:
            one, other = (float(cell.translate(_PLAIN[mark])) for mark in ".,")
            raise InputError(
                f"Column {name!r} has numbers with two readings: {cell!r} is {one:g} with "
                f'decimal=".", and {other:g} with decimal=",". Pass one of them.'
            )
    return result


def typed(
    name: str, column: Column, mark: str | None, dayfirst: bool | None, na_values: Sequence[str]
) -> tuple[pd.Series, list[Cell]]:
    """The column's values, and the cells that were taken as missing."""
    cells, missing = np.array(column.cells, dtype=object), column.missing
    values: Any = None
    if missing.all() and not any(str(cell).casefold() == "none" for cell in cells):
        values = np.full(len(cells), np.nan)
    elif mark is not None:
        fits = column.numeric[mark]
        if mark == "," or _UNUSUAL.search("".join(map(str, cells[fits]))):
            plain = _PLAIN[mark]
            cells[fits] = [c if isinstance(c, float) else c.translate(plain) for c in cells[fits]]
        values = _numbers(cells, missing) if (fits | missing).all() else None
        if values is not None and 4 * np.count_nonzero(np.diff(column.codes)) < len(column.codes):
            _warn_of_merged_labels(name, cells[fits])
    elif {str(cell).casefold() for cell in cells[~missing]} in _BOOLEANS:
        truth = np.array([str(cell).casefold() == "true" for cell in cells])
        values = pd.arrays.BooleanArray(truth, missing) if missing.any() else truth
    elif (kind := disguise(pd.Series(cells[~missing][:500]))) == "dates":
        values = _times(name, np.where(missing, np.nan, cells), dayfirst)
    elif kind is None:
        sure = ["", *_MISSING_LABELS, *na_values]
        missing = missing & np.array([cell in sure for cell in cells])
    if values is None:
        text = [unicodedata.normalize("NFC", str(cell)) for cell in cells]
        values = pd.Series(np.where(missing, np.nan, np.array(text, dtype=object)).tolist()).array
    return pd.Series(values.take(column.codes)), [cell for cell in cells[missing] if cell != ""]


def _numbers(cells: np.ndarray, missing: np.ndarray) -> Any:
    """None for digits that are labels: too long for a number, or told apart by leading zeros."""
    present = cells[~missing]
    if all(isinstance(cell, str) and cell.lstrip("+-").isdecimal() for cell in present):
        if max(map(len, present)) > 20:
            return None
        whole = [int(cell) for cell in present]
        padded = any(len(cell) > 1 and cell[0] == "0" and int(cell) for cell in present)
        largest = max(map(abs, whole))
        if largest >= 2**63 or (padded and len(set(whole)) < len(set(present))):
            return None
        integers = np.zeros(len(cells), dtype=np.int64)
        integers[~missing] = whole
        if not missing.any():
            return integers
        if largest >= EXACT_FLOATS:
            return pd.arrays.IntegerArray(integers, missing)
    return np.where(missing, np.nan, cells).astype(float)


def _warn_of_merged_labels(name: str, cells: np.ndarray) -> None:
    """For numbers that come in long runs, as ids do. They may be an animal's weight, though."""
    decimals = {cell for cell in cells if isinstance(cell, str) and "." in cell}
    if merged := [cell for cell in decimals if cell + "0" in decimals and not cell.endswith(".0")]:
        warn(
            f"Column {name!r} has {min(merged)} and {min(merged)}0, which are read as one number. "
            "If they are different labels, put a letter before each in the file."
        )


def _times(name: str, cells: np.ndarray, dayfirst: bool | None) -> Any:
    try:
        found = times(pd.DataFrame({name: cells}), name, dayfirst=dayfirst, allow_missing=True)
    except TwoReadings:
        raise
    except InputError:
        return None  # It stays text, and whatever needs it as times names the row.
    latest = found.max()
    if latest.year > pd.Timestamp.now().year and str(latest.year) not in str(
        cell := cells[found.argmax()]
    ):
        warn(
            f"Column {name!r} has years of two digits, and {cell!r} is read as in {latest.year}. "
            "If it is in the past, as a date of birth is, save the years with four digits."
        )
    return found.array
