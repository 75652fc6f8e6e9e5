"""The Gaussian approximation to the posterior, in the coefficients that users see.

Its covariance is J^-1 (Wood 2017, Generalized Additive Models, section 6.10), which may be widened
for the uncertainty of the lambdas (Wood, Pya and Saefken 2016).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.mode import penalised, position_at
from numpyro_tpsmooth.posterior.arviz_adapter import pareto_k

RELIABLE_K = 0.7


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


class LaplaceCheck(NamedTuple):
    """How far the Laplace approximation is from the posterior at the fitted lambdas."""

    pareto_k: float
    """The shape of the importance ratios' tail. Above 0.7 the posterior has mass that the
    approximation misses."""
    reliable: bool
    """Whether `pareto_k` is below 0.7, at a mode with no parameter that is undetermined or on
    its boundary."""


def laplace_approximation(estimate: Estimate) -> Gaussian:
    """At the fitted lambdas. Flat directions are held still, as they have no Gaussian law."""
    basis, root = estimate.objective.basis, _working_root(estimate)
    return Gaussian(basis.to_coefficients(estimate.record.vector), basis.to_coefficients(root.T).T)


def corrected_approximation(
    estimate: Estimate, plain: Gaussian, rho_covariance: np.ndarray
) -> Gaussian:
    """Widened for the uncertainty of the lambdas, as by Wood, Pya and Saefken (2016)."""
    extra = _widening(estimate, plain, rho_covariance)
    return Gaussian(plain.mean, plain.root @ np.linalg.cholesky(np.eye(len(extra)) + extra))


def edf_correction(estimate: Estimate, plain: Gaussian, rho_covariance: np.ndarray) -> float:
    """What that widening adds to the effective degrees of freedom, tr(V H).

    As in the paper, the total may not pass tr(2F - F F), for F = J^-1 H.
    """
    penalty = sparse_penalty(estimate, estimate.record.lambdas)
    shrinkage = plain.root.T @ (penalty @ plain.root)
    influence = np.eye(len(shrinkage)) - shrinkage
    extra = _widening(estimate, plain, rho_covariance)
    return max(0.0, float(min((extra * influence).sum(), (shrinkage * influence).sum())))


def check_approximation(estimate: Estimate, draws: int, rng: np.random.Generator) -> LaplaceCheck:
    """By the importance ratios of draws from it (Yao, Vehtari, Simpson and Gelman 2018)."""
    objective, record, root = estimate.objective, estimate.record, _working_root(estimate)
    noise = rng.standard_normal((draws, root.shape[1]))
    log_ratios = np.square(noise).sum(axis=1) / 2
    for k, vector in enumerate(record.vector + noise @ root.T):
        log_ratios[k] += penalised(objective, record.lambdas, position_at(objective, vector))[0]
    shape = pareto_k(log_ratios)
    regular = record.failure is None and estimate.kinds is None
    return LaplaceCheck(shape, regular and shape < RELIABLE_K)


def _working_root(estimate: Estimate) -> np.ndarray:
    """With one column fewer for each direction that is held."""
    root = estimate.pinned.factor.root()
    held = np.concatenate([estimate.pinned.positions, estimate.idle])
    if not held.size:
        return root
    rows = root[held] / np.linalg.norm(root[held], axis=1, keepdims=True)
    root = root @ np.linalg.qr(rows.T, mode="complete")[0][:, len(held) :]
    root[held] = 0
    return root


def _widening(estimate: Estimate, plain: Gaussian, rho_covariance: np.ndarray) -> np.ndarray:
    """The extra covariance, in the coordinates in which the plain one is the identity.

    A change dS of the penalty moves a draw b + R z by -R R' dS (b + R z / 2). The mode's move is
    the paper's first term, and the root's its second. The paper's root is Cholesky's; this one
    is symmetric, so that the result is the same in any basis.
    """
    known = ~np.isnan(np.diag(rho_covariance))
    spread = np.linalg.cholesky(rho_covariance[np.ix_(known, known)])
    moment = np.outer(plain.mean, plain.mean) + plain.root @ plain.root.T / 4
    total = np.zeros(moment.shape)
    for column in (np.eye(len(known))[:, known] @ spread).T:
        change = sparse_penalty(estimate, estimate.record.lambdas * column)
        total += change @ (change @ moment).T
    return plain.root.T @ total @ plain.root


def sparse_penalty(estimate: Estimate, weights: np.ndarray) -> np.ndarray:
    """As a sparse matrix. It is the same in working coordinates, which mix no penalised ones."""
    from scipy.sparse import csr_array

    penalties = estimate.objective.penalties
    return csr_array(penalties.add_to(np.zeros((penalties.size,) * 2), weights))
