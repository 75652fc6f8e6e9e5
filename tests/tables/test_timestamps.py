"""Times as text are parsed where they have one reading."""

from datetime import UTC, datetime, timedelta, timezone

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.tables import times

MOMENTS = st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1))


def read(*values, **options):
    return times(pd.DataFrame({"t": list(values)}), "t", **options).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "2024-01-31 13:05",
        "2024-01-31T13:05:00.000",
        " 2024/1/31  13:05:00 ",
        "20240131T130500",
        "31/01/2024 13:05",
        "31.1.2024, 13:05:00,0",
        "1/31/2024 1:05 pm",
        "31-Jan-24 13:05",
        "January 31, 2024 1:05:00 PM",
    ],
)
def test_spellings_of_one_time(text):
    assert read(text) == [datetime(2024, 1, 31, 13, 5)]


def test_midnight_and_noon():
    found = read("2024-01-31 12:00 AM", "2024-01-31 12:00 PM", "2024-01-31 24:00", "2024-02-02")
    assert found == [datetime(2024, 1, 31) + timedelta(hours=h) for h in (0, 12, 24, 48)]


@pytest.mark.parametrize("clock", ["12:00Z", "12:00 UTC", "13:00+01", "08:30:00 -0330"])
def test_zones(clock):
    assert read(f"2024-01-31T{clock}") == [datetime(2024, 1, 31, 12, tzinfo=UTC)]


@given(st.lists(st.tuples(MOMENTS, st.integers(-12 * 60, 14 * 60)), min_size=1, max_size=4))
def test_iso_text_with_any_offsets_round_trips(pairs):
    moments = [t.replace(tzinfo=timezone(timedelta(minutes=east))) for t, east in pairs]
    assert read(*(moment.isoformat() for moment in moments)) == moments
    assert read(*moments) == moments


@given(st.lists(MOMENTS, min_size=1, max_size=3), st.booleans(), st.sampled_from("Yy"))
def test_day_and_month_are_never_swapped(moments, dayfirst, year):
    form = f"{'%d/%m' if dayfirst else '%m/%d'}/%{year} %H:%M:%S.%f"
    text = [moment.strftime(form) for moment in moments]
    assert read(*text, dayfirst=dayfirst) == moments
    try:
        assert read(*text) == moments
    except InputError as error:
        assert "two readings" in str(error)
        assert year == "y" or all(moment.day <= 12 for moment in moments)


def test_one_row_settles_the_order_for_all():
    assert read("01/02/2024", "13/02/2024")[0] == datetime(2024, 2, 1)
    assert read("01/02/2024", "01/13/2024")[0] == datetime(2024, 1, 2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2024"], "01 February 2024 or 02 January 2024.*dayfirst"),
        (["24-01-31"], "two readings"),
        (["31/01/2024", "01/31/2024"], "can't be read.*at row 1"),
        (["2024-02-30"], "can't be read"),
        (["2024-01-31 25:00"], "can't be read"),
        (["2024-01-31 13:00 PM"], "can't be read"),
        (["2024-01-31 13:00 CST"], "zone as an offset"),
        (["01:06.0"], "can't be read"),
        (["2024-01-31 13:00Z", "2024-01-31 14:00"], "mixes times with a zone"),
        ([datetime(2024, 1, 1, tzinfo=UTC), datetime(2024, 1, 2)], "mixes times with a zone"),
        ([45334.58], "unit and origin"),
        (["2024-01-31", "NA "], "no time in 1 row, at row 1"),
    ],
)
def test_doubt_is_named(values, message):
    with pytest.raises(InputError, match=message):
        read(*values)
