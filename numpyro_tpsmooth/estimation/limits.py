"""What the flat directions of a fit do to the intervals of any function of its coefficients."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

_STEP = 1e-3
_NOTICED = 3e-4
"""A change counts if it is this share of what a like step in all the coefficients makes."""
_WIDE = 10.0
"""In units: the spread of draws that stand for the whole range."""


class Profile(NamedTuple):
    """Points on a walk from the mode, each with the other parameters at their best."""

    vectors: np.ndarray
    falls: np.ndarray
    """Of the penalised log-likelihood."""

    def at(self, fall: np.ndarray | float) -> np.ndarray:
        """Where it has first fallen so far, or its end. A fall is near exponential on the way."""
        logs = np.log(np.maximum.accumulate(np.maximum(self.falls, 1e-12)))
        place = np.interp(np.log(fall), logs, np.arange(len(logs)))
        weights = np.maximum(1 - np.abs(np.subtract.outer(place, np.arange(len(logs)))), 0)
        return weights @ self.vectors


class Reach(NamedTuple):
    """For each value of a function, what the flat directions leave of its interval."""

    undetermined: np.ndarray
    no_lower: np.ndarray
    """The interval runs down to the end of the range."""
    no_upper: np.ndarray

    @property
    def on_boundary(self) -> np.ndarray:
        return (self.no_lower | self.no_upper) & ~self.undetermined


@dataclass(frozen=True, eq=False)
class Limits:
    """All vectors are rows, in the coefficients that users see."""

    mode: np.ndarray
    generic: np.ndarray
    """Two directions that move every coefficient by about its unit."""
    undetermined: np.ndarray
    """Directions in which the likelihood stays level both ways."""
    bounded: np.ndarray
    """The other flat directions, in which it falls at least one way."""
    outward: np.ndarray
    """Combinations of those in which it stays level, towards a boundary."""
    profiles: tuple[Profile, ...]
    """Back from the boundaries."""
    separate: tuple[Profile, ...]
    """Those of the profiles that each leave one boundary, and stay on the others."""
    gauges: np.ndarray
    """How far a change goes along each of `undetermined` and `bounded`, as a product with it."""

    @cached_property
    def probes(self) -> np.ndarray:
        """The points at which `reach` needs a function's values."""
        rng = np.random.default_rng(0)
        mixed = [rng.normal(size=(2, len(x))) @ x for x in (self.undetermined, self.bounded)]
        steps = _STEP * np.concatenate([self.generic, *mixed, self.outward])
        return self.mode + np.concatenate([steps, -steps])

    def reach(self, values: np.ndarray, linear: bool) -> Reach:
        """From a function's values at the `probes`, on the last axis."""
        after, before = np.split(values, 2, axis=-1)
        with np.errstate(invalid="ignore"):
            change = after - before
        least = _NOTICED * np.abs(change[..., :2]).max(axis=-1, keepdims=True)
        moved = np.abs(change) > np.maximum(least, 1e-14 * np.abs(after))
        undetermined = moved[..., 2:4].any(axis=-1)
        down, up = ((moved & (sign * change > 0))[..., 6:].any(axis=-1) for sign in (-1, 1))
        # Far enough out, the slope of a transition that is never seen may be anything.
        both = undetermined | (linear & moved[..., 4:6].any(axis=-1) & ~down & ~up)
        return Reach(undetermined, down | both, up | both)

    def extremes(self, level: float) -> np.ndarray:
        """The mode, and the points at which one-sided intervals end.

        The likelihood there is 1 - level times its top. For an event that is never seen, that is
        the exact bound: 3 / n at 95%.
        """
        return np.array([self.mode, *(x.at(-np.log1p(-level)) for x in self.profiles)])

    def spread(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws that hold the flat directions still, made to show the uncertainty along them.

        Off a boundary, an exponential fall gives quantiles that agree with `extremes`.
        """
        shape, count = draws.shape[:-1], len(self.undetermined)
        draws = draws + _WIDE * rng.normal(size=(*shape, count)) @ self.undetermined
        for profile in self.separate:
            along = (profile.vectors - self.mode) @ self.gauges[count:].T
            draws += profile._replace(vectors=along).at(rng.exponential(size=shape)) @ self.bounded
        return draws

    def held(self, draws: np.ndarray) -> np.ndarray:
        """The inverse of `spread`."""
        directions = np.concatenate([self.undetermined, self.bounded])
        return draws - (draws - self.mode) @ self.gauges.T @ directions


def widened(
    ends: np.ndarray, extremes: np.ndarray, reach: Reach, bounds: tuple[float, float]
) -> np.ndarray:
    """From ends that hold the flat directions still, and the values at `Limits.extremes`."""
    lower = np.fmin(ends[0], np.fmin.reduce(extremes[..., 1:], axis=-1, initial=np.inf))
    upper = np.fmax(ends[1], np.fmax.reduce(extremes[..., 1:], axis=-1, initial=-np.inf))
    return np.stack(
        [np.where(reach.no_lower, bounds[0], lower), np.where(reach.no_upper, bounds[1], upper)]
    )
