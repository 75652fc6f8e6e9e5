"""Constraints that make terms identifiable."""

from collections.abc import Iterable

import numpy as np

_DEPENDENT = np.finfo(float).eps ** 0.5


def centring(means: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the coefficients whose function has mean zero, by one reflection."""
    normal = means / np.linalg.norm(means)
    normal[0] += np.copysign(1, normal[0])
    return np.eye(len(means), len(means) - 1, -1) - np.outer(normal, normal[1:] / abs(normal[0]))


def triangular_factor(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """The square R of the QR decomposition of a matrix that comes in blocks of rows."""
    root = None
    for piece in pieces:
        root = np.linalg.qr(piece if root is None else np.vstack([root, piece]), mode="r")
    if root is None:
        raise ValueError("There are no rows to decompose.")
    return np.pad(root, ((0, root.shape[1] - len(root)), (0, 0)))


def dependent_columns(root: np.ndarray, earlier: int) -> np.ndarray:
    """Which later columns to drop, so that they span nothing that the earlier ones do.

    `root` is the triangular factor of all the columns. As in Wood (2017, section 5.6.3), the later
    ones are freed of the earlier ones, and those that a pivoted QR then leaves to last are dropped.
    """
    from scipy.linalg import qr

    tolerance = _DEPENDENT * np.linalg.norm(root[:, :earlier], axis=0).max()
    span, sizes, _ = np.linalg.svd(root[:, :earlier], full_matrices=False)
    span = span[:, sizes > 1e-4 * tolerance]
    later = root[:, earlier:]
    triangle, pivots = qr(later - span @ (span.T @ later), mode="r", pivoting=True)
    rank = len(pivots)
    while rank and np.abs(triangle[rank - 1 : len(pivots), rank - 1 :]).mean() < tolerance:
        rank -= 1
    return np.sort(pivots[rank:])
