"""The exact Hessian in one pass over the rows. `markov.coupling` has the mathematics."""

from collections.abc import Iterator
from functools import partial, reduce
from itertools import chain, groupby, pairwise
from operator import itemgetter

import numpy as np

from numpyro_tpsmooth.chunks import CHUNK
from numpyro_tpsmooth.devices import lanes
from numpyro_tpsmooth.markov.coupling import Coupling, RowCoupling, arranged, doubled, joined
from numpyro_tpsmooth.model.columns import RawColumns
from numpyro_tpsmooth.model.gradient import Pass
from numpyro_tpsmooth.model.row_derivatives import RowDerivatives
from numpyro_tpsmooth.model.sweep import sweep
from numpyro_tpsmooth.threads import in_parallel

_OWN = 32
"""Rows are merged until a step has this many predictors. That is cheap while they are few, and
leaves fewer steps to merge in the model's many columns."""
_WIDE = 2**20
"""Entries in an array of rows by columns that stays in the processor's cache."""


def hessian_pieces(raw: RawColumns, state: Pass) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group of tracks, the raw columns that it touches and its Hessian in them."""
    derivatives = RowDerivatives(raw, state)
    blocks = _blocks(raw.series.rows, max(derivatives.step, CHUNK))
    parts = chain.from_iterable(in_parallel(partial(_block_sweeps, derivatives), blocks))
    for group, whole in _by_group(parts):
        yield raw.touched(raw.groups[group][1]), whole.half + whole.half.T


def _block_sweeps(derivatives: RowDerivatives, block: slice) -> list[tuple[int, Coupling]]:
    pieces = (_sweeps(derivatives, *piece) for piece in derivatives.couplings(block))
    return list(_by_group(chain.from_iterable(pieces)))


def _by_group(parts: Iterator[tuple[int, Coupling]]) -> Iterator[tuple[int, Coupling]]:
    for group, own in groupby(parts, itemgetter(0)):
        yield group, reduce(joined, map(itemgetter(1), own))


def _sweeps(
    derivatives: RowDerivatives, span: slice, coupling: RowCoupling
) -> Iterator[tuple[int, Coupling]]:
    raw = derivatives.raw
    doublings = max(_OWN // raw.varying, 1).bit_length() - 1 if raw.varying else 0
    length = 2**doublings
    coupling, rows, bounds = _in_sequence(derivatives, span, coupling, length)
    for _ in range(doublings):
        coupling = doubled(coupling)
    varying = [k for k, r in enumerate(raw.regressions) if not r.regression.constant]
    counts = [len(raw.regressions[k].regression.labels) for k in varying]
    for group, (begin, end) in bounds.items():
        actives = [raw.groups[group][1][k] for k in varying]
        width = sum(n * len(a.columns) for n, a in zip(counts, actives, strict=True))
        most = max(_WIDE // max(width, 1), width) * max(lanes(), 1) // length + 1
        for steps in _divided(begin // length, end // length, most):
            own = rows[steps.start * length : steps.stop * length]
            yield group, sweep(coupling.part(steps), [a.matrix(own) for a in actives], counts)


def _in_sequence(
    derivatives: RowDerivatives, span: slice, coupling: RowCoupling, length: int
) -> tuple[RowCoupling, np.ndarray, dict[int, tuple[int, int]]]:
    """Puts each initial law before its track, and fills each group to a multiple of `length`.

    It returns the steps, the table's row for each, and where each group's begin and end.
    """
    raw, series = derivatives.raw, derivatives.raw.series
    parts, rows = [coupling], np.arange(span.start, span.stop)
    # Steps are sorted by the row that they go before, and then by their order of arrival here.
    places, sources = [2 * rows + 1], [rows]
    tracks = slice(*np.searchsorted(series.starts, [span.start, span.stop]))
    if series.window is not None and tracks.stop > tracks.start:
        window_rows, laps = derivatives.laws(series.window, tracks)
        parts += laps
        places += [np.repeat(2 * series.starts[tracks], len(series.window.rows))] * 2
        sources += [window_rows] * 2
    order = np.argsort(np.concatenate(places), kind="stable")
    rows = np.concatenate(sources)[order]

    groups = np.searchsorted(raw.first_rows, rows, side="right") - 1
    ends = np.append(np.flatnonzero(np.diff(groups)) + 1, len(rows))
    spare = -np.diff(ends, prepend=0) % length
    bounds = pairwise([0, *(ends + np.cumsum(spare)).tolist()])
    by_group = dict(zip(groups[ends - 1].tolist(), bounds, strict=True))
    if len(parts) == 1 and not spare.any():
        return coupling, rows, by_group
    gaps = np.repeat(ends, spare)
    coupling = arranged(parts, np.insert(order, gaps, -1))
    return coupling, np.insert(rows, gaps, rows[gaps - 1]), by_group


def _blocks(rows: int, most: int) -> list[slice]:
    """Of about equal length: one, or an even number, which two threads share evenly."""
    count = 1 if rows <= CHUNK else -(-rows // (2 * most)) * 2
    step = -(-rows // (count * _OWN)) * _OWN
    return [slice(begin, min(begin + step, rows)) for begin in range(0, rows, step)]


def _divided(begin: int, end: int, most: int) -> list[slice]:
    parts = -(-(end - begin) // most)
    cuts = begin + np.arange(parts + 1) * (end - begin) // parts
    return [slice(*ends) for ends in pairwise(cuts.tolist())]
