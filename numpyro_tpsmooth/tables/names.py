"""Columns found by a name that differs from theirs only in letter case or outer spaces."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pandas as pd


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name.removeprefix("\ufeff").strip().casefold())


def alike(name: Any, names: Iterable[Any]) -> list[str]:
    """Return those of `names` that equal `name` but for letter case and outer spaces."""
    if not isinstance(name, str):
        return []
    folded = _folded(name)
    return [other for other in names if isinstance(other, str) and _folded(other) == folded]


def spelling(name: Any, names: Iterable[Any]) -> Any:
    """Return the only one of `names` that is like `name`, or else `name` as it is."""
    found = alike(name, names)
    return found[0] if len(found) == 1 else name


def keyed_by_column(given: Mapping[Any, Any], frame: pd.DataFrame) -> dict[Any, Any]:
    """Return a mapping with its keys spelt as the table's columns. An exact key comes first."""
    exact = {key: given[key] for key in given if key in frame.columns}
    return {spelling(key, frame.columns): given[key] for key in given} | exact


def respelt(
    frame: pd.DataFrame, wanted: Iterable[str], others: Collection[Any] = ()
) -> pd.DataFrame:
    """Return the table with its columns spelt as they are `wanted`, without changing it.

    Where names such as "t" and "T" are both in use, among the wanted or the `others`, they are
    different things, and neither stands in for the other.
    """
    wanted = dict.fromkeys(wanted)
    renamed = {}
    for name in (name for name in wanted if name not in frame.columns):
        own = spelling(name, frame.columns)
        if own != name and own not in others and len(alike(name, wanted)) == 1:
            renamed[own] = name
    if not renamed:
        return frame
    frame = frame.copy(deep=False)
    frame.columns = frame.columns.map(lambda name: renamed.get(name, name))
    return frame
