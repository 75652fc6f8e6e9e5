"""The formula level's exact Hessian, by Louis's identity (1982), as docs/hessian.md derives it.

This file gathers each row's derivatives in its few predictors, from the transitions' link and from
the families. The package `hessian` takes them to the coefficients.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np

from numpyro_tpsmooth.hessian.assembly import InitialSteps, Piece, piece_rows
from numpyro_tpsmooth.hessian.coupling import Coupling, RowCoupling
from numpyro_tpsmooth.hessian.louis import (
    DensityDerivatives,
    likelihood_coupling,
    periodic_initial_couplings,
    start_afresh,
)
from numpyro_tpsmooth.hessian.many_states import Moves, coupling_by_origin
from numpyro_tpsmooth.hessian.vector_products import step_gradients, with_exact_steps
from numpyro_tpsmooth.likelihood.columns import RawColumns
from numpyro_tpsmooth.likelihood.gradient import SeriesEvaluation
from numpyro_tpsmooth.likelihood.semi_markov import semi_markov_pieces
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior
from numpyro_tpsmooth.markov.links import Moments
from numpyro_tpsmooth.markov.stationary import cycle_sensitivity
from numpyro_tpsmooth.model.predictors import at_rows, stack
from numpyro_tpsmooth.runtime.arrays import spans

_MANY_MOVES = 56
"""From here `many_states.py` is the quicker. A move that varies by row counts three times."""
_TRACK_WORK = 8000
"""A track's rows times that count, below which its overhead outweighs what is saved."""


