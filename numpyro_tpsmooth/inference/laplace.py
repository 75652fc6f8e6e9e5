"""The Gaussian approximation to the posterior, in the coefficients that users see."""

from dataclasses import dataclass

import numpy as np

from numpyro_tpsmooth.inference.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: np.ndarray
    root: np.ndarray
    """A matrix R whose R R' is the covariance."""

    @property
    def standard_errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.mean + rng.standard_normal((count, self.root.shape[1])) @ self.root.T


def laplace_approximation(estimate: Estimate) -> Gaussian:
    """At the fitted lambdas. What lies on a boundary is held there, as it has no Gaussian law."""
    root = estimate.point.factor.root()
    if estimate.flat.size:
        held = np.linalg.qr(root.T @ (estimate.flat.T / estimate.objective.units**2).T)[0]
        root = root - root @ held @ held.T
    basis = estimate.objective.basis
    return Gaussian(basis.to_coefficients(estimate.record.vector), basis.to_coefficients(root.T).T)


def corrected_approximation(
    estimate: Estimate, plain: Gaussian, rho_covariance: np.ndarray
) -> Gaussian:
    """With the spread that the mode gets from the uncertainty of the lambdas."""
    known = ~np.isnan(np.diag(rho_covariance))
    spread = np.linalg.cholesky(rho_covariance[np.ix_(known, known)])
    extra = estimate.objective.basis.to_coefficients(
        (estimate.point.slopes.drift[:, known] @ spread).T
    )
    return Gaussian(plain.mean, np.hstack([plain.root, extra.T]))
