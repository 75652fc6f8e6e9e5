"""The objective of any NumPyro model, by automatic differentiation.

JAX differentiates the model as far as the arrays that it hands to `hmm_factor`. The recursions
over rows are differentiated by hand in `markov.tangents`, as JAX is slow to compile and to run
their second derivatives.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.arrays import Array
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.inference.dense import DenseInformation
from numpyro_tpsmooth.inference.density import Density, is_chain
from numpyro_tpsmooth.inference.objective import Basis, Penalties, Vector
from numpyro_tpsmooth.markov.forward_backward import Chain, Smoothing, forward_backward
from numpyro_tpsmooth.markov.tangents import Arrays, slope_changes, slopes

_BATCH = 32
"""The most columns of the Hessian taken at once."""
_ENTRIES = 2**24
"""The most entries of the chains' arrays in all those columns, which bounds the memory."""


class _Point(NamedTuple):
    log_likelihood: float
    log_prior: float
    chains: dict[str, tuple[Chain, Smoothing]]

    @property
    def slopes(self) -> dict[str, Arrays]:
        return {name: slopes(*chain) for name, chain in self.chains.items()}


class _Programs(NamedTuple):
    width: int
    values: Future[Any]
    gradient: Future[Any]
    changes: Future[Any]
    products: Future[Any]


@dataclass(frozen=True, eq=False)
class AutodiffObjective:
    density: Density

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled programs can't be pickled."""
        return type(self), (self.density,)

    @property
    def penalties(self) -> Penalties:
        return self.density.penalties

    @property
    def units(self) -> Vector:
        return np.ones(self.penalties.size)

    @property
    def basis(self) -> Basis:
        return Basis()

    def log_likelihood(self, vector: Vector) -> float:
        return self._point(vector).log_likelihood

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        point = self._point(vector)
        gradient = _call(self._programs.gradient, vector, point.slopes)
        return point.log_likelihood + point.log_prior, gradient

    def information(self, vector: Vector) -> DenseInformation:
        point, programs, size = self._point(vector), self._programs, len(vector)
        weights = point.slopes

        def columns(start: int) -> np.ndarray:
            directions = np.eye(size, programs.width, -start)
            changes = _call(programs.changes, vector, directions)
            with np.errstate(all="ignore"):
                moves = {k: slope_changes(*point.chains[k], changes[k]) for k in changes}
            return _call(programs.products, vector, weights, directions, moves)

        with ThreadPoolExecutor(2) as pool:
            hessian = np.hstack(list(pool.map(columns, range(0, size, programs.width))))[:, :size]
        return DenseInformation(-(hessian + hessian.T) / 2)

    def check_chains(self, vector: Vector) -> None:
        """A transposed matrix would give a likelihood, but not of any model."""
        for name, (chain, _) in self._point(vector).chains.items():
            used = ~chain.first if chain.gamma.shape[-1] > 1 else slice(None)
            laws = {"initial": chain.initial[None], "each row of gamma": chain.gamma[..., used]}
            for what, law in laws.items():
                if (law < -1e-9).any() or (np.abs(law.sum(axis=1) - 1) > 1e-4).any():
                    raise InputError(
                        f"In hmm_factor({name!r}), {what} must be probabilities that sum to one. "
                        "gamma[..., i, j] is the probability of going from i to j."
                    )

    def _point(self, vector: Vector) -> _Point:
        (log_likelihood, log_prior, arrays), firsts = _call(self._programs.values, vector)
        chains = {name: Chain(*arrays[name], firsts[name]) for name in arrays}
        with np.errstate(all="ignore"):
            passes = {name: (chain, forward_backward(chain)) for name, chain in chains.items()}
            total = log_likelihood + sum(s.log_predictive.sum() for _, s in passes.values())
        return _Point(float(total), float(log_prior), passes)

    @cached_property
    def _programs(self) -> _Programs:
        @jax.jit
        def values(vector: Array) -> tuple[Any, dict[str, Array]]:
            run = self.density.evaluate(vector, jnp.ones(len(self.penalties.names)), chains=False)
            chains = {name: site["fn"].chain for name, site in run.trace.items() if is_chain(site)}
            arrays = {name: Arrays(*chain[:3]) for name, chain in chains.items()}
            firsts = {name: chain.first for name, chain in chains.items()}
            return (run.log_likelihood, run.log_prior, arrays), firsts

        @jax.jit
        def gradient(vector: Array, weights: dict[str, Arrays]) -> Array:
            return jax.vjp(values, vector, has_aux=True)[1]((1.0, 1.0, weights))[0]

        def change(vector: Array, direction: Array) -> dict[str, Arrays]:
            return jax.jvp(lambda v: values(v)[0][2], (vector,), (direction,))[1]

        def product(vector: Array, weights: Any, direction: Array, moves: Any) -> Array:
            return jax.jvp(gradient, (vector, weights), (direction, moves))[1]

        size = self.penalties.size
        with jax.enable_x64(True), _Compiler() as compiled:
            vector = jax.ShapeDtypeStruct((size,), float)
            first = compiled(values, vector)
            arrays = jax.eval_shape(values, vector)[0][2]
            entries = sum(array.size for array in jax.tree.leaves(arrays)) + self.density.rows
            batches = -(-size // int(np.clip(_ENTRIES // entries, 1, _BATCH)))
            width = -(-size // batches)
            directions, moves = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct((*a.shape, width), a.dtype), (vector, arrays)
            )
            products = jax.jit(jax.vmap(product, (None, None, -1, -1), -1))
            return _Programs(
                width,
                first,
                compiled(gradient, vector, arrays),
                compiled(jax.jit(jax.vmap(change, (None, -1), -1)), vector, directions),
                compiled(products, vector, arrays, directions, moves),
            )


class _Compiler:
    """Compiles in the background, while the next program is traced."""

    def __enter__(self) -> Callable[..., Future[Any]]:
        self.pool = ThreadPoolExecutor(2)
        return lambda function, *shapes: self.pool.submit(function.lower(*shapes).compile)

    def __exit__(self, *_: object) -> None:
        self.pool.shutdown(wait=False)


def _call(program: Future[Any], *arguments: Any) -> Any:
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, program.result()(*arguments))
