"""Distributions of proportions: one share of a whole, or all of its shares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from numpyro_tpsmooth.families.continuous import TINY, zero_faults
from numpyro_tpsmooth.families.family import Family, Key, Keyed, Setting, VectorFamily, by_state
from numpyro_tpsmooth.families.law import (
    Eta,
    Faults,
    Guess,
    Law,
    ScalarLaw,
    VectorLaw,
    broadcast_rows,
    moments,
    refuse,
    stack,
)
from numpyro_tpsmooth.families.links import LOG, LOGIT, Link, log_add, log_sigmoid, log_softmax
from numpyro_tpsmooth.families.special import HALF_LOG_2PI, stirling_error
from numpyro_tpsmooth.families.zeros import InflatedLaw
from numpyro_tpsmooth.runtime.arrays import Array

_BELOW_ONE = 1 - np.finfo(float).epsneg
_ROUNDING = 2e-3
"""How far from one a row's shares may sum."""


def _part(log_total: Array, log_mean: Array | float, log_share: Array | float) -> Array:
    """One share's term in a Dirichlet log density, with what cancels on paper taken out.

    The whole is a share of one with a mean of one, and its term is subtracted.
    """
    size = jnp.exp(log_total + log_mean)
    constant = (log_total + log_mean) / 2 - HALF_LOG_2PI - stirling_error(log_total + log_mean)
    return size * (log_share - log_mean) - log_share + constant


def _precision(mean: float, sd: float) -> float:
    return max(mean * (1 - mean) / sd**2 - 1, 0.1)


class BetaLaw(ScalarLaw):
    predictors: ClassVar = {"mean": LOGIT, "precision": LOG}
    filler = 0.5

    def faults(self, values: np.ndarray) -> Faults:
        yield (
            (values < 0) | (values > 1),
            "values outside 0 to 1",
            "Beta is for proportions: divide percentages by 100, and make codes for missing "
            "values NaN.",
        )
        yield from zero_faults(values, "tps.Beta()")
        yield (
            values == 1,
            "values of exactly one",
            "tps.Beta() has no density at one. Give one a probability of its own with "
            "tps.Beta(one_mass=None).",
        )

    def log_prob(self, eta: Eta, y: Array) -> Array:
        share = _part(eta[1], log_sigmoid(eta[0]), jnp.log(y[..., 0]))
        rest = _part(eta[1], log_sigmoid(-eta[0]), jnp.log1p(-y[..., 0]))
        return share + rest - _part(eta[1], 0.0, 0.0)

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return scipy.special.betainc(*self._shapes(eta), np.clip(y[..., 0], 0, 1))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        return np.clip(rng.beta(*self._shapes(eta), y.shape[:-1]), TINY, _BELOW_ONE)

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return scipy.special.expit(eta[0])

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.arcsin(np.sqrt(y[:, :1]))

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        mean, sd = moments(y[:, 0], weights, known.get(0))
        return min(mean, _BELOW_ONE), _precision(mean, sd)

    def spread(self, eta: Eta) -> float:
        return float(np.sqrt(np.prod(scipy.special.expit([eta[0], -eta[0], -eta[1]]))))

    def _shapes(self, eta: Eta) -> tuple[Array, Array]:
        total = np.exp(eta[1])
        return total * scipy.special.expit(eta[0]), total * scipy.special.expit(-eta[0])


