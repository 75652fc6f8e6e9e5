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
from jaxtyping import Float

from numpyro_tpsmooth.hessian.louis import DensityDerivatives
from numpyro_tpsmooth.hessian.model_matrix import ModelMatrix
from numpyro_tpsmooth.hessian.vector_products import ratio
from numpyro_tpsmooth.likelihood.columns import Active, RawColumns
from numpyro_tpsmooth.likelihood.gradient import SeriesEvaluation
from numpyro_tpsmooth.markov.links import Moments
from numpyro_tpsmooth.markov.semi_markov import ByMove, arriving, cycle_weights, onward
from numpyro_tpsmooth.model.predictors import stack
from numpyro_tpsmooth.runtime.arrays import spans

Past = Float[np.ndarray, "*steps states dwells columns"]

_ENTRIES = 2**19
"""In a piece of `past`, which then stays in the processor's cache."""


def semi_markov_pieces(
    raw: RawColumns, evaluation: SeriesEvaluation, densities: Sequence[DensityDerivatives]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As `hessian_pieces`. `densities` cover all rows."""
    for span, actives in raw.groups:
        yield raw.touched(actives), _Group(raw, evaluation, densities, actives).hessian(span)


class _Predictor(NamedTuple):
    """Its model matrix at some rows, and its place among a group's columns."""

    matrix: ModelMatrix
    columns: slice


@dataclass(frozen=True, eq=False)
class _Group:
    """A run of whole tracks. Its methods add to `half`: with its transpose, the Hessian."""

    raw: RawColumns
    evaluation: SeriesEvaluation
    densities: Sequence[DensityDerivatives]
    actives: list[Active]

    @cached_property
    def half(self) -> np.ndarray:
        return np.zeros((len(self.raw.touched(self.actives)),) * 2)

    def hessian(self, span: slice) -> np.ndarray:
        last = np.zeros((*self.evaluation.chain.gamma.shape[1:3], len(self.half)))
        for piece in spans(span.start, span.stop, max(_ENTRIES // max(last.size, 1), 32)):
            last = self._add_rows(piece, last)
        return self.half + self.half.T

    def _add_rows(self, piece: slice, last: Past) -> Past:
        """From `past` at the row before the piece, to that at its last row."""
        chain, posterior = self.evaluation.chain, self.evaluation.posterior
        rows, first = np.arange(piece.start, piece.stop), chain.first[piece]
        pair_probs = chain.gamma[..., piece] * posterior.gamma_gradient[..., piece]
        steps, probs = _Steps(self, rows, pair_probs), arriving(pair_probs)
        past = steps.scores(last[None])
        if first.any():
            probs[..., first], past[1:][first] = self._initial(rows[first])

        # Each row's score is centred, so that products with `past` are covariances.
        probs, smoothed = np.moveaxis(probs, -1, 0)[:, :, None], posterior.smoothed_probs[:, piece]
        own = self._density_scores(piece)
        weighted = own * smoothed.T[..., None]
        mean = ((probs @ past[1:])[:, :, 0] + weighted).sum(axis=1)
        past[1:] += (own - mean[:, None])[:, :, None]
        steps.pass_on(past[:, None], np.flatnonzero(~first))

        steps.add_products(pair_probs, past[:-1])
        partners = (
            (probs @ past[1:])[:, :, 0] - weighted / 2 + smoothed.T[..., None] * mean[:, None]
        )
        used = np.flatnonzero(own.any(axis=(0, 1)))
        self.half[used] += np.tensordot(own[..., used], partners, ((0, 1), (0, 1)))
        self.half[:] -= mean.T @ mean / 2
        return past[-1]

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
        probs = (initial * gradient).reshape(series.states, -1, len(rows))
        if (cycle := series.initial.cycle(series)) is not None:
            return probs, self._stationary_scores(cycle[:, tracks], initial, gradient)
        scores = np.zeros((len(rows), *probs.shape[:2], len(self.half)))
        if (window := series.initial.window(series, eta, chain.gamma, tracks)) is not None:
            gamma, labels = np.moveaxis(window.cycle[0], 0, -1), series.initial.inputs(series)
            found, each = self.predictors(labels, rows), np.eye(series.states)[..., None]
            by_state = window.moments(gamma, each * np.ones(len(rows))).by_target
            for label, values in zip(labels, by_state, strict=True):
                matrix, columns = found[label]
                scores[:, :, 0, columns] = values.T[..., None] * matrix.dense[:, None]
            for places, values in window.moments(gamma, each * probs[:, 0]).second:
                self.add_block([found[labels[k]] for k in places], values)
        return probs, scores

    def _stationary_scores(self, rows: np.ndarray, law: np.ndarray, gradient: np.ndarray) -> Past:
        """A first pass round the cycle, whose `rows` are (steps, tracks), gives the score of its
        stationary distribution. A second one, from that score, gives the second derivative."""
        cycle, (length, tracks) = self.evaluation.chain.gamma[..., rows], rows.shape
        before, in_gamma, settling = cycle_weights(cycle, gradient)
        shape, width = before.shape[:2], len(self.half)
        steps = _Steps(self, rows.ravel(), (before[:, None] * cycle).reshape(*cycle.shape[:3], -1))

        def round_cycle(start: Past) -> Past:
            past = steps.scores(start).reshape(length + 1, tracks, *shape, width)
            steps.pass_on(past, np.arange(length))
            return past

        change = round_cycle(np.zeros((tracks, *shape, width)))[-1].reshape(*law.T.shape, width)
        change = settling.mT @ (law.T[..., None] * change)
        scores = ratio(change, law.T[..., None]).reshape(tracks, *shape, width)
        past = round_cycle(scores)[:-1].reshape(rows.size, *shape, width)
        steps.add_products((cycle * in_gamma).reshape(*cycle.shape[:3], -1), past)
        return scores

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

    def __init__(self, group: _Group, rows: np.ndarray, pair_probs: ByMove) -> None:
        self.group, self.rows, self.dwells = group, rows, pair_probs.shape[2]
        layout = group.raw.series.layout
        found = group.predictors(layout.transitions, rows, self.dwells)
        self.predictors = [found[label] for label in layout.transitions]
        self.origins = [i for i, _ in layout.pairs]
        self.backward_probs = ratio(pair_probs, onward(arriving(pair_probs)))

    def scores(self, start: Past) -> Past:
        """After `start`, each step's expected score given the state and dwell that it leads to."""
        past = np.zeros((len(start) + len(self.rows), *start.shape[1:]))
        past[: len(start)], shape = start, (len(self.rows), self.dwells)
        by_target = self._moments(self.backward_probs).by_target
        for (matrix, columns), i, weights in zip(
            self.predictors, self.origins, by_target, strict=True
        ):
            own, weights = past[len(start) :, ..., columns], weights.reshape(-1, *shape)
            dense = matrix.dense.reshape(*shape, own.shape[-1])
            own[:, :, 0] = weights.swapaxes(0, 1) @ dense
            own[:, i, 0] = 0
            np.multiply(weights[i, :, :-1, None], dense[:, :-1], out=own[:, i, 1:])
            own[:, i, -1] += weights[i, :, -1:] * dense[:, -1]
        return past

    def pass_on(
        self, past: Float[np.ndarray, "steps+1 tracks states dwells columns"], steps: np.ndarray
    ) -> None:
        """Adds, to each of these steps' scores, the expectation of all that came before.

        Only a stay's first dwell, and the last that is counted, can be reached in several ways.
        """
        length, tracks, states, dwells, width = past.shape
        probs, each = self.backward_probs.transpose(3, 1, 0, 2), np.arange(states)
        mixing = np.zeros((len(probs), states, 2, states, dwells))
        mixing[:, :, 0] = probs * (each[:, None] != each)[..., None]
        for j in each:
            mixing[:, j, 1, j, -2:] = probs[:, j, j, -2:]
        to_ends = mixing.reshape(length - 1, tracks, 2 * states, states * dwells)
        whole = past.reshape(length, tracks, states * dwells, width)
        ends, older, younger = (
            past[1:, :, :, :: dwells - 1],
            past[1:, :, :, 1:-1],
            past[..., :-2, :],
        )
        for t in steps.tolist():
            ends[t] += (to_ends[t] @ whole[t]).reshape(tracks, states, 2, width)
            older[t] += younger[t]

    def add_products(self, weights: ByMove, before: Past) -> None:
        """Of the steps' scores with `past` before them, and gamma's second derivatives."""
        by_origin, _, blocks = self._moments(weights)
        half, shape = self.group.half, (len(self.rows) * self.dwells, before.shape[-1])
        for places, second in blocks:
            i = self.origins[places[0]]
            for k, line in zip(places, second, strict=True):
                right = (by_origin[k, i].reshape(-1, self.dwells, 1) * before[:, i]).reshape(shape)
                for m, values in zip(places, line, strict=True):
                    matrix, columns = self.predictors[m]
                    right[:, columns] += values[:, None] / 2 * matrix.dense
                matrix, columns = self.predictors[k]
                half[columns] += matrix.transpose_times(right)

    def _moments(self, weights: ByMove) -> Moments:
        """With a row for each step and dwell."""
        series, evaluation = self.group.raw.series, self.group.evaluation
        eta = stack(evaluation.eta, series.layout.transitions, self.rows)
        arrays = eta, evaluation.chain.gamma[..., self.rows], weights
        return series.transitions.moments(*(x.mT.reshape(*x.shape[:-2], -1) for x in arrays))
