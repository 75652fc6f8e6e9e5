"""The Hessian as a plain matrix, and its Cholesky factor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from numpyro_tpsmooth.estimation.objective import Lambdas, Penalties, Vector


@dataclass(frozen=True, eq=False)
class DenseInformation:
    matrix: np.ndarray

    def diagonal(self) -> Vector:
        return np.diag(self.matrix)

    def times(self, vector: Vector) -> Vector:
        return self.matrix @ vector

    def part(self, positions: np.ndarray) -> np.ndarray:
        return self.matrix[np.ix_(positions, positions)]

    def factorise(
        self, penalties: Penalties, lambdas: Lambdas, ridge: Vector
    ) -> "DenseFactor | None":
        total = penalties.add_to(self.matrix, lambdas)
        np.fill_diagonal(total, np.diag(total) + ridge)
        # The transpose is the same matrix in LAPACK's own order, which saves a copy.
        lower, failure = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
        if failure or not np.isfinite(np.diag(lower)).all():
            return None
        return DenseFactor(lower, penalties, lambdas)


@dataclass(frozen=True, eq=False)
class DenseFactor:
    lower: np.ndarray
    penalties: Penalties
    lambdas: Lambdas

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diag(self.lower)).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self.lower, right, lower=True)[0] if right.size else right

    def traces(self) -> tuple[Lambdas, np.ndarray]:
        if self.penalties.full_blocks:
            return self._traces_by_block()
        weights = self.lambdas[:, None] * self.penalties.diagonals
        variances = np.diag(self._half_inverse)
        half = weights @ np.square(self._half_inverse) @ weights.T
        return weights @ variances, half + half.T - (weights * variances**2) @ weights.T

    def shrinkage(self) -> Vector:
        result = self.lambdas @ self.penalties.diagonals * np.diag(self._half_inverse)
        for positions, penalty, which in self.penalties.full_blocks:
            weighted = np.tensordot(self.lambdas[which], penalty.matrices, 1)
            result[positions] = (self._inverse[np.ix_(positions, positions)] * weighted).sum(axis=1)
        return result

    def root(self) -> np.ndarray:
        # LAPACK complains of an empty matrix, as in a model whose parameters are all given.
        return lapack.dtrtri(self.lower, lower=True)[0].T if self.lower.size else self.lower

    @cached_property
    def _half_inverse(self) -> np.ndarray:
        """The lower triangle of J^-1."""
        return lapack.dpotri(self.lower, lower=True)[0] if self.lower.size else self.lower

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self._half_inverse + np.tril(self._half_inverse, -1).T

    def _traces_by_block(self) -> tuple[Lambdas, np.ndarray]:
        rows, columns, owners = [], [], []
        for positions, penalty, which in self.penalties.blocks:
            for matrix, j in zip(penalty.dense(), which, strict=True):
                rows.append(self.lambdas[j] * matrix @ self._inverse[positions])
                columns.append(positions)
                owners.append(np.full(len(positions), j))
        stacked = np.concatenate(rows)[:, np.concatenate(columns)]
        owner = (np.concatenate(owners) == np.arange(len(self.lambdas))[:, None]).astype(float)
        return owner @ np.diag(stacked), owner @ (stacked * stacked.T) @ owner.T
