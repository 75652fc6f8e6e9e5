"""The scaled recursions in JAX for a few states, as a sampler runs them 50,000 times.

XLA compiles a loop whole only if its body touches about a kilobyte at most. Past that it runs one
operation at a time, up to a hundred times as slowly. So each loop here does nothing but its
recursion, and a track's start is one more matrix, whose rows are all its initial distribution.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.runtime.devices import standard_promotion

Step = Callable[..., Array]
"""Row t of a recursion, from the row before it or after it."""


class MatrixTable(NamedTuple):
    """The distinct transition matrices: a chain's gamma is `matrices[..., which]`."""

    matrices: Float[Array, "states states distinct"]
    which: Int[Array, " rows"]


class Steps(NamedTuple):
    """Each row's matrix, whether or not it starts a track: `matrices[..., which]`."""

    matrices: Float[Array, "states states distinct"]
    which: Int[Array, " rows"] | None
    """None if each row has its own."""

    @classmethod
    def of(cls, initial: Array, gamma: Array, first: Array, table: MatrixTable | None) -> "Steps":
        (states, starts), xp = initial.shape, namespace(first)
        track = xp.minimum(xp.cumsum(first), starts) - 1
        if table is None and gamma.shape[-1] > 1:
            restarts = initial if starts == 1 else jnp.take(initial, track, axis=1, mode="clip")
            return cls(jnp.where(first, restarts, gamma), None)
        matrices, which = table or (gamma, 0)
        index = namespace(first, which).where(first, matrices.shape[-1] + track, which)
        restarts = jnp.broadcast_to(initial, (states, states, starts))
        return cls(jnp.concatenate([matrices, restarts], axis=-1), index.astype(np.uint32))

    def into(self, t: Array | int) -> Array:
        return _row(self.matrices, t if self.which is None else _row(self.which, t))

    def by_row(self) -> Float[Array, "states states rows"]:
        return self.matrices if self.which is None else self.matrices[..., self.which]

    def gradient(self, by_row: Float[Array, "states states rows"]) -> Array:
        """In `matrices`, from that in each row's matrix."""
        if self.which is None:
            return by_row
        sums = jnp.zeros(self.matrices.shape, by_row.dtype)
        return sums.at[..., self.which].add(by_row, mode="promise_in_bounds")


class ScaledRecursions(NamedTuple):
    predicted: Float[Array, "states rows"]
    update: Float[Array, "states rows"]
    """Each density over the row's predictive density."""
    backward: Float[Array, "states rows"]
    log_predictive: Float[Array, " rows"]
    log_likelihood: Float[Array, ""]
    """Not finite if underflow may have mattered, and then all of this is to be discarded."""


def scaled_recursions(steps: Steps, log_probs: Array) -> ScaledRecursions:
    """The floors and caps only keep a pass that is discarded finite, for `vmap`'s sake."""
    dtype = jnp.result_type(steps.matrices, log_probs)
    tiny, (states, rows) = float(np.finfo(dtype).tiny), log_probs.shape
    floor = tiny ** (1 / 3)
    top = jax.lax.stop_gradient(reduce(jnp.maximum, log_probs))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    probs = jnp.exp(log_probs - top).astype(dtype)

    def forward(t: Array, before: Array, steps: Steps, probs: Array) -> Array:
        joint = before * _row(probs, t - 1)
        return (joint[:, None] * steps.into(t)).sum(axis=0) / jnp.maximum(joint.sum(), floor)

    predicted = _recursion(forward, False, steps.into(0)[0].astype(dtype), steps, probs)
    scale = reduce(jnp.add, predicted * probs)
    floored = jnp.maximum(scale, floor)
    update = probs / floored

    # A probability that the forward pass has lost would have added itself, times its backward one,
    # to a scaled likelihood of one. Those are rounded up, so that underflow can't hide a large one.
    def backward(t: Array, after: Array, steps: Steps, update: Array) -> Array:
        terms = steps.into(t + 1) * ((_row(update, t + 1) + tiny / floor) * after)
        return jnp.minimum(terms.sum(axis=1) + states * tiny, 1 / floor)

    later = _recursion(backward, True, jnp.ones(states, dtype), steps, update)
    exact = (scale > floor) & (reduce(jnp.maximum, later, scale) < 0.5 / floor)
    # Logarithms are dear, and three scales that pass the floor can be multiplied safely.
    scales, tops = (
        jnp.pad(x, (0, -rows % 3), constant_values=neutral).reshape(3, -1)
        for x, neutral in [(floored, 1), (jnp.where(exact, top, -jnp.inf), 0)]
    )
    total = (jnp.log(reduce(jnp.multiply, scales)) + reduce(jnp.add, tops)).sum()
    return ScaledRecursions(predicted, update, later, jnp.log(floored) + top, total)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _recursion(step: Step, reverse: bool, begin: Array, steps: Steps, by_row: Array) -> Array:
    """Each row is read back from the results, which is quicker than carrying it beside them."""
    last = np.uint32(by_row.shape[-1] - 1)

    def body(k: Array, rows: Array) -> Array:
        t, known = (last - k - 1, last - k) if reverse else (k + 1, k)
        row = step(t, _row(rows, known), steps, by_row)
        return jax.lax.dynamic_update_index_in_dim(rows, row, t, 1)

    return jax.lax.fori_loop(
        np.uint32(0), last, body, jnp.broadcast_to(begin[:, None], by_row.shape)
    )


@_recursion.defjvp
@standard_promotion()
def _as_a_scan(step: Step, reverse: bool, parts: Any, changes: Any) -> Any:
    """The derivative of that loop would copy all the results at every row."""

    def scanned(begin: Array, steps: Steps, by_row: Array) -> Array:
        def body(known: Array, t: Array) -> tuple[Array, Array]:
            return (row := step(t, known, steps, by_row)), row

        places = jnp.arange(by_row.shape[-1], dtype=np.uint32)
        rows = jax.lax.scan(body, begin, places[:-1] if reverse else places[1:], reverse=reverse)[1]
        return jnp.vstack([rows, begin] if reverse else [begin, rows]).T

    return jax.jvp(scanned, parts, changes)


def _row(array: Array, t: Array | int) -> Array:
    return jax.lax.dynamic_index_in_dim(array, t, array.ndim - 1, keepdims=False)
