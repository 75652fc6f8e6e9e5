"""Operations on penalties. One that is diagonal is held as its diagonal."""

from collections.abc import Iterator, Sequence

import numpy as np

_ROUNDING = 1e-11
_NOISE = 1e-13
_SHRINKAGE = 0.1


def spectrum(penalty: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues in descending order, exactly zero beyond the known rank, and their vectors."""
    values, vectors = np.linalg.eigh((penalty + penalty.T) / 2)
    values, vectors = values[::-1], vectors[:, ::-1]
    floor = np.finfo(float).eps * values[0]
    values = np.where(np.arange(len(values)) < rank, np.maximum(values, floor), 0)
    return values, with_fixed_signs(vectors)


def with_fixed_signs(vectors: np.ndarray) -> np.ndarray:
    """Eigenvectors that are the same under any LAPACK, by their product with a generic vector."""
    generic = np.cos(np.arange(1, len(vectors) + 1) ** 2)
    return vectors * np.where(generic @ vectors < 0, -1, 1)


def shrink_thin_plate(penalty: np.ndarray, rank: int) -> np.ndarray:
    """The penalty of `bs="ts"`: the null space gets a tenth of the least positive eigenvalue."""
    values, vectors = spectrum(penalty, rank)
    values[rank:] = _SHRINKAGE * values[rank - 1]
    return vectors * values @ vectors.T


def shrink_cubic(penalty: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The penalty of `bs="cs"`: two lines get a tenth and a hundredth of the least eigenvalue.

    mgcv leaves it to rounding error which two lines these are. Here they are the slope and the
    constant, so that the fit is the same with the covariate reversed.
    """
    least = spectrum(penalty, len(knots) - 2)[0][-3]
    lines = np.stack([knots - knots.mean(), np.ones(len(knots))], axis=1)
    lines /= np.linalg.norm(lines, axis=0)
    return penalty + lines * (least * _SHRINKAGE ** np.array([1, 2])) @ lines.T


def one_norm(penalty: np.ndarray) -> float:
    return float(np.abs(penalty).max() if penalty.ndim == 1 else np.linalg.norm(penalty, 1))


def null_space(penalties: Sequence[np.ndarray]) -> np.ndarray:
    """An orthonormal basis of the coefficients that none of the penalties touches."""
    total = np.sum([penalty / one_norm(penalty) for penalty in penalties], axis=0)
    if total.ndim == 1:
        return (np.arange(len(total))[:, None] == np.flatnonzero(total == 0)).astype(float)
    values, vectors = np.linalg.eigh(total)
    return vectors[:, values < _ROUNDING * values[-1]]


def null_penalty(penalties: Sequence[np.ndarray]) -> np.ndarray | None:
    """The projection on to the null space, which `select=True` adds (Marra and Wood, 2011)."""
    null = null_space(penalties)
    if not null.size:
        return None
    return null.sum(axis=1) if penalties[0].ndim == 1 else _tidy(null @ null.T)


def restrict(penalty: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """The penalty on new coefficients, which `basis` maps to the old."""
    matrix = basis.T * penalty @ basis if penalty.ndim == 1 else basis.T @ penalty @ basis
    return _tidy(matrix)


def _tidy(matrix: np.ndarray) -> np.ndarray:
    """Make a penalty exactly symmetric, and exactly zero on coefficients that it doesn't touch."""
    touched = np.diag(matrix) > _ROUNDING**2 * np.diag(matrix).max()
    return (matrix + matrix.T) / 2 * np.outer(touched, touched)


def diagonalise(penalties: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]] | None:
    """A rotation that makes all the matrices diagonal, and the diagonals, if there is one.

    Coefficients that no penalty links, such as those of different animals, are not mixed.
    """
    # Matrices that commute share the eigenvectors of a generic mixture of them.
    sizes = [one_norm(penalty) for penalty in penalties]
    mixture = sum(p * (np.sqrt(j + 2) / sizes[j]) for j, p in enumerate(penalties))
    rotation = np.zeros_like(penalties[0])
    diagonals = [np.zeros(len(rotation)) for _ in penalties]
    for members in _linked(np.abs(mixture) > _NOISE):
        block = np.ix_(members, members)
        rotation[block] = spectrum(np.asarray(mixture)[block], len(members))[1]
        for penalty, size, diagonal in zip(penalties, sizes, diagonals, strict=True):
            rotated = restrict(penalty[block], rotation[block])
            values = np.diag(rotated)
            if np.abs(rotated - np.diag(values)).max() > _NOISE * size:
                return None
            diagonal[members] = np.where(values > _NOISE * size, values, 0)
    return rotation, diagonals


def _linked(adjacent: np.ndarray) -> Iterator[np.ndarray]:
    """The connected components of a graph."""
    left = np.ones(len(adjacent), dtype=bool)
    while left.any():
        members = np.flatnonzero(left)[:1]
        while len(more := np.union1d(members, adjacent[members].nonzero()[1])) > len(members):
            members = more
        left[members] = False
        yield members
