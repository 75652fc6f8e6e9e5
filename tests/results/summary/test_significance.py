"""Tests over several predictors, and the tails of their distributions. See also tests/mgcv."""

import numpy as np
import pytest
from scipy import stats
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.results.summary.chi_square import upper_tail

HOUR = 's(hour, bs="cc", k=6)'


@pytest.fixture(scope="module")
def table():
    return normal_series(lengths=(200,) * 6)


@pytest.fixture(scope="module")
def fit(table):
    family = tps.Normal(["s(z, k=5)", "x + s(z, k=5)"], "shared(group)")
    moves = f"group + z + {HOUR} + s(x, k=5)"
    return tps.HMM(2, {"y": family}, moves, knots={"hour": (0, 24)}, track="track").fit(table)


@pytest.mark.parametrize("count", [1, 2, 7, 400])
def test_equal_weights_give_a_chi_square(count):
    for x in count * np.array([1e-9, 0.3, 1, 1.01, 2, 3]):
        assert upper_tail(5 * x, np.full(count, 5.0)) == pytest.approx(
            stats.chi2.sf(x, count), 1e-8, 0
        )


def test_pairs_of_weights_give_a_sum_of_exponentials():
    for x in (0.01, 2, 9, 300):
        exact = (3 * np.exp(-x / 6) - 0.01 * np.exp(-x / 0.02)) / 2.99
        assert upper_tail(x, np.array([3, 3, 0.01, 0.01])) == pytest.approx(exact, 1e-8, 0)


def test_which_terms_are_tested(fit):
    summary = fit.summary(check=False)
    assert summary.factors[["predictor", "term"]].agg(" ".join, axis=1).tolist() == [
        *(f"{label} group" for label in ("0->1", "1->0", "y.sd", "transitions")),
        *(f"transitions {term}" for term in ("z", "s(hour)", "s(x)")),
        "y.mean s(z)",
    ]
    assert len(summary.smooths) == 6
    assert "over all the transitions" in repr(summary)
    for tests in (summary.smooths, summary.factors):
        real = tests["term"] == "s(hour)"
        assert (tests["p_value"][real] < 1e-3).all()
        assert (tests["p_value"][~real] > 0.01).all()


def test_a_factor_over_all_transitions_is_walds_test(fit):
    names = [x for x in fit.coefficients.index if "->" in x and ":group" in x]
    values = fit.coefficients[names]
    statistic = values @ np.linalg.solve(fit.covariance.loc[names, names], values)
    found = fit.summary(check=False).factors.set_index(["predictor", "term"])
    expected = [statistic, 4, stats.chi2.sf(statistic, 4)]
    assert found.loc[("transitions", "group")].tolist()[:3] == pytest.approx(expected)


def test_straight_smooths_over_all_transitions_are_tested_as_lines(table):
    def joint(formula, **options):
        fit = tps.HMM(2, {"y": tps.Normal()}, formula, track="track").fit(table, **options)
        return fit.summary(check=False).factors.loc[0, ["statistic", "df", "p_value"]].tolist()

    assert joint("s(x, k=5)", lambdas=[1e8, 1e8]) == pytest.approx(joint("x"), abs=0.05)


def test_what_has_no_standard_error_has_no_test(table):
    table = table.assign(count=table["count"].where(table["group"] != "c", 0))
    with pytest.warns(tps.ModelWarning, match="boundary"):
        fit = tps.HMM(1, {"count": tps.Poisson("group")}).fit(table)
    (row,) = fit.summary(check=False).factors.itertuples()
    assert np.isnan(row.p_value)
    assert row.note == "on the boundary"
