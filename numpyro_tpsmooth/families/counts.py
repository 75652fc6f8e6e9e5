"""Distributions of counts.

The terms of a textbook log probability grow as y log y, and cancel. Near 1e8 their rounding error
hides the last steps to the mode. So each distribution is written as its log probability at a mean
equal to the count, less half the deviance, and both of those stay small (Loader 2000).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.family import Family, Key, Kind, PlainFamily, Setting
from numpyro_tpsmooth.families.law import (
    Eta,
    Faults,
    Guess,
    Law,
    ScalarLaw,
    inner_share,
    moments,
    refuse,
)
from numpyro_tpsmooth.families.links import LOG, LOGIT, log_sigmoid
from numpyro_tpsmooth.families.special import HALF_LOG_2PI, log_factorial, stirling_error
from numpyro_tpsmooth.runtime.arguments import is_whole
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.tables import numbers


def count_faults(values: np.ndarray) -> Faults:
    yield (
        values < 0,
        "negative counts",
        "Counts are 0, 1, 2, ... If these are codes for missing values, make them NaN.",
    )
    yield (
        values % 1 > 0,
        "fractional counts",
        "Counts are whole numbers. For rates, model the count with an offset in the mean's "
        "formula; for measurements, use a family such as Gamma.",
    )


class CountLaw(ScalarLaw):
    """A distribution on 0, 1, 2, ... whose first predictor is, unless overridden, the log mean."""

    discrete = True

    def faults(self, values: np.ndarray) -> Faults:
        return count_faults(values)

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return np.exp(eta[0])

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.log1p(y[:, :1])


def _mean_count(y: np.ndarray, weights: np.ndarray) -> float:
    """A starting mean. A cluster of zeros alone would put it where its gradient vanishes."""
    return max(weights @ y[:, 0], 0.05 * min(y[:, 0].mean(), 1.0), 1e-6)


def _log_peak(log_count: Array) -> Array:
    """The log of Poisson's probability of a positive count, at a mean equal to it."""
    return -log_count / 2 - HALF_LOG_2PI - stirling_error(log_count)


def _expm1(x: Array) -> Array:
    """exp(x) - 1, by a series near zero. That is quicker than JAX's own, and shares exp(x)."""
    small = jnp.abs(x) < 0.01
    z = jnp.where(small, x, 0.0)
    series = z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5 * (1 + z / 6 * (1 + z / 7))))))
    return jnp.where(small, series, jnp.exp(x) - 1)


def _log_ratio(excess: Array, rough: Array) -> Array:
    """log(1 + excess). Where that sum would lose its digits, `rough`, which is the same."""
    near = excess > -0.5
    return jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), rough)


