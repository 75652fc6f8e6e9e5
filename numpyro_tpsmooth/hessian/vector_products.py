"""The gradient in a chain's own arrays, and the Hessian there times some directions.

This serves models whose dependence on the coefficients only JAX knows. A change in the chain
changes the log probability of each path by a sum over rows. By Louis's identity (1982), the change
in the gradient is then a posterior covariance with that sum. Its expectation given the state at row
t splits into `past`, up to t, and `future`, after t. Each obeys a linear recursion whose matrices
are conditional probabilities, so nothing can overflow.
"""

from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.hessian.recursion import linear_recursion
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior, forward_backward
from numpyro_tpsmooth.runtime.arrays import spans

_ENTRIES = 2**16
"""In a piece of rows by states by directions, which then stays in the processor's cache."""


class ChainArrays(NamedTuple):
    """One array for each of a chain's. Changes have a last axis for several directions."""

    initial: np.ndarray
    gamma: np.ndarray
    log_probs: np.ndarray


def chain_gradients(chain: Chain, posterior: StatePosterior) -> ChainArrays:
    """The log-likelihood's gradient in each of the chain's arrays."""
    initial = _by_track(chain, posterior.predicted_gradient[:, chain.first])
    return ChainArrays(initial, posterior.gamma_gradient, posterior.smoothed_probs)


def with_exact_steps(chain: Chain, posterior: StatePosterior) -> tuple[Chain, StatePosterior]:
    """The same pass, in a form from which `step_gradients` is exact.

    A constant gamma's gradient is kept only as a sum. It can be rebuilt for each row unless the
    data favour a state that the earlier rows all but rule out.
    """
    underflowed = (
        (posterior.predicted_gradient > 1e100) & (posterior.smoothed_probs > 0) & ~chain.first
    )
    if chain.gamma.shape[-1] > 1 or not underflowed.any():
        return chain, posterior
    chain = chain._replace(gamma=np.repeat(chain.gamma, len(chain.first), axis=-1))
    return chain, forward_backward(chain)


def step_gradients(chain: Chain, posterior: StatePosterior, piece: slice) -> np.ndarray:
    """The gradient in some rows' own matrices. Times gamma, it is P(S_t-1, S_t | y)."""
    if chain.gamma.shape[-1] > 1:
        values = posterior.gamma_gradient[..., piece]
    else:
        earlier = posterior.filtered_probs.take(np.arange(piece.start, piece.stop) - 1, axis=1)
        values = earlier[:, None] * posterior.predicted_gradient[:, piece]
    return np.where((rows_of(chain.gamma, piece) > 0) & ~chain.first[piece], values, 0.0)


