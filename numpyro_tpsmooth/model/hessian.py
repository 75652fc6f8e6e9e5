"""The exact Hessian in one pass over the rows. `markov.louis` has the mathematics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.chunks import CHUNK
from numpyro_tpsmooth.markov.forward_backward import Chain, Smoothing
from numpyro_tpsmooth.markov.links import TransitionLink
from numpyro_tpsmooth.markov.louis import (
    Coupling,
    likelihood_coupling,
    linear_recursion,
    product_coupling,
)
from numpyro_tpsmooth.markov.stationary import cycle_sensitivity
from numpyro_tpsmooth.markov.tangents import resolved, step_slopes
from numpyro_tpsmooth.model.columns import Active, RawColumns
from numpyro_tpsmooth.model.gradient import Pass, weighted
from numpyro_tpsmooth.model.series import Series, Window, stack

_NARROW = 2**22
"""Entries in the largest array of derivatives by predictor, which sets how many rows share one."""
_WIDE = 2**17
"""Entries in an array of rows by coefficients that stays in the processor's cache."""

Rows = slice | np.ndarray


class Local(NamedTuple):
    """The raw columns that a group of tracks touches: varying predictors', then the constants."""

    columns: np.ndarray
    actives: list[Active]
    blocks: list[tuple[int, slice]]
    """For each varying predictor: its regression, and its place among `columns`."""
    constants: slice

    def matrices(self, rows: Rows) -> dict[int, np.ndarray]:
        return {r: self.actives[r].matrix(rows) for r in {r for r, _ in self.blocks}}

    def spread(self, weights: np.ndarray, matrices: dict[int, np.ndarray]) -> np.ndarray:
        """Derivatives in the predictors, (rows, n, predictors), as derivatives in the columns."""
        result = np.empty((*weights.shape[:2], len(self.columns)))
        for k, (r, block) in enumerate(self.blocks):
            np.einsum("tm,tc->tmc", weights[:, :, k], matrices[r], out=result[:, :, block])
        result[:, :, self.constants] = weights[:, :, len(self.blocks) :]
        return result


