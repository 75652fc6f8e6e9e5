"""The split of a table's rows into independent series."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.tables.frames import describe_rows, empty_lines
from numpyro_tpsmooth.tables.values import labels


@dataclass(frozen=True, eq=False)
class Tracks:
    """A table's rows, gathered track by track.

    Attributes
    ----------
    order
        Row positions: tracks in the order of their labels, a track's rows in the table's order.
    first
        In that order, True at each track's first row.
    starts, lengths
        Where each track begins in that order, and its number of rows.
    names
        Each track's label: a tuple when several columns make it, and 0 when none does.
    """

    order: NDArray[np.intp]
    first: NDArray[np.bool_]
    first_rows: NDArray[np.intp]
    lengths: NDArray[np.intp]
    names: tuple[Any, ...]

    def restore(self, values: ArrayLike) -> np.ndarray:
        """Put values, whose axis 0 follows `order`, back in the table's order."""
        gathered = np.asarray(values)
        restored = np.empty_like(gathered)
        restored[self.order] = gathered
        return restored


def track_columns(track: str | Sequence[str] | None) -> list[str]:
    """Return the `track` argument as a list of column names."""
    if track is None:
        return []
    if isinstance(track, str):
        return [track]
    if isinstance(track, Sequence) and all(isinstance(name, str) for name in track):
        return list(track)
    raise InputError(f"track must be a column's name or a list of names, not {track!r:.60}.")


def split_tracks(frame: pd.DataFrame, track: str | Sequence[str] | None) -> Tracks:
    """Gather the rows that share their labels in the columns `track`, wherever they stand."""
    columns = []
    for name in track_columns(track):
        codes, levels = labels(frame, name, allow_missing=True)
        if (codes < 0).any():
            raise InputError(
                f"The track column {name!r} is missing in {describe_rows(frame, codes < 0)}. "
                "Give every row its track, or remove those that belong to none. If only each "
                f"track's first row is labelled, use table[{name!r}] = table[{name!r}].ffill()."
                + empty_lines(frame, codes < 0)
            )
        columns.append((codes, levels))
    if not columns:
        columns.append((np.zeros(len(frame), dtype=np.intp), (0,)))
    keys = np.stack([codes for codes, _ in columns])
    order = np.lexsort(keys[::-1])
    first = np.count_nonzero(np.diff(keys[:, order], prepend=-1), axis=0) > 0
    starts = np.flatnonzero(first)
    names = [tuple(levels[codes[row]] for codes, levels in columns) for row in order[starts]]
    return Tracks(
        order=order,
        first=first,
        first_rows=starts,
        lengths=np.diff(starts, append=len(frame)),
        names=tuple(name if len(columns) > 1 else name[0] for name in names),
    )
