"""A tensor multiplied value by value equals its dense matrix."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from numpyro_tpsmooth.formula.matrix import Margin, TermMatrix
from numpyro_tpsmooth.hessian.model_matrix import ModelMatrix

ROWS = 300


@given(st.integers(0, 2), st.integers(0, 2), st.booleans(), st.integers(0, 3), st.integers(0, 99))
def test_sorted_margins_give_the_plain_product(before, after, weighted, width, seed):
    rng = np.random.default_rng(seed)

    def by_row(count):
        return [Margin(rng.normal(size=(ROWS, 2 + k))) for k in range(count)]

    few = Margin(rng.normal(size=(6, 45)), rng.choice([0, 1, 3, 4], ROWS))
    weight = rng.normal(size=ROWS) if weighted else None
    tensor, plain = (
        TermMatrix((*by_row(before), few, *by_row(after)), weight),
        TermMatrix((*by_row(2),)),
    )
    terms = [[tensor], [plain, tensor], [tensor, plain, tensor, plain]][seed % 3]
    matrix, right = ModelMatrix.of(terms), rng.normal(size=(ROWS, width))
    assert len(matrix.tensors) == terms.count(tensor)
    expected = np.hstack([term.dense() for term in terms]).T @ right
    np.testing.assert_allclose(matrix.transpose_times(right), expected, atol=1e-10)
