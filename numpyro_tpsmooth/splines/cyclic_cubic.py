"""The cyclic cubic regression spline, `bs="cc"`: its last knot is its first.

See Wood (2017), Generalized Additive Models, section 5.3.2.
"""

from dataclasses import dataclass

import numpy as np

from numpyro_tpsmooth.splines.basis import (
    Sample,
    Spline,
    check_period,
    check_size,
    sorted_knots,
    spread_knots,
    wrap,
)
from numpyro_tpsmooth.splines.cubic import continuity, interpolate


@dataclass(frozen=True, eq=False)
class CyclicCubicBasis:
    knots: np.ndarray
    curvature: np.ndarray
    """Each function's second derivative at each knot."""

    @property
    def period(self) -> tuple[float, float]:
        return float(self.knots[0]), float(self.knots[-1])

    def at(self, points: np.ndarray) -> np.ndarray:
        x = wrap(points[:, 0], *self.period)
        return interpolate(x, self.knots, _joined(len(self.knots)), self.curvature)


def cyclic_cubic(sample: Sample, k: int | None, knots: np.ndarray | None) -> Spline:
    k = 10 if k is None else k
    values = sample.distinct[:, 0]
    if knots is not None:
        knots = sorted_knots(knots, (2, k), k)
        check_period(values, knots[0], knots[-1])
        values = np.union1d(wrap(values, knots[0], knots[-1]), knots[[0, -1]])
    check_size(k, 4, len(values))
    if knots is None or len(knots) == 2:
        knots = spread_knots(values, k)
    joined = _joined(k)
    kinks, overlaps = (joined.T @ matrix @ joined for matrix in continuity(knots))
    curvature = np.linalg.solve(overlaps, kinks)
    basis = CyclicCubicBasis(knots, joined @ curvature)
    return Spline(basis, basis.at(sample.points), kinks @ curvature, k - 2)


def _joined(k: int) -> np.ndarray:
    """From k - 1 coefficients to the values at k knots."""
    return np.eye(k - 1)[np.arange(k) % (k - 1)]
