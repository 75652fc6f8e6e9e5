"""One variable's log densities in each state, and their derivatives in its predictors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.families import Law
from numpyro_tpsmooth.model.layout import Source
from numpyro_tpsmooth.runtime.arrays import Array, Kind, namespace
from numpyro_tpsmooth.runtime.chunks import map_rows

_Form = tuple[tuple[int, ...], tuple[bool, ...]]
"""Which of a law's predictors are free in a state, and whether each varies by row."""


@dataclass(frozen=True, eq=False)
class Emission:
    law: Law
    sources: tuple[tuple[Source, ...], ...]
    y: Float[np.ndarray, "rows width"]
    observed: np.ndarray
    varying: frozenset[str]
    """The predictors with covariates. A pilot fit treats them so too, to share compiled code."""
    offsets: frozenset[str] = frozenset()
    """The predictors with no coefficients, in which no derivative is needed."""

    def take(self, rows: np.ndarray | slice) -> "Emission":
        return replace(self, y=self.y[rows], observed=self.observed[rows])

    def labels(self, state: int) -> list[str]:
        """The predictors that have a formula in a state."""
        return [source for source in self.sources[state] if isinstance(source, str)]

    def free(self, state: int) -> list[str]:
        """Those of them that have coefficients."""
        return [label for label in self.labels(state) if label not in self.offsets]

    def arguments(self, eta: Mapping[str, Kind], state: int) -> list[Kind | np.ndarray]:
        """The law's predictors in one state, each of shape (rows,) or (1,)."""
        return [eta[s] if isinstance(s, str) else np.full(1, s) for s in self.sources[state]]

    def log_probs(self, eta: Mapping[str, Array]) -> Float[Array, "states rows"]:
        """Zero where the variable is missing."""
        if namespace(*eta.values()) is np:
            return self.scores(cast(Mapping[str, np.ndarray], eta))[0]
        by_state = [self.arguments(eta, state) for state in range(len(self.sources))]
        stacked = [jnp.stack(jnp.broadcast_arrays(*one)) for one in zip(*by_state, strict=True)]
        return jnp.where(self.observed, self.law.log_prob(stacked, jnp.asarray(self.y)), 0.0)

    def scores(
        self, eta: Mapping[str, np.ndarray]
    ) -> tuple[Float[np.ndarray, "states rows"], list[Float[np.ndarray, "free rows"]]]:
        """The log densities, and for each state their derivatives in its free predictors."""
        results = self._run(_first_order, eta)
        return np.stack([result[0] for result in results]), [result[1] for result in results]

    def curvatures(
        self, eta: Mapping[str, np.ndarray]
    ) -> list[Float[np.ndarray, "free free rows"]]:
        """For each state."""
        return [result[0] for result in self._run(_second_order, eta)]

    def _run(self, order: Callable[..., Any], eta: Mapping[str, np.ndarray]) -> list[Any]:
        """A call costs as much as a simple density, so states of the same form share one."""
        forms: dict[_Form, list[int]] = {}
        for state, sources in enumerate(self.sources):
            free = tuple(k for k, source in enumerate(sources) if source in self.free(state))
            forms.setdefault((free, tuple(s in self.varying for s in sources)), []).append(state)
        results: dict[int, Any] = {}
        for form, states in forms.items():
            by_row, constants = [], []
            by_predictor = zip(*(self.arguments(eta, state) for state in states), strict=True)
            for values, varies in zip(by_predictor, form[1], strict=True):
                if varies:
                    by_row.append(np.stack([np.broadcast_to(x, len(self.y)) for x in values]))
                else:
                    constants.append(np.stack(values))
            kernel = _kernel(order, self.law.kernel, form)
            outputs = map_rows(kernel, np.array(constants), [self.y.T, self.observed, *by_row])
            results |= dict(
                zip(
                    states, zip(*(np.moveaxis(x, -2, 0) for x in outputs), strict=True), strict=True
                )
            )
        return [results[state] for state in range(len(self.sources))]


@lru_cache(maxsize=256)
def _kernel(order: Callable[..., Any], law: Law, form: _Form) -> Callable[..., Any]:
    """A constant is not repeated for each row, so that its special functions are taken once."""
    free, varies = form

    def kernel(constants: Array, y: Array, observed: Array, *by_row: Array) -> list[Array]:
        sources = {False: iter(constants), True: iter(by_row)}
        eta = tuple(next(sources[kind]) for kind in varies)
        results = order(_shifted(law, free, y, eta), len(free))
        return [jnp.where(observed, result, 0.0) for result in results]

    return kernel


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


def _first_order(log_prob: Callable[..., Any], count: int) -> list[Array]:
    return _forward(log_prob, count)(np.zeros(count))


def _second_order(log_prob: Callable[..., Any], count: int) -> list[Array]:
    first = _forward(log_prob, count)
    return [_forward(lambda shift: first(shift)[1], count)(np.zeros(count))[1]]
