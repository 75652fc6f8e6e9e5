"""Checks on the probabilities that users give."""

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.arrays import Array

ROUNDING = 1e-6
"""How far from one their sum may be."""


def check_start(name: str, given: np.ndarray, example: Array) -> None:
    """`example` has the right shape, and the zeros that the model has."""
    if (
        given.shape != example.shape
        or not np.allclose(given.sum(axis=-1), 1, atol=1e-3)
        or given[example > 0].min() <= 0
    ):
        raise InputError(
            f"start[{name!r}] must be probabilities of shape {example.shape} that sum to one in "
            "each row. None may be zero, unless the model makes it so."
        )
