"""Checks the Hessian at `vector` by its product with one random direction."""

from collections.abc import Callable

import numpy as np

from numpyro_tpsmooth.estimation.objective import Vector


def matches_product(
    hessian: np.ndarray, vector: Vector, product: Callable[[Vector], Vector], tolerance: float
) -> bool:
    # Each coefficient is measured by its own curvature, or a covariate in large units would hide
    # the errors in all other rows. Where the curvature is mere rounding, its size serves.
    units = 1 / np.maximum(np.sqrt(np.abs(np.diag(hessian))), 1 / (1 + np.abs(vector)))
    probe = units * np.random.default_rng(0).standard_normal(len(vector))
    with np.errstate(all="ignore"):
        errors = units * np.abs(hessian @ probe - product(probe))
        scale = units * (np.abs(hessian) @ np.abs(probe))
    return bool(np.isfinite(scale).all() and (errors <= tolerance * (scale + 1)).all())


def matches_gradients(
    hessian: np.ndarray, vector: Vector, gradient: Callable[[Vector], Vector]
) -> bool:
    """Whether the gradient changes as the Hessian says, to about a thousandth."""

    def matches(step: float) -> bool:
        def difference(probe: Vector) -> Vector:
            return (gradient(vector + step * probe) - gradient(vector - step * probe)) / (2 * step)

        return matches_product(hessian, vector, difference, 1e-3)

    # A kink nearby needs a short step, and a part that is rounded to 32 bits a long one.
    return any(map(matches, (1e-3, 1e-6, 3e-2)))
