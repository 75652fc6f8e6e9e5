"""Every kind of table gives the same columns, and a misread file gets its cause named."""

import io
from datetime import date
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from numpyro_tpsmooth.errors import InputError, ModelWarning
from numpyro_tpsmooth.tables import (
    as_frame,
    column,
    describe_rows,
    is_factor,
    labels,
    numbers,
    times,
)

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.errors.ModelWarning")

STAMPS = pd.date_range("1970-01-02 01:00", periods=3, freq="12h", tz=ZoneInfo("Europe/Berlin"))
COLUMNS = {
    "step length": [0.5, None, 2.25],
    "n.dives": [3, 0, None],
    "wet": [True, None, False],
    "espèce": ["b", "a", "b"],
    "day": [date(1970, 1, 3), date(1970, 1, 1), date(1969, 12, 31)],
    "time": list(STAMPS.to_pydatetime()),
}
# Older releases of polars turn a list of zoned times into UTC.
POLARS = pl.DataFrame(COLUMNS).with_columns(pl.col("time").dt.convert_time_zone("Europe/Berlin"))
KINDS = {
    "dict of lists": lambda: COLUMNS,
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "duplicated index": lambda: pd.DataFrame(COLUMNS, index=[7, 2, 7]),
    "dict of dicts": lambda: pd.DataFrame(COLUMNS, index=[2, 1, 9]).to_dict(),
    "dict of Series": lambda: dict(pd.DataFrame(COLUMNS, index=[7, 2, 7]).items()),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "float32": lambda: pd.DataFrame(COLUMNS).astype({"step length": "f4", "n.dives": "f4"}),
    "object": lambda: pd.DataFrame(COLUMNS).astype(object),
    "category": lambda: pd.DataFrame(COLUMNS).astype("category"),
    "Arrow": lambda: pa.table(COLUMNS),
    "pandas on Arrow": lambda: pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda: POLARS,
    "polars category": lambda: POLARS.cast({"espèce": pl.Categorical}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_columns(kind):
    frame = as_frame(KINDS[kind]())
    for name, expected in {
        "step length": [0.5, np.nan, 2.25],
        "n.dives": [3, 0, np.nan],
        "wet": [1, np.nan, 0],
        "day": [2, 0, -1],
        "time": [1, 1.5, 2],
    }.items():
        found = numbers(frame, name, allow_missing=True)
        assert_array_equal(found, np.array(expected, dtype=float), strict=True)
        assert is_factor(frame, name) == (name == "wet" or kind == "category")
    codes, levels = labels(frame, "espèce")
    assert (codes.tolist(), levels) == ([1, 0, 1], ("a", "b"))
    assert is_factor(frame, "espèce")
    assert labels(frame, "n.dives", allow_missing=True)[1] == (0, 3)
    assert times(frame, "time").tolist() == STAMPS.tolist()
    assert times(frame, "time").dt.hour.tolist() == [1, 13, 1]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.ma.masked_equal([1, -9999], -9999), [1, np.nan]),
        (np.array([1, 2], dtype=">i4"), [1, 2]),
        (pl.Series([1.5, None]), [1.5, np.nan]),
        (pa.array([1.5, None]), [1.5, np.nan]),
        ([Decimal("1.5"), None], [1.5, np.nan]),
        (pd.to_timedelta(["36h", None]), [1.5, np.nan]),
        (range(2), [0, 1]),
    ],
)
def test_arrays_in_a_dict(values, expected):
    frame = as_frame({"a": values, "constant": 4})
    assert_array_equal(numbers(frame, "a", allow_missing=True), expected)
    assert_array_equal(numbers(frame, "constant"), [4, 4])


def test_polars_keeps_the_order_of_an_enum_and_long_tag_numbers():
    tags = [2**60 + 1, 2**60, None]
    table = pl.DataFrame({"age": ["old", "young", "old"], "tag": tags})
    frame = as_frame(table.cast({"age": pl.Enum(["young", "old"])}))
    assert labels(frame, "age")[1] == ("young", "old")
    assert labels(frame, "tag", allow_missing=True)[1] == (2**60, 2**60 + 1)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("tracks.csv", "read_table"),
        (np.ones(3), "Name the columns"),
        (None, "not NoneType"),
        (pl.LazyFrame({"a": [1]}), "collect"),
        ({}, "no rows"),
        (pd.DataFrame({"a": []}), "no rows"),
        ({"a": [1, 2], "b": [1]}, "equally long"),
        ({"a": np.ones((2, 2))}, "shape"),
        ({"a": {1, 2}}, "is a set"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], index=[1, 0])}, "different indexes"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "more than one column named 'a'"),
        (pd.DataFrame({("a", "b"): [1]}), "several levels"),
    ],
)
def test_what_is_no_table_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        as_frame(data)


