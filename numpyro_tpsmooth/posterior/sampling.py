"""NUTS on a fitted model, in whitened coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from numpyro_tpsmooth.autodiff.density import Density
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.mode import penalised, position_at
from numpyro_tpsmooth.posterior.nuts import Settings, run_nuts
from numpyro_tpsmooth.posterior.whitening import Whitening
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings

_DISPERSION = 1.5
"""Of the starts, in the Laplace approximation's standard deviations."""


class Sample(NamedTuple):
    """With the chain and the draw as first axes."""

    vectors: np.ndarray
    lambdas: np.ndarray
    stats: dict[str, np.ndarray]


def sample_posterior(
    estimate: Estimate,
    density: Density,
    whitening: Whitening,
    settings: Settings,
    chains: int,
    seed: int,
    progress: bool,
    prepare: Callable[[], object],
) -> Sample:
    def potential(position: Array) -> Array:
        point = whitening(position)
        run = density.evaluate(point.vector, point.lambdas)
        return -(run.log_likelihood + run.log_prior + run.log_smoothing_prior + point.log_weight)

    streams = np.random.default_rng(seed).spawn(chains)
    starts = np.array([_start(estimate, whitening, rng) for rng in streams])
    seeds = np.array([rng.integers(2**31) for rng in streams])
    positions, stats = run_nuts(potential, starts, seeds, settings, progress, prepare)
    if not whitening.priors:
        vectors = whitening.gaussian.mean + positions @ whitening.gaussian.root.T
        lambdas = np.broadcast_to(whitening.lambdas, (*vectors.shape[:2], len(whitening.lambdas)))
        return Sample(vectors, lambdas, stats)
    with own_settings():
        each = jax.jit(lambda rows: jax.lax.map(whitening, rows))
        points = [each(rows) for rows in positions]
    vectors, lambdas = (np.array([point[k] for point in points]) for k in (0, 1))
    return Sample(vectors, lambdas, stats)


def _start(estimate: Estimate, whitening: Whitening, rng: np.random.Generator) -> np.ndarray:
    """Wider than the approximation, but drawn in where the posterior is far lower than it says."""
    objective, gaussian = estimate.objective, whitening.gaussian
    position, count = _DISPERSION * rng.standard_normal(whitening.size), gaussian.root.shape[1]

    def height(noise: np.ndarray) -> float:
        vector = objective.basis.to_working(gaussian.mean + gaussian.root @ noise)
        return penalised(objective, whitening.lambdas, position_at(objective, vector))[0]

    top = height(np.zeros(count))
    for _ in range(30):
        if top - height(position[:count]) < position @ position + 2:
            break
        position[:count] *= 0.7
    return position
