import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from numpyro_tpsmooth.errors import InputError, ModelWarning
from numpyro_tpsmooth.formula import design, functions
from numpyro_tpsmooth.formula.syntax import parse, show

ATOMS = st.sampled_from(
    [
        "x",
        "z",
        "w",
        "g",
        "h",
        "animal",
        "hour",
        "0",
        "1",
        "2",
        "2.5",
        "1e300",
        "'a'",
        "TRUE",
        "NA",
        "pi",
        "T",
    ]
)
OPERATORS = st.sampled_from(["+", "-", "*", "/", ":", "^", "%%", "%in%", "<", "==", "&", "|", "//"])
CALLS = st.sampled_from([*functions.NAMES, "s", "te", "ti", "offset", "shared", "c", "list", "f"])
KEYS = st.sampled_from(["", "", "", "k=", "by=", "m=", "levels=", "ref=", "raw=", "digits=", "x="])
EXPRESSIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, OPERATORS, inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from("+*^"), inner)
        | st.builds("{}{}".format, st.sampled_from("-!+"), inner)
        | st.builds("{}({})".format, CALLS, inner)
        | st.builds("{}({}, {}{})".format, CALLS, inner, KEYS, inner)
    ),
    max_leaves=6,
)
OPTIONS = st.sampled_from(
    [f'bs="{name}"' for name in ("cr", "cs", "cc", "ps", "cp", "tp", "ts", "re", "fs")]
    + [
        'bs=c("re","cr")',
        'bs=c("tp","cc")',
        "k=3",
        "k=4",
        "k=6",
        "k=c(4,3)",
        "k=0",
        "m=0",
        "m=1",
        "m=3",
    ]
    + ["m=c(2,0)", "m=c(0,1)", "m=-1", "fx=T", "fx=c(T,F)", "id=1", "by=g", "by=w", "by=ordered(h)"]
    + ["d=c(2,1)", "d=2", "np=F", "mc=c(0,1)", 'xt="cc"']
)
SMOOTHS = st.builds(
    lambda kind, variables, options: f"{kind}({', '.join(variables + options)})",
    st.sampled_from(["s", "s", "te", "ti"]),
    st.lists(
        st.sampled_from(["x", "hour", "animal", "g", "lag(z)"]), min_size=1, max_size=2, unique=True
    ),
    st.lists(OPTIONS, max_size=3, unique_by=lambda option: option.split("=")[0]),
)


def gives_a_design_or_our_error(formula, table, select=False):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ModelWarning)
        try:
            made = design(formula, table, select=select, functions={"f": np.cos})
        except InputError:
            return
        assert np.isfinite(made.matrix).all()
        assert np.allclose(made.at(table).matrix, made.matrix, rtol=1e-8, atol=1e-8)
    for term in made.terms:
        assert len(set(term.coefficient_names)) == term.matrix.width > 0
        assert len({penalty.ndim for penalty in term.penalties}) <= 1
        assert all(np.isfinite(penalty).all() and penalty.any() for penalty in term.penalties)


@settings(max_examples=200)
@given(st.text(max_size=20) | st.text("xgs(),=+-*:^~`'\" 1.c[]%e#\n", max_size=12))
def test_any_text(table, text):
    gives_a_design_or_our_error(text, table)


@settings(max_examples=200)
@given(
    EXPRESSIONS,
    st.sampled_from(["{}", "I({})", "s({})", "s(x, k={})", "s(x, by={})", "offset({})"]),
)
def test_any_expression(table, text, place):
    gives_a_design_or_our_error(place.format(text), table)


@settings(max_examples=150)
@given(st.lists(SMOOTHS, min_size=1, max_size=2), st.booleans())
def test_any_smooths(table, smooths, select):
    gives_a_design_or_our_error(" + ".join(smooths), table, select)


@settings(max_examples=100)
@given(EXPRESSIONS)
def test_a_tree_is_read_back_from_its_text(text):
    assert parse(show(parse(text))) == parse(text)


def test_a_value_whose_square_overflows_is_refused(table):
    with pytest.raises(InputError, match="above 1e150"):
        design("abs(1e300)", table)


def test_r_and_python_spellings_agree(table):
    r = """~ I(x^2) + ti(x, z, bs = c("cr", "ps"), k = c(4L, 2 * 3), fx = c(TRUE, F)) # a comment
        + s(w, k = -1, m = NA, by = NA)"""
    python = "I(x**2) + ti(x, z, bs=('cr', 'ps'), k=[4, 6], fx=(True, False)) + s(w)"
    assert design(r, table).matrix == pytest.approx(design(python, table).matrix)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", lambda t: -(t.x**2)),
        ("2^-x^2", lambda t: 2 ** -(t.x**2)),
        ("x - z - w / 2 / w", lambda t: t.x - t.z - 0.5),
        ("5 * hour %% 7", lambda t: 5 * (t.hour % 7)),
        ("5 * hour % 7", lambda t: 5 * t.hour % 7),
        ("sin(2 * pi * hour / 24)", lambda t: np.sin(2 * np.pi * t.hour / 24)),
        ("log(w, base=2) + log10(w)", lambda t: np.log2(t.w) + np.log10(t.w)),
        ("x * (g == 'b' | !(z > 0))", lambda t: t.x * ((t.g == "b") | (t.z <= 0))),
        ("(g %in% c('a', 'c')) + (animal != 7)", lambda t: 1 * (t.g != "b") + (t.animal != 7)),
        (
            "ifelse(z > 0, pmin(x, 0.5), round(w, 1))",
            lambda t: np.where(t.z > 0, t.x.clip(0, 0.5), t.w.round(1)),
        ),
        (
            "(x - mean(x)) / sd(x) + scale(z)",
            lambda t: (t.x - t.x.mean()) / t.x.std() + (t.z - t.z.mean()) / t.z.std(),
        ),
    ],
)
def test_arithmetic(table, text, value):
    made = design(f"0 + I({text})", table)
    assert made.matrix[:, 0] == pytest.approx(np.asarray(value(table)))
    assert made.at(table[:3]).matrix == pytest.approx(made.matrix[:3])


@pytest.mark.parametrize(
    "code", ["open({!r}, 'w')", "I(open({!r}, 'w'))", "x:open({!r}, 'w')", "x.to_csv({!r})"]
)
def test_text_is_never_run(table, tmp_path, code):
    with pytest.raises(InputError, match="can't call"):
        design(code.format(str(tmp_path / "file")), table)
    assert not list(tmp_path.iterdir())


def test_odd_column_names(table):
    names = {"x": "wind speed (m/s)", "z": "sea.temp", "w": "höhe", "g": "class"}
    made = design(
        "s(`wind speed (m/s)`) + sea.temp * class + log(höhe)", table.rename(columns=names)
    )
    assert made.matrix == pytest.approx(design("s(x) + z * g + log(w)", table).matrix)
    assert set(made.covariates) == set(names.values())
    assert made.matches("s(`wind speed (m/s)`)")[0].label == "s(wind speed (m/s))"


@pytest.mark.study
def test_a_plain_formula_imports_nothing_slow():
    script = (
        "import sys\n"
        "import numpyro_tpsmooth; before = set(sys.modules)\n"
        "from numpyro_tpsmooth.formula import design\n"
        "design('g + s(x, bs=\"cr\", by=g, k=4)', {'x': range(20), 'g': ['a', 'b'] * 10})\n"
        "slow = {'formulaic', 'scipy.interpolate', 'scipy.linalg', 'jax'}\n"
        "print(slow & set(sys.modules) - before)"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "set()"
