"""A table bound to a layout: arrays in track order, and the chain at given coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.sites import Regression, linear_predictor
from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.markov.semi_markov import with_dwell
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.initial import Initial
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.predictors import Eta, stack
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.arrays import Array, Kind, namespace


@dataclass(frozen=True, eq=False)
class Series:
    layout: Layout
    regressions: tuple[Regression, ...]
    emissions: tuple[Emission, ...]
    first: np.ndarray
    initial: Initial
    """The model's, though a pilot fit may put fixed probabilities in its place."""
    transitions: Transitions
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
    def varies(self) -> bool:
        """Whether the transitions' predictors differ between rows."""
        return not varying_predictors(self.regressions).isdisjoint(self.layout.transitions)

    def predictors(self, coefficients: Kind) -> dict[str, Kind]:
        eta: dict[str, Kind] = {}
        for labels, terms, offset, positions in self.regressions:
            values = linear_predictor(terms, offset, coefficients[positions])
            eta.update(zip(labels, namespace(values).unstack(values), strict=True))
        return eta

    def total(self, log_probs: Sequence[Array]) -> Array:
        """Of the variables' log densities. A chain that is observed may have none."""
        return sum(log_probs[1:], log_probs[0]) if log_probs else np.zeros((self.states, self.rows))

    def chain(self, eta: Eta[Kind], log_probs: Array | None = None) -> Chain[Kind]:
        """In NumPy or JAX, as `eta` is. `log_probs` saves work where they are known already."""
        xp = namespace(*eta.values())
        if log_probs is None:
            log_probs = self.total([emission.log_probs(eta) for emission in self.emissions])
        if self.allowed is not None:
            log_probs = xp.where(self.allowed, log_probs, -np.inf)
        gamma = self.transitions.matrices(stack(eta, self.layout.transitions))
        initial = self.initial.probs(self, eta, gamma)
        if gamma.ndim == 4 and self.initial.cycle(self) is None:
            initial = with_dwell(initial, gamma.shape[2])
        return cast("Chain[Kind]", Chain(initial, gamma, log_probs, self.first))

    def take(self, rows: np.ndarray, first: np.ndarray) -> "Series":
        return replace(
            self,
            regressions=tuple(regression.take(rows) for regression in self.regressions),
            emissions=tuple(emission.take(rows) for emission in self.emissions),
            first=first,
            transitions=self.transitions.take(rows),
            allowed=None if self.allowed is None else self.allowed[:, rows],
        )


def varying_predictors(regressions: Sequence[Regression]) -> frozenset[str]:
    """The labels of those that differ between rows, through their terms or an offset."""
    return frozenset(label for r in regressions if r.varies for label in r.labels)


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
