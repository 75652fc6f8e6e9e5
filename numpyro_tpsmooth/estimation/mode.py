"""The penalised mode at given lambdas.

A Hessian costs as much as tens of gradients, so the search is L-BFGS that starts from the last
factorised Hessian, and takes a new one only when that one has stopped helping.

For L-BFGS, see Nocedal and Wright (2006), Numerical Optimization, section 7.2.
"""

from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.objective import Factor, Information, Lambdas, Objective, Vector

_STEPS = 30
"""Quasi-Newton steps on one Hessian."""
_HESSIANS = 25
_REACH = 2.0
"""The longest first step, in units. A longer one can land on the plateau of a logit."""


class Position(NamedTuple):
    """Coefficients, with the objective's value and gradient, which lambdas don't change."""

    vector: Vector
    value: float
    gradient: Vector


class Mode(NamedTuple):
    position: Position
    information: Information
    factor: Factor
    ridge: Vector
    """What had to be added to the diagonal of J to make it positive definite."""
    found: bool


def position_at(objective: Objective, vector: Vector) -> Position:
    value, gradient = objective.value_and_gradient(vector)
    usable = np.isfinite(value) and np.isfinite(gradient).all()
    return Position(vector, value if usable else -np.inf, gradient)


def find_mode(
    objective: Objective,
    lambdas: Lambdas,
    start: Position,
    factor: Factor,
    tolerance: float,
    known: Information | None = None,
) -> Mode:
    """Iterate until the Newton step is shorter than `tolerance` posterior standard deviations.

    `known` is the information at the start, if that has been worked out.
    """
    position, mode = start, None
    for _ in range(_HESSIANS):
        earlier = position
        position = lbfgs(objective, lambdas, position, factor, tolerance / 3)
        if mode is not None and position is earlier is mode.position:
            break
        try:
            mode = mode_at(objective, lambdas, position, known if position is start else None)
        except FloatingPointError:
            break
        factor, gradient = mode.factor, penalised(objective, lambdas, position)[1]
        if gradient @ factor.solve(gradient) < tolerance**2:
            higher = (
                _leave_saddle(objective, lambdas, position, factor) if mode.ridge.any() else None
            )
            if higher is None:
                return mode._replace(found=True)
            position = higher
    return mode_at(objective, lambdas, start, known) if mode is None else mode


def mode_at(
    objective: Objective, lambdas: Lambdas, position: Position, known: Information | None = None
) -> Mode:
    """The curvature at a position that is not yet known to be the mode."""
    information = known or objective.information(position.vector)
    return Mode(position, information, *repaired(objective, information, lambdas), found=False)


def repaired(
    objective: Objective, information: Information, lambdas: Lambdas
) -> tuple[Factor, Vector]:
    """Factorise J, with as small a ridge as makes it positive definite."""
    penalties = objective.penalties
    factor = information.factorise(penalties, lambdas, np.zeros(penalties.size))
    if factor is not None:
        return factor, np.zeros(penalties.size)
    # Without the floor, a coefficient with no curvature of its own would force a huge ridge on all.
    scale = np.abs(information.diagonal()) * objective.units**2
    scale = (scale + 1e-2 * max(np.median(scale), 1.0) + 1e-4 * scale.mean()) / objective.units**2
    for size in [1e-8, 1e-5, *10.0 ** np.arange(-3, 12)]:
        if information.factorise(penalties, lambdas, size * scale) is not None:
            # Twice the ridge that just suffices keeps the step along the weakest direction finite.
            factor = information.factorise(penalties, lambdas, 2 * size * scale)
            if factor is not None:
                return factor, 2 * size * scale
    raise FloatingPointError("the Hessian is not finite")


def lbfgs(
    objective: Objective,
    lambdas: Lambdas,
    position: Position,
    factor: Factor,
    tolerance: float,
    steps: int = _STEPS,
) -> Position:
    """L-BFGS steps, with `factor` as the first guess at the curvature."""
    gradient = penalised(objective, lambdas, position)[1]
    history: list[tuple[Vector, Vector]] = []
    reach, boost = _REACH, 1.0
    for _ in range(steps):
        direction = _quasi_newton(gradient, history, factor)
        if not direction @ gradient > tolerance**2:
            break
        length = np.abs(direction / objective.units).max()
        first = direction * min(boost, reach / length)
        trial = _line_search(objective, lambdas, position, first)
        if trial is None:
            break
        new_gradient = penalised(objective, lambdas, trial)[1]
        step, change = trial.vector - position.vector, gradient - new_gradient
        # The reach grows only while the objective keeps rising steeply to the end of the step.
        reach = 4 * reach if length > reach and step @ change < 0.5 * step @ gradient else _REACH
        # Where the gradient hardly falls there is no curvature to learn, so the steps lengthen.
        curved = step @ change > 1e-3 * abs(step @ gradient)
        history += [(step, change)] * bool(curved)
        boost = 1.0 if curved else 4 * boost
        position, gradient = trial, new_gradient
    return position


def penalised(objective: Objective, lambdas: Lambdas, position: Position) -> tuple[float, Vector]:
    """The value and the gradient, with the penalties."""
    penalty_gradient = objective.penalties.gradient(lambdas, position.vector)
    return (
        position.value - penalty_gradient @ position.vector / 2,
        position.gradient - penalty_gradient,
    )


def _quasi_newton(gradient: Vector, history: list[tuple[Vector, Vector]], factor: Factor) -> Vector:
    weights = []
    for step, change in reversed(history):
        weights.append(step @ gradient / (step @ change))
        gradient = gradient - weights[-1] * change
    direction = factor.solve(gradient)
    for (step, change), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (step @ change)) * step
    return direction


def _line_search(
    objective: Objective, lambdas: Lambdas, position: Position, step: Vector
) -> Position | None:
    value, gradient = penalised(objective, lambdas, position)
    noise = 1e-11 * (abs(value) + 1)
    for _ in range(25):
        trial, rise = position_at(objective, position.vector + step), gradient @ step
        shrink = 0.2
        if np.isfinite(trial.value):
            new_value, new_gradient = penalised(objective, lambdas, trial)
            gain = new_value - value
            if abs(gain) < noise:
                # Rounding hides the gain, but the gradients at the two ends still show it.
                gain = (rise + new_gradient @ step) / 2
            if gain > 1e-4 * rise:
                return trial
            shrink = np.clip(rise / (2 * (rise - gain)), 0.1, 0.5)
        step = shrink * step
    return None


def _leave_saddle(
    objective: Objective, lambdas: Lambdas, position: Position, factor: Factor
) -> Position | None:
    """A higher point along the direction of negative curvature, as when states start equal."""
    units = objective.units
    direction = np.cos(np.arange(len(units)) ** 2.0) * units
    for _ in range(20):  # Inverse iteration finds the direction that needed the ridge.
        direction = factor.solve(direction / units**2)
        direction /= np.abs(direction / units).max()
    value = penalised(objective, lambdas, position)[0]
    for length in (1.0, -1.0, 0.1, -0.1):
        trial = position_at(objective, position.vector + length * direction)
        if np.isfinite(trial.value) and penalised(objective, lambdas, trial)[0] > value + 1e-4:
            return trial
    return None
