import dataclasses
import itertools
import pickle
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest

from numpyro_tpsmooth.errors import InputError, ModelWarning
from numpyro_tpsmooth.formula import design
from numpyro_tpsmooth.formula.terms import parametric

pytestmark = pytest.mark.filterwarnings("error")
HOURS = {"hour": (0, 24)}
RICH = (
    'g + poly(x * z, 2) + s(x, by=g, k=5) + s(hour, bs="cc", k=6) + s(animal, bs="re") + offset(w)'
    ' + ti(animal, hour, bs=c("re", "cc"), k=6) + te(z, w, bs=c("ps", "cr"), k=4)'
)


def smoother(made):
    """The hat matrix with every lambda at one, which no rotation of the coefficients changes."""
    total = made.matrix.T @ made.matrix
    for term in made.terms:
        for penalty in term.penalties:
            total[term.columns, term.columns] += np.diag(penalty) if penalty.ndim == 1 else penalty
    scale = np.diag(total) ** -0.5
    scaled = made.matrix * scale
    return scaled @ np.linalg.solve(total * np.outer(scale, scale), scaled.T)


def close(one, other, tolerance=1e-9):
    return one.shape == other.shape and np.abs(one - other).max() < tolerance


def test_terms_are_labelled_and_laid_out_in_order(table):
    formula = 's(x, by=h) + g + ti(x, hour, bs=c("cr", "cc")) + s(z, animal, bs="fs") + s(w)'
    made = design(formula, table, knots={"hour": (0, 24), "unused": "anything"}, select=True)
    assert {term.label: term.penalty_names for term in made.terms} == {
        "Intercept": (),
        "g": (),
        "s(x):hu": ("s(x):hu", "s(x):hu[null]"),
        "s(x):hv": ("s(x):hv", "s(x):hv[null]"),
        "ti(x,hour)": ("ti(x,hour)[x]", "ti(x,hour)[hour]"),
        "s(z,animal)": ("s(z,animal)", "s(z,animal)[intercept]", "s(z,animal)[slope]"),
        "s(w)": ("s(w)", "s(w)[null]"),
    }
    assert [term.columns.stop for term in made.terms] == [1, 3, 12, 21, 33, 83, 92]
    assert [term.label for term in made.terms if term.random] == ["s(z,animal)"]
    assert made.terms[1].coefficient_names == ("g[T.b]", "g[T.c]")
    assert made.periods == {"hour": (0, 24)}
    assert [term.label for term in made.matches(" s( x )")] == ["s(x):hu", "s(x):hv"]
    assert made.matches("ti(x, hour)") == (made.terms[4],)
    assert made.matches("s(y)") == ()


def test_repeated_labels_are_numbered_and_ids_share_names(table):
    made = design('s(x, bs="cr", k=4) + s(x) + s(w, by=h, id=1) + s(z, id=1)', table)
    assert [term.label for term in made.terms[1:3]] == ["s(x)", "s(x).2"]
    assert {term.penalty_names for term in made.terms[3:]} == {("s(w):h",)}


def test_terms_stay_as_shared_margins(table):
    made = design(RICH, table, knots=HOURS)
    main, tensor = made.matches("s(hour)")[0], made.matches("ti(animal,hour)")[0]
    animals, hours = tensor.matrix.margins
    assert "matrix" not in vars(made)
    assert hours.index is main.matrix.margins[0].index
    assert hours.values.shape == (24, 4)
    assert animals.grouping
    assert [penalty.ndim for penalty in tensor.penalties] == [1, 1]
    assert tensor.matrix.transform is None


@pytest.mark.parametrize(
    "terms",
    [
        ['s(x, bs="cr", k=5)', 'ti(animal, x, bs=c("re", "cr"), k=5)'],
        ['s(x, bs="cr", k=5, by=h)', 'te(x, animal, bs=c("cr", "re"), by=h)'],
        ['s(x, bs="cr", k=4)', 'ti(animal, x, bs=c("re", "cr"), k=4, fx=c(TRUE, FALSE))'],
        ["g", "s(x, k=5)", "s(x, by=g, k=5)"],
        ["te(x, z, k=4)", "te(x, w, k=4)", 's(x, bs="cr", k=4)'],
        ['s(x, bs="cr", k=4)', 's(x, bs="cr", k=7)'],
    ],
)
def test_overlapping_terms_depend_on_no_name_or_order(table, terms):
    def reversed_names(column):
        names = sorted(set(column))
        return column.astype(object).map(dict(zip(names, names[::-1], strict=True)))

    renamed = table.assign(**{name: reversed_names(table[name]) for name in ("animal", "g")})
    one, other = design(" + ".join(terms), table), design(" + ".join(terms[::-1]), renamed)
    assert close(smoother(one), smoother(other))
    widths = [sorted(term.matrix.width for term in made.terms) for made in (one, other)]
    assert widths[0] == widths[1]


