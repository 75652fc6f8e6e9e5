"""From linear predictors to transition matrices, with the derivatives that the Hessian needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.arrays import Array, namespace

Predictors = Float[Array, "predictors #rows"]
Matrices = Float[Array, "states states #rows"]


class TransitionLink(Protocol):
    """`gaps` is the time since the row before, or None in discrete time."""

    def matrices(self, eta: Predictors, gaps: Array | None) -> Matrices:
        """The transition matrices, in NumPy or JAX."""

    def gradient(
        self, eta: Predictors, gaps: Array | None, gamma: Matrices, slope: Matrices
    ) -> Predictors:
        """The derivative in eta of whatever has the derivative `slope` in gamma."""

    def derivatives(
        self, eta: Predictors, gaps: Array | None, gamma: Matrices, weights: Matrices
    ) -> tuple[
        Float[Array, "predictors states states rows"], Float[Array, "predictors predictors rows"]
    ]:
        """First derivatives of log gamma, and the weighted sum of its second derivatives.

        Both are finite where gamma is zero.
        """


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
    """Each row of the matrix is a softmax with the diagonal as reference."""

    states: int
    pairs: tuple[tuple[int, int], ...]
    """The entry that each predictor governs. Other off-diagonal entries are zero."""

    def matrices(self, eta: Predictors, gaps: Array | None = None) -> Matrices:
        xp = namespace(eta)
        zero = xp.zeros(eta.shape[1:], eta.dtype)
        rows = []
        for i in range(self.states):
            logits = {j: eta[k] for k, (origin, j) in enumerate(self.pairs) if origin == i}
            top = zero
            for logit in logits.values():
                top = xp.maximum(top, logit)
            odds = {j: xp.exp(logit - top) for j, logit in {**logits, i: zero}.items()}
            total = sum(odds.values())
            rows.append(
                xp.stack([odds[j] / total if j in odds else zero for j in range(self.states)])
            )
        return xp.stack(rows)

    def gradient(
        self, eta: Predictors, gaps: Array | None, gamma: Matrices, slope: Matrices
    ) -> Predictors:
        origin, target = self._entries
        counts = gamma * slope
        return counts[origin, target] - gamma[origin, target] * counts.sum(axis=1)[origin]

    def derivatives(
        self, eta: Predictors, gaps: Array | None, gamma: Matrices, weights: Matrices
    ) -> tuple[Array, Array]:
        origin, target = self._entries
        each = np.arange(len(self.pairs))
        probs = gamma[origin, target]
        scores = np.zeros((len(each), *weights.shape))
        scores[each, origin] = -probs[:, None]
        scores[each, origin, target] += 1
        expected = probs * weights.sum(axis=1)[origin]
        curvature = np.zeros((len(each), *expected.shape))
        left, right = np.nonzero(origin[:, None] == origin)
        curvature[left, right] = expected[left] * probs[right]
        curvature[each, each] -= expected
        return scores, curvature

    @property
    def _entries(self) -> np.ndarray:
        return np.array(self.pairs, dtype=int).reshape(-1, 2).T


@dataclass(frozen=True)
class FreeStart:
    """A matrix whose rows are all one softmax, with the first state as reference.

    That softmax is its stationary law, so an estimated initial law needs no code of its own.
    """

    states: int

    def matrices(self, eta: Predictors, gaps: Array | None = None) -> Matrices:
        xp = namespace(eta)
        row = self._softmax.matrices(eta)[0]
        return xp.broadcast_to(row, (self.states, *row.shape))

    def gradient(
        self, eta: Predictors, gaps: Array | None, gamma: Matrices, slope: Matrices
    ) -> Predictors:
        return self._softmax.gradient(eta, gaps, gamma, _into_first_row(slope))

    def derivatives(
        self, eta: Predictors, gaps: Array | None, gamma: Matrices, weights: Matrices
    ) -> tuple[Array, Array]:
        scores, curvature = self._softmax.derivatives(eta, gaps, gamma, _into_first_row(weights))
        return np.broadcast_to(scores[:, :1], scores.shape), curvature

    @property
    def _softmax(self) -> Softmax:
        return Softmax(self.states, tuple((0, j) for j in range(1, self.states)))


def _into_first_row(matrices: Matrices) -> Matrices:
    pooled = np.zeros_like(matrices)
    pooled[0] = matrices.sum(axis=0)
    return pooled
