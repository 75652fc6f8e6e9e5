"""The likelihood of a hidden Markov model, and the law of its states given the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from numpyro_tpsmooth.arrays import Array, namespace
from numpyro_tpsmooth.chunks import scan


class Chain(NamedTuple):
    """Everything that the likelihood depends on."""

    initial: Float[Array, "states tracks"]
    gamma: Float[Array, "states states #rows"]
    """Row t holds the step into row t."""
    log_probs: Float[Array, "states rows"]
    first: Bool[Array, " rows"]


class Smoothing(NamedTuple):
    """What one forward and one backward pass give."""

    log_predictive: Float[Array, " rows"]
    """log p(y_t | earlier y), which sums to the log-likelihood."""
    predicted: Float[Array, "states rows"]
    filtered: Float[Array, "states rows"]
    smoothed: Float[Array, "states rows"]
    log_given_others: Float[Array, "states rows"]
    """log P(S_t | all y but y_t), up to a constant in each row."""
    gamma_slope: Float[Array, "states states #rows"]
    """The log-likelihood's derivative in gamma. Times gamma, the law of (S_t-1, S_t)."""
    predicted_slope: Float[Array, "states rows"]
    """At a track's first row, the log-likelihood's derivative in the initial law."""


def forward_backward(chain: Chain) -> Smoothing:
    """Exact for any densities and for zeros in gamma.

    Scaled probabilities are five times as fast as logs, and exact so long as no state becomes
    all but unreachable. Where one does, the pass is taken again in logs.
    """
    xp = namespace(*chain)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        top = _constant(chain.log_probs.max(axis=0))
        top = xp.where(xp.isfinite(top), top, 0.0)
        probs = xp.exp(chain.log_probs - top)
        restart = _restart(chain)
        (predicted,) = scan(
            _forward_step, restart[:, 0], (chain.gamma, probs, restart, chain.first)
        )
        scale = (predicted * probs).sum(axis=0)
        least = xp.where(chain.first, scale, predicted.min(axis=0)).min()
        safe = least > _smallest(scale)

        def scaled() -> Smoothing:
            # The floor binds only when this branch is evaluated and discarded, under vmap.
            floored = xp.maximum(scale, _smallest(scale))
            return _finish_scaled(chain, predicted, probs / floored, xp.log(floored) + top)

        if xp is np:
            return scaled() if safe else smooth_in_logs(chain)
        return jax.lax.cond(safe, scaled, lambda: smooth_in_logs(chain))


def log_likelihood(chain: Chain) -> Float[Array, ""]:
    """The log-likelihood in JAX, with forward-backward as its derivative."""
    return _log_likelihood(*chain)


@jax.custom_jvp
def _log_likelihood(initial: Array, gamma: Array, log_probs: Array, first: Array) -> Array:
    return forward_backward(Chain(initial, gamma, log_probs, first)).log_predictive.sum()


@_log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Array:
    chain = Chain(*map(jnp.asarray, primals))
    change = Chain(tangents[0], tangents[1], tangents[2], chain.first)
    smoothing = forward_backward(chain)
    tangent = (
        (jnp.where(chain.first, smoothing.predicted_slope, 0.0) * _restart(change)).sum()
        + (smoothing.gamma_slope * change.gamma).sum()
        + (smoothing.smoothed * change.log_probs).sum()
    )
    return smoothing.log_predictive.sum(), tangent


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


def _finish_scaled(
    chain: Chain, predicted: Array, update: Array, log_predictive: Array
) -> Smoothing:
    xp = namespace(predicted)
    inputs = (chain.gamma, update, chain.first)
    (backward,) = scan(_backward_step, xp.ones_like(update[:, 0]), inputs, reverse=True)
    filtered, slope = predicted * update, update * backward
    earlier = xp.where(chain.first, 0.0, xp.roll(filtered, 1, axis=1))
    if chain.gamma.shape[-1] == 1:
        gamma_slope = (earlier @ slope.T)[..., None]
    else:
        gamma_slope = earlier[:, None] * slope
    log_given_others = xp.log(_constant(predicted * backward))
    return Smoothing(
        log_predictive,
        predicted,
        filtered,
        filtered * backward,
        log_given_others,
        gamma_slope,
        slope,
    )


