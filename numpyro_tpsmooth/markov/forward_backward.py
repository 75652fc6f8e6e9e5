"""The likelihood of a hidden Markov model, and the law of its states given the data.

By the scaled forward and backward recursions: Zucchini, MacDonald and Langrock (2016), Hidden
Markov Models for Time Series, chapters 3 to 5.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from numpyro_tpsmooth.markov import semi_markov
from numpyro_tpsmooth.markov.logs import capped_exp, constant, log_product
from numpyro_tpsmooth.markov.tight_loops import MatrixTable, Steps, scaled_recursions
from numpyro_tpsmooth.runtime.arrays import Array, Kind, Kind_co, namespace
from numpyro_tpsmooth.runtime.chunks import scan
from numpyro_tpsmooth.runtime.devices import standard_promotion

_MANY = 9
"""From this many states, most moves tend to be impossible, and logs are dear."""


class Chain(NamedTuple, Generic[Kind_co]):
    """Everything that the likelihood depends on.

    In a semi-Markov chain, `gamma` has a third axis for the dwell before the
    step, and `initial` is over the pairs of a state and a dwell. Their gradients are alike.
    """

    initial: Float[Kind_co, "states tracks"]
    gamma: Float[Kind_co, "states states *dwells #rows"]
    """Row t holds the step into row t."""
    log_probs: Float[Kind_co, "states rows"]
    first: Bool[Kind_co, " rows"]

    @property
    def dwells(self) -> int:
        return self.gamma.shape[2] if self.gamma.ndim == 4 else 1


class StatePosterior(NamedTuple, Generic[Kind_co]):
    """The states' probabilities given the data, from one forward and one backward pass."""

    log_predictive: Float[Kind_co, " rows"]
    """log p(y_t | earlier y), which sums to the log-likelihood."""
    predicted_probs: Float[Kind_co, "states rows"]
    filtered_probs: Float[Kind_co, "states rows"]
    smoothed_probs: Float[Kind_co, "states rows"]
    log_given_others: Float[Kind_co, "states rows"]
    """log P(S_t | all y but y_t), up to a constant in each row."""
    gamma_gradient: Float[Kind_co, "states states #rows"]
    """The log-likelihood's derivative in gamma. Times gamma, the law of (S_t-1, S_t)."""
    predicted_gradient: Float[Kind_co, "states rows"]
    """At a track's first row, the log-likelihood's derivative in the initial law."""
    dwell_probs: Float[Kind_co, "states dwells rows"] | None = None
    """In a semi-Markov chain, the dwell's distribution given the state and the rows so far."""

    def filtered_pairs(self, rows: Array | slice) -> Float[Kind_co, "pairs rows"]:
        """The filtered probabilities of each state and dwell, at some rows."""
        probs = self.filtered_probs[:, rows]
        if self.dwell_probs is not None:
            probs = (probs[:, None] * self.dwell_probs[..., rows]).reshape(-1, probs.shape[1])
        return cast(Kind_co, probs)


def forward_backward(chain: Chain[Kind]) -> StatePosterior[Kind]:
    """Exact for any densities and for zeros in gamma.

    Scaled probabilities are five times as fast as logs, and exact so long as no state becomes
    all but unreachable. Where one does, the pass is taken again in logs. Among many states some
    are so at almost every row, and `_bounded_backward` gives a closer test.
    """
    xp = namespace(*chain)
    if xp is not np and has_few_states(chain):
        steps = Steps.of(chain.initial, chain.gamma, chain.first, None)
        own = scaled_recursions(steps, jnp.asarray(chain.log_probs))
        return jax.lax.cond(
            jnp.isfinite(own.log_likelihood),
            lambda: _finish_scaled(chain, *own[:4]),
            lambda: forward_backward_in_logs(chain),
        )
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

        def scaled() -> StatePosterior[Array]:
            return _finish_scaled(chain, predicted, update, backward, xp.log(floored) + top)

        if xp is np:
            found = scaled() if safe else forward_backward_in_logs(chain)
            return cast("StatePosterior[Kind]", found)
        return jax.lax.cond(safe, scaled, lambda: forward_backward_in_logs(chain))


