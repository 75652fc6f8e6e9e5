"""How well the data determine the lambdas."""

import numpy as np

from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.hessian_change import gradient_change, gradient_jacobian

_MANY_ROWS = 100_000
"""From here a Hessian for each lambda is dear, and the mode often moves too little to change H."""
_CLOSE = 0.01
"""A relative error in the curvature, and so half as much in a standard error."""


def rho_covariance(estimate: Estimate, rows: int) -> np.ndarray:
    """The covariance of log lambda: from the Jacobian of the gradient that the search zeroed.

    A lambda that is fixed, undetermined, on a boundary or at no maximum has NaN in its row and
    column.
    """
    count = len(estimate.point.rho)
    inside = estimate.record.free & np.array([side is None for side in estimate.boundary], bool)
    inside &= ~estimate.idle_lambdas
    suffices = rows >= _MANY_ROWS and _working_model_suffices(estimate, inside)
    jacobian = gradient_jacobian(estimate.objective, estimate.point, inside & (not suffices))
    curvature = -(jacobian + jacobian.T) / 2
    while inside.any():
        values, vectors = np.linalg.eigh(curvature[np.ix_(inside, inside)])
        if values[0] > 0:
            break
        inside[np.flatnonzero(inside)[np.abs(vectors[:, 0]).argmax()]] = False
    covariance = np.full((count, count), np.nan)
    covariance[np.ix_(inside, inside)] = np.linalg.inv(curvature[np.ix_(inside, inside)])
    return covariance


def _working_model_suffices(estimate: Estimate, inside: np.ndarray) -> bool:
    """Whether its curvature is close to the true one, along a step in all the lambdas at once."""
    working = estimate.point.derivatives.hessian
    values, vectors = np.linalg.eigh(-working[np.ix_(inside, inside)])
    if len(values) < 2 or not values[0] > 0:
        return False
    # A standard error in each, with irregular signs, which no pattern of errors should cancel.
    root, direction = vectors / np.sqrt(values) @ vectors.T, np.zeros(len(inside))
    direction[inside] = root @ np.sign(np.cos(np.arange(len(values)) ** 2.0))
    error = gradient_change(estimate.objective, estimate.point, direction) - working @ direction
    return bool(np.abs(root @ error[inside]).max() < _CLOSE)
