"""The radial functions of thin-plate splines, and fast weighted sums of them."""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from numpyro_tpsmooth.runtime.threads import in_parallel, small_blas
from numpyro_tpsmooth.splines.basis import blocks

_NODES = 13
"""On each side of a square's Chebyshev grid."""
_LEAF, _FEW = 2000, 32
"""A square with no more points, or no more near locations, is not worth dividing."""
_MANY = 576
"""Locations, and eight times as many points, from which interpolation pays."""


def kernel(points: np.ndarray, locations: np.ndarray, order: int) -> np.ndarray:
    """The radial function of each location at each point, up to a positive constant."""
    dimension = points.shape[1]
    power = 2 * order - dimension
    values = np.empty((len(points), len(locations)))
    coordinates = np.ascontiguousarray(locations.T)
    for rows in blocks(*values.shape, cells=2**15):
        squares: Any = np.finfo(float).tiny  # keeps the logarithm finite
        for axis in range(dimension):
            gaps = points[rows, axis, None] - coordinates[axis]
            squares = np.add(np.square(gaps, out=gaps), squares, out=gaps)
        block = (np.sqrt if power % 2 else np.log)(squares, out=values[rows])
        for _ in range(power // 2):
            block *= squares
        if _sign(power) < 0:
            np.negative(block, out=block)
    return values


def _sign(power: int) -> int:
    """The sign that makes the penalty positive."""
    return (-1) ** (power // 2 + 1)


def radial_sums(
    points: np.ndarray, locations: np.ndarray, order: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """Write `kernel(points, locations, order) @ weights` to `out`, without forming the kernel."""
    with small_blas():  # Threads change the rounding, and a loaded fit must get the same bits.
        if points.shape[1] == 1:
            _sums_on_line(points[:, 0], locations[:, 0], 2 * order - 1, weights, out)
        elif points.shape[1] == 2 and min(len(points) / 8, len(locations)) > _MANY:
            _sums_on_plane(points, locations, order, weights, out)
        else:
            out[:] = _sums(points, locations, order, weights)


def _sums(points: np.ndarray, locations: np.ndarray, order: int, weights: np.ndarray) -> np.ndarray:
    sums = np.empty((len(points), weights.shape[1]))
    for rows in blocks(len(points), len(locations), cells=2**16):
        np.matmul(kernel(points[rows], locations, order), weights, out=sums[rows])
    return sums


class _Square(NamedTuple):
    rows: np.ndarray
    """The points in it."""
    centre: np.ndarray
    radius: float
    surface: np.ndarray
    """On its Chebyshev grid, the sums over the distant locations."""
    near: np.ndarray
    """The other locations."""


def _sums_on_plane(
    points: np.ndarray, locations: np.ndarray, order: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """Distant locations add up to so smooth a surface that a Chebyshev grid interpolates it.

    Each quarter of a square takes over its surface, and adds the locations that are now distant.
    Only the few that stay near are summed point by point. The error is about 1e-11 of the result.
    """
    nodes = chebpts1(_NODES)
    grid = np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1).reshape(-1, 2)
    lagrange = np.linalg.inv(chebvander(nodes, _NODES - 1))

    def interpolation(where: np.ndarray) -> np.ndarray:
        across, up = lagrange.T @ chebvander(where.T, _NODES - 1).swapaxes(1, 2)
        return (across[:, None] * up).reshape(len(grid), -1).T

    inherit = {c: interpolation((grid + c) / 2) for c in product((-1, 1), repeat=2)}

    def visit(square: _Square) -> list[_Square]:
        """Fill in a small square's rows, or else give its quarters."""
        rows, centre, radius, surface, near = square
        # In a square that is tiny beside its centre, rounding would misplace the grid.
        if len(rows) <= _LEAF or len(near) <= _FEW or radius < 1e-6 * np.abs(centre).max():
            fill(square)
            return []
        right, above = (points.take(rows, axis=0) >= centre).T
        which, quarters = 2 * right + above, []
        for number, (corner, matrix) in enumerate(inherit.items()):
            if len(own := rows[which == number]):
                middle, half = centre + radius / 2 * np.array(corner), radius / 2
                far = np.abs(locations[near] - middle).max(axis=1) > 3 * half
                added = _sums(middle + half * grid, locations[near[far]], order, weights[near[far]])
                quarters.append(_Square(own, middle, half, matrix @ surface + added, near[~far]))
        return quarters

    def fill(square: _Square) -> None:
        for block in blocks(len(square.rows), 1, cells=_LEAF):
            rows = square.rows[block]
            own = points.take(rows, axis=0)
            sums = interpolation((own - square.centre) / square.radius) @ square.surface
            sums += _sums(own, locations[square.near], order, weights[square.near])
            out[rows] = sums

    low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T
    whole = _Square(
        np.arange(len(points)),
        (low + high) / 2,
        (high - low).max() / 2 or 1.0,
        np.zeros((len(grid), weights.shape[1])),
        np.arange(len(locations)),
    )
    squares = [whole]
    while squares:
        squares = [quarter for quarters in in_parallel(visit, squares) for quarter in quarters]


def _sums_on_line(
    x: np.ndarray, locations: np.ndarray, power: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """Between neighbouring locations the sum is a polynomial, with running sums as coefficients."""
    rising = np.argsort(locations)
    locations, weights = locations[rising], weights[rising]
    coefficients = []
    for i in range(power + 1):
        terms = _sign(power) * math.comb(power, i) * (-locations[:, None]) ** i * weights
        partial_sums = np.vstack([np.zeros(weights.shape[1]), terms.cumsum(axis=0)])
        coefficients.append(2 * partial_sums - partial_sums[-1])
    for rows in blocks(len(x), weights.shape[1], cells=2**16):
        piece = np.searchsorted(locations, x[rows])
        total = coefficients[0][piece]
        for coefficient in coefficients[1:]:
            total = total * x[rows, None] + coefficient[piece]
        out[rows] = total
