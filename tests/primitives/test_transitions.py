"""Transition matrices and stationary laws at the NumPyro level."""

from functools import partial, reduce

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from simulated import softmax_matrices

import numpyro_tpsmooth as tps

pytestmark = pytest.mark.usefixtures("x64")
ETA = np.random.default_rng(0).normal(size=(2, 5, 6))
GAMMA = softmax_matrices(ETA.reshape(10, 6), 3).reshape(2, 5, 3, 3)


def test_logits_go_row_by_row():
    eta = ETA.copy()
    eta[0, 0] = [-np.inf, 0, 1000, 1000, -np.inf, -np.inf]
    gamma = np.asarray(jax.jit(tps.transition_matrix)(eta))
    np.testing.assert_array_equal(gamma[0, 0], [[0.5, 0, 0.5], [0.5, 0, 0.5], [0, 0, 1]])
    np.testing.assert_allclose(gamma[:, 1:], GAMMA[:, 1:], rtol=1e-13)


def test_log_rates_are_broadcast_against_their_gaps():
    eta, gaps = ETA[:, :1].copy(), np.array([0.0, 0.1, 3.0, 50.0, -1.0])
    eta[..., :2] = -np.inf
    generator = np.zeros((2, 1, 3, 3))
    generator[..., ~np.eye(3, dtype=bool)] = np.exp(eta)
    generator -= np.eye(3) * generator.sum(axis=-1, keepdims=True)
    gamma = np.asarray(jax.jit(tps.transition_matrix)(eta, gaps))
    np.testing.assert_allclose(gamma[:, :4], expm(generator * gaps[:4, None, None]), atol=1e-13)
    assert not gamma[:, :4, 0, 1:].any()
    assert np.isnan(gamma[:, 4]).all()


def test_stationary_laws_are_the_limits_of_powers():
    law = jax.jit(tps.stationary)(GAMMA)
    np.testing.assert_allclose(law, np.linalg.matrix_power(GAMMA, 512)[..., 0, :], rtol=1e-10)
    cycle = reduce(np.matmul, [GAMMA[:, row] for row in (1, 2, 3, 4, 0)])
    law = jax.jit(partial(tps.stationary, periodic=True))(GAMMA)
    np.testing.assert_allclose(law, np.linalg.matrix_power(cycle, 64)[:, 0], rtol=1e-10)


def test_a_semi_markov_chain_stays_and_jumps_as_it_was_told():
    hazards = np.random.default_rng(0).random((2, 3, 4))
    jumps = np.array([[0, 0.3, 0.7], [1, 0, 0], [0.4, 0.6, 0]])
    gamma = np.asarray(jax.jit(tps.semi_markov_matrix)(hazards, jumps))
    np.testing.assert_allclose(gamma.sum(axis=-1), 1)
    for row, state in np.ndindex(2, 3):
        law, survival, own = np.eye(12)[4 * state], 1.0, np.arange(12) // 4 == state
        for length in range(7):
            law, hazard = law @ gamma[row], hazards[row, state, min(length, 3)]
            entries = np.kron(survival * hazard * jumps[state], [1, 0, 0, 0])
            np.testing.assert_allclose(law * ~own, entries, rtol=1e-12)
            law, survival = law * own, survival * (1 - hazard)


def test_one_hazard_for_each_state_is_a_markov_chain():
    gamma = jax.jit(tps.semi_markov_matrix)(np.array([[0.25], [0.5]]))
    np.testing.assert_array_equal(gamma, [[0.75, 0.25], [0.5, 0.5]])


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (tps.transition_matrix, [np.zeros((5, 3))], r"N \* \(N - 1\) entries"),
        (tps.transition_matrix, [ETA, np.ones(4)], "the first included"),
        (tps.transition_matrix, [ETA, [np.nan, 1, 1, 1, 1]], "entry 0 is nan"),
        (tps.transition_matrix, [ETA, [1, 1, -2, 1, 1]], "entry 2 is -2"),
        (tps.transition_matrix, [ETA, np.ones(5, "m8[s]")], "Divide durations"),
        (tps.stationary, [ETA], "matrices of shape"),
        (tps.stationary, [np.eye(2), True], "rows, N, N"),
        (tps.stationary, [np.eye(2)], "no single stationary distribution"),
        (tps.semi_markov_matrix, [np.ones(4)], "hazards of shape"),
        (tps.semi_markov_matrix, [ETA], "Hazards are probabilities"),
        (tps.semi_markov_matrix, [np.ones((3, 2))], "`jumps` must be"),
        (tps.semi_markov_matrix, [np.ones((3, 2)), GAMMA[0, 0]], "zero diagonal"),
    ],
)
def test_bad_input(function, arguments, message):
    with pytest.raises(tps.InputError, match=message):
        function(*arguments)
