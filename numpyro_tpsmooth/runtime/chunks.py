"""Runs JAX functions on NumPy arrays in chunks of one fixed size.

JAX compiles anew for each shape. With one shape for every table, a recursion or a family
compiles once in a process, whatever the model and the number of rows. Rows are the last axis.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import islice, pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.runtime.devices import lanes, own_settings, side_by_side

CHUNK = 4096
_WIDE, _SHORT = 64, 256
"""A recursion with more entries than the first in an input's row takes chunks of the second."""


def map_rows(
    kernel: Callable[..., Any], constants: np.ndarray, arrays: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The outputs of `kernel(constants, *arrays)`, which takes each row by itself."""
    rows, count = max(array.shape[-1] for array in arrays), max(lanes(), 1)
    chunks, pieces = _chunks(arrays, 0, rows, CHUNK), []
    with own_settings():
        while calls := [(constants, *chunk) for chunk in islice(chunks, count)]:
            pieces += side_by_side(kernel, calls)
    return _join([(pieces, rows)])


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
    rows = max(array.shape[-1] for array in inputs)
    direction = slice(None, None, -1 if reverse else 1)
    arrays, cuts = [np.asarray(array)[..., direction] for array in inputs], _cuts(first, rows)
    spans = list(pairwise([rows - cut for cut in reversed(cuts)] if reverse else cuts))
    size = _SHORT if any(map(_is_wide, arrays)) else CHUNK
    chunks = [_chunks(arrays, *span, size) for span in spans]
    pieces: list[list[Any]] = [[] for _ in spans]
    with own_settings():
        carries = [carry] * len(spans)
        while due := {k: own for k, lane in enumerate(chunks) if (own := next(lane, None))}:
            # NumPy turns the arrays round, as in JAX that would be half of the compiling.
            calls = [(carries[k], [_rows_first(x) for x in own]) for k, own in due.items()]
            for k, (last, outputs) in zip(due, side_by_side(_scan_with(step), calls), strict=True):
                carries[k] = last
                pieces[k].append([_rows_last(np.asarray(x)) for x in outputs])
    lengths = [end - begin for begin, end in spans]
    return [output[..., direction] for output in _join(list(zip(pieces, lengths, strict=True)))]


def _cuts(first: Array | None, rows: int) -> list[int]:
    """Between tracks, so that each device has about as many rows."""
    if first is None or lanes() < 2:
        return [0, rows]
    starts = np.flatnonzero(first)
    nearest = [starts[np.abs(starts - k * rows / lanes()).argmin()] for k in range(1, lanes())]
    return np.unique([0, *nearest, rows]).tolist()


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


def _rows_first(array: np.ndarray) -> np.ndarray:
    return array.transpose(-1, *range(array.ndim - 1))


def _rows_last(array: np.ndarray) -> np.ndarray:
    return array.transpose(*range(1, array.ndim), 0)


@cache
def _scan_with(step: Callable[..., Any]) -> Callable[..., Any]:
    return partial(_scan, step)


def _is_wide(array: np.ndarray) -> bool:
    return array[..., 0].size > _WIDE


def _chunks(
    arrays: Sequence[np.ndarray], begin: int, end: int, size: int
) -> Iterator[tuple[np.ndarray, ...]]:
    # Padding a constant saves compiling a second form, but is too dear for a large matrix.
    same = {
        k: x if size == _SHORT and _is_wide(x) else _padded(x, size)
        for k, x in enumerate(arrays)
        if x.shape[-1] == 1
    }
    for start in range(begin, end, size):
        rows = slice(start, min(start + size, end))
        yield tuple(
            same[k] if k in same else _padded(x[..., rows], size) for k, x in enumerate(arrays)
        )


def _padded(piece: np.ndarray, size: int) -> np.ndarray:
    """The last row fills what is left of the chunk, so that the padding holds valid input."""
    length = piece.shape[-1]
    padded = np.empty((*piece.shape[:-1], size), piece.dtype)
    padded[..., :length] = piece
    if length < size:
        padded[..., length:] = piece[..., -1:]
    return padded


def _join(runs: list[tuple[list[Sequence[Array]], int]]) -> list[np.ndarray]:
    """Each run is some chunks' outputs, with the number of rows that are no padding."""
    trimmed = [
        [np.asarray(output)[..., : rows - k * output.shape[-1]] for output in outputs]
        for pieces, rows in runs
        for k, outputs in enumerate(pieces)
    ]
    total = sum(rows for _, rows in runs)
    return [
        np.concatenate(parts, axis=-1, out=np.empty((*parts[0].shape[:-1], total), parts[0].dtype))
        for parts in zip(*trimmed, strict=True)
    ]
