"""How well the data determine the lambdas."""

import numpy as np

from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.hessian_change import gradient_jacobian


def rho_covariance(estimate: Estimate) -> np.ndarray:
    """The covariance of log lambda: from the Jacobian of the gradient that the search zeroed.

    A lambda that is fixed, undetermined, on a boundary or at no maximum has NaN in its row and
    column.
    """
    count = len(estimate.point.rho)
    inside = estimate.record.free & np.array([side is None for side in estimate.boundary], bool)
    inside &= ~estimate.idle_lambdas
    jacobian = gradient_jacobian(estimate.objective, estimate.point, inside)
    curvature = -(jacobian + jacobian.T) / 2
    while inside.any():
        values, vectors = np.linalg.eigh(curvature[np.ix_(inside, inside)])
        if values[0] > 0:
            break
        inside[np.flatnonzero(inside)[np.abs(vectors[:, 0]).argmax()]] = False
    covariance = np.full((count, count), np.nan)
    covariance[np.ix_(inside, inside)] = np.linalg.inv(curvature[np.ix_(inside, inside)])
    return covariance
