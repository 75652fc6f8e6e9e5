"""Arithmetic on log probabilities, with finite derivatives where a probability is zero."""

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.runtime.arrays import Array, namespace


def log_product(log_vector: Array, matrix: Array) -> Array:
    """`log(exp(log_vector) @ matrix)`."""
    top = (constant(log_vector)[:, None] + jnp.log(constant(matrix))).max(axis=0)
    empty = top == -jnp.inf
    top = jnp.where(empty, 0.0, top)
    total = (capped_exp(log_vector[:, None] - top) * matrix).sum(axis=0)
    return jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1.0, total)) + top)


def log_of(probs: Array) -> Array:
    xp = namespace(probs)
    return xp.where(probs == 0, -xp.inf, xp.log(xp.where(probs == 0, 1.0, probs)))


def largest(logs: Array, axis: int = 0) -> Array:
    """What to take out before exponentiating: the maximum, or zero if that is infinite."""
    xp, top = namespace(logs), constant(logs).max(axis=axis)
    return xp.where(xp.isfinite(top), top, 0.0)


def capped_exp(exponent: Array) -> Array:
    """A gradient at an exact zero can pass the largest float, and infinity times zero is NaN."""
    xp = namespace(exponent)
    return xp.exp(xp.minimum(exponent, 0.9 * float(np.log(np.finfo(exponent.dtype).max))))


def constant(array: Array) -> Array:
    return array if namespace(array) is np else jax.lax.stop_gradient(array)
