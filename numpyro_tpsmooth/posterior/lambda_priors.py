"""Priors for lambdas that are sampled."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro  # noqa: F401  ArviZ leaves it lazy, and a submodule would then be imported twice.
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints, transforms

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.estimate import Estimate, lambda_position
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings


class LambdaPrior(NamedTuple):
    position: int
    """Among all the lambdas."""
    law: dist.Distribution
    start: float
    """On the unconstrained scale, which is log lambda unless the law is bounded."""
    spread: float
    """A guess at the posterior's standard deviation there."""
    median: float | None
    """Of the default prior. None for one that the user gave."""


def half_cauchy_on_sd(median: float) -> dist.Distribution:
    """The law of lambda when 1 / sqrt(lambda), a standard deviation, is half-Cauchy."""
    power = transforms.PowerTransform(-2.0)
    return dist.TransformedDistribution(dist.HalfCauchy(median**-0.5), power)


def default_medians(estimate: Estimate) -> np.ndarray:
    """The lambdas at which a penalty and the data weigh the same, in the middle coefficient.

    The data's units drop out, and a smooth that stiff is halfway to having no penalty.
    """
    objective = estimate.objective
    curvature = np.abs(estimate.point.mode.information.diagonal()) + 1e-6 / objective.units**2
    return np.array([np.median(curvature[s > 0] / s[s > 0]) for s in objective.penalties.diagonals])


def lambda_priors(estimate: Estimate, rho_covariance: np.ndarray, given: Any) -> list[LambdaPrior]:
    """One for each lambda that the fit estimated. To be called in 64 bits."""
    names, free = estimate.objective.penalties.names, estimate.record.free
    if not free.any():
        raise InputError(
            "lambdas='sample' needs a lambda that the fit estimated, but "
            + ("all were fixed. Fit again without fixing them." if names else "there is no smooth.")
        )
    medians = default_medians(estimate)
    laws = {int(j): half_cauchy_on_sd(float(medians[j])) for j in np.flatnonzero(free)}
    if isinstance(given, Mapping):
        chosen = {lambda_position(names, name): law for name, law in given.items()}
    else:
        chosen = {} if given is None else dict.fromkeys(laws, given)
    for j, law in chosen.items():
        _check(names[j], law, bool(free[j]))

    priors = []
    for j, law in (laws | chosen).items():
        if estimate.idle_lambdas[j]:
            continue  # The sampler holds its coefficients still, so it has nothing to follow.
        value, variance = estimate.record.lambdas[j], rho_covariance[j, j]
        if estimate.boundary[j] is not None:
            # The likelihood is flat out there, so the prior brings such a lambda well inside.
            value = np.clip(value, medians[j] / 1e3, medians[j] * 1e3)
        start = float(biject_to(law.support).inv(value) if j in chosen else np.log(value))
        spread = float(np.fmin(np.sqrt(variance), 2.0))
        median = None if j in chosen else float(medians[j])
        priors.append(LambdaPrior(j, law, start if np.isfinite(start) else 0.0, spread, median))
    return priors


def lambdas_at(
    priors: Sequence[LambdaPrior], position: Array, fitted: np.ndarray
) -> tuple[Array, Array]:
    """All the lambdas, from a coordinate for each prior, and the log prior up to a constant."""
    free = np.array([x.start for x in priors]) + np.array([x.spread for x in priors]) * position
    # By default, half of log lambda has the hyperbolic secant distribution.
    default = np.array([x.median is not None for x in priors])
    half = (free - np.log([x.median or 1.0 for x in priors])) / 2
    values = jnp.exp(jnp.where(default, free, 0.0))
    log_prior = -(default * jnp.logaddexp(half, -half)).sum()
    for law in {id(x.law): x.law for x in priors if x.median is None}.values():
        own, transform = np.flatnonzero([x.law is law for x in priors]), biject_to(law.support)
        value = transform(free[own])
        values = values.at[own].set(value)
        log_prior += (law.log_prob(value) + transform.log_abs_det_jacobian(free[own], value)).sum()
    return jnp.asarray(fitted).at[np.array([x.position for x in priors])].set(values), log_prior


def log_densities(priors: Sequence[LambdaPrior], lambdas: np.ndarray) -> np.ndarray:
    """Of draws of all the lambdas, on the last axis: one for each prior, as a density in lambda."""
    with own_settings():
        return np.stack([x.law.log_prob(lambdas[..., x.position]) for x in priors], axis=-1)


def _check(name: str, law: Any, free: bool) -> None:
    if not free:
        raise InputError(
            f"`lambda_prior` names {name!r}, which was fixed in the fit and stays so. Leave it out."
        )
    support = getattr(law, "support", None)
    if (
        not isinstance(law, dist.Distribution)
        or law.shape()
        or constraints.is_dependent(support)
        or law.is_discrete
        or not getattr(support, "lower_bound", -1) >= 0
    ):
        raise InputError(
            f"The prior for {name!r} is for lambda itself, so it must be one NumPyro distribution "
            "on positive numbers, such as dist.LogNormal(5, 3). To vary it, give a mapping from "
            "the names in `lambdas` to distributions."
        )
