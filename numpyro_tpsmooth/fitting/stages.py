"""The stages of a fit, as functions that a checkpoint or several processes can wrap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from numpyro_tpsmooth.estimation.estimate import Estimate, estimate
from numpyro_tpsmooth.estimation.objective import Lambdas, Vector
from numpyro_tpsmooth.fitting.ending import checked, ordered
from numpyro_tpsmooth.fitting.problem import Problem, Settings, set_up
from numpyro_tpsmooth.fitting.start import Start, find_start
from numpyro_tpsmooth.model.reading import table_for
from numpyro_tpsmooth.model.specification import Specification

Result = TypeVar("Result")


@dataclass(frozen=True)
class Stages(Generic[Result]):
    result: Callable[[Problem, Start, Estimate], Result]
    read: Callable[[Specification, Any], pd.DataFrame] = table_for
    set_up: Callable[[Specification, pd.DataFrame, Settings], Problem] = set_up
    start: Callable[[Problem], Start] = find_start
    after_round: Callable[[Start, Estimate], None] = lambda start, estimate: None
    finish: Callable[[Problem, Result], None] = lambda problem, result: None

    def search(self, problem: Problem, start: Start) -> Estimate:
        """The penalised mode at the chosen lambdas, with the states in order."""
        settings, free = problem.settings, np.isnan(problem.fixed)

        def search_from(vector: Vector, lambdas: Lambdas) -> Estimate:
            return estimate(
                problem.whole,
                vector,
                np.where(free, lambdas, problem.fixed),
                free,
                method=settings.method,
                max_rounds=settings.max_rounds,
                progress=settings.progress,
                present=lambda partway: self.result(
                    problem, start, checked(problem.objective, partway)
                ),
                on_round=lambda partway: self.after_round(start, partway),
            )

        found = search_from(start.vector, start.lambdas)
        if not start.labelled and found.record.failure is None:
            found = ordered(problem.objective, found, search_from)
        return checked(problem.objective, found)