def smooth_in_logs(chain: Chain) -> Smoothing:
    """The plain form of `forward_backward`, which no underflow can upset."""
    xp = namespace(*chain)
    zeros = xp.zeros_like(chain.log_probs[:, 0])
    inputs = (chain.gamma, chain.log_probs, _restart(chain), chain.first)
    log_predicted, log_update, log_predictive = scan(_log_forward_step, zeros, inputs)
    (log_backward,) = scan(
        _log_backward_step, zeros, (chain.gamma, log_update, chain.first), reverse=True
    )
    log_filtered, log_slope = log_predicted + log_update, log_update + log_backward
    earlier = xp.where(chain.first, -xp.inf, xp.roll(log_filtered, 1, axis=1))
    gamma_slope = _capped_exp(earlier[:, None] + log_slope)
    if chain.gamma.shape[-1] == 1:
        gamma_slope = gamma_slope.sum(axis=-1, keepdims=True)
    return Smoothing(
        log_predictive,
        xp.exp(log_predicted),
        xp.exp(log_filtered),
        xp.exp(log_filtered + log_backward),
        _constant(log_predicted + log_backward),
        gamma_slope,
        _capped_exp(log_slope),
    )


def _log_forward_step(
    log_filtered: Array, gamma: Array, log_probs: Array, restart: Array, first: Array
) -> tuple[Array, tuple[Array, ...]]:
    states = len(restart)
    log_predicted = _log_product(
        jnp.where(first, -np.log(states).item(), log_filtered), jnp.where(first, restart, gamma)
    )
    # Taking out the largest density first keeps the digits that a log density of -1e4 would cost.
    top = _constant(log_probs.max())
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    log_probs = log_probs - top
    log_scale = _log_product(log_predicted + log_probs, jnp.ones((states, 1), gamma.dtype))[0]
    # An impossible row makes the likelihood zero. Passing over it leaves the others readable.
    log_update = jnp.where(log_scale == -jnp.inf, 0.0, log_probs - log_scale)
    return log_predicted + log_update, (log_predicted, log_update, log_scale + top)


def _log_backward_step(
    log_backward: Array, gamma: Array, log_update: Array, first: Array
) -> tuple[Array, tuple[Array]]:
    earlier = _log_product(log_update + log_backward, gamma.T)
    return jnp.where(first, 0.0, earlier), (log_backward,)


def _log_product(log_vector: Array, matrix: Array) -> Array:
    """`log(exp(log_vector) @ matrix)`, with finite derivatives where the matrix has zeros."""
    top = (_constant(log_vector)[:, None] + jnp.log(_constant(matrix))).max(axis=0)
    empty = top == -jnp.inf
    top = jnp.where(empty, 0.0, top)
    total = (_capped_exp(log_vector[:, None] - top) * matrix).sum(axis=0)
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1.0, total)) + top)


def _capped_exp(exponent: Array) -> Array:
    """A slope at an exact zero can pass the largest float, and infinity times zero is NaN."""
    xp = namespace(exponent)
    return xp.exp(xp.minimum(exponent, 0.9 * float(np.log(np.finfo(exponent.dtype).max))))


def _restart(chain: Chain) -> Float[Array, "states #rows"]:
    """For each row, the initial law of its track."""
    if chain.initial.shape[1] == 1:
        return chain.initial
    xp = namespace(*chain)
    return xp.take(chain.initial, xp.cumsum(chain.first) - 1, axis=1)


def _smallest(array: Array) -> float:
    """Above this, a probability dwarfs whatever has underflowed, and its inverse can be squared."""
    return float(np.finfo(array.dtype).tiny) ** (1 / 3)


def _constant(array: Array) -> Array:
    return array if namespace(array) is np else jax.lax.stop_gradient(array)
