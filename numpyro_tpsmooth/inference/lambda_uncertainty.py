"""How well the data determine the lambdas."""

import numpy as np

from numpyro_tpsmooth.inference.estimate import Estimate
from numpyro_tpsmooth.inference.mode import position_at
from numpyro_tpsmooth.inference.working import WorkingPoint

_STEP = 1e-3


def rho_covariance(estimate: Estimate) -> np.ndarray:
    """The covariance of log lambda: the inverse slope of the gradient that the search zeroed.

    That slope includes the change of H, by differences along the mode's own drift, so no refit
    is needed. A lambda that is fixed, on a boundary, or at no maximum has NaN in its row and
    column.
    """
    point, objective = estimate.point, estimate.objective
    count = len(point.rho)
    inside = estimate.record.free & np.array([side is None for side in estimate.boundary], bool)
    slope = np.zeros((count, count))
    for j in np.flatnonzero(inside):
        for step in (-_STEP, _STEP):
            vector = estimate.record.vector + step * point.slopes.drift[:, j]
            mode = point.mode._replace(
                position=position_at(objective, vector), information=objective.information(vector)
            )
            here = WorkingPoint(mode, point.penalties, point.tilt, point.rho, point.factor)
            moved = here.moved(point.rho + step * (np.arange(count) == j))
            if moved is None:
                inside[j] = False
            else:
                slope[j] += moved.slopes.gradient / (2 * step)
    curvature = -(slope + slope.T) / 2
    while inside.any():
        values, vectors = np.linalg.eigh(curvature[np.ix_(inside, inside)])
        if values[0] > 0:
            break
        inside[np.flatnonzero(inside)[np.abs(vectors[:, 0]).argmax()]] = False
    covariance = np.full((count, count), np.nan)
    covariance[np.ix_(inside, inside)] = np.linalg.inv(curvature[np.ix_(inside, inside)])
    return covariance
