"""The values of the linear predictors, of which each of the model's three parts is a function."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from numpyro_tpsmooth.runtime.arrays import Kind, Kind_co, namespace

Eta = Mapping[str, Kind_co]
"""Each predictor's values, by label: one for each row, or one in all if it is constant."""


def stack(eta: Eta[Kind], labels: Sequence[str], rows: slice | np.ndarray | None = None) -> Kind:
    """Some predictors as one array, (labels, rows) or (labels, 1)."""
    xp = namespace(*eta.values())
    if not labels:
        return xp.zeros((0, 1))
    values = (eta[label] if rows is None else at_rows(eta[label], rows) for label in labels)
    return xp.stack(xp.broadcast_arrays(*values))


def at_rows(values: Kind, rows: slice | np.ndarray) -> Kind:
    """Some rows of an array whose last axis has all the rows, or one for all."""
    return values if values.shape[-1] == 1 else cast(Kind, values[..., rows])
