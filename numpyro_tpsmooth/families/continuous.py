"""Distributions on the real line and on the positive numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy

from numpyro_tpsmooth.families.family import PlainFamily, Setting
from numpyro_tpsmooth.families.law import Eta, Faults, Guess, ScalarLaw, moments
from numpyro_tpsmooth.families.links import IDENTITY, LOG
from numpyro_tpsmooth.families.special import HALF_LOG_2PI, stirling_error
from numpyro_tpsmooth.runtime.arrays import Array

TINY = np.finfo(float).tiny


class NormalLaw(ScalarLaw):
    predictors: ClassVar = {"mean": IDENTITY, "sd": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        return normal_log_prob(eta, y[..., 0])

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        mean, sd = self.unlink(eta)
        return scipy.special.ndtr((y[..., 0] - mean) / sd)

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        mean, sd = self.unlink(eta)
        return rng.normal(mean, sd, y.shape[:-1])

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return eta[0]

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        return moments(y[:, 0], weights, known.get(0))

    def spread(self, eta: Eta) -> float:
        return float(np.exp(eta[1]))


def normal_log_prob(eta: Eta, values: Array) -> Array:
    """The normal log density, from the mean and the log standard deviation."""
    return -0.5 * jnp.square((values - eta[0]) * jnp.exp(-eta[1])) - (eta[1] + HALF_LOG_2PI)


class StudentTLaw(ScalarLaw):
    predictors: ClassVar = {"mean": IDENTITY, "scale": LOG, "df": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        df, inverse = jnp.exp(eta[2]), jnp.exp(-eta[2])
        z = (y[..., 0] - eta[0]) * jnp.exp(-eta[1])
        log_half, step = eta[2] - np.log(2), jnp.log1p(inverse)  # the step is to (df + 1) / 2
        excess = stirling_error(log_half + step) - stirling_error(log_half)
        constant = df / 2 * step - 0.5 + excess - HALF_LOG_2PI - eta[1]
        return constant - (df + 1) / 2 * jnp.log1p(z**2 * inverse)

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        mean, scale, df = self.unlink(eta)
        return scipy.special.stdtr(df, (y[..., 0] - mean) / scale)

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        mean, scale, df = self.unlink(eta)
        # A band for a df that ran to its bound reaches infinity, where NumPy draws NaN.
        return mean + scale * rng.standard_t(np.minimum(df, 1e15), y.shape[:-1])

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return eta[0]

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        values, df = y[:, 0], known.get(2, 6.0)
        mean, scale = moments(values, weights, known.get(0))
        for _ in range(10):  # EM steps, which discount the outliers that moments would follow
            trust = weights / (df + ((values - mean) / scale) ** 2)
            mean, scale = moments(values, trust / trust.sum(), known.get(0))
        return mean, scale, df

    def spread(self, eta: Eta) -> float:
        return float(np.exp(eta[1]))


class PositiveLaw(ScalarLaw):
    """A distribution with a density on the positive numbers."""

    def faults(self, values: np.ndarray) -> Faults:
        family = type(self).__name__.removesuffix("Law")
        yield (
            values < 0,
            "negative values",
            f"{family} is for positive data. If they are codes for missing values, make them NaN; "
            "otherwise use a family such as Normal.",
        )
        yield from zero_faults(values, f"tps.{family}()")

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.log(y[:, :1])


def zero_faults(values: np.ndarray, family: str) -> Faults:
    """Zeros under a distribution that has no density there."""
    yield (
        values == 0,
        "values of exactly zero",
        f"{family} has no density at zero. Give zero a probability of its own with "
        f"tps.ZeroInflated({family}).",
    )


class GammaLaw(PositiveLaw):
    predictors: ClassVar = {"mean": LOG, "sd": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        log_y, half_log_shape = jnp.log(y[..., 0]), eta[0] - eta[1]
        shape = jnp.exp(2 * half_log_shape)
        constant = half_log_shape - HALF_LOG_2PI - stirling_error(2 * half_log_shape)
        # This form is never positive, however it is rounded, and however large the shape.
        return shape * (log_y - eta[0] - jnp.expm1(log_y - eta[0])) - log_y + constant

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        mean, sd = self.unlink(eta)
        return scipy.special.gammainc((mean / sd) ** 2, np.maximum(y[..., 0], 0) * mean / sd**2)

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        mean, sd = self.unlink(eta)
        # With a small shape a draw can underflow to zero, which is outside the support.
        return np.maximum(rng.gamma((mean / sd) ** 2, sd**2 / mean, y.shape[:-1]), TINY)

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return np.exp(eta[0])

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        return moments(y[:, 0], weights, known.get(0))

    def spread(self, eta: Eta) -> float:
        return float(np.exp(eta[1]))


class LogNormalLaw(PositiveLaw):
    predictors: ClassVar = {"meanlog": IDENTITY, "sdlog": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        log_y = jnp.log(y[..., 0])
        return normal_log_prob(eta, log_y) - log_y

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        meanlog, sdlog = self.unlink(eta)
        return scipy.special.ndtr((LOG.to_link(np.maximum(y[..., 0], 0)) - meanlog) / sdlog)

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        meanlog, sdlog = self.unlink(eta)
        return rng.lognormal(meanlog, sdlog, y.shape[:-1])

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return LOG.to_natural(eta[0] + np.exp(2 * eta[1]) / 2)

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        return moments(np.log(y[:, 0]), weights, known.get(0))

    def spread(self, eta: Eta) -> float:
        return float(np.exp(eta[0] + eta[1]))  # the standard deviation, as sdlog gets small


class WeibullLaw(PositiveLaw):
    predictors: ClassVar = {"shape": LOG, "scale": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        log_y = jnp.log(y[..., 0])
        # The cap, at a log density of -1e65, keeps a far outlier's derivatives finite.
        power = jnp.minimum(jnp.exp(eta[0]) * (log_y - eta[1]), 150.0)
        return power - jnp.exp(power) + eta[0] - log_y

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        power = np.exp(eta[0]) * (LOG.to_link(np.maximum(y[..., 0], 0)) - eta[1])
        return -np.expm1(-LOG.to_natural(power))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        shape, scale = self.unlink(eta)
        return np.maximum(scale * rng.weibull(shape, y.shape[:-1]), TINY)

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        shape, scale = self.unlink(eta)
        return scale * scipy.special.gamma(1 + 1 / shape)

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        # The log of a Weibull variable is a Gumbel one, turned round.
        mean, sd = moments(np.log(y[:, 0]), weights)
        shape = known.get(0, np.pi / np.sqrt(6) / sd)
        return shape, np.exp(mean + np.euler_gamma / shape)

    def spread(self, eta: Eta) -> float:
        return float(np.exp(eta[1] - eta[0]))  # near the standard deviation, for shapes above 1


class ExponentialLaw(PositiveLaw):
    predictors: ClassVar = {"mean": LOG}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        return -eta[0] - y[..., 0] * jnp.exp(-eta[0])

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.maximum(y[..., 0], 0) / np.exp(eta[0]))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        return rng.exponential(np.exp(eta[0]), y.shape[:-1])

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return np.exp(eta[0])

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        return [weights @ y[:, 0]]

    def spread(self, eta: Eta) -> float:
        return float(np.exp(eta[0]))


@dataclass(frozen=True, repr=False)
class Normal(PlainFamily):
    """The normal distribution.

    Parameters
    ----------
    mean, sd : None, number, formula, or a list of these by state
        The mean (identity link) and the standard deviation (log link).
    """

    mean: Setting = None
    sd: Setting = None
    law = NormalLaw


@dataclass(frozen=True, repr=False)
class StudentT(PlainFamily):
    """Student's t distribution, for heavy tails.

    Parameters
    ----------
    mean, scale, df : None, number, formula, or a list of these by state
        The centre (identity link), the scale and the degrees of freedom (log links).
        The standard deviation is ``scale * sqrt(df / (df - 2))``.
    """

    mean: Setting = None
    scale: Setting = None
    df: Setting = None
    law = StudentTLaw


@dataclass(frozen=True, repr=False)
class Gamma(PlainFamily):
    """The gamma distribution, for positive data such as step lengths.

    Parameters
    ----------
    mean, sd : None, number, formula, or a list of these by state
        The mean and the standard deviation (log links).
    """

    mean: Setting = None
    sd: Setting = None
    law = GammaLaw


@dataclass(frozen=True, repr=False)
class LogNormal(PlainFamily):
    """The distribution of a positive variable whose logarithm is normal.

    Parameters
    ----------
    meanlog, sdlog : None, number, formula, or a list of these by state
        The logarithm's mean (identity link) and standard deviation (log link).
    """

    meanlog: Setting = None
    sdlog: Setting = None
    law = LogNormalLaw


@dataclass(frozen=True, repr=False)
class Weibull(PlainFamily):
    """The Weibull distribution, with P(Y > y) = exp(-(y / scale) ** shape).

    Parameters
    ----------
    shape, scale : None, number, formula, or a list of these by state
        Both have log links.
    """

    shape: Setting = None
    scale: Setting = None
    law = WeibullLaw


@dataclass(frozen=True, repr=False)
class Exponential(PlainFamily):
    """The exponential distribution, for positive data.

    Parameters
    ----------
    mean : None, number, formula, or a list of these by state
        The mean, which is one over the rate (log link).
    """

    mean: Setting = None
    law = ExponentialLaw
