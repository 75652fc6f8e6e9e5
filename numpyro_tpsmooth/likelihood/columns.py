"""The model matrices in the form that makes the Hessian cheap, and the way back from it.

In these raw columns a factor is a set of indicators, of which one track touches few. Contrasts
and constraints, which would spread a track over all columns, are applied once, to the result.

If the model matrix is X C, for raw columns X, its Hessian is C' H C, and `fold` multiplies by C'.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.formula.matrix import Margin, TermMatrix, along, row_kronecker
from numpyro_tpsmooth.formula.sites import Regression
from numpyro_tpsmooth.hessian.assembly import Assembly, Group
from numpyro_tpsmooth.hessian.model_matrix import ModelMatrix
from numpyro_tpsmooth.likelihood.conditioning import Parametric, parametric
from numpyro_tpsmooth.model.series import Series

_GROUP_ROWS = 128
"""Below this, a group's own overhead outweighs the columns that it saves."""
_GROUP_TRACKS = 2048


class Active(NamedTuple):
    """The raw columns of one regression that some rows touch."""

    columns: np.ndarray
    parametric: Parametric
    smooths: list[TermMatrix]

    def matrix(self, rows: np.ndarray) -> ModelMatrix:
        plain = [self.parametric.matrix(rows)] if len(self.parametric.columns) else []
        terms = [TermMatrix((Margin(x),)) for x in plain] + [x.take(rows) for x in self.smooths]
        return ModelMatrix.of(terms) if terms else ModelMatrix(np.zeros((len(rows), 0)))


@dataclass(frozen=True, eq=False)
class RawRegression:
    """Conditioned parametric columns, then each smooth's raw columns."""

    regression: Regression
    parametric: Parametric

    @cached_property
    def smooths(self) -> list[tuple[TermMatrix, slice, slice]]:
        """Each smooth's matrix, raw columns and own columns."""
        result, start = [], len(self.parametric.columns)
        for term in self.regression.terms:
            if term.smooth:
                end = start + math.prod(_raw_widths(term.matrix))
                result.append((term.matrix, slice(start, end), term.columns))
                start = end
        return result

    @property
    def width(self) -> int:
        return self.smooths[-1][1].stop if self.smooths else len(self.parametric.columns)

    def active(self, span: slice) -> Active:
        rows = self.regression.cells(span)
        columns, smooths = [np.arange(len(self.parametric.columns))], []
        for matrix, raw, _ in self.smooths:
            used = slice(None) if matrix.weight is None else matrix.weight[rows] != 0
            if not isinstance(used, slice) and not used.any():
                continue
            margins, kept = [], []
            for margin, width in zip(matrix.margins, _raw_widths(matrix), strict=True):
                levels = np.arange(width)
                if margin.grouping and margin.index is not None:
                    levels = np.unique(margin.index[rows][used])
                    margin = replace(margin, values=1.0 * (np.arange(width)[:, None] == levels))
                margins.append(margin)
                kept.append(levels)
            cells = np.ravel_multi_index(np.ix_(*kept), _raw_widths(matrix))
            columns.append(raw.start + np.ravel(cells))
            smooths.append(TermMatrix(tuple(margins), matrix.weight))
        return Active(np.concatenate(columns), self.parametric, smooths)

    def fold(self, raw: np.ndarray) -> np.ndarray:
        """(raw columns, n) to (the design's columns, n)."""
        result = np.empty((self.regression.positions.shape[1], raw.shape[1]))
        result[self.parametric.columns] = raw[: len(self.parametric.columns)]
        for matrix, columns, own in self.smooths:
            part = raw[columns].reshape(*_raw_widths(matrix), -1)
            for axis, margin in enumerate(matrix.margins):
                if margin.grouping and not _is_identity(margin.values):
                    part = along(margin.values.T, part, axis)
            part = part.reshape(-1, raw.shape[1])
            result[own] = part if matrix.transform is None else matrix.transform.T @ part
        return result


