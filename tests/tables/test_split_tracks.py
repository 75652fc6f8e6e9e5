"""Rows are gathered into tracks wherever they stand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.tables import split_tracks


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(9, 11)), min_size=1, max_size=20))
def test_trips_nested_in_animals_in_any_order(rows):
    frame = pd.DataFrame(rows, columns=["animal", "trip"], index=[0] * len(rows))
    tracks = split_tracks(frame, ["animal", "trip"])
    assert tracks.names == tuple(sorted(set(rows)))
    for name, start, length in zip(tracks.names, tracks.first_rows, tracks.lengths, strict=True):
        expected = [row for row, label in enumerate(rows) if label == name]
        assert tracks.order[start : start + length].tolist() == expected
    assert np.flatnonzero(tracks.first).tolist() == tracks.first_rows.tolist()
    values = np.arange(2 * len(rows)).reshape(-1, 2)
    assert (tracks.restore(values[tracks.order]) == values).all()


def test_a_label_that_comes_back_continues_its_track():
    tracks = split_tracks(pd.DataFrame({"id": list("bbab")}), "id")
    assert (tracks.names, tracks.order.tolist()) == (("a", "b"), [2, 0, 1, 3])
    assert tracks.lengths.tolist() == [1, 3]


@pytest.mark.parametrize("track", [None, []])
def test_without_a_track_column_there_is_one_track(track):
    tracks = split_tracks(pd.DataFrame({"id": list("bab")}), track)
    assert (tracks.names, tracks.order.tolist()) == ((0,), [0, 1, 2])


@pytest.mark.parametrize(
    ("track", "message"),
    [("id", "'id' is missing in 1 row, at row 1"), ("ID", "letter case"), (3, "column's name")],
)
def test_bad_track_columns(track, message):
    with pytest.raises(InputError, match=message):
        split_tracks(pd.DataFrame({"id": ["a", None]}), track)
