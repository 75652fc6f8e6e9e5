"""The search for the best optimum, where observations have covariates."""

import lambda_optima
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import starts
from scipy.stats import norm

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.estimation import lambda_search
from numpyro_tpsmooth.fitting.pilot import complete_data, without_hessian
from numpyro_tpsmooth.fitting.pilot.simplified import simplified
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.markov.stationary import stationary_law

RANDOM = 's(id, bs="re")'


def animals(seed, count=10, rows=80, spread=4.0):
    rng = np.random.default_rng(seed)
    state, who = np.cumsum(rng.random(count * rows) < 0.12) % 2, np.arange(count * rows) // rows
    y = rng.normal(0, spread, count)[who] + rng.normal(3.0 * state)
    return pd.DataFrame({"id": who, "y": y, "state": state, "x": rng.random(count * rows)})


def normal(mean, **options):
    return tps.HMM(2, {"y": tps.Normal(mean)}, track="id", **options)


def right(fit, table):
    return np.mean(fit.decode() == table["state"])


@pytest.mark.parametrize("mean", [RANDOM, f"shared({RANDOM})", "factor(id)"])
@pytest.mark.parametrize("start", [None, {"y.mean": [0, 3]}])
def test_states_form_within_animals_that_differ_more_than_they_do(mean, start):
    table = animals(1)
    assert right(normal(mean).fit(table, start), table) > 0.95


def test_the_summary_says_that_states_could_trade_places_and_a_saved_fit_does_too(tmp_path):
    fit = normal(RANDOM).fit(animals(1))
    fit.save(tmp_path / "fit.tps")
    for each in (fit, tps.load(tmp_path / "fit.tps")):
        assert "could trade places within a level of 'id'" in str(each.summary(check=False))


@pytest.mark.study
def test_states_whose_order_differs_between_animals_are_told_by_their_spread():
    table, rng = animals(2), np.random.default_rng(0)
    effects = rng.normal(0, 5, (2, 10))
    assert 2 < (effects[0] < effects[1]).sum() < 8
    table["y"] = rng.normal(effects[table["state"], table["id"]], 0.3 + table["state"])
    assert abs(right(normal(RANDOM).fit(table), table) - 0.5) > 0.44


@pytest.mark.study
@pytest.mark.parametrize("earlier", ["1", "shared(factor(id))"])
def test_a_start_from_a_fit_with_other_terms_is_no_trap(earlier):
    table = animals(3)
    assert right(normal(RANDOM).fit(table, normal(earlier).fit(table)), table) > 0.95


def test_a_start_from_a_fit_keeps_the_lambdas_of_the_terms_that_match():
    table = animals(3)
    fit = normal(RANDOM).fit(table)
    wider = normal(RANDOM, transitions="x").fit(table, fit)
    np.testing.assert_allclose(wider.trace.iloc[0, 2:], fit.lambdas)


def test_curves_that_cross_in_time_are_followed_through_the_crossing():
    table = animals(4).assign(day=np.linspace(-1, 1, 800))
    sign, noise = 2 * table["state"] - 1, np.random.default_rng(0).normal(size=800)
    table["y"] = 8 * table["day"] ** 2 + 4 * sign * table["day"] + (0.6 + 0.3 * sign) * noise
    assert abs(right(normal('s(day, bs="cr", k=6)').fit(table), table) - 0.5) > 0.43


def test_counts_with_very_different_exposures_give_the_true_rates():
    table = animals(5)
    table["size"] = 10.0 ** (3 + table["id"] / 2)
    table["y"] = np.random.default_rng(0).poisson(table["size"] * (1e-3 + 2e-3 * table["state"]))
    fit = tps.HMM(2, {"y": tps.Poisson("offset(log(size))")}, track="id").fit(table)
    np.testing.assert_allclose(np.exp(fit.estimates["y.mean.coef"][:, 0]), [1e-3, 3e-3], rtol=0.01)


def test_the_size_of_an_offset_that_shuts_a_transition_does_not_matter():
    table = animals(6, spread=0.0)
    entered = table["state"].diff() == 1
    shut = ~entered & (table["x"] < 0.7)
    model = normal(None, transitions={(0, 1): "offset(shut)"}, initial=[0.5, 0.5])
    mild, harsh = (model.fit(table.assign(shut=size * shut)) for size in (-25.0, -300.0))
    assert harsh.log_likelihood == pytest.approx(mild.log_likelihood, abs=1e-4)
    assert right(harsh, table) > 0.95


def test_a_stationary_law_keeps_the_digits_of_a_state_that_is_all_but_shut_out():
    gamma = np.array([[1 - 1e-30, 1e-30], [0.2, 0.8]])
    np.testing.assert_allclose(stationary_law(gamma), [1, 5e-30], rtol=1e-12)


