"""The cubic regression spline, `bs="cr"`, whose coefficients are its values at the knots.

See Wood (2017), Generalized Additive Models, section 5.3.1.
"""

from dataclasses import dataclass

import numpy as np

from numpyro_tpsmooth.splines.basis import (
    Sample,
    Spline,
    blocks,
    check_size,
    sorted_knots,
    spread_knots,
)


@dataclass(frozen=True, eq=False)
class CubicBasis:
    """Natural cubic splines, which go on as straight lines beyond the end knots."""

    knots: np.ndarray
    curvature: np.ndarray
    """Each function's second derivative at each knot."""

    @property
    def period(self) -> None:
        return None

    def at(self, points: np.ndarray) -> np.ndarray:
        return interpolate(points[:, 0], self.knots, np.eye(len(self.knots)), self.curvature)


def cubic(sample: Sample, k: int | None, knots: np.ndarray | None) -> Spline:
    k = 10 if k is None else k
    check_size(k, 3, len(sample.distinct))
    knots = (
        spread_knots(sample.distinct[:, 0], k) if knots is None else sorted_knots(knots, (k,), k)
    )
    kinks, overlaps = continuity(knots)
    curvature = np.zeros((k, k))
    curvature[1:-1] = np.linalg.solve(overlaps[1:-1, 1:-1], kinks[1:-1])
    basis = CubicBasis(knots, curvature)
    return Spline(basis, basis.at(sample.points), kinks.T @ curvature, k - 2)


def continuity(knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """D and B such that a spline's slope is continuous at a knot where D values = B curvatures."""
    gaps = np.diff(knots)[:, None]
    left, right = np.eye(len(knots))[:-1], np.eye(len(knots))[1:]
    kinks = (left - right).T @ ((right - left) / gaps)
    overlaps = left.T @ (gaps * (2 * left + right)) + right.T @ (gaps * (left + 2 * right))
    return kinks, overlaps / 6


def interpolate(
    x: np.ndarray, knots: np.ndarray, heights: np.ndarray, curvature: np.ndarray
) -> np.ndarray:
    """Cubic splines with given heights and second derivatives at the knots, straight beyond."""
    values = np.empty((len(x), heights.shape[1]))
    for rows in blocks(*values.shape, cells=2**16):
        piece = np.clip(np.searchsorted(knots, x[rows]) - 1, 0, len(knots) - 2)
        gap = (knots[piece + 1] - knots[piece])[:, None]
        share = (x[rows] - knots[piece])[:, None] / gap
        values[rows] = 0
        for knot, near in ((piece, 1 - share), (piece + 1, share)):
            inside = np.clip(near, 0, 1)
            cube = inside**2 * (3 * near - 2 * inside)  # near**3 within the piece, else its tangent
            values[rows] += near * heights[knot] + (cube - near) * gap**2 / 6 * curvature[knot]
    return values
