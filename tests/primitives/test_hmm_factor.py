"""`hmm_factor` and its derivatives, against sums over every path and against closed forms."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy.special import softmax

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.hessian.vector_products import ChainArrays, chain_gradients, hessian_product
from numpyro_tpsmooth.markov.forward_backward import Chain, forward_backward

# These programs run for far less time than they would take to optimise.
jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
TRACK = np.array([7, 7, 7, 7, 2, 5, 5, 5])


def likelihood(*arrays):
    return log_density(tps.hmm_factor, ("y", *arrays), {}, {})[0]


value_and_slopes = jit(jax.value_and_grad(likelihood, (0, 1, 2)))


def every_path(initial, gamma, log_probs, track):
    """The likelihood's log. It takes complex numbers, whose imaginary parts give derivatives."""
    total, states = 0.0, log_probs.shape[1]
    gamma = np.broadcast_to(gamma, (len(track), states, states))
    for k, label in enumerate(pd.unique(track)):
        rows, law = np.flatnonzero(track == label), initial[k % len(initial)]
        paths = np.array(list(itertools.product(range(states), repeat=len(rows))))
        prior = law[paths[:, 0]] * gamma[rows[1:], paths[:, :-1], paths[:, 1:]].prod(axis=1)
        logs = log_probs[rows, paths].sum(axis=1)[prior != 0]
        total += logs.real.max() + np.log(prior[prior != 0] @ np.exp(logs - logs.real.max()))
    return total


def along(arrays, direction, step):
    return [array + step * change for array, change in zip(arrays, direction, strict=True)]


def exact_derivative(arrays, direction, track):
    return every_path(*along(arrays, direction, 1e-30j), track).imag / 1e-30


def exact_second_derivative(arrays, direction, other, track):
    ends = [exact_derivative(along(arrays, other, h), direction, track) for h in (-1e-5, 1e-5)]
    return (ends[1] - ends[0]) / 2e-5


def random_chain(seed, track, zeros, spread, states=3, varying=True, laws=None):
    """The arrays, and two directions that leave their zeros alone."""
    rng = np.random.default_rng(seed)
    laws = len(set(track)) if laws is None else laws
    initial = rng.dirichlet(np.ones(states), laws)
    gamma = rng.dirichlet(np.ones(states), (len(track) if varying else 1, states))
    for law in (initial, gamma) if zeros else ():
        law *= (rng.random(law.shape) < 0.4) | (law == law.max(axis=-1, keepdims=True))
        law /= law.sum(axis=-1, keepdims=True)
    log_probs = -spread * rng.integers(0, 2, (len(track), states)) + rng.normal(
        size=(len(track), states)
    )
    sizes = initial, gamma, np.ones_like(log_probs)
    directions = [[size * rng.normal(size=size.shape) for size in sizes] for _ in range(2)]
    return [initial, gamma, log_probs], *directions


def inner(left, right):
    return sum(np.vdot(a, b) for a, b in zip(left, right, strict=True))


SEEDS, SPREADS = st.integers(0, 10**6), st.sampled_from([0.0, 30.0, 1e4])


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 3e-3)])
@given(SEEDS, st.sets(st.integers(1, 7), min_size=2, max_size=2), st.booleans(), SPREADS)
def test_the_value_and_gradient_equal_a_sum_over_paths(x64, tolerance, seed, cuts, zeros, spread):
    track = np.cumsum(np.isin(np.arange(8), list(cuts)))
    arrays, direction, _ = random_chain(seed, track, zeros, spread)
    with jax.enable_x64(x64):
        value, gradient = jax.device_get(value_and_slopes(*arrays, track))
    assert value.dtype == (np.float64 if x64 else np.float32)
    assert value == pytest.approx(
        every_path(*arrays, track), rel=tolerance / 300, abs=tolerance / 300
    )
    expected = exact_derivative(arrays, direction, track)
    assert inner(gradient, direction) == pytest.approx(expected, abs=10 * tolerance)


@pytest.mark.study
@pytest.mark.parametrize(
    ("x64", "varying", "tolerance"), [(True, True, 1e-5), (False, False, 2e-2)]
)
def test_hessians_under_vmap(x64, varying, tolerance):
    def on_plane(steps, arrays, direction, other):
        return likelihood(*along(along(arrays, direction, steps[0]), other, steps[1]), TRACK)

    kinds = itertools.product([0, 1], [False, True], [0.0, 1e4])
    cases = [random_chain(seed, TRACK, *kind, varying=varying) for seed, *kind in kinds]
    batch = jax.tree.map(lambda *arrays: np.stack(arrays), *cases)
    with jax.enable_x64(x64):
        found = jit(jax.vmap(partial(jax.hessian(on_plane), jnp.zeros(2))))(*batch)
    expected = [
        [[exact_second_derivative(x, a, b, TRACK) for a in two] for b in two] for x, *two in cases
    ]
    np.testing.assert_allclose(found, expected, atol=tolerance)


