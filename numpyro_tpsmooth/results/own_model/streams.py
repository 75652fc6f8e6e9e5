"""A `HiddenMarkov`'s observations, with what residuals and densities ask of a built-in family.

A NumPyro distribution can't be indexed. So its two "predictors" are the row and the state, and it
is evaluated in all of them, of which the ones asked for are kept.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families import Law
from numpyro_tpsmooth.families.law import Eta
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.layout import Source
from numpyro_tpsmooth.primitives.streams import Stream
from numpyro_tpsmooth.results.own_model.runs import compiled
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings


def emissions_of(
    streams: Sequence[Stream], names: Sequence[str], states: int
) -> tuple[list[Emission], dict[str, np.ndarray]]:
    """One for each column."""
    emissions: list[Emission] = []
    eta = {"row": np.arange(len(streams[0].values), dtype=float)}
    for stream in streams:
        for column, y in enumerate(np.asarray(stream.values).reshape(len(stream.values), -1).T):
            law = StreamLaw((names[len(emissions)],), _marginal(stream.distribution, column))
            observed = ~np.isnan(y)
            filled = np.where(observed, y, y[observed.argmax()])[:, None]
            sources: list[tuple[Source, ...]] = [(0.0, float(j)) for j in range(states)]
            for j in range(states * (law.rows > 1)):
                # A first predictor only puts the rows in order, as a built-in family's mean would.
                name = f"{len(emissions)}[{j}]"
                eta[name] = law.log_prob([eta["row"], np.array(j)], filled.max(keepdims=True))
                sources[j] = name, "row", float(j)
            emissions.append(
                _StreamEmission(cast(Law, law), tuple(sources), filled, observed, frozenset())
            )
    return emissions, eta


def column_means(distribution: dist.Distribution) -> list[list[Array]]:
    """For each column, its entries of `HiddenSeries.state_means`."""
    if isinstance(distribution, dist.ExpandedDistribution):
        distribution = distribution.base_dist
    plain = distribution.base_dist if isinstance(distribution, dist.Independent) else distribution
    if isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits):
        return [[column for (column,) in _by_column(jnp.array(distribution.probs, ndmin=3))]]
    try:
        if isinstance(plain, dist.VonMises):
            means = (1 - plain.variance) * jnp.exp(1j * plain.loc)
        elif plain.support is constraints.circular:
            raise NotImplementedError
        else:
            means = distribution.mean
    except NotImplementedError:
        raise InputError(
            f"NumPyro gives no mean of a {type(distribution).__name__}. Name the states' means in "
            "a numpyro.deterministic, and predict that."
        ) from None
    shape = (1, 1, *distribution.batch_shape)[-2:] + distribution.event_shape
    return _by_column(jnp.broadcast_to(means, shape))


def _by_column(values: Array) -> list[list[Array]]:
    """From (rows, states, ...)."""
    return [[x] for x in values.reshape(*values.shape[:2], -1).T]


@dataclass(frozen=True, eq=False)
class StreamLaw:
    columns: tuple[str]
    distribution: dist.Distribution
    atoms = ()

    @property
    def rows(self) -> int:
        return (1, 1, *self.distribution.batch_shape)[-2]

    @cached_property
    def discrete(self) -> bool:
        with own_settings():
            return bool(self.distribution.support.is_discrete)

    @cached_property
    def angular(self) -> bool:
        with own_settings():
            return self.distribution.support is constraints.circular

    @property
    def ordered(self) -> bool:
        plain = getattr(self.distribution, "base_dist", self.distribution)
        return not isinstance(plain, dist.CategoricalProbs | dist.CategoricalLogits)

    def to_columns(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {self.columns[0]: y[..., 0].astype(int)}

    def log_prob(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return self._evaluate(_log_prob, eta, y)[0]

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return self._evaluate(_cdf_limits, eta, y)[1]

    def cdf_limits(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return self._evaluate(_cdf_limits, eta, y)[..., None]

    def _evaluate(self, function: Callable[..., np.ndarray], eta: Eta, y: np.ndarray) -> np.ndarray:
        broadcast = np.broadcast_arrays(*eta[-2:], y[..., 0])
        row, state, values = (x.ravel() for x in broadcast)
        if self.rows == 1:
            turn, row = np.divmod(np.arange(len(values)), _BATCH)
        else:
            # A row that is asked for several times takes as many turns.
            turn = pd.Series(row).groupby(row).cumcount().to_numpy()
        result = np.empty((2, len(values)))
        for asked in pd.Series(turn).groupby(turn).indices.values():
            at, every = row[asked].astype(int), np.zeros(_BATCH if self.rows == 1 else self.rows)
            every[at] = values[asked]
            found = function(self.distribution, every)
            result[:, asked] = found[:, state[asked].astype(int) % found.shape[1], at]
        return result.reshape(2, *broadcast[0].shape)


class _StreamEmission(Emission):
    def log_probs(self, eta: Mapping[str, Array]) -> np.ndarray:
        logs = [self.law.log_prob(self.arguments(eta, j), self.y) for j in range(len(self.sources))]
        return np.where(self.observed, logs, 0.0)


_BATCH = 2048


def _marginal(distribution: dist.Distribution, column: int) -> dist.Distribution:
    """Any other multivariate distribution is refused where its distribution function is needed."""
    if not isinstance(distribution, dist.MultivariateNormal):
        return distribution
    with own_settings():
        sd = jnp.linalg.norm(distribution.scale_tril[..., column, :], axis=-1)
        return dist.Normal(distribution.loc[..., column], sd)


def _inside(distribution: dist.Distribution, values: Array) -> Array:
    """(states, rows). An angle is inside wherever it is measured from."""
    anywhere = distribution.support is constraints.circular or distribution.event_shape
    return jnp.isfinite(values)[None] & (
        True if anywhere else distribution.support(values[:, None]).T
    )


@compiled
def _log_prob(distribution: dist.Distribution, values: Array) -> Array:
    return jnp.where(
        _inside(distribution, values), Stream(distribution, values).log_probs(), -jnp.inf
    )[None]


@compiled
def _cdf_limits(distribution: dist.Distribution, values: Array) -> Array:
    """For any real values, which NumPyro's own `cdf` doesn't take."""
    support: Any = distribution.support
    whole = jnp.floor(values) if support.is_discrete else values
    lower, upper = Stream(distribution, whole).cdf_limits()
    both = jnp.stack([jnp.where(whole == values, lower, upper), upper])
    past = whole[:, None] > getattr(support, "lower_bound", 0)
    return jnp.where(_inside(distribution, whole), both, past.T)
