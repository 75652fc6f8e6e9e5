import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_tpsmooth.penalty import Penalty


def rotated(diagonals, seed):
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(diagonals.shape[1],) * 2))[0]
    return rotation * diagonals[:, None] @ rotation.T


@given(seed=st.integers(0, 1000), powers=st.lists(st.floats(-3, 7), min_size=2, max_size=2))
def test_a_tensor_penalty_keeps_its_rank_at_any_lambdas(seed, powers):
    first, second = np.array([0, 0, 0.01, 1.0]), np.array([0, 0.3, 2.0])
    diagonals = np.stack([np.kron(first, np.ones(3)), np.kron(np.ones(4), second)])
    lambdas = 10.0 ** np.array(powers)
    reached = diagonals[:, diagonals.any(axis=0)] * lambdas[:, None]
    for penalty in (Penalty(diagonals), Penalty(rotated(diagonals, seed))):
        assert penalty.rank == 10
        assert penalty.log_determinant(lambdas) == pytest.approx(np.log(reached.sum(0)).sum())
        expected = (reached / reached.sum(axis=0)).sum(axis=1)
        np.testing.assert_allclose(penalty.shares(lambdas)[0], expected, atol=1e-8)


def test_penalties_that_do_not_commute():
    roots = np.random.default_rng(0).normal(size=(3, 2, 7))
    penalty, lambdas = Penalty(roots.mT @ roots), np.array([0.1, 2.0, 30.0])
    weighted = lambdas[:, None, None] * penalty.matrices
    shares = np.linalg.pinv(weighted.sum(axis=0), rcond=1e-10) @ weighted
    values = np.linalg.eigvalsh(weighted.sum(axis=0))[1:]
    assert penalty.rank == 6
    assert penalty.log_determinant(lambdas) == pytest.approx(np.log(values).sum())
    np.testing.assert_allclose(penalty.shares(lambdas)[0], np.einsum("jaa->j", shares))
    products = np.einsum("iab,jba->ij", shares, shares)
    np.testing.assert_allclose(penalty.shares(lambdas)[1], products, atol=1e-10)
