"""The likelihood of a hidden Markov model, and the law of its states given the data.

By the scaled forward and backward recursions: Zucchini, MacDonald and Langrock (2016), Hidden
Markov Models for Time Series, chapters 3 to 5.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from numpyro_tpsmooth.markov import semi_markov
from numpyro_tpsmooth.markov.logs import capped_exp, constant, log_product
from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.runtime.chunks import scan
from numpyro_tpsmooth.runtime.devices import standard_promotion

_FEW, _UNROLL = (3, 4) if jax.__version_info__ >= (0, 12) else (2, 1)
"""The most states, and rows at a time, for which XLA keeps the gradient's loops tight.

A loop body past its limit runs one operation at a time, ten times as slowly.
"""
_MANY = 9
"""From this many states, most moves tend to be impossible, and logs are dear."""


class Chain(NamedTuple):
    """Everything that the likelihood depends on.

    In a semi-Markov chain, `gamma` has a third axis for the dwell before the
    step, and `initial` is over the pairs of a state and a dwell. Their gradients are alike.
    """

    initial: Float[Array, "states tracks"]
    gamma: Float[Array, "states states *dwells #rows"]
    """Row t holds the step into row t."""
    log_probs: Float[Array, "states rows"]
    first: Bool[Array, " rows"]

    @property
    def dwells(self) -> int:
        return self.gamma.shape[2] if self.gamma.ndim == 4 else 1


class StatePosterior(NamedTuple):
    """The states' probabilities given the data, from one forward and one backward pass."""

    log_predictive: Float[Array, " rows"]
    """log p(y_t | earlier y), which sums to the log-likelihood."""
    predicted_probs: Float[Array, "states rows"]
    filtered_probs: Float[Array, "states rows"]
    smoothed_probs: Float[Array, "states rows"]
    log_given_others: Float[Array, "states rows"]
    """log P(S_t | all y but y_t), up to a constant in each row."""
    gamma_gradient: Float[Array, "states states #rows"]
    """The log-likelihood's derivative in gamma. Times gamma, the law of (S_t-1, S_t)."""
    predicted_gradient: Float[Array, "states rows"]
    """At a track's first row, the log-likelihood's derivative in the initial law."""
    dwell_probs: Float[Array, "states dwells rows"] | None = None
    """In a semi-Markov chain, the dwell's distribution given the state and the rows so far."""

    def filtered_pairs(self, rows: Array | slice) -> Float[Array, "pairs rows"]:
        """The filtered probabilities of each state and dwell, at some rows."""
        probs = self.filtered_probs[:, rows]
        if self.dwell_probs is None:
            return probs
        return (probs[:, None] * self.dwell_probs[..., rows]).reshape(-1, probs.shape[1])


class _Gradients(NamedTuple):
    """The log-likelihood's derivatives in the parts of a chain."""

    initial: Float[Array, "tracks states"]
    gamma: Float[Array, "#rows states states"]
    log_probs: Float[Array, "rows states"]


def forward_backward(chain: Chain) -> StatePosterior:
    """Exact for any densities and for zeros in gamma.

    Scaled probabilities are five times as fast as logs, and exact so long as no state becomes
    all but unreachable. Where one does, the pass is taken again in logs. Among many states some
    are so at almost every row, and `_bounded_backward` gives a closer test.
    """
    xp = namespace(*chain)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if chain.dwells > 1:
            return _of_semi_markov(chain)
        top = constant(chain.log_probs.max(axis=0))
        top = xp.where(xp.isfinite(top), top, 0.0)
        probs = xp.exp(chain.log_probs - top)
        restart = restarts(chain)
        inputs = (chain.gamma, probs, restart, chain.first)
        (predicted,) = scan(_forward_step, restart[:, 0], inputs, first=chain.first)
        scale = (predicted * probs).sum(axis=0)
        # The floor binds only where the scaled pass is discarded.
        floored = xp.maximum(scale, _smallest(scale))
        update, backward = probs / floored, None
        least = xp.minimum(scale, xp.where(chain.first, 1.0, predicted.min(axis=0))).min()
        if len(probs) >= _MANY:
            backward = _bounded_backward(chain, (probs + _lost(probs)) / floored)
            least = xp.minimum(scale.min(), 0.5 / backward.max())
        safe = least > _smallest(scale)

        def scaled() -> StatePosterior:
            return _finish_scaled(chain, predicted, update, backward, xp.log(floored) + top)

        if xp is np:
            return scaled() if safe else forward_backward_in_logs(chain)
        return jax.lax.cond(safe, scaled, lambda: forward_backward_in_logs(chain))


