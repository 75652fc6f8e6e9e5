"""The exact Hessian in one pass over the rows. `markov.louis` has the mathematics."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise

import numpy as np

from numpyro_tpsmooth.chunks import CHUNK
from numpyro_tpsmooth.markov.louis import product_coupling
from numpyro_tpsmooth.markov.stationary import cycle_sensitivity
from numpyro_tpsmooth.model.columns import RawColumns
from numpyro_tpsmooth.model.gradient import Pass
from numpyro_tpsmooth.model.row_derivatives import RowDerivatives
from numpyro_tpsmooth.model.series import Window
from numpyro_tpsmooth.model.sweep import Local, Sweep, sweep
from numpyro_tpsmooth.threads import in_parallel


def hessian_pieces(raw: RawColumns, state: Pass) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of tracks, the raw columns that it touches and its Hessian in them."""
    series, groups = raw.series, _Groups(raw, RowDerivatives(raw, state))
    halves = [np.zeros((len(local.columns),) * 2) for local in groups.locals]
    memories = [
        np.zeros((count, series.states - 1, len(half)))
        for count, half in zip(np.diff(groups.first_tracks), halves, strict=True)
    ]
    if series.window is not None:
        most = max(groups.derivatives.step // len(series.window.rows), 1)
        laws = map(partial(groups.initial_laws, series.window), _divided(len(series.starts), most))
        for group, tracks, half, memory in chain.from_iterable(laws):
            halves[group] += half
            memories[group][tracks] = memory

    carried = [memory[0] for memory in memories]
    sweeps = in_parallel(partial(groups.sweeps, memories), _divided(series.rows, CHUNK))
    for group, part in chain.from_iterable(sweeps):
        half, carried[group] = part.given(carried[group])
        halves[group] += half
    for local, half in zip(groups.locals, halves, strict=True):
        yield local.columns, half + half.T


@dataclass(frozen=True, eq=False)
class _Groups:
    """Derivatives by predictor are taken for many rows at once, and then handed to the groups."""

    raw: RawColumns
    derivatives: RowDerivatives

    @cached_property
    def locals(self) -> list[Local]:
        return [self.derivatives.local(actives) for _, actives in self.raw.groups]

    @cached_property
    def first_rows(self) -> np.ndarray:
        return np.array([*(span.start for span, _ in self.raw.groups), self.raw.series.rows])

    @cached_property
    def first_tracks(self) -> np.ndarray:
        return np.searchsorted(self.raw.series.starts, self.first_rows)

    def sweeps(self, memories: list[np.ndarray], block: slice) -> list[tuple[int, Sweep]]:
        result = []
        for rows, coupling in self.derivatives.couplings(block):
            for group, own, piece in _overlaps(self.first_rows, rows):
                starts = self.raw.series.starts[slice(*self.first_tracks[group : group + 2])]
                part, local = coupling.part(piece), self.locals[group]
                result.append((group, sweep(local, own, part, starts - own.start, memories[group])))
        return result

    def initial_laws(
        self, window: Window, tracks: slice
    ) -> Iterator[tuple[int, slice, np.ndarray, np.ndarray]]:
        """For each group's share of some tracks: their laws' own curvature, and their memories."""
        series, state, steps = self.raw.series, self.derivatives.state, len(window.rows)
        rows = window.rows[:, tracks].T.ravel()
        cycle = series.cycle(state.eta, state.chain.gamma, tracks)
        cycle = np.broadcast_to(cycle, (steps, tracks.stop - tracks.start, *cycle.shape[2:]))
        # Each track's steps become adjacent rows, on the last axis.
        gamma, before, after = (
            np.moveaxis(x, (1, 0), (-2, -1)).reshape(*x.shape[2:], -1)
            for x in (cycle, *cycle_sensitivity(cycle))
        )
        pull = state.smoothing.predicted_slope[:, series.starts[tracks]].T
        value = np.einsum("jkt,tk->jt", after, np.repeat(pull, steps, axis=0))
        flows = before[:, None] * gamma
        derivatives = self.derivatives.of_link(
            window.link, window.labels, rows, gamma, flows * value
        )
        effects = np.einsum(
            "kjt,jlt->tlk", np.einsum("kijt,ijt->kjt", derivatives[0], flows), after
        )
        coupling = product_coupling(
            before, gamma, value, *derivatives, len(self.derivatives.varying)
        )

        for group, own, some in _overlaps(self.first_tracks, tracks):
            local, piece = self.locals[group], slice(some.start * steps, some.stop * steps)
            by_row = local.spread(effects[piece], local.matrices(rows[piece]))
            changes = by_row.reshape(-1, steps, *by_row.shape[1:]).sum(axis=1)
            restarts = np.arange(0, len(by_row), steps)
            part = sweep(local, rows[piece], coupling.part(piece), restarts, changes[:, :-1])
            mean = np.einsum("mj,mjc->mc", pull[some], changes)
            half = part.given(changes[0, :-1]).half - mean.T @ mean / 2
            law = before[:, piece][:, ::steps].T[..., None]
            scores = np.divide(changes, law, out=np.zeros_like(changes), where=law > 0)
            first = self.first_tracks[group]
            yield (
                group,
                slice(own.start - first, own.stop - first),
                half,
                scores[:, :-1] - scores[:, -1:],
            )


def _divided(count: int, most: int) -> list[slice]:
    """Into equal parts: one, or an even number, which two threads share evenly."""
    parts = 1 if count <= most else min(-(-count // (2 * most)) * 2, count)
    return [slice(*ends) for ends in pairwise((np.arange(parts + 1) * count // parts).tolist())]


def _overlaps(bounds: np.ndarray, span: slice) -> Iterator[tuple[int, slice, slice]]:
    """Each interval that a span meets, with what they share: as it is, and within the span."""
    first, last = np.searchsorted(bounds, [span.start, span.stop - 1], side="right") - 1
    for k in range(first, last + 1):
        low, high = max(bounds[k], span.start), min(bounds[k + 1], span.stop)
        yield k, slice(low, high), slice(low - span.start, high - span.start)
