import numpy as np
import pandas as pd
import pytest

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import design


def test_lags_equal_shifted_columns_without_the_undefined_rows(table):
    data = table.sample(frac=1, random_state=0).reset_index(drop=True)  # tracks interleaved
    data.loc[[20, 21, 90], "w"] = np.nan
    data.loc[50, "g"] = None
    formula = (
        "s(log(lag(w)), by=lag(g), bs='cr', k=5) + scale(lag(z, 2)) + s(x) + offset(lag(z, k=2))"
    )
    made = design(formula, data, track="animal")
    earlier = data.groupby("animal").shift
    by_hand = data[["x"]].assign(w=earlier()["w"], g=earlier()["g"], z=earlier(2)["z"])
    reference = design(
        "s(log(w), by=g, bs='cr', k=5) + scale(z) + s(x) + offset(z)", by_hand.dropna()
    )
    assert made.undefined.tolist() == by_hand.isna().any(axis=1).tolist()
    assert made.matrix[~made.undefined] == pytest.approx(reference.matrix, abs=1e-8)
    assert made.offset[~made.undefined] == pytest.approx(reference.offset)
    assert np.isfinite(made.matrix).all()
    assert set(made.lags) == {("w", 1), ("g", 1), ("z", 2)}
    assert made.at(data, track="animal").matrix == pytest.approx(made.matrix)


def test_a_row_without_its_lag_copies_the_next_in_its_track():
    made = design("0 + lag(y)", {"y": [1, 2, 3, 4, 5, 6], "id": [1, 2, 1, 2, 1, 2]}, track="id")
    assert made.matrix[:, 0].tolist() == [1, 2, 1, 2, 3, 4]


def test_a_column_can_give_the_lag(table):
    made = design("s(lag(z))", table, track="animal")
    given = made.at(pd.DataFrame({"lag(z, 1)": [table["z"][0], np.nan]}), track="animal")
    assert given.undefined.tolist() == [False, True]
    assert given.matrix[0] == pytest.approx(made.matrix[1])


def test_tables_too_short_for_the_lag(table):
    short = design("s(lag(z, 3)) + lag(g)", table).at(table[:2])
    assert short.undefined.all()
    assert np.isfinite(short.matrix).all()
    with pytest.raises(InputError, match="every track is too short"):
        design("lag(z, 48)", table, track="animal")


def test_another_covariate_may_not_be_missing_even_where_the_lag_is(table):
    with pytest.raises(InputError, match="'x' is missing in 1 row, at row 0"):
        design("lag(z) + x", table.assign(x=table["x"].mask(table.index == 0)))
