"""From linear predictors to transition matrices, with the derivatives that the Hessian needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.runtime.arrays import Array, namespace

Predictors = Float[Array, "predictors #rows"]
Matrices = Float[Array, "states states #rows"]


class Block(NamedTuple):
    """Part of a symmetric matrix for each row, which is zero outside its blocks."""

    places: np.ndarray
    values: Float[np.ndarray, "places places rows"]


class Moments(NamedTuple):
    """Weighted sums, over a step's pairs of states, of gamma's derivatives divided by gamma."""

    by_origin: Float[np.ndarray, "predictors states rows"]
    """Of the first derivatives, for each state that the step leaves."""
    by_target: Float[np.ndarray, "predictors states rows"]
    second: list[Block]

    def placed(self, places: np.ndarray, count: int) -> "Moments":
        """Among `count` predictors. One whose place is negative is left out."""
        kept = places >= 0
        by_origin, by_target = np.zeros((2, count, *self.by_origin.shape[1:]))
        by_origin[places[kept]], by_target[places[kept]] = (
            self.by_origin[kept],
            self.by_target[kept],
        )
        blocks = [
            Block(places[own][kept[own]], values if kept.all() else values[kept[own]][:, kept[own]])
            for own, values in self.second
        ]
        return Moments(by_origin, np.asarray(by_target), blocks)


def off_diagonal(states: int) -> tuple[tuple[int, int], ...]:
    """All (from, to) pairs, row by row."""
    return tuple((i, j) for i in range(states) for j in range(states) if i != j)


def reachable(states: int, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
    """Entry (i, j) says whether some path of these transitions leads from i to j."""
    steps = np.eye(states)
    for pair in pairs:
        steps[pair] = 1
    return np.linalg.matrix_power(steps, states) > 0


@dataclass(frozen=True)
class Softmax:
    """Each row of the matrix is a softmax, by default with the diagonal as reference.

    Where some entries are fixed, it shares out what they leave.
    """

    states: int
    pairs: tuple[tuple[int, int], ...]
    """The entry that each predictor governs. Others are zero, unless fixed or a reference."""
    fixed: Mapping[tuple[int, int], float] = field(default_factory=dict)
    references: Mapping[int, int] = field(default_factory=dict)
    """For rows whose diagonal is fixed. A row that is fixed throughout has none."""

    def matrices(self, eta: Predictors) -> Matrices:
        xp = namespace(eta)
        zero = xp.zeros(eta.shape[1:], eta.dtype)
        rows, moves = [], list(zip(self.pairs, xp.unstack(eta), strict=True))
        for i, rest in enumerate(self._rest.tolist()):
            logits = {j: logit for (origin, j), logit in moves if origin == i}
            odds = dict(
                zip(
                    [*logits, self.references.get(i, i)],
                    _odds([*logits.values()], zero),
                    strict=True,
                )
            )
            total = sum(odds.values())
            row = {j: x / total if rest == 1 else rest * x / total for j, x in odds.items()}
            row |= {j: zero + value for (origin, j), value in self.fixed.items() if origin == i}
            rows.append(xp.stack([row.get(j, zero) for j in range(self.states)]))
        return xp.stack(rows)

    def gradient(self, gamma: Matrices, gamma_gradient: Matrices) -> Predictors:
        origin, target = self._entries
        counts = self._free(gamma * gamma_gradient)
        return counts[origin, target] - self._shares(gamma) * counts.sum(axis=1)[origin]

    def moments(self, gamma: Matrices, weights: Matrices) -> Moments:
        origin, target = self._entries
        each, probs, weights = np.arange(len(self.pairs)), self._shares(gamma), self._free(weights)
        by_target = weights[origin] * -probs[:, None]
        by_target[each, target] += weights[origin, target]
        totals, by_origin = by_target.sum(axis=1), np.zeros(by_target.shape)
        by_origin[each, origin] = totals
        blocks = []
        for own in (each[origin == i] for i in np.unique(origin)):
            half = totals[own, None] * (np.eye(len(own))[..., None] / 2 - probs[own])
            blocks.append(Block(own, np.asarray(half + half.swapaxes(0, 1))))
        return Moments(by_origin, np.asarray(by_target), blocks)

    @property
    def _entries(self) -> np.ndarray:
        return np.array(self.pairs, dtype=int).reshape(-1, 2).T

    @property
    def _given(self) -> np.ndarray:
        matrix = np.zeros((self.states, self.states))
        for pair, value in self.fixed.items():
            matrix[pair] = value
        return matrix

    @property
    def _rest(self) -> np.ndarray:
        return 1 - self._given.sum(axis=1)

    def _shares(self, gamma: Matrices) -> Predictors:
        """Each predictor's entry, as a share of what the fixed ones leave."""
        origin, target = self._entries
        probs = gamma[origin, target]
        return probs / self._rest[origin, None] if self._given.any() else probs

    def _free(self, counts: Matrices) -> Matrices:
        """A step with a fixed probability says nothing about the predictors."""
        return counts * (self._given == 0)[..., None] if self._given.any() else counts


def _odds(logits: list[Array], zero: Array) -> list[Array]:
    """Of some logits and then of their reference, scaled so that the largest is one."""
    xp = namespace(zero)
    if len(logits) == 1:
        rises = logits[0] > 0
        less = xp.exp(xp.where(rises, -logits[0], logits[0]))
        return [xp.where(rises, 1, less), xp.where(rises, less, 1)]
    top = reduce(xp.maximum, logits, zero)
    top = top if xp is np else jax.lax.stop_gradient(top)
    return [xp.exp(logit - top) for logit in (*logits, zero)]
