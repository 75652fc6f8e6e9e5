"""One observed variable of a `HiddenMarkov`: its densities, distribution function and draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.arrays import Array, namespace

_NODES = 128
"""Of the Gauss-Legendre rule for an angle's distribution function."""


class Stream(NamedTuple):
    """A pytree, so it can be returned from `jax.jit`. Its methods work inside `jit` or outside."""

    distribution: dist.Distribution
    """Its batch shape broadcasts to (rows, states)."""
    values: Float[Array, "rows ..."]
    """NaN where missing. A multivariate distribution has a second axis."""

    @property
    def observed(self) -> Bool[Array, " rows"]:
        missing = namespace(self.values).isnan(self.values)
        return ~missing.reshape(len(missing), -1).all(axis=1)

    def log_probs(self) -> Float[Array, "#states rows"]:
        """Zero where the value is missing."""
        values = self._filled()
        if self.distribution.support.is_discrete:
            whole = values.astype(int)
            exact = (whole == values).reshape(*values.shape[:2], -1).all(axis=-1)
            log_probs = jnp.where(exact, self.distribution.log_prob(whole), -jnp.inf)
        else:
            log_probs = self.distribution.log_prob(values)
        return jnp.where(self.observed[:, None], log_probs, 0.0).T

    def cdf_limits(self) -> tuple[Float[Array, "#states rows"], Float[Array, "#states rows"]]:
        """P(Y < y) and P(Y <= y) in each state, and NaN where the value is missing."""
        distribution, values = _unwrapped(self.distribution), self._filled()
        try:
            upper = _cdf(distribution, values)
        except NotImplementedError:
            raise InputError(
                f"{type(distribution).__name__} has no distribution function of one variable, "
                "which residuals need. Give HiddenMarkov a list of univariate distributions, each "
                "with a method `cdf`."
            ) from None
        lower = upper
        if distribution.support.is_discrete:
            lower = upper - jnp.exp(distribution.log_prob(values.astype(int)))
        lower, upper = (
            jnp.where(self.observed[:, None], jnp.clip(p, 0, 1), jnp.nan).T for p in (lower, upper)
        )
        return lower, upper

    def draw(self, key: Array, states: Int[Array, "... rows"]) -> Array:
        """A value for each of `states`, also at the rows where the data are missing."""
        return draw_given(self.distribution, key, states)

    def _filled(self) -> Float[Array, "rows #states ..."]:
        """With a valid number where one is missing, as masking NaN leaves NaN in the gradient."""
        values, support = jnp.asarray(self.values)[:, None], self.distribution.support
        if isinstance(self.values, np.ndarray) and self.observed.all():
            return values
        # Only bounds that differ by state or row need a number for each.
        bounded = any(np.ndim(bound) for bound in jax.tree.leaves(support))
        shape = self.distribution.shape() if bounded else self.distribution.event_shape
        valid = jax.lax.stop_gradient(support.feasible_like(jnp.zeros(shape)))
        return jnp.where(self.observed.reshape(-1, *[1] * (values.ndim - 1)), values, valid)


def draw_given(
    distribution: dist.Distribution, key: Array, states: Int[Array, "... rows"]
) -> Array:
    """Draws in every state, and keeps those of `states`: a distribution can't be indexed."""
    *draws, rows = np.shape(states)
    count = (1, *distribution.batch_shape)[-1]
    every = distribution.expand((rows, count)).sample(key, tuple(draws))
    chosen = jnp.minimum(states, count - 1).reshape(*draws, rows, 1, *[1] * distribution.event_dim)
    return jnp.take_along_axis(every, chosen, axis=len(draws) + 1).squeeze(len(draws) + 1)


def _unwrapped(distribution: dist.Distribution) -> dist.Distribution:
    expanded = isinstance(distribution, dist.ExpandedDistribution)
    return distribution.base_dist if expanded else distribution


def _cdf(distribution: dist.Distribution, values: Array) -> Array:
    """NumPyro has none for most counts, nor for angles."""
    if distribution.event_shape:
        raise NotImplementedError
    try:
        return distribution.cdf(values)
    except NotImplementedError:
        if distribution.support.is_discrete:
            return _summed(distribution, values)
        if isinstance(distribution, dist.VonMises):
            return _von_mises_cdf(distribution, values)
        raise


def _summed(distribution: dist.Distribution, values: Array) -> Array:
    support = distribution.support
    if support is not dist.constraints.boolean and not hasattr(support, "lower_bound"):
        raise NotImplementedError

    def add(count: Array, total: Array) -> Array:
        counted = (count <= values) & support(count)
        return total + jnp.where(counted, jnp.exp(distribution.log_prob(count)), 0.0)

    zeros = jnp.zeros(np.broadcast_shapes(values.shape, distribution.batch_shape))
    lowest = jnp.min(jnp.asarray(getattr(support, "lower_bound", 0))).astype(int)
    return jax.lax.fori_loop(lowest, values.max().astype(int) + 1, add, zeros)


def _von_mises_cdf(distribution: dist.VonMises, values: Array) -> Array:
    """From minus pi, by quadrature outwards from the mean."""
    concentration = jnp.asarray(distribution.concentration, float)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    # Past this angle the density is below exp(-50) of its peak.
    reach = jnp.minimum(16 / jnp.sqrt(concentration), np.pi)

    def area(angle: Array) -> Array:
        end = jnp.clip(angle, -reach, reach)
        halves = jnp.sin(end[..., None] * (nodes + 1) / 4)
        return end * (jnp.exp(-2 * concentration[..., None] * halves**2) @ weights)

    def unwound(angle: Array) -> Array:
        turns = jnp.round(angle / (2 * np.pi))
        return turns + area(angle - 2 * np.pi * turns) / (2 * area(reach))

    return unwound(values - distribution.loc) - unwound(-np.pi - distribution.loc)