def derivatives_by_hand(arrays, direction, other, first):
    def rows_last(initial, gamma, log_probs):
        return initial.T, np.moveaxis(gamma, 0, -1), log_probs.T

    chain, direction = Chain(*rows_last(*arrays), first), rows_last(*direction)
    with np.errstate(all="ignore"):
        state_posterior = forward_backward(chain)
        moves = hessian_product(
            chain, state_posterior, ChainArrays(*(x[..., None] for x in rows_last(*other)))
        )
    return inner(chain_gradients(chain, state_posterior), direction), inner(moves, direction)


@pytest.mark.parametrize("states", [1, 3, 9])
@settings(max_examples=40)
@example(seed=7, zeros=True, spread=1e4, varying=True, laws=3)
@given(
    seed=SEEDS,
    zeros=st.booleans(),
    spread=SPREADS,
    varying=st.booleans(),
    laws=st.sampled_from([1, 3]),
)
def test_the_hand_written_hessian_products(states, seed, zeros, spread, varying, laws):
    track = TRACK[states // 9 :]
    arrays, *two = random_chain(seed, track, zeros, spread, states, varying, laws)
    derivative, second_derivative = derivatives_by_hand(
        arrays, *two, np.diff(track, prepend=-1) != 0
    )
    assert derivative == pytest.approx(exact_derivative(arrays, two[0], track), abs=1e-8)
    assert second_derivative == pytest.approx(
        exact_second_derivative(arrays, *two, track), abs=1e-5
    )


@pytest.mark.study
def test_a_million_rows_with_tiny_densities_and_zeros(x64):
    # Two states that alternate: only two paths are possible, and they are about equally likely.
    rng, rows = np.random.default_rng(0), 10**6
    log_probs, change = rng.normal(-1e4, 1e-3, (rows, 2)), rng.normal(0, 1e-3, (rows, 2))
    arrays = [np.array([[0.3, 0.7]]), 1 - np.eye(2)[None], log_probs]
    paths = (np.arange(rows) + np.arange(2)[:, None]) % 2
    logs = np.log([0.3, 0.7]) + (log_probs + 1e4)[np.arange(rows), paths].sum(axis=1)
    weights, effects = softmax(logs), change[np.arange(rows), paths].sum(axis=1)
    derivative = weights @ effects
    second_derivative = weights @ effects**2 - (weights @ effects) ** 2

    def derivatives(log_probs, change):
        first = jax.value_and_grad(partial(likelihood, *arrays[:2]))
        return jax.jvp(first, (log_probs,), (change,))

    (value, gradient), (_, product) = jax.jit(derivatives)(log_probs, change)
    assert value == pytest.approx(np.logaddexp(*logs) - 1e4 * rows, abs=1e-3)
    assert (np.vdot(gradient, change), np.vdot(product, change)) == pytest.approx(
        (derivative, second_derivative)
    )
    direction = [0 * arrays[0], 0 * arrays[1], change]
    found = derivatives_by_hand(arrays, direction, direction, np.arange(rows) == 0)
    assert found == pytest.approx((derivative, second_derivative))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log_probs": np.zeros(4)}, "log_probs must be"),
        ({"gamma": np.ones((3, 2, 2))}, "first row is there but unused"),
        ({"initial": np.ones((3, 2))}, "a distribution for each track"),
        ({"track": [0, 0, 1]}, "track must have shape"),
        ({"track": ["a", "b", "a", "a"]}, "'a' at row 2 has come up before"),
        ({"track": [0, 0, np.nan, 1]}, "row 2 has no track"),
        ({"track": pd.Series(["a", None, "b", "b"], dtype="string")}, "row 1 has no track"),
    ],
)
def test_bad_input(changes, message):
    arrays = {"initial": np.ones(2) / 2, "gamma": np.eye(2), "log_probs": np.zeros((4, 2))}
    with pytest.raises(tps.InputError, match=message):
        tps.hmm_factor("y", **arrays | {"track": [0, 0, 1, 1]} | changes)


def test_rows_that_do_not_sum_to_one():
    (initial, gamma, log_probs), direction, other = random_chain(0, TRACK, False, 0.0)
    arrays = [initial, gamma * np.random.default_rng(0).uniform(0.01, 9, gamma.shape), log_probs]
    with jax.enable_x64(True):
        value, gradient = jax.device_get(value_and_slopes(*arrays, TRACK))
    assert value == pytest.approx(every_path(*arrays, TRACK))
    assert inner(gradient, direction) == pytest.approx(exact_derivative(arrays, direction, TRACK))
    _, second = derivatives_by_hand(arrays, direction, other, np.diff(TRACK, prepend=-1) != 0)
    assert second == pytest.approx(exact_second_derivative(arrays, direction, other, TRACK))