OwnAngle = tps.family(dist.VonMises, loc="identity", concentration="log")


@pytest.mark.parametrize("family", [tps.VonMises("x"), OwnAngle(loc="x")], ids=["ours", "own"])
def test_an_angle_that_turns_several_times_gets_its_slope(family):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 400)
    fit = tps.HMM(1, {"y": family}).fit({"x": x, "y": rng.vonmises(2 - 2.5 * x, 4)})
    assert next(iter(fit.estimates.values()))[0, 1] == pytest.approx(-2.5, abs=0.03)


@pytest.mark.study
@pytest.mark.parametrize("seed", [4, 24, 29, 30, 37, 3030, 4350, 5162])
def test_random_models_reach_the_fit_that_is_led_to_the_true_states(seed):
    assert starts.outcome(seed).shortfall < 0.1


def test_a_higher_maximum_in_the_lambdas_is_found_beyond_a_dip(monkeypatch):
    model, table = lambda_optima.problem(36)
    fit = model.fit(table, method="reml")
    assert model.fit(table, lambdas=fit.lambdas).reml == pytest.approx(fit.reml, abs=1e-4)
    monkeypatch.setattr(lambda_search, "higher_point", lambda *_: None)
    nearest = model.fit(table, method="reml")
    assert nearest.converged
    assert fit.reml > nearest.reml + 2


def test_moves_that_a_subsample_missed_are_recounted_on_all_rows():
    rng = np.random.default_rng(0)
    path = rng.integers(3, size=150).repeat(2)
    fit = tps.HMM(3, {"y": tps.Normal()}).fit({"y": rng.normal(50.0 * path)})
    objective, mode = fit._objective, fit._coefficients
    moves = np.array(["->" in label for label in fit._labels])
    found = without_hessian.recounted(objective, np.where(moves, -14.0, mode))
    counts = pd.crosstab(path[:-1], path[1:]).to_numpy() + 0.5
    logits = np.log(counts / np.diag(counts)[:, None])[~np.eye(3, dtype=bool)]
    np.testing.assert_allclose(found[moves], logits, atol=1e-8)
    np.testing.assert_array_equal(found[~moves], mode[~moves])


@pytest.mark.study
def test_twelve_states_reach_the_same_optimum_on_a_single_hessian(monkeypatch):
    rng = np.random.default_rng(0)
    table = {"y": rng.normal(4.0 * rng.integers(12, size=2000).repeat(2))}
    model, calls, exact = tps.HMM(12, {"y": tps.Normal()}), [], SeriesObjective.information
    monkeypatch.setattr(SeriesObjective, "information", lambda *x: calls.append(1) or exact(*x))
    quick = model.fit(table)
    assert quick.converged
    assert len(calls) == 1
    monkeypatch.setattr(without_hessian, "DEAR", 99)
    plain = model.fit(table)
    assert len(calls) > 3
    np.testing.assert_allclose(quick._coefficients, plain._coefficients, atol=1e-5)


def test_the_m_step_is_weighted_least_squares_with_dense_and_with_sparse_matrices(monkeypatch):
    table = animals(7, count=160, rows=5)
    model = tps.HMM(2, {"y": tps.Normal(f"x + {RANDOM}", sd=1)}, track="id")
    fit = model.fit(table, {"y.mean": [0, 3]}, [0.1, 0.1])
    weights = np.stack([share := norm.cdf(table["y"]), 1 - share])
    design = np.column_stack([np.ones(800), table["x"], np.eye(160)[table["id"]]])
    penalty = np.diag([0, 0, *[0.1] * 160])
    for least in (10**6, 1):
        monkeypatch.setattr(complete_data, "_SPARSE", least)
        steps = complete_data.CompleteData(simplified(fit._objective).objective)
        now = steps.at(np.zeros(steps.pilot.penalties.size), np.full(2, 0.1))
        for _ in range(25):
            now = steps.step(now, weights, np.zeros(len(now.coefficients), bool))
        for j, own in enumerate(weights):
            normal_matrix = design.T * own @ design + penalty
            expected = design @ np.linalg.solve(normal_matrix, design.T @ (own * table["y"]))
            np.testing.assert_allclose(now.eta[f"y.mean[{j}]"], expected, atol=1e-3)


@pytest.mark.study
def test_nine_states_of_unlike_sizes_each_find_their_own_cluster():
    rng = np.random.default_rng(0)
    means, shares = 4.0 * np.arange(9), np.array([8, 1, 1, 9, 1, 1, 7, 1, 1]) / 30
    state = np.repeat(rng.choice(9, 250, p=shares), 6)
    table = {"y": rng.normal(means[state])}
    with pytest.warns(tps.ModelWarning, match="boundary"):
        fit = tps.HMM(9, {"y": tps.Normal()}).fit(table)
    assert np.mean(fit.decode() == state) > 0.98
