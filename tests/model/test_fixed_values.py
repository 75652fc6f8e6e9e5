"""Fixed transitions, stays and labels, and initial distributions with fixed parts or formulas."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import optimize, stats
from scipy.linalg import expm
from scipy.special import expit, softmax

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.fitting.labelling import Labelling
from numpyro_tpsmooth.likelihood.limits import checked_objective
from numpyro_tpsmooth.model.binding import bind_model

MEANS = [0, 3, 6]
ERRORS = np.array([[0.8, 0.2, 0, 0], [0.1, 0.6, 0.3, 0], [0, 0, 0.25, 0.75]])
LABELS = [{"a": None, "b": None}, {"b": None, "a": 0.1, "c": None}, {"d": None, "c": None}]


def first_probs(logit):
    return np.array([0.8 * expit(-logit), 0.2, 0.8 * expit(logit)])


def step(to_2, from_1, from_2):
    """State 0 can't stay, 1 goes to 0 one time in ten, and 2 stays seven times in ten."""
    return np.array(
        [
            [0, expit(-to_2), expit(to_2)],
            [0.1, 0.9 * expit(-from_1), 0.9 * expit(from_1)],
            [0.3 * expit(-from_2), 0.3 * expit(from_2), 0.7],
        ]
    )


def simulated():
    """Interleaved tracks of five rows. `w` is known only at the first."""
    rng, rows = np.random.default_rng(0), []
    for track, t in itertools.product(range(300), range(5)):
        x, w = rng.normal(size=2)
        probs = step(x, -1, 0.5)[rows[-1][-1]] if t else first_probs(0.5 + 1.5 * w)
        rows.append((track, t, x, np.nan if t else w, rng.choice(3, p=probs)))
    table = pd.DataFrame(rows, columns=["id", "t", "x", "w", "truth"])
    table["y"] = rng.normal(np.take(MEANS, table["truth"]))
    table["label"] = [rng.choice(list("abcd"), p=ERRORS[j]) for j in table["truth"]]
    table["y"] = table["y"].mask(rng.random(len(table)) < 0.05)
    return table.sort_values("t", kind="stable")


TABLE = simulated()
FIRST, FEW = TABLE[TABLE["t"] == 0], TABLE[TABLE["id"] < 6]
MODEL = tps.HMM(
    3,
    {"y": tps.Normal(MEANS, 1), "label": tps.Categorical(LABELS)},
    {(0, 2): "x", (1, 0): 0.1, (2, 2): 0.7},
    forbidden=[(0, 0)],
    initial=[None, 0.2, "~ w"],
    track="id",
)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TABLE)


