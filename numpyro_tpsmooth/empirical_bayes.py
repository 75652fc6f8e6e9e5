"""Empirical Bayes for a user's own NumPyro model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from numpyro_tpsmooth.autodiff.density import inspect_model
from numpyro_tpsmooth.autodiff.handled import warn_of_interventions
from numpyro_tpsmooth.autodiff.objective import AutodiffObjective
from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.estimation.estimate import Estimate, check_settings, estimate, fixed_lambdas
from numpyro_tpsmooth.estimation.kinks import at_kinks, kink_failure
from numpyro_tpsmooth.estimation.mode import position_at
from numpyro_tpsmooth.results.own_model.result import EFSResult
from numpyro_tpsmooth.results.own_model.runs import call_model
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.types import GivenLambdas, Method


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
    density, vector, preset, declared = inspect_model(
        partial(call_model, model, args, kwargs), values
    )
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
    for message in result._concerns:
        warn(message)
    return result


def _blaming_kinks(estimated: Estimate, labels: list[str]) -> Estimate:
    kinked = at_kinks(
        lambda x: estimated.objective.value_and_gradient(x)[1], estimated.record.vector
    )
    if not kinked.any():
        return estimated
    failure = kink_failure("the log density", [labels[j] for j in np.flatnonzero(kinked)])
    return replace(estimated, record=replace(estimated.record, failure=failure))
