"""The stages of a fit, when each process holds some of the tracks."""

from dataclasses import replace
from typing import cast

import pandas as pd

from numpyro_tpsmooth.distributed.agreement import agreed_table, own_table, thinned
from numpyro_tpsmooth.distributed.fit import DistributedFit
from numpyro_tpsmooth.distributed.objective import SummedObjective
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.fitting.problem import Problem, Settings
from numpyro_tpsmooth.fitting.stages import Stages
from numpyro_tpsmooth.fitting.start import Start
from numpyro_tpsmooth.model.specification import Specification
from numpyro_tpsmooth.results.fit import Fit

_SAVED_ROWS = 2000


def across_processes(stages: Stages[Fit]) -> Stages[Fit]:
    def set_up(model: Specification, frame: pd.DataFrame, settings: Settings) -> Problem:
        problem = stages.set_up(model, agreed_table(model, frame), settings)
        return problem._replace(whole=SummedObjective(problem.objective, frame))

    return replace(
        stages,
        read=lambda model, data: stages.read(model, own_table(data)),
        set_up=set_up,
        result=_result,
        finish=_finish,
    )


def _result(problem: Problem, start: Start, estimate: Estimate) -> Fit:
    summed = cast(SummedObjective, problem.whole)
    parts = summed.binding, problem.objective, estimate, start.starts
    frame = problem.binding.frame
    sample = thinned(summed.binding.series.layout.model, frame, _SAVED_ROWS / len(frame))
    return DistributedFit(*parts, summed.rows, sample)


def _finish(problem: Problem, fit: Fit) -> None:
    """Work out all that needs the other processes, while they are still in step."""
    _ = fit.log_likelihood, fit._estimate.kinds, fit._estimate.limits, fit._rho_covariance
    _ = fit._concerns, fit._improper
    cast(SummedObjective, problem.whole).finished = True
