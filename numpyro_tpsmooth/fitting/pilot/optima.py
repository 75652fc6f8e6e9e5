"""The optima that a pilot fit's starts have reached, and how often each."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.estimation.objective import Lambdas, Vector
from numpyro_tpsmooth.fitting.labelling import Labelling

SAME = 0.05
"""Log-likelihoods this close count as one optimum."""
MARGIN = 8.0
"""How far behind the best a pilot's optimum can be, and still win in the full model."""
_NEAR = 0.04
"""So do state probabilities that differ by less than this share, in every state."""
_SKETCH = 1024
"""Those are compared on about this many rows."""


class Optimum(NamedTuple):
    coefficients: Vector
    lambdas: Lambdas
    """NaN where they were not estimated."""
    value: float
    smoothed_probs: np.ndarray
    sound: bool
    """A state that has collapsed on tied values has the highest likelihood, and no meaning."""
    credit: float = 0.0
    """The part of `value` that is for states lying alike in all groups: see `groups.py`."""
    gamma: np.ndarray | None = None
    """The transition matrix with which EM ended."""


@dataclass
class Optima:
    labelling: Labelling
    ends: list[Optimum] = field(default_factory=list)
    """Where each start ended, unless its likelihood was zero."""
    others: list[Optimum] = field(default_factory=list)
    """Optima that no start reached, but an exchange of states."""
    tried: int = 0
    _trails: list[tuple[np.ndarray, Optimum]] = field(default_factory=list)
    """State probabilities on the way of earlier starts, each with the optimum to which it led."""

    @property
    def best(self) -> Optimum:
        return max(self.ends, key=_merit)

    def distinct(self) -> list[tuple[Optimum, int]]:
        """The best first, each with the number of starts that ended there."""
        groups: list[list[Optimum]] = []
        for end in sorted(self.ends, key=_merit, reverse=True):
            same = (g for g in groups if self.are_one(g[0], end))
            if (group := next(same, None)) is None:
                groups.append(group := [])
            group.append(end)
        found = [(group[0], len(group)) for group in groups]
        for other in self.others:
            found += [(other, 0)] * (not any(self.are_one(other, known) for known, _ in found))
        return sorted(found, key=lambda pair: _merit(pair[0]), reverse=True)

    def are_one(self, one: Optimum, other: Optimum) -> bool:
        close = abs(one.value - other.value) < SAME
        return close or same_states(self.labelling, one.smoothed_probs, other.smoothed_probs)

    def has_settled(self, least: int) -> bool:
        """A handful of starts will do if they agree. If not, there may be more optima to find."""
        if self.tried < least:
            return False
        agreed = self.ends and self.best.sound and self.distinct()[0][1] >= 0.6 * self.tried
        return bool(agreed) or self.tried >= least + 6

    def behind(self, value: float) -> float:
        return self.best.value - value if self.ends and self.best.sound else 0.0

    def reached_from(self, smoothed: np.ndarray) -> Optimum | None:
        """The optimum of an earlier start that passed near these state probabilities."""
        near = (end for on, end in self._trails if same_states(self.labelling, on, smoothed))
        return next(near, None)

    def add(self, end: Optimum, trail: list[np.ndarray]) -> None:
        self.ends.append(end)
        self._trails += [(_sketch(smoothed), end) for smoothed in trail]

    def replace(self, old: Optimum, new: Optimum) -> None:
        """A start that ended at `old` goes on to `new`. If that is far, the others don't count."""
        same = [k for k, end in enumerate(self.ends) if self.are_one(old, end)]
        for k in same if new.value < old.value + MARGIN else same[:1]:
            self.ends[k] = new


def same_states(labelling: Labelling, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two sets of state probabilities agree, but for labels that mean nothing."""
    one, other = _sketch(one), _sketch(other)
    apart = np.abs(other - one[:, None]).sum(axis=2).T / (one.sum(axis=1) + 1e-9)
    order = apart.argmin(axis=0)
    near = apart.min(axis=0).max() < _NEAR and len(set(order)) == len(order)
    return bool(near) and labelling.is_symmetry(order)


def _merit(optimum: Optimum) -> tuple[bool, float]:
    return optimum.sound, optimum.value


def _sketch(smoothed: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(smoothed[:, :: -(-smoothed.shape[1] // _SKETCH)])
