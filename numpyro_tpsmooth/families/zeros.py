"""Families made from others, by giving zero a mass of its own or by taking it away."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.counts import BinomialLaw
from numpyro_tpsmooth.families.family import Family, Key, Kind, Setting, show_arguments
from numpyro_tpsmooth.families.law import (
    Eta,
    Faults,
    Guess,
    Law,
    ScalarLaw,
    normalised,
    with_values,
)
from numpyro_tpsmooth.families.links import LOGIT, Link, log_add, log_sigmoid
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.tables import numbers


@dataclass(frozen=True)
class WrappedLaw(ScalarLaw):
    """A law that changes another. Its predictors start with that one's."""

    base: ScalarLaw

    @property
    def predictors(self) -> Mapping[str, Link]:
        return self.base.predictors

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.base.inputs

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def filler(self) -> float:
        return self.base.filler

    @property
    def kernel(self) -> Law:
        return replace(self, columns=("0",), base=cast(ScalarLaw, self.base.kernel))

    def read_inputs(self, frame: pd.DataFrame, values: np.ndarray) -> list[np.ndarray]:
        return self.base.read_inputs(frame, values)

    def to_columns(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return self.base.to_columns(y)

    def features(self, y: np.ndarray) -> np.ndarray:
        return self.base.features(y)


@dataclass(frozen=True)
class InflatedLaw(WrappedLaw):
    """`point`, which is 0 or 1, with the last parameter's probability, and otherwise the base."""

    point: float

    @property
    def mass(self) -> str:
        """The added parameter's name."""
        return "one_mass" if self.point else "zero_mass"

    @property
    def predictors(self) -> Mapping[str, Link]:
        return {**self.base.predictors, self.mass: LOGIT}

    @property
    def attainable(self) -> tuple[str, ...]:
        return (*self.base.attainable, self.mass)

    @property
    def atoms(self) -> tuple[float, ...]:
        return () if self.discrete else (self.point, *self.base.atoms)

    @property
    def penalty(self) -> np.ndarray | None:
        penalty = self.base.penalty
        return None if penalty is None else np.pad(penalty, (0, 1))

    def natural(self, eta: Eta) -> dict[str, Array]:
        return self.base.natural(eta[:-1]) | {self.mass: LOGIT.to_natural(eta[-1])}

    def faults(self, values: np.ndarray) -> Faults:
        return self.base.faults(np.where(values == self.point, np.nan, values))

    def log_prob(self, eta: Eta, y: Array) -> Array:
        at_point, mass, rest = y[..., 0] == self.point, log_sigmoid(eta[-1]), log_sigmoid(-eta[-1])
        if self.discrete:
            rest = rest + self.base.log_prob(eta[:-1], y)
            return log_add(jnp.where(at_point, mass, -np.inf), rest)
        inside = _with_response(y, jnp.where(at_point, self.filler, y[..., 0]))
        return jnp.where(at_point, mass, rest + self.base.log_prob(eta[:-1], inside))

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return self._mix(eta, y[..., 0] >= self.point, self.base.cdf(eta[:-1], y))

    def left_cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return self._mix(eta, y[..., 0] > self.point, self.base.left_cdf(eta[:-1], y))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        at_point = rng.random(y.shape[:-1]) < LOGIT.to_natural(eta[-1])
        return np.where(at_point, self.point, self.base.sample(eta[:-1], y, rng))

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        return self._mix(eta, self.point, self.base.expectation(eta[:-1], y))

    def features(self, y: np.ndarray) -> np.ndarray:
        values = y[:, 0]
        if self.discrete or np.all(values == self.point):
            return self.base.features(y) if self.discrete else y[:, :1]
        # The base's scale may put the point at infinity: its nearest neighbour stands in.
        nearest = values[
            np.argmin(np.where(values == self.point, np.inf, abs(values - self.point)))
        ]
        return self.base.features(with_values(y, np.where(values == self.point, nearest, values)))

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        off, last = y[:, 0] != self.point, len(self.base.links)
        fixed = {i: self.links[i].to_link(value) for i, value in known.items() if i != last}
        share = weights[~off].sum()
        if not self.discrete or isinstance(self.base, TruncatedLaw):
            eta = self.base.start(y[off], weights[off], fixed)
            return [*self.base.unlink(list(eta)), np.clip(share, 1e-3, 0.95)]
        if known.get(last) == 0:
            return [*self.base.unlink(list(self.base.start(y, weights, fixed))), 0.5]
        # The positive counts tell of the base alone. The zeros that it leaves over are the mass.
        eta = TruncatedLaw(self.columns, self.base).start(y[off], weights[off], fixed)
        expected = min(float(weights @ self.base.cdf(list(eta), with_values(y, 0.0))), 0.999)
        return [
            *self.base.unlink(list(eta)),
            np.clip((share - expected) / (1 - expected), 0.02, 0.9),
        ]

    def location(self, eta: Eta) -> float:
        return float(self._mix(eta, self.point, self.base.location(eta[:-1])))

    def spread(self, eta: Eta) -> float | None:
        return self.base.spread(eta[:-1])

    def _mix(self, eta: Eta, at_point: ArrayLike, elsewhere: ArrayLike) -> np.ndarray:
        elsewhere = np.asarray(elsewhere, float)
        return elsewhere + np.multiply(LOGIT.to_natural(eta[-1]), np.subtract(at_point, elsewhere))


class TruncatedLaw(WrappedLaw):
    """A distribution of counts, given that the count isn't zero."""

    def faults(self, values: np.ndarray) -> Faults:
        yield from self.base.faults(values)
        yield (
            values == 0,
            "counts of zero",
            "ZeroTruncated is for counts that can't be zero. Use the family by itself, or "
            "tps.ZeroInflated(tps.ZeroTruncated(...)) for a hurdle model.",
        )

    def log_prob(self, eta: Eta, y: Array) -> Array:
        log_zero = self.base.log_prob(eta, _with_response(y, 0.0))
        # Zero is certain in a row without trials. Such a row is missing, and must stay finite.
        positive = jnp.where(log_zero < -1e-100, -jnp.expm1(log_zero), 1.0)
        return jnp.where(y[..., 0] > 0, self.base.log_prob(eta, y) - jnp.log(positive), -np.inf)

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        beyond = (1 - self.base.cdf(eta, y)) / self._positive(eta, y)
        return np.where(y[..., 0] < 1, 0.0, np.clip(1 - beyond, 0, 1))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        # Inversion by bisection: drawing until a count is positive may never end.
        beyond = (1 - rng.random(y.shape[:-1])) * self._positive(eta, y)
        low, high = np.zeros(y.shape[:-1]), np.ones(y.shape[:-1])

        def short(counts: np.ndarray) -> np.ndarray:
            return 1 - self.base.cdf(eta, with_values(y, counts)) > beyond

        while (rows := short(high) & (high < 2**52)).any():
            low, high = np.where(rows, high, low), np.where(rows, 2 * high, high)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            rows = short(middle) & (middle < high)
            low, high = np.where(rows, middle, low), np.where(rows, high, middle)
        return np.where(self.base.expectation(eta, y) == 0, 0.0, high)

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        mean = self.base.expectation(eta, y)
        return np.where(mean == 0, 0.0, np.maximum(mean / self._positive(eta, y), 1.0))

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        rows, group = np.unique(y, axis=0, return_inverse=True)
        weights = np.bincount(group.ravel(), weights)
        fixed = {index: self.links[index].to_link(value) for index, value in known.items()}
        completed, unseen = np.vstack([rows, with_values(rows, 0.0)]), np.zeros(len(rows))
        for _ in range(12):  # EM steps, which put back the zeros that were never seen
            eta = list(self.base.start(completed, normalised(np.append(weights, unseen)), fixed))
            unseen = weights * (1 / self._positive(eta, rows) - 1)
        return self.unlink(eta)

    def location(self, eta: Eta) -> float:
        if isinstance(self.base, BinomialLaw):  # its mean hangs on the trials
            return self.base.location(eta)
        return super().location(eta)

    def _positive(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        """The base's P(Y > 0), kept above its rounding error."""
        return np.maximum(1 - self.base.cdf(eta, with_values(y, 0.0)), 1e-12)


def _with_response(y: Array, values: Array | float) -> Array:
    return jnp.where(np.arange(y.shape[-1]) == 0, jnp.asarray(values)[..., None], y)


@dataclass(frozen=True, repr=False)
class Wrapper(Family):
    """A family that changes another."""

    family: Family
    options = ("family",)

    def __repr__(self) -> str:
        mass = getattr(self, "zero_mass", None)
        more = "" if mass is None else ", " + show_arguments({"zero_mass": mass})
        return f"{self.title}({self.family!r}{more})"

    @property
    def kind(self) -> Kind:
        return self.family.kind

    def check(self, kinds: Sequence[Kind], wrappers: Any) -> None:
        """Refuse a family that isn't of these kinds, or that is one of these wrappers."""
        if not isinstance(self.family, Family):
            raise InputError(
                f"{self.title} takes a family, not {self.family!r}. Call the family, with "
                f"brackets, as in tps.{self.title}(tps.Poisson())."
            )
        if isinstance(self.family, wrappers):
            raise InputError(
                f"{self.title} can't wrap {self.family!r}, whose zeros are already accounted for. "
                "Use one wrapper, or tps.ZeroInflated(tps.ZeroTruncated(...)) for a hurdle model."
            )
        if self.kind not in kinds:
            raise InputError(
                f"{self.title} is for {' and '.join(kinds)}, but {self.family.title} describes "
                f"{self.kind}. Use {self.family.title} by itself, or wrap another family."
            )


@dataclass(frozen=True, repr=False)
class ZeroInflated(Wrapper):
    """Zero with probability `zero_mass`, and otherwise a draw from `family`.

    Parameters
    ----------
    family : Family
        A family for counts or for measurements. Its parameters keep their own meaning: its mean
        leaves out the added zeros. A `ZeroTruncated` family gives a hurdle model.
    zero_mass : None, number, formula, or a list of these by state
        The probability of an added zero (logit link). It may be fixed at 0 or 1.
    """

    zero_mass: Setting = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check(("counts", "measurements"), ZeroInflated)

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        (name,) = self.column(key)
        if name in frame.columns:  # a spline density's range is that of the other values
            values = numbers(frame, name, allow_missing=True)
            frame = frame.copy(deep=False)
            frame[name] = np.where(values == 0, np.nan, values)
        base = cast(ScalarLaw, self.family.bind(key, frame))
        if "zero_mass" in base.parameters:
            raise InputError(f"{self.family.title} already has a zero_mass: use it by itself.")
        return InflatedLaw(base.columns, base, 0.0)

    def written(self, law: Law) -> Sequence[Setting]:
        return [*self.family.written(cast(WrappedLaw, law).base), self.zero_mass]


@dataclass(frozen=True, repr=False)
class ZeroTruncated(Wrapper):
    """The distribution of a count from `family`, given that it isn't zero.

    Parameters
    ----------
    family : Family
        A family for counts. Its parameters are those of the distribution before truncation.
    """

    def __post_init__(self) -> None:
        self.check(("counts",), Wrapper)

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        base = cast(ScalarLaw, self.family.bind(key, frame))
        return TruncatedLaw(base.columns, base)

    def written(self, law: Law) -> Sequence[Setting]:
        return self.family.written(cast(WrappedLaw, law).base)
