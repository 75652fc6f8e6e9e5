"""A table bound to a layout: arrays in track order, and the chain at given coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.sites import Regression, linear_predictor
from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.markov.links import EstimatedInitial, TransitionLink
from numpyro_tpsmooth.markov.stationary import periodic_law
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.specification import Periodic
from numpyro_tpsmooth.runtime.arrays import Array, namespace

Eta = Mapping[str, Array]
"""Each predictor's values, by label: one for each row, or one in all if it is constant."""


class Window(NamedTuple):
    """The steps whose periodically stationary law is the initial law."""

    link: TransitionLink
    labels: tuple[str, ...]
    rows: np.ndarray
    """(steps, tracks)."""


@dataclass(frozen=True, eq=False)
class Series:
    layout: Layout
    regressions: tuple[Regression, ...]
    emissions: tuple[Emission, ...]
    first: np.ndarray
    initial: object
    """As the model has it, though a pilot fit may put fixed probabilities in its place."""
    gaps: np.ndarray | None = None
    """In continuous time, the time since the row before."""
    allowed: np.ndarray | None = None
    """(states, rows): False where the state is known to be another."""

    @property
    def states(self) -> int:
        return len(self.layout.model.states)

    @property
    def rows(self) -> int:
        return len(self.first)

    @cached_property
    def first_rows(self) -> np.ndarray:
        return np.flatnonzero(self.first)

    @cached_property
    def window(self) -> Window | None:
        """None if the initial law is fixed."""
        if isinstance(self.initial, tuple) or self.states == 1:
            return None
        if self.initial == "estimated":
            return Window(EstimatedInitial(self.states), self.layout.initial, self.first_rows[None])
        steps = self.initial.rows if isinstance(self.initial, Periodic) and self.varies else 1
        rows = self.first_rows + np.roll(np.arange(steps), -1)[:, None]
        return Window(self.layout.link, self.layout.transitions, rows)

    @property
    def varies(self) -> bool:
        """Whether the transitions' predictors differ between rows."""
        return not varying_predictors(self.regressions).isdisjoint(self.layout.transitions)

    def predictors(self, coefficients: Array) -> dict[str, Array]:
        eta = {}
        for labels, terms, offset, positions in self.regressions:
            values = linear_predictor(terms, offset, coefficients[positions])
            eta.update({label: values[k] for k, label in enumerate(labels)})
        return eta

    def chain(self, eta: Eta, log_probs: Array | None = None) -> Chain:
        """In NumPy or JAX, as `eta` is. `log_probs` saves work where they are known already."""
        xp = namespace(*eta.values())
        if log_probs is None:
            log_probs = sum(emission.log_probs(eta) for emission in self.emissions)
        if self.allowed is not None:
            log_probs = xp.where(self.allowed, log_probs, -np.inf)
        gamma = self.layout.link.matrices(stack(eta, self.layout.transitions), self.gaps)
        if self.window is None:
            law = self.initial if isinstance(self.initial, tuple) else (1.0,)
            initial = xp.asarray(law)[:, None]
        else:
            initial = periodic_law(self.cycle(eta, gamma)).T
        return Chain(initial, gamma, log_probs, self.first)

    def cycle(self, eta: Eta, gamma: Array, tracks: slice = slice(None)) -> Array:
        """The window's matrices, (steps, tracks, N, N), with one track for all if they agree."""
        if self.window is not None and isinstance(self.window.link, EstimatedInitial):
            gamma = self.window.link.matrices(stack(eta, self.window.labels))
        same = self.window is None or gamma.shape[-1] == 1
        steps = gamma[..., None] if same else gamma[:, :, self.window.rows[:, tracks]]  # type: ignore[union-attr]
        return steps.transpose(2, 3, 0, 1)

    def take(self, rows: np.ndarray, first: np.ndarray) -> "Series":
        return replace(
            self,
            regressions=tuple(regression.take(rows) for regression in self.regressions),
            emissions=tuple(emission.take(rows) for emission in self.emissions),
            first=first,
            gaps=None if self.gaps is None else self.gaps[rows],
            allowed=None if self.allowed is None else self.allowed[:, rows],
        )


def varying_predictors(regressions: Sequence[Regression]) -> frozenset[str]:
    """The labels of those that differ between rows, through their terms or an offset."""
    moving = [r for r in regressions if not r.constant or r.offset is not None]
    return frozenset(label for r in moving for label in r.labels)


def stack(eta: Eta, labels: Sequence[str]) -> Array:
    """Some predictors as one array, (labels, rows) or (labels, 1)."""
    xp = namespace(*eta.values())
    if not labels:
        return xp.zeros((0, 1))
    return xp.stack(xp.broadcast_arrays(*(eta[label] for label in labels)))


def designs_at(
    layout: Layout,
    frame: pd.DataFrame,
    formulas: Sequence[str],
    exclude: Sequence[str] = (),
    *,
    optional: Mapping[str, np.ndarray],
) -> dict[str, Design]:
    """The fitted formulas on another table, some of whose rows may lack their covariates."""
    model = layout.model
    options = {"exclude": exclude, "track": model.track, "functions": model.functions}
    return {x: layout.recipes[x].at(frame, optional=optional.get(x), **options) for x in formulas}
