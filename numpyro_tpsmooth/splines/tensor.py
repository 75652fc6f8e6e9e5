"""Tensor products of marginal smooths (Wood, 2006)."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from numpyro_tpsmooth.splines.basis import Basis, Sample


def by_values(basis: Basis, transform: np.ndarray, sample: Sample) -> np.ndarray | None:
    """A further change of basis, after which coefficients are the values on an even grid.

    The other margins' penalties then measure how the function changes, and not how some arbitrary
    coefficients do. None where the grid doesn't determine the function.
    """
    grid = np.linspace(sample.distinct[0], sample.distinct[-1], transform.shape[1])
    values = basis.at(grid) @ transform
    sizes = np.linalg.svd(values, compute_uv=False)
    return np.linalg.inv(values) if sizes[-1] > np.finfo(float).eps ** 0.66 * sizes[0] else None


def tensor_penalties(diagonals: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each margin's diagonal penalty, applied at every combination of the other margins."""
    return [
        reduce(np.kron, [d if i == j else np.ones(len(d)) for i, d in enumerate(diagonals)])
        for j in range(len(diagonals))
    ]
