"""Files as people save them give the table that was meant, or a question."""

import datetime
import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from numpyro_tpsmooth import InputError, ModelWarning, read_table

pytestmark = pytest.mark.filterwarnings("error")
HEADER = "id,date,price,count\n"
BODY = """\
Zoé,2024-01-11,1234.5,3
Zoé,2024-01-12,-0.25,0
Zoé,2024-01-13,,12
Big Tom,2024-01-14,7.125,5
Big Tom,2024-01-15,0.1,1
"""
CSV = HEADER + BODY
SEMICOLONS = CSV.replace(",", ";")
TABLE = pd.DataFrame(
    {
        "id": ["Zoé"] * 3 + ["Big Tom"] * 2,
        "date": pd.date_range("2024-01-11", periods=5, unit="us"),
        "price": [1234.5, -0.25, nan, 7.125, 0.1],
        "count": [3, 0, 12, 5, 1],
    }
)


def read(content, **options):
    raw = content.encode() if isinstance(content, str) else content
    return read_table(io.BytesIO(raw), **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if pd.isna(cell) else cell for cell in row])
    book.save(file)
    return file.getvalue()


def zipped(text):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("table.csv", text)
    return file.getvalue()


ROWS = [list(TABLE), *TABLE.to_numpy().tolist()]
SAME = {
    "plain": CSV,
    **{code: CSV.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    **{f"line ends {end!r}": CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n")},
    **{f"separator {sep!r}": CSV.replace(",", sep) for sep in (";", "\t", "|", ", ", " ; ")},
    "spaces": CSV.replace(",,", ",NA,").replace("Big Tom", '"Big Tom"').replace(",", "   "),
    "gzip": gzip.compress(CSV.encode()),
    "zip": zipped(CSV),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CSV),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "quoted thousands": CSV.replace("1234.5", '"1,234.5"'),
    "minus sign": CSV.replace(",-", ",\u2212"),
    "separate accents": CSV.replace("é", "e\u0301"),
    "missing word": CSV.replace(",,", ",#DIV/0!,"),
    "day first": re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3.\2.\1", CSV),
    "title": "Prices, 2024\n\n" + SEMICOLONS,
    "details": "Exported,2024-02-01,,\nRows,5,,\n" + CSV,
    "details as a table": "lat,lon,height,zone\n52.5,13.4,38,1\n\n" + CSV,
    "long preamble": "# a remark\n" * 40 + CSV,
    "line for Excel": "sep=;\n" + SEMICOLONS,
    "groups of names": "who,,measured,\n" + CSV,
    "units": HEADER + ",UTC,EUR,\n" + BODY,
    "last separator": CSV.replace("\n", ",\n"),
    "last separator below the names": HEADER + BODY.replace("\n", ",\n"),
    "blank rows": CSV.replace("\nBig", "\n,,,\nBig") + ",,,\n",
    "total and source": CSV + "Total,,1241.475,21\n\nSource: a bank\n",
    "files joined": CSV.replace("Big", HEADER + "Big", 1),
    "workbook": workbook(data=ROWS),
    "workbook with notes": workbook(notes=[["Read me"]], data=[["Title"], [], *ROWS]),
    "workbook with a margin": workbook(data=[[], *([None, *row] for row in ROWS)]),
    "workbook of text": workbook(data=[line.split(",") for line in CSV.splitlines()]),
}
ASKED = {
    "1.234": ("a;b\n1.234;1\n987;2\n", "two readings.*1.234.*1234", {"decimal": ","}, [1234, 987]),
    "1,234": ('a,b\n"1,234",1\n987,2\n', "two readings", {"decimal": ","}, [1.234, 987]),
    "dates": ("a\n01/02/2024\n", "dayfirst", {"dayfirst": True}, [datetime.datetime(2024, 2, 1)]),
    "no names": ("1,2\n3,4\n", "names=", {"names": ["a", "b"]}, [1, 3]),
    "two headers": ("x,y\na,b\n1,2\n3,4\n", "line 1.*line 2", {"header_line": 2}, [1, 3]),
    "twice": ("b,b\n1,2\n", "2 columns", {"header_line": 1, "names": ["a", "b"]}, [1]),
    "sheets": (
        workbook(one=ROWS, two=[["a"], [1], [2], [3]]),
        "sheet=",
        {"sheet": "TWO"},
        [1, 2, 3],
    ),
}
REFUSED = {
    "empty": ("", "empty"),
    "names alone": (HEADER, "no rows"),
    "a cell too many": (CSV.replace("7.125", "7,125"), "Line 5 has 5 cells"),
    "open quote": (CSV.replace("Zoé", '"Zoé', 1), "quotation mark in line 2"),
    "web page": ("<!DOCTYPE html>\n<html>", "HTML"),
    "binary": (bytes(range(256)), "neither text|encoding"),
    "cut workbook": (workbook(data=ROWS)[:900], "again"),
}


@pytest.mark.parametrize("form", SAME)
def test_ordinary_forms_give_the_same_table(form):
    assert_frame_equal(read(SAME[form]), TABLE, check_exact=True)


@pytest.mark.parametrize("case", ASKED)
def test_two_readings_get_a_question_and_the_answer_settles_it(case):
    content, question, answer, values = ASKED[case]
    with pytest.raises(InputError, match=question):
        read(content)
    assert read(content, **answer)["a"].tolist() == values


@pytest.mark.parametrize("case", REFUSED)
def test_the_cause_is_named(case):
    with pytest.raises(InputError, match=REFUSED[case][1]):
        read(REFUSED[case][0])


def test_it_says_in_a_line_what_it_did(tmp_path, capsys):
    text = "Prices\n" + SEMICOLONS.replace(".", ",").replace(";;", ";n/a;") + ";;;\n"
    (tmp_path / "prices.csv").write_bytes(text.encode("cp1252"))
    read_table(tmp_path / "prices.csv")
    assert capsys.readouterr().out == (
        "Read 5 rows and 4 columns from prices.csv: cp1252; split at semicolons; names from line "
        "2; decimal commas; 'n/a' as missing; 'date' as times; left out 1 blank row.\n"
    )


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("y\n1.5\n\n2.5\n", [1.5, nan, 2.5]),
        ("y,z\n1.5,7\n,\n2.5,3\n", [1.5, nan, 2.5]),
        ("y,t\n1,2024-01-01\n2,2024-01-02\n3,2024-01-03\n,\n5,2024-01-05\n", [1, 2, 3, nan, 5]),
    ],
)
def test_a_blank_row_that_may_be_an_observation_is_kept(text, kept):
    with pytest.warns(ModelWarning, match="Kept 1 blank row"):
        assert_array_equal(read(text)["y"], kept)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"date": pd.bdate_range("2024-01-01", periods=10)}),
        pd.DataFrame({"year": range(2000, 2010)}),
        pd.DataFrame({"id": list("aaaaabbbbb")}),
    ],
)
def test_a_blank_row_that_cannot_be_one_is_left_out(table):
    lines = table.assign(y=np.arange(10) ** 3).to_csv(index=False).splitlines()
    assert read("\n".join([*lines[:6], ",", *lines[6:]]))["y"].tolist() == [k**3 for k in range(10)]


