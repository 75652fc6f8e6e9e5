"""exp(Q * gap) for many gaps and one Q, as a mixture of the powers of one matrix.

If no state is left at a rate above mu, then P = I + Q / mu is a transition matrix, and exp(Q t) is
the mean of P^k for a Poisson k with mean mu t (Jensen's method, or uniformisation). The powers and
their derivatives are taken once. All rows then follow from one matrix product, which again adds
only non-negative numbers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.markov.links import Matrices, Predictors
from numpyro_tpsmooth.runtime.arrays import spans

_FEWEST_ROWS = 200
"""For each distinct Q, on average. With fewer, taking its powers costs more than it saves."""
_MOST_JUMPS = 100
"""Of mu times a gap. The series grows with that, and squaring only with its logarithm."""
_MOST_ENTRIES = 2**15
"""In the derivatives of one power."""
_PIECE = 2**16
"""Numbers held for some rows at once."""


@dataclass(frozen=True)
class SameRates:
    """Some rows that have one Q."""

    changes: Float[np.ndarray, "predictors states states"]
    """Of P with each log rate. They add up to P - I."""
    jumps: Float[np.ndarray, " rows"]
    """Mu times each gap, in rising order, so that short gaps share a short series."""

    def matrices(self) -> Matrices:
        gamma = np.concatenate([x for _, x in self._mixed(self._powers)], axis=-1)
        return gamma / gamma.sum(axis=1, keepdims=True)

    def gradient(self, adjoint: Matrices) -> Predictors:
        """In the log rates, of the matrices' entries weighted by `adjoint`."""
        return self._weighted(self._first, adjoint)

    def second_order(self, adjoint: Matrices) -> tuple[np.ndarray, np.ndarray]:
        """The first derivatives, and the sum of the second ones weighted by `adjoint`."""
        terms = self._first[:, :, None] @ self.changes
        # By the product rule, with the two rates in one of their orders.
        half = self._weighted(self._accumulated(terms), adjoint)
        changes = np.concatenate([x for _, x in self._mixed(self._first)], axis=-1)
        own = np.eye(len(half))[..., None] * np.einsum("kijt,ijt->kt", changes, adjoint)
        return changes, half + half.swapaxes(0, 1) + own

    @cached_property
    def _step(self) -> np.ndarray:
        return np.maximum(np.eye(self.changes.shape[1]) + self.changes.sum(axis=0), 0.0)

    @cached_property
    def _powers(self) -> Float[np.ndarray, "terms states states"]:
        count, powers = self._terms(self.jumps[-1]), np.eye(len(self._step))[None]
        while len(powers) < count:
            powers = np.concatenate([powers, powers @ (powers[-1] @ self._step)])
        return powers[:count]

    @cached_property
    def _first(self) -> Float[np.ndarray, "terms predictors states states"]:
        return self._accumulated(self._powers[:, None] @ self.changes)

    def _terms(self, jumps: float) -> int:
        """Enough to leave out less than 1e-16, after a path through all the states."""
        return int(jumps + 9 * jumps**0.5) + 12 + len(self._step)

    def _accumulated(self, terms: np.ndarray) -> np.ndarray:
        """The solution of x[k + 1] = x[k] P + terms[k], from zero."""
        flat = terms.reshape(len(terms), -1, len(self._step))
        result = np.zeros(flat.shape)
        for k in range(len(terms) - 1):
            result[k + 1] = result[k] @ self._step + flat[k]
        return result.reshape(terms.shape)

    def _weighted(self, terms: np.ndarray, adjoint: Matrices) -> np.ndarray:
        parts = (np.einsum("...ijt,ijt->...t", x, adjoint[..., at]) for at, x in self._mixed(terms))
        return np.concatenate(list(parts), axis=-1)

    def _mixed(self, terms: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """For some rows at a time, the Poisson mean over the first axis, with the rows last."""
        flat = terms.reshape(len(terms), -1).T
        for rows in spans(0, len(self.jumps), max(_PIECE // max(flat.shape), 64)):
            jumps = self.jumps[rows]
            count = self._terms(jumps[-1])
            weights = np.vstack([np.exp(-jumps), jumps / np.arange(1, count)[:, None]]).cumprod(0)
            yield rows, (flat[:, :count] @ weights).reshape(*terms.shape[1:], len(jumps))


def with_same_rates(
    states: int, pairs: tuple[tuple[int, int], ...], eta: Predictors, gaps: np.ndarray, order: int
) -> Iterator[tuple[np.ndarray, SameRates]]:
    """Sets of rows on which this way is the quicker, for derivatives up to an `order`."""
    if len(gaps) < _FEWEST_ROWS or not pairs or len(pairs) ** order * states**2 > _MOST_ENTRIES:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        keys = np.einsum("k,kt->t", np.sqrt(np.arange(len(eta)) + np.pi), eta)
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) * _FEWEST_ROWS > len(gaps) or not (eta == eta[:, first[codes]]).all():
            return
        distinct = np.exp(eta[:, first].T, dtype=float)
    for code, rates in enumerate(distinct):
        changes = np.zeros((len(pairs), states, states))
        for k, (i, j) in enumerate(pairs):
            changes[k, i, j], changes[k, i, i] = rates[k], -rates[k]
        fastest = -changes.sum(axis=0).min()
        if 1e-100 < fastest < 1e100:
            rows = np.flatnonzero((codes == code) & (fastest * gaps <= _MOST_JUMPS))
            rows = rows[np.argsort(gaps[rows])]
            if len(rows):
                yield rows, SameRates(changes / fastest, fastest * gaps[rows])
