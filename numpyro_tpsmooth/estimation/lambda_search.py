"""Chooses the lambdas: rounds of a penalised mode, a new Hessian, and steps in log lambda.

The lambdas solve the equations of the extended Fellner-Schall method of Wood and Fasiolo (2017,
Biometrics 73, 1071-1081), which Koslik (2025, arXiv:2507.01555) applies to HMMs. docs/method.md
lists the steps.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple, get_args

import numpy as np

from numpyro_tpsmooth.estimation.hessian_change import gradient_jacobian, with_log_det_gradient
from numpyro_tpsmooth.estimation.mode import (
    Mode,
    Position,
    find_mode,
    penalised,
    position_at,
    repaired,
)
from numpyro_tpsmooth.estimation.objective import Information, Lambdas, Objective, Vector
from numpyro_tpsmooth.estimation.other_maxima import GAIN, higher_point
from numpyro_tpsmooth.estimation.working_model import WorkingPoint, newton_step, update_lambdas
from numpyro_tpsmooth.runtime.types import Method

METHODS = get_args(Method)
TOLERANCE = 1e-4
"""On the gradient in log lambda. In lambda itself it is tiny wherever lambda is large."""

_STIFFNESS = 2.0
"""At the start, a penalty's trace over that of the Hessian."""
_PLAIN_ROUNDS = 1
_DETOUR = 20
"""The most rounds that are spent on another maximum."""
_RADIUS = 3.0
"""The furthest that a rho moves on one Hessian."""


class Round(NamedTuple):
    """Where one round found the mode."""

    point: WorkingPoint
    largest_gradient: float
    """The largest gradient among the free lambdas."""
    converged: bool


def rounds(
    objective: Objective, start: Vector, lambdas: Lambdas, free: np.ndarray, method: str
) -> Iterator[Round]:
    """Yield each round until one has converged. A lambda that is NaN gets a default start.

    The criterion can have several maxima. If a higher one is in sight at the end, the search is
    made again from there, and counts as one more round if it does end higher.
    """
    for current in _rounds(objective, start, lambdas, free, method):
        if current.converged and free.any():
            point = current.point
            other = higher_point(point, free, large_lambdas(objective, point.mode.information))
            end = None if other is None else _end_from(objective, other, free, method)
            if end is not None and end.converged and end.point.value > point.value + GAIN:
                yield current._replace(converged=False)
                current = end
        yield current


def _end_from(
    objective: Objective, point: WorkingPoint, free: np.ndarray, method: str
) -> Round | None:
    start = _better_start(objective, point.mode, point).vector
    try:
        for end in islice(_rounds(objective, start, np.exp(point.rho), free, method), _DETOUR):
            if not end.point.mode.found:
                break
    except FloatingPointError:
        return None
    return None if end.point.mode.ridge.any() else end


def _rounds(
    objective: Objective, start: Vector, lambdas: Lambdas, free: np.ndarray, method: str
) -> Iterator[Round]:
    position = position_at(objective, start)
    information = objective.information(start)
    warm = not np.isnan(lambdas).any()
    rho = np.log(np.where(np.isnan(lambdas), large_lambdas(objective, information), lambdas))
    factor = repaired(objective, information, np.exp(rho))[0]
    radius, last_move = np.where(free, _RADIUS, 0.0), np.zeros(len(rho))
    plain_rounds = 0 if warm else _PLAIN_ROUNDS
    tolerance = 0.3 if free.any() else 1e-5
    gradients: list[float] = []
    known: Information | None = information
    careful = False
    while True:
        mode, known = find_mode(objective, np.exp(rho), position, factor, tolerance, known), None
        point = WorkingPoint(mode, objective.penalties, np.zeros(len(start)), rho, mode.factor)
        if method == "reml" and not plain_rounds:
            point = with_log_det_gradient(objective, point, free)
        largest_gradient = float(np.abs(point.derivatives.gradient[free]).max(initial=0))
        converged = largest_gradient < TOLERANCE and tolerance <= 1e-5 and not plain_rounds
        yield Round(point, largest_gradient, converged and mode.found)
        if converged:
            return

        gradients.append(largest_gradient)
        careful = careful or _stalled(gradients)
        if careful:
            goal = _careful_step(objective, point, free, radius)
        else:
            plain, enough = plain_rounds > 0, max(largest_gradient, TOLERANCE) / 30
            low, high = rho - radius, rho + radius
            goal = update_lambdas(
                point, low, high, plain=plain, steps=3 if plain else 6, tolerance=enough
            )
        move = goal.rho - rho
        # A lambda that swings back nearly as far as it came is reined in.
        swung = (move * last_move < 0) & (np.abs(move) > 0.6 * np.abs(last_move))
        wider = np.minimum(radius * (1.3 if careful else 2), _RADIUS)
        radius = np.where(swung, np.abs(move) / 2 + 1e-2, wider)
        rho, last_move, factor = goal.rho, move, goal.factor
        position = _better_start(objective, mode, goal)
        plain_rounds = max(plain_rounds - 1, 0)
        # While the lambdas are far off, a rough mode will do: the working model corrects it.
        tolerance = min(0.03 * largest_gradient, 0.3) if largest_gradient > 1e-2 else 1e-5


def large_lambdas(objective: Objective, information: Information) -> Lambdas:
    """Lambdas that take most of each smooth's degrees of freedom, whatever the data's units.

    Coming down from stiff smooths avoids poor modes. Far stiffer would start on the plateau of
    the restricted likelihood, which can have a maximum of its own.
    """
    curvature = np.abs(information.diagonal()) + 1e-6 / objective.units**2
    diagonals = objective.penalties.diagonals
    reached = diagonals > 1e-12 * diagonals.max(axis=1, keepdims=True, initial=0)
    return _STIFFNESS * (reached @ curvature) / diagonals.sum(axis=1)


def _stalled(gradients: list[float]) -> bool:
    """Whether three rounds have failed to halve the gradient."""
    return len(gradients) > 4 and min(gradients[-3:]) > min(gradients[:-3]) / 2


def _careful_step(
    objective: Objective, point: WorkingPoint, free: np.ndarray, radius: Lambdas
) -> WorkingPoint:
    """One Newton step on the gradient's true Jacobian.

    Where a smooth is weakly determined, H can change so fast that the working model even has
    the wrong sign of curvature, and its steps go round the solution for ever.
    """
    movable = free & ~point.derivatives.settled
    if not movable.any():
        return point
    derivatives = point.derivatives._replace(hessian=gradient_jacobian(objective, point, movable))
    step = np.clip(newton_step(derivatives, movable), -radius, radius)
    trials = (point.moved(point.rho + step / 3**k) for k in range(8))
    return next((trial for trial in trials if trial is not None), point)


def _better_start(objective: Objective, mode: Mode, goal: WorkingPoint) -> Position:
    """The working model's mode, unless the true model likes the old mode better."""
    both = position_at(objective, goal.vector), mode.position
    return max(both, key=lambda at: penalised(objective, np.exp(goal.rho), at)[0])
