"""Data outside a support, and settings that make no sense."""

import numpy as np
import pandas as pd
import pytest
from family_cases import CASES, bound

from numpyro_tpsmooth import families as f
from numpyro_tpsmooth.errors import InputError


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        (
            f.Gamma(),
            [1, 0, 2, 0],
            r"zero \(2 rows, first at row 1\).*ZeroInflated\(tps.Gamma\(\)\)",
        ),
        (f.Weibull(), [1, 0], r"ZeroInflated\(tps.Weibull\(\)\)"),
        (f.LogNormal(), [1, -9], "negative.*row 1; the value is -9"),
        (f.ZeroInflated(f.Gamma()), [0, -1], "negative.*row 1"),
        (f.VonMises(), [0, 3, 170], "row 2.*degrees"),
        (f.WrappedCauchy(), [-45, 3], "row 0.*degrees"),
        (f.Poisson(), [1, -1], "negative counts.*row 1"),
        (f.NegativeBinomial(), [1, np.nan, 2.5], "fractional counts.*row 2"),
        (f.ZeroTruncated(f.Poisson()), [1, 0], "counts of zero.*row 1.*hurdle"),
        (f.Bernoulli(), [0, 2], "other than 0 and 1.*row 1"),
        (f.Binomial(trials=3), [3, 4], "more successes than trials.*row 1"),
        (f.Beta(), [0.5, 40], "outside 0 to 1.*percentages"),
        (f.Beta(), [0.5, 0], r"ZeroInflated\(tps.Beta\(\)\)"),
        (f.ZeroInflated(f.Beta()), [0, 1], r"exactly one.*one_mass=None"),
    ],
)
def test_values_outside_the_support_are_named(family, values, message):
    with pytest.raises(InputError, match=f"Column 'step' .*{message}"):
        bound(family, "step", step=values)


@pytest.mark.parametrize("name", CASES)
def test_infinities_are_named(name):
    case = CASES[name]
    columns = case.simulate(np.zeros(50), np.random.default_rng(0))
    columns[case.columns[0]] = np.where(np.arange(50) == 7, np.inf, 1.0)
    with pytest.raises(InputError, match=f"Column '{case.columns[0]}' .*inf.*row 7"):
        bound(case.family, case.key, **columns)


def test_angles_from_zero_to_two_pi_just_work():
    angles = np.linspace(-3, 3, 13)
    y = bound(f.VonMises(), y=angles % (2 * np.pi))[1]
    np.testing.assert_allclose(y[:, 0], angles, atol=1e-14)


def test_trials_may_be_missing_only_with_the_successes():
    family = f.Binomial(trials="n")
    assert bound(family, y=[1, np.nan], n=[2, np.nan])[2].tolist() == [True, False]
    with pytest.raises(InputError, match=r"Column 'n' has missing values.*row 1"):
        bound(family, y=[1, 1], n=[2, np.nan])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: f.Normal(mean=np.nan), "Normal's mean can't be nan"),
        (lambda: f.Normal(sd=[]), r"sd can't be \[\]"),
        (lambda: f.Binomial(trials=0), "trials can't be 0"),
        (lambda: f.SplineDensity(k=3), "k can't be 3.*from 5 to 100"),
        (lambda: f.SplineDensity(m=1.5), "m can't be 1.5"),
        (lambda: f.Categorical(prob=[0.2, 0.8]), "dict from labels"),
        (lambda: f.Categorical(prob={"a": 0.2, "b": 0.2}), "sum to one"),
        (lambda: f.MultivariateNormal(corr={"a": 0}), "corr can't be"),
        (lambda: f.ZeroInflated(f.Gamma), "Call the family"),
        (lambda: f.ZeroInflated(f.VonMises()), "VonMises describes angles"),
        (lambda: f.ZeroInflated(f.Bernoulli()), "Bernoulli describes labels"),
        (lambda: f.ZeroInflated(f.Categorical()), "Categorical describes labels"),
        (lambda: f.ZeroInflated(f.Dirichlet()), "describes several columns"),
        (lambda: f.ZeroInflated(f.ZeroInflated(f.Poisson())), "already accounted for"),
        (lambda: f.ZeroTruncated(f.ZeroInflated(f.Poisson())), "already accounted for"),
        (lambda: f.ZeroTruncated(f.Gamma()), "is for counts, but Gamma"),
    ],
)
def test_senseless_families_are_refused_at_once(make, message):
    with pytest.raises(InputError, match=message):
        make()


