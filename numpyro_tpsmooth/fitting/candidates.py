"""Chooses among the pilot's candidates, in the model that the user wrote."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.lambda_search import rounds
from numpyro_tpsmooth.estimation.objective import Lambdas, Vector
from numpyro_tpsmooth.fitting.degeneracy import collapses
from numpyro_tpsmooth.fitting.labelling import Labelling
from numpyro_tpsmooth.fitting.pilot.exchanges import Losses, aligned
from numpyro_tpsmooth.fitting.pilot.optima import Optima, Optimum
from numpyro_tpsmooth.fitting.pilot.pilot import Candidate, Pilot
from numpyro_tpsmooth.likelihood.objective import SeriesObjective

_ROUNDS = 12
_ROUGH = 0.05
"""A gradient in log lambda at which `reml` is near enough to its end for a comparison."""
_CLOSE = 3.0
"""A difference in `reml` that is no clear evidence."""
_ALIKE = 0.05
"""A close optimum that gives fewer of the rows another state is only noted."""


class StartCounts(NamedTuple):
    """What the user is told of the search."""

    tried: int
    reached_best: int
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


def chosen(
    objective: SeriesObjective, pilot: Pilot, fixed: Lambdas
) -> tuple[Vector, Lambdas, StartCounts]:
    """The best candidate's coefficients and lambdas. `fixed` is NaN for a lambda that is free."""
    optima, first = Optima(Labelling(objective)), pilot.candidates[0]
    for candidate in pilot.candidates if len(pilot.candidates) > 1 else ():
        if (end := _followed(objective, candidate, fixed)) is not None:
            optima.ends += [end] * candidate.starts
            optima.others.append(end)
    criterion = "reml" if len(fixed) else "the log-likelihood"
    warnings, notes = _within_groups(pilot.losses, criterion)
    if not optima.others:
        starts = _reported(pilot.tried, first.starts, warnings, notes)
        return first.coefficients, first.lambdas, starts
    (best, count), *others = optima.distinct()
    for other, _ in others[:1]:
        gap = (best.value - best.credit) - (other.value - other.credit)
        if other.sound and best.value - other.value < _CLOSE:
            share = _share_of_other_states(best.smoothed_probs, other.smoothed_probs)
            (notes if share < _ALIKE else warnings).append(
                f"Another optimum lies only {abs(gap):.1f} {'lower' if gap > 0 else 'higher'} in "
                f"{criterion}, and gives "
                f"{share:.0%} of the rows another state. The data hardly choose between the "
                "two, and the bands allow for this one alone."
            )
    return best.coefficients, best.lambdas, _reported(pilot.tried, count, warnings, notes)


def _reported(tried: int, reached: int, warnings: list[str], notes: list[str]) -> StartCounts:
    if reached <= 1 and tried > 4:
        warnings = [
            f"Only one of {tried} starts reached the best optimum, so there may be a better one. "
            f"Fit again with starts={3 * tried}, and see whether the fit changes.",
            *warnings,
        ]
    return StartCounts(tried, max(reached, 1), warnings, notes)


def _within_groups(losses: Mapping[str, Losses], criterion: str) -> tuple[list[str], list[str]]:
    warnings = [
        f"In some levels of {name!r} the data hardly say which state is which: there, other "
        f"states lose less than {_CLOSE:g} in {criterion}. If {name!r} has the same effect in "
        "every state, put its term in shared()."
        for name, loss in losses.items()
        if loss.credited < _CLOSE
    ]
    notes = [
        f"States could trade places within a level of {name!r} at little or no loss in "
        f"{criterion}. They are kept alike in all levels, as their effects suggest."
        for name, loss in losses.items()
        if loss.plain < _CLOSE <= loss.credited
    ]
    return warnings, notes


def _share_of_other_states(one: np.ndarray, other: np.ndarray) -> float:
    other = aligned(other, one, np.zeros(one.shape[1], int))
    return float(np.mean(one.argmax(axis=0) != other.argmax(axis=0)))


def _followed(objective: SeriesObjective, candidate: Candidate, fixed: Lambdas) -> Optimum | None:
    free, vector = np.isnan(fixed), objective.basis.to_working(candidate.coefficients)
    search = rounds(objective, vector, np.where(free, candidate.lambdas, fixed), free, "efs")
    try:
        for current in islice(search, _ROUNDS):
            if current.largest_gradient < _ROUGH or not current.point.mode.found:
                break
    except FloatingPointError:
        return None
    point, position = current.point, current.point.mode.position
    evaluation = objective.evaluation_at(position.vector)
    # Without lambdas the estimate is that of maximum likelihood, and log|J| has no say.
    value = (point.value if len(fixed) else position.value) + candidate.credit
    sound = point.mode.found and not collapses(objective.series, evaluation)
    coefficients = objective.basis.to_coefficients(position.vector)
    return Optimum(
        coefficients,
        np.exp(point.rho),
        value,
        evaluation.posterior.smoothed_probs,
        sound,
        candidate.credit,
    )
