"""The values of the linear predictors, of which each of the model's three parts is a function."""

from collections.abc import Mapping, Sequence

import numpy as np

from numpyro_tpsmooth.runtime.arrays import Array, namespace

Eta = Mapping[str, Array]
"""Each predictor's values, by label: one for each row, or one in all if it is constant."""


def stack(eta: Eta, labels: Sequence[str], rows: slice | np.ndarray | None = None) -> Array:
    """Some predictors as one array, (labels, rows) or (labels, 1)."""
    xp = namespace(*eta.values())
    if not labels:
        return xp.zeros((0, 1))
    values = (eta[label] if rows is None else at_rows(eta[label], rows) for label in labels)
    return xp.stack(xp.broadcast_arrays(*values))


def at_rows(values: Array, rows: slice | np.ndarray) -> Array:
    """Some rows of an array whose last axis has all the rows, or one for all."""
    return values if values.shape[-1] == 1 else values[..., rows]
