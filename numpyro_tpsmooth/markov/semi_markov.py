"""The recursions of a semi-Markov chain, whose transitions depend on the rows spent in the state.

It is a Markov chain on the pairs of a state and its dwell: the length of the stay so far, which
stands still at some largest value (Langrock and Zucchini 2011, Computational Statistics and Data
Analysis 55, 715-724). A stay grows by one row or ends, so a step's cost is linear in that value.
Where the pairs share one axis, the dwell runs fastest.

A row's density is the same for every dwell. So the states' probabilities are kept as logs, which
no data can upset, and the dwell's distribution within each state as it is.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from numpyro_tpsmooth.markov.logs import capped_exp, constant, largest, log_of
from numpyro_tpsmooth.markov.stationary import cycle_sensitivity, stationary_law
from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.runtime.chunks import scan

ByMove = Float[Array, "states states dwells *batch"]
"""For each move, and each dwell before it."""
ByDwell = Float[Array, "states dwells *batch"]


def arriving(flows: ByMove) -> ByDwell:
    """The flows' sums by the state and dwell that they lead to."""
    xp, each = namespace(flows), range(len(flows))
    staying = xp.stack([flows[j, j] for j in each])
    entering = xp.stack([sum(flows[i, j].sum(axis=0) for i in each if i != j) for j in each])
    longest = staying[:, -2] + staying[:, -1]
    return xp.concatenate([entering[:, None], staying[:, :-2], longest[:, None]], axis=1)


def onward(values: ByDwell) -> ByMove:
    """The values at the state and dwell that each move leads to."""
    xp, states = namespace(values), len(values)
    older = xp.concatenate([values[:, 1:], values[:, -1:]], axis=1)
    stays = np.eye(states, dtype=bool).reshape(states, states, *[1] * (values.ndim - 1))
    return xp.where(stays, older[:, None], values[:, :1])


def step(probs: ByDwell, gamma: ByMove) -> ByDwell:
    """The distribution one row later."""
    return arriving(probs[:, None] * gamma)


def with_dwell(initial: Float[Array, "states tracks"], dwells: int) -> Float[Array, "pairs tracks"]:
    """The distribution of the pairs, if a stay begins at the first row."""
    begins = (np.arange(dwells) == 0)[:, None]
    return namespace(initial).where(begins, initial[:, None], 0.0).reshape(-1, initial.shape[1])


class Filtered(NamedTuple):
    log_predicted: Float[Array, "states rows"]
    log_update: Float[Array, "states rows"]
    """Added to that, it gives the logs of the filtered probabilities."""
    log_predictive: Float[Array, " rows"]
    dwell_probs: ByDwell
    """Given the state and the observations so far, of which the row's own has no say."""


def forward(
    restart: Float[Array, "pairs #rows"],
    gamma: ByMove,
    log_probs: Float[Array, "states rows"],
    first: Bool[Array, " rows"],
) -> Filtered:
    """`restart` has, for each row, the initial distribution of its track."""
    xp, top = namespace(restart, gamma, log_probs), largest(log_probs)
    log_probs, restart = log_probs - top, _packed(restart.reshape(*gamma.shape[1:3], -1), 0.0)
    inputs = (gamma, log_probs, restart, first)
    (packed,) = scan(_forward_step, restart[..., 0], inputs, first=first)
    log_predicted = packed[:, 0] - _log_sum(packed[:, 0])
    log_scale = _log_sum(log_predicted + log_probs)
    # An impossible row makes the likelihood zero. Passing over it leaves the others readable.
    log_update = xp.where(log_scale == -xp.inf, 0.0, log_probs - log_scale)
    return Filtered(log_predicted, log_update, log_scale + top, packed[:, 1:])


def smoothed(
    filtered: Filtered, gamma: ByMove, first: Bool[Array, " rows"]
) -> tuple[Array, Array, ByMove, Float[Array, "pairs rows"]]:
    """The last four fields of a `StatePosterior`, by the backward recursion."""
    log_predicted, log_update, _, dwell_probs = filtered
    xp = namespace(dwell_probs)
    end = xp.ones_like(dwell_probs[..., 0])
    end = xp.concatenate([0 * end[:, :1], end], axis=1)
    (packed,) = scan(_backward_step, end, (gamma, log_update, first), reverse=True, first=first)
    log_scale, backward = packed[:, 0], packed[:, 1:]
    log_filtered, log_gradient = log_predicted + log_update, log_update + log_scale
    log_backward = log_scale + log_of((dwell_probs * backward).sum(axis=1))
    earlier = xp.where(first, -xp.inf, xp.roll(log_filtered, 1, axis=1))
    by_states = capped_exp(earlier[:, None] + log_gradient)[:, :, None]
    return (
        xp.exp(log_filtered + log_backward),
        constant(log_predicted + log_backward),
        onward(backward) * xp.roll(dwell_probs, 1, axis=-1)[:, None] * by_states,
        (capped_exp(log_gradient)[:, None] * backward).reshape(-1, len(first)),
    )


