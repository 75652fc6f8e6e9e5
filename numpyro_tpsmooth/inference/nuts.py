"""Several chains of NumPyro's NUTS on one potential, which compiles once."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.arrays import Array
from numpyro_tpsmooth.inference.parallel import meanwhile, run_side_by_side
from numpyro_tpsmooth.progress import Progress

MAX_TREE_DEPTH = 10
_UNKNOWN = 1e12
"""Stands for the potential at a start, so that the gradient need not compile a second time.

The first transition of the warm-up then moves to any point at which the potential is finite.
"""


class Settings(NamedTuple):
    draws: int
    warmup: int
    target_accept: float
    adapt_mass: bool


class Chains(NamedTuple):
    """With the chain and the draw as first axes."""

    positions: np.ndarray
    stats: dict[str, np.ndarray]
    """Under the names that ArviZ looks for."""


def run_nuts(
    potential: Callable[[Array], Array],
    starts: np.ndarray,
    seeds: np.ndarray,
    settings: Settings,
    progress: bool,
    prepare: Callable[[], object],
) -> Chains:
    """A chain from each row of `starts`. `prepare` is done while the sampler compiles."""
    begin, advance = _kernel(potential, starts.shape[1], settings)
    table = np.empty((len(starts), settings.draws, starts.shape[1] + 6))
    with jax.enable_x64(True):
        states = [begin(start, seed) for start, seed in zip(starts, seeds, strict=True)]
        lowered = advance.lower(states[0])
    compiled = []
    meanwhile(lambda: compiled.append(lowered.compile()), prepare)

    def chain(k: int) -> Iterator[None]:
        state = states[k]
        for draw in range(-settings.warmup, settings.draws):
            state, row = compiled[0](state)
            table[k, max(draw, 0)] = row
            yield

    total = len(starts) * (settings.warmup + settings.draws)
    with Progress("Sampling", "draw", progress, total) as bar:
        run_side_by_side([chain(k) for k in range(len(starts))], bar)
    lp, energy, accepted, step_size, steps, diverging = np.moveaxis(table[..., -6:], -1, 0).copy()
    stats = {
        "lp": lp,
        "energy": energy,
        "acceptance_rate": accepted,
        "step_size": step_size,
        "n_steps": steps.astype(int),
        "tree_depth": np.log2(steps).astype(int) + 1,
        "diverging": diverging.astype(bool),
    }
    return Chains(table[..., :-6], stats)


def _kernel(potential: Callable[[Array], Array], size: int, settings: Settings) -> tuple[Any, Any]:
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    init_kernel, sample_kernel = hmc(potential, algo="NUTS")

    def begin(start: Array, seed: Array) -> Any:
        state = init_kernel(
            ParamInfo(start, _UNKNOWN, jnp.zeros(size)),
            settings.warmup,
            # What suits a standard normal law, which the coordinates are meant to give.
            step_size=0.5 * size**-0.25,
            adapt_mass_matrix=settings.adapt_mass,
            target_accept_prob=settings.target_accept,
            max_tree_depth=MAX_TREE_DEPTH,
            trajectory_length=None,
            rng_key=jax.random.key(seed),
        )
        return _strongly_typed(state)

    def advance(state: Any) -> tuple[Any, Array]:
        new = sample_kernel(state)
        stats = [-new.potential_energy, new.energy, new.accept_prob, state.adapt_state.step_size]
        row = jnp.concatenate([new.z, jnp.array([*stats, new.num_steps, new.diverging], float)])
        return _strongly_typed(new), row

    return jax.jit(begin), jax.jit(advance)


def _strongly_typed(state: Any) -> Any:
    """So that the first state and all later ones fit one compiled function."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)
