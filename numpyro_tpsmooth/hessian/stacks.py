"""Stacks of matrices, one for each step, with the steps as first axis.

NumPy is quick only along adjacent entries. So small matrices are stored with the steps adjacent
and multiplied entry by entry, while large ones are stored one by one and go to BLAS.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import TypeVar

import jax
import numpy as np

from numpyro_tpsmooth.runtime.arrays import Array, namespace

Stack = TypeVar("Stack", np.ndarray, jax.Array)

_SMALL = 64
"""Entries in a matrix."""
_FEW = 30
"""Multiplications in a product, below which calling BLAS costs more than it saves."""


def times(left: Stack, right: Stack) -> Stack:
    """`left @ right`, in NumPy or JAX."""
    if not isinstance(left, np.ndarray):
        return left @ right
    if left.shape[1] * left.shape[2] * right.shape[2] < _FEW:
        return np.einsum("sij,sjk->sik", left, right)
    left, right = _one_by_one(left), _one_by_one(right)
    return np.einsum("sij,sjk->sik", left, right, order="C") if left.shape[2] == 1 else left @ right


def summed_outer(left: Stack, right: Stack) -> Stack:
    """The sum over the steps of `left.mT @ right`, in NumPy or JAX."""
    (steps, depth, width), zero = left.shape, namespace(left).zeros((left.shape[2], right.shape[2]))
    if _is_small(left):
        return sum((left[:, k].T @ right[:, k] for k in range(depth)), zero)
    return left.reshape(steps * depth, width).T @ right.reshape(steps * depth, right.shape[2])


def blocks(lines: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """`np.block`."""
    rows = [0, *accumulate(line[0].shape[1] for line in lines)]
    columns = [0, *accumulate(block.shape[2] for block in lines[0])]
    shape = (len(lines[0][0]), rows[-1], columns[-1])
    result = np.empty(shape, order="F" if _is_small(lines[0][0]) else "C")
    for i, line in enumerate(lines):
        for j, block in enumerate(line):
            result[:, rows[i] : rows[i + 1], columns[j] : columns[j + 1]] = block
    return result


def taken(stacks: Sequence[np.ndarray], order: np.ndarray) -> np.ndarray:
    """`np.concatenate(stacks)[order]`."""
    if _is_small(stacks[0]):
        return np.concatenate([stack.T for stack in stacks], axis=-1).take(order, axis=-1).T
    return np.concatenate(stacks).take(order, axis=0)


def _is_small(stack: Array) -> bool:
    return stack.shape[1] * stack.shape[2] < _SMALL


def _one_by_one(stack: np.ndarray) -> np.ndarray:
    return stack if stack.strides[0] >= max(stack.strides) else np.ascontiguousarray(stack)
