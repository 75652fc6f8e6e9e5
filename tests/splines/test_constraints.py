import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from numpyro_tpsmooth.splines.constraints import complement, dependent_columns, triangular_factor
from numpyro_tpsmooth.splines.penalties import diagonalise, null_penalty


@given(st.integers(0, 999), st.integers(1, 4))
def test_complement_is_the_end_of_a_complete_qr(seed, count):
    columns = np.random.default_rng(seed).normal(size=(7, count))
    reference = np.linalg.qr(columns, mode="complete")[0][:, count:]
    assert complement(columns) == pytest.approx(reference)


def test_rounding_error_at_the_pivot_does_not_choose_the_basis():
    one, other = (complement(np.array([[noise], [1], [2]])) for noise in (1e-15, -1e-15))
    assert one == pytest.approx(other)


@given(st.integers(0, 999), st.integers(0, 3))
def test_dropping_dependent_columns_keeps_the_span_and_leaves_full_rank(seed, overlap):
    random = np.random.default_rng(seed)
    earlier = random.normal(size=(50, 4))
    later = np.hstack([earlier[:, :overlap], random.normal(size=(50, 6 - overlap))])
    whole = np.hstack([earlier, later @ random.normal(size=(6, 6))])
    root = triangular_factor(np.array_split(whole, 7))
    assert root.T @ root == pytest.approx(whole.T @ whole)
    kept = np.delete(whole, 4 + dependent_columns(root, 4), axis=1)
    assert np.linalg.matrix_rank(kept) == kept.shape[1] == 10 - overlap


def test_penalties_are_diagonalised_only_if_they_commute_and_blocks_stay_apart():
    root = np.diff(np.eye(4), axis=0)
    wiggly = block_diag(root.T @ root, root.T @ root)
    rotation, diagonals = diagonalise([np.eye(8), wiggly])
    assert rotation * diagonals[1] @ rotation.T == pytest.approx(wiggly)
    assert (diagonals[1] == 0).sum() == 2
    assert not rotation[:4, 4:].any()
    assert diagonalise([np.diag(np.arange(8.0)), wiggly]) is None
    assert null_penalty([wiggly]) == pytest.approx(np.kron(np.eye(2), np.full((4, 4), 0.25)))
    assert null_penalty([np.ones(3)]) is None
