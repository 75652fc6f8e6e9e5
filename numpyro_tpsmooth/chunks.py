"""Runs JAX functions on NumPy arrays in chunks of one fixed size.

JAX compiles anew for each shape. With one shape for every table, a recursion or a family
compiles once in a process, whatever the model and the number of rows. Rows are the last axis.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.arrays import Array, namespace

CHUNK = 4096


def map_rows(kernel: Callable[..., Any], *arrays: np.ndarray) -> list[np.ndarray]:
    """Apply a jitted row-wise function that returns a tuple. Scalars are passed as they are."""
    rows = max(array.shape[-1] for array in arrays if array.ndim)
    with jax.enable_x64(True):
        pieces = [
            kernel(*(_chunk(array, start) if array.ndim else array for array in arrays))
            for start in range(0, rows, CHUNK)
        ]
    return _join(pieces, rows)


def scan(
    step: Callable[..., Any], carry: Array, inputs: Sequence[Array], *, reverse: bool = False
) -> Sequence[Array]:
    """The outputs of `carry, outputs = step(carry, *row)` along the last axis.

    An input of length one holds for every row. `step` must be a module-level function, since
    its compiled form is kept.
    """
    if namespace(carry, *inputs) is not np:
        return _scan(step, carry, inputs, reverse=reverse)[1]
    rows = max(array.shape[-1] for array in inputs)
    direction = slice(None, None, -1 if reverse else 1)
    inputs = [array[..., direction] for array in inputs]
    pieces = []
    with jax.enable_x64(True):
        carry = jax.device_put(carry)
        for start in range(0, rows, CHUNK):
            carry, outputs = _compiled_scan(step)(carry, [_chunk(x, start) for x in inputs])
            pieces.append(outputs)
    return [output[..., direction] for output in _join(pieces, rows)]


def _scan(
    step: Callable[..., Any], carry: Array, inputs: Sequence[Array], *, reverse: bool = False
) -> tuple[Array, list[Array]]:
    rows = max(array.shape[-1] for array in inputs)

    def body(carry: Array, row: list[Array]) -> Any:
        pairs = zip(inputs, row, strict=True)
        return step(carry, *(whole[..., 0] if x is None else x for whole, x in pairs))

    varying = [jnp.moveaxis(x, -1, 0) if x.shape[-1] == rows else None for x in inputs]
    carry, outputs = jax.lax.scan(body, carry, varying, reverse=reverse)
    return carry, [jnp.moveaxis(output, 0, -1) for output in outputs]


@cache
def _compiled_scan(step: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(partial(_scan, step))


def _chunk(array: np.ndarray, start: int) -> np.ndarray:
    """The last row fills what is left of the chunk, so that the padding holds valid input."""
    piece = array[..., start : start + CHUNK]
    length = piece.shape[-1]
    padded = np.empty((*array.shape[:-1], CHUNK), array.dtype)
    padded[..., :length] = piece
    padded[..., length:] = array[..., -1:]
    return padded


def _join(pieces: list[Sequence[Array]], rows: int) -> list[np.ndarray]:
    return [
        np.concatenate([np.asarray(part) for part in parts], axis=-1)[..., :rows]
        for parts in zip(*pieces, strict=True)
    ]
