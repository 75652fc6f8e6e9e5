import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from numpyro_tpsmooth.markov.dwell import stays


@given(st.integers(0, 10**6), st.lists(st.integers(1, 5), min_size=1, max_size=3))
def test_stays_equal_products_along_the_repeated_cycle(seed, lengths):
    rng = np.random.default_rng(seed)
    cycles = [rng.dirichlet([4, 4, 4], (length, 3)) for length in lengths]
    first = np.concatenate([np.arange(length) == 0 for length in lengths])
    result = stays(np.moveaxis(np.concatenate(cycles), 0, -1), first)
    found = np.array([result.probability(r) for r in range(1, 13)])

    row = 0
    for cycle in cycles:
        steps, law = np.tile(cycle, (200, 1, 1)), np.ones(3) / 3
        for gamma in steps:
            law = law @ gamma
        for t, gamma in enumerate(cycle):
            lasting = np.vstack([np.ones(3), np.einsum("tii->ti", steps[t + 1 :]).cumprod(axis=0)])
            np.testing.assert_allclose(result.entries[:, row], law @ gamma - law * np.diag(gamma))
            np.testing.assert_allclose(result.mean[:, row], lasting.sum(axis=0))
            np.testing.assert_allclose(found[..., row], -np.diff(lasting[:13], axis=0))
            law, row = law @ gamma, row + 1


def test_a_sticky_state_keeps_its_digits_and_an_absorbing_one_lasts_for_ever():
    gamma = np.array([[1 - 1e-13, 1e-13], [0, 1]])[..., None]
    result = stays(gamma, np.ones(1, bool), np.array([1.0, 0]))
    np.testing.assert_allclose(result.mean[:, 0], [1e13, np.inf], rtol=1e-10)
