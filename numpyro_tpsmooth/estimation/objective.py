"""All that inference knows of a model: a value, a gradient, a Hessian and penalties."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.penalty import Penalty

Vector = Float[np.ndarray, " coefficients"]
Lambdas = Float[np.ndarray, " lambdas"]


class Block(NamedTuple):
    """The coefficients of one smooth in one predictor."""

    positions: np.ndarray
    penalty: Penalty
    lambdas: np.ndarray
    """Which of the distinct lambdas weights each of the penalty's matrices."""


@dataclass(frozen=True, eq=False)
class Penalties:
    """S = sum of lambda_j S_j over the whole vector. A tied lambda's S_j spans several blocks."""

    size: int
    names: tuple[str, ...]
    blocks: tuple[Block, ...]

    @cached_property
    def diagonals(self) -> Float[np.ndarray, "lambdas coefficients"]:
        result = np.zeros((len(self.names), self.size))
        for positions, penalty, lambdas in self.blocks:
            matrices = penalty.matrices
            diagonals = matrices if penalty.diagonal else np.einsum("jaa->ja", matrices)
            np.add.at(result, (lambdas[:, None], positions), diagonals)
        return result

    @cached_property
    def full_blocks(self) -> tuple[Block, ...]:
        """The blocks with entries off the diagonal."""
        return tuple(block for block in self.blocks if not block.penalty.diagonal)

    def times(self, vector: Vector) -> Float[np.ndarray, "lambdas coefficients"]:
        """Each S_j b."""
        result = self.diagonals * vector
        for positions, penalty, lambdas in self.full_blocks:
            result[:, positions] = 0
            np.add.at(result, (lambdas[:, None], positions), penalty.times(vector[positions]))
        return result

    def gradient(self, lambdas: Lambdas, vector: Vector) -> Vector:
        """S b, the gradient of the penalty b'Sb / 2."""
        return lambdas @ self.times(vector)

    def add_to(self, matrix: np.ndarray, lambdas: Lambdas) -> np.ndarray:
        """A new matrix, with S added."""
        total = matrix.copy()
        for positions, penalty, which in self.full_blocks:
            total[np.ix_(positions, positions)] += np.tensordot(lambdas[which], penalty.matrices, 1)
        np.fill_diagonal(total, np.diag(matrix) + lambdas @ self.diagonals)
        return total

    def on(self, positions: np.ndarray) -> "Penalties":
        """S on some sorted positions, among which are all those of the full blocks."""
        blocks = []
        for block in self.blocks:
            inside = np.isin(block.positions, positions)
            if inside.any():
                matrices = block.penalty.matrices[..., inside]
                places = np.searchsorted(positions, block.positions[inside])
                blocks.append(Block(places, Penalty(matrices), block.lambdas))
        return Penalties(len(positions), self.names, tuple(blocks))

    def log_determinant(self, lambdas: Lambdas) -> float:
        return float(sum(b.penalty.log_determinant(lambdas[b.lambdas]) for b in self.blocks))

    def shares(self, lambdas: Lambdas) -> tuple[Lambdas, np.ndarray]:
        """tr(B_j) and tr(B_i B_j), for B_j = lambda_j S^- S_j."""
        traces, products = np.zeros(len(lambdas)), np.zeros((len(lambdas),) * 2)
        for _, penalty, which in self.blocks:
            trace, product = penalty.shares(lambdas[which])
            np.add.at(traces, which, trace)
            np.add.at(products, (which[:, None], which), product)
        return traces, products


class Basis(NamedTuple):
    """From the objective's working coordinates to the coefficients that users see.

    It mixes unpenalised coefficients only, and has determinant one, so no criterion notices it.
    """

    positions: np.ndarray = np.zeros(0, int)
    matrix: np.ndarray = np.zeros((0, 0))

    def to_coefficients(self, vectors: np.ndarray) -> np.ndarray:
        return self._apply(self.matrix.T, vectors)

    def to_working(self, coefficients: np.ndarray) -> np.ndarray:
        return self._apply(np.linalg.inv(self.matrix).T, coefficients)

    def gradient_to_working(self, gradient: np.ndarray) -> np.ndarray:
        return self._apply(self.matrix, gradient)

    def _apply(self, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        result = vectors.copy()
        result[..., self.positions] = vectors[..., self.positions] @ matrix
        return result


class Factor(Protocol):
    """A factorisation of J = H + S."""

    @property
    def log_determinant(self) -> float: ...

    def solve(self, right: np.ndarray) -> np.ndarray:
        """J^-1 times a vector, or times each column of a matrix."""

    def traces(self) -> tuple[Lambdas, np.ndarray]:
        """tr(A_j) and tr(A_i A_j), for A_j = lambda_j J^-1 S_j."""

    def shrinkage(self) -> Vector:
        """The diagonal of J^-1 S: one less each coefficient's effective degrees of freedom."""

    def root(self) -> np.ndarray:
        """A square matrix R with R R' = J^-1."""


class Information(Protocol):
    """H, the negative Hessian, in whatever form suits its structure."""

    def diagonal(self) -> Vector: ...

    def times(self, vector: Vector) -> Vector: ...

    def part(self, positions: np.ndarray) -> np.ndarray:
        """These rows and columns, as a matrix."""

    def factorise(self, penalties: Penalties, lambdas: Lambdas, ridge: Vector) -> Factor | None:
        """Of H + S + diag(ridge), or None if that isn't positive definite."""


class Objective(Protocol):
    """The log-likelihood plus any ordinary log priors, without the smoothing priors."""

    @property
    def penalties(self) -> Penalties: ...

    @property
    def units(self) -> Vector:
        """For each coefficient, a change that is substantial but not wild."""

    @property
    def basis(self) -> Basis: ...

    def value_and_gradient(self, vector: Vector) -> tuple[float, Vector]:
        """Where the model is undefined, the value is not finite."""

    def information(self, vector: Vector) -> Information: ...

    def log_likelihood(self, vector: Vector) -> float: ...
