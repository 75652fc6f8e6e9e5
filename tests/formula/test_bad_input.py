import re
import tracemalloc

import numpy as np
import pytest

from numpyro_tpsmooth.errors import InputError, ModelWarning
from numpyro_tpsmooth.formula import design

# A formula, and the words that its error must hold, in order.
MISTAKES = [
    ("", "empty"),
    ("y ~ x", "right-hand side"),
    ("s(x", "bracket"),
    ("wind speed", "backticks"),
    ("s(hours)", "s(hours) ... no column 'hours' ... 'hour'"),
    ("s(gap)", "'gap' is missing in 1 row, at row 3 ... within tracks"),
    ("z + gap", "'gap' is missing in 1 row"),
    ("s(x, by=gap)", "'gap' is missing"),
    ("endless", "'endless' is infinite"),
    ("log(z)", "log(z) is not finite in ... first at row"),
    ("I(log(z) > 0)", "not finite"),
    ("commas", "decimal"),
    ("s(g)", 's(g) ... holds labels ... bs="re"'),
    ("s('x')", "unquoted"),
    ("s(x, x)", "repeated"),
    ("s(x, bs='xx')", "no basis 'xx' ... cr"),
    ("s(x, bs=cr)", "bs=cr ... quotes"),
    ("s(x, K=5)", "no argument K="),
    ("s(x, k=n)", "f-string"),
    ("s(x, k=4.5)", "whole number"),
    ("s(x, k=4, k=5)", "twice"),
    ("s(hour, k=25)", "s(hour) ... k=25 is too large ... k=24 or less"),
    ("s(hour, k=25, bs='ps')", "k=25 is too large"),
    ("te(x, animal, k=6)", "te(x,animal) ... k=6 is too large"),
    ("s(x, k=2)", "s(x) ... k=2 is too small ... k=3"),
    ("s(x, k=2, bs='cr')", "k=3 or more"),
    ("s(x, k=3, bs='cc')", "k=4 or more"),
    ("s(x, k=3, bs='ps')", "k=4 or more"),
    ("s(x, z, k=3)", "k=4 or more"),
    ("s(x, z, m=1)", "m=1 is out of range"),
    ("s(x, m=c(2, 1))", "m must be"),
    ("s(x, bs='ps', m=c(1, 2, 3))", "m must be"),
    ("s(x, z, bs='cr')", "one covariate"),
    ("s(x, z, k=c(5, 5))", "k has 2 values ... te()"),
    ("te(x, z, k=c(4, 4, 4))", "te(x, z ... k has 3 values ... 2 margins"),
    ("te(x, z, w, bs=c('cr', 'cc'))", "bs has 2 values ... 3 margins"),
    ("te(x, z, d=c(2, 1))", "d must ... add up to 2"),
    ("s(one)", "s(one) ... constant"),
    ("te(x, one)", "te(x,one) ... one is constant"),
    ("x + one", "one is constant"),
    ("same", "same has only one level"),
    ("s(same, bs='re')", "s(same) ... one level"),
    ("s(x, by=same)", "s(x) ... one level"),
    ("s(x, z, bs='fs')", "one factor"),
    ("s(x, g, h, bs='fs')", "interaction()"),
    ("te(x, z, bs=c('re', 'cr'))", "needs labels"),
    ("s(I(hour + 0), I(animal + 0), bs='re')", "factor()"),
    ("x + z + twice", "twice is collinear with x,"),
    ("x + s(x)", "s(x) is collinear with ... x,"),
    ("s(x) + s(twice)", "s(twice) is collinear with s(x)"),
    ("w + s(x, by=w)", "s(x):w is collinear with w"),
    ("s(x, twice)", "s(x,twice) ... collinear"),
    ("te(x, twice)", "te(x,twice) are collinear"),
    ("te(x, z) + te(z, x)", "te(z,x) is collinear with te(x,z)"),
    ("g * I(g == 'a')", "collinear with Intercept and g"),
    ("factor(hour) * factor(hour > 30 | x > 0.9)", "factor(hour)"),
    ("s(x, id=1) + te(x, z, id=1)", "id=1"),
    ("s(x, id=1, fx=TRUE)", "no penalty"),
    ("s(x, sp=1)", "sp= is not supported ... lambdas"),
    ("s(x, pc=0)", "pc= is not supported"),
    ("s(x, xt=list(max.knots=100))", "xt="),
    ("s(x, bs='gp')", 'bs="gp" is not supported'),
    ("t2(x, z)", "t2() is not supported"),
    ("te(x, g, bs=c('cr', 'fs'))", "can't be a margin"),
    ("s(x):g", "by="),
    ("x - s(z)", "subtracted"),
    ("x + (1 | g)", 'bs="re"'),
    ("x^2", "I(x^2)"),
    ("2 * x", "I(...)"),
    ("I(0 < x < 1)", "chained"),
    ("I(g == 'd')", "no level 'd'"),
    ("I(g == 1)", "never equal"),
    ("I(x * T)", "no column 'T'"),
    (".", "Name each covariate"),
    ("np.log(w)", "Did you mean log()"),
    ("log(w, na.rm=TRUE)", "na.rm"),
    ("s(poly(x, 2))", "2 columns"),
    ("relevel(g, 'd')", "levels are"),
    ("factor(g, levels=c('a', 'b'))", "leave out 'c'"),
    ("lag(z, 0)", "1 or more"),
    ("lag(log(w))", "log(lag(y))"),
    ("s(x) + shared(s(x))", "both shared and not"),
    ("x + " * 6000 + "x", "24,001 characters ... 20,000"),
    ("(" * 500 + "x" + ")" * 500, "nested more than 30"),
    ("-" * 5000 + "x", "nested more than 30"),
    ("*".join(f"I(x^{power})" for power in range(40)), "2,000 terms"),
    ("s(x, k=1e9)", "limit is 2000"),
    ("te(x, z, w, k=100)", "1,000,000 coefficients ... 5,000"),
    ("ti(x, z, w, k=100)", "970,299 coefficients ... 25,000"),
    ("factor(x):factor(z)", "57,600 coefficients"),
    ("s(x, k=200, bs='cr', by=factor(z))", "47,760 coefficients"),
]


