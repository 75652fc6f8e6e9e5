"""What the processes of a fit worked out together, as plain data for a file, and back.

An ordinary file holds the whole table, from which all this is worked out again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import scipy

from numpyro_tpsmooth.distributed.objective import PARTIAL
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.arrow import Arrow, ArrowInformation
from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.limits import Limits, Profile
from numpyro_tpsmooth.estimation.objective import Basis, Information, Vector
from numpyro_tpsmooth.likelihood.objective import SeriesObjective


def totals_of(estimate: Estimate) -> dict[str, Any]:
    position, information = estimate.point.mode[:2]
    hessian: dict[str, Any]
    if isinstance(information, ArrowInformation):
        rows = information.matrix.tocsr()
        hessian = {"sparse": (rows.data, rows.indices, rows.indptr), "arrow": (*information.shape,)}
    else:
        hessian = {"dense": information.part(np.arange(len(position.vector)))}
    return hessian | {
        "position": tuple(position),
        "log_likelihood": estimate.log_likelihood,
        "basis": tuple(estimate.objective.basis),
        "units": estimate.objective.units,
        "flat": estimate.flat,
        "idle_lambdas": estimate.idle_lambdas,
        "kinds": _plain(estimate.kinds),
        "limits": _plain(estimate.limits),
    }


@dataclass(frozen=True, eq=False)
class ObjectiveAtMode(SeriesObjective):
    """Known at the mode alone. Its series is only a sample of the rows."""

    totals: Mapping[str, Any] = field(default_factory=dict)

    @property
    def basis(self) -> Basis:  # type: ignore[override]
        return Basis(*self.totals["basis"])

    @property
    def units(self) -> Vector:  # type: ignore[override]
        return self.totals["units"]

    def log_likelihood(self, vector: Vector) -> float:
        return self._at(vector)["log_likelihood"]

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        return self._at(vector)["position"][1:]

    def information(self, vector: Vector) -> Information:
        totals, shape = self._at(vector), (len(vector), len(vector))
        if "dense" in totals:
            return DenseInformation(totals["dense"].reshape(shape))
        matrix = scipy.sparse.csr_array(totals["sparse"], shape)
        matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices.
        return ArrowInformation(matrix, Arrow(*totals["arrow"]))

    def _at(self, vector: Vector) -> Mapping[str, Any]:
        if not np.array_equal(vector, self.totals["position"][0]):
            raise InputError(PARTIAL)
        return self.totals


def with_totals(estimate: Estimate, totals: Mapping[str, Any]) -> Estimate:
    """With those cached properties filled that would need the objective away from the mode."""
    estimate = replace(estimate)
    vars(estimate).update({name: totals[name] for name in ("flat", "idle_lambdas")})
    vars(estimate).update({name: _limits(totals[name]) for name in ("kinds", "limits")})
    return estimate


def _plain(limits: Limits | None) -> dict[str, Any] | None:
    if limits is None:
        return None
    parts = {x.name: getattr(limits, x.name) for x in fields(limits)}
    return {k: [*map(tuple, x)] if isinstance(x, tuple) else x for k, x in parts.items()}


def _limits(parts: Mapping[str, Any] | None) -> Limits | None:
    if parts is None:
        return None
    walks = {k: tuple(Profile(*x) for x in parts[k]) for k in ("profiles", "separate")}
    return Limits(**{**parts, **walks})