def hessian_product(chain: Chain, posterior: StatePosterior, change: ChainArrays) -> ChainArrays:
    """The Hessian times `change`, which must leave exact zeros as they are."""
    chain, posterior = with_exact_steps(chain, posterior)
    first, predicted_gradient = chain.first, posterior.predicted_gradient
    earlier = np.where(first, 0.0, np.roll(posterior.filtered_probs, 1, axis=1))
    states, rows, width = change.log_probs.shape
    pieces = spans(0, rows, max(_ENTRIES // (states * max(width, states)), 256))

    track = np.cumsum(first) - 1 if chain.initial.shape[1] > 1 else np.zeros(rows, int)
    past = np.zeros((states, rows + 1, width))  # Entry t is for row t - 1.
    # Forwards, by P(S_t-1 | S_t, y).
    for piece in pieces:
        if chain.gamma.shape[-1] == 1:
            scale = ratio(predicted_gradient[:, piece], posterior.smoothed_probs[:, piece])
            transfer, increment = _constant_steps(
                earlier[:, piece], chain.gamma, change.gamma, scale
            )
        else:
            steps = step_gradients(chain, posterior, piece)
            weights = ratio(steps, posterior.smoothed_probs[:, piece])
            transfer = (weights * chain.gamma[..., piece]).T
            increment = _contract(weights, rows_of(change.gamma, piece))
        increment += change.log_probs[:, piece]
        new = np.flatnonzero(first[piece])
        which = track[piece][new]
        increment[:, new] += ratio(change.initial[:, which], chain.initial[:, which, None])
        values = linear_recursion(transfer, increment.swapaxes(0, 1), past[:, piece.start])
        past[:, piece.start + 1 : piece.stop + 1] = values[1:].swapaxes(0, 1)

    result = ChainArrays(np.zeros((states, first.sum(), width)), *map(np.zeros_like, change[1:]))
    carry, done = np.zeros((states, width)), first.sum()
    # Backwards, by P(S_t | S_t-1, y).
    for piece in reversed(pieces):
        gamma, own = rows_of(chain.gamma, piece).swapaxes(0, 1), change.log_probs[:, piece]
        changes = rows_of(change.gamma, piece).swapaxes(0, 1)
        if chain.gamma.shape[-1] == 1:
            later = predicted_gradient[:, piece] * (posterior.smoothed_probs[:, piece] > 0)
            scale = ratio(earlier[:, piece] > 0, chain.gamma[..., 0] @ later)
            transfer, increment = _constant_steps(later, gamma, changes, scale)
            increment += (transfer @ own.swapaxes(0, 1)).swapaxes(0, 1)
        else:
            steps = step_gradients(chain, posterior, piece)
            weights = ratio(steps.swapaxes(0, 1), np.einsum("ijt,jit->it", steps, gamma))
            transfer, increment = (weights * gamma).T, _contract(weights, changes)
            increment += np.einsum("jit,jtb->itb", transfer.T, own)
        values = linear_recursion(transfer[::-1], increment.swapaxes(0, 1)[::-1], carry)
        carry, future = values[-1], values[-2::-1].swapaxes(0, 1)

        smoothed = posterior.smoothed_probs[:, piece]
        so_far = past[:, piece.start + 1 : piece.stop + 1]
        # Centred, so that its products with probabilities are covariances.
        future = future - np.einsum("jt,jtb->tb", smoothed, so_far + future)
        result.log_probs[:, piece] = np.einsum("jt,jtb->jtb", smoothed, so_far + future)
        arriving = np.einsum("jt,jtb->jtb", predicted_gradient[:, piece], future + own)
        if chain.gamma.shape[-1] == 1:
            leaving = np.einsum("it,itb->itb", earlier[:, piece], past[:, piece])
            result.gamma[:, :, 0] += (earlier[:, piece] @ arriving).swapaxes(0, 1)
            result.gamma[:, :, 0] += predicted_gradient[:, piece] @ leaving
        else:
            moves = np.einsum("ijt,ijtb->ijtb", steps, past[:, None, piece] + (future + own))
            summed = change.gamma.shape[2] == 1
            rows_of(result.gamma, piece)[:] += moves.sum(axis=2, keepdims=True) if summed else moves
        count = first[piece].sum()
        result.initial[:, done - count : done] = arriving[:, first[piece]]
        done -= count
    return result._replace(initial=_by_track(chain, result.initial))


def rows_of(gamma: np.ndarray, piece: slice) -> np.ndarray:
    return gamma if gamma.shape[2] == 1 else gamma[:, :, piece]


def _constant_steps(
    before: np.ndarray, gamma: np.ndarray, change: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A recursion's matrices and increments, where a step's weights are `before` times `after`.

    With many states, as a semi-Markov chain has, this saves most passes over all their pairs.
    """
    transfer = np.einsum("jt,ij,it->tji", after, gamma[..., 0], before, order="C")
    moved = np.tensordot(before, change[:, :, 0] * (gamma > 0), (0, 0)).swapaxes(0, 1)
    return transfer, moved * after[..., None]


def _contract(weights: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The sum over the first state of (N, N, rows) weights times (N, N, #rows, n) changes."""
    if change.shape[2] == 1:
        return weights.transpose(1, 2, 0) @ change[:, :, 0].swapaxes(0, 1)
    return np.einsum("ijt,ijtb->jtb", weights, change)


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Zero for an impossible state, whose expectations have no weight."""
    return top * np.divide(1.0, bottom, out=np.zeros(bottom.shape), where=bottom > 1e-280)


def _by_track(chain: Chain, values: np.ndarray) -> np.ndarray:
    return values.sum(axis=1, keepdims=True) if chain.initial.shape[1] == 1 else values
