"""Several chains of NumPyro's NUTS on a potential that is near a standard normal law's.

The first half of the warm-up finds the few directions in which it is not, and the second tunes
the step size for coordinates that are stretched along them. All of it compiles once.

The sampler is that of Hoffman and Gelman (2014, Journal of Machine Learning Research 15,
1593-1623).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.posterior.parallel import meanwhile, run_side_by_side
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings
from numpyro_tpsmooth.runtime.progress import Progress

_RANK = 32
"""How many directions may be stretched."""
_REGULARISATION = 0.05
"""Added to both covariances, so that a direction which the warm-up missed stays as it is."""
_UNKNOWN = 1e12
"""Stands for the potential at a start, so that the gradient need not compile a second time.

The first transition of the warm-up then moves to any point at which the potential is finite.
"""


class Settings(NamedTuple):
    draws: int
    warmup: int
    target_accept: float


class NutsDraws(NamedTuple):
    """With the chain and the draw as first axes."""

    positions: np.ndarray
    stats: dict[str, np.ndarray]
    """Under the names that ArviZ looks for."""


class Stretch(NamedTuple):
    """A linear map that scales some orthonormal directions, and leaves the rest alone."""

    directions: Array
    factors: Array

    def __call__(self, points: Array) -> Array:
        return points + (points @ self.directions * (self.factors - 1)) @ self.directions.T

    def inverse(self, points: Array) -> Array:
        return Stretch(self.directions, 1 / self.factors)(points)


def best_stretch(positions: np.ndarray, gradients: np.ndarray) -> Stretch:
    """From rows of draws and of their gradients, as in Seyboldt, Carlson and Carpenter's nutpie.

    It makes their two covariances equal, as a standard normal law's are in any sample however
    small. So it adds no noise where the coordinates are right already.
    """
    size = positions.shape[1]
    spread, gradient_covariance = (
        np.cov(x.T) + _REGULARISATION * np.eye(size) for x in (positions, gradients)
    )

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, _REGULARISATION**2) ** exponent @ vectors.T

    root, inverse = power(gradient_covariance, 0.5), power(gradient_covariance, -0.5)
    values, vectors = np.linalg.eigh(inverse @ power(root @ spread @ root, 0.5) @ inverse)
    factors = np.sqrt(np.maximum(values, 1e-12))
    worst = np.argsort(-np.abs(np.log(factors)))[:_RANK]
    return Stretch(vectors[:, worst], factors[worst])


def run_nuts(
    potential: Callable[[Array], Array],
    starts: np.ndarray,
    seeds: np.ndarray,
    settings: Settings,
    progress: bool,
    prepare: Callable[[], object],
) -> NutsDraws:
    """A chain from each row of `starts`. `prepare` is done while the sampler compiles."""
    (chains, size), half = starts.shape, settings.warmup // 2
    begin, advance = _kernel(potential, size, half, settings.target_accept)
    rank = min(size, _RANK)
    none = Stretch(np.eye(size, rank), np.ones(rank))
    with own_settings():
        lowered = advance.lower(begin(starts[0], seeds[0], 0), none)
    compiled = []
    meanwhile(lambda: compiled.append(lowered.compile()), prepare)

    def run(starts: np.ndarray, stretch: Stretch, phase: int, count: int) -> list[np.ndarray]:
        table = np.empty((chains, count, 2 * size + 6))

        def chain(k: int) -> Iterator[None]:
            state, fixed = begin(starts[k], seeds[k], phase), jax.device_put(stretch)
            for draw in range(count):
                state, table[k, draw] = compiled[0](state, fixed)
                yield

        run_side_by_side([chain(k) for k in range(chains)], bar)
        return np.split(table, [size, 2 * size], axis=-1)

    with Progress("Sampling", "draw", progress, chains * (2 * half + settings.draws)) as bar:
        positions, gradients, _ = run(starts, none, 0, half)
        stretch = best_stretch(
            *(x[:, half // 5 :].reshape(-1, size) for x in (positions, gradients))
        )
        positions, _, stats = run(
            stretch.inverse(positions[:, -1]), stretch, 1, half + settings.draws
        )
    lp, energy, accepted, step_size, steps, diverging = np.moveaxis(stats[:, half:], -1, 0).copy()
    named = {
        "lp": lp,
        "energy": energy,
        "acceptance_rate": accepted,
        "step_size": step_size,
        "n_steps": steps.astype(int),
        "tree_depth": np.log2(steps).astype(int) + 1,
        "diverging": diverging.astype(bool),
    }
    return NutsDraws(stretch(positions[:, half:]), named)


def _kernel(
    potential: Callable[[Array], Array], size: int, warmup: int, target_accept: float
) -> tuple[Any, Any]:
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    def stretched(stretch: Stretch) -> Callable[[Array], Array]:
        return lambda position: potential(stretch(position))

    init_kernel, sample_kernel = hmc(potential_fn_gen=stretched, algo="NUTS")

    def begin(start: Array, seed: Array, phase: Array) -> Any:
        state = init_kernel(
            ParamInfo(start, _UNKNOWN, jnp.zeros(size)),
            warmup,
            # Tuning begins at ten times this, which is then too long by only a little.
            step_size=0.25 * size**-0.25,
            adapt_mass_matrix=False,
            target_accept_prob=target_accept,
            trajectory_length=None,
            model_args=(None,),
            rng_key=jax.random.key(2 * seed + phase),
        )
        return _strongly_typed(state)

    def advance(state: Any, stretch: Stretch) -> tuple[Any, Array]:
        new = sample_kernel(state, (stretch,))
        stats = [-new.potential_energy, new.energy, new.accept_prob, state.adapt_state.step_size]
        stats += [new.num_steps, new.diverging]
        return _strongly_typed(new), jnp.concatenate([new.z, new.z_grad, jnp.array(stats, float)])

    return jax.jit(begin), jax.jit(advance)


def _strongly_typed(state: Any) -> Any:
    """So that the first state and all later ones fit one compiled function."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)
