"""A linear recursion over rows, for many directions at once."""

import numpy as np
from jaxtyping import Float

_BLOCK = 16


def linear_recursion(
    transfer: Float[np.ndarray, "rows memory memory"],
    inputs: Float[np.ndarray, "rows memory width"],
    start: Float[np.ndarray, "memory width"],
) -> Float[np.ndarray, "rows+1 memory width"]:
    """All of a_0 = start and a_t+1 = transfer[t] @ a_t + inputs[t].

    Within a block of rows the recursion is one small triangular matrix, so that the wide work is
    a matrix product, and only the blocks' ends are passed along one by one.
    """
    rows, memory, width = inputs.shape
    # With many states a single step is already a sizeable product.
    blocks = rows // _BLOCK if memory < 8 else 0
    whole, size = blocks * _BLOCK, _BLOCK * memory
    states = np.empty((rows + 1, memory, width))
    if not memory:  # One state: rows are independent.
        return states
    states[0] = start
    if blocks:
        steps = transfer[:whole].reshape(blocks, _BLOCK, memory, memory)
        # The response of each row to the block's start, and then to each of its inputs.
        response = np.zeros((_BLOCK + 1, blocks, memory, size + memory))
        response[:] = np.eye(size + memory).reshape(_BLOCK + 1, 1, memory, -1)
        for t in range(_BLOCK):
            known = (t + 1) * memory
            response[t + 1, ..., :known] = np.einsum(
                "bij,bjk->bik", steps[:, t], response[t, ..., :known]
            )
        response = response[1:].transpose(1, 0, 2, 3).reshape(blocks, size, -1)
        stacked = np.empty((blocks, size + memory, width))
        stacked[:, memory:] = inputs[:whole].reshape(blocks, size, width)
        ends = response[:, -memory:]
        gains = ends[:-1, :, memory:] @ stacked[:-1, memory:]
        stacked[:, :memory] = linear_recursion(ends[:-1, :, :memory], gains, start)
        np.matmul(response, stacked, out=states[1 : whole + 1].reshape(blocks, size, width))
    for t in range(whole, rows):
        states[t + 1] = transfer[t] @ states[t] + inputs[t]
    return states
