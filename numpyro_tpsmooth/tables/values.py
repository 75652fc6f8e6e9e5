"""A column as numbers or as labels."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.tables.frames import column, describe_rows, empty_lines
from numpyro_tpsmooth.tables.text import disguise, is_missing_word, why_text
from numpyro_tpsmooth.tables.timestamps import holds_times, times

Label = str | int | float | bool


def numbers(frame: pd.DataFrame, name: str, *, allow_missing: bool = False) -> NDArray[np.float64]:
    """Return a column as a new array of floats, with NaN for missing values if they are allowed.

    Dates and times become days since 1970 in UTC, and durations become days.
    """
    values = column(frame, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype.kind in "biuf":
        result = values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    elif holds_times(values):
        stamps = pd.to_datetime(times(frame, name, allow_missing=True), utc=True)
        result = _days(stamps.dt.tz_localize(None).to_numpy("M8[us]") - np.datetime64(0, "us"))
    elif values.dtype.kind == "m" or pd.api.types.infer_dtype(values) == "timedelta":
        result = _days(pd.to_timedelta(values.astype(object)).to_numpy("m8[us]"))
    elif all(isinstance(value, Real | Decimal | np.bool_) for value in values.dropna()):
        result = values.astype(object).where(values.notna(), np.nan).to_numpy(np.float64, copy=True)
    else:
        _check_scalars(values, name)
        raise InputError(why_text(frame, name))
    result[np.isnan(result)] = np.nan  # R's NA is a signalling NaN, on which arithmetic warns
    if np.isinf(result).any():
        raise InputError(
            f"Column {name!r} is infinite in {describe_rows(frame, np.isinf(result))}. "
            "Look for a division by zero or the logarithm of zero, and correct or blank it."
        )
    if not allow_missing:
        _check_complete(frame, name, np.isnan(result), "s.interpolate().bfill()")
    _check_no_total(name, result)
    return result


def _check_no_total(name: str, values: NDArray[np.float64]) -> None:
    if len(values) < 10:
        return
    last, rest = values[-1], np.nan_to_num(values[:-1])
    if abs(last) > 3 * np.abs(rest).max() and abs(last - rest.sum()) < 1e-6 * abs(last):
        warn(
            f"The last value of column {name!r}, {last:g}, is the sum of the others. If that row "
            "is a spreadsheet's total, remove it with table.iloc[:-1]."
        )


def _days(durations: NDArray[np.timedelta64]) -> NDArray[np.float64]:
    return durations / np.timedelta64(1, "D")


def _check_scalars(values: pd.Series, name: str) -> None:
    if values.dtype.kind in "biufMm" or pd.api.types.infer_dtype(values) == "string":
        return
    for value in values:
        if pd.api.types.is_list_like(value) or isinstance(value, complex):
            raise InputError(
                f"Column {name!r} holds values of type {type(value).__name__}. "
                "Give one real number or one label a row."
            )


def _check_complete(frame: pd.DataFrame, name: str, missing: NDArray[np.bool_], fill: str) -> None:
    if missing.all():
        raise InputError(f"Column {name!r} is missing in every row ({len(frame)}): give it values.")
    if missing.any():
        raise InputError(
            f"Column {name!r} is missing in {describe_rows(frame, missing)}. No row is dropped, "
            "since that would join times that aren't adjacent. To fill it within tracks, use "
            f"table[{name!r}] = table.groupby(track)[{name!r}].transform(lambda s: {fill})."
            + empty_lines(frame, missing)
        )


def is_factor(frame: pd.DataFrame, name: str) -> bool:
    """Tell whether a column holds categories, booleans or text.

    Text that is mostly numbers or dates is an error, unless the user has made it a category.
    """
    values = column(frame, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        _check_not_measurements(values, name)
        return True
    if values.dtype.kind == "b":
        return True
    if values.dtype.kind in "iufMm":
        return False
    _check_scalars(values, name)
    distinct = values.dropna().unique()
    if not any(isinstance(value, str | bytes) for value in distinct):
        return pd.api.types.infer_dtype(distinct) == "boolean"
    if disguise(values):
        raise InputError(
            f"{why_text(frame, name)} If the values are labels, say so with "
            f'table[{name!r}] = table[{name!r}].astype("category").'
        )
    return True


def _check_not_measurements(values: pd.Series, name: str) -> None:
    # Text also becomes a category unasked: in R's files, in Arrow's, and by converting wholesale.
    levels = values.cat.categories
    decimals = sum(bool(re.fullmatch(r"\s*-?\d*[.,]\d+\s*", str(v))) for v in levels[:1000])
    if decimals > 50 and not pd.api.types.is_numeric_dtype(levels):
        warn(
            f"Column {name!r} is a category whose {len(levels):,} levels look like numbers read "
            "as text, and each is taken as a group. If they are measurements, read them as "
            "numbers, with decimal= or na_values= in read_csv."
        )


def labels(
    frame: pd.DataFrame,
    name: str,
    *,
    levels: Sequence[Any] | None = None,
    allow_missing: bool = False,
) -> tuple[NDArray[np.intp], tuple[Any, ...]]:
    """Return each row's position among a column's levels, and the levels.

    Levels are those that occur, in a category's own order and otherwise sorted, as plain Python
    scalars. The code is -1 for a label that isn't among given `levels`, and for a missing label
    (blank text is one) where that is allowed.
    """
    values = column(frame, name)
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if declared:
        values = values.cat.remove_unused_categories()
        codes, distinct = values.cat.codes.to_numpy(), values.cat.categories
    else:
        _check_scalars(values, name)
        codes, distinct = pd.factorize(values)
    found = [_plain(value) for value in distinct]
    # The entry added at the end is the one that code -1, a missing value, picks.
    missing = np.array([label is None for label in found] + [True])[codes]
    if not allow_missing:
        _check_complete(frame, name, missing, "s.ffill().bfill()")
    if levels is None:
        present = [label for label in found if label is not None]
        if not declared:
            _check_whole(frame, name, found, codes)
            present.sort(key=lambda label: (isinstance(label, str), label))
        _check_distinct(name, present, declared)
        levels = present
    position = {level: code for code, level in enumerate(levels)}
    recode = np.array([position.get(label, -1) for label in found] + [-1], dtype=np.intp)
    return recode[codes], tuple(levels)


def _plain(value: Any) -> Label | None:
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float | Decimal):
        return int(value) if float(value).is_integer() else float(value)
    if isinstance(value, int):
        return value
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    return text if text.strip() else None


def _check_whole(frame: pd.DataFrame, name: str, found: list, codes: NDArray[np.intp]) -> None:
    for code, label in enumerate(found):
        if isinstance(label, float):
            raise InputError(
                f"Column {name!r} must hold labels, but has the number {label} in "
                f"{describe_rows(frame, codes == code)}. If such values do name groups, "
                f'use table[{name!r}] = table[{name!r}].astype("category").'
            )


def _check_distinct(name: str, levels: list[Label], declared: bool) -> None:
    """Refuse, or warn of, labels that look like one group written in two ways."""
    by_text: dict[str, Label] = {}
    for label in levels:
        text = " ".join(str(label).split())
        if text in by_text:
            raise InputError(
                f"Column {name!r} has the labels {by_text[text]!r} and {label!r}, which differ "
                "only in stray spaces or in type, and would be separate groups. Join them with "
                f'table[{name!r}] = table[{name!r}].astype("string").str.split().str.join(" ").'
            )
        by_text[text] = label
    if declared:
        return
    # These can be meant (genotypes "Aa" and "aa", a region "NA"), so they only get a warning.
    meant = 'If that is meant, make the column a category with .astype("category").'
    by_case: dict[str, Label] = {}
    for label in levels:
        visible = filter(str.isprintable, unicodedata.normalize("NFKC", str(label)).casefold())
        if (other := by_case.setdefault("".join(visible).strip().rstrip(".,;"), label)) != label:
            warn(
                f"Column {name!r} has the labels {other!a} and {label!a}, which differ only in "
                f"letter case, in a last stop or invisibly, and are separate groups. {meant}"
            )
            break
    for text, label in by_text.items():
        if is_missing_word(text) and text.casefold() not in ("none", "-"):
            warn(f"Column {name!r} has {label!r}, taken as a label and not as missing. {meant}")
            break
