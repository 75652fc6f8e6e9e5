"""A term's model matrix, kept as its margins so that the whole of it is never held."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.runtime.arrays import Array, Same, fresh, namespace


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
        """Coefficients of shape (size, width) to effects of shape (size, rows), NumPy or JAX."""
        xp = namespace(coefficients)
        size, plan = len(coefficients), self._plan
        if self.transform is not None:
            coefficients = coefficients @ self.transform.T
        table = coefficients.reshape(size, *self._widths)
        for axis in plan.tabled:
            table = along(self.margins[axis].values, table, axis + 1)
        table = table.transpose(0, *(axis + 1 for axis in plan.others + plan.tabled))
        lines = 1 if plan.factors is None else len(plan.factors)
        table = table.reshape(size, lines, plan.cell_count)
        if plan.cells is not None:
            table = xp.take(table, fresh(plan.cells), axis=2, mode="clip")
        return table[:, 0] if plan.factors is None else (table * fresh(plan.factors)).sum(axis=1)

    def transpose_dot(self, values: np.ndarray) -> np.ndarray:
        """`values @ matrix`, for values of shape (size, rows)."""
        size, plan = len(values), self._plan
        table = values if plan.factors is None else values[:, None] * plan.factors
        if plan.cells is not None:
            lines = table.reshape(-1, self.rows)
            table = np.stack([np.bincount(plan.cells, line, plan.cell_count) for line in lines])
        shape = [self._widths[axis] for axis in plan.others]
        shape += [len(self.margins[axis].values) for axis in plan.tabled]
        table = table.reshape(size, *shape).transpose(0, *np.argsort(plan.others + plan.tabled) + 1)
        for axis in plan.tabled:
            table = along(self.margins[axis].values.T, table, axis + 1)
        result = table.reshape(size, -1)
        return result if self.transform is None else result @ self.transform

    @property
    def _widths(self) -> list[int]:
        return [margin.values.shape[1] for margin in self.margins]

    @cached_property
    def _plan(self) -> "_Plan":
        axes = list(range(len(self.margins)))
        counts = [len(margin.values) for margin in self.margins]
        indices = [margin.index for margin in self.margins if margin.index is not None]
        weight = [] if self.weight is None else [self.weight[:, None]]
        if len(indices) == len(axes) and math.prod(counts) <= 2 * self.rows:
            cells = np.asarray(np.ravel_multi_index(indices, counts))
            return _Plan(axes, [], cells, math.prod(counts), weight[0].T if weight else None)
        widest = axes.pop(int(np.argmax(self._widths)))
        others = [self.margins[axis].dense() for axis in axes] + weight
        factors = np.ascontiguousarray(row_kronecker(others).T) if others else None
        return _Plan([widest], axes, self.margins[widest].index, counts[widest], factors)


class _Plan(NamedTuple):
    """How to multiply without forming the matrix.

    Covariates often take few values, so some margins are evaluated once for each cell of a table,
    which rows then look up. The other margins, and the weight, are multiplied in row by row.
    """

    tabled: list[int]
    others: list[int]
    cells: np.ndarray | None
    cell_count: int
    factors: np.ndarray | None


def along(matrix: np.ndarray, array: Same, axis: int) -> Same:
    """Multiply one axis of an array by a matrix."""
    xp = namespace(array)
    # JAX copies the transpose once, and then multiplies by it and by its own several times as fast.
    return xp.moveaxis(xp.tensordot(array, matrix.T, axes=(axis, 0)), -1, axis)


def row_kronecker(matrices: list[np.ndarray]) -> np.ndarray:
    """All products of one column from each matrix."""
    product = matrices[0]
    for matrix in matrices[1:]:
        width = product.shape[1] * matrix.shape[1]
        product = np.einsum("ti,tj->tij", product, matrix).reshape(len(matrix), width)
    return product
