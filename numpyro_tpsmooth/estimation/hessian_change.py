"""What the working model leaves out: H changes as the mode moves with the lambdas.

Wood, Pya and Saefken (2016, Journal of the American Statistical Association 111, 1548-1563) take
these terms from third and fourth derivatives. Here they are differences of exact Hessians.
"""

from dataclasses import replace

import numpy as np

from numpyro_tpsmooth.estimation.mode import position_at
from numpyro_tpsmooth.estimation.objective import Objective, Vector
from numpyro_tpsmooth.estimation.working_model import WorkingPoint

_RHO_STEP = 1e-4


def gradient_jacobian(objective: Objective, point: WorkingPoint, which: np.ndarray) -> np.ndarray:
    """The derivative in rho of the gradient at refitted modes, a column for each rho.

    It is a difference along the mode's derivative, so it costs one Hessian and no refit for each
    column in `which`. The other columns are the working model's.
    """
    jacobian = point.derivatives.hessian.copy()
    for j in np.flatnonzero(which):
        jacobian[:, j] = gradient_change(objective, point, np.eye(len(which))[j])
    return jacobian


def gradient_change(objective: Objective, point: WorkingPoint, direction: np.ndarray) -> np.ndarray:
    """That Jacobian times a direction in rho."""
    step = _RHO_STEP / np.abs(direction).max()
    vector = point.mode.position.vector + step * point.derivatives.mode_derivative @ direction
    position, information = position_at(objective, vector), objective.information(vector)
    shifted = replace(point, mode=point.mode._replace(position=position, information=information))
    moved = shifted.moved(point.rho + step * direction)
    if moved is None:
        return point.derivatives.hessian @ direction
    return (moved.derivatives.gradient - point.derivatives.gradient) / step


def with_log_det_gradient(
    objective: Objective, point: WorkingPoint, free: np.ndarray
) -> WorkingPoint:
    """With the term that EFS leaves out and REML keeps: how log|J| changes with the mode."""
    mode, penalties, lambdas = point.mode, point.penalties, np.exp(point.rho)
    log_det_gradient = np.zeros(penalties.size)
    for direction, dual in _orthonormal(point, point.derivatives.mode_derivative[:, free]):
        length = 1e-3 / np.abs(direction / objective.units).max()
        before, after = (
            objective.information(mode.position.vector + step * direction).factorise(
                penalties, lambdas, mode.ridge
            )
            for step in (-length, length)
        )
        if before is not None and after is not None:
            log_det_gradient -= (
                (after.log_determinant - before.log_determinant) / (4 * length) * dual
            )
    return replace(point, log_det_gradient=log_det_gradient)


def _orthonormal(point: WorkingPoint, columns: np.ndarray) -> list[tuple[Vector, Vector]]:
    """A basis d of the columns' span with d_i' J d_j = [i = j], and each J d."""
    basis: list[tuple[Vector, Vector]] = []
    for column in columns.T:
        dual = point.mode.information.times(column) + point.mode.ridge * column
        dual += point.penalties.gradient(np.exp(point.rho), column)
        size = column @ dual
        for earlier, earlier_dual in basis:
            overlap = column @ earlier_dual
            column, dual = column - overlap * earlier, dual - overlap * earlier_dual
        if column @ dual > 1e-10 * size > 0:
            norm = np.sqrt(column @ dual)
            basis.append((column / norm, dual / norm))
    return basis