def test_random_curves_are_the_same_beside_their_main_effect(table):
    curves = 'ti(animal, x, bs=c("re", "cr"), k=5)'
    alone, beside = (design(x + curves, table) for x in ("", 's(x, bs="cr", k=5) + '))
    assert close(beside.matrix[:, beside.terms[-1].columns], alone.matrix[:, 1:])


@pytest.mark.parametrize(
    "formula",
    [
        "x + g",
        "0 + x + g + h",
        "g * h",
        "g:h",
        "0 + g:h",
        "g:x",
        "x * g - x",
        "g / x",
        "(x + g + h)^2",
        "x:z + w - 1",
        "x + x:g:h",
        "h + g %in% h",
    ],
)
def test_parametric_terms_are_formulaics(table, formula):
    made, reference = design(formula, table), formulaic.model_matrix(formula, table)
    names = [name for term in made.terms for name in term.coefficient_names]
    columns = {frozenset(name.split(":")): reference[name] for name in reference}
    assert len(names) == len(columns)
    for name, column in zip(names, made.matrix.T, strict=True):
        assert column == pytest.approx(columns[frozenset(name.split(":"))].to_numpy())


def test_main_effects_are_coded_as_formulaic_would():
    for terms in itertools.permutations([("x",), ("g",), ("h",)]):
        for products in ([(), *terms, ("x", "z")], list(terms)):
            factors = {"g", "h"}
            assert parametric.code(products, factors) == parametric.code_by_formulaic(
                products, factors
            )


def test_order_of_levels(table):
    def names(formula, data=table):
        return design(formula, data).terms[1].coefficient_names

    ordered = table.assign(g=pd.Categorical(table["g"], ["c", "unused", "a", "b"]))
    assert names("g", ordered) == ("g[T.a]", "g[T.b]")
    assert names("s(g, bs='re')", ordered) == ("s(g)[c]", "s(g)[a]", "s(g)[b]")
    assert names("factor(animal)")[0] == "factor(animal)[T.17]"
    assert [name[-2] for name in names("relevel(g, ref='b')")] == ["a", "c"]
    assert [name[-2] for name in names("factor(g, levels=c('c', 'b', 'a'))")] == ["b", "a"]
    assert [term.label[-1] for term in design("s(x, by=ordered(g))", ordered).terms[1:]] == [
        "a",
        "b",
    ]
    assert close(design("g", ordered).at(table).matrix, design("g", ordered).matrix)


@pytest.mark.parametrize("kind", ["float64", "Int64", "category", "uint8"])
@pytest.mark.parametrize(
    "formula", ['s(animal, bs="re")', 's(animal, x, bs="re")', 's(x, animal, bs="fs")']
)
def test_whole_numbers_label_groups(table, formula, kind):
    reference = design(formula, table.assign(animal=[f"a{n:02}" for n in table["animal"]]))
    assert close(design(formula, table.astype({"animal": kind})).matrix, reference.matrix)