def _of_semi_markov(chain: Chain[Kind]) -> StatePosterior[Kind]:
    xp, found = namespace(*chain), semi_markov.forward(restarts(chain), *chain[1:])
    posterior = StatePosterior(
        found.log_predictive,
        xp.exp(found.log_predicted),
        xp.exp(found.log_predicted + found.log_update),
        *semi_markov.smoothed(found, chain.gamma, chain.first),
        found.dwell_probs,
    )
    return cast("StatePosterior[Kind]", posterior)


@standard_promotion()
def log_likelihood(chain: Chain[Array], table: MatrixTable | None = None) -> Float[Array, ""]:
    """The log-likelihood in JAX, with forward-backward as its derivative.

    It is quicker if `table` holds the chain's distinct matrices.
    """
    if not has_few_states(chain):
        return _of_any_chain(*chain)
    steps = Steps.of(chain.initial, chain.gamma, chain.first, table)
    return _of_few_states(steps.matrices, chain.log_probs, steps.which)


def has_few_states(chain: Chain[Array]) -> bool:
    return len(chain.log_probs) < _MANY and chain.gamma.ndim == 3


def _with_own_derivative(both: Callable[..., tuple[Array, Sequence[Array]]]) -> Any:
    """The value of a function that also gives its gradients in its first few arguments."""

    @standard_promotion()
    def rule(parts: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
        value, gradients = both(*jax.tree.map(jnp.asarray, parts))
        pairs = zip(gradients, changes, strict=False)
        return value, cast(Array, sum((x * change).sum() for x, change in pairs))

    function = jax.custom_jvp(lambda *parts: rule(parts, ())[0])
    function.defjvp(rule)
    return function


@_with_own_derivative
def _of_any_chain(*parts: Array) -> tuple[Array, Sequence[Array]]:
    chain = Chain(*parts)
    found, tracks = forward_backward(chain), chain.initial.shape[1]
    starts = jnp.where(chain.first, found.predicted_gradient, 0.0)
    if tracks == 1:
        initial = starts.sum(axis=1, keepdims=True)
    else:
        initial = starts[:, jnp.flatnonzero(chain.first, size=tracks)]
    return found.log_predictive.sum(), (initial, found.gamma_gradient, found.smoothed_probs)


@_with_own_derivative
def _of_few_states(
    matrices: Array, log_probs: Array, which: Array | None
) -> tuple[Array, Sequence[Array]]:
    steps, (states, rows) = Steps(matrices, which), log_probs.shape
    own = scaled_recursions(steps, log_probs)
    # The initial distribution is read from the first row of the first matrix.
    before, first = np.eye(states, 1, dtype=own.update.dtype), np.arange(rows) == 0

    def scaled() -> tuple[Array, Sequence[Array]]:
        filtered, gradient = own.predicted * own.update, own.update * own.backward
        by_row = jnp.hstack([before, filtered[:, :-1]])[:, None] * gradient
        return own.log_likelihood, (steps.gradient(by_row), filtered * own.backward)

    def in_logs() -> tuple[Array, Sequence[Array]]:
        gamma = steps.by_row()
        found = forward_backward_in_logs(Chain(gamma[0, :, :1], gamma, log_probs, first))
        by_row = jnp.where(first, before[:, None] * found.predicted_gradient, found.gamma_gradient)
        return found.log_predictive.sum(), (steps.gradient(by_row), found.smoothed_probs)

    return jax.lax.cond(jnp.isfinite(own.log_likelihood), scaled, in_logs)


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


def _bounded_backward(chain: Chain[Array], update: Array) -> Float[Array, "states rows"]:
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
    chain: Chain[Array],
    predicted: Array,
    update: Array,
    backward: Array | None,
    log_predictive: Array,
) -> StatePosterior[Array]:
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


def forward_backward_in_logs(chain: Chain[Array]) -> StatePosterior[Array]:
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


def restarts(chain: Chain[Array]) -> Float[Array, "states #rows"]:
    """For each row, the initial law of its track."""
    if chain.initial.shape[1] == 1:
        return chain.initial
    xp = namespace(*chain)
    return xp.take(chain.initial, xp.cumsum(chain.first) - 1, axis=1)


def _smallest(array: Array) -> float:
    """Above this, a probability dwarfs whatever has underflowed, and its inverse can be squared."""
    return float(np.finfo(array.dtype).tiny) ** (1 / 3)
