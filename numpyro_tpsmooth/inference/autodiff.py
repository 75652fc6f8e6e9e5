"""The objective of any NumPyro model, by automatic differentiation.

JAX differentiates the model as far as the arrays that it hands to `hmm_factor`. The recursions
over rows are differentiated by hand in `markov.tangents`, as JAX is slow to compile and to run
their second derivatives. The Hessian is taken column by column, or where the model allows from the
few directions of `by_rows`.
"""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.arrays import Array
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.inference.by_rows import Response, RowStructure, places_in_track
from numpyro_tpsmooth.inference.dense import DenseInformation
from numpyro_tpsmooth.inference.density import Density, is_chain
from numpyro_tpsmooth.inference.objective import Basis, Penalties, Vector
from numpyro_tpsmooth.markov.forward_backward import Chain, Smoothing, forward_backward
from numpyro_tpsmooth.markov.tangents import Arrays, slope_changes, slopes

_BATCH = 40
"""The most columns of the Hessian taken at once."""
_ENTRIES = 2**24
"""The most entries of the chains' arrays in all those columns, which bounds the memory."""


class _Point(NamedTuple):
    inputs: np.ndarray
    """The vector, followed by a zero offset for each row of each predictor."""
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
        gradient = _call(self._programs.gradient, point.inputs, point.slopes)[: len(vector)]
        return point.log_likelihood + point.log_prior, gradient

    def information(self, vector: Vector) -> DenseInformation:
        point = self._point(vector)
        hessian = self._hessian_by_rows(point)
        if hessian is None:
            hessian = self._hessian_by_columns(point)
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

    def check_lambdas(self, vector: Vector) -> None:
        """The search assumes that the lambdas enter the smoothing priors alone."""
        ones = np.ones(len(self.penalties.names))
        usual, other = (self._point(vector, x) for x in (ones, 2 + np.arange(len(ones)) * ones))
        if (usual.log_likelihood, usual.log_prior) != (other.log_likelihood, other.log_prior):
            raise InputError(
                f"The params {list(self.density.lambda_sites)} hold lambdas, which may go into a "
                "latent site's SmoothingPrior but nowhere else. Give any other use its own param."
            )

    def _hessian_by_columns(self, point: _Point) -> np.ndarray:
        size, width = self.penalties.size, self._programs.width

        def columns(start: int) -> np.ndarray:
            directions = np.eye(len(point.inputs), width, -start)
            return self._respond(point, directions, width)[1][:size].copy()

        with ThreadPoolExecutor(2) as pool:
            return np.hstack(list(pool.map(columns, range(0, size, width))))[:, :size]

    def _hessian_by_rows(self, point: _Point) -> np.ndarray | None:
        """None if the model lacks the structure, as one product with the true Hessian shows."""
        structure, size, width = self._structure, self.penalties.size, self._programs.width
        if structure is None:
            return None
        probe = np.zeros(len(point.inputs))
        probe[:size] = np.random.default_rng(0).standard_normal(size)

        def responses() -> Iterator[Response]:
            waiting, whole = itertools.chain([probe], structure.directions()), 1
            while batch := list(itertools.islice(waiting, width)):
                directions = np.column_stack(batch + [0 * probe] * (width - len(batch)))
                changes, bends = self._respond(point, directions, whole)
                whole = 0
                for d in range(len(batch)):
                    yield Response(*jax.tree.map(itemgetter((..., d)), (changes, bends)))

        source = responses()
        expected = next(source).bend[:size]
        with np.errstate(all="ignore"):
            hessian = structure.hessian(point.chains, source)
            scale = np.abs(hessian) @ np.abs(probe[:size])
            errors = np.abs(hessian @ probe[:size] - expected)
        agrees = np.isfinite(scale).all() and (errors <= 1e-9 * scale + 1e-14 * scale.max()).all()
        return hessian if agrees else None

    def _respond(
        self, point: _Point, directions: np.ndarray, whole: int
    ) -> tuple[dict[str, Arrays], np.ndarray]:
        """The changes of the chains and of the gradient along each column.

        For the first `whole` columns that is the Hessian's product. The rest hold the slopes still.
        """
        changes = _call(self._programs.changes, point.inputs, directions)
        moves = jax.tree.map(lambda change: np.zeros(change.shape), changes)
        for name, change in changes.items() if whole else ():
            with np.errstate(all="ignore"):
                found = slope_changes(
                    *point.chains[name], Arrays(*(x[..., :whole] for x in change))
                )
            for move, values in zip(moves[name], found, strict=True):
                move[..., :whole] = values
        bends = _call(self._programs.products, point.inputs, point.slopes, directions, moves)
        return changes, bends

    @cached_property
    def _structure(self) -> RowStructure | None:
        """None unless it would at least halve the batches of directions."""
        predictors, size, width = self.density.predictors, self.penalties.size, self._programs.width
        if not predictors or size <= width:
            return None
        point, rows = self._point(np.zeros(size)), predictors[0].design.rows
        firsts = [chain.first for chain, _ in point.chains.values()] or [np.arange(rows) == 0]
        if not all(len(first) == rows and (first == firsts[0]).all() for first in firsts):
            return None
        # A slope of NaN reaches whatever the initial laws depend on, even by a zero derivative.
        marks = {name: Arrays(*map(np.zeros_like, own)) for name, own in point.slopes.items()}
        marks = {name: own._replace(initial=own.initial * np.nan) for name, own in marks.items()}
        reached = np.isnan(_call(self._programs.gradient, point.inputs, marks)[size:])
        places = places_in_track(firsts[0])[reached.reshape(-1, rows).any(axis=0)]
        structure = RowStructure(predictors, size, firsts[0], int(places.max(initial=-1)) + 1)
        worthwhile = 2 * -(-(structure.direction_count + 1) // width) <= -(-size // width)
        return structure if worthwhile else None

    @property
    def _offset_shapes(self) -> list[tuple[int, int]]:
        return [(len(positions), design.rows) for design, positions in self.density.predictors]

    def _point(self, vector: Vector, lambdas: Vector | None = None) -> _Point:
        lambdas = np.ones(len(self.penalties.names)) if lambdas is None else lambdas
        inputs = np.concatenate([vector, *(np.zeros(k * rows) for k, rows in self._offset_shapes)])
        (log_likelihood, log_prior, arrays), firsts = _call(self._programs.values, inputs, lambdas)
        chains = {name: Chain(**arrays[name]._asdict(), first=firsts[name]) for name in arrays}
        with np.errstate(all="ignore"):
            passes = {name: (chain, forward_backward(chain)) for name, chain in chains.items()}
            total = log_likelihood + sum(s.log_predictive.sum() for _, s in passes.values())
        return _Point(inputs, float(total), float(log_prior), passes)

    @cached_property
    def _programs(self) -> _Programs:
        size, ones = self.penalties.size, np.ones(len(self.penalties.names))
        ends = np.cumsum([size, *(k * rows for k, rows in self._offset_shapes)])

        @jax.jit
        def evaluate(inputs: Array, lambdas: Array) -> tuple[Any, dict[str, Array]]:
            vector, *flat = jnp.split(inputs, ends[:-1])
            offsets = [x.reshape(shape) for x, shape in zip(flat, self._offset_shapes, strict=True)]
            run = self.density.evaluate(vector, lambdas, chains=False, offsets=offsets)
            chains = {name: site["fn"].chain for name, site in run.trace.items() if is_chain(site)}
            arrays = {name: Arrays(*chain[:3]) for name, chain in chains.items()}
            firsts = {name: chain.first for name, chain in chains.items()}
            return (run.log_likelihood, run.log_prior, arrays), firsts

        def values(inputs: Array) -> tuple[Any, dict[str, Array]]:
            return evaluate(inputs, ones)

        @jax.jit
        def gradient(inputs: Array, weights: dict[str, Arrays]) -> Array:
            return jax.vjp(values, inputs, has_aux=True)[1]((1.0, 1.0, weights))[0]

        def change(inputs: Array, direction: Array) -> dict[str, Arrays]:
            return jax.jvp(lambda v: values(v)[0][2], (inputs,), (direction,))[1]

        def product(inputs: Array, weights: Any, direction: Array, moves: Any) -> Array:
            return jax.jvp(gradient, (inputs, weights), (direction, moves))[1]

        with jax.enable_x64(True), _Compiler() as compiled:
            inputs = jax.ShapeDtypeStruct((int(ends[-1]),), float)
            first = compiled(evaluate, inputs, ones)
            arrays = jax.eval_shape(values, inputs)[0][2]
            entries = (
                sum(array.size for array in jax.tree.leaves(arrays))
                + inputs.size
                + self.density.rows
            )
            batches = -(-size // int(np.clip(_ENTRIES // entries, 1, _BATCH)))
            width = -(-size // batches)
            directions, moves = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct((*a.shape, width), a.dtype), (inputs, arrays)
            )
            products = jax.jit(jax.vmap(product, (None, None, -1, -1), -1))
            return _Programs(
                width,
                first,
                compiled(gradient, inputs, arrays),
                compiled(jax.jit(jax.vmap(change, (None, -1), -1)), inputs, directions),
                compiled(products, inputs, arrays, directions, moves),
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
