"""Some rows of a model matrix, and its transpose times a wide matrix."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.formula.matrix import TermMatrix, row_kronecker
from numpyro_tpsmooth.runtime.arrays import Array

_SAVED = 40
"""Sorting the rows costs about as much as multiplying by this many more columns."""
_ROWS_FOR_VALUE = 24
"""With fewer rows to each value of a margin, the products are too small to be quick."""


class _ByValue(NamedTuple):
    """A tensor term with its rows sorted by a margin that has few values, such as the hour.

    The other margins alone are multiplied row by row, and that one once for each value.
    """

    values: np.ndarray
    rows: list[np.ndarray]
    rest: list[np.ndarray]
    before: int
    """The width of the margins that come before the sorted one."""

    @classmethod
    def of(cls, term: TermMatrix, axis: int) -> "_ByValue":
        values, index = term.margins[axis].values, np.asarray(term.margins[axis].index)
        order = np.argsort(index, kind="stable")
        others = [m.take(order).dense() for k, m in enumerate(term.margins) if k != axis]
        weight = [] if term.weight is None else [term.weight[order, None]]
        rest = row_kronecker(others + weight or [np.ones((term.rows, 1))])
        ends = np.searchsorted(index[order], np.arange(len(values) + 1)).tolist()
        spans = [slice(*pair) for pair in pairwise(ends)]
        before = int(np.prod([margin.shape[1] for margin in others[:axis]]))
        return cls(values, [order[x] for x in spans], [rest[x] for x in spans], before)

    def transpose_times(self, right: np.ndarray) -> np.ndarray:
        table = np.empty((len(self.values), self.rest[0].shape[1], right.shape[1]))
        for rows, rest, line in zip(self.rows, self.rest, table, strict=True):
            np.matmul(rest.T, right[rows], out=line)
        product = self.values.T @ table.reshape(len(table), self.before, -1).swapaxes(0, 1)
        return product.reshape(-1, right.shape[1])


class ModelMatrix(NamedTuple):
    dense: Array
    tensors: tuple[tuple[slice, _ByValue], ...] = ()
    """A quicker form of some of the columns."""

    @classmethod
    def of(cls, terms: Sequence[TermMatrix]) -> "ModelMatrix":
        ends, tensors = np.cumsum([0, *(term.width for term in terms)]).tolist(), []
        for term, columns in zip(terms, pairwise(ends), strict=True):
            if (axis := _best_margin(term)) is not None:
                tensors.append((slice(*columns), _ByValue.of(term, axis)))
        return cls(np.concatenate([term.dense() for term in terms], axis=1), tuple(tensors))

    def transpose_times(self, right: Array) -> Array:
        if not self.tensors or not right.shape[1]:
            return self.dense.T @ right
        parts, done = [], 0
        for columns, tensor in self.tensors:
            parts += [
                self.dense[:, done : columns.start].T @ right,
                tensor.transpose_times(np.asarray(right)),
            ]
            done = columns.stop
        return np.concatenate([*parts, self.dense[:, done:].T @ right])


def _best_margin(term: TermMatrix) -> int | None:
    saved = {
        axis: term.width - term.width // margin.values.shape[1]
        for axis, margin in enumerate(term.margins)
        if margin.index is not None and len(margin.values) * _ROWS_FOR_VALUE <= term.rows
    }
    best = max(saved, key=saved.__getitem__, default=None)
    return best if best is not None and saved[best] > _SAVED and term.transform is None else None
