"""The law and the family that stand on a user's NumPyro distribution."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.families.circular import angle_faults, wrap
from numpyro_tpsmooth.families.continuous import zero_faults
from numpyro_tpsmooth.families.counts import count_faults
from numpyro_tpsmooth.families.family import Family, Key, Kind, Setting, show_arguments
from numpyro_tpsmooth.families.law import Eta, Faults, Guess, Law, ScalarLaw, moments, stack
from numpyro_tpsmooth.families.links import Link
from numpyro_tpsmooth.families.quadrature import Support, Table, tabulate
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclass(frozen=True)
class Source:
    """A user's distribution, and what was learnt of it when the family was made."""

    name: str
    distribution: Callable[..., "Distribution"]
    parameters: tuple[str, ...]
    links: tuple[Link, ...]
    support: Support
    excluded: tuple[float, ...]
    """The ends of a continuous support at which the density can be zero or infinite."""
    angular: bool

    def at(self, eta: Sequence[Array | float]) -> "Distribution":
        named = zip(self.parameters, self.links, eta, strict=True)
        return self.distribution(**{name: link.to_natural(value) for name, link, value in named})

    def ask(
        self, what: str, eta: Sequence[Array | float], *arguments: ArrayLike
    ) -> np.ndarray | None:
        """A method's or a property's value, or None if the distribution lacks it."""
        with own_settings():
            try:
                eta = [np.asarray(value, dtype=float) for value in eta]
                return np.asarray(_ask(self, what, eta, *arguments), dtype=float)
            except (NotImplementedError, ImportError):  # some of NumPyro's need TensorFlow's
                return None


@partial(jax.jit, static_argnums=(0, 1))
def _ask(source: Source, what: str, eta: Eta, *arguments: Array) -> Array:
    member = getattr(source.at(eta), what)
    if what == "sample":
        return member(jax.random.key(*arguments))
    return member(*arguments) if arguments else member


