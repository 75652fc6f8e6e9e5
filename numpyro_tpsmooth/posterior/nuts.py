"""Several chains of NumPyro's NUTS on a potential that is near a standard normal law's.

The first half of the warm-up finds the few directions in which it is not, and the second tunes
the step size for coordinates that are stretched along them. All of it compiles once.

Plain leapfrog steps make an error in the energy even for a standard normal distribution, so they
must shrink as the dimension grows. Here the force is scaled so that this error vanishes. Any force
leaves the steps reversible and their volume the same, and the energies that weight the points of a
trajectory are exact, so the target is unchanged.

The sampler is that of Hoffman and Gelman (2014, Journal of Machine Learning Research 15,
1593-1623).
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.posterior.parallel import for_one_core, run_side_by_side
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.progress import Progress

_RANK = 32
"""How many directions may be stretched."""
_REGULARISATION = 0.05
"""Added to both covariances, so that a direction which the warm-up missed stays as it is."""
_SEVEN, _THREE = 0.5, 0.9
"""Step sizes at which so many steps turn a standard normal draw round. NUTS takes 1, 3, 7, 15 and
so on, so a size between the two would save none."""
_ERROR_RATIO = 6
"""Of the errors in the energy at those two sizes."""
_PROBES = 5
"""Draws that show how many steps NUTS takes at some size."""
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


class Point(NamedTuple):
    position: Array
    potential: Array | np.float64
    gradient: Array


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
    centred = [x - x.mean(axis=0) for x in (positions, gradients)]
    # Outside their span nothing changes, and with many coefficients that is most directions.
    span = np.linalg.qr(np.vstack([*centred, np.eye(_RANK, positions.shape[1])]).T)[0]
    spread, gradient_covariance = (
        np.cov((x @ span).T) + _REGULARISATION * np.eye(span.shape[1]) for x in centred
    )

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, _REGULARISATION**2) ** exponent @ vectors.T

    root, inverse = power(gradient_covariance, 0.5), power(gradient_covariance, -0.5)
    values, vectors = np.linalg.eigh(inverse @ power(root @ spread @ root, 0.5) @ inverse)
    factors = np.sqrt(np.maximum(values, 1e-12))
    worst = np.argsort(-np.abs(np.log(factors)))[:_RANK]
    return Stretch(span @ vectors[:, worst], factors[worst])


class StepSize:
    """Tunes a chain's step size by stochastic approximation (Robbins and Monro 1951).

    NumPyro's dual averaging starts anew for its last few draws, which leaves the result noisy.
    """

    def __init__(self, value: float, target: float, longest: float) -> None:
        self.value, self._target, self._longest = value, target, longest
        self._logs = [np.log(value)]

    def update(self, accepted: float) -> None:
        gain = 2 * (len(self._logs) + 3) ** -0.6
        # Near one, the shortfall in acceptance is small however wrong the step is.
        error = np.clip((accepted - self._target) * 0.15 / (1 - self._target), -1, 1)
        self._logs.append(min(self._logs[-1] + gain * error, np.log(1.1 * self._longest)))
        self.value = min(np.exp(self._logs[-1]), self._longest)

    @property
    def settled(self) -> float:
        return float(np.exp(np.mean(self._logs[len(self._logs) // 4 :])))


def without_resonance(step: float, mean_steps: Callable[[float], float]) -> float:
    """A shorter step, if NUTS takes fewer of those.

    If one doubling of a trajectory falls just short of half a turn, the next is just over a whole
    one. On a nearly normal posterior NUTS then misses the U-turn, and goes round several times.
    """
    taken, shorter = mean_steps(step), 0.8 * step
    goes_round = taken * np.arcsin(step) > 2.25 * np.pi
    return shorter if goes_round and mean_steps(shorter) < taken else step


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
    stretch = Stretch(np.eye(size, min(size, _RANK)), np.ones(min(size, _RANK)))
    point, key = Point(starts[0], np.float64(0), starts[0]), np.zeros(2, np.uint32)
    transition = for_one_core(partial(_transition, potential), point, stretch, np.float64(0), key)
    prepare()

    def run(
        points: list[Point], steps: list[StepSize] | float, count: int, phase: int
    ) -> np.ndarray:
        """Moves the points on. A row for each draw holds its point and its statistics."""
        table = np.empty((chains, count, 2 * size + 6))

        def chain(k: int) -> Iterator[None]:
            fixed = jax.device_put(stretch)
            for draw in range(count):
                step = steps if isinstance(steps, float) else steps[k].value
                key = np.array([seeds[k], 3 * draw + phase], np.uint32)
                points[k], table[k, draw] = transition(points[k], fixed, np.float64(step), key)
                if not isinstance(steps, float):
                    steps[k].update(table[k, draw, 2 * size + 2])
                yield

        run_side_by_side([chain(k) for k in range(chains)], bar)
        return table

    def tune(
        starts: np.ndarray, step: float, longest: float, phase: int
    ) -> tuple[list[Point], np.ndarray, float]:
        points = [Point(start, np.float64(_UNKNOWN), np.zeros(size)) for start in starts]
        steps = [StepSize(step, settings.target_accept, longest) for _ in starts]
        table = run(points, steps, half, phase)
        settled = float(np.median([x.settled for x in steps]))
        return points, table, longest if settled >= longest else min(settled, _SEVEN)

    total = chains * (2 * half + _PROBES + settings.draws)
    with Progress("Sampling", "draw", progress, total) as bar:
        _, table, step = tune(starts, _SEVEN / 2, _SEVEN, 0)
        positions, gradients, stats = np.split(table[:, half // 5 :], [size, 2 * size], axis=-1)
        stretch = best_stretch(positions.reshape(-1, size), gradients.reshape(-1, size))
        if _ERROR_RATIO * (1 - stats[..., 2].mean()) < 1 - settings.target_accept:
            step = _THREE if step == _SEVEN else step
        starts = np.asarray(stretch.inverse(positions[:, -1]))
        points, _, step = tune(starts, step, max(step, _SEVEN), 1)
        step = without_resonance(step, lambda x: run(points[:], x, _PROBES, 1)[..., -2].mean())
        table = run(points, step, settings.draws, 2)
    lp, energy, accepted, step_size, steps, diverging = np.moveaxis(table[..., -6:], -1, 0).copy()
    named = {
        "lp": lp,
        "energy": energy,
        "acceptance_rate": accepted,
        "step_size": step_size,
        "n_steps": steps.astype(int),
        "tree_depth": np.log2(steps).astype(int) + 1,
        "diverging": diverging.astype(bool),
    }
    return NutsDraws(np.asarray(stretch(table[..., :size])), named)


def exact_force(step: Array) -> Array:
    """The k for which leapfrog steps with the force -k q conserve p^2 + q^2.

    For any k they conserve p^2 + k (1 - k step^2 / 4) q^2.
    """
    return 2 / (1 + (1 - step**2) ** 0.5)


def _transition(
    potential: Callable[[Array], Array],
    point: Point,
    stretch: Stretch,
    step: Array,
    key: jax.Array,
) -> tuple[Point, Array]:
    """One draw, and a row that holds it with its statistics. A stretch is its own transpose."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    force = exact_force(step)

    def both(position: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(potential)(stretch(position))
        return value, force * stretch(gradient)

    forced = jax.custom_vjp(lambda position: both(position)[0])
    forced.defvjp(both, lambda gradient, weight: (weight * gradient,))
    init_kernel, sample_kernel = hmc(forced, algo="NUTS")
    state = init_kernel(
        ParamInfo(point.position, point.potential, force * point.gradient),
        num_warmup=0,
        step_size=step,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        trajectory_length=None,
        rng_key=jax.random.wrap_key_data(key),
    )
    new = sample_kernel(state)
    point = Point(new.z, new.potential_energy, new.z_grad / force)
    stats = [-point.potential, new.energy, new.accept_prob, step, new.num_steps, new.diverging]
    return point, jnp.concatenate([point.position, point.gradient, jnp.array(stats, float)])
