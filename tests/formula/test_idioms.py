"""What users of momentuHMM and hmmTMB write either works or is translated."""

import re

import numpy as np
import pytest
from simulated import normal_series

import numpyro_tpsmooth as tps

TABLE = normal_series(2, (150, 150))


def test_cosinor_is_a_cosine_and_a_sine():
    made = tps.design("0 + cosinor(hour, period = 24)", TABLE)
    angle = 2 * np.pi * np.array([0, 5.5, -3, 100]) / 24
    found = made.at({"hour": [0, 5.5, -3, 100]}).matrix
    np.testing.assert_allclose(found, np.c_[np.cos(angle), np.sin(angle)], atol=1e-12)
    assert [name[-5:] for name in made.terms[0].coefficient_names] == ["[cos]", "[sin]"]
    assert tps.design("group * cosinor(hour, 24)", TABLE).width == 2 * 3


@pytest.mark.parametrize(
    ("formula", "periods"),
    [
        ("cosinor(hour, 12) + cosinor(hour, 2 * 12)", {"hour": (0, 24)}),
        ("cosinor(hour, 24) + cosinor(hour, 10)", {}),
        ("cosinor(hour, 24) + hour", {}),
    ],
)
def test_a_period_is_claimed_only_if_the_whole_formula_has_it(formula, periods):
    assert tps.design(formula, TABLE).periods == periods


def test_cosinor_gives_its_period_to_predictions_and_is_saved(tmp_path):
    table = TABLE.assign(hour=2.0 * np.arange(300))  # The data don't show the period.
    waves = "cos(2 * pi * hour / 24) + sin(2 * pi * hour / 24)"
    fit, plain = (
        tps.HMM(2, {"y": tps.Normal()}, x).fit(table) for x in ("cosinor(hour, 24)", waves)
    )
    fit.save(tmp_path / "fit.tps")
    found = tps.load(tmp_path / "fit.tps").predict("periodic", table[:12], level=None)
    expected = plain.predict("periodic", table[:12], level=None, cycle="hour", period=24)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-5)


def test_a_users_own_function_of_such_a_name_comes_first():
    functions = {"cosinor": lambda x, period: np.c_[x / period, x**2], "state1": np.sqrt}
    made = tps.design("0 + cosinor(x, 2) + state1(x)", TABLE, functions=functions)
    np.testing.assert_allclose(made.matrix[:, [0, 2]], np.c_[TABLE["x"] / 2, TABLE["x"] ** 0.5])
    assert (made.periods, made.terms[0].coefficient_names[0]) == ({}, "cosinor(x, 2)[1]")


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("cosinor(hour)", "missing a required argument: 'period'"),
        ("cosinor(hour, 0)", "positive period"),
        ("cosinor(hour, 4)", "cosinor(hour, 4)"),  # Its sine is zero at every even hour.
        ("z + state1(x)", "mean=['x', None]"),
        ("state3(s(x))", "transitions={(2, 0): 's(x)'}"),
        ("toState2(x + z)", "transitions={(0, 1): 'x + z'}"),
        ("betaCol1(x)", "transitions={(from, to): 'x'}"),
        ("angleFormula(z, strength = x)", "not momentuHMM's biased walk"),
        ("bSpline(x, df = 4)", 's(x, bs="ps")'),
        ("splines2::bSpline(x)", "Leave out a package's name"),
    ],
)
def test_what_cannot_work_is_told_what_to_write(formula, advice):
    with pytest.raises(tps.InputError, match=re.escape(advice)) as refusal:
        tps.design(formula, TABLE)
    assert "log1p" not in str(refusal.value)
