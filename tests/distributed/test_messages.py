"""Processes exchange plain data, which arrives unchanged, and nothing that arrives is run."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.distributed.messages import from_bytes, to_bytes
from numpyro_tpsmooth.storage import archive
from numpyro_tpsmooth.storage.codec import encode


def sent(value):
    return from_bytes(to_bytes(value), 1)


def test_all_that_a_fit_sends_arrives_unchanged():
    for value in (None, 7, ("gradient", 2**32 - 1), (450, (0, "a", ("b", 2)))):
        assert sent(value) == value
    error = sent(tps.InputError("In process 1: no rows"))
    assert (type(error), str(error)) == (tps.InputError, "In process 1: no rows")
    table = normal_series(2, (9, 8), missing=0.2).assign(
        size=lambda t: pd.Categorical(t["group"], list("cba"), ordered=True),
        when=pd.date_range("2020-03-28", periods=17, tz="Europe/Oslo"),
    )
    pd.testing.assert_frame_equal(sent(table[table["x"] > 0.3]), table[table["x"] > 0.3])
    dense = np.triu(np.random.default_rng(0).normal(size=(4, 6)))
    for matrix in (sparse.csr_array(dense), sparse.csc_array(dense > 0)):
        np.testing.assert_array_equal(sent(matrix).toarray(), matrix.toarray(), strict=True)


def test_a_pickle_is_refused_and_not_run(tmp_path):
    class Marks:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    with pytest.raises(tps.InputError, match="message from process 1 can't be read"):
        from_bytes(pickle.dumps(Marks()), 1)
    assert not (tmp_path / "ran").exists()


def test_a_sparse_array_that_points_outside_itself_is_refused():
    stream, parts = io.BytesIO(), (np.ones(1), np.array([99]), np.array([0, 1]), (1, 1))
    archive.pack(stream, "message", *encode(("sparse", parts)))
    with pytest.raises(tps.InputError, match="can't be read"):
        from_bytes(stream.getvalue(), 1)