@dataclass(frozen=True)
class CustomLaw(ScalarLaw):
    """What the distribution lacks, beside its density, comes from quadrature."""

    source: Source

    @property
    def predictors(self) -> Mapping[str, Link]:
        return dict(zip(self.source.parameters, self.source.links, strict=True))

    @property
    def discrete(self) -> bool:
        return self.source.support.discrete

    @property
    def angular(self) -> bool:
        return self.source.angular

    @property
    def filler(self) -> float:
        support = self.source.support
        if self.discrete:
            return float(np.clip(1.0, support.low, support.high))
        return float(support.from_line(np.zeros(()))[0])

    def faults(self, values: np.ndarray) -> Faults:
        name, support = self.source.name, self.source.support
        if self.angular:
            yield from angle_faults(values)
            return
        if self.discrete:
            yield from count_faults(values if support.low >= 0 else np.abs(values))
        remedy = "Correct them, make them NaN if they are missing, or use another family."
        span = f"{name}'s support, {support.low:g} to {support.high:g}"
        yield (values < support.low) | (values > support.high), f"values outside {span}", remedy
        if 0 in self.source.excluded:
            yield from zero_faults(values, f"{name}()")
        yield np.isin(values, self.source.excluded), f"values on an end of {span}", remedy

    def read(self, frame: pd.DataFrame, *, responses: bool = True) -> tuple[np.ndarray, np.ndarray]:
        y, observed = super().read(frame, responses=responses)
        return wrap(y) if self.angular else y, observed

    def log_prob(self, eta: Eta, y: Array) -> Array:
        return self.source.at([jnp.asarray(value) for value in eta]).log_prob(y[..., 0])

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        support, values = self.source.support, np.floor(y[..., 0]) if self.discrete else y[..., 0]
        before = values < support.low if self.discrete else values <= support.low
        inside = np.where(before | (values >= support.high), self.filler, values)
        at_most = self.source.ask("cdf", eta, inside)
        if at_most is None:
            at_most = self._by_table(Table.cdf, eta, inside)
        return np.where(before, 0.0, np.where(values >= support.high, 1.0, at_most))

    def sample(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> Array:
        rows = [np.broadcast_to(value, y.shape[:-1]) for value in eta]
        draws = self.source.ask("sample", rows, rng.integers(2**32))
        if draws is None:
            return self._by_table(Table.quantile, eta, rng.random(y.shape[:-1]))
        return draws

    def expectation(self, eta: Eta, y: np.ndarray) -> Array:
        mean = self.source.ask("mean", eta)
        if mean is None:
            mean = self._by_table(lambda table, _: self._table_mean(table), eta, np.zeros(()))
        if not np.isfinite(mean).all():
            warn(f"{self.source.name} has no finite mean for {self.name!r}. Use its quantiles.")
        return wrap(mean) if self.angular else mean

    def features(self, y: np.ndarray) -> np.ndarray:
        if self.angular:
            return np.column_stack([np.cos(y[:, 0]), np.sin(y[:, 0])])
        support = self.source.support
        if np.isfinite(support.low) and not np.isfinite(support.high):
            excess = y[:, :1] - support.low
            return np.log(excess + (excess[excess > 0].min() if excess.any() else 1.0))
        return y[:, :1]

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        from scipy.optimize import minimize

        if self.discrete:  # a cluster of zeros alone has its optimum at infinity
            weights = 0.98 * weights + 0.02 / len(y)
        # Quantiles stand in for the rows: they are few, and always have the same shape.
        levels = (np.arange(512) + 0.5) / 512
        values = np.quantile(y[:, 0], levels, weights=weights, method="inverted_cdf")
        mean, sd = moments(y[:, 0], weights)
        links, free = self.links, [i for i in range(len(self.links)) if i not in known]

        def loss(eta: Array) -> float:
            logs: Any = self.source.ask("log_prob", list(eta), values)
            return -logs.mean() if np.isfinite(logs).all() else 1e300

        # Nothing says which parameter is a location, a scale or a rate, so try each as each.
        guesses = np.array([values[256], sd, 1 / sd, (mean / sd) ** 2, abs(mean) / sd**2])
        options = [
            [link.to_link(known[i])] if i in known else [0.0, *_finite(link.to_link(guesses))]
            for i, link in enumerate(links)
        ]
        first = min(map(np.array, itertools.islice(itertools.product(*options), 2000)), key=loss)
        if not free:
            return self.unlink(list(first))
        located = [
            link.name == "identity" and first[i] == values[256] for i, link in enumerate(links)
        ]
        steps = np.diag(np.where(located, sd, 1.0))[free]
        # The ridge holds a parameter whose optimum is at infinity, or on which the data are mute.
        best = minimize(
            lambda move: loss(first + move @ steps) + 1e-4 * (move @ move) ** 2 / (1 + move @ move),
            np.zeros(len(free)),
            method="Nelder-Mead",
            options={"initial_simplex": np.eye(len(free) + 1, len(free)) / 2, "xatol": 0.01},
        )
        return self.unlink(list(first + np.clip(best.x, -12, 12) @ steps))

    def location(self, eta: Eta) -> float:
        mean = self.source.ask("mean", eta)
        if mean is None or not np.isfinite(mean):
            table = self._table(eta)
            mean = self._table_mean(table) if mean is None else mean
            return float(mean if np.isfinite(mean) else table.quantile(np.array(0.5)))
        return float(wrap(mean) if self.angular else mean)

    def spread(self, eta: Eta) -> float | None:
        if self.discrete:
            return None
        return float(np.ptp(self._table(eta).quantile(np.array([0.25, 0.75]))) / 1.349)

    def _table(self, eta: Eta) -> Table:
        log_density: Any = partial(self.source.ask, "log_prob", eta)
        return tabulate(log_density, self.source.support)

    def _table_mean(self, table: Table) -> np.ndarray:
        if self.angular:
            return np.angle(table.mass @ np.exp(1j * table.points))
        return np.asarray(table.mean())

    def _by_table(self, use: Callable[..., Array], eta: Eta, values: np.ndarray) -> np.ndarray:
        """`use(table, values)`, with one table for each distinct set of parameters."""
        parameters = stack(eta)
        distinct, group = np.unique(parameters.reshape(-1, len(eta)), axis=0, return_inverse=True)
        group, values = np.broadcast_arrays(group.reshape(parameters.shape[:-1]), values)
        result, flat = np.empty(values.size), values.ravel()
        for row, members in zip(distinct, _members(group.ravel()), strict=False):
            table = self._table(list(row))
            if not abs(table.area - 1) < 1e-3:
                natural = {name: float(v) for name, v in self.natural(list(row)).items()}
                raise InputError(
                    f"The density of {self.source.name}({show_arguments(natural)}) integrates "
                    f"numerically to {table.area:.4g}, not 1. Check its log_prob and its support, "
                    "or give the distribution cdf, sample and mean of its own."
                )
            result[members] = use(table, flat[members])
        return result.reshape(values.shape)


def _members(group: np.ndarray) -> list[np.ndarray]:
    """The positions of each group's entries."""
    return np.split(np.argsort(group), np.bincount(group).cumsum()[:-1])


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


@dataclass(frozen=True, repr=False)
class CustomFamily(Family):
    """A user's family, with a setting for each of its parameters."""

    source: Source
    values: tuple[Setting, ...]
    options = ("source", "values")

    def __repr__(self) -> str:
        named = zip(self.source.parameters, self.values, strict=True)
        return f"{self.title}({show_arguments({n: v for n, v in named if v is not None})})"

    @property
    def title(self) -> str:
        return self.source.name

    @property
    def kind(self) -> Kind:
        support = self.source.support
        if not support.discrete:
            return "angles" if self.source.angular else "measurements"
        return "counts" if support.low == 0 and support.high > 1 else "whole numbers"

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        return CustomLaw(self.column(key), self.source)

    def written(self, law: Law) -> Sequence[Setting]:
        return self.values
