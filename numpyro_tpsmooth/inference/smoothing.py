"""Chooses the lambdas: rounds of a penalised mode, a new Hessian, and steps in log lambda."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.inference.drift import gradient_slope, tilted
from numpyro_tpsmooth.inference.mode import Mode, Position, find_mode, position_at, repaired
from numpyro_tpsmooth.inference.objective import Information, Lambdas, Objective, Vector
from numpyro_tpsmooth.inference.working import WorkingPoint, ascend, newton_step

METHODS = ("efs", "reml")
TOLERANCE = 1e-4
"""On the gradient in log lambda. In lambda itself it is tiny wherever lambda is large."""

_STIFFNESS = 2.0
"""At the start, a penalty's trace over that of the Hessian."""
_PLAIN_ROUNDS = 1
_RADIUS = 3.0
"""The furthest that a rho moves on one Hessian."""


class Round(NamedTuple):
    """Where one round found the mode."""

    point: WorkingPoint
    steepest: float
    """The largest gradient among the free lambdas."""
    converged: bool


def rounds(
    objective: Objective, start: Vector, lambdas: Lambdas, free: np.ndarray, method: str
) -> Iterator[Round]:
    """Yield each round until one has converged. A lambda that is NaN gets a default start."""
    position = position_at(objective, start)
    information = objective.information(start)
    warm = not np.isnan(lambdas).any()
    rho = np.log(np.where(np.isnan(lambdas), large_lambdas(objective, information), lambdas))
    factor = repaired(objective, information, np.exp(rho))[0]
    radius, last_move = np.where(free, _RADIUS, 0.0), np.zeros(len(rho))
    plain_rounds = 0 if warm else _PLAIN_ROUNDS
    tolerance = 0.3 if free.any() else 1e-5
    gradients: list[float] = []
    careful, probing = False, True
    while True:
        mode = find_mode(objective, np.exp(rho), position, factor, tolerance)
        point = WorkingPoint(mode, objective.penalties, np.zeros(len(start)), rho, mode.factor)
        if method == "reml" and not plain_rounds:
            point = tilted(objective, point, free)
        steepest = float(np.abs(point.slopes.gradient[free]).max(initial=0))
        converged = steepest < TOLERANCE and tolerance <= 1e-5 and not plain_rounds
        inner = _inner_maximum(point, free) if converged and probing else None
        yield Round(point, steepest, converged and mode.found and inner is None)
        if inner is not None:
            rho, factor, position = inner.rho, inner.factor, _better_start(objective, mode, inner)
            gradients, probing, tolerance = [], False, 0.3
            continue
        if converged:
            return

        gradients.append(steepest)
        careful = careful or _stalled(gradients)
        if careful:
            goal = _careful_step(objective, point, free, radius)
        else:
            plain, enough = plain_rounds > 0, max(steepest, TOLERANCE) / 30
            low, high = rho - radius, rho + radius
            goal = ascend(point, low, high, plain=plain, steps=3 if plain else 6, tolerance=enough)
        move = goal.rho - rho
        # A lambda that swings back nearly as far as it came is reined in.
        swung = (move * last_move < 0) & (np.abs(move) > 0.6 * np.abs(last_move))
        wider = np.minimum(radius * (1.3 if careful else 2), _RADIUS)
        radius = np.where(swung, np.abs(move) / 2 + 1e-2, wider)
        rho, last_move, factor = goal.rho, move, goal.factor
        position = _better_start(objective, mode, goal)
        plain_rounds = max(plain_rounds - 1, 0)
        # While the lambdas are far off, a rough mode will do: the working model corrects it.
        tolerance = min(0.03 * steepest, 0.3) if steepest > 1e-2 else 1e-5


def large_lambdas(objective: Objective, information: Information) -> Lambdas:
    """Lambdas that take most of each smooth's freedom, whatever the data's units.

    Coming down from stiff smooths avoids poor modes. Far stiffer would start on the plateau of
    the restricted likelihood, which can have a maximum of its own.
    """
    curvature = np.abs(information.diagonal()) + 1e-6 / objective.units**2
    diagonals = objective.penalties.diagonals
    reached = diagonals > 1e-12 * diagonals.max(axis=1, keepdims=True)
    return _STIFFNESS * (reached @ curvature) / diagonals.sum(axis=1)


def _inner_maximum(point: WorkingPoint, free: np.ndarray) -> WorkingPoint | None:
    """A higher point beyond a dip, for a lambda that has run to infinity.

    A rise that never turns is no maximum: it comes from an indefinite H, as J nears singularity.
    """
    best = None
    for j in np.flatnonzero(
        free & (np.abs(point.slopes.freedom) < 1e-2) & (point.slopes.rank > 0.5)
    ):
        peak = point
        for drop in range(2, 30, 2):
            trial = point.moved(point.rho - drop * (np.arange(len(free)) == j))
            if trial is None or trial.value < point.value - 10:
                break
            if trial.value < peak.value > (best or point).value + 0.5:
                best = peak
            peak = trial if trial.value > peak.value else peak
    return best


def _stalled(gradients: list[float]) -> bool:
    """Whether three rounds have failed to halve the gradient."""
    return len(gradients) > 4 and min(gradients[-3:]) > min(gradients[:-3]) / 2


def _careful_step(
    objective: Objective, point: WorkingPoint, free: np.ndarray, radius: Lambdas
) -> WorkingPoint:
    """One Newton step on the gradient's true slope.

    Where a smooth is weakly determined, H can change so fast that the working model even has
    the wrong sign of curvature, and its steps go round the solution for ever.
    """
    movable = free & ~point.slopes.settled
    if not movable.any():
        return point
    slopes = point.slopes._replace(hessian=gradient_slope(objective, point, movable))
    step = np.clip(newton_step(slopes, movable), -radius, radius)
    trials = (point.moved(point.rho + step / 3**k) for k in range(8))
    return next((trial for trial in trials if trial is not None), point)


def _better_start(objective: Objective, mode: Mode, goal: WorkingPoint) -> Position:
    """The working model's mode, unless the true model likes the old mode better."""
    lambdas = np.exp(goal.rho)
    return max(
        (position_at(objective, goal.vector), mode.position),
        key=lambda at: at.value - lambdas @ objective.penalties.times(at.vector) @ at.vector / 2,
    )
