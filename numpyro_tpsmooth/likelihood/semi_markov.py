"""The exact Hessian of a semi-Markov model, in time that is linear in `max_dwell`.

As in "Semi-Markov models" in docs/hessian.md, `past` is the expected complete-data score up to a
row, given the state and the dwell there. Louis's identity then needs only its products with the
next row's score.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from numpyro_tpsmooth.formula.sites import Regression
from numpyro_tpsmooth.hessian.louis import DensityDerivatives
from numpyro_tpsmooth.hessian.model_matrix import ModelMatrix
from numpyro_tpsmooth.hessian.vector_products import ratio
from numpyro_tpsmooth.likelihood.columns import Active, RawColumns
from numpyro_tpsmooth.likelihood.gradient import SeriesEvaluation
from numpyro_tpsmooth.markov.links import Moments
from numpyro_tpsmooth.markov.semi_markov import ByMove, arriving, cycle_weights, onward
from numpyro_tpsmooth.model.predictors import stack
from numpyro_tpsmooth.runtime.arrays import spans

Past = Float[np.ndarray, "*steps dwells states columns"]

_ENTRIES = 2**21
"""In a piece of `past`."""
_ROWS = 128
"""With fewer in a piece, its fixed costs would count for more."""


def semi_markov_pieces(
    raw: RawColumns, evaluation: SeriesEvaluation, densities: Sequence[DensityDerivatives]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As `hessian_pieces`. `densities` cover all rows."""
    for span, actives in raw.groups:
        yield raw.touched(actives), _Group(raw, evaluation, densities, span, actives).hessian()


class _Predictor(NamedTuple):
    """Its model matrix at some rows, and its place among a group's columns."""

    matrix: ModelMatrix
    columns: slice

    def by_row(self, rows: int, dwells: int) -> tuple[np.ndarray, slice]:
        dense = np.asarray(self.matrix.dense)
        return dense.reshape(rows, dwells, dense.shape[1]), self.columns


class _Table(NamedTuple):
    """The transitions' model matrices, if a group's rows are of a few kinds, as the hours are.

    Products with `past` are then summed within each kind, and meet the matrices only once.
    """

    kinds: np.ndarray
    """Of the group's rows."""
    matrices: list[tuple[Float[np.ndarray, "kinds dwells width"], slice]]
    sums: Float[np.ndarray, "predictors dwells kinds columns"]