@pytest.mark.parametrize(
    ("text", "cause", "remedy"),
    [
        ("id;step\na;1.5\n", "one column", {"sep": ";"}),
        ("id;step;t\na;1,5;2,5\n", "one column", {"sep": ";"}),
        ("id\tstep\na\t1.5\n", "one column", {"sep": "\t"}),
        ("id|step\na|1.5\n", "one column", {"sep": "|"}),
        ("Collar export\nid,step\na,1.5\n", "title", {"skiprows": 1}),
        ("Collar export,\n,\nid,step\na,1.5\n", "title", {"skiprows": 2}),
        ("Site 4, 2024\nid,step\na,1.5\n", "title", {"skiprows": 1}),
        ("sep=,\nid,step\na,1.5\n", "title", {"skiprows": 1}),
    ],
)
def test_a_misread_file_gets_the_argument_that_reads_it(text, cause, remedy):
    with pytest.raises(InputError, match=cause) as error:
        column(as_frame(pd.read_csv(io.StringIO(text))), "step")
    ((argument, value),) = remedy.items()
    assert f"{argument}={value!r}" in str(error.value)
    assert "step" in pd.read_csv(io.StringIO(text), **remedy)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["\ufeffstep", "id"], "byte-order mark.*utf-8-sig"),
        (["\xef\xbb\xbfstep", "id"], "byte-order mark.*utf-8-sig"),
        (["step ", "id"], "'step ', with stray spaces"),
        (["Step", "id"], "'Step', which differs in letter case"),
        (["stép", "id"], "accents"),
        (["stepp", "id"], "Did you mean 'stepp'"),
        (["speed", "id"], r"Its columns are \['speed', 'id'\]"),
        (["id step"], r'sep=r"\\s\+"'),
        (["id;speed"], "sep=';'"),
        (["\xff\xfes", "Unnamed: 1"], "utf-16"),
        (["0.25", "-1.5"], "no header"),
    ],
)
def test_an_absent_column_gets_its_cause_or_the_nearest_name(names, message):
    with pytest.raises(InputError, match=f"no column 'step'.*{message}"):
        column(pd.DataFrame(1.0, index=range(2), columns=names), "step")


def test_a_column_in_the_index_is_pointed_out():
    with pytest.raises(InputError, match="reset_index"):
        column(pd.DataFrame({"id": [1], "x": [2]}).set_index("id"), "id")


def test_lines_that_end_in_a_separator_do_not_shift_the_columns_in_silence():
    text = "x,y,depth\n1.5,2.5,3.5,\n4.5,5.5,6.5,\n"
    with pytest.warns(ModelWarning, match="index_col=False"):
        as_frame(pd.read_csv(io.StringIO(text)))
    assert as_frame(pd.read_csv(io.StringIO(text), index_col=False))["x"].tolist() == [1.5, 4.5]


def test_rows_are_named_by_position_and_by_index():
    frame = pd.DataFrame({"a": [1, 2, 3]})
    assert describe_rows(frame, [False, True, True]) == "2 rows, first at row 1"
    assert describe_rows(frame[::-1], [True, False, False]) == "1 row, at row 0 (index 2)"


ORDER, WORDS = ["low", "mid", "high"], ["high", None, "low", "mid"]
DICTIONARY = pa.DictionaryArray.from_arrays(pa.array([2, None, 0, 1]), ORDER, ordered=True)
TAGS = [2**53 + 1, None, 2**53, 2**53 + 1]


@pytest.mark.parametrize(
    "table",
    [
        pa.table({"g": DICTIONARY}).to_pandas(types_mapper=pd.ArrowDtype),
        {"g": pd.Series(pd.arrays.ArrowExtensionArray(DICTIONARY))},
        {"g": DICTIONARY},
        {"g": pa.chunked_array([DICTIONARY[:2], DICTIONARY[2:]])},
        {"g": pl.Series(WORDS, dtype=pl.Enum(ORDER))},
    ],
)
def test_a_declared_order_of_levels_holds(table):
    codes, levels = labels(as_frame(table), "g", allow_missing=True)
    assert (codes.tolist(), list(levels)) == ([2, -1, 0, 1], ORDER)
    assert not isinstance(table, pd.DataFrame) or isinstance(table["g"].dtype, pd.ArrowDtype)


@pytest.mark.parametrize(
    "table",
    [
        pa.table({"tag": TAGS}),
        pa.table({"tag": pa.array(TAGS).dictionary_encode()}),
        pa.table({"tag": TAGS}).to_pandas(types_mapper=pd.ArrowDtype),
        pl.DataFrame({"tag": TAGS}),
        {"tag": TAGS},
        {"tag": [np.nan if tag is None else tag for tag in TAGS]},
        {"tag": pl.Series(TAGS)},
        {"tag": pa.array(TAGS, pa.uint64())},
        {"tag": np.ma.masked_equal([tag or 0 for tag in TAGS], 0)},
    ],
)
def test_long_integer_labels_with_nulls_are_not_rounded(table):
    codes, levels = labels(as_frame(table), "tag", allow_missing=True)
    assert [levels[code] if code >= 0 else None for code in codes] == TAGS
