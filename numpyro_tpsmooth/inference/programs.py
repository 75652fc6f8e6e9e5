"""A model's two compiled programs: its values with their gradient, and the change in those.

They go as far as the arrays that the model hands to `hmm_factor`, whose slopes the caller gives.
XLA takes about 20 ms to compile each fused operation, and keeps none from one program for the
next. So each program does two jobs, and NumPy does the products with the designs.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.arrays import Array
from numpyro_tpsmooth.inference.density import Density, is_chain
from numpyro_tpsmooth.primitives.predictors import Predictor
from numpyro_tpsmooth.threads import in_background

_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""The older emitters, while XLA has them, compile in half the time and run as fast."""

Chains = dict[str, Any]
"""For each chain, arrays in the shapes of its initial laws, gamma and log_probs."""


class Inputs(NamedTuple):
    vector: Array
    eta: Array
    """(predictors, rows), or None where the model is to work them out from the vector."""


class Values(NamedTuple):
    log_likelihood: Array
    """Without the chains'."""
    log_prior: Array
    arrays: Chains
    firsts: dict[str, Array]


class Programs:
    """`predictors` are all the density's, which are then inputs of their own, or none."""

    def __init__(self, density: Density, predictors: tuple[Predictor, ...]) -> None:
        self.density, self.predictors = density, predictors
        self._ones = np.ones(len(density.penalties.names))
        self._ends = np.cumsum([len(predictor.positions) for predictor in predictors])[:-1]
        self._example = self.inputs(np.zeros(density.penalties.size))
        # As these are jitted, the model and its gradient are traced once for all programs.
        self._run, self._pull = jax.jit(self._run_model), jax.jit(self._pull_model)
        with jax.enable_x64(True):
            shapes = self._run.eval_shape(self._example, self._ones)[0][2]
        self.zeros: Chains = jax.tree.map(lambda x: np.zeros(x.shape), shapes)

    def inputs(self, vector: np.ndarray, *, offsets: bool = True) -> Inputs:
        etas = [predictor.at(vector, offset=offsets) for predictor in self.predictors]
        return Inputs(vector, np.vstack(etas) if etas else None)

    def pull_back(self, gradient: Inputs) -> np.ndarray:
        """The whole derivative in the vector."""
        if not self.predictors:
            return gradient.vector
        pairs = zip(self.predictors, np.split(gradient.eta, self._ends), strict=True)
        with np.errstate(all="ignore"):
            return gradient.vector + sum(p.pull_back(x, len(gradient.vector)) for p, x in pairs)

    def values(self, inputs: Inputs, lambdas: np.ndarray | None = None) -> Values:
        return self.first(inputs, self._ones if lambdas is None else lambdas, self.zeros)[0]

    def gradient(self, inputs: Inputs, slopes: Chains) -> Inputs:
        return self.first(inputs, self._ones, slopes)[1]

    @cached_property
    def first(self) -> Callable[[Inputs, np.ndarray, Chains], tuple[Values, Inputs]]:
        """From inputs, lambdas and slopes, to the values and the gradient."""
        return _compiled(self._pull, self._example, self._ones, self.zeros)

    @cached_property
    def respond(self) -> Callable[..., tuple[Chains, Inputs]]:
        """From inputs, slopes and a change in each, to the changes of the chains and gradient."""
        return _compiled(self._respond, *(self._example, self.zeros) * 2)

    def batched(self, width: int) -> tuple[Callable[..., Chains], Callable[..., Any]]:
        """The chains' changes alone, and `respond`, for directions along a last axis."""
        fixed = self._example, self.zeros
        directions, moves = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*x.shape, width), x.dtype), fixed
        )
        batch = jax.vmap(self._respond, (None, None, -1, -1), -1)
        respond = _compiled(batch, *fixed, directions, moves)

        def change(run: Callable[..., Any], xp: Any, *arguments: Any) -> Chains:
            return run(*arguments, jax.tree.map(lambda x: xp.zeros(x.shape), moves))[0]

        # A program of its own for half of the work pays only if there are many batches to run.
        if self.zeros and self.density.penalties.size > 2 * width:
            return _compiled(partial(change, batch, jnp), *fixed, directions), respond
        return partial(change, respond, np), respond

    def _run_model(self, inputs: Inputs, lambdas: Array) -> tuple[Any, dict[str, Array]]:
        etas = jnp.split(inputs.eta, self._ends) if self.predictors else ()
        run = self.density.evaluate(inputs.vector, lambdas, chains=False, etas=etas)
        chains = {name: site["fn"].chain for name, site in run.trace.items() if is_chain(site)}
        arrays = {name: tuple(chain[:3]) for name, chain in chains.items()}
        firsts = {name: chain.first for name, chain in chains.items()}
        return (run.log_likelihood, run.log_prior, arrays), firsts

    def _pull_model(self, inputs: Inputs, lambdas: Array, slopes: Chains) -> tuple[Values, Inputs]:
        values, pull, firsts = jax.vjp(lambda x: self._run(x, lambdas), inputs, has_aux=True)
        return Values._make((*values, firsts)), pull((1.0, 1.0, slopes))[0]

    def _respond(
        self, inputs: Inputs, slopes: Chains, direction: Inputs, moves: Chains
    ) -> tuple[Chains, Inputs]:
        def first(inputs: Inputs, slopes: Chains) -> tuple[Chains, Inputs]:
            values, gradient = self._pull(inputs, self._ones, slopes)
            return values.arrays, gradient

        return jax.jvp(first, (inputs, slopes), (direction, moves))[1]


def on_device(arrays: Any) -> Any:
    """Saves a copy at each call, for arguments that many calls share."""
    with jax.enable_x64(True):
        return jax.device_put(arrays)


def _compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """A function of NumPy arrays, which compiles in the background until it is first called."""
    with jax.enable_x64(True):
        program = in_background(partial(jax.jit(function).lower(*examples).compile, _OPTIONS))

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, program.result()(*arguments))

    return call
