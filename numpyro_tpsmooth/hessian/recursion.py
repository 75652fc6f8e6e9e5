"""A linear recursion over rows, for many directions at once."""

import numpy as np
from jaxtyping import Float

_BLOCK = 16


def linear_recursion(
    transfer: Float[np.ndarray, "rows contrasts contrasts"],
    inputs: Float[np.ndarray, "rows contrasts width"],
    start: Float[np.ndarray, "contrasts width"],
) -> Float[np.ndarray, "rows+1 contrasts width"]:
    """All of a_0 = start and a_t+1 = transfer[t] @ a_t + inputs[t].

    Within a block of rows the recursion is one small triangular matrix, so that the wide work is
    a matrix product, and only the blocks' ends are passed along one by one.
    """
    rows, contrasts, width = inputs.shape
    # With many states a single step is already a sizeable product.
    blocks = rows // _BLOCK if contrasts < 8 else 0
    whole, size = blocks * _BLOCK, _BLOCK * contrasts
    values = np.empty((rows + 1, contrasts, width))
    if not contrasts:  # One state: rows are independent.
        return values
    values[0] = start
    if blocks:
        steps = transfer[:whole].reshape(blocks, _BLOCK, contrasts, contrasts)
        # The response of each row to the block's start, and then to each of its inputs.
        response = np.zeros((_BLOCK + 1, blocks, contrasts, size + contrasts))
        response[:] = np.eye(size + contrasts).reshape(_BLOCK + 1, 1, contrasts, -1)
        for t in range(_BLOCK):
            known = (t + 1) * contrasts
            response[t + 1, ..., :known] = np.einsum(
                "bij,bjk->bik", steps[:, t], response[t, ..., :known]
            )
        response = response[1:].transpose(1, 0, 2, 3).reshape(blocks, size, -1)
        stacked = np.empty((blocks, size + contrasts, width))
        stacked[:, contrasts:] = inputs[:whole].reshape(blocks, size, width)
        ends = response[:, -contrasts:]
        block_inputs = ends[:-1, :, contrasts:] @ stacked[:-1, contrasts:]
        stacked[:, :contrasts] = linear_recursion(ends[:-1, :, :contrasts], block_inputs, start)
        np.matmul(response, stacked, out=values[1 : whole + 1].reshape(blocks, size, width))
    for t in range(whole, rows):
        values[t + 1] = transfer[t] @ values[t] + inputs[t]
    return values
