"""Nonparametric densities: mixtures of cubic B-splines on evenly spaced knots.

Positions are counted in knot intervals, so that basis function j is centred on j, and the fitted
range runs from 1 to k - 2. Beyond -1 and k, where the outer two functions are alone, they go on as
exponential tails with the same value and slope. The density is thus positive on the whole line.

See Langrock, Kneib, Sohn and DeRuiter (2015, Biometrics 71, 520-528).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.families.family import Family, Key, Setting
from numpyro_tpsmooth.families.law import Eta, Guess, Law, ScalarLaw, moments, stack
from numpyro_tpsmooth.families.links import IDENTITY, LOG, Link, log_softmax
from numpyro_tpsmooth.runtime.arguments import is_whole
from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.tables import numbers

_RATE = 3.0
# An outer function swaps a cubic piece of area 1/24 for a tail of area 1/18. These are its area,
# and its first two moments about its centre, measured outwards.
_OUTER_AREA = 73 / 72
_OUTER_MEAN = (2 / 27 - 1 / 20) / _OUTER_AREA
_OUTER_SQUARE = (1 / 3 - 11 / 180 + 17 / 162) / _OUTER_AREA


def _cubic(offset: Array) -> Array:
    """The cubic B-spline on the knots -2, -1, 0, 1, 2."""
    xp = namespace(offset)
    distance = xp.abs(offset)
    return (xp.maximum(2 - distance, 0) ** 3 - 4 * xp.maximum(1 - distance, 0) ** 3) / 6


def _cubic_integral(offset: np.ndarray) -> np.ndarray:
    distance = np.abs(offset)
    tail = (np.maximum(2 - distance, 0) ** 4 - 4 * np.maximum(1 - distance, 0) ** 4) / 24
    return np.where(offset < 0, tail, 1 - tail)


def _outer_integral(offset: np.ndarray) -> np.ndarray:
    """The distribution function of the first basis function."""
    tail = np.exp(_RATE * np.minimum(offset + 1, 0)) / 18
    return np.where(offset < -1, tail, _cubic_integral(offset) + 1 / 72) / _OUTER_AREA


@dataclass(frozen=True)
class SplineLaw(ScalarLaw):
    """The predictors are the logs of the weights' ratios to the middle one."""

    k: int
    order: int
    """The order of the differences that are penalised."""
    origin: float
    """The centre of the first basis function."""
    spacing: float

    @property
    def predictors(self) -> Mapping[str, Link]:
        return {f"log_weight[{j + 1}]": IDENTITY for j in range(self.k) if j != self.k // 2}

    @property
    def penalty(self) -> np.ndarray:
        differences = np.delete(self._differences(), self.k // 2, axis=1)
        return differences.T @ differences

    @property
    def filler(self) -> float:
        return self.origin + self.spacing * (self.k // 2)

    def natural(self, eta: Eta) -> dict[str, Array]:
        weights, means = LOG.to_natural(self._log_weights(eta)), np.arange(float(self.k))
        variances = np.full(self.k, 1 / 3)
        means[[0, -1]] += -_OUTER_MEAN, _OUTER_MEAN
        variances[[0, -1]] = _OUTER_SQUARE - _OUTER_MEAN**2
        mean = weights @ means
        variance = (weights * (variances + (means - mean[..., None]) ** 2)).sum(axis=-1)
        return {"mean": self.origin + self.spacing * mean, "sd": self.spacing * variance**0.5}

    def log_prob(self, eta: Eta, y: Array) -> Array:
        position = self._position(y)
        inside = jnp.clip(position, -1, self.k)
        basis, log_weights = self._basis(inside), self._log_weights(eta)
        # Each row is scaled by its largest weight, so that none underflows. With all of that held
        # constant, derivatives pass through the k weights and one matrix product alone.
        held = jax.lax.stop_gradient(log_weights)
        active = jnp.where(basis > 0, held, -np.inf)
        top = active.max(axis=-1)
        scaled = basis * jnp.exp(active - top[..., None])
        density = jnp.einsum("...k,...k->...", scaled, jnp.exp(log_weights - held))
        return jnp.log(density) + (top - _RATE * jnp.abs(position - inside) - np.log(self.spacing))

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        offsets = np.subtract.outer(self._position(y), np.arange(self.k))
        areas = _cubic_integral(offsets)
        areas[..., 0] = _outer_integral(offsets[..., 0])
        areas[..., -1] = 1 - _outer_integral(-offsets[..., -1])
        return np.minimum(np.einsum("...k,...k->...", areas, np.exp(self._log_weights(eta))), 1.0)

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        shape, ends = y.shape[:-1], np.exp(self._log_weights(eta)).cumsum(axis=-1)
        index = (rng.random((*shape, 1)) > ends[..., :-1]).sum(axis=-1)
        outwards = rng.random((4, *shape)).sum(axis=0) - 2  # the cubic is the law of this sum
        in_tail = (outwards > 1) | (rng.random(shape) > 1 / _OUTER_AREA)
        in_tail &= (index == 0) | (index == self.k - 1)
        outwards = np.where(in_tail, 1 + rng.exponential(1 / _RATE, shape), outwards)
        return self.origin + self.spacing * (index + np.where(index == 0, -outwards, outwards))

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return self.natural(eta)["mean"]

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        position = np.clip(self._position(y), 0, self.k - 1)
        mean, sd = moments(position, weights)
        log_normal = log_softmax(-((np.arange(self.k) - mean) ** 2) / (2 * max(sd**2 - 1 / 3, 0.3)))
        counts = np.bincount(np.rint(8 * position).astype(int), weights)
        basis, shares = self._basis(np.arange(len(counts)) / 8), np.ones(self.k)
        for _ in range(5):  # EM steps for the mixture's weights
            shares = shares * ((counts / np.maximum(basis @ shares, 1e-300)) @ basis)
        # A little of the normal law gives tails where there are no data. Then smooth the logs,
        # trusting each as far as it has weight.
        rough = np.logaddexp(LOG.to_link(0.95 * shares), np.log(0.05) + log_normal)
        trust, differences = 1000 * np.exp(rough) + 0.01, self._differences()
        smooth = np.linalg.solve(np.diag(trust) + 3 * differences.T @ differences, trust * rough)
        return list(np.delete(smooth - smooth[self.k // 2], self.k // 2))

    def spread(self, eta: Eta) -> float:
        return float(self.natural(eta)["sd"])

    def _differences(self) -> np.ndarray:
        return np.diff(np.eye(self.k), self.order, axis=0)

    def _position(self, y: Array) -> Array:
        return (y[..., 0] - self.origin) / self.spacing

    def _basis(self, position: Array) -> Array:
        """The basis functions, each of area one, at positions from -1 to k."""
        areas = np.pad(np.ones(self.k - 2), 1, constant_values=_OUTER_AREA)
        return _cubic(position[..., None] - np.arange(self.k)) / areas

    def _log_weights(self, eta: Eta) -> Array:
        return log_softmax(stack([*eta[: self.k // 2], 0.0, *eta[self.k // 2 :]]))


@dataclass(frozen=True, repr=False)
class SplineDensity(Family):
    """A smooth density of any shape: a mixture of cubic B-splines over the data's range.

    Each state has its own weights, and its own lambda on the differences of their logs. Beyond
    the range the density has exponential tails. Results report each state's mean and sd.

    Parameters
    ----------
    k : int
        The number of basis functions.
    m : int
        The order of the differences. As lambda grows, 3 leads to a normal shape and 2 to an
        exponential one.
    """

    k: int = 25
    m: int = 3
    options = ("k", "m")

    def __post_init__(self) -> None:
        for name, value, low, high in (("k", self.k, 5, 100), ("m", self.m, 2, 3)):
            if not is_whole(value) or not low <= value <= high:
                raise InputError(
                    f"SplineDensity's {name} can't be {value!r}. Give a whole number from {low} "
                    f"to {high}."
                )
            object.__setattr__(self, name, int(value))

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        (name,) = self.column(key)
        values = numbers(frame, name, allow_missing=True)
        values = values[~np.isnan(values)]
        if (distinct := len(np.unique(values))) < self.k:
            raise InputError(
                f"SplineDensity has k={self.k}, but column {name!r} has only {distinct} distinct "
                "values. Lower k, or use a family for counts or labels."
            )
        spacing = float(np.ptp(values)) / (self.k - 3)
        if np.ptp(np.quantile(values, [0.1, 0.9])) < 2 * spacing * min(1, (self.k - 3) / 10):
            warn(
                f"Most of column {name!r} lies within two of SplineDensity's {self.k - 3} knot "
                "intervals, so the densities can't follow it. Look for outliers, transform the "
                "column (by a logarithm, say), or raise k."
            )
        return SplineLaw((name,), self.k, self.m, float(values.min()) - spacing, spacing)

    def written(self, law: Law) -> Sequence[Setting]:
        return [None] * len(law.parameters)
