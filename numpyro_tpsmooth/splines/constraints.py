"""Constraints that make terms identifiable.

See Wood (2017), Generalized Additive Models, sections 5.4.1 and 5.6.3.
"""

from collections.abc import Iterable

import numpy as np

_DEPENDENT = np.finfo(float).eps ** 0.5
_PERTURBATION = 1e-6
_GOLDEN = (5**0.5 - 1) / 2


def centring(means: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the coefficients whose function has mean zero."""
    return complement(means[:, None])


def complement(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what is orthogonal to some columns, by Householder reflections.

    This is the end of a complete QR, except that a pivot which is zero by symmetry, as on an even
    grid, counts as positive. Rounding error would otherwise choose the basis, and with it the
    scale of the lambdas.
    """
    basis = np.eye(len(columns))
    for column in columns.T:
        normal = column @ basis
        normal /= np.linalg.norm(normal)
        normal[0] += -1 if normal[0] < -_DEPENDENT else 1
        basis = basis[:, 1:] - np.outer(basis @ normal, 2 * normal[1:] / (normal @ normal))
    return basis


def triangular_factor(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """The square R of the QR decomposition of a matrix that comes in blocks of rows."""
    root = np.empty((0, 0))
    for piece in pieces:
        root = np.asarray(np.linalg.qr(np.vstack([root, piece]) if len(root) else piece, mode="r"))
    return np.pad(root, ((0, root.shape[1] - len(root)), (0, 0)))


def dependent_columns(root: np.ndarray, earlier: int) -> np.ndarray:
    """Which later columns to drop, so that they span nothing that the earlier ones do.

    `root` is the columns, or any matrix with the same inner products and at least as many rows as
    columns. As in Wood (2017, section 5.6.3), the later ones are freed of the earlier ones, and
    those that a pivoted QR then leaves to last are dropped.
    """
    from scipy.linalg import qr

    tolerance = _DEPENDENT * np.linalg.norm(root[:, :earlier], axis=0).max()
    span, sizes, _ = np.linalg.svd(root[:, :earlier], full_matrices=False)
    span = span[:, sizes > 1e-4 * tolerance]
    # In a balanced design columns tie, and a perturbation settles that whatever the rounding error.
    # It is irregular, as an even one would take all the columns from the last level of a factor.
    perturbation = np.arange(root.shape[1] - earlier) * _GOLDEN % 1
    later = root[:, earlier:] * (1 - _PERTURBATION * perturbation)
    triangle, pivots = qr(later - span @ (span.T @ later), mode="r", pivoting=True)
    rank = len(pivots)
    while rank and np.abs(triangle[rank - 1 : len(pivots), rank - 1 :]).mean() < tolerance:
        rank -= 1
    return np.sort(pivots[rank:])
