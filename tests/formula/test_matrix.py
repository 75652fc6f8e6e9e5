import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from numpyro_tpsmooth.formula import Margin, TermMatrix

# Each margin's width, and its number of distinct rows if it has an index.
MARGINS = st.lists(
    st.tuples(st.integers(1, 4), st.none() | st.integers(1, 9)), min_size=1, max_size=3
)


def random_matrix(shapes, weighted, transformed, rows=20):
    random = np.random.default_rng(0)
    margins = tuple(
        Margin(
            random.normal(size=(count or rows, width)), count and random.integers(count, size=rows)
        )
        for width, count in shapes
    )
    columns = itertools.product(*(margin.dense().T for margin in margins))
    plain = np.array([np.prod(factors, axis=0) for factors in columns]).T
    weight = random.normal(size=rows) if weighted else None
    transform = random.normal(size=(plain.shape[1], 3)) if transformed else None
    plain = plain * weight[:, None] if weighted else plain
    return TermMatrix(margins, weight, transform), plain @ transform if transformed else plain


@settings(max_examples=150)
@given(MARGINS, st.booleans(), st.booleans())
def test_products_equal_those_of_the_plain_matrix(shapes, weighted, transformed):
    matrix, plain = random_matrix(shapes, weighted, transformed)
    random = np.random.default_rng(1)
    coefficients, values = random.normal(size=(2, matrix.width)), random.normal(size=(2, 20))
    assert (matrix.rows, matrix.width) == plain.shape
    assert matrix.dense() == pytest.approx(plain)
    assert matrix.dot(coefficients) == pytest.approx(coefficients @ plain.T)
    assert matrix.transpose_dot(values) == pytest.approx(values @ plain)
    for rows in (slice(3, 9), np.array([5, 5, 0]), slice(0, 0)):
        assert matrix.take(rows).dense() == pytest.approx(plain[rows])
        assert matrix.take(rows).dot(coefficients) == pytest.approx(coefficients @ plain[rows].T)


@pytest.mark.parametrize("shapes", [[(3, 4), (2, 5)], [(3, None), (2, 5), (4, 9)]])
def test_jax_differentiates_the_product(shapes, x64):
    import jax

    matrix, plain = random_matrix(shapes, True, True)
    jacobian = jax.jit(jax.jacobian(matrix.dot))(np.ones((1, 3)))
    assert np.asarray(jacobian)[0, :, 0] == pytest.approx(plain)