TABLE = pd.DataFrame({"a": [0.2, 0.5], "b": [0.8, 0.5], "c": [1, 2], "g": ["u", "v"], "h": "u"})


@pytest.mark.parametrize(
    ("family", "key", "message"),
    [
        (f.Gamma(sd=[None, 0]), "a", "a.sd is fixed at 0, but must be positive"),
        (f.VonMises(mean=180), "a", "radians"),
        (f.ZeroInflated(f.Gamma(), zero_mass=1.5), "a", "zero_mass .* from 0 to 1"),
        (f.ZeroInflated(f.Gamma(mean=-1)), "a", "a.mean is fixed at -1"),
        (f.ZeroTruncated(f.Binomial(prob=0, trials=3)), "c", "strictly between 0 and 1"),
        (f.Normal(), ("a", "b"), "describes one column"),
        (f.MultivariateNormal(), "a", "two or more different columns"),
        (f.Dirichlet(), ("a", "a"), "two or more different columns"),
        (f.MultivariateNormal(), tuple("abcdefghi"), "at most 8 columns"),
        (f.MultivariateNormal(mean={"z": 0}), ("a", "b"), "names 'z'"),
        (f.MultivariateNormal(corr=-0.6), ("a", "b", "c"), "between -0.5 and 1"),
        (f.Categorical(), "h", "from 2 to 50 labels"),
        (f.Categorical(prob={"w": 1}), "g", "names 'w'"),
        (f.SplineDensity(), "a", "only 2 distinct values"),
    ],
)
def test_settings_are_checked_against_the_law(family, key, message):
    with pytest.raises(InputError, match=message):
        family.settings(family.bind(key, TABLE))


@pytest.mark.parametrize(
    ("text", "key", "expected"),
    [
        ("Normal(mean='s(x)', sd=[1.0, None])", "a", ("s(x)", (1.0, None))),
        ("Beta(one_mass=[0.0, None])", "a", (None, None, (0.0, None))),
        ("ZeroInflated(Gamma(sd=2.0), zero_mass='x')", "a", (None, 2.0, "x")),
        ("Dirichlet(concentration={'b': ['x', 2.0]})", ("a", "b"), (None, ("x", 2.0))),
        ("MultivariateNormal(mean={'a': 'x'}, sd=1.0)", ("a", "b"), ("x", None, 1.0, 1.0, None)),
        ("Categorical(prob=[{'u': 0.2, 'v': 0.8}, 'x'])", "g", ((4.0, "x"),)),
        ("Categorical(prob=[{'v': 1.0}, None])", "g", ((0.0, None),)),
    ],
)
def test_families_print_as_written_and_give_a_setting_for_each_predictor(text, key, expected):
    family = eval(text, vars(f).copy())
    assert repr(family) == text
    assert family.settings(family.bind(key, TABLE)) == expected


def test_labels_keep_their_order_and_new_ones_are_refused():
    column = pd.Categorical(["rest", None, "walk"], categories=["walk", "fly", "rest"])
    law, y, observed = bound(f.Categorical(), y=column)
    assert law.natural([np.log(3)]) == pytest.approx({"prob[walk]": 0.25, "prob[rest]": 0.75})
    assert y[observed, 0].tolist() == [1, 0]
    assert law.read(pd.DataFrame({"y": [" ", "rest"]}))[1].tolist() == [False, True]
    with pytest.raises(InputError, match="row 1; the label is 'fly'"):
        law.read(pd.DataFrame({"y": ["rest", "fly"]}))
    with pytest.raises(InputError, match="no mean"):
        law.mean([0.0], y)


def test_binding_leaves_the_table_alone():
    table = pd.DataFrame({"y": [0, 1, 2]})
    f.ZeroInflated(f.Poisson()).bind("y", table)
    pd.testing.assert_frame_equal(table, pd.DataFrame({"y": [0, 1, 2]}))
