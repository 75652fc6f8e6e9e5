import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_tpsmooth.storage.codec import decode, encode
from numpyro_tpsmooth.storage.frames import pack_frame, unpack_frame

# Across the hour that a change of clocks repeats.
HOURS = pd.date_range("2024-10-27 00:00", periods=3, freq="h", tz="UTC")
COLUMNS = {
    "float32": np.array([1.5, np.nan, np.inf], "f4"),
    "uint8": np.arange(3, dtype="u1"),
    "bool": [True, False, True],
    "Int64": pd.array([2**62 + 1, None, 3]),
    "Float32": pd.array([0.1, None, 3], "Float32"),
    "boolean": pd.array([True, None, False]),
    "text": ["å\n", None, "<b>"],
    "object text": pd.Series(["a", None, np.nan], dtype=object),
    "string": pd.array(["a", None, "a"], "string"),
    "arrow": pd.array([1, None, 3], "int32[pyarrow]"),
    "arrow times": pd.Series(HOURS).astype("timestamp[us, tz=UTC][pyarrow]"),
    "ordered": pd.Categorical(["b", None, "a"], ["b", "unused", "a"], ordered=True),
    "cut": pd.cut([1, 5, 9], [0, 3, 10]),
    "seconds": np.array(["2024-01-01", "NaT", "1600-01-01"], "M8[s]"),
    "zoned": HOURS.tz_convert("Europe/Oslo"),
    "offset": HOURS.tz_convert(dt.timezone(dt.timedelta(hours=-3.5))),
    "durations": pd.to_timedelta([1, None, 3], unit="h"),
    "periods": pd.period_range("2024-01", periods=3, freq="M"),
    "dates": [dt.date(2024, 1, 1), None, dt.time(3, 4)],
    "mixed": pd.Series([1, True, 1.0], dtype=object),
    "others": [Decimal("1.10"), b"\xff", (1, [2, pd.Timedelta(3, "s")])],
    "instants": pd.Series([HOURS[0], HOURS[0].tz_convert("Asia/Tokyo").to_pydatetime(), 0]),
    "sparse": pd.arrays.SparseArray([0.0, np.nan, 1.0]),
}


FREQUENCIES = [
    *("B", "D", "24h", "2B", "-1B", "W-FRI", "BME", "QS-FEB", "bh"),
    pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu", holidays=["2024-01-08"]),
    pd.DateOffset(months=1),
]


def through_json(value):
    content, arrays = encode(value)
    assert not any(array.dtype.hasobject for array in arrays)
    return decode(json.loads(json.dumps(content, allow_nan=False)), arrays, {})


def assert_comes_back(frame):
    packed, altered = pack_frame(frame)
    assert not altered
    back = unpack_frame(through_json(packed))
    pd.testing.assert_frame_equal(back, frame, check_exact=True, check_index_type=True)
    assert repr(back.to_dict("list")) == repr(frame.to_dict("list"))


@pytest.mark.parametrize("name", COLUMNS)
def test_columns_and_indexes_come_back(name):
    frame = pd.DataFrame({name: COLUMNS[name], 7: 0.5})
    assert_comes_back(frame)
    if name not in ("others", "sparse"):
        assert_comes_back(frame.set_index(name))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 4, -2, name="row"),
        pd.Index([3, 3, 1]),
        HOURS.tz_convert("Europe/Oslo"),
        pd.MultiIndex.from_arrays([["b", "a", None], HOURS], names=["animal", None]),
    ],
    ids=["range", "repeats", "regular times", "nested"],
)
def test_indexes_come_back(index):
    assert_comes_back(pd.DataFrame({"y": [1.0, 2.0, 3.0]}, index))


ATOMS = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
ATOMS |= st.dates() | st.datetimes() | st.timedeltas() | st.decimals()


@given(
    st.recursive(
        ATOMS,
        lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.text() | st.integers(), x),
        max_leaves=6,
    )
)
def test_plain_values_come_back(value):
    assert repr(through_json(value)).replace(", fold=1", "") == repr(value).replace(", fold=1", "")


@pytest.mark.parametrize("frequency", FREQUENCIES, ids=str)
@pytest.mark.parametrize("rows", [2, 4])
def test_an_index_keeps_a_frequency_that_its_dates_do_not_show(frequency, rows):
    index = pd.date_range("2024-01-01", periods=rows, freq=frequency)
    packed, _ = pack_frame(pd.DataFrame({"y": range(rows)}, index))
    back = unpack_frame(through_json(packed)).index
    assert back.freq == index.freq
    assert back.shift(5).equals(index.shift(5))
