"""Assembles the Hessian from the rows' couplings, in one pass over the rows.

Threads take blocks of rows. In each piece of a block, the initial distributions' steps are put
before their tracks, neighbours are merged, and `chain_rule` takes the steps to the model's columns.
All the steps of a group of tracks are then merged into one. See "Merging steps" in docs/hessian.md.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import chain, groupby, pairwise
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.hessian.chain_rule import in_columns
from numpyro_tpsmooth.hessian.coupling import Coupling, RowCoupling, arranged, doubled, joined
from numpyro_tpsmooth.hessian.model_matrix import ModelMatrix
from numpyro_tpsmooth.runtime.arrays import spans
from numpyro_tpsmooth.runtime.chunks import CHUNK
from numpyro_tpsmooth.runtime.threads import in_parallel

_OWN = 32
"""Rows are merged until a step has this many predictors. That is cheap while they are few, and
leaves fewer steps to merge in the model's many columns."""
_NARROW = 2**20
"""Entries in the largest array of a piece's derivatives."""
_WIDE = 2**20
"""Entries in an array of rows by columns that stays in the processor's cache."""


class Group(NamedTuple):
    """A run of whole tracks, with the columns that it touches."""

    first_row: int
    width: int
    """The columns of all the varying predictors."""
    matrices: Callable[[np.ndarray], list[ModelMatrix]]
    """At some rows, one for each regression."""


class InitialSteps(NamedTuple):
    """The steps that make some tracks' initial laws."""

    first_rows: np.ndarray
    rows: np.ndarray
    """For each step of a coupling, the row whose predictors it takes. Tracks have equally many."""
    couplings: Sequence[RowCoupling]


class Piece(NamedTuple):
    """The couplings of some adjacent rows."""

    span: slice
    coupling: RowCoupling
    initial: InitialSteps | None
    """Of the tracks that begin in the span."""


@dataclass(frozen=True, eq=False)
class Assembly:
    """All that the Hessian needs to know of a table's model matrices."""

    rows: int
    counts: Sequence[int]
    """How many varying predictors share each regression's matrix."""
    groups: Sequence[Group]

    def hessians(
        self, pieces: Callable[[slice], Iterable[Piece]], step: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each group's, in each varying predictor's columns and then in the constant predictors.

        `pieces` covers a block of rows, about `step` at a time.
        """
        return self.summed(lambda x: chain.from_iterable(map(self._parts, pieces(x))), step)

    def summed(
        self, parts: Callable[[slice], Iterator[tuple[int, Coupling]]], step: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Likewise, from a block's couplings in the columns, in order and each with its group."""
        blocks = _blocks(self.rows, max(step, CHUNK))
        by_block = in_parallel(lambda block: list(_by_group(parts(block))), blocks)
        for group, whole in _by_group(chain.from_iterable(by_block)):
            yield group, whole.half + whole.half.T

    def group_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._first_rows, rows, side="right") - 1

    def merged(self, group: int, coupling: RowCoupling, rows: np.ndarray) -> Coupling:
        """Some of a group's steps as one. Each step has equally many of the rows."""
        (_, width, matrices), steps = self.groups[group], len(coupling.within)
        length = len(rows) // steps
        most = max(_WIDE // max(width, 1), width) // length + 1
        count = -(-steps // most)
        cuts = (np.arange(count + 1) * steps // count).tolist()
        parts = (
            in_columns(
                coupling.part(slice(a, b)), matrices(rows[a * length : b * length]), self.counts
            )
            for a, b in pairwise(cuts)
        )
        return reduce(joined, parts)

    def _parts(self, piece: Piece) -> Iterator[tuple[int, Coupling]]:
        doublings = max(_OWN // sum(self.counts), 1).bit_length() - 1 if self.counts else 0
        length = 2**doublings
        coupling, rows, bounds = self._in_sequence(piece, length)
        for _ in range(doublings):
            coupling = doubled(coupling)
        for group, (begin, end) in bounds.items():
            steps = coupling.part(slice(begin // length, end // length))
            yield group, self.merged(group, steps, rows[begin:end])

    def _in_sequence(
        self, piece: Piece, length: int
    ) -> tuple[RowCoupling, np.ndarray, dict[int, tuple[int, int]]]:
        """Puts each initial law before its track, and fills each group to a multiple of `length`.

        It returns the steps, the table's row for each, and where each group's begin and end.
        """
        parts, rows = [piece.coupling], np.arange(piece.span.start, piece.span.stop)
        # Steps are sorted by the row that they go before, and then by their order of arrival here.
        places, sources = [2 * rows + 1], [rows]
        if piece.initial is not None:
            first_rows, taken, couplings = piece.initial
            parts += couplings
            places += [np.repeat(2 * first_rows, len(taken) // len(first_rows))] * len(couplings)
            sources += [taken] * len(couplings)
        order = np.argsort(np.concatenate(places), kind="stable")
        rows = np.concatenate(sources)[order]

        groups = self.group_of(rows)
        ends = np.append(np.flatnonzero(np.diff(groups)) + 1, len(rows))
        spare = -np.diff(ends, prepend=0) % length
        bounds = pairwise([0, *(ends + np.cumsum(spare)).tolist()])
        by_group = dict(zip(groups[ends - 1].tolist(), bounds, strict=True))
        if len(parts) == 1 and not spare.any():
            return piece.coupling, rows, by_group
        gaps = np.repeat(ends, spare)
        coupling = arranged(parts, np.insert(order, gaps, -1))
        return coupling, np.insert(rows, gaps, rows[gaps - 1]), by_group

    @cached_property
    def _first_rows(self) -> np.ndarray:
        return np.array([group.first_row for group in self.groups])


def piece_rows(entries: int) -> int:
    """The rows in a piece, if its largest array has so many entries for each."""
    return int(np.clip(_NARROW // entries // _OWN * _OWN, _OWN, 8 * CHUNK))


def _blocks(rows: int, most: int) -> list[slice]:
    """Of about equal length: one, or an even number, which two threads share evenly."""
    count = 1 if rows <= CHUNK else -(-rows // (2 * most)) * 2
    return spans(0, rows, -(-rows // (count * _OWN)) * _OWN)


def _by_group(parts: Iterator[tuple[int, Coupling]]) -> Iterator[tuple[int, Coupling]]:
    for group, own in groupby(parts, itemgetter(0)):
        yield group, reduce(joined, map(itemgetter(1), own))