def _of_semi_markov(chain: Chain) -> StatePosterior:
    xp, found = namespace(*chain), semi_markov.forward(restarts(chain), *chain[1:])
    return StatePosterior(
        found.log_predictive,
        xp.exp(found.log_predicted),
        xp.exp(found.log_predicted + found.log_update),
        *semi_markov.smoothed(found, chain.gamma, chain.first),
        found.dwell_probs,
    )


def log_likelihood(chain: Chain) -> Float[Array, ""]:
    """The log-likelihood in JAX, with forward-backward as its derivative."""
    return _log_likelihood(*chain)


@jax.custom_jvp
@standard_promotion()
def _log_likelihood(*parts: Array) -> Array:
    return _value_and_gradients(Chain(*map(jnp.asarray, parts)))[0]


@_log_likelihood.defjvp
@standard_promotion()
def _log_likelihood_jvp(parts: tuple[Array, ...], changes: tuple[Array, ...]) -> Array:
    value, gradients = _value_and_gradients(Chain(*map(jnp.asarray, parts)))
    pairs = zip(gradients, changes[:3], strict=True)
    return value, sum((gradient * jnp.moveaxis(change, -1, 0)).sum() for gradient, change in pairs)


def _value_and_gradients(chain: Chain) -> tuple[Array, _Gradients]:
    """`forward_backward` cut down to a gradient, which is where a sampler spends its time.

    XLA makes one tight loop of each recursion. With a few states, work is quicker inside that
    loop, written out term by term, than in passes of its own. Rows are the first axis here.
    """
    first, (states, rows), tracks = chain.first, chain.log_probs.shape, chain.initial.shape[1]
    if states > _FEW or chain.dwells > 1:
        return _from_posterior(chain, forward_backward(chain))
    gamma, log_probs = jnp.moveaxis(chain.gamma, -1, 0), chain.log_probs.T
    restart, floor = restarts(chain).T, _smallest(log_probs)
    top = constant(reduce(jnp.maximum, chain.log_probs))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    probs = jnp.exp(log_probs - top[:, None])
    # Unrolling saves a third of the time, but a short series would lose more in compiling.
    unroll = _UNROLL if rows > 2000 else 1

    def forward(t: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        joint = carry[0] * _row(probs, t - 1)
        step = _total(joint[:, None] * _row(gamma, t)) / jnp.maximum(_total(joint), floor)
        now = jnp.where(_row(first, t), _row(restart, t), step)
        return now, _with_row(carry[1], t, now)

    begin = restart[0], jnp.broadcast_to(restart, probs.shape)
    predicted = jax.lax.fori_loop(1, rows, forward, begin, unroll=unroll)[1]
    scale = _total((predicted * probs).T)
    safe = jnp.minimum(scale, jnp.where(first, 1.0, reduce(jnp.minimum, predicted.T))).min() > floor
    # The floor and the cap only keep this branch finite where vmap runs and discards it.
    inverse = 1 / jnp.maximum(scale, floor)
    track = jnp.cumsum(first) - 1 if tracks > 1 else jnp.zeros(1, int)

    def backward(k: Array, carry: tuple[Array, _Gradients]) -> tuple[Array, _Gradients]:
        (later, gradients), t = carry, rows - 1 - k
        before, starts = jnp.maximum(t - 1, 0), _row(first, t)
        gradient = _row(probs, t) * _row(inverse, t) * later
        filtered = _row(predicted, before) * _row(probs, before) * _row(inverse, before)
        earlier = jnp.minimum(_total((_row(gamma, t) * gradient).T), 1 / floor)
        return jnp.where(starts, 1.0, earlier), _Gradients(
            # Going backwards, a track's first row is the last to be written.
            _with_row(gradients.initial, _row(track, t), jnp.where(starts, gradient, 0.0)),
            _with_row(gradients.gamma, t, jnp.where(starts, 0.0, filtered)[:, None] * gradient),
            _with_row(gradients.log_probs, t, _row(predicted, t) * gradient),
        )

    def scaled() -> tuple[Array, _Gradients]:
        zeros = _Gradients(
            *(jnp.zeros(x.shape, probs.dtype) for x in (chain.initial.T, gamma, probs))
        )
        begin = jnp.ones(states, probs.dtype), zeros
        gradients = jax.lax.fori_loop(0, rows, backward, begin, unroll=unroll)[1]
        return (top - jnp.log(inverse)).sum(), gradients

    def in_logs() -> tuple[Array, _Gradients]:
        same = Chain(chain.initial, jnp.moveaxis(gamma, 0, -1), log_probs.T, first)
        return _from_posterior(chain, forward_backward_in_logs(same))

    return jax.lax.cond(safe, scaled, in_logs)


def _from_posterior(chain: Chain, posterior: StatePosterior) -> tuple[Array, _Gradients]:
    starts = jnp.where(chain.first, posterior.predicted_gradient, 0.0).T
    tracks = len(chain.initial.T)
    if tracks == 1:
        initial = starts.sum(axis=0, keepdims=True)
    else:
        initial = starts[jnp.flatnonzero(chain.first, size=tracks)]
    gradients = _Gradients(
        initial, jnp.moveaxis(posterior.gamma_gradient, -1, 0), posterior.smoothed_probs.T
    )
    return posterior.log_predictive.sum(), gradients


def _with_row(array: Array, t: Array, row: Array) -> Array:
    """An array of length one stands for every row, and so takes their sum."""
    if len(array) == 1:
        return array + row
    return jax.lax.dynamic_update_index_in_dim(array, row, t, 0, allow_negative_indices=False)


def _row(array: Array, t: Array) -> Array:
    """An array of length one holds for every row."""
    if len(array) == 1:
        return array[0]
    return jax.lax.dynamic_index_in_dim(array, t, keepdims=False, allow_negative_indices=False)


def _total(terms: Array) -> Array:
    return reduce(jnp.add, terms)


def _forward_step(
    filtered: Array, gamma: Array, probs: Array, restart: Array, first: Array
) -> tuple[Array, tuple[Array]]:
    predicted = jnp.where(first, restart, (filtered[:, None] * gamma).sum(axis=0))
    joint = predicted * probs
    return joint / jnp.maximum(joint.sum(), _smallest(joint)), (predicted,)


def _backward_step(
    backward: Array, gamma: Array, update: Array, first: Array
) -> tuple[Array, tuple[Array]]:
    earlier = (gamma * (update * backward)).sum(axis=1)
    # As with the floor, the cap only keeps a discarded branch finite.
    return jnp.where(first, 1.0, jnp.minimum(earlier, 1 / _smallest(earlier))), (backward,)


def _bounded_backward(chain: Chain, update: Array) -> Float[Array, "states rows"]:
    """The backward probabilities, rounded up so that underflow can't hide a large one.

    A probability that the forward pass has lost would have added itself, times its backward
    probability, to a scaled likelihood of one. So the pass is exact unless one of these is huge.
    """
    inputs, ones = (chain.gamma, update, chain.first), namespace(update).ones_like(update[:, 0])
    return scan(_rounded_up_step, ones, inputs, reverse=True, first=chain.first)[0]


def _rounded_up_step(backward: Array, *row: Array) -> tuple[Array, tuple[Array]]:
    earlier, outputs = _backward_step(backward, *row)
    return earlier + _lost(earlier), outputs


def _lost(probs: Array) -> float:
    """The most that underflow can take from a sum over the states."""
    return len(probs) * float(np.finfo(probs.dtype).tiny)


def _finish_scaled(
    chain: Chain, predicted: Array, update: Array, backward: Array | None, log_predictive: Array
) -> StatePosterior:
    xp = namespace(predicted)
    if backward is None:
        inputs, ones = (chain.gamma, update, chain.first), xp.ones_like(update[:, 0])
        (backward,) = scan(_backward_step, ones, inputs, reverse=True, first=chain.first)
    filtered, gradient = predicted * update, update * backward
    earlier = xp.roll(filtered, 1, axis=1) * ~chain.first
    if chain.gamma.shape[-1] == 1:
        gamma_gradient = (earlier @ gradient.T)[..., None]
    else:
        gamma_gradient = earlier[:, None] * gradient
    log_given_others = xp.log(constant(predicted * backward))
    return StatePosterior(
        log_predictive,
        predicted,
        filtered,
        filtered * backward,
        log_given_others,
        gamma_gradient,
        gradient,
    )


def forward_backward_in_logs(chain: Chain) -> StatePosterior:
    """The plain form of `forward_backward`, which no underflow can upset."""
    xp = namespace(*chain)
    zeros = xp.zeros_like(chain.log_probs[:, 0])
    inputs = (chain.gamma, chain.log_probs, restarts(chain), chain.first)
    log_predicted, log_update, log_predictive = scan(
        _log_forward_step, zeros, inputs, first=chain.first
    )
    (log_backward,) = scan(
        _log_backward_step,
        zeros,
        (chain.gamma, log_update, chain.first),
        reverse=True,
        first=chain.first,
    )
    log_filtered, log_gradient = log_predicted + log_update, log_update + log_backward
    earlier = xp.where(chain.first, -xp.inf, xp.roll(log_filtered, 1, axis=1))
    gamma_gradient = capped_exp(earlier[:, None] + log_gradient)
    if chain.gamma.shape[-1] == 1:
        gamma_gradient = gamma_gradient.sum(axis=-1, keepdims=True)
    return StatePosterior(
        log_predictive,
        xp.exp(log_predicted),
        xp.exp(log_filtered),
        xp.exp(log_filtered + log_backward),
        constant(log_predicted + log_backward),
        gamma_gradient,
        capped_exp(log_gradient),
    )


def _log_forward_step(
    log_filtered: Array, gamma: Array, log_probs: Array, restart: Array, first: Array
) -> tuple[Array, tuple[Array, ...]]:
    states = len(restart)
    log_predicted = log_product(
        jnp.where(first, -np.log(states).item(), log_filtered), jnp.where(first, restart, gamma)
    )
    # Taking out the largest density first keeps the digits that a log density of -1e4 would cost.
    top = constant(log_probs.max())
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    log_probs = log_probs - top
    log_scale = log_product(log_predicted + log_probs, jnp.ones((states, 1), gamma.dtype))[0]
    # An impossible row makes the likelihood zero. Passing over it leaves the others readable.
    log_update = jnp.where(log_scale == -jnp.inf, 0.0, log_probs - log_scale)
    return log_predicted + log_update, (log_predicted, log_update, log_scale + top)


def _log_backward_step(
    log_backward: Array, gamma: Array, log_update: Array, first: Array
) -> tuple[Array, tuple[Array]]:
    earlier = log_product(log_update + log_backward, gamma.T)
    return jnp.where(first, 0.0, earlier), (log_backward,)


def restarts(chain: Chain) -> Float[Array, "states #rows"]:
    """For each row, the initial law of its track."""
    if chain.initial.shape[1] == 1:
        return chain.initial
    xp = namespace(*chain)
    return xp.take(chain.initial, xp.cumsum(chain.first) - 1, axis=1)


def _smallest(array: Array) -> float:
    """Above this, a probability dwarfs whatever has underflowed, and its inverse can be squared."""
    return float(np.finfo(array.dtype).tiny) ** (1 / 3)
