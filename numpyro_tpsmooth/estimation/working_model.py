"""The restricted likelihood of the working model: the log-likelihood made quadratic at a mode.

With H held fixed, its gradient in rho = log(lambda) is exactly the one that the extended
Fellner-Schall update drives to zero. So several steps in rho can share one Hessian, and each has
a value by which to judge it.

The update is that of Wood and Fasiolo (2017, Biometrics 73, 1071-1081). The derivatives in rho are
those of Wood (2011, Journal of the Royal Statistical Society B 73, 3-36), for a constant H.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.mode import Mode
from numpyro_tpsmooth.estimation.objective import Factor, Lambdas, Penalties, Vector

_DAMPING = 0.3
"""The old lambda's weight in a plain update."""
_CAP = 1.5
"""The most that one Newton step changes any rho."""


class RhoDerivatives(NamedTuple):
    """Derivatives in rho, with H held fixed."""

    gradient: Lambdas
    hessian: np.ndarray
    rank: Lambdas
    """tr(lambda_j S^- S_j): how many directions each penalty governs."""
    edf: Lambdas
    """The effective degrees of freedom in those: `rank` less tr(lambda_j J^-1 S_j)."""
    roughness: Lambdas
    """lambda_j b' S_j b."""
    mode_derivative: np.ndarray
    """The mode's derivative, with a column for each rho."""

    @property
    def settled(self) -> np.ndarray:
        """The lambdas so far out towards a boundary that they no longer matter."""
        return np.maximum(np.abs(self.gradient), np.abs(np.diag(self.hessian))) < 1e-6


@dataclass(frozen=True, eq=False)
class WorkingPoint:
    """The working model at one set of lambdas."""

    mode: Mode
    penalties: Penalties
    log_det_gradient: Vector
    """The derivative of -log|J|/2 in the coefficients, for REML. EFS takes it as zero."""
    rho: Lambdas
    factor: Factor

    def moved(self, rho: Lambdas) -> "WorkingPoint | None":
        factor = self.mode.information.factorise(self.penalties, np.exp(rho), self.mode.ridge)
        if factor is None:
            return None
        return WorkingPoint(self.mode, self.penalties, self.log_det_gradient, rho, factor)

    @cached_property
    def vector(self) -> Vector:
        """The working model's mode."""
        centre = self.mode.position
        return centre.vector + self.factor.solve(
            centre.gradient - self._penalty_gradients(centre.vector).sum(axis=0)
        )

    @cached_property
    def value(self) -> float:
        centre = self.mode.position
        step = self.vector - centre.vector
        curved = self.mode.information.times(step) + self.mode.ridge * step
        gain = (centre.gradient + self.log_det_gradient - curved / 2) @ step
        roughness = (self._penalty_gradients(self.vector) @ self.vector).sum()
        log_det_ratio = (
            self.penalties.log_determinant(np.exp(self.rho)) - self.factor.log_determinant
        )
        return float(centre.value + gain + (log_det_ratio - roughness) / 2)

    @cached_property
    def derivatives(self) -> RhoDerivatives:
        penalty_gradients = self._penalty_gradients(self.vector)
        mode_derivative = -self.factor.solve(penalty_gradients.T)
        rank, rank_products = self.penalties.shares(np.exp(self.rho))
        traces, products = self.factor.traces()
        edf, roughness = rank - traces, penalty_gradients @ self.vector
        gradient = (edf - roughness) / 2 + self.log_det_gradient @ mode_derivative
        cross_term = (
            self._penalty_gradients(self.factor.solve(self.log_det_gradient)) @ mode_derivative
        )
        hessian = (
            np.diag(gradient)
            - penalty_gradients @ mode_derivative
            + (products - rank_products) / 2
            - cross_term
            - cross_term.T
        )
        return RhoDerivatives(gradient, hessian, rank, edf, roughness, mode_derivative)

    def _penalty_gradients(self, vector: Vector) -> np.ndarray:
        return np.exp(self.rho)[:, None] * self.penalties.times(vector)


def fellner_schall_step(derivatives: RhoDerivatives, movable: np.ndarray) -> Lambdas:
    """The paper's multiplicative update, damped, as a change in rho."""
    ratio = np.maximum(derivatives.edf, 0) / np.maximum(derivatives.roughness, 1e-100)
    return np.where(movable, np.minimum(np.log(_DAMPING + (1 - _DAMPING) * ratio), _CAP), 0.0)


def newton_step(derivatives: RhoDerivatives, movable: np.ndarray) -> Lambdas:
    """Uphill even where the second derivative is indefinite."""
    gradient, hessian = derivatives.gradient[movable], derivatives.hessian[np.ix_(movable, movable)]
    # Near a boundary both derivatives are tiny, and only scaling keeps their ratio.
    scale = (np.abs(np.diag(hessian)) + np.abs(gradient) + 1e-12) ** -0.5
    hessian = hessian * np.outer(scale, scale)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # A Jacobian that includes the change of H isn't symmetric, since EFS maximises nothing.
    negative_hessian = (
        vectors * np.maximum(np.abs(values), 1e-6) @ vectors.T - (hessian - hessian.T) / 2
    )
    full = scale * np.linalg.solve(negative_hessian, scale * gradient)
    capped = np.clip(full, -_CAP, _CAP)
    if capped @ gradient < 0:
        capped = full * _CAP / np.abs(full).max()
    step = np.zeros(len(movable))
    step[movable] = capped
    return step


def update_lambdas(
    point: WorkingPoint, low: Lambdas, high: Lambdas, *, plain: bool, steps: int, tolerance: float
) -> WorkingPoint:
    """Take steps in rho, inside a box, until the gradient is below `tolerance`."""
    for _ in range(steps):
        derivatives = point.derivatives
        room = np.where(derivatives.gradient > 0, high - point.rho, point.rho - low) > 1e-9
        movable = room & ~derivatives.settled
        if np.abs(derivatives.gradient[movable]).max(initial=0) < tolerance:
            break
        step = (fellner_schall_step if plain else newton_step)(derivatives, movable)
        for _ in range(8):
            trial = point.moved(np.clip(point.rho + step, low, high))
            if trial is not None and trial.value > point.value - 1e-11 * abs(point.value) - 1e-9:
                break
            step = step / 3
        else:
            break
        point = trial
    return point
