"""The wide part of the Hessian: from the rows' coupling to a matrix in the model's columns."""

from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.markov.louis import Coupling, linear_recursion
from numpyro_tpsmooth.model.columns import Active

_WIDE = 2**18
"""Entries in an array of rows by coefficients that stays in the processor's cache."""

Rows = slice | np.ndarray


class Local(NamedTuple):
    """The raw columns that a group of tracks touches: varying predictors', then the constants."""

    columns: np.ndarray
    actives: list[Active]
    blocks: list[tuple[int, slice]]
    """For each varying predictor: its regression, and its place among `columns`."""
    constants: slice

    def matrices(self, rows: Rows) -> dict[int, np.ndarray]:
        return {r: self.actives[r].matrix(rows) for r in {r for r, _ in self.blocks}}

    def spread(
        self, weights: np.ndarray, matrices: dict[int, np.ndarray], spare: int = 0
    ) -> np.ndarray:
        """Derivatives in the predictors, (rows, n, predictors), as derivatives in the columns."""
        result = np.empty((*weights.shape[:2], len(self.columns) + spare))
        for k, (r, block) in enumerate(self.blocks):
            np.einsum("tm,tc->tmc", weights[:, :, k], matrices[r], out=result[:, :, block])
        result[:, :, self.constants] = weights[:, :, len(self.blocks) :]
        result[:, :, len(self.columns) :] = 0
        return result


class Sweep(NamedTuple):
    """What some adjacent rows give, as linear functions of the memory that reaches them.

    The last N - 1 columns multiply that memory. So sweeps need not wait for each other.
    """

    half: np.ndarray
    """Added to its transpose, their part of the Hessian."""
    memory: np.ndarray
    """What they hand on."""

    def given(self, memory: np.ndarray) -> "Sweep":
        width = memory.shape[1]
        return Sweep(*(part[:, :width] + part[:, width:] @ memory for part in self))


def sweep(
    local: Local, rows: Rows, coupling: Coupling, restarts: np.ndarray, memories: np.ndarray
) -> Sweep:
    """At each of the positions `restarts` a new series begins, with its own memory."""
    width, varying, depth = len(local.columns), len(local.blocks), coupling.passage.shape[1]
    half, carry = np.zeros((width, width + depth)), np.eye(depth, width + depth, width)
    half[local.constants, local.constants] = coupling.within_constant / 2
    step = max(_WIDE // (width * max(depth, 1)) // 16, 8) * 16
    for begin in range(0, len(coupling.passage), step):
        piece = slice(begin, min(begin + step, len(coupling.passage)))
        matrices = local.matrices(subset(rows, piece))
        inputs = local.spread(coupling.outgoing[piece], matrices, depth)
        passage, incoming = coupling.passage[piece].copy(), coupling.incoming[piece]
        # A series' last row hands on the next series' memory in place of its own.
        new = slice(*np.searchsorted(restarts, [piece.start, piece.stop], side="right"))
        last = restarts[new] - begin - 1
        passage[last], inputs[last, :, :width] = 0, memories[new]
        passed = linear_recursion(passage, inputs, carry)
        carry, passed = passed[-1], passed[:-1]

        flat = len(passed) * depth
        constants = incoming[:, :, varying:].reshape(flat, width - local.constants.start)
        half[local.constants] += constants.T @ passed.reshape(flat, width + depth)
        within = coupling.within_varying[:, :, piece]
        for k, (r, block) in enumerate(local.blocks):
            right = np.einsum("tm,tmc->tc", incoming[:, :, k], passed)
            right[:, local.constants] += within[k, varying:].T
            for other, (s, columns) in enumerate(local.blocks[: k + 1]):
                share = within[k, other] / (2 if other == k else 1)
                right[:, columns] += np.einsum("t,tc->tc", share, matrices[s])
            half[block] += matrices[r].T @ right
    return Sweep(half, carry)


def subset(rows: Rows, piece: slice) -> Rows:
    if isinstance(rows, slice):
        return slice(rows.start + piece.start, rows.start + piece.stop)
    return rows[piece]
