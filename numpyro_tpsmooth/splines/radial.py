"""The radial functions of thin-plate splines, and fast weighted sums of them."""

import math

import numpy as np

from numpyro_tpsmooth.splines.basis import blocks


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
        return
    for rows in blocks(len(points), len(locations), cells=2**18):
        out[rows] = kernel(points[rows], locations, order) @ weights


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
    for rows in blocks(*out.shape, cells=2**16):
        piece = np.searchsorted(locations, x[rows])
        total = coefficients[0][piece]
        for coefficient in coefficients[1:]:
            total = total * x[rows, None] + coefficient[piece]
        out[rows] = total