class PoissonLaw(CountLaw):
    predictors: ClassVar = {"mean": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        count, log_count = y[..., 0], jnp.log(jnp.maximum(y[..., 0], 1.0))
        gap = eta[0] - log_count
        positive = _log_peak(log_count) + count * (gap - _expm1(gap))
        return jnp.where(count > 0, positive, -jnp.exp(gap))

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        count = np.floor(y[..., 0])
        return np.where(count < 0, 0.0, scipy.special.pdtr(np.maximum(count, 0), np.exp(eta[0])))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        return rng.poisson(np.exp(eta[0]), y.shape[:-1])

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        return [_mean_count(y, weights)]


class NegativeBinomialLaw(CountLaw):
    predictors: ClassVar = {"mean": LOG, "dispersion": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        count, size = jnp.maximum(y[..., 0], 1.0), jnp.exp(-eta[1])
        log_count = jnp.log(count)
        # The variance over the mean, less one: at a mean equal to the count, and at the law's own.
        at_count, at_mean = count * jnp.exp(eta[1]), jnp.exp(eta[0] + eta[1])
        step, decay, gap = jnp.log1p(at_count), jnp.log1p(at_mean), eta[0] - log_count
        peak = _log_peak(log_count) - step / 2
        peak += stirling_error(step - eta[1]) - stirling_error(-eta[1])
        excess = _expm1(gap) / (1 + at_mean)
        fall = count * _log_ratio(excess, gap + step - decay)
        fall += size * _log_ratio(-at_count * excess, step - decay)
        return jnp.where(y[..., 0] > 0, peak + fall, -size * decay)

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        count, failure = np.floor(y[..., 0]), scipy.special.expit(eta[0] + self._bounded(eta))
        at_most = scipy.special.betaincc(
            np.maximum(count, 0) + 1, np.exp(-self._bounded(eta)), failure
        )
        return np.where(count < 0, 0.0, at_most)

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        size = np.exp(-self._bounded(eta))
        return rng.poisson(rng.gamma(size, np.exp(eta[0]) / size, y.shape[:-1]))

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        mean, sd = moments(y[:, 0], weights, known.get(0, _mean_count(y, weights)))
        return mean, np.clip((sd**2 - mean) / mean**2, 0.1 / max(mean, 1.0), 100.0)

    def _bounded(self, eta: Eta) -> Array:
        """The log dispersion, no lower than where the distribution is Poisson's to every digit."""
        return np.maximum(eta[1], -60.0)


@dataclass(frozen=True)
class BinomialLaw(CountLaw):
    """`y` holds the successes and the trials, which are -1 where they are unknown."""

    trials: str | int

    predictors: ClassVar = {"prob": LOGIT}
    attainable = ("prob",)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.trials,) if isinstance(self.trials, str) else ()

    @property
    def kernel(self) -> Law:
        return BinomialLaw(("0",), 1)

    def faults(self, values: np.ndarray) -> Faults:
        if self.trials == 1:
            yield (
                (values != 0) & (np.abs(values - 1) > 0),
                "values other than 0 and 1",
                "Bernoulli is for those, or False and True. Use Binomial for successes out of "
                "several trials, Categorical for labels, or Beta for proportions.",
            )
        yield from count_faults(values)

    def read_inputs(self, frame: pd.DataFrame, values: np.ndarray) -> list[np.ndarray]:
        if isinstance(self.trials, str):
            trials = numbers(frame, self.trials, allow_missing=True)
            refuse(frame, self.trials, trials, count_faults(trials))
            lost = np.isnan(trials) & ~np.isnan(values)
            remedy = f"Give the trials there, or make {self.name!r} missing too."
            refuse(frame, self.trials, trials, iter([(lost, "missing values", remedy)]))
        else:
            trials = np.full(len(values), float(self.trials))
        remedy = f"Binomial counts the successes out of trials={self.trials!r}: check both."
        excess = (values > trials, "more successes than trials", remedy)
        refuse(frame, self.name, values, iter([excess]))
        return [np.nan_to_num(trials, nan=-1.0)]

    def to_columns(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {self.name: np.where(y[..., 1] < 0, np.nan, y[..., 0])}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        trials = jnp.maximum(y[..., 1], 0)
        hits = jnp.minimum(y[..., 0], trials)  # a missing row's filler may exceed its trials
        misses = trials - hits
        ways = log_factorial(trials) - log_factorial(hits) - log_factorial(misses)
        far = (
            jnp.where(hits * misses > 0, ways, 0.0)
            + hits * jnp.where(hits > 0, log_sigmoid(eta[0]), 0.0)
            + misses * jnp.where(misses > 0, log_sigmoid(-eta[0]), 0.0)
        )
        # Only near the observed share do the terms cancel. Elsewhere the logit may be infinite.
        some, rest = jnp.maximum(hits, 1.0), jnp.maximum(misses, 1.0)
        total, gap = some + rest, eta[0] - jnp.log(some / rest)
        near = (hits * misses > 0) & (jnp.abs(gap) < 1)
        excess = _expm1(jnp.where(near, gap, 0.0))
        peak = ways + some * jnp.log(some / total) + rest * jnp.log(rest / total)
        fall = some * jnp.log1p(-rest / total * excess / (1 + excess))
        fall += rest * jnp.log1p(some / total * excess)
        return jnp.where(near, peak - fall, far)

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        hits, trials = np.floor(y[..., 0]), y[..., 1]
        misses = np.maximum(trials - hits, 1)
        at_most = scipy.special.betainc(
            misses, np.maximum(hits, 0) + 1, scipy.special.expit(-eta[0])
        )
        return np.where(hits < 0, 0.0, np.where(hits >= trials, 1.0, at_most))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        return rng.binomial(np.maximum(y[..., 1], 0).astype(np.int64), scipy.special.expit(eta[0]))

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return np.where(y[..., 1] < 0, np.nan, y[..., 1]) * scipy.special.expit(eta[0])

    def features(self, y: np.ndarray) -> np.ndarray:
        return (y[:, :1] + 0.5) / (np.maximum(y[:, 1:], 0) + 1)

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        hits, trials = weights @ y
        overall = inner_share(y[:, 0].sum() / max(y[:, 1].sum(), 1))
        # Clusters of 0s and of 1s would start each state where its gradient vanishes.
        return [(hits + 0.2 * overall) / (trials + 0.2)]


@dataclass(frozen=True, repr=False)
class Poisson(PlainFamily):
    """The Poisson distribution, for counts.

    Parameters
    ----------
    mean : None, number, formula, or a list of these by state
        The mean (log link).
    """

    mean: Setting = None
    law = PoissonLaw


@dataclass(frozen=True, repr=False)
class NegativeBinomial(PlainFamily):
    """The negative binomial distribution, for counts with variance ``mean + dispersion * mean**2``.

    Parameters
    ----------
    mean, dispersion : None, number, formula, or a list of these by state
        Both have log links. The dispersion is one over R's `size` and mgcv's `theta`.
    """

    mean: Setting = None
    dispersion: Setting = None
    law = NegativeBinomialLaw


@dataclass(frozen=True, repr=False)
class Bernoulli(Family):
    """The distribution of a column of 0 and 1, or of False and True.

    Parameters
    ----------
    prob : None, number, formula, or a list of these by state
        The probability of a 1 (logit link). It may be fixed at 0 or 1.
    """

    prob: Setting = None

    @property
    def kind(self) -> Kind:
        return "labels"

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        return BinomialLaw(self.column(key), 1)


@dataclass(frozen=True, repr=False)
class Binomial(Family):
    """The distribution of the number of successes in a known number of trials.

    Parameters
    ----------
    prob : None, number, formula, or a list of these by state
        The probability of a success (logit link). It may be fixed at 0 or 1.
    trials : str or int
        The column that holds the number of trials, or one number for all rows.
    """

    prob: Setting = None
    trials: str | int = field(kw_only=True)
    options = ("trials",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.trials, str):
            return
        if not is_whole(self.trials, booleans=True) or self.trials < 1:
            raise InputError(
                f"Binomial's trials can't be {self.trials!r}. Give a column's name, or a "
                "positive whole number."
            )
        object.__setattr__(self, "trials", int(self.trials))

    @property
    def kind(self) -> Kind:
        return "labels" if self.trials == 1 else "counts"

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        return BinomialLaw(self.column(key), self.trials)
