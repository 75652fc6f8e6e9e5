"""The thin-plate regression spline of Wood (2003), `bs="tp"`, in any number of dimensions."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.splines.basis import Order, Sample, Spline, blocks, check_size
from numpyro_tpsmooth.splines.constraints import complement
from numpyro_tpsmooth.splines.locations import MAX_LOCATIONS, choose_locations
from numpyro_tpsmooth.splines.penalties import with_fixed_signs
from numpyro_tpsmooth.splines.radial import kernel, radial_sums


@dataclass(frozen=True, eq=False)
class ThinPlateBasis:
    """Weighted sums of radial functions, followed by the polynomials that go unpenalised."""

    origin: np.ndarray
    locations: np.ndarray
    """The centres of the radial functions, measured from `origin`."""
    order: int
    weights: np.ndarray
    powers: np.ndarray
    """For each polynomial, the power of each covariate."""
    scale: np.ndarray
    shift: np.ndarray

    @property
    def period(self) -> None:
        return None

    def at(self, points: np.ndarray) -> np.ndarray:
        values = self.unscaled(points)
        values *= self.scale
        if self.shift.any():
            values -= self.shift
        return values

    def unscaled(self, points: np.ndarray) -> np.ndarray:
        points = points - self.origin
        values = np.empty((len(points), len(self.scale)))
        radial = self.weights.shape[1]
        radial_sums(points, self.locations, self.order, self.weights, out=values[:, :radial])
        values[:, radial:] = _polynomials(points, self.powers)
        return values


def thin_plate(sample: Sample, k: int | None, m: Order, knots: np.ndarray | None) -> Spline:
    dimension = sample.points.shape[1]
    order = _order(m, dimension)
    null = math.comb(order + dimension - 1, dimension)
    k = null + (8, 27, 100)[min(dimension, 3) - 1] if k is None else k
    check_size(k, null + 1, len(sample.distinct))
    origin = sample.mean(sample.points)
    if knots is None:
        locations = choose_locations(sample.distinct - origin)
    else:
        locations = np.unique(knots, axis=0) - origin
    if not k <= len(locations) <= 5 * MAX_LOCATIONS:
        raise InputError(
            f"there are {len(locations)} distinct knots, but a thin-plate basis takes from k={k} "
            f'to {5 * MAX_LOCATIONS}. Change k or the knots; for a period, use bs="cc".'
        )
    powers = np.array(_powers(order, dimension))
    polynomials = _polynomials(locations, powers)
    sizes = np.linalg.norm(polynomials, axis=0)
    if not sizes.all() or np.linalg.matrix_rank(polynomials / sizes, tol=1e-10) < null:
        raise InputError(
            "the covariates are collinear, or one has too few distinct values for this m. "
            "Smooth fewer of them."
        )
    spectrum, vectors = _leading_eigenpairs(kernel(locations, locations, order), k)
    # The radial part must be orthogonal to the polynomials. Any basis of that space gives the same
    # fit; reflecting on to the last coordinates gives mgcv's, and so its lambdas too.
    free = complement((vectors.T @ polynomials)[::-1])[::-1, ::-1]
    penalty = np.zeros((k, k))
    penalty[: k - null, : k - null] = free.T * spectrum @ free
    bare = m[1:] == (0,)
    if bare:
        powers, penalty = powers[:0], penalty[: k - null, : k - null]
    ones = np.ones(len(penalty))
    basis = ThinPlateBasis(origin, locations, order, vectors @ free, powers, ones, 0 * ones)
    values = basis.unscaled(sample.points)
    pieces = blocks(len(values), values.shape[1], 2**16)
    squares = np.sum([sample.counts[rows] @ np.square(values[rows]) for rows in pieces], axis=0)
    scale = (squares / sample.counts.sum()) ** -0.5
    values *= scale
    basis = replace(basis, scale=scale)
    if bare:
        basis = replace(basis, shift=sample.mean(values))
        values -= basis.shift
    return Spline(basis, values, penalty * np.outer(scale, scale), k - null)


def _order(m: Order, dimension: int) -> int:
    """The order of the penalised derivatives."""
    if m[1:] not in ((), (0,), (None,)):
        raise InputError("m must be one number, or c(m, 0) to leave out the unpenalised part.")
    order = m[0] if m and m[0] else (dimension + 1) // 2 + 1
    if not dimension < 2 * order <= 20:
        raise InputError(
            f"m={order} is out of range for a thin-plate basis of {dimension} covariates: "
            f"use from m={dimension // 2 + 1} to m=10."
        )
    return order


def _powers(order: int, dimension: int) -> list[tuple[int, ...]]:
    """All monomials of degree below `order`, the first covariate's power running fastest."""
    if dimension == 0:
        return [()]
    return [(*rest, last) for last in range(order) for rest in _powers(order - last, dimension - 1)]


def _polynomials(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    values = np.ones((len(powers), len(points)))
    for index, axis in zip(*np.nonzero(powers), strict=True):
        values[index] *= points[:, axis] ** int(powers[index, axis])
    return values.T


def _leading_eigenpairs(matrix: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k eigenvalues of largest magnitude, in descending order, and their vectors."""
    size = max(matrix.max(), -matrix.min())  # ARPACK's test of convergence has an absolute floor
    if len(matrix) <= max(400, 5 * k):
        values, vectors = np.linalg.eigh(matrix / size)
    else:
        from scipy.linalg.blas import dsymv
        from scipy.sparse.linalg import LinearOperator, eigsh

        # The time goes on reading the matrix, and the symmetric product reads only half of it.
        product = LinearOperator(matrix.shape, partial(dsymv, 1 / size, matrix.T), dtype=float)
        start = np.random.default_rng(0).standard_normal(len(matrix))
        values, vectors = eigsh(product, k, v0=start)
    kept = np.argsort(np.abs(values))[-k:]
    kept = kept[np.argsort(-values[kept])]
    return values[kept] * size, with_fixed_signs(vectors[:, kept])
