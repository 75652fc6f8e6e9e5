"""Runs JAX functions on NumPy arrays in chunks of one fixed size.

JAX compiles anew for each shape. With one shape for every table, a recursion or a family
compiles once in a process, whatever the model and the number of rows. Rows are the last axis.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.runtime.devices import compiled, own_settings, shardable

CHUNK = 4096
_WIDE = 64
"""Entries in an input's row past which a recursion takes shorter chunks, to pad less."""
_SHORT, _MIDDLING = 256, 1024
"""The second is for a wide input that is constant, where the calls would otherwise cost most."""


def map_rows(
    kernel: Callable[..., Any], constants: np.ndarray, arrays: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The outputs of `kernel(constants, *arrays)`, which takes each row by itself."""
    rows = max(array.shape[-1] for array in arrays)
    calls = ((constants, *chunk) for chunk in _chunks(arrays, rows, CHUNK))
    with own_settings():
        return _join(call_each(kernel, calls), rows)


@shardable
def call_each(function: Callable[..., Any], calls: Iterator[tuple[Any, ...]]) -> list[Any]:
    """All calls have arguments of the same shapes."""
    return [compiled(function)(*arguments) for arguments in calls]


@overload
def scan(
    step: Callable[..., Any],
    carry: np.ndarray,
    inputs: Sequence[np.ndarray],
    *,
    reverse: bool = False,
    first: np.ndarray | None = None,
) -> Sequence[np.ndarray]: ...
@overload
def scan(
    step: Callable[..., Any],
    carry: Array,
    inputs: Sequence[Array],
    *,
    reverse: bool = False,
    first: Array | None = None,
) -> Sequence[Array]: ...
def scan(
    step: Callable[..., Any],
    carry: Array,
    inputs: Sequence[Array],
    *,
    reverse: bool = False,
    first: Array | None = None,
) -> Sequence[Array]:
    """The outputs of `carry, outputs = step(carry, *row)` along the last axis.

    An input of length one holds for every row. `step` must be a module-level function, since
    its compiled form is kept. If it begins afresh from `carry` with each track, `first` marks
    the tracks' first rows, and several devices can share them.
    """
    if namespace(carry, *inputs) is not np:
        outputs = _scan(step, carry, [jnp.moveaxis(x, -1, 0) for x in inputs], reverse=reverse)[1]
        return [jnp.moveaxis(output, 0, -1) for output in outputs]
    direction = slice(None, None, -1 if reverse else 1)
    arrays = [np.asarray(array)[..., direction] for array in inputs]
    # Backwards, a track begins after the first row of the one before.
    starts = None if first is None else np.roll(first[direction], int(reverse))
    with own_settings():
        return [output[..., direction] for output in scan_forwards(step, carry, arrays, starts)]


@shardable
def scan_forwards(
    step: Callable[..., Any], carry: Array, arrays: Sequence[np.ndarray], starts: np.ndarray | None
) -> list[np.ndarray]:
    rows, pieces = max(array.shape[-1] for array in arrays), []
    size = min([CHUNK, *(_SHORT if x.shape[-1] > 1 else _MIDDLING for x in arrays if _is_wide(x))])
    for chunk in _chunks(arrays, rows, size, _is_wide):
        # NumPy turns the arrays round, as in JAX that would be half of the compiling.
        carry, outputs = compiled(scan_with(step))(carry, [rows_first(x) for x in chunk])
        pieces.append([rows_last(np.asarray(x)) for x in outputs])
    return _join(pieces, rows)


def _scan(
    step: Callable[..., Any], carry: Array, inputs: Sequence[Array], *, reverse: bool = False
) -> tuple[Array, list[Array]]:
    """Here rows are the first axis."""
    rows = max(map(len, inputs))

    def body(carry: Array, row: Sequence[Array | None]) -> Any:
        pairs = zip(inputs, row, strict=True)
        return step(carry, *(whole[0] if x is None else x for whole, x in pairs))

    return jax.lax.scan(
        body, carry, [x if len(x) == rows else None for x in inputs], reverse=reverse
    )


def rows_first(array: np.ndarray) -> np.ndarray:
    return array.transpose(-1, *range(array.ndim - 1))


def rows_last(array: np.ndarray) -> np.ndarray:
    return array.transpose(*range(1, array.ndim), 0)


@cache
def scan_with(step: Callable[..., Any]) -> Callable[..., Any]:
    return partial(_scan, step)


def _is_wide(array: np.ndarray) -> bool:
    return array[..., 0].size > _WIDE


def _chunks(
    arrays: Sequence[np.ndarray],
    rows: int,
    size: int,
    unpadded: Callable[[np.ndarray], bool] = lambda _: False,
) -> Iterator[tuple[np.ndarray, ...]]:
    # Padding a constant saves compiling a second form, but is too dear for a large matrix.
    same = {
        k: x if unpadded(x) else padded(x, size) for k, x in enumerate(arrays) if x.shape[-1] == 1
    }
    for start in range(0, rows, size):
        span = slice(start, start + size)
        yield tuple(
            same[k] if k in same else padded(x[..., span], size) for k, x in enumerate(arrays)
        )


def padded(piece: np.ndarray, size: int) -> np.ndarray:
    """The last row fills what is left of the chunk, so that the padding holds valid input."""
    length = piece.shape[-1]
    filled = np.empty((*piece.shape[:-1], size), piece.dtype)
    filled[..., :length] = piece
    if length < size:
        filled[..., length:] = piece[..., -1:]
    return filled


def _join(pieces: Sequence[Sequence[Array]], rows: int) -> list[np.ndarray]:
    """The chunks' outputs end to end, without the padding."""
    trimmed = [
        [np.asarray(output)[..., : rows - k * output.shape[-1]] for output in outputs]
        for k, outputs in enumerate(pieces)
    ]
    return [
        np.concatenate(parts, axis=-1, out=np.empty((*parts[0].shape[:-1], rows), parts[0].dtype))
        for parts in zip(*trimmed, strict=True)
    ]
