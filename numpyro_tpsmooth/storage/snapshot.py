"""The least from which a fit can be rebuilt. Files and pickles both hold this."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, ModelWarning
from numpyro_tpsmooth.estimation.estimate import METHODS, Estimate, Record
from numpyro_tpsmooth.estimation.objective import Objective
from numpyro_tpsmooth.families import Law
from numpyro_tpsmooth.fitting.candidates import StartCounts
from numpyro_tpsmooth.formula import Design, Recipe
from numpyro_tpsmooth.likelihood.limits import checked_objective
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.binding import Binding, bind_fitted
from numpyro_tpsmooth.model.specification import Specification

Parts = tuple[Binding, SeriesObjective, Estimate, StartCounts]
"""The fields of a fit."""
SAME_CODE = "Pass the same families, functions and priors as the model had."


class Snapshot(NamedTuple):
    model: Specification
    frame: pd.DataFrame
    laws: Sequence[Law]
    recipes: Mapping[str, Recipe]
    found: Mapping[str, Any]
    """What the search found, under the names that the file format gives."""


def snapshot(binding: Binding, estimate: Estimate, starts: StartCounts) -> Snapshot:
    layout = binding.series.layout
    found = found_by(estimate, layout.coefficient_labels) | {
        "starts": [starts.tried, starts.reached_best],
        "other_optima": {"warnings": list(starts.warnings), "notes": list(starts.notes)},
    }
    return Snapshot(layout.model, binding.frame, layout.laws, dict(layout.recipes), found)


def found_by(estimate: Estimate, labels: Sequence[str]) -> dict[str, Any]:
    record, point, basis = estimate.record, estimate.point, estimate.objective.basis
    return {
        "labels": list(labels),
        "coefficients": basis.to_coefficients(record.vector),
        "tilt": basis._replace(matrix=np.linalg.inv(basis.matrix)).gradient_to_working(
            point.log_det_gradient
        ),
        "lambda_names": list(estimate.objective.penalties.names),
        "lambdas": record.lambdas,
        "free": record.free,
        "method": record.method,
        "failure": record.failure,
        "history": record.history,
        "objective": point.mode.position.value,
        # The same again, to the last bit, since NUTS would magnify any rounding error.
        "working": {
            "vector": record.vector,
            "tilt": point.log_det_gradient,
            "log_lambdas": point.rho,
        },
    }


def restore(saved: Snapshot) -> Parts:
    """Evaluate the stored bases and laws on the stored table, and take one Hessian."""
    binding = binding_of(saved)
    objective = checked_objective(binding.series)
    estimate = rebuilt_estimate(objective, saved.found, SAME_CODE)
    return binding, objective, estimate, start_counts(saved.found)


def start_counts(found: Mapping[str, Any]) -> StartCounts:
    return StartCounts(*found["starts"], **found.get("other_optima", {}))


def binding_of(saved: Snapshot) -> Binding:
    model, frame, laws, recipes, _ = saved

    def design_of(formula: str, table: pd.DataFrame, optional: np.ndarray | None) -> Design:
        return recipes[formula].at(
            table, track=model.track, functions=model.functions, optional=optional
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # The fit gave these already.
        return bind_fitted(model, frame, laws, design_of)


def rebuilt_estimate(objective: Objective, found: Mapping[str, Any], remedy: str) -> Estimate:
    _check_found(found, objective.penalties.size, len(objective.penalties.names))
    basis, working = objective.basis, found["working"]
    vector, log_det_gradient = working["vector"], working["tilt"]
    if not np.allclose(basis.to_coefficients(vector), found["coefficients"], 1e-13, 0):
        vector = basis.to_working(found["coefficients"])
        log_det_gradient = basis.gradient_to_working(found["tilt"])
    if not agrees(objective, vector, found["objective"]):
        raise InputError(
            "The saved coefficients no longer give the likelihood that was saved with them. "
            + remedy
        )
    record = Record(
        vector, found["lambdas"], found["free"], found["method"], found["failure"], found["history"]
    )
    rho = working["log_lambdas"]
    rebuilt = Estimate.rebuilt(objective, replace(record, lambdas=np.exp(rho)))
    return replace(
        rebuilt,
        record=record,
        point=replace(rebuilt.point, log_det_gradient=log_det_gradient, rho=rho),
    )


def _check_found(found: Mapping[str, Any], size: int, count: int) -> None:
    """What `agrees` doesn't vouch for. Left alone, a fault here would show only in some result."""
    working, history, free = found["working"], found["history"], found["free"]
    arrays = [
        *((x, (size,), "f") for x in (working["vector"], working["tilt"], found["coefficients"])),
        *((x, (count,), "f") for x in (working["log_lambdas"], found["lambdas"])),
        (free, (count,), "b"),
        (history, (len(history), count + 2), "f"),
    ]
    sound = (
        all(x.shape == shape and x.dtype.kind == kind for x, shape, kind in arrays)
        and np.allclose(np.exp(working["log_lambdas"][free]), found["lambdas"][free], 1e-9, 0)
        and found["method"] in METHODS
        and isinstance(found["failure"], str | None)
        and all(isinstance(number, int) for number in found.get("starts", ()))
        and all(
            isinstance(x, str) for texts in found.get("other_optima", {}).values() for x in texts
        )
    )
    if not sound:
        raise ValueError("what the search found doesn't suit the model")


def agrees(objective: Objective, vector: np.ndarray, value: float) -> bool:
    """Whether the objective is as it was, which vouches for the code that no file can hold."""
    return bool(np.isclose(objective.value_and_gradient(vector)[0], value, rtol=1e-8, atol=1e-4))