def pattern(words):
    return ".*".join(map(re.escape, words.split(" ... ")))


@pytest.fixture(scope="module")
def messy(table):
    return table.assign(
        one=1.0,
        same="a",
        twice=2 * table["x"],
        gap=table["x"].mask(table.index == 3),
        endless=table["x"].mask(table.index == 3, np.inf),
        commas=[f"{value:.3f}".replace(".", ",") for value in table["x"]],
    )


@pytest.mark.parametrize(("formula", "words"), MISTAKES, ids=[text[:40] for text, _ in MISTAKES])
def test_mistakes_are_named(messy, formula, words):
    with pytest.raises(InputError, match=pattern(words)):
        design(formula, messy)


def test_too_many_coefficients_are_refused_before_they_are_allocated(table):
    tracemalloc.start()
    with pytest.raises(InputError, match="coefficients"):
        design("ti(x, z, w, k=200)", table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


@pytest.mark.parametrize(
    ("formula", "knots", "words"),
    [
        ("s(hour, bs='cc')", {"hour": (0, 12)}, "s(hour) ... 0 to 23, far outside ... (0, 12)"),
        ("s(hour, bs='cp')", {"hour": (-12, 12)}, "far outside"),
        ("s(hour, bs='cc')", {"hour": (0, 12, 24)}, "3 knots ... 2 or 10"),
        ("s(hour, bs='cc')", {"hour": (24, 24)}, "differ"),
        ("s(hour, bs='cc')", {"hour": 24}, "list of finite numbers"),
        ("s(hour, bs='cc')", {"hour": (0, np.nan)}, "list of finite numbers"),
        ("s(hour, bs='cc')", (0, 24), "knots must map"),
        ("s(hour, bs='cr')", {"hour": (0, 24)}, "2 knots ... takes 10"),
        ("s(hour)", {"hour": (0, 24)}, 'bs="cc"'),
        ("s(hour, bs='ps')", {"hour": (0, 20)}, "cover only 0 to 20"),
        ("s(x, z)", {"x": np.linspace(0, 1, 40)}, "equally many"),
    ],
)
def test_bad_knots(table, formula, knots, words):
    with pytest.raises(InputError, match=pattern(words)):
        design(formula, table, knots=knots)


@pytest.mark.parametrize(
    ("functions", "words"),
    [
        ({"f": lambda x: x[:3]}, "shape (3,)"),
        ({"f": lambda x: x.nothing}, "f(x) failed with AttributeError"),
        ({"f": lambda x: x * np.nan}, "not finite"),
        ({"f": 3}, "map names to functions"),
        ({"f": abs, "s": abs}, "own meaning"),
    ],
)
def test_bad_functions(table, functions, words):
    with pytest.raises(InputError, match=pattern(words)):
        design("f(x)", table, functions=functions)


@pytest.mark.parametrize(
    ("formula", "knots", "words"),
    [
        ("s(hour, bs='cc')", None, '0 and 23 are taken as the same point ... knots={"hour"'),
        ("te(x, hour, bs=c('cr', 'cp'))", None, "no knots"),
        ("s(hour, bs='cc')", {"hour": (0, 22)}, "a little outside"),
        ("s(x, bs='cr', m=1)", None, "m has no effect"),
        ("s(x, id=1) + s(z, id=1, k=5)", None, "takes bs, k and m from s(x)"),
        ("te(x, z, w, d=c(2, 1), bs='cr', k=5)", None, 'gets bs="tp"'),
    ],
)
def test_warnings(table, formula, knots, words):
    with pytest.warns(ModelWarning, match=pattern(words)):
        design(formula, table, knots=knots)