@dataclass(frozen=True, eq=False)
class RawColumns:
    """All predictors' raw columns, end to end."""

    series: Series
    size: int
    like: "RawColumns | None" = None

    @cached_property
    def regressions(self) -> list[RawRegression]:
        regressions = [r for r in self.series.regressions if r.terms]
        own = [parametric(r.terms) for r in regressions]
        if self.like is not None:
            pairs = zip(own, self.like.regressions, strict=True)
            own = [theirs.parametric._replace(terms=mine.terms) for mine, theirs in pairs]
        return [RawRegression(*pair) for pair in zip(regressions, own, strict=True)]

    @cached_property
    def offsets(self) -> dict[str, int]:
        """Where each predictor's raw columns begin."""
        widths = {label: r.width for r in self.regressions for label in r.regression.labels}
        return dict(zip(widths, np.cumsum([0, *widths.values()]).tolist(), strict=False))

    @cached_property
    def labels(self) -> dict[str, int]:
        """The predictors with coefficients, numbered with those that vary by row first."""
        ordered = sorted((r.regression for r in self.regressions), key=lambda r: r.constant)
        return {label: k for k, label in enumerate(x for r in ordered for x in r.labels)}

    @cached_property
    def varying(self) -> int:
        return sum(len(r.regression.labels) for r in self.regressions if not r.regression.constant)

    def touched(self, actives: list[Active]) -> np.ndarray:
        """A group's raw columns, predictor after predictor as `labels` has them."""
        columns = {
            label: self.offsets[label] + active.columns
            for r, active in zip(self.regressions, actives, strict=True)
            for label in r.regression.labels
        }
        return np.concatenate([np.zeros(0, int), *(columns[label] for label in self.labels)])

    @property
    def width(self) -> int:
        return sum(r.width * len(r.regression.labels) for r in self.regressions)

    @cached_property
    def groups(self) -> list[tuple[slice, list[Active]]]:
        """Runs of whole tracks that touch much the same columns, with those columns."""
        starts = self.series.first_rows
        marks = [np.zeros(len(starts))]
        for matrix, _, _ in (smooth for r in self.regressions for smooth in r.smooths):
            marks += [m.index[starts] for m in matrix.margins if m.grouping and m.index is not None]
            marks += [] if matrix.weight is None else [matrix.weight[starts] != 0]
        changes = np.diff(np.stack(marks), axis=1).any(axis=0)
        cuts = [0]
        for track in range(1, len(starts)):
            long = starts[track] - starts[cuts[-1]] >= _GROUP_ROWS
            if (long and changes[track - 1]) or track - cuts[-1] >= _GROUP_TRACKS:
                cuts.append(track)
        ends = [*starts[cuts].tolist(), self.series.rows]
        spans = [slice(*ends[k : k + 2]) for k in range(len(cuts))]
        return [(span, [r.active(span) for r in self.regressions]) for span in spans]

    @cached_property
    def assembly(self) -> Assembly:
        varying = [k for k, r in enumerate(self.regressions) if not r.regression.constant]
        counts = [len(self.regressions[k].regression.labels) for k in varying]

        def group(span: slice, actives: list[Active]) -> Group:
            own = [actives[k] for k in varying]
            width = sum(n * len(active.columns) for n, active in zip(counts, own, strict=True))
            return Group(span.start, width, partial(_matrices, own))

        return Assembly(self.series.rows, counts, [group(*each) for each in self.groups])

    def fold(self, raw: np.ndarray) -> np.ndarray:
        """(raw columns, n) to (working coordinates, n). Shared coefficients add up."""
        result = np.zeros((self.size, raw.shape[1]))
        for r in self.regressions:
            for label, positions in zip(r.regression.labels, r.regression.positions, strict=True):
                folded = r.fold(raw[self.offsets[label] :][: r.width])
                for term in r.regression.terms:  # two of which may have the same positions
                    result[positions[term.columns]] += folded[term.columns]
        return result


def column_sizes(matrix: TermMatrix) -> np.ndarray:
    """Roughly the largest entry of each column, without forming it."""
    sizes = row_kronecker([np.abs(m.values).max(axis=0, keepdims=True) for m in matrix.margins])[0]
    if matrix.transform is not None:
        sizes = np.sqrt(sizes**2 @ matrix.transform**2)
    return sizes if matrix.weight is None else sizes * np.abs(matrix.weight).max()


def _matrices(actives: list[Active], rows: np.ndarray) -> list[ModelMatrix]:
    return [active.matrix(rows) for active in actives]


def _raw_widths(matrix: TermMatrix) -> list[int]:
    return [_raw_width(margin) for margin in matrix.margins]


def _raw_width(margin: Margin) -> int:
    return margin.values.shape[0 if margin.grouping else 1]


def _is_identity(values: np.ndarray) -> bool:
    return values.shape[0] == values.shape[1] and np.array_equal(values, np.eye(len(values)))