def every_path(first, steps, densities):
    """Of one track, each with its probability together with the data."""
    paths = np.array(list(itertools.product(range(3), repeat=len(densities))))
    rows = np.arange(len(densities))
    moves = np.array(steps)[rows[1:], paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return paths, first[paths[:, 0]] * moves * densities[rows, paths].prod(axis=1)


def normal_densities(track):
    return np.nan_to_num(stats.norm(MEANS).pdf(track[["y"]]), nan=1.0)


def label_probs(b):
    one, two, three = (expit(b[f"label.odds[{x}]:Intercept"]) for x in ("b][0", "c][1", "c][2"))
    return np.array(
        [[1 - one, one, 0, 0], [0.1, 0.9 * (1 - two), 0.9 * two, 0], [0, 0, three, 1 - three]]
    )


def step_at(b, x):
    return step(b["0->2:Intercept"] + b["0->2:x"] * x, b["1->2:Intercept"], b["2->1:Intercept"])


def first_at(b, w):
    return first_probs(b["initial[2]:Intercept"] + b["initial[2]:w"] * w)


@pytest.mark.study
def test_the_likelihood_and_the_states_are_those_of_all_paths(fit):
    b, probs, decoded, total = fit.coefficients, fit.state_probs(FEW), fit.decode(FEW), 0.0
    for _, track in FEW.groupby("id"):
        densities = normal_densities(track) * label_probs(b).T[track["label"].map("abcd".index)]
        steps = [step_at(b, x) for x in track["x"]]
        paths, weights = every_path(first_at(b, track["w"].iloc[0]), steps, densities)
        total += np.log(weights.sum())
        expected = [np.bincount(states, weights, 3) / weights.sum() for states in paths.T]
        np.testing.assert_allclose(probs.loc[track.index], expected, atol=1e-10)
        assert decoded[track.index].tolist() == paths[weights.argmax()].tolist()
    assert fit.score(FEW) == pytest.approx(total, rel=1e-10)


def test_the_free_parameters_are_recovered(fit):
    truth = [0, 1, -1, 0.5, np.log(0.25), np.log(0.5), np.log(1 / 3), 0.5, 1.5]
    assert fit.converged
    assert (abs(fit.coefficients - truth) < 3 * np.sqrt(np.diag(fit.covariance))).all()


def test_predictions_hold_the_fixed_values(fit):
    b, grid = fit.coefficients, {"x": [0.4], "w": [-1.0]}
    for what, expected in [("transitions", step_at(b, 0.4)), ("initial", first_at(b, -1.0))]:
        found, expected = fit.predict(what, grid), expected.ravel()
        np.testing.assert_allclose(found["estimate"], expected, atol=1e-12)
        fixed = np.isin(expected, [0, 0.1, 0.2, 0.7])
        assert ((found["upper"] - found["lower"] < 1e-12) == fixed).all()
    by_track = fit.predict("initial", level=None)["estimate"].to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(by_track, [first_at(b, w) for w in FIRST["w"]])
    labels = fit.predict("observations").query("variable == 'label'")
    np.testing.assert_allclose(labels["estimate"], label_probs(b).T.ravel(), atol=1e-12)


def test_the_summary_says_what_is_fixed(fit, tmp_path):
    summary = fit.summary(check=False)
    notes = summary.transitions["note"].str[:6].tolist()
    assert notes == ["forbid", "varies", "varies", "fixed", "", "", "", "", "fixed"]
    assert summary.initial["note"].str[:5].tolist() == ["varie", "fixed", "varie"]
    fixed = summary.parameters.query("variable == 'label'")["note"] == "fixed"
    assert fixed.tolist() == np.isin(ERRORS.T, [0, 0.1]).ravel().tolist()
    fit.save(tmp_path / "fit")
    assert str(tps.load(tmp_path / "fit").summary(check=False)) == str(summary)


def test_simulations_and_forecasts_follow_the_model(fit):
    b, new = fit.coefficients, pd.DataFrame({"id": np.arange(12_000) // 2, "x": 0.4, "w": 1.0})
    drawn = fit.simulate(new, seed=0)
    first, second = drawn["state"].to_numpy().reshape(-1, 2).T
    for counts, probs in [
        (pd.crosstab(first, second), first_at(b, 1.0)[:, None] * step_at(b, 0.4)),
        (pd.crosstab(first, drawn["label"][::2].array), first_at(b, 1.0)[:, None] * label_probs(b)),
    ]:
        counts = counts.to_numpy()
        assert not counts[probs == 0].any()
        assert stats.chisquare(counts[probs > 0], 6000 * probs[probs > 0]).pvalue > 0.001
    ahead = fit.forecast({"id": [0], "x": [0.4]}, data=FEW, draws=0).filter(regex=r"^prob")
    last = fit.state_probs(FEW)[FEW["id"] == 0].iloc[-1]
    np.testing.assert_allclose(ahead.iloc[0], last.to_numpy() @ step_at(b, 0.4), atol=1e-12)
    stays = fit.dwell_times(level=None)["estimate"]
    np.testing.assert_allclose(stays, 1 / (1 - np.diag(step_at(b, 0))), rtol=1e-9)
    assert stats.kstest(fit.residuals()["y"].dropna(), "norm").pvalue > 0.001


@pytest.mark.parametrize("time", [None, "t"])
def test_a_model_with_every_parameter_given(time, tmp_path, capfd):
    given = {(0, 1): 0.2, (0, 2): 0.05, (1, 0): 0.1, (1, 2): 0, (2, 0): 0.3, (2, 1): 0.4}
    gamma = np.array([[0.75, 0.2, 0.05], [0.1, 0.9, 0], [0.3, 0.4, 0.3]])
    gamma = expm(gamma - np.eye(3)) if time else gamma
    fit = tps.HMM(3, {"y": tps.Normal(MEANS, 1)}, given, track="id", time=time).fit(FEW)
    total, first = 0.0, np.linalg.matrix_power(gamma, 999)[0]
    for _, track in FEW.groupby("id"):
        paths, weights = every_path(first, [gamma] * 5, normal_densities(track))
        total += np.log(weights.sum())
        assert fit.decode()[track.index].tolist() == paths[weights.argmax()].tolist()
    assert (fit.converged, fit.edf, fit.aic) == (True, 0, pytest.approx(-2 * total, rel=1e-10))
    drawn = fit.simulate({"id": np.zeros(5000), "t": np.arange(5000)}, seed=0)["state"].to_numpy()
    shares = pd.crosstab(drawn[:-1], drawn[1:], normalize="index")
    np.testing.assert_allclose(shares, gamma, atol=0.1)
    fit.save(tmp_path / "fit")
    assert str(tps.load(tmp_path / "fit").summary()) == str(fit.summary())
    assert not capfd.readouterr().out
    with pytest.raises(tps.InputError, match="no posterior"):
        fit.laplace()
    if time is None:
        with jax.enable_x64(True):
            value = jax.jit(lambda: log_density(fit.numpyro_model, (), {}, {})[0])()
        assert float(value) == pytest.approx(total, rel=1e-10)


@pytest.mark.parametrize("states", [3, 4])
def test_a_reference_move_does_not_tell_states_apart(states):
    model = tps.HMM(states, {"y": tps.Normal()}, "x", forbidden=[(0, 0)], track="id")
    objective = checked_objective(bind_model(model, FEW).series)
    labelling, vector = Labelling(objective), np.sin(np.arange(objective.penalties.size))
    for order in map(np.array, itertools.permutations(range(states))):
        assert labelling.is_symmetry(order) == (order[0] == 0)
        if order[0] == 0:
            moved = objective.log_likelihood(labelling.relabelled(vector, order))
            assert moved == pytest.approx(objective.log_likelihood(vector), rel=1e-12)


def test_a_smooth_of_the_first_state_is_a_gam_on_the_first_rows():
    """The later rows' covariates play no part, though the transitions have the same formula."""
    rng, formula = np.random.default_rng(1), 's(u, k=6) + s(site, bs="re")'
    table = pd.DataFrame({"id": np.arange(1200) // 3, "site": np.arange(1200) // 120})
    table["u"] = rng.random(1200) + np.arange(1200) % 3
    logit = 2 * np.sin(6 * table["u"]) + rng.normal(size=10)[table["site"]]
    table["seen"] = rng.binomial(1, expit(logit))
    first = table[::3]
    gam = tps.HMM(1, {"seen": tps.Bernoulli(formula)}).fit(first)
    fit = tps.HMM(2, {}, formula, initial=formula, track="id", known_states="seen").fit(table)
    ends = ["estimate", "lower", "upper"]
    found = fit.predict("initial").query("state == 1")[ends]
    np.testing.assert_allclose(found, gam.predict("observations")[ends], atol=1e-3)


@pytest.mark.study
def test_tracks_of_one_row_are_latent_classes():
    rng = np.random.default_rng(2)
    w, items = rng.normal(size=600), np.array([[0.1, 0.2, 0.3, 0.2], [0.8, 0.9, 0.7, 0.8]])
    answers = rng.binomial(1, items[rng.binomial(1, expit(w - 1))])
    table = pd.DataFrame(answers, columns=list("abcd")).assign(w=w, id=np.arange(600))
    fit = tps.HMM(2, dict.fromkeys("abcd", tps.Bernoulli()), initial="~ w", track="id").fit(table)

    def deviance(x):
        given = stats.bernoulli(expit(x[:8].reshape(2, 1, 4))).pmf(answers).prod(axis=2)
        return -np.log((softmax([0 * w, x[8] + x[9] * w], axis=0) * given).sum(axis=0)).sum()

    best = optimize.minimize(deviance, np.repeat([-1.0, 1, 0], [4, 4, 2]))
    assert (fit.log_likelihood, fit.edf) == pytest.approx((-best.fun, 10), abs=1e-5)
    np.testing.assert_allclose(fit.coefficients[-2:], best.x[8:], atol=1e-3)
    share = expit(best.x[8] + best.x[9] * w).mean()
    assert fit.simulate(seed=0)["state"].mean() == pytest.approx(share, abs=0.06)


def test_a_list_with_one_free_state_is_fixed():
    fits = [replace(MODEL, initial=x).fit(TABLE) for x in ([0.3, None, 0.5], [0.3, 0.2, 0.5])]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)
    for fit in fits:
        np.testing.assert_allclose(fit.predict("initial")["upper"], [0.3, 0.2, 0.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": {(1, 0): 0.6, (1, 2): 0.6}}, "out of the state 1 must sum to one"),
        ({"transitions": {(0, 1): 0.5, (0, 2): 0.4}}, "sum to 0.9"),
        ({"transitions": {(0, 1): "x", (0, 2): "x"}}, "one move must have no formula"),
        ({"transitions": {(1, 0): 1, (1, 2): "x"}}, "what the others out of 1 leave"),
        ({"transitions": {(1, 0): -0.1}}, "a fixed probability"),
        ({"transitions": {(0, 0): 0.5}}, "is forbidden"),
        ({"time": "t"}, "no rate of its own"),
        ({"initial": [None, 0]}, "2 entries"),
        ({"initial": [None, 1, None]}, "leave some"),
        ({"initial": ["w", None, 0]}, "is the reference"),
        ({"initial": "w"}, "a formula such as '~ x'"),
        ({"initial": "~ y"}, "first rows of the 300 tracks"),
        ({"initial": "~ label"}, "can't have a lag, an observation"),
        ({"initial": "~ lag(x)"}, "lag"),
        ({"observations": {"label": tps.Categorical({"a": None, "b": None})}}, "zero likelihood"),
    ],
)
def test_what_makes_no_sense(options, message):
    with pytest.raises(tps.InputError, match=message):
        replace(MODEL, **options).fit(TABLE)


@pytest.mark.parametrize("entry", [{"a": 1, "b": None}, {"a": "x", "b": 0.2}, {"a": 0.5}, {}])
def test_labels_that_make_no_distribution(entry):
    with pytest.raises(tps.InputError, match="sum to one"):
        tps.Categorical(entry)
