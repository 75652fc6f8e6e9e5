"""Empirical Bayes for a user's own NumPyro model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro import handlers

from numpyro_tpsmooth.autodiff.density import Density, inspect_model
from numpyro_tpsmooth.autodiff.handled import warn_of_interventions
from numpyro_tpsmooth.autodiff.objective import AutodiffObjective
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.estimation.estimate import Estimate, check_settings, estimate, fixed_lambdas
from numpyro_tpsmooth.estimation.kinks import at_kinks, kink_failure
from numpyro_tpsmooth.estimation.mode import position_at
from numpyro_tpsmooth.estimation.probes import matches_gradients
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.arrays import fresh
from numpyro_tpsmooth.runtime.devices import own_settings
from numpyro_tpsmooth.runtime.types import GivenLambdas, Method


@dataclass(frozen=True, eq=False, repr=False)
class EFSResult(Result):
    """What `efs` returns."""

    _estimate: Estimate
    _model_density: Density

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<EFSResult: log-likelihood {self.log_likelihood:.2f}, edf {self.edf:.2f}, {state}>"

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        return {name: np.array(self._site_values[name]) for name in self._density.positions}

    @property
    def numpyro_model(self) -> Callable[[], Any]:
        values = {
            name: np.where(which < 0, own, self._estimate.record.lambdas[which])
            for name, (which, own) in self._density.lambda_sites.items()
        }
        return handlers.substitute(self._density.model, values)

    @property
    def _rows(self) -> int:
        return self._density.rows

    @property
    def _density(self) -> Density:
        return self._model_density

    @cached_property
    def _site_values(self) -> dict[str, np.ndarray]:
        def values(vector: Any, lambdas: Any) -> dict[str, Any]:
            trace = self._density.evaluate(vector, lambdas).trace
            return {name: trace[name]["value"] for name in self._density.positions}

        with own_settings():
            return jax.jit(values)(self._estimate.record.vector, self._estimate.record.lambdas)


def efs(
    model: Callable[..., Any],
    *args: Any,
    start: Mapping[str, Any] | Result | None = None,
    lambdas: GivenLambdas | None = None,
    method: Method = "efs",
    max_rounds: int = 100,
    progress: bool = True,
    **kwargs: Any,
) -> EFSResult:
    """Find the posterior mode of a NumPyro model, and choose the lambdas of its smoothing priors.

    Constrained sites are estimated on their unconstrained scale, where the Laplace approximation
    is taken too, so a prior brings its Jacobian with it.

    Parameters
    ----------
    model
        Called with `args` and `kwargs`. Its latent sites must be continuous.
    start
        Site names to starting values, or an earlier result. By default coefficients start at
        zero and other sites near their prior means.
    lambdas
        A mapping fixes the lambdas that it names, and a sequence fixes all.
    method
        "efs", the extended Fellner-Schall method, or "reml", which also follows the change of
        the Hessian with the lambdas.
    max_rounds
        How many times the lambdas may be updated.
    progress
        Show a bar if the fit takes more than a few seconds.
    """
    check_settings(method, max_rounds)
    if not callable(model):
        raise InputError(
            f"efs needs a NumPyro model, which is a function, not a {type(model).__name__}. A "
            "tps.HMM has its own method `fit`."
        )
    warn_of_interventions(model)
    if not isinstance(start, Mapping | Result | None):
        raise InputError("`start` must map site names to values, or be an earlier result.")
    values = start.estimates if isinstance(start, Result) else dict(start or {})
    density, vector, preset, declared = inspect_model(partial(_call, model, args, kwargs), values)
    names = density.penalties.names
    fixed = fixed_lambdas(names, lambdas)
    fixed = np.where(np.isnan(fixed), preset, fixed)
    first = np.where(
        [name.partition("[")[0] in values or name in values for name in names], declared, np.nan
    )
    if isinstance(start, Result):
        known = dict(zip(start.lambdas.index, start._estimate.interior_lambdas, strict=True))
        first = np.array([known.get(name, np.nan) for name in names])

    objective = AutodiffObjective(density)
    objective.start_compiling()
    objective.check_chains(vector)
    if not np.isfinite(position_at(objective, vector).value):
        raise InputError(
            "The log density or its gradient is not finite at the starting values. If some "
            "observations are missing, replace them with a valid number before taking log_prob, "
            "and set their log_probs to zero afterwards. Otherwise give a `start`."
        )
    objective.check_lambdas(vector)
    estimated = estimate(
        objective,
        vector,
        np.where(np.isnan(fixed), first, fixed),
        np.isnan(fixed),
        method=method,
        max_rounds=max_rounds,
        progress=progress,
        present=lambda partway: EFSResult(partway, density),
    )
    if estimated.record.failure is not None:
        estimated = _blaming_kinks(estimated, EFSResult(estimated, density)._labels)
    result = EFSResult(estimated, density)
    for message in estimated.concerns(result._labels):
        warn(message)
    if result.converged and not _curvature_holds(estimated):
        warn(
            "The model's second derivatives don't match the change in its gradient, so the "
            "lambdas, `edf`, `reml` and intervals can't be trusted. The usual causes are a "
            "custom_vjp or custom_jvp whose rule can't itself be differentiated, a stop_gradient, "
            "or a kink at the mode. Use custom_jvp, and have its rule call the decorated function."
        )
    return result


def _blaming_kinks(estimated: Estimate, labels: list[str]) -> Estimate:
    kinked = at_kinks(
        lambda x: estimated.objective.value_and_gradient(x)[1], estimated.record.vector
    )
    if not kinked.any():
        return estimated
    failure = kink_failure("the log density", [labels[j] for j in np.flatnonzero(kinked)])
    return replace(estimated, record=replace(estimated.record, failure=failure))


def _curvature_holds(estimated: Estimate) -> bool:
    """JAX differentiates a user's own derivative rule as it is written, right or wrong."""
    objective, mode = estimated.objective, estimated.point.mode
    vector = mode.position.vector
    hessian = -mode.information.part(np.arange(len(vector)))
    return matches_gradients(hessian, vector, lambda x: objective.value_and_gradient(x)[1])


def _call(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    def prepared(value: Any) -> Any:
        value = value.to_numpy() if isinstance(value, pd.Series) else value
        return fresh(value) if isinstance(value, np.ndarray) else value

    return model(*map(prepared, args), **{name: prepared(x) for name, x in kwargs.items()})
