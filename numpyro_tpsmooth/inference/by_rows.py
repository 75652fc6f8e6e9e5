"""The Hessian of a user's model from a few directions, where its rows keep to themselves.

In most models, row t of the chains and of the observed sites depends only on row t of the
predictors and on a few other sites. Moving one predictor in all rows at once then gives every
row's own derivative, and dense products with the designs do the rest. Only a track's opening
rows, on which its initial law may depend, are moved one at a time. None of this is assumed: the
caller checks the result against a product with the true Hessian.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.markov.forward_backward import Chain, Smoothing
from numpyro_tpsmooth.markov.louis import Coupling, likelihood_coupling, linear_recursion
from numpyro_tpsmooth.markov.tangents import Arrays, ratio, resolved, rows_of, step_slopes
from numpyro_tpsmooth.primitives.predictors import Predictor
from numpyro_tpsmooth.threads import in_parallel

_ENTRIES = 2**17
"""In a piece of rows by coefficients by states."""

Passes = Mapping[str, tuple[Chain, Smoothing]]


class Response(NamedTuple):
    """To one direction in the vector and the predictors."""

    changes: Mapping[str, Arrays]
    """Of each chain."""
    bend: np.ndarray
    """The change of the gradient, with the slopes in the chains' arrays held.

    That is the gradient in the vector if one of `others` moved, and else in the predictors.
    """


class _Run(NamedTuple):
    """Some adjacent columns of one predictor's design, whose coefficients are adjacent too."""

    call: int
    columns: slice
    where: slice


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
        return np.setdiff1d(np.arange(self.size), self._own)

    @cached_property
    def count(self) -> int:
        return sum(len(predictor.positions) for predictor in self.predictors)

    @property
    def direction_count(self) -> int:
        return len(self.others) + self.count * (self.opening + 1)

    def direction(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Each of `others`, then each predictor in all rows, then at each place of the opening."""
        vector, eta = np.zeros(self.size), np.zeros((self.count, len(self.first)))
        place, k = divmod(number - len(self.others) - self.count, self.count)
        if number < len(self.others):
            vector[self.others[number]] = 1
        else:
            eta[k] = 1 if place < 0 else self._places == place
        return vector, eta

    def hessian(self, passes: Passes, responses: Iterable[Response]) -> np.ndarray:
        """From the response to each direction. Until the end, coefficients are in `_order`."""
        rows, count, own = len(self.first), self.count, len(self._own)
        inputs, opened = count + len(self.others), self._places < self.opening
        half, within = np.zeros((self.size, self.size)), np.zeros((count, count, rows))
        bends = np.zeros((opened.sum(), count, count * self.opening))
        jacobians = {name: self._blank(chain) for name, (chain, _) in passes.items()}
        openings = {n: np.zeros((*c.initial.shape, bends.shape[2])) for n, (c, _) in passes.items()}
        for number, (changes, bend) in enumerate(responses):
            if number >= inputs:
                bends[..., number - inputs] = bend[:, opened].T
                for name, change in changes.items():
                    openings[name][..., number - inputs] = change.initial
                continue
            k = (number + count) % inputs
            if k < count:
                within[k] = np.where(opened, 0.0, bend)
            else:
                half[own + number] = bend[self._order]
            for name, change in changes.items():
                jacobians[name].gamma[k], jacobians[name].log_probs[k] = change[1:]
                if k >= count:
                    jacobians[name].initial[..., own + number] = change.initial
        half[own:, own:] /= 2
        self._add_openings(half, bends, [(jacobians[n].initial, openings[n]) for n in passes])

        sweeps = [_Sweep(*resolved(*passes[name]), jacobians[name], count) for name in passes]
        carry = np.vstack([np.zeros((0, self.size))] + [sweep.memories[0] for sweep in sweeps])
        # With fewer rows than coefficients, adding up the shares would cost more than making them.
        step = max(_ENTRIES // (self.size * max(len(carry), 1)), self.size)
        pieces = [slice(begin, min(begin + step, rows)) for begin in range(0, rows, step)]
        for share, end in in_parallel(partial(self._share, within, sweeps), pieces):
            half += share[:, : self.size] + share[:, self.size :] @ carry
            carry = end[:, : self.size] + end[:, self.size :] @ carry
        back = np.argsort(self._order)
        return (half + half.T + sum(sweep.initial_term for sweep in sweeps))[np.ix_(back, back)]

    def _share(
        self, within: np.ndarray, sweeps: list["_Sweep"], piece: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """A piece's share of half the Hessian, and the memory that it hands on.

        Both are linear in the memory that it is handed. The columns after the vector's hold that
        dependence, so that no piece waits for another.
        """
        count, own, designs = self.count, len(self._own), self._designs(piece)
        memory = sum(len(sweep.memories[0]) for sweep in sweeps)
        share = np.zeros((self.size, self.size + memory))
        rows, start = piece.stop - piece.start, np.eye(memory, share.shape[1], self.size)
        within = within[..., piece].copy()
        mixed = np.zeros((count, len(self.others), rows))
        incomings, passes = [np.zeros((rows, 0, count + len(self.others)))], []
        for sweep in sweeps:
            coupling = sweep.coupling(piece)
            inputs = self._spread(designs, coupling.outgoing, share.shape[1])
            mine, start = np.split(start, [inputs.shape[1]])
            passes.append(sweep.passed(piece, coupling.passage, inputs, mine))
            incomings.append(coupling.incoming)
            within += coupling.within_varying[:, :count]
            mixed += coupling.within_varying[:, count:]
            share[own:, own : self.size] += coupling.within_constant / 2
        none = np.zeros((rows + 1, 0, share.shape[1]))
        passed = passes[0] if len(passes) == 1 else np.concatenate([none, *passes], axis=1)
        incoming = np.concatenate(incomings, axis=1)

        share[own:] += _gram(incoming[..., count:], passed[:-1])
        for k, runs in enumerate(self._runs):
            right = np.einsum("tm,tmp->tp", np.ascontiguousarray(incoming[..., k]), passed[:-1])
            right[:, own : self.size] += mixed[k].T
            for other in range(k + 1):
                weights = within[k, other] / (2 if other == k else 1)
                for call, columns, where in self._runs[other]:
                    right[:, where] += np.einsum("t,tp->tp", weights, designs[call][:, columns])
            for call, columns, where in runs:
                share[where] += designs[call][:, columns].T @ right
        return share, passed[-1].copy()

    def _add_openings(
        self, half: np.ndarray, bends: np.ndarray, initials: list[tuple[np.ndarray, np.ndarray]]
    ) -> None:
        """A track's opening rows all pair with each other, and move its initial law.

        Each of `initials` is a derivative in the vector, to add to, and that in the opening rows.
        """
        if not self.opening:
            return
        opened = np.flatnonzero(self._places < self.opening)
        starts = np.flatnonzero(self.first[opened])
        lengths, width = np.diff(starts, append=len(opened)), bends.shape[2]
        step = max(_ENTRIES // (self.size * width), 1)
        for begin in range(0, len(starts), step):
            tracks = slice(begin, begin + step)
            there = np.arange(self.opening) < lengths[tracks, None]
            index = np.where(there, starts[tracks, None] + np.arange(self.opening), 0).ravel()
            each = there.reshape(-1, 1, 1) * np.eye(self.count, self.count + len(self.others))
            design = self._spread(self._designs(opened[index]), each, self.size)
            design = design.reshape(-1, width, self.size)
            half += _gram(design, bends[index].reshape(-1, width, width) @ design) / 2
            for jacobian, changes in initials:
                laws = changes[:, tracks]  # One law for all is taken to follow the first track.
                jacobian[:, tracks] += np.einsum("jmk,mkp->jmp", laws, design[: laws.shape[1]])

    def _spread(
        self,
        designs: list[np.ndarray],
        weights: Float[np.ndarray, "rows lines inputs"],
        width: int,
    ) -> Float[np.ndarray, "rows lines width"]:
        """From derivatives in a row's predictors and in `others` to those in the vector."""
        result = np.zeros((*weights.shape[:2], width))
        result[..., len(self._own) : self.size] = weights[..., self.count :]
        for k, runs in enumerate(self._runs):
            for call, columns, where in runs:
                part = np.einsum("tm,tp->tmp", weights[..., k], designs[call][:, columns])
                result[..., where] += part
        return result

    def _designs(self, rows: slice | np.ndarray) -> list[np.ndarray]:
        return [
            np.hstack([term.matrix.take(rows).dense() for term in design.terms])
            for design, _ in self.predictors
        ]

    def _blank(self, chain: Chain) -> Arrays:
        """Derivatives: of the initial laws in the vector, and of each row in its few inputs."""
        inputs = self.count + len(self.others)
        by_row = (np.zeros((inputs, *array.shape)) for array in (chain.gamma, chain.log_probs))
        return Arrays(np.zeros((*chain.initial.shape, self.size)), *by_row)

    @cached_property
    def _places(self) -> np.ndarray:
        return places_in_track(self.first)

    @cached_property
    def _own(self) -> np.ndarray:
        """The predictors' entries of the vector, one predictor after another."""
        own = np.concatenate([predictor.positions.ravel() for predictor in self.predictors])
        return own[np.sort(np.unique(own, return_index=True)[1])]

    @cached_property
    def _order(self) -> np.ndarray:
        """In this order a predictor's coefficients are adjacent, but for those that it shares."""
        return np.concatenate([self._own, self.others])

    @cached_property
    def _runs(self) -> list[list[_Run]]:
        """For each predictor. Slices are far quicker than lists of positions."""
        result = []
        for call, predictor in enumerate(self.predictors):
            for where in np.argsort(self._order)[predictor.positions]:
                cuts = [0, *np.flatnonzero(np.diff(where) != 1) + 1, len(where)]
                result.append(
                    [
                        _Run(call, slice(a, b), slice(where[a], where[a] + b - a))
                        for a, b in pairwise(cuts)
                    ]
                )
        return result


class _Sweep:
    """The recursion's own share of the Hessian, by `markov.louis`, a piece of rows at a time."""

    def __init__(self, chain: Chain, smoothing: Smoothing, jacobian: Arrays, count: int) -> None:
        self.chain, self.smoothing, self.jacobian, self.count = chain, smoothing, jacobian, count
        self.starts = np.flatnonzero(chain.first)
        scores = ratio(jacobian.initial, chain.initial[..., None])
        scores = np.broadcast_to(scores, (len(scores), len(self.starts), scores.shape[-1]))
        means = np.einsum("jm,jmp->mp", smoothing.smoothed[:, self.starts], scores)
        self.initial_term = -means.T @ means
        self.memories = (scores[:-1] - scores[-1:]).swapaxes(0, 1)

    def coupling(self, piece: slice) -> Coupling:
        first = self.chain.first[piece]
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
        return likelihood_coupling(pairs, scores, curvature, self.count)

    def passed(
        self, piece: slice, passage: np.ndarray, inputs: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        """The memory before each row and after the last. A new track brings its own."""
        new = slice(*np.searchsorted(self.starts, [piece.start, piece.stop], side="right"))
        last, passage = self.starts[new] - piece.start - 1, passage.copy()
        passage[last], inputs[last, :, : self.memories.shape[2]] = 0, self.memories[new]
        return linear_recursion(passage, inputs, start)


def places_in_track(first: np.ndarray) -> np.ndarray:
    return np.arange(len(first)) - np.flatnonzero(first)[np.cumsum(first) - 1]


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum over the first two axes of the outer products along the last."""
    lines = left.shape[0] * left.shape[1]
    return left.reshape(lines, left.shape[2]).T @ right.reshape(lines, right.shape[2])
