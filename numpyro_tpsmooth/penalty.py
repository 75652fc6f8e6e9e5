"""The quadratic penalty of one term: a weighted sum of matrices that may overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.arrays import Array, fresh, namespace

_NULL = 1e-11
"""Relative size below which an eigenvalue of an unweighted penalty is rounding error."""


@dataclass(frozen=True, eq=False)
class Penalty:
    """S = sum of lambda_j S_j.

    Rank and null space come from the unweighted matrices, once: with lambdas of 1e-3 and 1e7 in
    one tensor product, no tolerance on the weighted sum could find them.
    """

    matrices: Float[np.ndarray, "count width"] | Float[np.ndarray, "count width width"]
    """The diagonals alone, where all the matrices are diagonal."""

    @classmethod
    def of(cls, matrices: Sequence[Array] | Array) -> "Penalty":
        """From one square matrix, or from a list of matrices or of diagonals."""
        stacked = np.asarray(matrices, dtype=float)
        if hasattr(matrices, "ndim") and matrices.ndim == 2:
            stacked = stacked[None]
        square = stacked.ndim == 3 and len(set(stacked.shape[1:])) == 1
        if not (square or stacked.ndim == 2) or not np.isfinite(stacked).all():
            raise InputError(
                f"Penalties must be finite square matrices of one size, not shape {stacked.shape}."
            )
        for matrix in stacked:
            values = np.linalg.eigvalsh(matrix) if square else matrix
            size = np.abs(values).max()
            if size == 0 or max(-values.min(), np.abs(matrix - matrix.T).max()) > 1e-6 * size:
                raise InputError("A penalty must be symmetric, positive semi-definite and not 0.")
        return cls(stacked)

    @property
    def count(self) -> int:
        return self.matrices.shape[0]

    @property
    def width(self) -> int:
        return self.matrices.shape[1]

    @property
    def diagonal(self) -> bool:
        return self.matrices.ndim == 2

    @property
    def rank(self) -> int:
        return self._on_range[0].shape[1]

    def dense(self) -> Float[np.ndarray, "count width width"]:
        return self.matrices[..., None] * np.eye(self.width) if self.diagonal else self.matrices

    def times(self, coefficients: Float[Array, "... width"]) -> Float[Array, "... count width"]:
        """Each S_j b."""
        if self.diagonal:
            return coefficients[..., None, :] * fresh(self.matrices)
        return namespace(coefficients).tensordot(coefficients, fresh(self.matrices), axes=(-1, 1))

    def log_determinant(self, lambdas: Float[Array, "... count"]) -> Float[Array, "..."]:
        """The log of the product of the eigenvalues of S that are not zero."""
        xp = namespace(lambdas)
        reduced, offset = self._on_range
        total = xp.tensordot(lambdas, fresh(reduced), axes=1)
        if reduced.ndim == 2:
            return xp.log(total).sum(axis=-1) + offset
        root = xp.linalg.cholesky(total)
        return 2 * xp.log(xp.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1) + offset

    def shares(
        self, lambdas: Float[np.ndarray, " count"]
    ) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, "count count"]]:
        """tr(B_j) and tr(B_i B_j), for B_j = lambda_j S^- S_j."""
        weighted = (self._on_range[0].T * lambdas).T
        total = weighted.sum(axis=0)
        if weighted.ndim == 2:
            share = weighted / total
            return share.sum(axis=1), share @ share.T
        scale = np.outer(np.diag(total), np.diag(total)) ** -0.5
        share = np.linalg.solve(total * scale, weighted * scale)
        return np.einsum("jaa->j", share), np.einsum("iab,jba->ij", share, share)

    @cached_property
    def _on_range(self) -> tuple[np.ndarray, float]:
        """The matrices on their joint range, diagonal if possible, and that basis's log scale."""
        if self.diagonal:
            return self.matrices[:, self.matrices.any(axis=0)], 0.0
        sizes = np.linalg.norm(self.matrices, axis=(1, 2))[:, None, None]
        values, vectors = np.linalg.eigh((self.matrices / sizes).sum(axis=0))
        kept = values > _NULL * values[-1]
        basis = vectors[:, kept] / np.sqrt(values[kept])
        whitened = basis.T @ (self.matrices / sizes) @ basis
        # These sum to the identity. If they commute, as any two do, a generic mixture of them
        # has their common eigenvectors.
        rotation = np.linalg.eigh(np.tensordot(np.sqrt(np.arange(self.count)), whitened, 1))[1]
        reduced = rotation.T @ whitened @ rotation
        spectra = np.einsum("jaa->ja", reduced)
        offset = float(np.log(values[kept]).sum())
        if np.abs(reduced - spectra[..., None] * np.eye(len(rotation))).max() < 1e-9:
            noise = 100 * np.finfo(float).eps * values[-1] / values[kept][0]
            return np.where(spectra > max(noise, _NULL), spectra, 0.0) * sizes[..., 0], offset
        return reduced * sizes, offset
