"""A law's distribution function and mean from its log density alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

LogDensity = Callable[[np.ndarray], np.ndarray]

_MOST_COUNTS = 2**22


@dataclass(frozen=True)
class Support:
    """An interval, or the whole numbers in it."""

    low: float
    high: float
    discrete: bool

    def from_line(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A rising map from the real line onto the interval, and the log of its derivative."""
        if np.isfinite(self.low) and np.isfinite(self.high):
            width = self.high - self.low
            log_derivative = scipy.special.log_expit(t) + scipy.special.log_expit(-t)
            return self.low + width * scipy.special.expit(t), np.log(width) + log_derivative
        if np.isfinite(self.low):
            return self.low + np.exp(t), t
        if np.isfinite(self.high):
            return self.high - np.exp(-t), -t
        return t, np.zeros_like(t)


class Table(NamedTuple):
    """A law on a fine grid."""

    points: np.ndarray
    cumulative: np.ndarray
    mass: np.ndarray
    """The points' weights in an expectation."""
    area: float
    """The integral before it was scaled to one: far from one if anything went wrong."""
    discrete: bool

    def cdf(self, values: np.ndarray) -> np.ndarray:
        values = np.floor(values) if self.discrete else values
        return np.interp(values, self.points, self.cumulative, left=0.0, right=1.0)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        if self.discrete:
            return self.points[np.searchsorted(self.cumulative[:-1], levels)]
        return np.interp(levels, self.cumulative, self.points)

    def mean(self) -> float:
        """NaN if the sum hasn't settled in the far tails, as when there is no mean."""
        terms = self.mass * self.points
        ends = np.flatnonzero(self.mass)[[0, -1]]
        far = np.abs(terms[ends[self.mass[ends] < 1e-8]]).sum()
        return np.nan if far > 1e-5 * np.abs(terms).sum() else terms.sum()


def tabulate(log_density: LogDensity, support: Support) -> Table:
    """A law's table, wherever its mass lies and however narrowly."""
    with np.errstate(all="ignore"):
        if support.discrete:
            return _tabulate_counts(log_density, support)
        centre, scale = 0.0, 1.0
        for _ in range(30):  # close in on the bulk, with a coarse grid that reaches very far
            t, table = _on_grid(log_density, support, centre, scale, np.linspace(-60, 60, 513))
            low, centre, high = np.interp([0.25, 0.5, 0.75], table.cumulative, t)
            scale = (high - low) / 2
            if table.mass.max() < 0.25:
                break
        return _on_grid(log_density, support, centre, scale, np.linspace(-16, 16, 8193))[1]


def _on_grid(
    log_density: LogDensity, support: Support, centre: float, scale: float, steps: np.ndarray
) -> tuple[np.ndarray, Table]:
    """The trapezoid rule on a grid whose spacing grows exponentially away from the centre."""
    t = centre + scale * np.sinh(steps)
    points, log_jacobian = support.from_line(t)
    inside = (points > support.low) & (points < support.high)
    logs = (
        log_density(points) + log_jacobian + np.log(scale * np.cosh(steps) * (steps[1] - steps[0]))
    )
    logs = np.where(inside & np.isfinite(logs), logs, -np.inf)
    mass = np.exp(logs - logs.max())
    area, mass = mass.sum() * np.exp(logs.max()), mass / mass.sum()
    return t, Table(np.clip(points, -1e300, 1e300), mass.cumsum() - mass / 2, mass, area, False)


def _tabulate_counts(log_density: LogDensity, support: Support) -> Table:
    size = 256
    while True:
        first = support.low if np.isfinite(support.low) else -size / 2
        points = first + np.arange(size)
        mass = np.where(points <= support.high, np.exp(log_density(points)), 0.0)
        area = mass.sum()
        spent = mass[-size // 8 :].sum() < 1e-12 and area > 1 - 1e-4
        if spent or points[-1] >= support.high or size >= _MOST_COUNTS:
            return Table(points, mass.cumsum() / area, mass / area, area, True)
        size *= 4
