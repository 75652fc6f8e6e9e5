"""The objective of any NumPyro model, by automatic differentiation.

JAX differentiates the model as far as the arrays that it hands to `hmm_factor`. The recursions
over rows are differentiated by hand in `hessian.vector_products`, as JAX is slow to compile and to
run their second derivatives. The Hessian is taken column by column, or where the model allows from
the few directions of `by_rows`.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from jax import tree

from numpyro_tpsmooth.autodiff.by_rows import Response, RowStructure, places_in_track
from numpyro_tpsmooth.autodiff.density import Density
from numpyro_tpsmooth.autodiff.programs import Inputs, Programs, on_device
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.objective import Basis, Penalties, Vector
from numpyro_tpsmooth.estimation.probes import matches_product
from numpyro_tpsmooth.hessian.vector_products import ChainArrays, chain_gradients, hessian_product
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior, forward_backward
from numpyro_tpsmooth.runtime.threads import cores, in_parallel

_BATCH = 40
"""The most columns of the Hessian taken at once."""
_ENTRIES = 2**25
"""The most entries of the chains' arrays in all threads' columns, which bounds the memory."""
_LONG = 2**21
"""Entries in all columns, from which a few Hessians take longer to run than to compile."""


class _Point(NamedTuple):
    inputs: Inputs
    log_likelihood: float
    log_prior: float
    chains: dict[str, tuple[Chain, StatePosterior]]

    @property
    def gradients(self) -> dict[str, Any]:
        return {name: tuple(chain_gradients(*chain)) for name, chain in self.chains.items()}

    def hessian_product(self, changes: dict[str, Any]) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            return {
                name: tuple(hessian_product(*self.chains[name], ChainArrays(*change)))
                for name, change in changes.items()
            }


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

    def start_compiling(self) -> None:
        """The programs that a fit will need, side by side rather than each when it is called."""
        programs = self._programs
        _ = programs.first, programs.respond if self._rows_match else self._batched

    def log_likelihood(self, vector: Vector) -> float:
        return self._point(vector).log_likelihood

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        point = self._point(vector)
        gradient = self._programs.gradient(point.inputs, point.gradients)
        return point.log_likelihood + point.log_prior, self._programs.vector_gradient(gradient)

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
            loose = name in self.density.nonstochastic
            if loose and (laws.pop("each row of gamma") < -1e-9).any():
                raise InputError(f"In hmm_factor({name!r}), gamma must not be negative.")
            for what, law in laws.items():
                if (law < -1e-9).any() or (np.abs(law.sum(axis=1) - 1) > 1e-4).any():
                    raise InputError(
                        f"In hmm_factor({name!r}), {what} must be probabilities that sum to one. "
                        "gamma[..., i, j] is the probability of going from i to j. If its rows "
                        "are meant to have other sums, pass stochastic=False."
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
        size, (width, programs, change, respond) = self.penalties.size, self._batched
        linear = programs.linearise.on_device(Inputs(point.inputs.vector, None), point.gradients)

        def columns(start: int) -> np.ndarray:
            directions = Inputs(np.eye(size, width, -start), None)
            moves = point.hessian_product(change(linear, directions)) if point.chains else {}
            return respond(linear, directions, moves)[1].vector

        return np.hstack(list(in_parallel(columns, range(0, size, width))))[:, :size]

    def _hessian_by_rows(self, point: _Point) -> np.ndarray | None:
        """None if the model lacks the structure, as one product with the true Hessian shows."""
        structure, programs = self._structure, self._programs
        if structure is None:
            return None
        respond = partial(
            programs.respond, programs.linearise.on_device(point.inputs, point.gradients)
        )
        still = on_device(programs.zeros)

        def response(number: int) -> Response:
            changes, gradient_change = respond(Inputs(*structure.direction(number)), still)
            changes = {name: ChainArrays(*change) for name, change in changes.items()}
            other = number < len(structure.others)
            return Response(
                changes, programs.vector_gradient(gradient_change) if other else gradient_change.eta
            )

        def product(vector: Vector) -> Vector:
            direction = programs.inputs(vector, offsets=False)
            changes = tree.map(lambda x: x[..., None], respond(direction, still)[0])
            moves = tree.map(lambda x: x[..., 0], point.hessian_product(changes))
            return programs.vector_gradient(respond(direction, moves)[1])

        with np.errstate(all="ignore"):
            responses = in_parallel(response, range(structure.direction_count))
            hessian = structure.hessian(point.chains, responses)
        return hessian if matches_product(hessian, point.inputs.vector, product, 1e-9) else None

    @cached_property
    def _structure(self) -> RowStructure | None:
        """None unless it is likely to be quicker. A direction costs about half of a column."""
        predictors, size = self._programs.predictors, self.penalties.size
        if not self._rows_match:
            return None
        point, rows = self._point(np.zeros(size)), predictors[0].design.rows
        firsts = [chain.first for chain, _ in point.chains.values()] or [np.arange(rows) == 0]
        if not all((first == firsts[0]).all() for first in firsts):
            return None
        # A gradient of NaN reaches whatever the initial laws depend on, even by a zero derivative.
        marks = {name: (own[0] * np.nan, *own[1:]) for name, own in self._programs.zeros.items()}
        reached = np.isnan(np.asarray(self._programs.gradient(point.inputs, marks).eta)).any(axis=0)
        places = places_in_track(firsts[0])[reached]
        structure = RowStructure(predictors, size, firsts[0], int(places.max(initial=-1)) + 1)
        return structure if structure.direction_count <= max(size, _BATCH) else None

    @property
    def _rows_match(self) -> bool:
        """Whether there are predictors, with a row for each of the chains' rows."""
        predictors, chains = self._programs.predictors, self._programs.zeros.values()
        return bool(predictors) and all(
            own[2].shape[1] == predictors[0].design.rows for own in chains
        )

    def _point(self, vector: Vector, lambdas: Vector | None = None) -> _Point:
        with np.errstate(all="ignore"):
            inputs = self._programs.inputs(vector)
            log_likelihood, log_prior, arrays, firsts = self._programs.values(inputs, lambdas)
            chains = {name: Chain._make((*arrays[name], firsts[name])) for name in arrays}
            posteriors = {name: (chain, forward_backward(chain)) for name, chain in chains.items()}
            total = log_likelihood + sum(s.log_predictive.sum() for _, s in posteriors.values())
        return _Point(inputs, float(total), float(log_prior), posteriors)

    @cached_property
    def _programs(self) -> Programs:
        """In the predictors, unless other sites are so many that rows would gain nothing."""
        predictors, size = self.density.predictors, self.penalties.size
        others = size - sum(len(np.unique(predictor.positions)) for predictor in predictors)
        return Programs(self.density, predictors if others <= max(size, _BATCH) / 2 else ())

    @cached_property
    def _batched(self) -> tuple[int, Programs, Any, Any]:
        """The columns in a batch, and the programs that take one."""
        programs, size = self._programs, self.penalties.size
        entries = sum(x.size for x in tree.leaves(programs.zeros)) + size + self.density.rows
        entries += sum(len(p.positions) * p.design.rows for p in self.density.predictors)
        batches = -(-size // int(np.clip(_ENTRIES // max(cores(), 2) // entries, 1, _BATCH)))
        width = -(-size // batches)
        plain = Programs(self.density, ()) if programs.predictors else programs
        apart = bool(plain.zeros) and entries * size > _LONG
        return width, plain, *plain.batched(width, apart=apart)
