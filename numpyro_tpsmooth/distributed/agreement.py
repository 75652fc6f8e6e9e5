"""The table on which all processes settle knots, levels, constraints and starting values."""

from collections import Counter

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from numpyro_tpsmooth.distributed.exchange import check_processes, from_all
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.model.reading import columns_read
from numpyro_tpsmooth.model.specification import Specification, parts_of
from numpyro_tpsmooth.runtime.types import Table
from numpyro_tpsmooth.tables import as_frame, split_tracks

MAX_ROWS = 500_000
"""Up to here the agreed table is the whole one, so the fit is exactly that of one process."""
_STRETCH = 64
_FEW_VALUES = 5000


def own_table(data: Table) -> pd.DataFrame:
    """If one process has no table, or an empty one, all of them say so."""
    check_processes()
    own: list[pd.DataFrame] = []
    from_all(lambda: own.append(as_frame(data)))
    return own[0]


def agreed_table(model: Specification, frame: pd.DataFrame) -> pd.DataFrame:
    """The same table in every process."""
    if model.track is None:
        raise InputError("A distributed fit needs `track`, since each process takes whole tracks.")

    def own() -> tuple[int, tuple[object, ...]]:
        return len(frame), split_tracks(frame, model.track).names

    counts, names = zip(*from_all(own), strict=True)
    for name, count in Counter(name for own_names in names for name in own_names).items():
        if count > 1:
            raise InputError(
                f"The track {name!r} is in {count} processes. Give each process only its own "
                "tracks, and each track whole."
            )
    read = frame.loc[:, frame.columns.isin(columns_read(model))]
    parts = from_all(lambda: thinned(model, read, MAX_ROWS / sum(counts)))
    table = pd.concat(parts, ignore_index=True)
    for name in table:
        columns = [part[name] for part in parts if name in part]
        if len(columns) == len(parts) and all(column.dtype == "category" for column in columns):
            try:
                table[name] = union_categoricals(columns)
            except TypeError:
                raise InputError(
                    f"Column {name!r} has ordered or unlike categories that differ between the "
                    "processes. Give it the same categories in all of them."
                ) from None
    return table


def thinned(model: Specification, frame: pd.DataFrame, share: float) -> pd.DataFrame:
    """Stretches of rows, and those that hold a track's start, a level or an extreme value."""
    if share >= 1:
        return frame
    position, tracks = np.arange(len(frame)), split_tracks(frame, model.track)
    opening = parts_of(model).initial.cycle_rows or 1
    stretches = np.random.default_rng(0).random(len(frame) // _STRETCH + 1) < share
    age = position - np.repeat(tracks.first_rows, tracks.lengths)
    kept = tracks.restore(stretches[position // _STRETCH] | (age < opening))
    for _, column in frame.items():
        if column.dtype.kind in "iufMm" and column.notna().any():
            kept[[column.argmin(), column.argmax()]] = True
        firsts = np.flatnonzero(~column.duplicated())
        if len(firsts) <= _FEW_VALUES:
            kept[firsts] = True
    return frame[kept]
