"""The radial functions of thin-plate splines, and fast weighted sums of them."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from numpyro_tpsmooth.splines.basis import blocks

_NODES = 12


def kernel(points: np.ndarray, locations: np.ndarray, order: int) -> np.ndarray:
    """The radial function of each location at each point, up to a positive constant."""
    dimension = points.shape[1]
    power = 2 * order - dimension
    values = np.empty((len(points), len(locations)))
    for rows in blocks(*values.shape, cells=2**15):
        squares = np.full(values[rows].shape, np.finfo(float).tiny)  # keeps the logarithm finite
        for axis in range(dimension):
            gaps = points[rows, axis, None] - np.ascontiguousarray(locations[:, axis])
            squares += np.square(gaps, out=gaps)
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
    if points.shape[1] == 1:
        _sums_on_line(points[:, 0], locations[:, 0], 2 * order - 1, weights, out)
    elif points.shape[1] == 2 and min(len(points) / 8, len(locations)) > 4 * _NODES**2:
        for rows in _boxes(points, np.arange(len(points)), max(2_000, 8 * len(points) ** 0.5)):
            out[rows] = _sums_in_box(points[rows], locations, order, weights)
    else:
        out[:] = _sums(points, locations, order, weights)


def _sums(points: np.ndarray, locations: np.ndarray, order: int, weights: np.ndarray) -> np.ndarray:
    pieces = blocks(len(points), len(locations), cells=2**18)
    return np.vstack([kernel(points[rows], locations, order) @ weights for rows in pieces])


def _boxes(points: np.ndarray, rows: np.ndarray, most: float) -> Iterator[np.ndarray]:
    """Halve a cloud of points across its longer side until the parts are small."""
    if len(rows) <= most:
        yield rows
        return
    longer = max(points[rows, 0], points[rows, 1], key=np.ptp)
    for half in np.array_split(rows[np.argpartition(longer, len(rows) // 2)], 2):
        yield from _boxes(points, half, most)


def _sums_in_box(
    points: np.ndarray, locations: np.ndarray, order: int, weights: np.ndarray
) -> np.ndarray:
    """Distant locations add up to so smooth a surface that a Chebyshev grid interpolates it.

    The error is about 1e-11 of the result. Only the near locations are summed point by point.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    centre, radius = (low + high) / 2, (high - low).max() / 2 or 1.0
    far = np.abs(locations - centre).max(axis=1) > 3 * radius
    nodes = chebpts1(_NODES)
    grid = centre + radius * np.stack(np.meshgrid(nodes, nodes, indexing="ij"), axis=-1)
    surface = _sums(grid.reshape(-1, 2), locations[far], order, weights[far])
    lagrange = np.linalg.inv(chebvander(nodes, _NODES - 1))
    across, up = chebvander((points - centre).T / radius, _NODES - 1) @ lagrange
    interpolated = np.einsum("ti,tj->tij", across, up).reshape(len(points), -1) @ surface
    return interpolated + _sums(points, locations[~far], order, weights[~far])


def _sums_on_line(
    x: np.ndarray, locations: np.ndarray, power: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """Between neighbouring locations the sum is a polynomial, with running sums as coefficients."""
    rising = np.argsort(locations)
    locations, weights = locations[rising], weights[rising]
    coefficients = []
    for i in range(power + 1):
        terms = _sign(power) * math.comb(power, i) * (-locations[:, None]) ** i * weights
        below = np.vstack([np.zeros(weights.shape[1]), terms.cumsum(axis=0)])
        coefficients.append(2 * below - below[-1])
    for rows in blocks(len(x), weights.shape[1], cells=2**16):
        piece = np.searchsorted(locations, x[rows])
        total = coefficients[0][piece]
        for coefficient in coefficients[1:]:
            total = total * x[rows, None] + coefficient[piece]
        out[rows] = total
