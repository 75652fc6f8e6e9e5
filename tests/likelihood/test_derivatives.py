"""The fast gradient and Hessian equal automatic differentiation of the NumPyro model."""

import tracemalloc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from family_cases import CASES
from simulated import normal_series

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.fitting.pilot.pilot import pilot_fit
from numpyro_tpsmooth.hessian import assembly
from numpyro_tpsmooth.likelihood import columns, hessian
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.binding import bind_model
from numpyro_tpsmooth.model.numpyro_model import NumPyroModel, density_of
from numpyro_tpsmooth.model.priors import resolve_priors

jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
HOUR = 's(hour, bs="cc", k=4)'
COMMON = {"knots": {"hour": (0, 24)}, "track": "track"}


def objective_of(model, table):
    series = bind_model(model, table).series
    return SeriesObjective(series, series.layout.penalties, resolve_priors(series.layout))


def dense_hessian(objective, vector):
    return objective.information(vector).part(np.arange(len(vector)))


def plain_forward(chain):
    """The textbook recursion, for JAX to differentiate by itself."""

    def step(filtered, row):
        gamma, log_probs, initial, first = row
        joint = jnp.where(first, initial, (filtered[:, None] * gamma).sum(0)) * jnp.exp(log_probs)
        return joint / joint.sum(), jnp.log(joint.sum())

    rows, tracks = len(chain.first), np.cumsum(chain.first) - 1
    gamma = jnp.broadcast_to(jnp.moveaxis(chain.gamma, -1, 0), (rows, *chain.gamma.shape[:2]))
    initial = chain.initial.T[tracks % chain.initial.shape[1]]
    return jax.lax.scan(step, initial[0], (gamma, chain.log_probs.T, initial, chain.first))[1].sum()