def _forward_step(
    carry: Array, gamma: Array, log_probs: Array, restart: Array, first: Array
) -> tuple[Array, tuple[Array]]:
    logs, flows = carry[:, :1], carry[:, None, 1:] * gamma
    top = largest(logs + jnp.log(constant(flows).sum(axis=2)))
    now = _packed(arriving(capped_exp(logs - top)[..., None] * flows), top)
    now = jnp.where(first, restart, now)
    joint = now[:, 0] + log_probs
    most = constant(joint).max()
    logs = jnp.where(most > -jnp.inf, joint - most, now[:, 0])
    return jnp.concatenate([logs[:, None], now[:, 1:]], axis=1), (now,)


def _backward_step(
    carry: Array, gamma: Array, log_update: Array, first: Array
) -> tuple[Array, tuple[Array]]:
    logs, terms = log_update + carry[:, 0], gamma * onward(carry[:, 1:])
    top = largest(logs + jnp.log(constant(terms).max(axis=2)), axis=1)[:, None]
    earlier = (capped_exp(logs - top)[..., None] * terms).sum(axis=1)
    earlier = [jnp.where(first, 0.0, top), jnp.where(first, 1.0, earlier)]
    return jnp.concatenate(earlier, axis=1), (carry,)


def _packed(probs: ByDwell, log_scale: Array | float) -> Array:
    """Each state's log probability, followed by its dwell's distribution."""
    xp, total = namespace(probs), probs.sum(axis=1)
    logs, shares = log_of(total) + log_scale, probs / xp.where(total == 0, 1.0, total)[:, None]
    return xp.concatenate([logs[:, None], shares], axis=1)


def _log_sum(logs: Array) -> Array:
    top = largest(logs)
    return log_of(namespace(logs).exp(logs - top).sum(axis=0)) + top


def cycle_matrix(
    cycle: Float[Array, "states states dwells steps *batch"],
) -> Float[Array, "*batch pairs pairs"]:
    """The transition matrix of the pairs over all the steps."""
    xp, (states, _, dwells) = namespace(cycle), cycle.shape[:3]
    # For each entry of a step's matrix, the move that it is, or else a zero after the moves.
    moves = np.arange(states * states * dwells).reshape(states, states, dwells)
    pairs = np.arange(states * dwells).reshape(states, dwells)
    places = np.full((pairs.size,) * 2, moves.size)
    places[pairs[:, None], onward(pairs)] = moves
    flat = xp.moveaxis(cycle.reshape(moves.size, *cycle.shape[3:]), 0, -1)
    flat = xp.concatenate([flat, xp.zeros_like(flat[..., :1])], axis=-1)
    return reduce(xp.matmul, (xp.take(own, places, axis=-1, mode="clip") for own in flat))


def periodic_law(
    cycle: Float[Array, "states states dwells steps *batch"],
) -> Float[Array, "pairs *batch"]:
    """The periodically stationary distribution, after the cycle's last step."""
    return namespace(cycle).moveaxis(stationary_law(cycle_matrix(cycle)), -1, 0)


class CycleWeights(NamedTuple):
    """For the derivatives of g d, where d is periodically stationary and g is given."""

    before: Float[np.ndarray, "states dwells steps tracks"]
    """The distribution before each step."""
    gradient: Float[np.ndarray, "states states dwells steps tracks"]
    """In the steps' gamma."""
    settling: Float[np.ndarray, "tracks pairs pairs"]
    """Takes the change in the distribution after one cycle to that in d."""


def cycle_weights(
    cycle: Float[np.ndarray, "states states dwells steps tracks"],
    initial_gradient: Float[np.ndarray, "pairs tracks"],
) -> CycleWeights:
    (law,), (settling,) = cycle_sensitivity(np.asarray(cycle_matrix(cycle))[None])
    steps, shape = np.moveaxis(cycle, 3, 0), cycle[0, :, :, 0].shape
    before = [law.T.reshape(shape)]
    for gamma in steps[:-1]:
        before.append(step(before[-1], gamma))
    later = np.einsum("mjk,km->jm", settling, initial_gradient).reshape(shape)
    gradient = np.empty(cycle.shape)
    for s in reversed(range(len(steps))):
        by_move = onward(later)
        gradient[:, :, :, s], later = before[s][:, None] * by_move, (steps[s] * by_move).sum(axis=1)
    return CycleWeights(np.stack(before, axis=2), gradient, settling)


def long_run_matrices(gamma: ByMove) -> Float[np.ndarray, "states states *batch"]:
    """The Markov chain that makes each move as often, with the covariates held still."""
    each = np.arange(len(gamma))
    lasting = np.cumprod(gamma[each, each, :-1], axis=1)
    weights = np.concatenate([np.ones_like(lasting[:, :1]), lasting], axis=1)
    # The last dwell holds for 1 / leaving rows. All are multiplied by that, as it can be zero.
    leaving = np.stack([gamma[i, each != i, -1].sum(axis=0) for i in each])
    weights[:, :-1] *= np.maximum(leaving, 1e-150)[:, None]
    return (weights[:, None] * gamma).sum(axis=2) / weights.sum(axis=1)[:, None]
