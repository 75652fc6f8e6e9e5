"""Second derivatives of the log-likelihood in the rows' linear predictors, by Louis's identity.

The Hessian couples every pair of rows, but only through the state between them. For s < t it is

    outgoing[s] . passage[s+1] ... passage[t-1] . incoming[t]

with N - 1 numbers passed along, as probabilities sum to one. `Coupling` holds those factors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_BLOCK = 16


class Coupling(NamedTuple):
    """Predictors that vary by row come first; the others are constant."""

    within_varying: Float[np.ndarray, "varying predictors rows"]
    within_constant: Float[np.ndarray, "constant constant"]
    """Summed over rows, as constant predictors need no more."""
    incoming: Float[np.ndarray, "rows memory predictors"]
    outgoing: Float[np.ndarray, "rows memory predictors"]
    passage: Float[np.ndarray, "rows memory memory"]

    def part(self, rows: slice) -> "Coupling":
        """Some rows' share. What is summed over all the rows goes to the first."""
        summed = self.within_constant * (rows.start == 0)
        return Coupling(self.within_varying[..., rows], summed, *(x[rows] for x in self[2:]))


def likelihood_coupling(
    pairs: Float[np.ndarray, "states states rows"],
    scores: Float[np.ndarray, "predictors states states rows"],
    curvature: Float[np.ndarray, "predictors predictors rows"],
    varying: int,
) -> Coupling:
    """From the posterior law of (S_t-1, S_t), and the complete-data score and mean curvature."""
    scores = scores - np.einsum("kijt,ijt->kt", scores, pairs)[:, None, None]
    weighted = scores * pairs
    arrival = pairs.sum(axis=0)
    # A state that can't be reached has no weight later on, so any law for its origin will do.
    reached = arrival > 1e-300
    origin = np.where(reached, pairs / np.where(reached, arrival, 1.0), 1 / len(pairs))
    gain = np.einsum("kijt,ijt->kjt", scores, origin)
    return _coupling(
        *_within(weighted, scores, curvature, varying),
        incoming=weighted[:, :-1].sum(axis=2),
        outgoing=gain[:, :-1] - gain[:, -1:],
        passage=origin[:-1, :-1] - origin[:-1, -1:],
    )


def product_coupling(
    before: Float[np.ndarray, "states rows"],
    gamma: Float[np.ndarray, "states states rows"],
    after: Float[np.ndarray, "states rows"],
    scores: Float[np.ndarray, "predictors states states rows"],
    curvature: Float[np.ndarray, "predictors predictors rows"],
    varying: int,
) -> Coupling:
    """The same for a bare product of transition matrices, such as a periodic initial law has.

    `curvature` is weighted by `before[i] * gamma[i, j] * after[j]`. The memory is the change in
    the first N - 1 state probabilities.
    """
    change = scores * gamma
    pull = np.einsum("kijt,jt->kit", change, after)
    return _coupling(
        *_within(change * (before[:, None] * after), scores, curvature, varying),
        incoming=pull[:, :-1] - pull[:, -1:],
        outgoing=np.einsum("kijt,it->kjt", change[:, :, :-1], before),
        passage=gamma[:-1, :-1] - gamma[-1:, :-1],
    )


def linear_recursion(
    passage: Float[np.ndarray, "rows memory memory"],
    inputs: Float[np.ndarray, "rows memory width"],
    start: Float[np.ndarray, "memory width"],
) -> Float[np.ndarray, "rows+1 memory width"]:
    """All of a_0 = start and a_t+1 = passage[t] @ a_t + inputs[t].

    Within a block of rows the recursion is one small triangular matrix, so that the wide work is
    a matrix product, and only the blocks' ends are passed along one by one.
    """
    rows, memory, width = inputs.shape
    # With many states a single step is already a sizeable product.
    blocks = rows // _BLOCK if memory < 8 else 0
    whole, size = blocks * _BLOCK, _BLOCK * memory
    states = np.empty((rows + 1, memory, width))
    if not memory:  # One state: rows are independent.
        return states
    states[0] = start
    if blocks:
        steps = passage[:whole].reshape(blocks, _BLOCK, memory, memory)
        # The response of each row to the block's start, and then to each of its inputs.
        response = np.zeros((_BLOCK + 1, blocks, memory, size + memory))
        response[:] = np.eye(size + memory).reshape(_BLOCK + 1, 1, memory, -1)
        for t in range(_BLOCK):
            known = (t + 1) * memory
            response[t + 1, ..., :known] = np.einsum(
                "bij,bjk->bik", steps[:, t], response[t, ..., :known]
            )
        response = response[1:].transpose(1, 0, 2, 3).reshape(blocks, size, -1)
        stacked = np.empty((blocks, size + memory, width))
        stacked[:, memory:] = inputs[:whole].reshape(blocks, size, width)
        ends = response[:, -memory:]
        gains = ends[:-1, :, memory:] @ stacked[:-1, memory:]
        stacked[:, :memory] = linear_recursion(ends[:-1, :, :memory], gains, start)
        np.matmul(response, stacked, out=states[1 : whole + 1].reshape(blocks, size, width))
    for t in range(whole, rows):
        states[t + 1] = passage[t] @ states[t] + inputs[t]
    return states


def _within(
    weighted: np.ndarray, scores: np.ndarray, curvature: np.ndarray, varying: int
) -> tuple[np.ndarray, np.ndarray]:
    by_row = curvature[:varying] + np.einsum("kijt,lijt->klt", weighted[:varying], scores)
    flat = (len(scores) - varying, scores[:1].size)
    summed = weighted[varying:].reshape(flat) @ scores[varying:].reshape(flat).T
    return by_row, summed + curvature[varying:, varying:].sum(axis=-1)


def _coupling(
    by_row: np.ndarray,
    summed: np.ndarray,
    incoming: np.ndarray,
    outgoing: np.ndarray,
    passage: np.ndarray,
) -> Coupling:
    """Rows come first from here on, as they do in a model matrix."""
    return Coupling(by_row, summed, incoming.T, outgoing.T, passage.T)