def assert_equal_to_autodiff(model, table):
    fast = objective_of(model, table)
    lambdas = dict.fromkeys(fast.penalties.names, 1.0)
    density = density_of(NumPyroModel(fast.series, fast.priors, lambdas))

    def log_density(coefficients):
        run = density.evaluate(coefficients, jnp.ones(len(lambdas)), chains=False)
        return run.log_prior + plain_forward(run.trace["observations"]["fn"].chain)

    pilot = pilot_fit(bind_model(model, pd.DataFrame(table)), fast, {}, 1, 0)
    vector = fast.basis.to_working(pilot.candidates[0].coefficients)
    vector += 0.1 * fast.units * np.random.default_rng(1).standard_normal(len(vector))
    coefficients, back = fast.basis.to_coefficients(vector), fast.basis.gradient_to_working
    with jax.enable_x64(True):
        column = jit(lambda x, move: jax.jvp(jax.value_and_grad(log_density), (x,), (move,)))
        runs = jax.device_get([column(coefficients, move) for move in np.eye(len(vector))])
    expected = back(back(-np.array([run[1][1] for run in runs])).T)
    value, gradient = fast.value_and_gradient(vector)
    assert value == pytest.approx(runs[0][0][0], rel=1e-12)
    np.testing.assert_allclose(gradient, back(runs[0][0][1]), rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(dense_hessian(fast, vector), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.study
@pytest.mark.parametrize(
    ("states", "initial", "transitions"),
    [
        (1, "stationary", "1"),
        (2, "stationary", f"{HOUR} + z"),
        (2, tps.Periodic(12), f"{HOUR} + ti(hour, x, bs=c('cc', 'cr'), k=c(4, 3))"),
        (2, "estimated", "1"),
        (3, "stationary", "1"),
        (3, tps.Periodic(12), {(2, 1): HOUR, (0, 1): "z"}),
        (3, [0.2, 0.0, 0.8], HOUR),
        (4, "estimated", "z"),
        (4, tps.Periodic(5), "x"),
    ],
)
def test_states_and_initial_laws(states, initial, transitions):
    observations = {"y": tps.Normal(mean="s(x, bs='cr', k=4)"), "count": tps.Poisson()}
    model = tps.HMM(states, observations, transitions, initial=initial, **COMMON)
    assert_equal_to_autodiff(model, normal_series(states, (70, 12, 33), missing=0.15))


def test_random_effects_shared_terms_and_constraints():
    table = normal_series(2, (150, 140, 1, 130, 2, 160), missing=0.1)
    transitions = (
        "group + s(track, bs='re') + s(hour, bs='cc', k=4, by=group)"
        " + ti(track, hour, bs=c('re', 'cc'), k=c(6, 4))"
    )
    mean = "hour + shared(count_lag) + offset(x) + shared(te(x, z, k=3))"
    table["count_lag"] = table["count"].shift(1).fillna(0) + 1000
    observations = {"y": tps.Normal(mean=mean, sd=[1.0, "x"])}
    assert_equal_to_autodiff(tps.HMM(2, observations, transitions, **COMMON), table)


@pytest.mark.study
def test_ties_across_moves_parameters_and_variables():
    a, b, slope = "shared(1, id='a')", "shared(1, id='b')", "shared(z, id='z')"
    transitions = {
        (0, 1): a,
        (0, 2): f"{a} + {b}",
        (1, 0): f"{a} + {a}",
        (1, 2): f"{b} + x + shared(s(x, k=4, by=z), id='f')",
        (2, 0): f"hour + {slope} + shared(x, id='z')",
    }
    mean = f"shared(hour) + {slope} + shared(x, id='z') + shared(s(hour, k=4, by=x), id='f')"
    observations = {
        "y": tps.Normal(mean=mean, sd=["shared(1, id='s')", "shared(1, id='s') + " + b, None]),
        "count": tps.Poisson(mean=[slope, None, slope]),
    }
    model = tps.HMM(3, observations, transitions, track="track", priors={"0->1": dist.Normal(0, 2)})
    assert_equal_to_autodiff(model, normal_series(3, (70, 12, 33), missing=0.15))


@pytest.mark.study
def test_a_biased_walk():
    table = normal_series(2, (70, 12, 33), missing=0.15)
    table["turn"] = np.arctan(table["y"]).where(table["x"] > 0.1)
    table["to"] = (3 * table["z"]).clip(-3, 3).where(table["x"] > 0.1)
    means = ["toward(to, strength=s(x, k=4)) + toward(z, strength=hour) + x", "toward(to)"]
    model = tps.HMM(2, {"turn": tps.WrappedCauchy(means, "x")}, "z", track="track")
    assert_equal_to_autodiff(model, table)


def test_tracks_in_which_a_formula_has_no_column(monkeypatch):
    monkeypatch.setattr(columns, "_GROUP_ROWS", 1)
    table = normal_series(2, (12, 9, 10), seed=1).assign(on=lambda t: 1.0 * (t["track"] == 1))
    model = tps.HMM(2, {"y": tps.Normal(mean="z")}, "0 + s(x, by=on, k=4)", track="track")
    assert_equal_to_autodiff(model, table)


@pytest.mark.study
def test_forbidden_transitions_known_states_and_priors():
    table = normal_series(3, (60, 40))
    table["seen"] = table["state"].where(table.index % 9 == 0)
    priors = {"transitions": dist.Normal(-1, 2), "0->1:z": dist.StudentT(3, 0, 1)}
    model = tps.HMM(
        3,
        {"y": tps.Normal(mean="lag(y)")},
        "z",
        forbidden=[(0, 2), (2, 0)],
        known_states="seen",
        priors=priors,
        track="track",
    )
    assert_equal_to_autodiff(model, table)


@pytest.mark.study
@pytest.mark.parametrize("name", CASES)
def test_every_family(name):
    case, rng = CASES[name], np.random.default_rng(0)
    table = normal_series(2, (120,))
    table = table.assign(**case.simulate(table["state"].to_numpy(), rng))
    assert_equal_to_autodiff(tps.HMM(2, {case.key: case.family}, initial=[0.5, 0.5]), table)


def test_the_hessian_is_the_same_however_the_rows_are_divided(monkeypatch):
    table = normal_series(3, (4200, 12, 256, 13, 700, 3100), missing=0.1)
    formula = f"{HOUR} + s(track, bs='re')"
    model = tps.HMM(3, {"y": tps.Normal("x")}, formula, initial=tps.Periodic(12), **COMMON)
    objective = objective_of(model, table)
    vector = np.random.default_rng(0).normal(0, 0.3, objective.penalties.size)
    direction = np.random.default_rng(1).normal(size=len(vector))
    usual = dense_hessian(objective, vector)
    ends = [objective.value_and_gradient(vector + h * direction)[1] for h in (-1e-6, 1e-6)]
    np.testing.assert_allclose(usual @ direction, (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-4)

    monkeypatch.setattr(assembly, "_NARROW", 5000)
    monkeypatch.setattr(assembly, "_WIDE", 100)
    monkeypatch.setattr(columns, "_GROUP_ROWS", 10**6)
    np.testing.assert_allclose(dense_hessian(objective_of(model, table), vector), usual, atol=1e-8)


@pytest.mark.parametrize("initial", ["stationary", "estimated", tps.Periodic(5), "fixed", "~ x"])
@pytest.mark.parametrize("transitions", ["1", f"{HOUR} + s(track, bs='re')", {(0, 1): "shared(x)"}])
def test_the_way_for_many_states_equals_the_plain_one(initial, transitions, monkeypatch):
    table = pd.DataFrame(normal_series(4, (4300, 5, 300, 64), missing=0.1))
    table["known"] = np.where(table.index % 50 == 3, 1.0, np.nan)
    model = tps.HMM(
        4,
        {"y": tps.Normal("shared(x) + z", sd="shared(1)"), "count": tps.Poisson()},
        transitions,
        forbidden=[(0, 3), (2, 0), (3, 3)],
        initial=[0.5, 0.5, 0, 0] if initial == "fixed" else initial,
        known_states="known",
        **COMMON,
    )
    objective = objective_of(model, table)
    vector = np.random.default_rng(0).normal(0, 0.5, objective.penalties.size)
    plain = dense_hessian(objective, vector)
    monkeypatch.setattr(hessian, "_MANY_MOVES", 0)
    monkeypatch.setattr(hessian, "_TRACK_WORK", 0)
    monkeypatch.setattr(hessian, "likelihood_coupling", None)
    np.testing.assert_allclose(dense_hessian(objective, vector), plain, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("transitions", ["1", "x"])
def test_leaving_out_the_states_that_a_row_rules_out_changes_nothing(transitions, monkeypatch):
    rng = np.random.default_rng(0)
    table = {"y": rng.normal(4.0 * rng.integers(9, size=300).repeat(3)), "x": rng.random(900)}
    objective = objective_of(tps.HMM(9, {"y": tps.Normal()}, transitions), pd.DataFrame(table))
    labels = objective.series.layout.coefficient_labels
    vector = rng.normal(0, 0.1, len(labels))
    vector[[x.startswith("y.mean") for x in labels]] += 4.0 * np.arange(9)
    possible = objective.evaluation_at(vector).posterior.smoothed_probs > 1e-20
    assert possible.sum(axis=0).max() < 8
    quick = dense_hessian(objective, vector)
    monkeypatch.setattr(hessian, "_MANY_MOVES", np.inf)
    np.testing.assert_allclose(quick, dense_hessian(objective, vector), rtol=1e-9, atol=1e-9)


def test_a_wide_formula_on_one_move_costs_the_other_states_nothing():
    rng = np.random.default_rng(0)
    table = {"y": rng.normal(rng.integers(9, size=200)), "x": rng.random(200)}
    model = tps.HMM(9, {"y": tps.Normal()}, {(1, 2): "s(x, k=150)"})
    objective = objective_of(model, pd.DataFrame(table))
    vector = rng.normal(0, 0.1, objective.penalties.size)
    objective.information(vector)
    tracemalloc.start()
    objective.information(vector)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Nine times the widest state's coefficients would need 16 MB for each square matrix.
    assert peak < 30e6


@pytest.mark.parametrize("transitions", ["1", "x"])
def test_a_state_that_the_past_all_but_rules_out(transitions):
    """An outlier leaves state 1 a filtered probability of exp(-2000), but state 2 needs it."""
    table = normal_series(3, (30,)).assign(seen=np.nan)
    table.loc[10, "y"], table.loc[11, "seen"] = -700.0, 2
    family = tps.Normal(mean=None, sd=1)
    model = tps.HMM(3, {"y": family}, transitions, forbidden=[(0, 2)], known_states="seen")
    objective = objective_of(model, table)
    vector = np.r_[np.full(objective.penalties.size - 3, -1.0), 0, 3, 6]
    assert objective.evaluation_at(vector).posterior.filtered_probs[1, 10] == 0
    moves = 1e-5 * np.eye(len(vector))
    ends = np.array(
        [[objective.value_and_gradient(vector + s * m)[1] for m in moves] for s in (-1, 1)]
    )
    np.testing.assert_allclose(
        dense_hessian(objective, vector), (ends[0] - ends[1]) / 2e-5, atol=1e-4
    )


@pytest.mark.study
def test_exact_entries_censored_states_and_a_known_start():
    table = normal_series(2, (6, 3, 1, 5, 4, 7, 2, 6))
    last, first = (~table["track"].duplicated(keep=keep) for keep in ("last", "first"))
    table["seen"] = table["state"].where(first, 9).mask(last, table["track"] % 3 + 1)
    model = tps.HMM(
        4,
        {"y": tps.Normal(mean=[None, None, 0, 0], sd=1)},
        {(0, 2): "z", (1, 0): "z", (1, 3): 0.2},
        forbidden=[(i, j) for i in (2, 3) for j in range(4) if i != j],
        initial="conditional",
        track="track",
        time="t",
        known_states="seen",
        censored={9: [0, 1]},
        exact=[2, 3],
    )
    assert_equal_to_autodiff(model, table.assign(t=(0.5 + table["x"]).cumsum()))


@pytest.mark.study
@pytest.mark.parametrize(
    "options",
    [
        {
            "transitions": {(0, 2): "z", (1, 0): 0.1, (1, 2): "x", (2, 2): 0.6},
            "forbidden": [(0, 0)],
            "initial": 's(x, k=4) + s(group, bs="re")',
        },
        {"transitions": {(0, 1): 0.2, (2, 0): "z"}, "forbidden": [(1, 1)]},
        {"transitions": {(0, 1): 0.3, (1, 0): "z"}, "time": "t", "initial": [None, 0.2, "~ z"]},
        {"initial": [None, 0, None]},
    ],
    ids=["formula", "stationary", "rates", "zero"],
)
def test_fixed_values_and_initial_formulas(options):
    table = normal_series(3, (6, 3, 1, 5, 4, 7, 2, 6, 3, 2))
    table["t"], table["label"] = (0.5 + table["x"]).cumsum(), table["count"] % 3
    labels = tps.Categorical([{0: None, 1: "z"}, {2: None, 0: 0.1, 1: None}, {1: 0.4, 2: 0.6}])
    observations = {"y": tps.Normal(sd=1), "label": labels}
    assert_equal_to_autodiff(tps.HMM(3, observations, track="track", **options), table)
