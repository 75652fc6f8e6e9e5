"""The P-spline of Eilers and Marx (1996), `bs="ps"`: B-splines with a difference penalty."""

from dataclasses import dataclass

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.splines.basis import Order, Sample, Spline, check_size, sorted_knots


@dataclass(frozen=True, eq=False)
class BSplineBasis:
    """B-splines, which go on as straight lines beyond the range where they sum to one."""

    knots: np.ndarray
    degree: int

    @property
    def period(self) -> None:
        return None

    def at(self, points: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline

        width = len(self.knots) - self.degree - 1
        splines = BSpline(self.knots, np.eye(width), self.degree)
        x = points[:, 0]
        inside = np.clip(x, self.knots[self.degree], self.knots[width])
        values = splines(inside)
        beyond = x != inside
        values[beyond] += (x - inside)[beyond, None] * splines(inside[beyond], nu=1)
        return values


def p_spline(sample: Sample, k: int | None, m: Order, knots: np.ndarray | None) -> Spline:
    degree, differences = orders(m)
    k = max(10, degree + 1) if k is None else k
    check_size(k, max(degree, differences) + 1, len(sample.distinct))
    low, high = extent = sample.distinct[[0, -1], 0]
    if knots is not None:
        knots = sorted_knots(knots, (2, k + degree + 1), k)
        low, high = knots if len(knots) == 2 else knots[[degree, k]]
        if extent[0] < low or extent[1] > high:
            raise InputError(
                f"the covariate runs from {extent[0]:g} to {extent[1]:g}, but the knots cover only "
                f"{low:g} to {high:g}. Widen them."
            )
    if knots is None or len(knots) == 2:
        room = 0.001 * (high - low)
        gap = (high - low + 2 * room) / (k - degree)
        knots = low - room + gap * np.arange(-degree, k + 1)
    basis = BSplineBasis(knots, degree)
    root = np.diff(np.eye(k), differences, axis=0)
    return Spline(basis, basis.at(sample.points), root.T @ root, k - differences)


def orders(m: Order) -> tuple[int, int]:
    """The splines' degree and the order of the differences. mgcv's m = 2 is a cubic."""
    given = [2 if order is None else order for order in m or (None,)]
    if len(given) > 2 or not all(0 <= order <= 10 for order in given):
        raise InputError(
            "m must be one or two numbers from 0 to 10: the basis's order (2 is cubic), "
            "and the order of the penalty's differences."
        )
    return given[0] + 1, given[-1]
