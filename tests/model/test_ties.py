"""`shared(..., id=)` against models that say the same in another way."""

import itertools
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit, logsumexp
from simulated import draw_states, normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.fitting.labelling import Labelling
from numpyro_tpsmooth.model.binding import bind_model
from numpyro_tpsmooth.model.priors import resolve_priors

pytestmark = pytest.mark.filterwarnings("error::numpyro_tpsmooth.ModelWarning")
ROWS = 400


def tied(key, term="1"):
    return f'shared({term}, id="{key}")'


def value(fit, key):
    return fit.estimates[f"shared[{key}].Intercept"].item()


def normal_by(keys, name="y"):
    return tps.Normal([tied(f"{name}{k}") for k in keys], [tied(f"{name}sd{k}") for k in keys])


def log_densities(fit, values, name="y"):
    """(rows, 2)"""
    mean, sd = ([value(fit, f"{name}{x}{k}") for k in (0, 1)] for x in ("", "sd"))
    return stats.norm(mean, np.exp(sd)).logpdf(np.asarray(values)[:, None])


def every_path(rows):
    return np.array(list(itertools.product((0, 1), repeat=rows)))


def log_switching(logits, paths):
    """Of each path's steps, given each step's logit of a switch."""
    return np.log(expit(np.where(np.diff(paths) != 0, logits, -logits))).sum(axis=-1)


def log_likelihood(fit, table):
    series = fit._hidden_series(table, None)
    return series.state_posterior(series.chain(fit._coefficients)).log_predictive.sum()


@pytest.fixture(scope="module")
def two_curves():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.random(ROWS), "b": 0.5 + rng.random(ROWS)})
    table["g"], table["w"] = rng.integers(8, size=ROWS), rng.normal(size=ROWS)
    both = rng.normal(0, 0.5, 8)[table["g"]] + 0.4 * table["w"]
    table["u"] = rng.normal(1 + np.sin(4 * table["a"]) + both, 0.5)
    table["v"] = rng.normal(3 + np.sin(4 * table["b"]) + both, 0.5)
    others = tied("o", 'w + s(g, bs="re")')
    families = {
        y: tps.Normal(f"{tied('f', f's({x}, k=8)')} + {others}", tied("sd"))
        for y, x in ("ua", "vb")
    }
    return table, tps.HMM(1, families).fit(table)


def test_ties_across_variables_equal_one_regression_on_the_stacked_rows(two_curves):
    table, fit = two_curves
    parts = [table.assign(x=table[x], y=table[y], which=y) for y, x in ("ua", "vb")]
    family = tps.Normal('0 + which + w + s(x, k=8) + s(g, bs="re")')
    stacked = tps.HMM(1, {"y": family}).fit(pd.concat(parts))
    for name in ("log_likelihood", "reml", "edf"):
        assert getattr(fit, name) == pytest.approx(getattr(stacked, name), abs=1e-3)
    assert list(fit.lambdas.index) == ["shared[f]:s(a)", "shared[o]:s(g)"]
    np.testing.assert_allclose(fit.lambdas, stacked.lambdas, rtol=1e-3)
    columns = ["variance", "lower", "upper"]
    np.testing.assert_allclose(*(x.variance_components()[columns] for x in (fit, stacked)), 1e-2)
    grid, columns = np.linspace(0.2, 1.2, 7), ["estimate", "lower", "upper"]
    expected = stacked.predict("terms", {"x": grid}, terms="s(x)")[columns]
    for x in "ab":
        found = fit.predict("terms", {x: grid}, terms=f"s({x})")[columns]
        np.testing.assert_allclose(found, expected, atol=1e-3)
    smooths = fit.summary(check=False).smooths
    assert smooths[["predictor", "term"]].to_numpy().tolist() == [
        ["shared[f]", "s(a)"],
        ["shared[o]", "s(g)"],
    ]


def test_a_tied_fit_is_saved(two_curves, tmp_path):
    table, fit = two_curves
    fit.save(tmp_path / "fit")
    again = tps.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(*(x.predict("observations", table[:5]) for x in (fit, again)))


def test_an_id_on_all_states_is_plain_sharing():
    table = normal_series(lengths=(ROWS,)).assign(year=lambda t: 2000 + 3 * t["z"])

    def fitted(key):
        mean = f"shared(1{key}) + shared(year{key.replace('a', 'b')})"
        moves = f"shared(s(x, k=5){key.replace('a', 'c')}) + te(x, hour, k=3)"
        return tps.HMM(2, {"count": tps.Poisson(), "y": tps.Normal(sd=mean)}, moves).fit(table)

    plain, with_ids = fitted(""), fitted(", id='a'")
    assert with_ids.reml == pytest.approx(plain.reml, abs=1e-3)
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(
        *(x.predict("transitions", table[:5])[columns] for x in (plain, with_ids)), atol=1e-3
    )


