"""The restricted likelihood of the working model: the log-likelihood made quadratic at a mode.

With H held fixed, its gradient in rho = log(lambda) is exactly the one that the extended
Fellner-Schall update drives to zero. So several steps in rho can share one Hessian, and each has
a value by which to judge it.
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


class Slopes(NamedTuple):
    """Derivatives in rho, with H held fixed."""

    gradient: Lambdas
    hessian: np.ndarray
    rank: Lambdas
    """tr(lambda_j S^- S_j): how many directions each penalty governs."""
    freedom: Lambdas
    """How many of those the data have won: `rank` less tr(lambda_j J^-1 S_j)."""
    roughness: Lambdas
    """lambda_j b' S_j b."""
    drift: np.ndarray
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
    tilt: Vector
    """The derivative of -log|J|/2 in the coefficients, for REML. EFS takes it as zero."""
    rho: Lambdas
    factor: Factor

    def moved(self, rho: Lambdas) -> "WorkingPoint | None":
        factor = self.mode.information.factorise(self.penalties, np.exp(rho), self.mode.ridge)
        if factor is None:
            return None
        return WorkingPoint(self.mode, self.penalties, self.tilt, rho, factor)

    @cached_property
    def vector(self) -> Vector:
        """The working model's mode."""
        centre = self.mode.position
        return centre.vector + self.factor.solve(
            centre.gradient - self._pulls(centre.vector).sum(axis=0)
        )

    @cached_property
    def value(self) -> float:
        centre = self.mode.position
        step = self.vector - centre.vector
        curved = self.mode.information.times(step) + self.mode.ridge * step
        gain = (centre.gradient + self.tilt - curved / 2) @ step
        roughness = (self._pulls(self.vector) @ self.vector).sum()
        occam = self.penalties.log_determinant(np.exp(self.rho)) - self.factor.log_determinant
        return float(centre.value + gain + (occam - roughness) / 2)

    @cached_property
    def slopes(self) -> Slopes:
        pulls = self._pulls(self.vector)
        drift = -self.factor.solve(pulls.T)
        rank, rank_products = self.penalties.shares(np.exp(self.rho))
        traces, products = self.factor.traces()
        freedom, roughness = rank - traces, pulls @ self.vector
        gradient = (freedom - roughness) / 2 + self.tilt @ drift
        bend = self._pulls(self.factor.solve(self.tilt)) @ drift
        hessian = np.diag(gradient) - pulls @ drift + (products - rank_products) / 2 - bend - bend.T
        return Slopes(gradient, hessian, rank, freedom, roughness, drift)

    def _pulls(self, vector: Vector) -> np.ndarray:
        return np.exp(self.rho)[:, None] * self.penalties.times(vector)


def fellner_schall_step(slopes: Slopes, movable: np.ndarray) -> Lambdas:
    """The paper's multiplicative update, damped, as a change in rho."""
    ratio = np.maximum(slopes.freedom, 0) / np.maximum(slopes.roughness, 1e-100)
    return np.where(movable, np.minimum(np.log(_DAMPING + (1 - _DAMPING) * ratio), _CAP), 0.0)


def newton_step(slopes: Slopes, movable: np.ndarray) -> Lambdas:
    """Uphill even where the second derivative is indefinite."""
    gradient, hessian = slopes.gradient[movable], slopes.hessian[np.ix_(movable, movable)]
    # Near a boundary both derivatives are tiny, and only scaling keeps their ratio.
    scale = (np.abs(np.diag(hessian)) + np.abs(gradient) + 1e-12) ** -0.5
    hessian = hessian * np.outer(scale, scale)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # A slope that includes the change of H isn't symmetric, since EFS maximises nothing.
    bowl = vectors * np.maximum(np.abs(values), 1e-6) @ vectors.T - (hessian - hessian.T) / 2
    full = scale * np.linalg.solve(bowl, scale * gradient)
    capped = np.clip(full, -_CAP, _CAP)
    if capped @ gradient < 0:
        capped = full * _CAP / np.abs(full).max()
    step = np.zeros(len(movable))
    step[movable] = capped
    return step


def ascend(
    point: WorkingPoint, low: Lambdas, high: Lambdas, *, plain: bool, steps: int, tolerance: float
) -> WorkingPoint:
    """Take steps in rho, inside a box, until the gradient is below `tolerance`."""
    for _ in range(steps):
        slopes = point.slopes
        room = np.where(slopes.gradient > 0, high - point.rho, point.rho - low) > 1e-9
        movable = room & ~slopes.settled
        if np.abs(slopes.gradient[movable]).max(initial=0) < tolerance:
            break
        step = (fellner_schall_step if plain else newton_step)(slopes, movable)
        for _ in range(8):
            trial = point.moved(np.clip(point.rho + step, low, high))
            if trial is not None and trial.value > point.value - 1e-11 * abs(point.value) - 1e-9:
                break
            step = step / 3
        else:
            break
        point = trial
    return point
