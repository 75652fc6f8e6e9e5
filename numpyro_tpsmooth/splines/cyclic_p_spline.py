"""The cyclic P-spline, `bs="cp"`.

It is the P-spline of Eilers and Marx (1996), with its basis and its differences wrapped round.
"""

from dataclasses import dataclass

import numpy as np

from numpyro_tpsmooth.splines.basis import (
    Order,
    Sample,
    Spline,
    check_period,
    check_size,
    sorted_knots,
    wrap,
)
from numpyro_tpsmooth.splines.p_spline import orders


@dataclass(frozen=True, eq=False)
class CyclicBSplineBasis:
    """B-splines that leave the period at one end and come back in at the other."""

    knots: np.ndarray
    degree: int

    @property
    def period(self) -> tuple[float, float]:
        return float(self.knots[0]), float(self.knots[-1])

    def at(self, points: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline

        low, high = self.period
        width = len(self.knots) - 1
        cycle, knot = np.divmod(np.arange(-self.degree, width + self.degree + 1), width)
        folded = np.eye(width)[np.arange(width + self.degree) % width]
        splines = BSpline(self.knots[knot] + cycle * (high - low), folded, self.degree)
        return splines(wrap(points[:, 0], low, high))


def cyclic_p_spline(sample: Sample, k: int | None, m: Order, knots: np.ndarray | None) -> Spline:
    degree, differences = orders(m)
    k = max(10, degree) if k is None else k
    check_size(k, max(degree, differences + 1, 2), len(sample.distinct))
    knots = sample.distinct[[0, -1], 0] if knots is None else sorted_knots(knots, (2, k + 1), k)
    check_period(sample.distinct, knots[0], knots[-1])
    if len(knots) == 2:
        knots = np.linspace(knots[0], knots[1], k + 1)
    basis = CyclicBSplineBasis(knots, degree)
    root = np.linalg.matrix_power(np.roll(np.eye(k), 1, axis=1) - np.eye(k), differences)
    return Spline(basis, basis.at(sample.points), root.T @ root, k - 1 if differences else k)
