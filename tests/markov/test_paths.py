import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from numpyro_tpsmooth.markov.forward_backward import Chain, forward_backward
from numpyro_tpsmooth.markov.paths import draw_paths, log_steps, viterbi
from numpyro_tpsmooth.runtime.chunks import CHUNK


def random_chain(seed, states, lengths, constant=False):
    """With a forbidden transition, if there is room for one."""
    rng, rows = np.random.default_rng(seed), sum(lengths)
    gamma = rng.random((states, states, 1 if constant else rows)) + 0.05
    gamma[0, 1:2] = 0
    first = np.isin(np.arange(rows), np.cumsum([0, *lengths]))
    initial = rng.dirichlet(np.ones(states), len(lengths)).T
    gamma /= gamma.sum(axis=1, keepdims=True)
    return Chain(initial, gamma, rng.normal(size=(states, rows)), first)


def every_path(chain):
    states, rows = chain.log_probs.shape
    paths = np.array(list(itertools.product(range(states), repeat=rows)))
    probs, track = np.ones(len(paths)), chain.first.cumsum() - 1
    for t, now in enumerate(paths.T):
        gamma = chain.gamma[..., t % chain.gamma.shape[-1]]
        probs *= chain.initial[now, track[t]] if chain.first[t] else gamma[paths[:, t - 1], now]
        probs *= np.exp(chain.log_probs[now, t])
    return paths, probs / probs.sum()


@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.lists(st.integers(1, 3), min_size=1, max_size=3),
    st.booleans(),
)
def test_viterbi_finds_the_most_probable_path(seed, states, lengths, constant):
    chain = random_chain(seed, states, lengths, constant)
    paths, probs = every_path(chain)
    path, impossible = viterbi(log_steps(chain))
    # Paths can tie, so it is their probabilities that must agree.
    np.testing.assert_allclose(probs[(paths == path).all(axis=1)], probs.max(), rtol=1e-12)
    assert not impossible.any()


def test_viterbi_crosses_chunks_and_survives_tiny_densities():
    chain = random_chain(0, 2, [2 * CHUNK + 5])
    chain = chain._replace(gamma=np.full((2, 2, 1), 0.5), log_probs=chain.log_probs - 1e4)
    path, _ = viterbi(log_steps(chain))
    np.testing.assert_array_equal(path[1:], chain.log_probs.argmax(axis=0)[1:])


def test_viterbi_marks_the_row_that_no_path_can_pass():
    chain = random_chain(0, 2, [6])
    chain.log_probs[1, 2] = chain.log_probs[0, 3] = -np.inf
    assert np.flatnonzero(viterbi(log_steps(chain))[1]).tolist() == [3]


def test_drawn_paths_have_the_joint_law():
    chain = random_chain(1, 3, [3, 2])
    _, probs = every_path(chain)
    filtered = forward_backward(chain).filtered_probs
    drawn = draw_paths(chain, filtered, 60_000, np.random.default_rng(0))
    counts = np.bincount(drawn @ 3 ** np.arange(5)[::-1], minlength=len(probs))
    assert not counts[probs == 0].any()
    assert stats.chisquare(counts[probs > 0], 60_000 * probs[probs > 0]).pvalue > 0.01
