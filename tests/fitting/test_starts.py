import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from simulated import draw_states, normal_series

import numpyro_tpsmooth as tps

NORMAL = {"y": tps.Normal()}
SMOOTH = {"transitions": 's(hour, bs="cc", k=5)', "knots": {"hour": (0, 24)}}


def path(gamma, rows=600, seed=0):
    rng = np.random.default_rng(seed)
    return draw_states(np.tile(gamma, (rows, 1, 1)), rng), rng


def sticky(states):
    return 0.88 * np.eye(states) + 0.12 / states


def means(fit):
    return fit.estimates["y.mean.coef"][:, 0]


@pytest.fixture(scope="module")
def table():
    return normal_series(2, (500,))


@pytest.fixture(scope="module")
def smooth_fit(table):
    return tps.HMM(2, NORMAL, **SMOOTH).fit(table)


def test_any_number_of_starts_and_any_seed_give_the_same_labels():
    model, table = tps.HMM(3, NORMAL), normal_series(3, (500,))
    one, many, other = (model.fit(table, starts=n, seed=k) for n, k in [(1, 0), (12, 1), (12, 2)])
    assert (one._start_counts.tried, many._start_counts.tried) == (1, 12)
    assert 6 < many._start_counts.reached_best <= 12
    for fit in (one, many, other):
        np.testing.assert_allclose(means(fit), means(one), atol=1e-4)
    np.testing.assert_allclose(means(one), [0, 3, 6], atol=0.3)


def test_states_that_differ_in_variance_alone_are_found_and_ordered():
    states, rng = path(sticky(2))
    fit = tps.HMM(2, {"y": tps.Normal(mean=0)}).fit({"y": rng.normal(0, 3.0 - 2 * states)})
    np.testing.assert_allclose(np.exp(fit.estimates["y.sd.coef"][:, 0]), [1, 3], rtol=0.15)


def test_states_that_differ_in_a_slope_or_a_smooth_alone_are_found():
    states, rng = path(sticky(3))
    x, noise = rng.normal(size=(2, 600))
    fit = tps.HMM(3, {"y": tps.Normal("x")}).fit({"x": x, "y": 2 * (states - 1) * x + noise})
    np.testing.assert_allclose(np.sort(fit.estimates["y.mean.coef"][:, 1]), [-2, 0, 2], atol=0.25)

    states, x = path(sticky(2))[0], rng.random(600)
    y = 3 * np.sin(2 * np.pi * x + np.pi * states) + noise
    fit = tps.HMM(2, {"y": tps.Normal('s(x, bs="cr", k=6)')}).fit({"x": x, "y": y})
    assert abs((fit.decode() == states).mean() - 0.5) > 0.43


@pytest.mark.parametrize("position", [0, 1, 2])
def test_a_fixed_parameter_finds_its_state_in_any_position(position):
    """The state that turns back has the middle mean, so no order by mean would find it."""
    states, rng = path(sticky(3))
    table = {"y": rng.normal(2.5 * states), "angle": rng.vonmises(np.pi * (states == 1), 1.5)}
    angle = tps.VonMises(mean=list(np.pi * np.eye(3)[position]))
    fit = tps.HMM(3, NORMAL | {"angle": angle}).fit(table)
    np.testing.assert_allclose(means(fit), np.insert([0, 5.0], position, 2.5), atol=0.3)


def test_two_narrow_states_beside_a_wide_one_are_told_apart():
    rng = np.random.default_rng(0)
    states, truth = rng.choice(3, 250, p=[0.3, 0.3, 0.4]).repeat(4), np.array([6.0, 12, 110])
    spreads = np.array([1.2, 2.4, 44])
    fit = tps.HMM(3, NORMAL).fit({"y": rng.normal(truth[states], spreads[states])})
    np.testing.assert_allclose(means(fit), truth, rtol=0.06)