def test_ids_that_differ_by_a_final_zero_give_a_warning_and_measurements_do_not():
    text = "id,y\n" + "".join(f"1.1{'0' * (k > 9)},2.5{'0' * (k % 2)}\n" for k in range(20))
    with pytest.warns(ModelWarning, match="'id' has 1.1 and 1.10") as said:
        assert read(text)["y"].eq(2.5).all()
    assert len(said) == 1


def test_labels_are_not_merged_or_rounded():
    table = read("tag,code,cover\n9007199254740993,007,none\n,7,-\n9007199254740992,07,NA\n")
    assert table["tag"].dropna().tolist() == [2**53 + 1, 2**53]
    assert table["code"].tolist() == ["007", "7", "07"]
    assert table["cover"].dropna().tolist() == ["none", "-"]


def test_ones_own_codes_for_missing_and_a_single_column():
    assert_array_equal(read("y\n1,5\n-999\n-999,0\n", na_values=-999)["y"], [1.5, nan, nan])
    assert_array_equal(read('Title\n""\ny\n1.5\n2\n')["y"], [1.5, 2])
    assert_array_equal(read('y\n""\n1.5\n""\n')["y"], [nan, 1.5, nan])


def test_a_word_among_numbers_leaves_text_and_a_short_line_gets_a_warning(capsys):
    assert read(CSV.replace("1234.5", "about 9"))["price"][0] == "about 9"
    assert "'price' left as text" in capsys.readouterr().out
    with pytest.warns(ModelWarning, match="Line 6 has fewer cells"):
        read(CSV[:-4])


def test_data_are_not_taken_for_units_or_notes():
    assert read("sex,y\nm,NA\nf,2\nf,3\nnew,\n")["sex"].tolist() == ["m", "f", "f", "new"]
    assert read('y,note\n1,"wet\nand, later, dry"\n2,calm\n')["y"].tolist() == [1, 2]
    assert list(read("Title,\nh,m\n1,2\n3,4\n")) == ["h", "m"]


def test_another_script_is_recognised():
    words = ["северный олень пасётся", "белый медведь отдыхает"]
    assert read(f"a;b\n{words[0]};1\n{words[1]};2\n".encode("cp1251"))["a"].tolist() == words


@given(st.lists(st.floats(allow_infinity=False), min_size=2, max_size=9), st.sampled_from(",;\t"))
def test_what_pandas_writes_comes_back_to_the_last_bit(values, sep):
    table = pd.DataFrame({"a": values, "b": 0.5})
    text = table.to_csv(index=False, sep=sep, decimal="," if sep == ";" else ".")
    assert_array_equal(read(text), table)


def test_a_year_of_two_digits_that_lands_in_the_future_is_named(tmp_path):
    path = tmp_path / "born.csv"
    path.write_text("born,y\n13/02/69,1\n,3\n01/02/68,2\n")
    with pytest.warns(ModelWarning, match="'01/02/68' is read as in 2068"):
        assert read_table(path)["born"].dt.year.dropna().tolist() == [1969, 2068]
    path.write_text("born,y\n13/02/1969,1\n01/02/2068,2\n")
    assert read_table(path)["born"].dt.year.tolist() == [1969, 2068]
