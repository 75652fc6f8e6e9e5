"""Chooses the lambdas: rounds of a penalised mode, a new Hessian, and steps in log lambda."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.inference.mode import Mode, Position, find_mode, position_at, repaired
from numpyro_tpsmooth.inference.objective import Information, Lambdas, Objective, Penalties, Vector
from numpyro_tpsmooth.inference.working import WorkingPoint, ascend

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
    tolerance = 1e-2 if free.any() else 1e-5
    while True:
        mode = find_mode(objective, np.exp(rho), position, factor, tolerance)
        point = WorkingPoint(mode, objective.penalties, np.zeros(len(start)), rho, mode.factor)
        if method == "reml" and not plain_rounds:
            point = _tilted(objective, point, free)
        steepest = float(np.abs(point.slopes.gradient[free]).max(initial=0))
        converged = steepest < TOLERANCE and tolerance <= 1e-5 and not plain_rounds
        yield Round(point, steepest, converged and mode.found)
        if converged:
            return

        goal = ascend(
            point,
            rho - radius,
            rho + radius,
            plain=plain_rounds > 0,
            steps=3 if plain_rounds else 6,
            tolerance=max(steepest / 30, TOLERANCE / 30),
        )
        move = goal.rho - rho
        # H changes with the lambdas, which the working model can't see: a lambda that swings
        # back as far as it came is reined in.
        swung = (move * last_move < 0) & (np.abs(move) > 0.6 * np.abs(last_move))
        radius = np.where(swung, np.abs(move) / 2 + 1e-3, np.minimum(2 * radius, _RADIUS) * free)
        rho, last_move, factor = goal.rho, move, goal.factor
        position = _better_start(objective, mode, goal)
        plain_rounds = max(plain_rounds - 1, 0)
        tolerance = float(np.clip(steepest * 1e-3, 1e-5, 1e-2))


def large_lambdas(objective: Objective, information: Information) -> Lambdas:
    """Lambdas that take most of each smooth's freedom, whatever the data's units.

    Coming down from stiff smooths avoids poor modes. Far stiffer would start on the plateau of
    the restricted likelihood, which can have a maximum of its own.
    """
    curvature = np.abs(information.diagonal()) + 1e-6 / objective.units**2
    diagonals = objective.penalties.diagonals
    reached = diagonals > 1e-12 * diagonals.max(axis=1, keepdims=True)
    return _STIFFNESS * (reached @ curvature) / diagonals.sum(axis=1)


def information_along(
    objective: Objective, point: WorkingPoint, direction: Vector
) -> tuple[Information, Information, float]:
    """H a little way before and after the mode along a direction, and that way's length."""
    centre = point.mode.position.vector
    length = 1e-3 / max(np.abs(direction / objective.units).max(), 1e-100)
    before, after = (objective.information(centre + sign * length * direction) for sign in (-1, 1))
    return before, after, length


def _tilted(objective: Objective, point: WorkingPoint, free: np.ndarray) -> WorkingPoint:
    """The working point with the term that EFS leaves out: how log|J| changes with the mode."""
    mode, penalties, lambdas = point.mode, point.penalties, np.exp(point.rho)
    directions = _orthonormal(point.slopes.drift[:, free], mode, penalties, lambdas)
    tilt = np.zeros(penalties.size)
    for direction, dual in directions:
        *ends, length = information_along(objective, point, direction)
        before, after = (end.factorise(penalties, lambdas, mode.ridge) for end in ends)
        if before is not None and after is not None:
            tilt -= (after.log_determinant - before.log_determinant) / (4 * length) * dual
    return WorkingPoint(mode, penalties, tilt, point.rho, point.factor)


def _orthonormal(
    columns: np.ndarray, mode: Mode, penalties: Penalties, lambdas: Lambdas
) -> list[tuple[Vector, Vector]]:
    """A basis d of the columns' span with d_i' J d_j = [i = j], and each J d."""
    basis: list[tuple[Vector, Vector]] = []
    for column in columns.T:
        dual = mode.information.times(column) + lambdas @ penalties.times(column)
        dual = dual + mode.ridge * column
        size = column @ dual
        for earlier, earlier_dual in basis:
            overlap = column @ earlier_dual
            column, dual = column - overlap * earlier, dual - overlap * earlier_dual
        if column @ dual > 1e-10 * size > 0:
            norm = np.sqrt(column @ dual)
            basis.append((column / norm, dual / norm))
    return basis


def _better_start(objective: Objective, mode: Mode, goal: WorkingPoint) -> Position:
    """The working model's mode, unless the true model likes the old mode better."""
    lambdas = np.exp(goal.rho)
    return max(
        (position_at(objective, goal.vector), mode.position),
        key=lambda at: at.value - lambdas @ objective.penalties.times(at.vector) @ at.vector / 2,
    )
