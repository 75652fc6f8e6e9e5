"""A Hessian shaped like an arrow: a block for each animal, tied to the others only by a head.

With D the blocks, C their border with the head and A the head, J^-1 is D^-1 (padded with zeros)
plus U U', where U has a column for each coefficient of the head. All costs are then linear in
the number of animals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.objective import Lambdas, Penalties, Vector


class Arrow(NamedTuple):
    """Positions in the vector. Penalties must be diagonal outside the head."""

    head: np.ndarray
    stacks: tuple[np.ndarray, ...]
    """Blocks of equal size together, as (blocks, size)."""

    @property
    def entries(self) -> int:
        size = len(self.head) + sum(stack.size for stack in self.stacks)
        return size * len(self.head) + sum(stack.size * stack.shape[1] for stack in self.stacks)


@dataclass(frozen=True, eq=False)
class ArrowInformation:
    matrix: Any
    """A SciPy sparse array."""
    shape: Arrow

    def diagonal(self) -> Vector:
        return self.matrix.diagonal()

    def times(self, vector: Vector) -> Vector:
        return self.matrix @ vector

    def part(self, positions: np.ndarray) -> np.ndarray:
        return self.matrix[positions][:, positions].toarray()

    def factorise(
        self, penalties: Penalties, lambdas: Lambdas, ridge: Vector
    ) -> "ArrowFactor | None":
        head, border = self.shape.head, self._border
        added = lambdas @ penalties.diagonals + ridge
        schur = penalties.on(head).add_to(border[head], lambdas) + np.diag(ridge[head])
        spread = np.zeros(border.shape)
        spread[head] = np.eye(len(head))
        roots = []
        try:
            for stack, blocks in zip(self.shape.stacks, self._blocks, strict=True):
                roots.append(
                    _inverse_root(blocks + added[stack][..., None] * np.eye(stack.shape[1]))
                )
                half = roots[-1].mT @ border[stack]
                spread[stack] = -roots[-1] @ half
                schur -= np.tensordot(half, half, axes=((0, 1), (0, 1)))
            roots.append(_inverse_root(schur))
        except np.linalg.LinAlgError:
            return None
        return ArrowFactor(self.shape, roots[:-1], spread @ roots[-1], penalties, lambdas)

    @cached_property
    def _border(self) -> np.ndarray:
        return self.matrix[:, self.shape.head].toarray()

    @cached_property
    def _blocks(self) -> list[np.ndarray]:
        pairs = (np.broadcast_arrays(s[:, :, None], s[:, None, :]) for s in self.shape.stacks)
        return [self.matrix[i.ravel(), j.ravel()].reshape(i.shape) for i, j in pairs]


@dataclass(frozen=True, eq=False)
class ArrowFactor:
    shape: Arrow
    roots: list[np.ndarray]
    """For each stack, triangular matrices R with R R' = D^-1."""
    spread: np.ndarray
    """U."""
    penalties: Penalties
    lambdas: Lambdas

    @property
    def log_determinant(self) -> float:
        roots = [*self.roots, self.spread[self.shape.head]]
        return -2 * float(sum(np.log(np.einsum("...aa->...a", root)).sum() for root in roots))

    def solve(self, right: np.ndarray) -> np.ndarray:
        columns = right.reshape(len(right), right.size // len(right))
        return (self._within(columns) + self.spread @ (self.spread.T @ columns)).reshape(
            right.shape
        )

    def traces(self) -> tuple[Lambdas, np.ndarray]:
        count, weights = len(self.lambdas), self.lambdas[:, None] * self.penalties.diagonals
        penalised_spread = self._penalised_spread
        heads = (self.spread.T @ penalised_spread).reshape(count, -1)
        within = np.stack([self._within(one).ravel() for one in penalised_spread])
        products = heads @ heads.T + 2 * within @ penalised_spread.reshape(count, -1).T
        for stack, inverse in zip(self.shape.stacks, self._inverses, strict=True):
            own = weights.T[stack]
            products += np.tensordot(own, inverse**2 @ own, axes=((0, 1), (0, 1)))
        return weights @ self._variances + np.tensordot(penalised_spread, self.spread), products

    def shrinkage(self) -> Vector:
        own = self.lambdas @ self.penalties.diagonals * self._variances
        return own + (self._penalised_spread.sum(axis=0) * self.spread).sum(axis=1)

    def root(self) -> np.ndarray:
        result = np.zeros((len(self.spread),) * 2)
        result[:, self.shape.head] = self.spread
        for stack, root in zip(self.shape.stacks, self.roots, strict=True):
            result[stack[:, :, None], stack[:, None, :]] = root
        return result

    @cached_property
    def _inverses(self) -> list[np.ndarray]:
        return [root @ root.mT for root in self.roots]

    @property
    def _variances(self) -> Vector:
        """The diagonal of D^-1."""
        result = np.zeros(len(self.spread))
        for stack, root in zip(self.shape.stacks, self.roots, strict=True):
            result[stack] = (root**2).sum(axis=-1)
        return result

    @property
    def _penalised_spread(self) -> np.ndarray:
        """Each lambda_j S_j U."""
        columns = [self.penalties.times(column) for column in self.spread.T]
        return self.lambdas[:, None, None] * np.stack(columns, axis=-1)

    def _within(self, columns: np.ndarray) -> np.ndarray:
        """D^-1 times some columns."""
        result = np.zeros(columns.shape)
        for stack, inverse in zip(self.shape.stacks, self._inverses, strict=True):
            result[stack] = inverse @ columns[stack]
        return result


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    lower = np.linalg.cholesky(matrices)
    if not np.isfinite(lower).all():
        raise np.linalg.LinAlgError
    # Inverting the upper triangle involves no pivoting, so scales far apart lose nothing.
    return np.linalg.inv(lower.mT)