def hessian_pieces(
    raw: RawColumns, evaluation: SeriesEvaluation
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of tracks, the raw columns that it touches and its Hessian in them."""
    derivatives = _RowDerivatives(raw, evaluation)
    if evaluation.chain.dwells > 1:
        densities = list(derivatives.densities(slice(0, raw.series.rows)))
        yield from semi_markov_pieces(raw, evaluation, densities)
        return
    if _has_many_states(raw):
        hessians = raw.assembly.summed(derivatives.by_origin, derivatives.step)
    else:
        hessians = raw.assembly.hessians(derivatives.pieces, derivatives.step)
    for group, hessian in hessians:
        yield raw.touched(raw.groups[group][1]), hessian


def _has_many_states(raw: RawColumns) -> bool:
    """Whether `many_states.py` applies, and is the quicker. It may take one track at a time."""
    series = raw.series
    places = [raw.labels[label] for label in series.layout.transitions if label in raw.labels]
    moves = sum(3 if place < raw.varying else 1 for place in places)
    long = series.rows * moves >= _TRACK_WORK * len(series.first_rows)
    return series.transitions.plain_logits and moves >= _MANY_MOVES and long


@dataclass(frozen=True, eq=False)
class _RowDerivatives:
    """Predictors are in the order of `RawColumns.labels`."""

    raw: RawColumns
    evaluation: SeriesEvaluation

    @property
    def step(self) -> int:
        states = self.raw.series.states
        return piece_rows(max(len(self.raw.labels), 1) * max(self.raw.varying, states))

    def pieces(self, block: slice) -> Iterator[Piece]:
        """For a block of rows that the families' kernels take at once."""
        densities, series = list(self.densities(block)), self.raw.series
        for rows in spans(block.start, block.stop, self.step):
            tracks = slice(*np.searchsorted(series.first_rows, [rows.start, rows.stop]))
            initial = self._initial_steps(tracks) if tracks.stop > tracks.start else None
            coupling = self._coupling(rows, _part(densities, rows, block))
            if initial is None:
                start_afresh(coupling, series.first_rows[tracks] - rows.start)
            yield Piece(rows, coupling, initial)

    def by_origin(self, block: slice) -> Iterator[tuple[int, Coupling]]:
        """The same, for many states: each run of rows as one step, in its group's columns."""
        densities, series, assembly = (
            list(self.densities(block)),
            self.raw.series,
            self.raw.assembly,
        )
        moves = np.vstack(
            [self._places(series.layout.transitions), *zip(*series.layout.pairs, strict=True)]
        )
        # A run ends with its group, or where an initial distribution's steps must come between.
        eta, gamma = self.evaluation.eta, self.evaluation.chain.gamma
        apart = series.initial.window(series, eta, gamma, slice(0, 1)) is not None
        cuts = series.first_rows if apart else np.array([x.first_row for x in assembly.groups])
        cuts = np.union1d(cuts[(cuts > block.start) & (cuts < block.stop)], block.start)
        for begin, end in pairwise([*cuts, block.stop]):
            rows, group = slice(begin, end), int(assembly.group_of(begin))
            track, pair_probs = np.searchsorted(series.first_rows, begin), self._pair_probs(rows)
            if apart and series.first[begin]:
                _, taken, couplings = cast(
                    InitialSteps, self._initial_steps(slice(track, track + 1))
                )
                yield from ((group, assembly.merged(group, x, taken)) for x in couplings)
                pair_probs = self._paired_at_first_rows(pair_probs, rows)
            else:  # A track's first state is independent of the last one's.
                first = np.flatnonzero(series.first[rows])
                smoothed = self.evaluation.posterior.smoothed_probs
                pair_probs[..., first] = (
                    smoothed[:, None, begin + first - 1] * smoothed[:, begin + first]
                )
            whole = coupling_by_origin(
                pair_probs,
                at_rows(gamma, rows),
                series.first[rows],
                Moves(*moves[:, moves[0] >= 0]),
                _part(densities, rows, block),
                *self._covariates(group, rows),
            )
            yield group, whole

    def _covariates(self, group: int, rows: slice) -> tuple[np.ndarray, list[np.ndarray]]:
        """The model matrices side by side, and each predictor's columns among them."""
        assembly, each = self.raw.assembly, np.arange(rows.start, rows.stop)
        matrices = [x.dense for x in assembly.groups[group].matrices(each)] + [
            np.ones((len(each), 1))
        ]
        counts = [*assembly.counts, len(self.raw.labels) - self.raw.varying]
        bounds = pairwise(np.cumsum([0, *(x.shape[1] for x in matrices)]))
        reads = [
            np.arange(*x) for x, count in zip(bounds, counts, strict=True) for _ in range(count)
        ]
        return np.hstack(matrices), reads

    def _initial_steps(self, tracks: slice) -> InitialSteps | None:
        series, evaluation = self.raw.series, self.evaluation
        window = series.initial.window(series, evaluation.eta, evaluation.chain.gamma, tracks)
        if window is None:
            return None
        rows, cycle, steps = window.rows, window.cycle, len(window.cycle)
        cycle = np.broadcast_to(cycle, (steps, tracks.stop - tracks.start, *cycle.shape[2:]))
        # Each track's steps become adjacent rows, on the last axis.
        gamma, before, after = (
            np.moveaxis(x, (1, 0), (-2, -1)).reshape(*x.shape[2:], -1)
            for x in (cycle, *cycle_sensitivity(cycle))
        )
        initial_gradient = np.repeat(
            evaluation.posterior.predicted_gradient[:, series.first_rows[tracks]], steps, axis=1
        )

        def moments(weights: np.ndarray) -> Moments:
            return self._placed(window.moments(gamma, weights), series.initial.inputs(series))

        couplings = periodic_initial_couplings(
            before, gamma, after, initial_gradient, moments, self.raw.varying, steps
        )
        return InitialSteps(series.first_rows[tracks], rows, couplings)

    @cached_property
    def _with_exact_steps(self) -> tuple[Chain, StatePosterior]:
        return with_exact_steps(self.evaluation.chain, self.evaluation.posterior)

    def densities(self, block: slice) -> Iterator[DensityDerivatives]:
        eta = {label: at_rows(values, block) for label, values in self.evaluation.eta.items()}
        for emission, scores in zip(self.raw.series.emissions, self.evaluation.scores, strict=True):
            places = [self._places(emission.free(j)) for j in range(len(scores))]
            free = any(map(len, places))
            for j, hessian in enumerate(emission.take(block).curvatures(eta) if free else ()):
                score = scores[j][:, block]
                # Where a state is impossible, its derivatives count for nothing.
                if not (possible := self.evaluation.posterior.smoothed_probs[j, block] > 0).all():
                    score, hessian = (np.where(possible, x, 0.0) for x in (score, hessian))
                yield DensityDerivatives(j, places[j], score, hessian)

    def _coupling(self, rows: slice, densities: list[DensityDerivatives]) -> RowCoupling:
        series, layout = self.raw.series, self.raw.series.layout
        gamma, pair_probs = at_rows(self.evaluation.chain.gamma, rows), self._pair_probs(rows)
        eta = stack(self.evaluation.eta, layout.transitions, rows)
        moments = series.transitions.take(rows).moments(eta, gamma, pair_probs)
        transitions = self._placed(moments, layout.transitions)
        pair_probs = self._paired_at_first_rows(pair_probs, rows)
        return likelihood_coupling(pair_probs, transitions, densities, self.raw.varying)

    def _pair_probs(self, rows: slice) -> np.ndarray:
        gamma = at_rows(self.evaluation.chain.gamma, rows)
        return step_gradients(*self._with_exact_steps, rows) * gamma

    def _paired_at_first_rows(self, pair_probs: np.ndarray, rows: slice) -> np.ndarray:
        """In place. No step leads into a first row, so the state is paired with itself there."""
        first = np.flatnonzero(self.raw.series.first[rows])
        smoothed = self.evaluation.posterior.smoothed_probs[:, rows.start + first]
        pair_probs[:, :, first] = np.eye(len(smoothed))[..., None] * smoothed
        return pair_probs

    def _placed(self, moments: Moments, labels: Sequence[str]) -> Moments:
        return moments.placed(self._places(labels), len(self.raw.labels))

    def _places(self, labels: Sequence[str]) -> np.ndarray:
        """Negative for a predictor with no coefficients."""
        return np.array([self.raw.labels.get(label, -1) for label in labels], int)


def _part(
    densities: list[DensityDerivatives], rows: slice, block: slice
) -> list[DensityDerivatives]:
    """Some rows of a block's."""
    part = slice(rows.start - block.start, rows.stop - block.start)
    return [DensityDerivatives(j, at, a[..., part], b[..., part]) for j, at, a, b in densities]
