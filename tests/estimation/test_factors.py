"""Both forms of the Hessian against plain linear algebra."""

import numpy as np
import pytest
import simulations
from common import fly_model
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from numpyro_tpsmooth.estimation.arrow import Arrow, ArrowInformation
from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.objective import Block, Penalties
from numpyro_tpsmooth.likelihood import sparsity
from numpyro_tpsmooth.penalty import Penalty

SHAPE = Arrow(np.array([0, 1, 2, 9]), (np.array([[3, 6], [4, 7]]), np.array([[5, 8, 10]])))


def problem(seed, full):
    rng = np.random.default_rng(seed)
    matrix = np.zeros((11, 11))
    for block in (block for stack in SHAPE.stacks for block in stack):
        places = np.r_[SHAPE.head, block]
        rows = rng.normal(size=(9, len(places)))
        matrix[np.ix_(places, places)] += rows.T @ rows
    roots = rng.normal(size=(2, 2, 3))
    head = Penalty(roots.mT @ roots if full else rng.random((2, 3)))
    blocks = (
        Block(np.arange(3), head, np.array([0, 1])),
        Block(np.arange(3, 10), Penalty(rng.random((2, 7))), np.array([2, 0])),
    )
    each = np.zeros((3, 11, 11))
    for places, penalty, which in blocks:
        for j, part in zip(which, penalty.dense(), strict=True):
            each[j][np.ix_(places, places)] += part
    return matrix, Penalties(11, ("a", "b", "c"), blocks), each, np.exp(rng.normal(0, 2, 3))


FORMS = [DenseInformation, lambda matrix: ArrowInformation(sparse.csr_array(matrix), SHAPE)]


@pytest.mark.parametrize("form", FORMS)
@given(seed=st.integers(0, 10**6), full=st.booleans())
def test_a_factor_gives_what_the_inverse_does(form, seed, full):
    matrix, penalties, each, lambdas = problem(seed, full)
    weighted, ridge = lambdas[:, None, None] * each, np.linspace(0, 0.1, 11)
    inverse = np.linalg.inv(matrix + weighted.sum(axis=0) + np.diag(ridge))
    factor = form(matrix).factorise(penalties, lambdas, ridge)
    shares, close = inverse @ weighted, np.testing.assert_allclose
    assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(inverse)[1])
    close(factor.solve(np.eye(11)), inverse, atol=1e-10)
    close(factor.root() @ factor.root().T, inverse, atol=1e-10)
    close(factor.traces()[0], np.einsum("jaa->j", shares))
    close(factor.traces()[1], np.einsum("iab,jba->ij", shares, shares), atol=1e-10)
    close(factor.shrinkage(), np.diag(shares.sum(axis=0)), atol=1e-10)
    close(penalties.times(ridge), each @ ridge, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("where", [0, 10])
@pytest.mark.parametrize("entry", [-1e4, np.nan])
def test_there_is_no_factor_of_an_indefinite_or_broken_matrix(form, where, entry):
    matrix, penalties, _, lambdas = problem(0, True)
    matrix[where, where] = entry
    assert form(matrix).factorise(penalties, lambdas, np.zeros(11)) is None


@pytest.mark.study
def test_a_fit_is_the_same_with_and_without_the_arrow(monkeypatch):
    data = simulations.fruit_flies(9)
    arrow = fly_model(9).fit(data)
    monkeypatch.setattr(sparsity, "_WORTHWHILE", np.inf)
    dense = fly_model(9).fit(data)
    assert isinstance(arrow._estimate.point.mode.information, ArrowInformation)
    assert isinstance(dense._estimate.point.mode.information, DenseInformation)
    assert (arrow.reml, arrow.edf) == pytest.approx((dense.reml, dense.edf), abs=1e-6)
    errors = [fit._laplace.standard_errors for fit in (arrow, dense)]
    np.testing.assert_allclose(*errors, rtol=1e-5)
