"""The one place that reads users' tables: columns as numbers, labels and times, and tracks."""

from numpyro_tpsmooth.tables.frames import as_frame, column, describe_rows
from numpyro_tpsmooth.tables.names import keyed_by_column, respelt, spelling
from numpyro_tpsmooth.tables.timestamps import times
from numpyro_tpsmooth.tables.tracks import Tracks, split_tracks
from numpyro_tpsmooth.tables.values import is_factor, labels, numbers

__all__ = [
    "Tracks",
    "as_frame",
    "column",
    "describe_rows",
    "is_factor",
    "keyed_by_column",
    "labels",
    "numbers",
    "respelt",
    "spelling",
    "split_tracks",
    "times",
]