class DirichletLaw(VectorLaw):
    """Missing shares are pooled into one, which gives the exact marginal distribution."""

    @property
    def predictors(self) -> Mapping[str, Link]:
        return {f"concentration[{name}]": LOG for name in self.columns}

    @property
    def filler(self) -> float:
        return 1 / len(self.columns)

    def natural(self, eta: Eta) -> dict[str, Array]:
        means = LOG.to_natural(log_softmax(stack(eta)))
        named = {f"mean[{name}]": means[..., index] for index, name in enumerate(self.columns)}
        return super().natural(eta) | named

    def checked(self, frame: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        for name, shares in zip(self.columns, values.T, strict=True):
            remedy = "Dirichlet is for shares above zero: merge rare parts, or replace the zeros."
            refuse(frame, name, shares, iter([(shares <= 0, "zero or negative shares", remedy)]))
        total, whole = np.nansum(values, axis=1), ~np.isnan(values).any(axis=1)
        faults = [
            (
                whole & (np.abs(total - 1) > _ROUNDING),
                "shares whose sum isn't one",
                "Divide each row by its sum, or add a column for the rest of the whole.",
            ),
            (
                ~whole & (total >= 1 - 1e-12),
                "shares whose sum leaves nothing for the missing ones",
                "Correct those rows, or make all of their shares missing.",
            ),
        ]
        refuse(frame, self.name, total, iter(faults))
        return values / np.where(whole, total, 1.0)[:, None]

    def log_prob(self, eta: Eta, y: Array) -> Array:
        seen, log_total = ~jnp.isnan(y), reduce(log_add, eta)
        whole = seen.all(axis=-1)
        log_y = jnp.log(jnp.where(seen, y, 1.0))
        result, pooled = -_part(log_total, 0.0, 0.0), jnp.zeros(())
        for index, value in enumerate(eta):
            part = _part(log_total, value - log_total, log_y[..., index])
            result = result + jnp.where(seen[..., index], part, 0.0)
            pooled = pooled + jnp.where(seen[..., index], 0.0, jnp.exp(value - log_total))
        rest = jnp.where(whole, 1.0, 1 - jnp.nansum(y, axis=-1))
        part = _part(log_total, jnp.log(jnp.where(whole, 1.0, pooled)), jnp.log(rest))
        return result + jnp.where(whole, 0.0, part)

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        sizes = np.exp(stack(eta))
        others = sizes @ (1 - np.eye(len(self.columns)))
        return scipy.special.betainc(sizes, others, np.clip(y, 0, 1))

    def draw(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        sizes, shape = np.exp(stack(eta)), broadcast_rows(eta, y).shape
        # The logs of gamma variables, which with small shapes would themselves all underflow.
        logs = np.log(rng.gamma(sizes + 1, size=shape)) - rng.exponential(size=shape) / sizes
        return np.maximum(np.exp(log_softmax(logs)), TINY)

    def expectation(self, eta: Eta) -> np.ndarray:
        return np.exp(log_softmax(stack(eta)))

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.sqrt(super().features(y))

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        means, sds = self.moments(y, weights, {})
        precision = np.median([_precision(*pair) for pair in zip(means, sds, strict=True)])
        return list(precision * means)

    def spread(self, eta: Eta) -> float:
        mean = self.location(eta)
        return float(np.sqrt(mean * (1 - mean) / (1 + np.exp(eta).sum())))


@dataclass(frozen=True, repr=False)
class Beta(Family):
    """The beta distribution of a proportion, with variance ``mean * (1 - mean) / (1 + precision)``.

    Parameters
    ----------
    mean, precision : None, number, formula, or a list of these by state
        The mean (logit link) and the sum of the two shapes (log link).
    one_mass : None, number, formula, or a list of these by state
        The probability of exactly one (logit link). It is 0 unless given: None makes it free.
        Inside `ZeroInflated` it is the probability of a one, given that the value isn't zero.
    """

    mean: Setting = None
    precision: Setting = None
    one_mass: Setting = 0.0

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        law = BetaLaw(self.column(key))
        plain = all(mass == 0 for mass in by_state(self.one_mass))
        return law if plain else InflatedLaw(law.columns, law, 1.0)


@dataclass(frozen=True, repr=False)
class Dirichlet(VectorFamily):
    """The Dirichlet distribution, for columns of positive shares that sum to one.

    Its key is a tuple of column names. A row with some shares missing counts with the marginal
    distribution of the others.

    Parameters
    ----------
    concentration : None, number, formula, a list of these by state, or a dict of those by column
        Each column's concentration (log link). A column's mean is its share of their sum.
    """

    concentration: Setting | Mapping[str, Setting] | Keyed = None

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        return DirichletLaw(self.columns(key, most=20))

    def written(self, law: Law) -> Sequence[Setting]:
        return self.by_column("concentration", law)
