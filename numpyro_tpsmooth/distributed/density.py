"""The summed objective as a JAX function, for the sampler."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.autodiff.density import Density, Evaluation
from numpyro_tpsmooth.estimation.objective import Objective
from numpyro_tpsmooth.runtime.arrays import Array


def summed_density(own: Density, objective: Objective) -> Density:
    """The smoothing priors are `own`'s. All else comes from the objective, by a callback."""
    basis, size = objective.basis, objective.penalties.size
    inverse = basis._replace(matrix=np.linalg.inv(basis.matrix))

    # Numbers cross as pairs of integers, since a callback's thread may be set to 32 bits.
    def on_host(bits: Array) -> np.ndarray:
        coefficients = np.ascontiguousarray(bits).view(float)[:, 0]
        value, gradient = objective.value_and_gradient(basis.to_working(coefficients))
        return np.r_[value, inverse.gradient_to_working(gradient)][:, None].view(np.uint32)

    def value_and_gradient(coefficients: Array) -> tuple[Array, Array]:
        bits = jax.lax.bitcast_convert_type(coefficients, jnp.uint32)
        bits = jax.pure_callback(on_host, jax.ShapeDtypeStruct((size + 1, 2), jnp.uint32), bits)
        both = jax.lax.bitcast_convert_type(bits, jnp.float64)
        return both[0], both[1:]

    total = jax.custom_vjp(lambda coefficients: value_and_gradient(coefficients)[0])
    total.defvjp(value_and_gradient, lambda gradient, weight: (weight * gradient,))

    @dataclass(frozen=True, eq=False)
    class Summed(Density):
        def evaluate(self, vector: Array, lambdas: Array, **_: Any) -> Evaluation:
            run = super().evaluate(vector, lambdas, chains=False)
            return run._replace(log_likelihood=total(vector), log_prior=jnp.zeros(()))

    return Summed(*(getattr(own, field.name) for field in fields(Density)))
