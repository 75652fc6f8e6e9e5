"""The Hessian of a user's model from a few directions, where its rows keep to themselves.

In most models, row t of the chains and of the observed sites depends only on row t of the
predictors and on a few other sites. Moving one predictor in all rows at once then gives every
row's own derivative, and dense products with the designs do the rest. Only a track's opening
rows, on which its initial law may depend, are moved one at a time. None of this is assumed: the
caller checks the result against a product with the true Hessian.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.markov.forward_backward import Chain, Smoothing
from numpyro_tpsmooth.markov.louis import likelihood_coupling, linear_recursion
from numpyro_tpsmooth.markov.tangents import Arrays, ratio, resolved, rows_of, step_slopes
from numpyro_tpsmooth.primitives.predictors import Predictor

_ENTRIES = 2**19
"""In a piece of rows by coefficients by predictors or states."""

Passes = Mapping[str, tuple[Chain, Smoothing]]


class Response(NamedTuple):
    """To one direction in the inputs: the vector, followed by an offset for every predictor."""

    changes: Mapping[str, Arrays]
    """Of each chain."""
    bend: np.ndarray
    """The change of the gradient in the inputs, with the slopes in the chains' arrays held."""


@dataclass(frozen=True, eq=False)
class RowStructure:
    predictors: tuple[Predictor, ...]
    size: int
    """Of the vector."""
    first: np.ndarray
    opening: int
    """How many of a track's rows its initial law depends on."""

    @cached_property
    def others(self) -> np.ndarray:
        """The entries of the vector that belong to no predictor."""
        own = np.concatenate([predictor.positions.ravel() for predictor in self.predictors])
        return np.setdiff1d(np.arange(self.size), own)

    @cached_property
    def count(self) -> int:
        return sum(len(predictor.positions) for predictor in self.predictors)

    @property
    def direction_count(self) -> int:
        return len(self.others) + self.count * (self.opening + 1)

    def directions(self) -> Iterator[np.ndarray]:
        length = self.size + self.count * len(self.first)
        for entry in self.others:
            yield np.eye(1, length, entry)[0]
        for place, k in np.ndindex(self.opening + 1, self.count):
            offsets = np.zeros((self.count, len(self.first)))
            offsets[k] = self._places == place
            yield np.concatenate([np.zeros(self.size), offsets.ravel()])

    def hessian(self, passes: Passes, responses: Iterator[Response]) -> np.ndarray:
        """From the response to each of `directions`."""
        rows, count, others = len(self.first), self.count, self.others
        hessian = np.zeros((self.size, self.size))
        jacobians = {name: self._blank(chain) for name, (chain, _) in passes.items()}
        columns = np.zeros((self.size, len(others)))
        for g, entry in enumerate(others):
            changes, bend = next(responses)
            columns[:, g] = bend[: self.size]
            for name, change in changes.items():
                jacobians[name].initial[..., entry] = change.initial
                jacobians[name].gamma[count + g] = change.gamma
                jacobians[name].log_probs[count + g] = change.log_probs

        for place in range(self.opening + 1):
            some = [next(responses) for _ in range(count)]
            bends = np.stack([r.bend[self.size :].reshape(count, rows).T for r in some], axis=-1)
            if place == self.opening:
                within = bends * (self._places == place)[:, None, None]
            else:
                self._add_opening(hessian, jacobians, place, some, bends)
            for k, (changes, _) in enumerate(some):
                for name, change in changes.items():
                    jacobians[name].gamma[k] += change.gamma
                    jacobians[name].log_probs[k] += change.log_probs

        hessian[:, others] = columns
        hessian[others] = columns.T
        half = hessian / 2
        states = max([len(chain.initial) for chain, _ in passes.values()], default=1)
        step = max(_ENTRIES // (self.size * max(count, states)) // 16, 4) * 16
        sweeps = [_Sweep(*resolved(*passes[name]), jacobians[name], others) for name in passes]
        for begin in range(0, rows, step):
            piece = slice(begin, min(begin + step, rows))
            design = self._design(piece)
            right = within[piece] / 2 @ design
            for sweep in sweeps:
                right += sweep.advance(half, piece, design)
            half += _gram(design, right)
        return half + half.T + sum(sweep.initial_term for sweep in sweeps)

    def _add_opening(
        self,
        hessian: np.ndarray,
        jacobians: dict[str, Arrays],
        place: int,
        responses: list[Response],
        bends: np.ndarray,
    ) -> None:
        """For the row at one place in each track, which pairs with all its opening rows."""
        moved = np.flatnonzero(self._places == place)
        tracks, design = np.cumsum(self.first)[moved] - 1, self._design(moved)
        for other in range(self.opening):
            rows = np.minimum(moved + other - place, len(self.first) - 1)
            there = (self._places[rows] == other) & (rows == moved + other - place)
            hessian += _gram(self._design(rows), (bends[rows] * there[:, None, None]) @ design)
        for name, jacobian in jacobians.items():
            changes = np.stack([response.changes[name].initial for response in responses], axis=-1)
            laws = tracks < changes.shape[1]  # One law for all is taken to follow the first track.
            effect = np.einsum("jmk,mkp->jmp", changes[:, tracks[laws]], design[laws])
            jacobian.initial[:, tracks[laws]] += effect

    @cached_property
    def _places(self) -> np.ndarray:
        return np.minimum(places_in_track(self.first), self.opening)

    def _blank(self, chain: Chain) -> Arrays:
        """Derivatives: of the initial laws in the vector, and of each row in its few inputs."""
        inputs = self.count + len(self.others)
        by_row = (np.zeros((inputs, *array.shape)) for array in (chain.gamma, chain.log_probs))
        return Arrays(np.zeros((*chain.initial.shape, self.size)), *by_row)

    def _design(self, rows: slice | np.ndarray) -> Float[np.ndarray, "rows predictors size"]:
        result, k = np.zeros((len(self.first[rows]), self.count, self.size)), 0
        for design, positions in self.predictors if len(result) else ():
            for term in design.terms:
                matrix = term.matrix.take(rows).dense()
                for own, where in enumerate(positions[:, term.columns], k):
                    # A term's coefficients are nearly always adjacent, and slices are far quicker.
                    adjacent = (np.diff(where) == 1).all()
                    result[:, own, slice(where[0], where[-1] + 1) if adjacent else where] = matrix
            k += len(positions)
        return result


class _Sweep:
    """The recursion's own share of the Hessian, by `markov.louis`, a piece of rows at a time."""

    def __init__(
        self, chain: Chain, smoothing: Smoothing, jacobian: Arrays, others: np.ndarray
    ) -> None:
        self.chain, self.smoothing, self.jacobian, self.others = chain, smoothing, jacobian, others
        self.starts = np.flatnonzero(chain.first)
        scores = ratio(jacobian.initial, chain.initial[..., None])
        scores = np.broadcast_to(scores, (len(scores), len(self.starts), scores.shape[-1]))
        means = np.einsum("jm,jmp->mp", smoothing.smoothed[:, self.starts], scores)
        self.initial_term = -means.T @ means
        self.memories = (scores[:-1] - scores[-1:]).swapaxes(0, 1)
        self.carry = self.memories[0]

    def advance(self, half: np.ndarray, piece: slice, design: np.ndarray) -> np.ndarray:
        """Adds the other sites' rows to `half`. The predictors' are `design` times the result."""
        count, others, first = design.shape[1], self.others, self.chain.first[piece]

        def spread(weights: np.ndarray) -> np.ndarray:
            result = np.ascontiguousarray(weights[..., :count]) @ design
            result[..., others] = weights[..., count:]
            return result

        smoothed, gamma = self.smoothing.smoothed[:, piece], rows_of(self.chain.gamma, piece)
        pairs = step_slopes(self.chain, self.smoothing, piece) * gamma
        # No step leads into a first row, so the state is paired with itself there.
        pairs[..., first] = np.eye(len(pairs))[..., None] * smoothed[:, first]
        moves = self.jacobian.gamma
        moves = ratio(moves if moves.shape[-1] == 1 else moves[..., piece], gamma)
        moves = np.where(first, 0.0, moves)
        scores = moves + np.where(smoothed > 0, self.jacobian.log_probs[..., piece], 0.0)[:, None]
        # The bends hold gamma's second derivatives. This turns them into those of its log.
        curvature = -np.einsum("kijt,lijt->klt", moves * pairs, moves)
        coupling = likelihood_coupling(pairs, scores, curvature, count)

        inputs, passage = spread(coupling.outgoing), coupling.passage.copy()
        new = slice(*np.searchsorted(self.starts, [piece.start, piece.stop], side="right"))
        last = self.starts[new] - piece.start - 1
        passage[last], inputs[last] = 0, self.memories[new]
        passed = linear_recursion(passage, inputs, self.carry)
        self.carry, passed = passed[-1], passed[:-1]

        half[others] += _gram(coupling.incoming[..., count:], passed)
        half[np.ix_(others, others)] += coupling.within_constant / 2
        within = coupling.within_varying.transpose(2, 0, 1).copy()
        within[..., :count] /= 2
        return spread(within) + coupling.incoming[..., :count].swapaxes(1, 2) @ passed


def places_in_track(first: np.ndarray) -> np.ndarray:
    return np.arange(len(first)) - np.flatnonzero(first)[np.cumsum(first) - 1]


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum over the first two axes of the outer products along the last."""
    lines = left.shape[0] * left.shape[1]
    return left.reshape(lines, left.shape[2]).T @ right.reshape(lines, right.shape[2])
