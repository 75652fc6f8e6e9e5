"""What every observation law provides, and what the laws of one numeric column share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.links import Link
from numpyro_tpsmooth.runtime.arrays import Array, namespace
from numpyro_tpsmooth.tables import describe_rows, numbers

Eta: TypeAlias = Sequence[Array]
"""A law's linear predictors. They broadcast against each other and against `y[..., 0]`."""

Guess: TypeAlias = Sequence[Array | float]
"""A value for each predictor, on the natural scale."""

Faults: TypeAlias = Iterator[tuple[np.ndarray, str, str]]
"""Ways to lie outside a support: a mask of rows, what those rows hold, and the remedy."""


@dataclass(frozen=True)
class Law(ABC):
    """One state's observation law, as a function of scalar linear predictors `eta`.

    Observations `y` have a row for each time. Their first columns are the responses; any others
    hold what the density needs beside them. `log_prob` is JAX, `natural` is JAX or NumPy as its
    input is, and all else is NumPy.
    """

    columns: tuple[str, ...]

    @property
    def name(self) -> str:
        """The variable's name in results."""
        return ",".join(self.columns)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that are read beside the responses."""
        return ()

    @property
    @abstractmethod
    def predictors(self) -> Mapping[str, Link]:
        """Each linear predictor's name and link."""

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.predictors)

    @property
    def links(self) -> tuple[Link, ...]:
        return tuple(self.predictors.values())

    @property
    def attainable(self) -> tuple[str, ...]:
        """The parameters that may be fixed on a bound, where their predictor is infinite."""
        return ()

    @property
    def circular(self) -> tuple[str, ...]:
        """The natural parameters that are angles."""
        return ()

    @property
    def discrete(self) -> bool:
        return False

    @property
    def angular(self) -> bool:
        return False

    @property
    def atoms(self) -> tuple[float, ...]:
        """The values at which a continuous law's `log_prob` is a probability, not a density."""
        return ()

    @property
    def ordered(self) -> bool:
        """Whether a mean or a quantile makes sense."""
        return True

    @property
    def location_in_words(self) -> str:
        """What `location` measures, for messages."""
        return f"the mean {'direction ' * self.angular}of {self.columns[0]}"

    @property
    def penalty(self) -> np.ndarray | None:
        """A smoothing penalty across one state's predictors."""
        return None

    @property
    def kernel(self) -> "Law":
        """The law without what `log_prob` ignores: a key under which to keep compiled code."""
        return replace(self, columns=tuple(map(str, range(len(self.columns)))))

    def columns_using(self, parameter: str) -> tuple[str, ...]:
        """The responses that must all be missing for a row's density to do without a parameter."""
        return self.columns

    def natural(self, eta: Eta) -> dict[str, Array]:
        """The parameters that users read."""
        return dict(zip(self.parameters, self.unlink(eta), strict=True))

    def directions(self, eta: Eta) -> dict[str, Array]:
        """The `circular` parameters, before they are wrapped."""
        return {name: eta[self.parameters.index(name)] for name in self.circular}

    def unlink(self, eta: Eta) -> list[Array]:
        """Each predictor on its natural scale."""
        return [link.to_natural(value) for link, value in zip(self.links, eta, strict=True)]

    @abstractmethod
    def read(self, frame: pd.DataFrame, *, responses: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The checked `y`, with a harmless value in missing rows, and which rows are observed."""

    def to_columns(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """The responses, as a user's table would hold them."""
        return {name: y[..., index] for index, name in enumerate(self.columns)}

    @abstractmethod
    def log_prob(self, eta: Eta, y: Array) -> Array:
        """Each row's log density."""

    @abstractmethod
    def cdf_limits(self, eta: Eta, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(Y < y) and P(Y <= y), with a last axis for the response columns."""

    @abstractmethod
    def draw(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A copy of `y` with new responses."""

    @abstractmethod
    def mean(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        """The expected responses, with a last axis for their columns."""

    def features(self, y: np.ndarray) -> np.ndarray:
        """The rows on a scale that suits clustering them into states."""
        return y[:, : len(self.columns)]

    def start(self, y: np.ndarray, weights: np.ndarray, fixed: Mapping[int, float]) -> np.ndarray:
        """A quick weighted estimate of the predictors, given those that are `fixed`."""
        eta = np.zeros(len(self.links))
        if len(y):
            known = {index: float(self.links[index].to_natural(v)) for index, v in fixed.items()}
            guess = self.estimate(y, normalised(np.asarray(weights, dtype=float)), known)
            eta[:] = [link.to_link(v) for link, v in zip(self.links, guess, strict=True)]
        for index, value in fixed.items():
            if np.isfinite(value):
                eta[index] = value
        return eta

    @abstractmethod
    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        """`start` on the natural scale and inside the bounds, for weights that sum to one."""

    @abstractmethod
    def location(self, eta: Eta) -> float:
        """The mean or its nearest kin, by which states are ordered."""

    def spread(self, eta: Eta) -> float | None:
        """A continuous law's standard deviation or its kin, in the data's units."""
        return None


class ScalarLaw(Law):
    """A law of one numeric column."""

    @property
    def filler(self) -> float:
        """A value inside the support, to stand in missing rows."""
        return 1.0

    def faults(self, values: np.ndarray) -> Faults:
        """The ways in which values, NaN where missing, lie outside the support."""
        yield from ()

    def read_inputs(self, frame: pd.DataFrame, values: np.ndarray) -> list[np.ndarray]:
        """The further columns of `y`."""
        return []

    def read(self, frame: pd.DataFrame, *, responses: bool = True) -> tuple[np.ndarray, np.ndarray]:
        values = read_numbers(frame, self.columns, responses)[:, 0]
        refuse(frame, self.name, values, self.faults(values))
        observed = ~np.isnan(values)
        filled = np.where(observed, values, self.filler)
        return np.column_stack([filled, *self.read_inputs(frame, values)]), observed

    @abstractmethod
    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        """P(Y <= y), for any real y."""

    def left_cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        """P(Y < y), for any real y."""
        return self.cdf(eta, with_values(y, np.ceil(y[..., 0]) - 1) if self.discrete else y)

    @abstractmethod
    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        """A draw for each row of `y`, which has been broadcast against `eta`."""

    @abstractmethod
    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        """The mean, in any shape that broadcasts against the rows."""

    def cdf_limits(self, eta: Eta, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.left_cdf(eta, y)[..., None], self.cdf(eta, y)[..., None]

    def draw(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        y = broadcast_rows(eta, y)
        return with_values(y, self.sample(eta, y, rng))

    def mean(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        zeros = np.zeros(broadcast_rows(eta, y).shape[:-1])
        return np.add(self.expectation(eta, y), zeros)[..., None]

    def location(self, eta: Eta) -> float:
        # The second one is a binomial law's trials: it gives the mean for each trial.
        return float(self.expectation(eta, np.ones(2)))


class VectorLaw(Law):
    """A continuous law of several columns. A row of `y` that lacks only some has NaN for them.

    `cdf_limits` is that of each column's own marginal law, and is NaN for those too.
    """

    @property
    def filler(self) -> float:
        """A value for every column of a missing row."""
        return 0.0

    def checked(self, frame: pd.DataFrame, values: np.ndarray) -> np.ndarray:
        """The values, NaN where missing, once they are known to lie in the support."""
        return values

    def read(self, frame: pd.DataFrame, *, responses: bool = True) -> tuple[np.ndarray, np.ndarray]:
        values = self.checked(frame, read_numbers(frame, self.columns, responses))
        observed = ~np.isnan(values).all(axis=1)
        return np.where(observed[:, None], values, self.filler), observed

    @abstractmethod
    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        """Each column's P(Y <= y)."""

    @abstractmethod
    def expectation(self, eta: Eta) -> np.ndarray:
        """The means, on a last axis."""

    def cdf_limits(self, eta: Eta, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at_most = self.cdf(eta, broadcast_rows(eta, y))
        return at_most, at_most

    def mean(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return self.expectation(eta) + np.zeros(broadcast_rows(eta, y).shape)

    def features(self, y: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(y), self.moments(y, np.ones(len(y)), {})[0], y)

    def moments(self, y: np.ndarray, weights: np.ndarray, means: Mapping[int, float]) -> np.ndarray:
        """The columns' means, unless given, and their standard deviations."""
        result = np.array([[self.filler, 1.0]] * len(self.columns))
        for index, values in enumerate(y.T):
            if (seen := ~np.isnan(values)).any():
                result[index] = moments(values[seen], normalised(weights[seen]), means.get(index))
        return result.T

    def location(self, eta: Eta) -> float:
        return float(self.expectation(eta)[0])


def read_numbers(frame: pd.DataFrame, columns: Sequence[str], responses: bool) -> np.ndarray:
    """The response columns side by side, NaN where missing or not asked for."""
    if not responses:
        return np.full((len(frame), len(columns)), np.nan)
    return np.column_stack([numbers(frame, name, allow_missing=True) for name in columns])


def refuse(frame: pd.DataFrame, column: str, values: np.ndarray, faults: Faults) -> None:
    """Raise an error for the first fault that any row has."""
    for rows, what, remedy in faults:
        if rows.any():
            first = values[rows][0]
            shown = f"; the value is {first:.10g}" if first != 0 and np.isfinite(first) else ""
            raise InputError(
                f"Column {column!r} has {what} ({describe_rows(frame, rows)}{shown}). {remedy}"
            )


def broadcast_rows(eta: Sequence[Array | float], y: np.ndarray) -> np.ndarray:
    """`y` with its rows broadcast against the predictors."""
    shape = np.broadcast_shapes(y.shape[:-1], *(np.shape(value) for value in eta))
    return np.broadcast_to(y, (*shape, y.shape[-1]))


def with_values(y: np.ndarray, values: Array | float) -> np.ndarray:
    """A copy of a scalar law's `y` with other responses."""
    y = broadcast_rows([values], y).astype(float)
    y[..., 0] = values
    return y


def moments(
    values: np.ndarray, weights: np.ndarray, mean: float | None = None
) -> tuple[float, float]:
    """The weighted mean, unless given, and a standard deviation about it that is never zero."""
    mean = float(weights @ values) if mean is None else mean
    least = 1e-3 * (np.std(values - values[0]) or abs(mean) or 1.0)
    return mean, float(max(np.sqrt(weights @ (values - mean) ** 2), least))


def normalised(weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one: equal ones, if all are zero."""
    total = weights.sum()
    return weights / total if total > 0 else np.full(len(weights), 1 / max(len(weights), 1))


def stack(values: Sequence[Array | float]) -> Any:
    """Arrays broadcast against each other, side by side on a new last axis."""
    xp = namespace(*values)
    return xp.stack(xp.broadcast_arrays(*values), axis=-1)


def inner_share(share: float) -> float:
    """A starting probability, kept from the ends, where its logit's gradient vanishes."""
    return float(np.clip(share, 1e-3, 1 - 1e-3))