def test_a_rare_state_is_found():
    states, rng = path([[0.9, 0.094, 0.006], [0.1, 0.896, 0.004], [0.1, 0.1, 0.8]], 1200, seed=2)
    assert 0.01 < (states == 2).mean() < 0.04
    fit = tps.HMM(3, NORMAL).fit({"y": rng.normal(np.array([0, 3, -3.5])[states])})
    np.testing.assert_allclose(means(fit), [-3.5, 0, 3], atol=0.5)


def test_forbidden_transitions_decide_which_state_is_the_gateway():
    """All moves pass through the state with the highest mean, which the model lists second."""
    states, rng = path([[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])
    model = tps.HMM(3, NORMAL, forbidden=[(0, 2), (2, 0)])
    fit = model.fit({"y": rng.normal(np.array([3, 6, 0])[states])})
    np.testing.assert_allclose(means(fit), [0, 6, 3], atol=0.3)
    assert np.abs(np.diff(fit.decode())).max() == 1
    moves = fit.predict("transitions", level=None)["estimate"].to_numpy()
    assert moves[2] == moves[6] == 0


@pytest.mark.study
def test_a_few_known_states_or_a_prior_decide_the_labels():
    table = normal_series(3, (500,))
    labels = pd.Series(np.array(list("cab"))[table["state"]])
    table["seen"] = labels.where(table.groupby("state").cumcount() < 2)
    fit = tps.HMM(list("abc"), NORMAL, known_states="seen").fit(table)
    np.testing.assert_allclose(means(fit), [3, 6, 0], atol=0.3)
    known = table["seen"].notna()
    assert (fit.decode()[known] == labels[known]).all()

    fit = tps.HMM(3, NORMAL, priors={"y.mean[0]": dist.Normal(6, 1)}).fit(table)
    np.testing.assert_allclose(means(fit), [6, 0, 3], atol=0.3)


def test_known_states_decide_the_labels_of_regressions():
    states, rng = path(sticky(2))
    x, seen = rng.normal(size=600), np.where(np.arange(600) % 60, np.nan, states)
    model = tps.HMM(2, {"y": tps.Normal("x")}, known_states="seen")
    for sign in (1, -1):
        fit = model.fit({"x": x, "y": rng.normal(sign * (4 * states - 2) * x), "seen": seen})
        np.testing.assert_allclose(
            fit.estimates["y.mean.coef"][:, 1], [-2 * sign, 2 * sign], atol=0.2
        )


@pytest.mark.filterwarnings("ignore:Some parameters end on their boundary")
def test_the_order_holds_when_smooths_change_it():
    """The lower state shows mostly in the higher group, and `w` alone tells the states."""
    rng = np.random.default_rng(0)
    x = np.tile(np.repeat([0.0, 1.0], 25), 16)
    shows = np.where(x == 1, 0.85, 0.15)
    states = draw_states(np.stack([1 - shows, shows], axis=1)[:, None].repeat(2, axis=1), rng)
    table = {"g": np.where(x, "on", "off"), "y": rng.normal(6 * x - 2 * states, 0.4)}
    table["w"] = rng.normal(20 * states)
    model = tps.HMM(2, {"y": tps.Normal('s(g, bs="re")'), "w": tps.Normal()}, initial="estimated")
    fit = model.fit(table)
    assert fit.converged
    assert table["y"][states == 1].mean() > table["y"][states == 0].mean()
    np.testing.assert_allclose(means(fit), [1, 3], atol=0.2)
    np.testing.assert_array_equal(fit.decode(), 1 - states)
    kept = model.fit(table, start={"w.mean": [0, 20]})
    np.testing.assert_allclose(means(kept), means(fit)[::-1], atol=1e-4)
    np.testing.assert_allclose(kept.lambdas, fit.lambdas[::-1], rtol=1e-2)
    assert fit.log_likelihood == pytest.approx(kept.log_likelihood, abs=1e-3)


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ({"y.mean": [3, 0], "y.sd": [1, 1], "transitions": [[0.9, 0.1], [0.2, 0.8]]}, [3, 0]),
        ({"y.mean": [4, None]}, [3, 0]),
        ({"y.sd": 2}, [0, 3]),
        ({"transitions": np.array([[0.5, 0.5], [0.1, 0.9]])}, [0, 3]),
    ],
)
@pytest.mark.parametrize("starts", [None, 3])
def test_a_start_may_be_partial_and_keeps_its_labels(table, start, expected, starts):
    fit = tps.HMM(2, NORMAL).fit(table, start, starts=starts)
    np.testing.assert_allclose(means(fit), expected, atol=0.25)


