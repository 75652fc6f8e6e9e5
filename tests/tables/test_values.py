"""Columns as numbers and as labels: what is refused, and that the remedies work."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from numpyro_tpsmooth.errors import InputError, ModelWarning
from numpyro_tpsmooth.tables import is_factor, labels, numbers, times

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.errors.ModelWarning")


def table(*values):
    return pd.DataFrame({"v": list(values)})


def test_numbers_are_a_copy():
    frame = table(1.0, 2.0)
    numbers(frame, "v")[:] = 0
    assert frame["v"].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, np.inf, -np.inf], "'v' is infinite in 2 rows, first at row 1"),
        ([1, 2, None], "'v' is missing in 1 row, at row 2"),
        ([None, None], "missing in every row"),
        ([1j, 2], "type complex"),
        ([[1], [2]], "type list"),
        (["wood", "heath"], "must hold numbers, but holds text: 'wood'"),
    ],
)
def test_what_is_no_number_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        numbers(table(*values), "v")


@pytest.mark.parametrize(
    ("read", "values", "filled"),
    [
        (numbers, [1, None, None, 50, 3, None], [1, 50, 2, 50, 3, 50]),
        (labels, ["p", None, None, "q", "r", None], ["p", "q", "p", "q", "r", "q"]),
    ],
)
def test_the_remedy_for_a_missing_covariate_fills_within_tracks(read, values, filled):
    frame = pd.DataFrame({"id": list("ababab"), "v": values}, index=[0, 0, 1, 1, 2, 2])
    with pytest.raises(InputError, match="3 rows, first at row 1") as error:
        read(frame, "v")
    remedy = re.search(r"use (table\[.*\))\.$", str(error.value))[1]
    exec(remedy, {"table": frame, "track": "id"})
    assert frame["v"].tolist() == filled


def test_a_spreadsheets_empty_lines_and_total_are_named():
    with pytest.raises(InputError, match="wholly empty"):
        numbers(pd.read_csv(io.StringIO("id,v\na,1\n,\n")), "v")
    with pytest.warns(ModelWarning, match="sum of the others"):
        numbers(table(*range(1, 11), 55), "v")
    assert numbers(table(*[0] * 10, 1, 1), "v").sum() == 2


@pytest.mark.parametrize("read", [numbers, is_factor])
@pytest.mark.parametrize(
    ("cells", "remedy", "expected"),
    [
        (["0,5", "12,25"], 'decimal=","', [0.5, 12.25]),
        (["1.234,5", "2,5"], 'decimal=",", thousands="."', [1234.5, 2.5]),
        (["1,234.5", "2.5"], 'thousands=","', [1234.5, 2.5]),
        (["1,234", "2,500"], 'thousands=","', [1234, 2500]),
        (["1,234", "2,500"], 'decimal=","', [1.234, 2.5]),
        (["1.5", "NA "], "na_values=['NA ']", [1.5, np.nan]),
        (["1.5", "N/a", "#DIV/0!"], "na_values=['N/a', '#DIV/0!']", [1.5, np.nan, np.nan]),
    ],
)
def test_numbers_as_text_get_the_argument_that_reads_them(read, cells, remedy, expected):
    text = "\n".join(["v", *cells])
    with pytest.raises(InputError, match=re.escape(f"read_csv(..., {remedy})")):
        read(pd.read_csv(io.StringIO(text), sep=";"), "v")
    mended = pd.read_csv(io.StringIO(text), sep=";", **eval(f"dict({remedy})"))
    assert_array_equal(numbers(mended, "v", allow_missing=True), expected)


@pytest.mark.parametrize(
    "form", ["{}", "{},5", " {} ", "{} km", "{}.5°C", "{}%", "${}", "({})", "\u2212{}", "{} 000"]
)
def test_numbers_as_text_never_become_a_factor(form):
    with pytest.raises(InputError, match=r"numbers.* as text"):
        is_factor(table(*map(form.format, range(2000)), "broken"), "v")


def test_dates_and_a_repeated_header_never_become_a_factor():
    with pytest.raises(InputError, match="dates or times as text"):
        is_factor(table("2024-01-31", "2024-02-01"), "v")
    with pytest.raises(InputError, match="header is repeated"):
        is_factor(table("1.5", "v", "2.5"), "v")


def test_a_category_is_a_factor_but_one_of_measurements_gets_a_warning():
    assert is_factor(table(*map(str, range(500))).astype("category"), "v")
    with pytest.warns(ModelWarning, match="500 levels look like numbers"):
        is_factor(table(*(f"{n},5" for n in range(500))).astype("category"), "v")


@pytest.mark.parametrize("values", [["F01", "M12"], ["1a", "2b"], ["iso31.1_Q20", "iso31.2_Q20"]])
def test_labels_with_digits_are_a_factor(values):
    assert is_factor(table(*values), "v")


def test_levels_are_sorted_unless_the_user_has_ordered_them():
    assert labels(table(10, 9, 10), "v")[1] == (9, 10)
    ages = pd.Categorical(["old", "young"], categories=["young", "unseen", "old"])
    codes, levels = labels(pd.DataFrame({"v": ages}), "v")
    assert (codes.tolist(), levels) == ([1, 0], ("young", "old"))


def test_given_levels_match_whole_floats_and_mark_the_unseen():
    assert labels(table(2.0, 5.0, 1.0), "v", levels=[2, 1])[0].tolist() == [0, -1, 1]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["a", "a "], "stray spaces"),
        ([1, "1"], "in type"),
        ([1, 1.5], "has the number 1.5"),
        (["a", " "], "missing in 1 row, at row 1"),
    ],
)
def test_labels_that_cannot_be_meant_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        labels(table(*values), "v")


@pytest.mark.parametrize("twin", ["ZOÉ", "Zoe\u0301", "Zoé\u200b", "\ufeffZoé", "Z\toé", "n/a"])
def test_labels_that_may_not_be_meant_get_a_warning(twin):
    with pytest.warns(ModelWarning, match="category"):
        assert len(labels(table("Zoé", twin), "v")[1]) == 2
    assert len(labels(table("Zoé", twin).astype("category"), "v")[1]) == 2


@pytest.mark.parametrize("read", [numbers, is_factor, labels, times])
@given(
    st.lists(
        st.none()
        | st.booleans()
        | st.floats()
        | st.integers(-(2**70), 2**70)
        | st.text("01239,.-/: TZaé", max_size=12)
        | st.datetimes()
        | st.dates(),
        min_size=1,
        max_size=4,
    )
)
def test_any_column_gives_a_whole_result_or_our_own_error(read, values):
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            result = read(pd.DataFrame({"v": pd.Series(values, dtype=object)}), "v")
    except InputError as error:
        assert "'v'" in str(error)
    else:
        assert not np.any(result[0] < 0 if read is labels else pd.isna(result))