def test_an_integer_slope_must_be_asked_for_and_nested_groups_have_no_empty_columns(table):
    assert design('0 + s(g, as.numeric(hour), bs="re")', table).width == 3
    trips = table.assign(trip=np.arange(240) // 24)
    assert design('0 + s(animal, trip, bs="re")', trips).width == 10


def test_new_rows_get_the_fitted_columns(table):
    made = design(RICH, table, knots=HOURS)
    for rows in ([5], [200, 3, 3, 77]):
        again = made.at(table.iloc[rows].assign(hour=lambda t: t["hour"] - 48))
        assert close(again.matrix, made.matrix[rows])
        assert close(again.offset, table["w"].to_numpy()[rows])


def test_excluded_terms_are_zero_and_need_no_covariates(table):
    made = design(RICH, table, knots=HOURS)
    labels = ["s(animal)", "ti(animal, hour)", "s(x)", "g"]
    population = made.at(table.drop(columns=["animal", "g"]), exclude=[*labels, "offset(w)"])
    expected = made.matrix.copy()
    for label in labels:
        for term in made.matches(label):
            expected[:, term.columns] = 0
    assert close(population.matrix, expected)
    assert population.offset is None
    with pytest.raises(InputError, match=r"no term 's\(y\)'.*s\(hour\)"):
        made.at(table, exclude="s(y)")


def test_unseen_levels(table):
    made = design(RICH, table, knots=HOURS)
    new = table[:2].assign(animal=[7, 99])
    with pytest.warns(ModelWarning, match="animal has a level.*99.*row 1") as caught:
        matrix = made.at(new).matrix
    assert len(caught) == 1
    assert close(matrix[0], made.matrix[0])
    assert close(matrix[1], made.at(new, exclude=["s(animal)", "ti(animal,hour)"]).matrix[1])
    for formula in ("g", "s(x, by=g)", "s(animal, bs='re', by=g)"):
        with pytest.raises(InputError, match=r"g has a level.*'d'.*\['a', 'b', 'c'\]"):
            design(formula, table).at(table.assign(g="d"))


@pytest.mark.parametrize(("shift", "factor"), [(1e6, 1), (0, 1e6), (0, 1e-6), (1e-6, 1e-9)])
@pytest.mark.parametrize(
    "formula",
    [f's(x, bs="{name}")' for name in ("tp", "ts", "cr", "cs", "ps")]
    + [
        "s(x, m=3)",
        "s(x) + te(x, z, bs='tp')",
        "s(x, g, bs='fs')",
        "poly(x, 3)",
        "s(z, by=scale(x))",
    ],
)
def test_units_change_nothing(table, formula, shift, factor):
    moved = table.assign(x=shift + factor * table["x"])
    assert close(smoother(design(formula, moved)), smoother(design(formula, table)), 1e-6)


def test_units_change_nothing_on_an_even_grid(table):
    one, other = (
        design("s(hour)", table.assign(hour=table["hour"] * unit), select=True)
        for unit in (1, 0.37)
    )
    assert close(smoother(one), smoother(other))


def test_the_order_of_rows_changes_nothing(table):
    made = design(RICH, table, knots=HOURS)
    for seed in range(3):
        rows = np.random.default_rng(seed).permutation(240)
        shuffled = design(RICH, table.iloc[rows], knots=HOURS)
        assert close(smoother(shuffled), smoother(made)[np.ix_(rows, rows)])


def test_dates_are_days(table):
    start = pd.Timestamp("2024-01-01")
    dated = table.assign(x=start + pd.to_timedelta(table["x"] * 300, unit="D"))
    knots = {"x": (start, start + pd.Timedelta(days=300))}
    for formula in ('s(x, bs="cc")', 's(x, bs="ps")'):
        reference = design(formula, table, knots={"x": (0, 1)})
        assert close(smoother(design(formula, dated, knots=knots)), smoother(reference), 1e-7)


def test_other_tables_give_the_same_design(table):
    import polars

    before, made = table.copy(), design(RICH, table, knots=HOURS)
    columns = {name: table[name].to_numpy() for name in table}
    others = (
        columns,
        polars.DataFrame(table.to_dict("list")),
        table.convert_dtypes().set_axis([0] * 240),
    )
    for other in others:
        assert close(design(RICH, other, knots=HOURS).matrix, made.matrix)
    pd.testing.assert_frame_equal(table, before)


def test_shared_terms(table):
    made = design("shared(1) + x * g + shared(x + s(z, by=h)) + s(w)", table)
    shared = [term.label for term in made.terms if term.shared]
    assert shared == ["Intercept", "x", "s(z):hu", "s(z):hv"]
    assert close(made.matrix, design("x * g + s(z, by=h) + s(w)", table).matrix)
    assert not design("shared(x)", table).terms[0].shared


def test_users_functions(table):
    own = {
        "log": np.cbrt,
        "both": lambda x, power: np.c_[x, x**power],
        "side": lambda z: np.where(z > 0, "r", "l"),
    }
    made = design("0 + log(w) + both(x, power=3) + side(z)", table, functions=own)
    x, z, w = (table[name] for name in "xzw")
    assert close(made.at(table).matrix, np.c_[np.cbrt(w), x, x**3, z <= 0, z > 0])
    made = design("log(w)", table, functions=own)
    with pytest.raises(InputError, match=r"your own function log\(\)"):
        made.recipe.at(table)
    assert close(pickle.loads(pickle.dumps(made)).at(table).matrix, made.matrix)
    assert close(design("log(w)", table).recipe.at(table, functions=own).matrix[:, 1], np.log(w))


def test_a_recipe_is_plain_data_without_the_table(table):
    def copied(value):
        if dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value)
            return type(value)(**{f.name: copied(getattr(value, f.name)) for f in fields})
        if type(value) is tuple:
            return tuple(map(copied, value))
        if type(value) is dict:
            return {str(key): copied(item) for key, item in value.items()}
        if isinstance(value, np.ndarray):
            assert value.dtype.kind in "fi"
            return value.copy()
        assert type(value) in (str, int, float, bool, type(None))
        return value

    formula = RICH + ' + s(lag(z), h, bs="fs", xt="cp") + I(sin(pi * hour / 6) > 0.1)'
    made = design(formula, table, knots={**HOURS, "lag(z)": (-4, 4)})
    assert close(copied(made.recipe).at(table).matrix, made.matrix)
    longer = design(formula, pd.concat([table] * 5), knots={**HOURS, "lag(z)": (-4, 4)})
    assert len(pickle.dumps(longer.recipe)) < 1.05 * len(pickle.dumps(made.recipe))


def test_twenty_thousand_coefficients_take_little_memory():
    tracemalloc.start()
    made = design('s(g, bs="re")', {"g": np.arange(40_000) // 2})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert made.width == 20_001
    assert peak < 50e6
    assert made.terms[1].matrix.margins[0].values[[0, 19_999]].nonzero()[1].tolist() == [0, 19_999]
