"""A series' chain with each distinct thing worked out once, for the sampler.

Covariates such as the hour take few values, so most rows share a transition matrix. A variable
without covariates needs its density only at its distinct values, or in an exponential family at a
few. A short cut is taken only after it has given the plain chain's numbers at random coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy

from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.families.circular import VonMisesLaw
from numpyro_tpsmooth.families.continuous import ExponentialLaw, GammaLaw, LogNormalLaw
from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.markov.tight_loops import MatrixTable
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.numpyro_model import NumPyroModel
from numpyro_tpsmooth.model.predictors import Eta, stack
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.runtime.arrays import Array, namespace

_STATISTICS: dict[type, Callable[[np.ndarray], list[np.ndarray]]] = {
    ExponentialLaw: lambda y: [y],
    GammaLaw: lambda y: [y, np.log(y)],
    LogNormalLaw: lambda y: [np.log(y), np.log(y) ** 2],
    VonMisesLaw: lambda y: [np.cos(y), np.sin(y)],
}
"""In which the log density is linear. A normal density is quick enough as it is."""
_FEW = 0.6
"""The share of distinct rows below which looking them up pays."""


@dataclass(frozen=True, eq=False)
class Lookup:
    """A variable on its distinct rows."""

    emission: Emission
    index: np.ndarray

    def log_probs(self, eta: Eta[Array]) -> Array:
        own = self.emission.log_probs(eta)
        xp = namespace(own)
        # Without the barrier, XLA would work the density out again at every row.
        own = own if xp is np else jax.lax.optimization_barrier(own)
        return xp.stack([x.take(self.index, mode="clip") for x in xp.unstack(own)])


class Interpolation(NamedTuple):
    """A variable on a few rows, whose log densities give each other row's as a weighted sum."""

    emission: Emission
    weights: np.ndarray

    def log_probs(self, eta: Eta[Array]) -> Array:
        own = self.emission.log_probs(eta)
        # XLA multiplies by a vector in line, and by a thin matrix several times as slowly.
        return namespace(own).stack([x @ self.weights for x in own])


@dataclass(frozen=True, eq=False)
class DistinctRowsModel(NumPyroModel):
    """To be run in 64 bits. JAX drops whatever of the plain chain is replaced here."""

    variables: tuple[Emission | Lookup | Interpolation, ...]
    steps: Series | None
    """Each track's first cycle, followed by the rows with distinct transition matrices."""
    index: np.ndarray | None

    def _chain(
        self, series: Series, coefficients: Array, eta: Eta[Array]
    ) -> tuple[Chain[Array], MatrixTable | None]:
        plain = series.chain(eta, series.total([own.log_probs(eta) for own in self.variables]))
        if self.steps is None or self.index is None:
            return plain, None
        short = _transitions(self.steps, coefficients)
        table = MatrixTable(short.gamma, self.index)
        return plain._replace(initial=short.initial, gamma=short.gamma[..., self.index]), table


def on_distinct_rows(model: NumPyroModel, estimate: Estimate) -> DistinctRowsModel:
    series, objective, mode = model.series, estimate.objective, estimate.record.vector
    noise = objective.units * np.random.default_rng(0).uniform(-0.3, 0.3, (2, len(mode)))
    first, second = objective.basis.to_coefficients(mode + noise)
    with np.errstate(all="ignore"):
        etas = [series.predictors(x) for x in (first, second)]
        variables = tuple(_shortest(emission, etas) for emission in series.emissions)
        steps = _distinct_steps(series, first, second)
    return DistinctRowsModel(series, model.priors, model.lambdas, variables, *steps)


def _distinct_steps(
    series: Series, first: np.ndarray, second: np.ndarray
) -> tuple[Series | None, np.ndarray | None]:
    """Rows that agree at random coefficients agree at all."""
    if not len(first):
        return None, None
    gamma, gaps = _transitions(series, first).gamma, series.transitions.gaps
    if gamma.shape != (series.states, series.states, series.rows):
        return None, None
    logits = stack(series.predictors(first), series.layout.transitions)
    index, rows = _distinct(
        [*logits, *gamma.reshape(-1, series.rows), *([] if gaps is None else [gaps])]
    )
    position = np.arange(series.rows) - series.first_rows[np.cumsum(series.first) - 1]
    cycles = np.flatnonzero(position < (series.initial.cycle_rows or 1))
    rows = np.setdiff1d(rows, cycles)
    if len(cycles) + len(rows) > _FEW * series.rows:
        return None, None
    rows = np.concatenate([cycles, rows])
    places = np.empty(index.max() + 1, np.int32)
    places[index[rows]] = np.arange(len(rows))
    steps = series.take(rows, series.first[rows])
    plain, short = (_transitions(own, second) for own in (series, steps))
    same = _agree(short.initial, plain.initial) and _agree(
        short.gamma[..., places[index]], plain.gamma
    )
    return (steps, places[index]) if same else (None, None)


def _transitions(series: Series, coefficients: Array) -> Chain[Array]:
    """A chain of which only the initial distributions and the matrices mean anything."""
    return series.chain(series.predictors(coefficients), np.zeros((series.states, series.rows)))


def _shortest(
    emission: Emission, etas: list[dict[str, Array]]
) -> Emission | Lookup | Interpolation:
    labels = [x for state in range(len(emission.sources)) for x in emission.labels(state)]
    if not labels or any(len(etas[0][label]) > 1 for label in labels):
        return emission
    short = _interpolation(emission) or _lookup(emission)
    if short and all(_agree(short.log_probs(eta), emission.log_probs(eta)) for eta in etas):
        return short
    return emission


def _lookup(emission: Emission) -> Lookup | None:
    index, rows = _distinct([*emission.y.T, emission.observed])
    few = len(rows) <= _FEW / 2 * len(index)
    return Lookup(emission.take(rows), index.astype(np.int32)) if few else None


def _interpolation(emission: Emission) -> Interpolation | None:
    statistics, y = _STATISTICS.get(type(emission.law)), emission.y[:, 0]
    if statistics is None or emission.y.shape[1] > 1:
        return None
    basis = np.stack([np.ones(len(y)), *statistics(y)]) * emission.observed
    if len(y) <= len(basis) or np.linalg.matrix_rank(basis) < len(basis):
        return None
    # Pivoting picks rows that lie far apart, so that no weight is much above one.
    basis = np.linalg.qr(basis.T)[0].T * emission.observed
    rows = scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)]
    return Interpolation(emission.take(rows), np.linalg.solve(basis[:, rows], basis))


def _distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the distinct ones, and the first row of each of those."""
    index = np.zeros(max(map(len, columns)), int)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        index = pd.factorize(index * len(values) + codes)[0]
    return index, np.unique(index, return_index=True)[1]


def _agree(short: Array, plain: Array) -> bool:
    return short.shape == plain.shape and np.allclose(short, plain, rtol=1e-10, atol=1e-10)