@pytest.mark.study
@pytest.mark.parametrize("mean", ["1", "shared(x)"])
@pytest.mark.parametrize("family", [tps.Normal, tps.Gamma])
def test_the_true_means_alone_are_a_good_start_for_states_far_apart(family, mean):
    rng = np.random.default_rng(0)
    states, truth = rng.integers(7, size=400).repeat(3), 3.0 ** np.arange(7)
    table = {"y": rng.gamma(100, truth[states] / 100), "x": rng.normal(size=len(states))}
    fit = tps.HMM(7, {"y": family(mean)}).fit(table, {"y.mean": list(truth)})
    assert fit.converged
    np.testing.assert_array_equal(fit.decode(), states)


def test_an_earlier_fit_of_the_same_model_resumes_at_once(table, smooth_fit):
    again = smooth_fit.model.fit(table, smooth_fit)
    assert len(again.trace) <= 2 < len(smooth_fit.trace)
    assert again.reml == pytest.approx(smooth_fit.reml, abs=1e-6)


def test_an_earlier_fit_serves_another_formula_and_another_table(table, smooth_fit):
    swapped = tps.HMM(2, NORMAL, "x").fit(table, {"y.mean": [3, 0]})
    fit = smooth_fit.model.fit(table, swapped)
    assert fit.reml == pytest.approx(smooth_fit.reml, abs=1e-3)
    np.testing.assert_allclose(means(fit), means(smooth_fit)[::-1], atol=1e-3)

    for other in (smooth_fit.simulate(seed=1, state="drawn"), table[100:]):
        warm, cold = smooth_fit.model.fit(other, smooth_fit), smooth_fit.model.fit(other)
        assert warm.reml == pytest.approx(cold.reml, abs=1e-3)

    wider = tps.HMM(2, NORMAL | {"count": tps.Poisson()}).fit(table, swapped)
    np.testing.assert_allclose(np.exp(wider.estimates["count.mean.coef"][:, 0]), [3, 1], rtol=0.2)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"y.mean": [0, 1, 2]}, r"'y.mean'\] has 3 values, but there are 2 states"),
        ({"y.mean": [0, [1, 2]]}, "y.mean"),
        ({"y.sd": [1, 0]}, r"y.sd\[1\] the value 0"),
        ({"y.mean": [np.nan, 1]}, r"y.mean\[0\] the value nan"),
        ({"y.mu": [0, 1]}, "names 'y.mu'"),
        ({"y.mean": ["low", "high"]}, "must be numbers"),
        ({"transitions": [[1, 0], [0.1, 0.9]]}, "None may be zero"),
        ({"transitions": [[0.9, 0.2], [0.1, 0.9]]}, "sum to one"),
        ({"y.mean": [0, 3], "y.sd": 1e-200}, "y.sd, 'y' has zero likelihood.*first at row 0"),
        ({"y.sd": 1e-200}, "y.sd, 'y' has zero likelihood.*first at row 0"),
        ([0, 3], "must be a dict"),
    ],
)
def test_a_bad_start_is_named(table, start, message):
    with pytest.raises(tps.InputError, match=message):
        tps.HMM(2, NORMAL).fit(table, start)


def test_a_fit_with_other_states_and_impossible_known_states_are_refused(table, smooth_fit):
    with pytest.raises(tps.InputError, match="2 states, not 3"):
        tps.HMM(3, NORMAL).fit(table, smooth_fit)
    model = tps.HMM(2, NORMAL, forbidden=[(1, 0)], initial="estimated", known_states="seen")
    with pytest.raises(tps.InputError, match="zero in 1 row, at row 9"):
        model.fit(table.assign(seen=pd.Series({5: 1, 9: 0})))
