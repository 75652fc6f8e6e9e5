"""The objective of any NumPyro model, by automatic differentiation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from numpyro_tpsmooth.arrays import Array
from numpyro_tpsmooth.inference.dense import DenseInformation
from numpyro_tpsmooth.inference.density import Density
from numpyro_tpsmooth.inference.objective import Basis, Penalties, Vector

_BATCH = 32
"""Columns of the Hessian taken at once, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class AutodiffObjective:
    density: Density

    @property
    def penalties(self) -> Penalties:
        return self.density.penalties

    @property
    def units(self) -> Vector:
        return np.ones(self.penalties.size)

    @property
    def basis(self) -> Basis:
        return Basis()

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        with jax.enable_x64(True):
            (value, _), gradient = self._value_and_gradient(vector)
        return float(value), np.asarray(gradient)

    def log_likelihood(self, vector: Vector) -> float:
        with jax.enable_x64(True):
            return float(self._value_and_gradient(vector)[0][1])

    def information(self, vector: Vector) -> DenseInformation:
        size = len(vector)
        batches = -(-size // _BATCH)
        width = -(-size // batches)
        with jax.enable_x64(True):
            rows = [self._products(vector, np.eye(width, size, k * width)) for k in range(batches)]
        hessian = np.concatenate(rows)[:size]
        return DenseInformation(-(hessian + hessian.T) / 2)

    def _values(self, vector: Array) -> tuple[Array, Array]:
        run = self.density.evaluate(vector, jax.numpy.ones(len(self.penalties.names)))
        return run.log_likelihood + run.log_prior, run.log_likelihood

    @cached_property
    def _value_and_gradient(self) -> Callable[..., Any]:
        return jax.jit(jax.value_and_grad(self._values, has_aux=True))

    @cached_property
    def _products(self) -> Callable[..., Any]:
        def product(vector: Array, direction: Array) -> Array:
            return jax.jvp(lambda v: self._value_and_gradient(v)[1], (vector,), (direction,))[1]

        return jax.jit(jax.vmap(product, in_axes=(None, 0)))
