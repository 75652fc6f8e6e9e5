"""The chain rule: from a coupling in the predictors to one in the model's columns.

A predictor is X b, so `within` becomes X' within X, and `incoming` and `outgoing` are multiplied by
X. This is most of the Hessian's cost. Only blocks on and under the diagonal are made, for `half`.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import cast

import numpy as np

from numpyro_tpsmooth.hessian.coupling import Coupling, RowCoupling, merged
from numpyro_tpsmooth.hessian.model_matrix import ModelMatrix
from numpyro_tpsmooth.hessian.stacks import Stack, times
from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.runtime.devices import shardable


@shardable
def in_columns(
    coupling: RowCoupling[Stack], matrices: Sequence[ModelMatrix], counts: Sequence[int]
) -> Coupling[Stack]:
    """All steps as one, in each varying predictor's columns and then the constants.

    Each regression has a matrix of rows by columns, and a count of predictors that share it. The
    arrays are NumPy's or JAX's.
    """
    if not matrices:
        return merged(coupling.shared)
    xp, steps, varying = namespace(coupling.within), len(coupling.within), sum(counts)
    length, constants = len(matrices[0].dense) // steps, coupling.across.shape[2]
    by_step = [cast(Stack, x.reshape(steps, length, x.shape[1])) for x, _ in matrices]
    spans = [slice(*ends) for ends in pairwise([0, *accumulate(counts)])]
    widths = [count * x.shape[2] for count, x in zip(counts, by_step, strict=True)]

    cells = np.arange((length * varying) ** 2).reshape(length, varying, length, varying)
    within = coupling.within.reshape(steps, cells.size)
    across = coupling.across.reshape(steps * length, varying, constants)
    lines: list[Array] = []
    for r, (span, matrix) in enumerate(zip(spans, matrices, strict=True)):
        line: list[Array] = [
            _between(matrix, within, cells[:, span, :, spans[s]], by_step[s], same=s == r)
            for s in range(r + 1)
        ]
        edge = matrix.transpose_times(
            across[:, span].reshape(steps * length, counts[r] * constants)
        )
        edge = edge.reshape(len(edge), counts[r], constants).swapaxes(0, 1)
        later = xp.zeros((widths[r], sum(widths[r + 1 :])))
        lines.append(xp.concatenate([*line, later, edge.reshape(widths[r], constants)], axis=1))
    last = xp.concatenate([xp.zeros((constants, sum(widths))), coupling.shared.half], axis=1)

    # The incoming and the outgoing are stacked, so that each matrix is read once.
    own = xp.concatenate([coupling.incoming, coupling.outgoing], axis=1)
    contrasts, depth = own.shape[1] // 2, own.shape[1]
    own = own.reshape(steps, depth, length, varying).mT
    parts: list[Array] = [
        times(own[:, :, span].reshape(steps, depth * count, length), x).reshape(steps, depth, width)
        for span, count, x, width in zip(spans, counts, by_step, widths, strict=True)
    ]
    both = xp.concatenate([*parts, xp.concatenate(coupling.shared[1:3], axis=1)], axis=2)
    half = xp.concatenate([*lines, last])
    return merged(
        Coupling(half, both[:, :contrasts], both[:, contrasts:], coupling.shared.transfer)
    )


def _between(
    left: ModelMatrix, within: Stack, cells: np.ndarray, right: Stack, *, same: bool
) -> Array:
    """Two regressions' block of the Hessian, or for one with itself, half of that block.

    `cells` are the columns of `within` that pair a row and predictor of each.
    """
    (steps, length, width), (_, rows, _, columns) = right.shape, cells.shape
    share = np.tri(rows) - np.eye(rows) / 2 if same else np.ones((rows, columns))
    k, m = np.nonzero(share)
    weights = within.take(cells[:, k, :, m].swapaxes(0, 1).reshape(-1, length), axis=1)
    blocks = left.transpose_times(times(weights, right).reshape(steps * length, len(k) * width))
    which = np.cumsum(share > 0).reshape(share.shape) - 1
    blocks = blocks.reshape(len(blocks), len(k), width)[:, which] * share[..., None]
    return blocks.swapaxes(0, 1).reshape(rows * len(blocks), columns * width)
