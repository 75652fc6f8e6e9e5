"""Lets one function serve NumPy, which compiles nothing, and JAX, which differentiates."""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax
    import typing_extensions

    Array: TypeAlias = np.ndarray | jax.Array
    """A NumPy or JAX array, or a JAX tracer."""
    Kind_co = typing_extensions.TypeVar("Kind_co", bound=Array, covariant=True, default=np.ndarray)
    """What a container holds: a `Chain` has NumPy's arrays, and a `Chain[Array]` either kind."""
else:  # formulas and splines use this file, and must not import JAX
    Array = np.ndarray
    Kind_co = TypeVar("Kind_co", bound=Array, covariant=True)

Kind = TypeVar("Kind", bound=Array)
"""In a function that gives NumPy's arrays for NumPy's, and JAX's for JAX's."""
Same = TypeVar("Same", bound=Array | float)
"""Likewise, in one that also takes plain numbers."""


def namespace(*arrays: object) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic) and hasattr(array, "__array_namespace__"):
            return array.__array_namespace__()
    return np


def fresh(array: np.ndarray) -> np.ndarray:
    """A new view of a kept array, for handing to JAX.

    JAX remembers an array object in the precision in which it first saw it, so a fit in 64 bits
    would break the user's own later run of the same model in 32.
    """
    return array.view()


def spans(start: int, stop: int, step: int) -> list[slice]:
    return [slice(begin, min(begin + step, stop)) for begin in range(start, stop, step)]
