"""A model's compiled programs: its values with their gradient, and the change in those.

They go as far as the arrays that the model hands to `hmm_factor`, whose gradients the caller gives.
XLA takes about 20 ms to compile each fused operation, and keeps none from one program for the
next. So the programs repeat little of each other, and NumPy does the products with the designs.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.autodiff.density import Density, is_chain
from numpyro_tpsmooth.primitives.predictors import Predictor
from numpyro_tpsmooth.primitives.sites import chain_of
from numpyro_tpsmooth.runtime.arrays import Array, Kind_co
from numpyro_tpsmooth.runtime.devices import COMPILER_OPTIONS, own_settings
from numpyro_tpsmooth.runtime.threads import in_background

ArraysByChain = dict[str, Any]
"""For each chain, arrays in the shapes of its initial laws, gamma and log_probs."""


class Inputs(NamedTuple, Generic[Kind_co]):
    vector: Kind_co
    eta: Kind_co | None
    """(predictors, rows), or None where the model is to work them out from the vector."""


class Values(NamedTuple):
    log_likelihood: Array
    """Without the chains'."""
    log_prior: Array
    arrays: ArraysByChain
    firsts: dict[str, Array]


class Programs:
    """`predictors` are all the density's, which are then inputs of their own, or none."""

    def __init__(self, density: Density, predictors: tuple[Predictor, ...]) -> None:
        self.density, self.predictors = density, predictors
        self._ones = np.ones(len(density.penalties.names))
        self._ends = np.cumsum([len(predictor.positions) for predictor in predictors])[:-1]
        self._example = self.inputs(np.zeros(density.penalties.size))
        # As these are jitted, the model and its gradient are traced once for all programs.
        self._run = jax.jit(self._run_model)
        self._differentiate = jax.jit(self._values_and_gradient)
        with own_settings():
            shapes = self._run.eval_shape(self._example, self._ones)[0][2]
        self.zeros: ArraysByChain = jax.tree.map(lambda x: np.zeros(x.shape), shapes)

    def inputs(self, vector: np.ndarray, *, offsets: bool = True) -> Inputs:
        etas = [predictor.at(vector, offset=offsets) for predictor in self.predictors]
        return Inputs(vector, np.vstack(etas) if etas else None)

    def vector_gradient(self, gradient: Inputs) -> np.ndarray:
        """The whole derivative in the vector."""
        if gradient.eta is None:
            return gradient.vector
        pairs = zip(self.predictors, np.split(gradient.eta, self._ends), strict=True)
        with np.errstate(all="ignore"):
            return gradient.vector + sum(
                p.vector_gradient(x, len(gradient.vector)) for p, x in pairs
            )

    def values(self, inputs: Inputs, lambdas: np.ndarray | None = None) -> Values:
        return self.first(inputs, self._ones if lambdas is None else lambdas, self.zeros)[0]

    def gradient(self, inputs: Inputs, gradients: ArraysByChain) -> Inputs:
        return self.first(inputs, self._ones, gradients)[1]

    @cached_property
    def first(self) -> "_Program":
        """From inputs, lambdas and the chains' gradients, to the values and the gradient."""
        return _Program(self._differentiate, self._example, self._ones, self.zeros)

    @cached_property
    def linearise(self) -> "_Program":
        """From inputs and gradients to whatever all directions from that point have in common."""

        def first(
            inputs: Inputs[Array], gradients: ArraysByChain
        ) -> tuple[ArraysByChain, Inputs[Array]]:
            values, gradient = self._differentiate(inputs, self._ones, gradients)
            # JAX 0.10 leaks a tracer for an output that depends on no input, so all get this zero.
            zero = inputs.vector[:0].sum()
            return jax.tree.map(lambda x: x + zero, (values.arrays, gradient))

        return _Program(lambda *at: jax.linearize(first, *at)[1], self._example, self.zeros)

    @cached_property
    def respond(self) -> "_Program":
        """From that, and changes in those two, to changes in the chains and in the gradient."""
        return _Program(_caller(), self.linearise.shapes, self._example, self.zeros)

    def batched(
        self, width: int, *, apart: bool
    ) -> tuple[Callable[..., ArraysByChain], "_Program"]:
        """The chains' changes alone, and `respond`, for directions along a last axis.

        With `apart`, the first is a program of its own, which is quicker once it is compiled.
        """
        directions, moves = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((*x.shape, width), x.dtype), (self._example, self.zeros)
        )
        batch, linear = jax.vmap(_caller(), (None, -1, -1), -1), self.linearise.shapes
        respond = _Program(batch, linear, directions, moves)

        def change(run: Callable[..., Any], xp: Any, *arguments: Any) -> ArraysByChain:
            return run(*arguments, jax.tree.map(lambda x: xp.zeros(x.shape), moves))[0]

        if apart:
            return _Program(partial(change, batch, jnp), linear, directions), respond
        return partial(change, respond, np), respond

    def _run_model(self, inputs: Inputs[Array], lambdas: Array) -> tuple[Any, dict[str, Array]]:
        etas = () if inputs.eta is None else jnp.split(inputs.eta, self._ends)
        run = self.density.evaluate(inputs.vector, lambdas, chains=False, etas=etas)
        found = {name: chain_of(site) for name, site in run.trace.items() if is_chain(site)}
        chains = {name: chain for name, chain in found.items() if chain is not None}
        arrays = {name: tuple(chain[:3]) for name, chain in chains.items()}
        firsts = {name: chain.first for name, chain in chains.items()}
        return (run.log_likelihood, run.log_prior, arrays), firsts

    def _values_and_gradient(
        self, inputs: Inputs[Array], lambdas: Array, gradients: ArraysByChain
    ) -> tuple[Values, Inputs[Array]]:
        values, vjp, firsts = jax.vjp(lambda x: self._run(x, lambdas), inputs, has_aux=True)
        return Values._make((*values, firsts)), vjp((1.0, 1.0, gradients))[0]


class _Program:
    """A function in 64 bits, which compiles in the background until it is first called."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        with own_settings():
            lowered = jax.jit(function).lower(*examples)
        self.shapes = lowered.out_info
        self._compiled = in_background(partial(lowered.compile, COMPILER_OPTIONS))

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.map(np.asarray, self.on_device(*arguments))

    def on_device(self, *arguments: Any) -> Any:
        with own_settings():
            return self._compiled.result()(*arguments)


def on_device(arrays: Any) -> Any:
    """Saves a copy at each call, for arguments that many calls share."""
    with own_settings():
        return jax.device_put(arrays)


def _caller() -> Callable[..., tuple[ArraysByChain, Inputs]]:
    """A new function each time, as JAX keeps what it compiles for as long as the function lives."""
    return lambda linear, direction, moves: linear(direction, moves)
