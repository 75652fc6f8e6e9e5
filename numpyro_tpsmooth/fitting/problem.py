"""What one call of `fit` is to solve: a model on a table, with the call's settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.estimate import Estimate, check_settings, fixed_lambdas
from numpyro_tpsmooth.estimation.objective import Lambdas, Objective
from numpyro_tpsmooth.likelihood.limits import checked_objective
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.binding import Binding, bind_model
from numpyro_tpsmooth.model.limits import check_starts
from numpyro_tpsmooth.model.specification import Specification
from numpyro_tpsmooth.runtime.arguments import check_count
from numpyro_tpsmooth.runtime.types import Method


class EarlierFit(NamedTuple):
    binding: Binding
    estimate: Estimate


@dataclass(frozen=True)
class Settings:
    """See `HMM.fit`."""

    start: Mapping[str, Any] | EarlierFit | None
    lambdas: Any
    method: Method
    select: bool
    starts: int | None
    seed: int
    max_rounds: int
    progress: bool

    def __post_init__(self) -> None:
        check_settings(self.method, self.max_rounds)
        if self.starts is not None:
            check_count("starts", self.starts)
            if isinstance(self.start, EarlierFit):
                raise InputError(
                    "Give either an earlier fit as `start`, or `starts`, but not both."
                )


class Problem(NamedTuple):
    settings: Settings
    binding: Binding
    objective: SeriesObjective
    """On the bound table. Starts and checks use it."""
    whole: Objective
    """What the search maximises: the same, unless other processes hold some of the rows."""
    fixed: Lambdas
    """NaN for the lambdas that are to be estimated."""


def set_up(model: Specification, frame: pd.DataFrame, settings: Settings) -> Problem:
    """Every check of the table, and of the memory, is made here, before anything compiles."""
    binding = bind_model(model, frame, select=settings.select)
    objective = checked_objective(binding.series)
    check_starts(settings.starts or 1, len(model.states), len(frame))
    fixed = fixed_lambdas(objective.penalties.names, settings.lambdas)
    return Problem(settings, binding, objective, objective, fixed)