def test_a_second_order_chain():
    rng, path, pairs = np.random.default_rng(3), [0, 0], ["00", "01", "10", "11"]
    truth = np.array([[0.1, 0.5], [0.4, 0.2]])  # of a switch, by the last two states
    for uniform in rng.random(2 * ROWS - 2):
        path.append(path[-1] ^ (uniform < truth[path[-2], path[-1]]))
    table = pd.DataFrame({"y": rng.normal(3 * np.array(path))})
    forbidden = [(a, b) for a in pairs for b in pairs if a[1] != b[0]]
    model = tps.HMM(pairs, {"y": normal_by("0101")}, forbidden=forbidden, initial=[0.25] * 4)
    fit = model.fit(table)
    gamma = fit.predict("transitions")["estimate"].to_numpy().reshape(4, 4)
    switching = gamma[range(4), [1, 2, 1, 2]].reshape(2, 2)
    np.testing.assert_allclose(switching, truth, atol=0.13)
    assert value(fit, "y0") < value(fit, "y1")

    paths = every_path(8)  # from the row before the first
    steps = log_switching(logit(switching[paths[:, :-2], paths[:, 1:-1]]), paths[:, 1:])
    total = steps + log_densities(fit, table["y"][:7])[np.arange(7), paths[:, 1:]].sum(axis=1)
    assert log_likelihood(fit, table[:7]) == pytest.approx(logsumexp(total) + np.log(0.25))


def test_coupled_chains():
    rng, pairs = np.random.default_rng(1), list(itertools.product((0, 1), repeat=2))
    truth, path = np.array([[[-3, -1], [-1, -2.5]], [[-2, -1.5], [-1, -2]]]), [np.array([0, 0])]
    for uniform in rng.random((2 * ROWS - 1, 2)):
        path.append(path[-1] ^ (uniform < expit(truth[:, *path[-1]])))
    table = pd.DataFrame(rng.normal(3 * np.array(path)), columns=["u", "v"])
    moves = {
        (f"{a}{b}", f"{c}{d}"): " + ".join(
            [tied(f"A{a}{b}")] * (a != c) + [tied(f"B{a}{b}")] * (b != d)
        )
        for (a, b), (c, d) in itertools.permutations(pairs, 2)
    }
    families = {"u": normal_by("0011", "u"), "v": normal_by("0101", "v")}
    fit = tps.HMM(["00", "01", "10", "11"], families, moves, initial=[0.25] * 4).fit(table)
    logits = np.reshape([value(fit, f"{x}{a}{b}") for x in "AB" for a, b in pairs], (2, 2, 2))
    assert np.abs(logits - truth).max() < 0.7
    assert (fit.decode() == [f"{a}{b}" for a, b in path]).mean() > 0.9
    assert fit.summary(check=False).transitions["estimate"].notna().all()

    first, second = np.broadcast_arrays(every_path(5)[:, None], every_path(5))
    total = np.log(0.25)
    for k, (name, paths) in enumerate({"u": first, "v": second}.items()):
        total += log_switching(logits[k, first[..., :-1], second[..., :-1]], paths)
        total += log_densities(fit, table[name][:5], name)[np.arange(5), paths].sum(axis=-1)
    assert log_likelihood(fit, table[:5]) == pytest.approx(logsumexp(total))


