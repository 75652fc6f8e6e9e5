"""Finds the arrow in a model with random effects: coefficients that only a few tracks touch."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.arrow import Arrow, ArrowInformation
from numpyro_tpsmooth.estimation.objective import Penalties
from numpyro_tpsmooth.likelihood.columns import RawColumns

_WORTHWHILE = 300
"""With fewer coefficients than this, a plain matrix is as quick."""


class Sparsity(NamedTuple):
    shape: Arrow
    fold: Any
    """`RawColumns.fold` as a sparse matrix."""

    def information(
        self, pieces: Iterable[tuple[np.ndarray, np.ndarray]], places: np.ndarray, extra: np.ndarray
    ) -> ArrowInformation:
        """From the Hessian's pieces in raw columns, and an extra one in working coordinates."""
        size, width = self.fold.shape
        hessian = self.fold @ _scatter(pieces, width) @ self.fold.T
        return ArrowInformation(-(hessian + _scatter([(places, extra)], size)).tocsr(), self.shape)


def find_sparsity(
    raw: RawColumns, penalties: Penalties, from_all: Callable[..., list[Any]] = lambda own: [own()]
) -> Sparsity | None:
    """`from_all` gives a function's result in every process that has some of the tracks."""
    if raw.size < _WORTHWHILE or (groups := sum(from_all(lambda: len(raw.groups)))) < 8:
        return None
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    fold = _fold_matrix(raw)
    touched = [raw.touched(actives) for _, actives in raw.groups]
    ends = np.cumsum([0, *map(len, touched)])
    by_group = sparse.csr_array(
        (np.ones(ends[-1]), np.concatenate(touched), ends), (len(touched), raw.width)
    )
    reach = sparse.hstack(from_all(lambda: (abs(fold) @ by_group.T).astype(bool)), "csr")
    in_head = reach.sum(axis=1) > groups / 8
    for block in penalties.full_blocks:
        in_head[block.positions] = True
    for r in raw.regressions:
        in_head[r.regression.positions[:, r.parametric.columns]] = True

    rest = np.flatnonzero(~in_head)
    graph = sparse.block_array([[None, reach[rest]], [reach[rest].T, None]])
    labels = connected_components(graph, directed=False)[1][: len(rest)]
    order = np.argsort(labels, kind="stable")
    rest, sizes = rest[order], np.bincount(labels)[labels[order]]
    stacks = tuple(rest[sizes == size].reshape(-1, size) for size in np.unique(sizes))
    shape = Arrow(np.flatnonzero(in_head), stacks)
    return Sparsity(shape, fold) if in_head.any() and shape.entries < raw.size**2 / 4 else None


def _fold_matrix(raw: RawColumns) -> Any:
    from scipy import sparse

    rows, columns, values = [], [], []
    for r in raw.regressions:
        parts = [(sparse.eye_array(len(r.parametric.columns)), 0, r.parametric.columns)]
        for matrix, own_raw, own in r.smooths:
            margins = [
                sparse.csr_array(m.values) if m.grouping else sparse.eye_array(m.values.shape[1])
                for m in matrix.margins
            ]
            part = reduce(lambda a, b: sparse.kron(a, b, "csr"), margins)
            if matrix.transform is not None:
                part = part @ sparse.csr_array(matrix.transform)
            parts.append((part, own_raw.start, np.arange(own.start, own.stop)))
        for label, positions in zip(r.regression.labels, r.regression.positions, strict=True):
            for part, start, own_columns in parts:
                entries = part.tocoo()
                rows.append(positions[own_columns[entries.col]])
                columns.append(raw.offsets[label] + start + entries.row)
                values.append(entries.data)
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), where), (raw.size, raw.width))


def _scatter(pieces: Iterable[tuple[np.ndarray, np.ndarray]], size: int) -> Any:
    from scipy import sparse

    entries = [
        (piece.ravel(), np.repeat(columns, len(columns)), np.tile(columns, len(columns)))
        for columns, piece in pieces
    ]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), (size, size))
