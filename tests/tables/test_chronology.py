"""A table's own dates show rows that are out of order or absent, and raise no false alarm."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

from numpyro_tpsmooth.errors import ModelWarning
from numpyro_tpsmooth.tables import split_tracks
from numpyro_tpsmooth.tables.chronology import check_dates

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)


def dates(freq, periods=400, start="2023-01-02", **options):
    return pd.date_range(start, periods=periods, freq=freq, **options)


def check(table):
    if isinstance(table, pd.Index):
        table = pd.DataFrame({"y": 0.0}, table)
    table = pd.DataFrame(table)
    check_dates(table, split_tracks(table, "id" if "id" in table else None))


def local(freq, zone):
    return dates(freq, 20_000, tz=zone).tz_localize(None)


DAYS, HOURS, MINUTES = dates("D"), dates("h"), dates("5min", 9000)
TRADING = dates(pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()))
SESSIONS = MINUTES[(MINUTES.day_of_week < 5) & MINUTES.hour.isin([9, 10, 13, 14])]
SHUFFLED = DAYS[RNG.permutation(400)]
PANEL = pd.DataFrame({"id": np.repeat(range(40), 10), "date": np.tile(DAYS[:10], 40)})
QUIET = {
    **{
        freq: dates(freq, 200)
        for freq in ("s", "2h", "D", "B", "W", "SMS", "MS", "BME", "QE", "YS")
    },
    "periods": pd.period_range("2020-01", periods=50, freq="M"),
    "holidays": TRADING,
    "golden week": dates("B").delete(range(100, 105)),
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "six days a week": DAYS[DAYS.day_of_week < 6],
    "a fortnight's trading": dates("B", 9, "2023-01-04"),
    "sessions with lunch": SESSIONS,
    "days in a zone": dates("D", tz="Europe/Oslo"),
    "hours in a zone": dates("h", 9000, tz="Europe/Oslo"),
    "local hours": local("h", "America/New_York"),
    "local half hours": local("30min", "Australia/Sydney"),
    "local minutes": dates("min", 900, "2023-10-28 20:00", tz="Europe/Athens").tz_localize(None),
    "jitter": HOURS + pd.to_timedelta(RNG.uniform(0, 200, 400), unit="s"),
    "irregular visits": DAYS[0] + pd.to_timedelta(RNG.integers(1, 90, 99).cumsum(), unit="D"),
    "panel": PANEL,
    "interleaved panel": PANEL.sort_values("date"),
    "dates of the subject": PANEL.assign(enrolled=SHUFFLED[:40].repeat(10)),
    "no track, but dates of the subject": {"enrolled": SHUFFLED[:40].repeat(10)},
    "births": {"Date of birth": SHUFFLED},
    "another date": {"date": DAYS, "expiry": SHUFFLED},
    "events": {"calving": SHUFFLED.where(np.arange(400) % 9 == 0)},
    "a day's many rows": {"date": HOURS.normalize()},
    "date and hour apart": {
        "date": HOURS.normalize(),
        "time": DAYS[0] + (HOURS - HOURS.floor("D")),
    },
    "time of day": {"time": DAYS[0] + (HOURS - HOURS.floor("D"))},
    "undated rows": DAYS.where(np.arange(400) % 7 != 3),
    "two readings": {"date": ["01/02/2024", "01/01/2024"]},
    "one row": DAYS[:1],
}
BACKWARDS = {
    "reversed": (DAYS[::-1], "the index goes back in time .399 rows"),
    "shuffled": ({"when": SHUFFLED}, "column 'when'"),
    "text": ({"day": DAYS[::-1].strftime("%d/%m/%Y")}, "from 2024-02-05 to 2024-02-04"),
    "date objects": ({"day": DAYS[::-1].date}, "column 'day'"),
    "periods": (DAYS.to_period()[::-1], "the index"),
    "level": (pd.MultiIndex.from_arrays([["a"] * 400, SHUFFLED]), "the index"),
    "months as text": ({"month": ["2024-03", "2024-02", "2024-01"]}, "'month'"),
    "quarters as text": ({"q": ["2024Q2", "2024Q1", "2023Q4"]}, "'q'"),
    "one swap": (PANEL.iloc[[*range(13), 14, 13]], "1 row, at row 14"),
    "track forgotten": (PANEL[["date"]], "39 rows.*track="),
    "days reversed": ({"day": HOURS.normalize()[::-1]}, "column 'day'"),
    "hours of ordered days": ({"date": HOURS[:24].normalize(), "time": HOURS[23::-1]}, "'time'"),
}
ABSENT = {
    "a day": (DAYS.delete(50), "about 1 of the rows, one every 1 d.*row 50"),
    "hours": (HOURS.delete([5, 6, 90]), "about 3 of the rows, one every 1 h.*2 rows"),
    "a month": (dates("MS", 40).delete(13), "about 1 of the rows, one every 1 month"),
    "years": (dates("YS", 40).delete([7, 8]), "about 2 of"),
    "a trading month": (dates("B").delete(range(100, 120)), "about 20 of"),
    "many trading days": (dates("B")[RNG.random(400) > 0.25], "one every 1 d"),
    "within a session": (SESSIONS.delete(5), "about 1 of"),
    "nights": (HOURS[(HOURS.hour > 5) & (HOURS.hour < 20)], "one every 1 h"),
    "in one track": (PANEL.drop(index=15), "about 1 of.*row 15"),
}


@pytest.mark.parametrize("case", QUIET)
def test_no_false_alarm(case):
    check(QUIET[case])


@pytest.mark.parametrize("case", BACKWARDS)
def test_rows_out_of_order(case):
    table, message = BACKWARDS[case]
    with pytest.warns(ModelWarning, match=f"in time order.*{message}"):
        check(table)


@pytest.mark.parametrize("case", ABSENT)
def test_rows_absent_from_a_schedule(case):
    table, message = ABSENT[case]
    with pytest.warns(ModelWarning, match=message):
        check(table)