@dataclass(frozen=True, eq=False)
class _Group:
    """A run of whole tracks. Its methods add to `half`: with its transpose, the Hessian."""

    raw: RawColumns
    evaluation: SeriesEvaluation
    densities: Sequence[DensityDerivatives]
    span: slice
    actives: list[Active]

    @cached_property
    def half(self) -> np.ndarray:
        return np.zeros((len(self.raw.touched(self.actives)),) * 2)

    def hessian(self) -> np.ndarray:
        span = self.span
        last = np.zeros((self.evaluation.chain.dwells, self.raw.series.states, len(self.half)))
        length = max(_ENTRIES // max(last.size, 1), _ROWS)
        room = np.empty((min(length, span.stop - span.start) + 1, *last.shape))
        for piece in spans(span.start, span.stop, length):
            past = room[: piece.stop - piece.start + 1]
            past[0] = last
            self._add_rows(piece, past)
            last = past[-1]
        if self.table is not None:
            for (matrix, columns), sums in zip(self.table.matrices, self.table.sums, strict=True):
                self.half[columns] += np.tensordot(matrix, sums, ((0, 1), (1, 0)))
        return self.half + self.half.T

    def _add_rows(self, piece: slice, past: Past) -> None:
        """`past` has the row before the piece, and is filled for the piece's own."""
        chain, posterior = self.evaluation.chain, self.evaluation.posterior
        rows, first = np.arange(piece.start, piece.stop), chain.first[piece]
        pair_probs = chain.gamma[..., piece] * posterior.gamma_gradient[..., piece]
        steps, probs = _Steps(self, rows, pair_probs), arriving(pair_probs).T
        moments, smoothed = steps.moments(pair_probs), posterior.smoothed_probs[:, piece].T
        own, initial = self._density_scores(piece), np.zeros((0, *past.shape[1:]))
        mean = steps.mean_score(moments) + np.einsum("tj,tjk->tk", smoothed, own)
        if first.any():
            probs[first], initial = self._initial(rows[first])
            mean[first] += np.einsum("trj,trjk->tk", probs[first], initial)

        # Each row's score is centred, so that products with `past` are covariances.
        past[1:] = (own - mean[:, None])[:, None]
        past[1:][first] += initial
        steps.add_scores(past[1:])
        steps.pass_on(past[:, None], np.flatnonzero(~first))
        steps.add_products(moments, past[:-1])

        by_state = (probs.mT[:, :, None] @ past[1:].swapaxes(1, 2))[:, :, 0]
        partners = by_state + smoothed[..., None] * (mean[:, None] - own / 2)
        used = np.flatnonzero(own.any(axis=(0, 1)))
        self.half[used] += np.tensordot(own[..., used], partners, ((0, 1), (0, 1)))
        self.half[:] -= mean.T @ mean / 2

    def _density_scores(self, piece: slice) -> Float[np.ndarray, "rows states columns"]:
        """Their expected second derivatives go to `half` on the way."""
        smoothed, labels = self.evaluation.posterior.smoothed_probs[:, piece], list(self.raw.labels)
        wanted = [labels[k] for density in self.densities for k in density.places]
        found = self.predictors(wanted, np.arange(piece.start, piece.stop))
        scores = np.zeros((*smoothed.T.shape, len(self.half)))
        for j, places, score, hessian in self.densities:
            own = [found[labels[k]] for k in places]
            for (matrix, columns), values in zip(own, score[:, piece], strict=True):
                scores[:, j, columns] = values[:, None] * matrix.dense
            self.add_block(own, hessian[..., piece] * smoothed[j])
        return scores

    def _initial(self, rows: np.ndarray) -> tuple[np.ndarray, Past]:
        """At some first rows, the pairs' probabilities given the data, and their initial score."""
        series, (eta, chain, posterior, *_) = self.raw.series, self.evaluation
        tracks = slice(*np.searchsorted(series.first_rows, [rows[0], rows[-1] + 1]))
        initial = np.broadcast_to(chain.initial, (len(chain.initial), len(series.first_rows)))
        initial, gradient = initial[:, tracks], posterior.predicted_gradient[:, rows]
        probs = (initial * gradient).reshape(series.states, -1, len(rows)).T
        if (cycle := series.initial.cycle(series)) is not None:
            return probs, self._stationary_scores(cycle[:, tracks], initial, gradient)
        scores = np.zeros((*probs.shape, len(self.half)))
        if (window := series.initial.window(series, eta, chain.gamma, tracks)) is not None:
            gamma, labels = np.moveaxis(window.cycle[0], 0, -1), series.initial.inputs(series)
            found, each = self.predictors(labels, rows), np.eye(series.states)[..., None]
            by_state = window.moments(gamma, each * np.ones(len(rows))).by_target
            for label, values in zip(labels, by_state, strict=True):
                matrix, columns = found[label]
                scores[:, 0, :, columns] = values.T[..., None] * matrix.dense[:, None]
            for places, values in window.moments(gamma, each * probs[:, 0].T).second:
                self.add_block([found[labels[k]] for k in places], values)
        return probs, scores

    def _stationary_scores(self, rows: np.ndarray, law: np.ndarray, gradient: np.ndarray) -> Past:
        """A first pass round the cycle, whose `rows` are (steps, tracks), gives the score of its
        stationary distribution. A second one, from that score, gives the second derivative."""
        cycle, (length, tracks) = self.evaluation.chain.gamma[..., rows], rows.shape
        before, in_gamma, settling = cycle_weights(cycle, gradient)
        (states, dwells), width = before.shape[:2], len(self.half)
        steps = _Steps(self, rows.ravel(), (before[:, None] * cycle).reshape(*cycle.shape[:3], -1))

        def round_cycle(start: Past) -> Past:
            past = np.zeros((length + 1, *start.shape))
            past[0] = start
            steps.add_scores(past[1:].reshape(rows.size, *start.shape[1:]))
            steps.pass_on(past, np.arange(length))
            return past

        after = round_cycle(np.zeros((tracks, dwells, states, width)))[-1].swapaxes(1, 2)
        change = settling.mT @ (law.T[..., None] * after.reshape(*law.T.shape, width))
        scores = ratio(change, law.T[..., None]).reshape(after.shape).swapaxes(1, 2)
        past = round_cycle(scores)[:-1].reshape(rows.size, dwells, states, width)
        steps.add_products(steps.moments((cycle * in_gamma).reshape(*cycle.shape[:3], -1)), past)
        return scores

    @cached_property
    def table(self) -> _Table | None:
        labels, dwells = self.raw.series.layout.transitions, self.evaluation.chain.dwells
        own = [r.regression for r in self.raw.regressions if r.regression.labels[0] in labels]
        widths = [at.stop - at.start for label, at in self._columns.items() if label in labels]
        if (kinds := _kinds_of_rows(own, self.span, max(widths, default=0) // 2)) is None:
            return None
        rows = self.span.start + np.unique(kinds, return_index=True)[1]
        found = self.predictors(labels, rows, dwells)
        sums = np.zeros((len(labels), dwells, len(rows), len(self.half)))
        return _Table(kinds, [found[label].by_row(len(rows), dwells) for label in labels], sums)

    def predictors(
        self, labels: Sequence[str], rows: np.ndarray, dwells: int = 1
    ) -> dict[str, _Predictor]:
        """With each of the rows at so many dwells, which run fastest."""
        found: dict[str, _Predictor] = {}
        for raw, active in zip(self.raw.regressions, self.actives, strict=True):
            if own := [label for label in raw.regression.labels if label in labels]:
                cells = raw.regression.cells(rows).reshape(-1, len(rows))
                matrix = active.matrix(np.broadcast_to(cells, (dwells, len(rows))).T.ravel())
                found |= {label: _Predictor(matrix, self._columns[label]) for label in own}
        # One with no coefficients has no columns.
        nothing = _Predictor(ModelMatrix(np.zeros((len(rows) * dwells, 0))), slice(0))
        return dict.fromkeys(labels, nothing) | found

    def add_block(self, predictors: Sequence[_Predictor], values: np.ndarray) -> None:
        """Second derivatives in some predictors, for each of their rows."""
        for k, (left, rows) in enumerate(predictors):
            for m, (right, columns) in enumerate(predictors[: k + 1]):
                weights = values[k, m] / (1 + (k == m))
                self.half[rows, columns] += left.transpose_times(weights[:, None] * right.dense)

    @cached_property
    def _columns(self) -> dict[str, slice]:
        pairs = zip(self.raw.regressions, self.actives, strict=True)
        widths = {x: len(active.columns) for raw, active in pairs for x in raw.regression.labels}
        ends = np.cumsum([widths[label] for label in self.raw.labels]).tolist()
        return {
            x: slice(end - widths[x], end) for x, end in zip(self.raw.labels, ends, strict=True)
        }


class _Steps:
    """The steps into some rows, under the probabilities `pair_probs` of their moves."""

    def __init__(self, group: _Group, rows: np.ndarray, pair_probs: np.ndarray) -> None:
        self.group, self.rows, self.dwells = group, rows, pair_probs.shape[2]
        layout = group.raw.series.layout
        if group.table is None:
            found = group.predictors(layout.transitions, rows, self.dwells)
            self.predictors = [found[label] for label in layout.transitions]
            self._by_step = [own.by_row(len(rows), self.dwells) for own in self.predictors]
        else:
            self.kinds = group.table.kinds[rows - group.span.start]
            self._by_step = [(matrix[self.kinds], at) for matrix, at in group.table.matrices]
        self.origins = [i for i, _ in layout.pairs]
        self.backward_probs = ratio(pair_probs, np.asarray(onward(arriving(pair_probs))))

    def add_scores(self, past: Past) -> None:
        """Each step's expected score, given the dwell and the state that it leads to."""
        by_target = self.moments(self.backward_probs).by_target
        for (dense, columns), i, weights in zip(
            self._by_step, self.origins, by_target, strict=True
        ):
            own, weights = past[..., columns], weights.reshape(-1, *dense.shape[:2])
            staying, weights[i] = weights[i, :, :, None] * dense, 0.0
            own[:, 0] += weights.swapaxes(0, 1) @ dense
            own[:, 1:, i] += staying[:, :-1]
            own[:, -1, i] += staying[:, -1]

    def pass_on(
        self, past: Float[np.ndarray, "steps+1 tracks dwells states columns"], steps: np.ndarray
    ) -> None:
        """Adds, to each of these steps' scores, the expectation of all that came before.

        Only a stay's first dwell, and the last that is counted, can be reached in several ways.
        """
        length, tracks, dwells, states, width = past.shape
        probs, each = self.backward_probs.transpose(3, 1, 2, 0), np.arange(states)
        mixing = np.zeros((len(probs), 2, states, dwells, states))
        mixing[:, 0] = probs * (each[:, None] != each)[:, None]
        for j in each:
            mixing[:, 1, j, -2:, j] = probs[:, j, -2:, j]
        # The loop is quick only with few axes, and with no new arrays.
        batch = (tracks,) * (tracks > 1)
        to_ends = mixing.reshape(length - 1, *batch, 2 * states, dwells * states)
        by_pair = past.reshape(length, *batch, dwells * states, width)
        by_dwell = past.reshape(length, *batch, dwells, states * width)
        ends, older = by_dwell[1:, ..., :: dwells - 1, :], by_dwell[1:, ..., 1:-1, :]
        younger, mixed = by_dwell[..., :-2, :], np.empty((*batch, 2 * states, width))
        at_ends = mixed.reshape(ends.shape[1:])
        for t in steps.tolist():
            np.matmul(to_ends[t], by_pair[t], mixed)
            np.add(own := ends[t], at_ends, own)
            np.add(own := older[t], younger[t], own)

    def mean_score(self, moments: Moments) -> Float[np.ndarray, "steps columns"]:
        mean = np.zeros((len(self.rows), len(self.group.half)))
        for k, (dense, columns) in enumerate(self._by_step):
            weights = moments.by_origin[k, self.origins[k]].reshape(-1, 1, self.dwells)
            mean[:, columns] = (weights @ dense)[:, 0]
        return mean

    def add_products(self, moments: Moments, before: Past) -> None:
        """Of the steps' scores with `past` before them, and gamma's second derivatives."""
        if self.group.table is not None:
            self._add_by_kind(self.group.table, moments, before)
            return
        by_cell = before.reshape(len(self.rows) * self.dwells, *before.shape[2:])
        for k, (matrix, columns) in enumerate(self.predictors):
            weighted = moments.by_origin[k, self.origins[k], :, None] * matrix.dense
            self.group.half[columns] += weighted.T @ by_cell[:, self.origins[k]]
        for places, values in moments.second:
            self.group.add_block([self.predictors[k] for k in places], values)

    def _add_by_kind(self, table: _Table, moments: Moments, before: Past) -> None:
        indicators = 1.0 * (np.arange(table.sums.shape[2])[:, None] == self.kinds)
        for k, i in enumerate(self.origins):
            weights = moments.by_origin[k, i].reshape(-1, self.dwells).T
            table.sums[k] += (indicators * weights[:, None]) @ before[:, :, i].swapaxes(0, 1)
        for places, values in moments.second:
            totals = indicators @ values.reshape(*values.shape[:2], -1, self.dwells) / 2
            for k, line in zip(places, totals, strict=True):
                for m, total in zip(places, line, strict=True):
                    matrix, columns = table.matrices[m]
                    table.sums[k, ..., columns] += (total[..., None] * matrix).swapaxes(0, 1)

    def moments(self, weights: ByMove) -> Moments:
        """With a row for each step and dwell."""
        series, evaluation = self.group.raw.series, self.group.evaluation
        eta = stack(evaluation.eta, series.layout.transitions, self.rows)
        arrays = eta, evaluation.chain.gamma[..., self.rows], weights
        return series.transitions.moments(*(x.mT.reshape(*x.shape[:-2], -1) for x in arrays))


def _kinds_of_rows(regressions: Sequence[Regression], span: slice, most: int) -> np.ndarray | None:
    """One number for rows with the same model matrices at every dwell. None if they are many."""
    kinds = np.zeros(span.stop - span.start, int)
    for regression in regressions:
        cells, matrices = regression.cells(span), [term.matrix for term in regression.terms]
        keys = [x.values if x.index is None else x.index for m in matrices for x in m.margins]
        keys += [m.weight for m in matrices if m.weight is not None]
        for key in {id(key): key for key in keys}.values():
            for line in key[cells].T.reshape(-1, len(kinds)):
                codes, levels = pd.factorize(line)
                kinds, distinct = pd.factorize(kinds * len(levels) + codes)
                if len(distinct) > most:
                    return None
    return kinds
