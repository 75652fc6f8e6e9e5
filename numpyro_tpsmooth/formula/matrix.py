"""A term's model matrix, kept as its margins so that the whole of it is never held."""

import math
from dataclasses import dataclass, replace

import numpy as np

from numpyro_tpsmooth.arrays import Array, namespace


@dataclass(frozen=True, eq=False)
class Margin:
    """One factor of a row-wise Kronecker product: row t is `values[index[t]]`."""

    values: np.ndarray
    index: np.ndarray | None = None
    """None where `values` has a row for each row of the table."""
    grouping: bool = False
    """Whether `index` holds the levels of a factor, of which a track touches few."""

    @property
    def rows(self) -> int:
        return len(self.values if self.index is None else self.index)

    def dense(self) -> np.ndarray:
        return self.values if self.index is None else self.values.take(self.index, axis=0)

    def take(self, rows: slice | np.ndarray) -> "Margin":
        if self.index is None:
            return replace(self, values=self.values[rows])
        return replace(self, index=self.index[rows])


@dataclass(frozen=True, eq=False)
class TermMatrix:
    """`weight[:, None] * row_kronecker(margins) @ transform`; the last margin runs fastest."""

    margins: tuple[Margin, ...]
    weight: np.ndarray | None = None
    transform: np.ndarray | None = None
    """What can't be folded into single margins, such as the centring of a `te` term."""

    @property
    def rows(self) -> int:
        return self.margins[0].rows

    @property
    def width(self) -> int:
        if self.transform is not None:
            return self.transform.shape[1]
        return math.prod(margin.values.shape[1] for margin in self.margins)

    def take(self, rows: slice | np.ndarray) -> "TermMatrix":
        margins = tuple(margin.take(rows) for margin in self.margins)
        weight = None if self.weight is None else self.weight[rows]
        return TermMatrix(margins, weight, self.transform)

    def dense(self) -> np.ndarray:
        product = row_kronecker([margin.dense() for margin in self.margins])
        if self.weight is not None:
            product = product * self.weight[:, None]
        return product if self.transform is None else product @ self.transform

    def dot(self, coefficients: Array) -> Array:
        """Coefficients of shape (size, width) to effects of shape (size, rows)."""
        xp = namespace(coefficients)
        return xp.matmul(coefficients, self.dense().T)


def row_kronecker(matrices: list[np.ndarray]) -> np.ndarray:
    """All products of one column from each matrix."""
    product = matrices[0]
    for matrix in matrices[1:]:
        width = product.shape[1] * matrix.shape[1]
        product = np.einsum("ti,tj->tij", product, matrix).reshape(len(matrix), width)
    return product