def test_a_mixture_of_chains():
    rng, track = np.random.default_rng(2), np.arange(2 * ROWS) // 40
    switch = np.where(track % 2, 0.4, 0.05)[:, None, None]
    path = draw_states(np.where(np.eye(2), 1 - switch, switch), rng, np.diff(track, prepend=-1) > 0)
    table = pd.DataFrame({"track": track, "y": rng.normal(3 * path)})
    apart = [(i, j) for i in range(4) for j in range(4) if i // 2 != j // 2]
    initial = [0.25] * 4
    model = tps.HMM(4, {"y": normal_by("0101")}, forbidden=apart, initial=initial, track="track")
    for start in (None, {"y.mean": [0, 3, 0, 3]}):
        fit = model.fit(table, start)
        logits = fit.estimates["transitions.coef"].reshape(2, 2)
        np.testing.assert_allclose(np.sort(expit(logits).mean(axis=1)), [0.05, 0.4], atol=0.06)
        assert value(fit, "y0") < value(fit, "y1")
    paths = every_path(7)
    densities = log_densities(fit, table["y"][:7])[np.arange(7), paths].sum(axis=1)
    total = [np.log(0.25) + log_switching(own[paths[:, :-1]], paths) + densities for own in logits]
    assert log_likelihood(fit, table[:7]) == pytest.approx(logsumexp(total))


def test_many_tied_states_are_put_in_order():
    table = normal_series(3, (ROWS,))
    apart = [(i, j) for i in range(6) for j in range(6) if i // 3 != j // 3]
    model = tps.HMM(6, {"y": normal_by("012012")}, forbidden=apart, initial=[1 / 6] * 6)
    with warnings.catch_warnings(action="ignore"):  # One track has only one class.
        fit = model.fit(table, starts=2)
    eta = fit._binding.series.predictors(fit._coefficients)
    eta |= {f"y.mean[{j}]": np.array([[5.0, 1.0, 3.0][j % 3]]) for j in range(6)}
    assert Labelling(fit._objective).by_mean(eta).tolist() == [1, 2, 0, 4, 5, 3]


def test_a_prior_reaches_a_tied_coefficient_through_any_of_its_predictors():
    def chosen(priors):
        model = tps.HMM(2, {"y": tps.Normal(sd=tied("a"))}, {(0, 1): tied("a")}, priors=priors)
        layout = bind_model(model, normal_series()).series.layout
        return resolve_priors(layout).chosen[layout.coefficient_labels.index("shared[a]:Intercept")]

    one, other = dist.Normal(0, 1), dist.Normal(0, 2)
    assert chosen({"y.sd": one}) == 0
    assert chosen({"y.sd": one, "0->1": other}) == 1
    assert chosen({"0->1": one, "shared[a]": other}) == 1
    with pytest.raises(tps.InputError, match="one coefficient"):
        chosen({"y.sd": one, "transitions": other})


@pytest.mark.parametrize(
    ("one", "other", "message"),
    [
        (tied("a", "x"), tied("a", "s(x)"), "equally many"),
        (tied("a", "s(x, k=5)"), tied("a", "s(x, k=6)"), "same bs, k"),
        (tied("a", "s(x)"), tied("a", "te(x, z)"), "one kind"),
        (tied("a", "group"), "0 + " + tied("a", "group"), "intercept in all"),
        (f"{tied('a')} + {tied('b')}", f"{tied('b')} + {tied('a')}", "can't be told apart"),
        (f"x + {tied('a', 's(x)')}", f"x + z + {tied('a', 's(x)')}", "can't be told apart"),
        (f"x + {tied('a', 'x')}", "1", "Write it once"),
        (f"1 - {tied('a', 'x')}", "1", "can't be subtracted"),
        (tied("a", "offset(x)"), "1", "with coefficients"),
        (tied("a", tied("b", "x")), "1", "no other id"),
        ("shared(x, id=a)", "1", "in quotes"),
        ("shared(x)", "z + shared(x)", "give it an id"),
    ],
)
def test_ties_that_mean_nothing_are_refused(one, other, message):
    table = normal_series().assign(group=lambda t: np.array(list("abc"))[t.index % 3])
    with pytest.raises(tps.InputError, match=message):
        tps.HMM(2, {"y": tps.Normal(mean=[one, other])}).fit(table)


def test_a_design_alone_has_nothing_to_tie():
    with pytest.raises(tps.InputError, match="predictor of its own"):
        tps.design(tied("a", "x"), normal_series())


def test_a_tied_term_is_one_function_where_formulas_use_other_rows():
    table = normal_series().assign(w=lambda t: t["x"].where(t.index > 100))
    table.loc[table["w"].isna(), "y"] = np.nan
    term = tied("a", "scale(z) + s(x, k=5)")
    families = {"y": tps.Normal(f"lag(w) + {term}"), "count": tps.Poisson(term)}
    one, other = (
        x for x in bind_model(tps.HMM(1, families), table).designs.values() if x.width > 1
    )
    for name in ("scale(z)", "s(x)"):
        np.testing.assert_allclose(*(x.matches(name)[0].matrix.dense()[102:] for x in (one, other)))


@pytest.mark.parametrize("smooth", ["s({}, k=8, fx=TRUE)", "te({}, u, k=4, fx=TRUE)"])
def test_a_tied_curve_spans_the_rows_that_only_one_covariate_has(smooth):
    """The second sensor ran only while x was small."""
    rng = np.random.default_rng(0)
    x, z, u = rng.uniform(0, 10, ROWS), rng.uniform(0, 2, ROWS), np.arange(ROWS) % 4
    table = pd.DataFrame({"x": x, "z": np.where(x < 2, z, np.nan), "u": u})
    table[["y", "v"]] = np.sin(table[["x", "z"]]) + rng.normal(0, 0.2, (ROWS, 2))
    means = {y: tied("a", smooth.format(x)) for y, x in ("yx", "vz")}
    fit = tps.HMM(1, {y: tps.Normal(mean, sd=0.2) for y, mean in means.items()}).fit(table)
    second = table.dropna().assign(x=table["z"].dropna(), y=table["v"].dropna(), sensor=1)
    stacked = pd.concat([table.assign(sensor=0), second])
    plain = tps.HMM(1, {"y": tps.Normal(f"sensor + {smooth.format('x')}", sd=0.2)}).fit(stacked)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


def test_a_curve_of_dwell_is_tied_to_one_of_a_covariate_with_gaps():
    table = normal_series().assign(w=lambda t: (t.index % 3 + 1.0).where(t.index > 100))
    table.loc[table["w"].isna(), "y"] = np.nan
    mean, move = (tied("a", f"s({x}, k=3)") for x in ("w", "dwell()"))
    designs = bind_model(tps.HMM(2, {"y": tps.Normal(mean)}, move, max_dwell=3), table).designs
    by_w = designs[mean].matches("s(w)")[0].matrix.dense()[102:105]
    by_dwell = designs[move].matches("s(dwell())")[0].matrix.dense()[:: len(table)]
    np.testing.assert_allclose(by_w, by_dwell)
