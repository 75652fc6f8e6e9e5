"""A Movebank export as people and spreadsheets save it: the same result, or the cause named."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy import nan, pi
from numpy.testing import assert_allclose

from numpyro_tpsmooth.data import prepare_tracks
from numpyro_tpsmooth.errors import InputError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.errors.ModelWarning")
HEADER = "timestamp,location-long,location-lat,individual-local-identifier\n"
BODY = """\
2024-02-12 20:00:00.000,-4.75,0.0,Zoé
2024-02-12 22:00:36.000,-4.5,0.0,Zoé
2024-02-13 00:00:00.000,-5.0,0.0,Zoé
2024-02-13 04:00:00.000,-5.25,0.0,Zoé
2024-02-12 22:00:00.000,-1.5,0.0,Big Tom
2024-02-13 00:00:00.000,-0.5,0.0,Big Tom
"""
CSV = HEADER + BODY
DEGREE = 6378.137 * pi / 180
STEPS = DEGREE * np.array([1, nan, 0.25, 0.5, nan, nan, nan])


def prepare(text):
    return prepare_tracks(pd.read_csv(io.BytesIO(text.encode())))


def dates(form):
    return re.sub(r"(\d{4})-(\d\d)-(\d\d)", form, CSV)


SAME = {
    "as exported": CSV,
    "byte-order mark": "\ufeff" + CSV,
    "Windows line ends": CSV.replace("\n", "\r\n"),
    "blank lines": CSV.replace("\n", "\n\n"),
    "empty lines of a spreadsheet": CSV + ",,,\n",
    "empty last column": CSV.replace("\n", ",\n"),
    "spaces after commas": CSV.replace(",", ", "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CSV),
    "names from R": HEADER.replace("-", ".") + BODY,
    "names from the API": HEADER.replace("-", "_") + BODY,
    "names retyped": HEADER.replace("-", " ").title() + BODY,
    "rows reversed": HEADER + "\n".join(BODY.splitlines()[::-1]),
    "day first": dates(r"\3.\2.\1"),
    "month first": dates(r"\2/\3/\1"),
    "month's name": dates(r"\3-Feb-\1"),
    "with a zone": CSV.replace(".000", "Z"),
}
NAMED = {
    "semicolons": (CSV.replace(",", ";"), "sep=';'"),
    "tabs": (CSV.replace(",", "\t"), r"sep='\\t'"),
    "semicolons and decimal commas": (CSV.replace(",", ";").replace(".", ","), "sep=';'"),
    "decimal commas": (re.sub(r"(-\d)\.(\d+)", r'"\1,\2"', CSV), 'decimal=","'),
    "title": ("Collars 2024,,,\n" + CSV, "skiprows=1"),
    "row of units": (HEADER + "UTC,deg,deg,\n" + BODY, "'deg' is not a number"),
    "files joined": (CSV + CSV, "header is repeated"),
    "rows repeated": (CSV + BODY, "duplicate times"),
    "total": (CSV + "Total,-21.5,0.0,\n", "missing in 1 row, at row 6"),
    "error cell": (CSV.replace("-4.5", "#DIV/0!"), "na_values"),
    "infinity": (CSV.replace("-4.5", "inf"), "infinite"),
    "typographic minus": (CSV.replace(",-", ",\u2212"), "minus signs"),
    "label with a space": (CSV.replace("Zoé", "Zoé ", 1), "stray spaces"),
    "day or month first": (dates(r"\3/\2/\1").replace("12/", "01/").replace("13/", "02/"), "two"),
    "hours lost": (re.sub(r" \d\d:[\d:.]+", "", CSV), "lost their hours"),
    "serial dates": (re.sub(r"2024[^,]+", "45334.5", CSV), "spreadsheet"),
}


@pytest.mark.parametrize("variant", SAME)
def test_same_result(variant):
    result = prepare(SAME[variant])
    assert_allclose(result["step"], STEPS)
    assert_allclose(abs(result["angle"]), [nan, nan, nan, pi, nan, nan, nan])
    assert_allclose(result["tod"], [22, 0, 20, 22.01, 0, 2, 4])
    assert result["doy"].tolist() == [43, 44, 43, 43, 44, 44, 44]


@pytest.mark.parametrize("variant", NAMED)
def test_cause_named(variant):
    text, cause = NAMED[variant]
    with pytest.raises(InputError, match=cause):
        prepare(text)


@pytest.mark.parametrize("blank", ["", "n/a", "NaN"])
def test_a_blank_position_is_reported(blank, capsys):
    result = prepare(CSV.replace("-4.75", blank))
    assert_allclose(result["step"], np.where(np.arange(7) == 2, nan, STEPS))
    assert "position is missing in 1 row, at row 0" in capsys.readouterr().out


def test_a_label_spoilt_in_one_row_is_reported(capsys):
    prepare(CSV.replace("Zoé", "<b>Zoé</b>", 1).replace("04:00", "02:00"))
    assert "1 track of one row, first '<b>Zoé</b>'" in capsys.readouterr().out
    with pytest.warns(ModelWarning, match="invisibly"):
        prepare(CSV.replace("Zoé", "Zoe\u0301", 1))
