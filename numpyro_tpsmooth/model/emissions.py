"""One variable's log densities in each state, and their derivatives in its predictors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.arrays import Array, namespace
from numpyro_tpsmooth.chunks import map_rows
from numpyro_tpsmooth.families import Law
from numpyro_tpsmooth.model.layout import Source


@dataclass(frozen=True, eq=False)
class Emission:
    law: Law
    sources: tuple[tuple[Source, ...], ...]
    y: Float[np.ndarray, "rows width"]
    observed: np.ndarray
    varying: frozenset[str]
    """The predictors with covariates. A pilot fit treats them so too, to share compiled code."""

    def take(self, rows: np.ndarray | slice) -> "Emission":
        return replace(self, y=self.y[rows], observed=self.observed[rows])

    def labels(self, state: int) -> list[str]:
        """The predictors that are free in a state."""
        return [source for source in self.sources[state] if isinstance(source, str)]

    def arguments(self, eta: Mapping[str, Array], state: int) -> list[Array]:
        """The law's predictors in one state, each of shape (rows,) or (1,)."""
        return [eta[s] if isinstance(s, str) else np.full(1, s) for s in self.sources[state]]

    def log_probs(self, eta: Mapping[str, Array]) -> Float[Array, "states rows"]:
        """Zero where the variable is missing."""
        if namespace(*eta.values()) is np:
            return self.scores(eta)[0]
        by_state = [self.arguments(eta, state) for state in range(len(self.sources))]
        stacked = [jnp.stack(jnp.broadcast_arrays(*one)) for one in zip(*by_state, strict=True)]
        return jnp.where(self.observed, self.law.log_prob(stacked, jnp.asarray(self.y)), 0.0)

    def scores(
        self, eta: Mapping[str, np.ndarray]
    ) -> tuple[Float[np.ndarray, "states rows"], list[Float[np.ndarray, "free rows"]]]:
        """The log densities, and for each state their derivatives in its free predictors."""
        results = [self._run(_first_order, eta, state) for state in range(len(self.sources))]
        return np.stack([result[0] for result in results]), [result[1] for result in results]

    def curvature(
        self, eta: Mapping[str, np.ndarray], state: int
    ) -> Float[np.ndarray, "free free rows"]:
        return self._run(_second_order, eta, state)[0]

    def _run(
        self, kernel: Callable[..., Any], eta: Mapping[str, np.ndarray], state: int
    ) -> list[np.ndarray]:
        sources = self.sources[state]
        free = tuple(k for k, source in enumerate(sources) if isinstance(source, str))
        # A constant goes in as a scalar, so that its special functions are evaluated once.
        arguments = [
            np.broadcast_to(value, len(self.y)) if source in self.varying else value.reshape(())
            for source, value in zip(sources, self.arguments(eta, state), strict=True)
        ]
        return map_rows(kernel(self.law.kernel, free), self.y.T, self.observed, *arguments)


def _shifted(
    law: Law, free: tuple[int, ...], y: Array, eta: tuple[Array, ...]
) -> Callable[..., Any]:
    """Rows don't interact, so one shift of all rows gives each row's own derivative."""

    def log_prob(shift: Array) -> Array:
        moved = [
            value + shift[free.index(k)] if k in free else value for k, value in enumerate(eta)
        ]
        return law.log_prob(moved, y.T)

    return log_prob


def _forward(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """The value, and the Jacobian with the inputs as first axis."""

    def both(shift: Array) -> Any:
        push = jax.vmap(lambda tangent: jax.jvp(function, (shift,), (tangent,)), out_axes=(None, 0))
        return push(np.eye(count))

    return both


@lru_cache(maxsize=256)
def _first_order(law: Law, free: tuple[int, ...]) -> Callable[..., Any]:
    def kernel(y: Array, observed: Array, *eta: Array) -> list[Array]:
        results = _forward(_shifted(law, free, y, eta), len(free))(np.zeros(len(free)))
        return [jnp.where(observed, result, 0.0) for result in results]

    return kernel


@lru_cache(maxsize=256)
def _second_order(law: Law, free: tuple[int, ...]) -> Callable[..., Any]:
    def kernel(y: Array, observed: Array, *eta: Array) -> list[Array]:
        first = _forward(_shifted(law, free, y, eta), len(free))
        second = _forward(lambda shift: first(shift)[1], len(free))(np.zeros(len(free)))[1]
        return [jnp.where(observed, second, 0.0)]

    return kernel
