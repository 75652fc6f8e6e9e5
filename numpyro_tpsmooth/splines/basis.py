"""What every basis is built from, and what it gives."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from numpyro_tpsmooth.errors import InputError, warn

Order = tuple[int | None, ...]
"""mgcv's `m`, with None for a default."""

_PERIOD_SLACK = 0.1
"""The share of a period by which fitted data may overrun it, as day 366 overruns (0, 365)."""


class Sample(NamedTuple):
    """Covariate values, a column for each covariate."""

    points: np.ndarray
    counts: np.ndarray
    """How many rows of the data each point stands for."""
    distinct: np.ndarray
    """The distinct points, sorted."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over the data of values that have a row for each point."""
        return self.counts @ values / self.counts.sum()


class Basis(Protocol):
    """A set of functions. Each kind is a frozen dataclass of plain data, so it can be saved."""

    def at(self, points: np.ndarray) -> np.ndarray:
        """The functions' values, a row for each point."""

    @property
    def period(self) -> tuple[float, float] | None:
        """The ends of the cycle, if the functions are cyclic."""


class Spline(NamedTuple):
    """A basis, its values at a sample's points, and its penalty with that matrix's exact rank."""

    basis: Basis
    values: np.ndarray
    penalty: np.ndarray
    rank: int


def blocks(rows: int, width: int, cells: int = 2**20) -> Iterator[slice]:
    """Split rows so that a block of the given width holds about so many numbers."""
    step = max(cells // max(width, 1), 1)
    return (slice(start, start + step) for start in range(0, rows, step))


def check_size(k: int, least: int, distinct: int) -> None:
    """Refuse a basis dimension that the basis or the data can't carry."""
    if k < least:
        raise InputError(f"k={k} is too small for this basis: use k={least} or more.")
    if k > distinct:
        remedy = (
            f"Use k={distinct} or less."
            if distinct >= least
            else f"This basis needs at least {least}: use a linear term or a factor instead."
        )
        raise InputError(f"k={k} is too large, with only {distinct} distinct values. {remedy}")


def spread_knots(values: np.ndarray, k: int) -> np.ndarray:
    """Knots spaced evenly through sorted distinct values."""
    return np.interp(np.linspace(0, len(values) - 1, k), np.arange(len(values)), values)


def sorted_knots(knots: np.ndarray, counts: tuple[int, ...], k: int) -> np.ndarray:
    """Check the user's knots for one covariate, which must come in one of the given numbers."""
    if len(knots) not in counts:
        wanted = " or ".join(map(str, counts))
        raise InputError(
            f"{len(knots)} knots were given, but with k={k} this basis takes {wanted}. "
            "Change k, the knots or bs."
        )
    ordered = np.sort(knots.ravel())
    if (np.diff(ordered) == 0).any():
        raise InputError("the knots must all differ. Remove those that are repeated.")
    return ordered


def wrap(x: np.ndarray, low: float, high: float) -> np.ndarray:
    """Bring values into a period. Those already in it, at either end too, are left alone."""
    return np.where((x < low) | (x > high), np.minimum(low + (x - low) % (high - low), high), x)


def check_period(x: np.ndarray, low: float, high: float) -> None:
    """Refuse data far outside a period, which are likely in other units."""
    overrun = max(low - x.min(), x.max() - high) / (high - low)
    found = f"the covariate runs from {x.min():g} to {x.max():g}"
    period = f"the cyclic period ({low:g}, {high:g}) given by its knots"
    if overrun > _PERIOD_SLACK:
        raise InputError(
            f"{found}, far outside {period}. Give the period in the covariate's own units, or if "
            "the covariate counts on through many cycles, take its remainder first."
        )
    if overrun > 1e-6:
        warn(f"In a cyclic term {found}, a little outside {period}. Such values are wrapped round.")