def hessian_pieces(raw: RawColumns, state: Pass) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of tracks, the raw columns that it touches and its Hessian in them."""
    derivatives = _Derivatives(raw, state)
    series = raw.series
    couplings = _Couplings(derivatives)
    for span, actives in raw.groups:
        local = derivatives.local(actives)
        half = np.zeros((len(local.columns),) * 2)
        tracks = slice(*np.searchsorted(series.starts, [span.start, span.stop]))
        memory = np.zeros((tracks.stop - tracks.start, series.states - 1, len(local.columns)))
        if series.window is not None:
            memory = _add_initial_law(half, local, derivatives, series.window, tracks)
        starts = series.starts[tracks]
        _sweep(half, local, couplings.within(span), starts, memory)
        yield local.columns, half + half.T


def _sweep(
    half: np.ndarray,
    local: Local,
    parts: Iterator[tuple[int, Rows, Coupling]],
    starts: np.ndarray,
    memory: np.ndarray,
) -> None:
    """Add half the Hessian of consecutive series, each begun with its own `memory`.

    Each part gives its place in the series, its rows in the table, and their coupling.
    """
    width, varying = len(half), len(local.blocks)
    step = max(_WIDE // width // 16, 16) * 16
    carry = memory[0]
    for place, rows, coupling in parts:
        half[local.constants, local.constants] += coupling.within_constant / 2
        for begin in range(0, len(coupling.passage), step):
            piece = slice(begin, min(begin + step, len(coupling.passage)))
            matrices = local.matrices(_subset(rows, piece))
            inputs = local.spread(coupling.outgoing[piece], matrices)
            passage, incoming = coupling.passage[piece].copy(), coupling.incoming[piece]
            # A series' last row hands on the next series' memory in place of its own.
            low, high = place + piece.start, place + piece.stop
            new = slice(*np.searchsorted(starts, [low, high], side="right"))
            passage[starts[new] - low - 1], inputs[starts[new] - low - 1] = 0, memory[new]
            passed = linear_recursion(passage, inputs, carry)
            carry, passed = passed[-1], passed[:-1]

            flat = passed.shape[0] * passed.shape[1]
            constants = incoming[:, :, varying:].reshape(flat, width - local.constants.start)
            half[local.constants] += constants.T @ passed.reshape(flat, width)
            within = coupling.within_varying[:, :, piece]
            for k, (r, block) in enumerate(local.blocks):
                right = np.einsum("tm,tmc->tc", incoming[:, :, k], passed)
                right[:, local.constants] += within[k, varying:].T
                for other, (s, columns) in enumerate(local.blocks[: k + 1]):
                    share = within[k, other] / (2 if other == k else 1)
                    right[:, columns] += np.einsum("t,tc->tc", share, matrices[s])
                half[block] += matrices[r].T @ right


def _add_initial_law(
    half: np.ndarray, local: Local, derivatives: "_Derivatives", window: Window, tracks: slice
) -> np.ndarray:
    """Add the initial laws' own curvature, and return the memory with which each track starts."""
    series, state = derivatives.raw.series, derivatives.state
    steps, count = window.rows[:, tracks].shape
    cycle = series.cycle(state.eta, state.chain.gamma)
    cycle = np.broadcast_to(cycle, (*window.rows.shape, *cycle.shape[2:]))[:, tracks]
    before, after = cycle_sensitivity(cycle)
    pull = state.smoothing.predicted_slope[:, series.starts[tracks]].T
    changes = np.empty((count, series.states, len(half)))
    batch = max(min(derivatives.step, 8 * _WIDE // len(half)) // steps, 1)
    for begin in range(0, count, batch):
        some = slice(begin, min(begin + batch, count))
        rows = window.rows[:, tracks][:, some].T.ravel()
        gamma, law, onward = (
            np.moveaxis(x[:, some], (1, 0), (-2, -1)).reshape(*x.shape[2:], -1)
            for x in (cycle, before, after)
        )
        value = np.einsum("jkt,tk->jt", onward, np.repeat(pull[some], steps, axis=0))
        scores, curvature = derivatives.of_link(
            window.link, window.labels, rows, gamma, law[:, None] * gamma * value
        )
        effect = np.einsum(
            "kjt,jlt->tlk", np.einsum("kijt,ijt->kjt", scores, law[:, None] * gamma), onward
        )
        by_row = local.spread(effect, local.matrices(rows))
        changes[some] = by_row.reshape(-1, steps, *by_row.shape[1:]).sum(axis=1)
        coupling = product_coupling(law, gamma, value, scores, curvature, len(local.blocks))
        starts = np.arange(0, len(rows), steps)
        _sweep(half, local, iter([(0, rows, coupling)]), starts, changes[some, :-1])
    mean = np.einsum("mj,mjc->mc", pull, changes)
    half -= mean.T @ mean / 2
    law = before[0][..., None]
    scores = np.divide(changes, law, out=np.zeros_like(changes), where=law > 0)
    return scores[:, :-1] - scores[:, -1:]


@dataclass(frozen=True, eq=False)
class _Derivatives:
    """Derivatives in the rows' predictors: those that vary by row first, then the constants."""

    raw: RawColumns
    state: Pass

    @cached_property
    def varying(self) -> list[tuple[str, int]]:
        regressions = [r.regression for r in self.raw.regressions]
        return [(x, k) for k, r in enumerate(regressions) if not r.constant for x in r.labels]

    @cached_property
    def constants(self) -> list[str]:
        regressions = [r.regression for r in self.raw.regressions]
        return [label for r in regressions if r.constant for label in r.labels]

    @cached_property
    def order(self) -> dict[str, int]:
        labels = [label for label, _ in self.varying] + self.constants
        return {label: k for k, label in enumerate(labels)}

    @cached_property
    def _resolved(self) -> tuple[Chain, Smoothing]:
        return resolved(self.state.chain, self.state.smoothing)

    @property
    def step(self) -> int:
        """Rows in one coupling."""
        count = len(self.order)
        return int(np.clip(_NARROW // (count * max(count, self.raw.series.states**2)), 16, CHUNK))

    def local(self, actives: list[Active]) -> Local:
        columns = [self.raw.offsets[label] + actives[r].columns for label, r in self.varying]
        ends = np.cumsum([0, *map(len, columns)]).tolist()
        blocks = [(r, slice(*ends[k : k + 2])) for k, (_, r) in enumerate(self.varying)]
        columns.append(np.array([self.raw.offsets[label] for label in self.constants], int))
        return Local(np.concatenate(columns), actives, blocks, slice(ends[-1], None))

    def of_link(
        self,
        link: TransitionLink,
        labels: Sequence[str],
        rows: Rows,
        gamma: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The link's derivatives, placed among all the predictors."""
        gaps = self.raw.series.gaps
        eta = stack({label: _at(self.state.eta[label], rows) for label in labels}, labels)
        own = link.derivatives(eta, None if gaps is None else gaps[rows], gamma, weights)
        count = len(self.order)
        scores = np.zeros((count, *weights.shape))
        curvature = np.zeros((count, count, weights.shape[-1]))
        kept, places = self._places(labels)
        scores[places], curvature[np.ix_(places, places)] = own[0][kept], own[1][np.ix_(kept, kept)]
        return scores, curvature

    def couplings(self, block: slice) -> Iterator[tuple[slice, Coupling]]:
        """For a block of rows that the families' kernels take at once."""
        series: Series = self.raw.series
        eta = {label: _at(values, block) for label, values in self.state.eta.items()}
        bends = [
            [part.curvature(eta, j) if part.labels(j) else None for j in range(series.states)]
            for part in (emission.take(block) for emission in series.emissions)
        ]
        for begin in range(0, block.stop - block.start, self.step):
            piece = slice(begin, min(begin + self.step, block.stop - block.start))
            rows = _subset(block, piece)
            yield rows, self._coupling(rows, bends, piece)

    def _coupling(self, rows: slice, bends: list[list[np.ndarray]], piece: slice) -> Coupling:
        series, smoothing = self.raw.series, self.state.smoothing
        gamma, first = _at(self.state.chain.gamma, rows), np.flatnonzero(series.first[rows])
        smoothed = smoothing.smoothed[:, rows]
        pairs = step_slopes(*self._resolved, rows) * gamma
        layout = series.layout
        scores, curvature = self.of_link(layout.link, layout.transitions, rows, gamma, pairs)
        # No step leads into a first row, so the state is paired with itself there.
        scores[..., first] = 0
        pairs[:, :, first] = np.eye(series.states)[..., None] * smoothed[:, first]
        for emission, slopes, bend in zip(series.emissions, self.state.scores, bends, strict=True):
            for j in range(series.states):
                kept, places = self._places(emission.labels(j))
                if len(kept):
                    own = np.where(smoothed[j] > 0, slopes[j][kept, rows], 0.0)
                    scores[places, :, j] = own[:, None]
                    second = bend[j][..., piece][np.ix_(kept, kept)]
                    curvature[np.ix_(places, places)] = weighted(second, smoothed[j])
        return likelihood_coupling(pairs, scores, curvature, len(self.varying))

    def _places(self, labels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Which of these predictors have coefficients, and where those stand."""
        kept = [k for k, label in enumerate(labels) if label in self.order]
        return np.array(kept, int), np.array([self.order[labels[k]] for k in kept], int)


class _Couplings:
    """Computes couplings in large blocks, and hands them out to groups of tracks in turn."""

    def __init__(self, derivatives: _Derivatives) -> None:
        rows = derivatives.raw.series.rows
        blocks = (slice(begin, min(begin + CHUNK, rows)) for begin in range(0, rows, CHUNK))
        self._source = (part for block in blocks for part in derivatives.couplings(block))
        self._current = next(self._source)

    def within(self, span: slice) -> Iterator[tuple[int, Rows, Coupling]]:
        while True:
            rows, coupling = self._current
            low, high = max(rows.start, span.start), min(rows.stop, span.stop)
            if low < high:
                piece = slice(low - rows.start, high - rows.start)
                # The constants' block is summed over all its rows, so it is handed out once.
                constants = coupling.within_constant * (low == rows.start)
                factors = (factor[piece] for factor in coupling[2:])
                part = Coupling(coupling.within_varying[..., piece], constants, *factors)
                yield low, slice(low, high), part
            if rows.stop >= span.stop:
                return
            self._current = next(self._source)


def _at(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Some rows of an array whose last axis has all the rows, or one for all."""
    return values if values.shape[-1] == 1 else values[..., rows]


def _subset(rows: Rows, piece: slice) -> Rows:
    if isinstance(rows, slice):
        return slice(rows.start + piece.start, rows.start + piece.stop)
    return rows[piece]
