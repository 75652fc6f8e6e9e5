"""The multivariate normal distribution.

Its correlations are built from partial ones, each pair's given all columns before the first of the
two. Any values of those between -1 and 1 make a valid matrix, so each can have its own predictor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import add, mul
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.family import Family, Key, Keyed, Setting, VectorFamily, by_state
from numpyro_tpsmooth.families.law import (
    Eta,
    Guess,
    Law,
    VectorLaw,
    broadcast_rows,
    read_numbers,
    stack,
)
from numpyro_tpsmooth.families.links import ATANH, IDENTITY, LOG, Link
from numpyro_tpsmooth.families.special import HALF_LOG_2PI
from numpyro_tpsmooth.runtime.arrays import Array, namespace


class MultivariateNormalLaw(VectorLaw):
    """The predictors are the means, the log standard deviations and the partial correlations."""

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(self.size), 2))

    @property
    def predictors(self) -> Mapping[str, Link]:
        names = [str(name) for name in self.columns]
        result = {f"mean[{name}]": IDENTITY for name in names}
        result |= {f"sd[{name}]": LOG for name in names}
        for first, second in self.pairs:
            given = "|" + ",".join(names[:first]) if first else ""
            result[f"corr[{names[first]},{names[second]}{given}]"] = ATANH
        return result

    def columns_using(self, parameter: str) -> tuple[str, ...]:
        index = self.parameters.index(parameter)
        return (self.columns[index % self.size],) if index < 2 * self.size else self.columns

    def natural(self, eta: Eta) -> dict[str, Array]:
        result, root = dict(list(super().natural(eta).items())[: 2 * self.size]), self._root(eta)
        for first, second in self.pairs:
            name = f"corr[{self.columns[first]},{self.columns[second]}]"
            result[name] = _dot(root[first], root[second])
        return result

    def log_prob(self, eta: Eta, y: Array) -> Array:
        seen, root = ~jnp.isnan(y), self._root(eta)
        y, log_sds = jnp.where(seen, y, 0.0), eta[self.size : 2 * self.size]
        errors = [(y[..., i] - eta[i]) * jnp.exp(-log_sds[i]) for i in range(self.size)]
        # Each column given the earlier ones that were seen. Gram-Schmidt on the root's rows does
        # the conditioning without forming 1 - corr**2, which would lose its digits near 1.
        result: Array | float = 0.0
        for i in range(self.size):
            variance = _dot(root[i], root[i]) if i else 1.0
            term = (errors[i] ** 2 / variance + jnp.log(variance)) / 2 + log_sds[i] + HALF_LOG_2PI
            result = result - jnp.where(seen[..., i], term, 0.0)
            for j in range(i + 1, self.size):
                slope = jnp.where(seen[..., i], _dot(root[i], root[j]) / variance, 0.0)
                errors[j] = errors[j] - slope * errors[i]
                root[j][: i + 1] = [root[j][k] - slope * root[i][k] for k in range(i + 1)]
        return jnp.asarray(result)

    def cdf(self, eta: Eta, y: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr((y - self.expectation(eta)) / self._sds(eta))

    def draw(self, eta: Eta, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = list(rng.standard_normal((self.size, *broadcast_rows(eta, y).shape[:-1])))
        errors = stack([_dot(row, noise) for row in self._root(eta)])
        return self.expectation(eta) + self._sds(eta) * errors

    def expectation(self, eta: Eta) -> np.ndarray:
        return stack(eta[: self.size])

    def estimate(self, y: np.ndarray, weights: np.ndarray, known: Mapping[int, float]) -> Guess:
        means, sds = self.moments(y, weights, known)
        errors = np.nan_to_num((y - means) / sds)
        # The ridge keeps the matrix regular with few rows, or with columns that are collinear.
        root = np.linalg.cholesky((errors.T * weights) @ errors + 1e-3 * np.eye(self.size))
        partial = [root[j, i] / np.linalg.norm(root[j, i:]) for i, j in self.pairs]
        return [*means, *sds, *partial]

    def spread(self, eta: Eta) -> float:
        return float(np.exp(eta[self.size]))

    def _sds(self, eta: Eta) -> np.ndarray:
        return np.exp(stack(eta[self.size : 2 * self.size]))

    def _root(self, eta: Eta) -> list[list[Array]]:
        """The rows of the correlation matrix's Cholesky factor, up to the diagonal."""
        xp = namespace(*eta)
        rows: list[list[Any]] = [[1.0] for _ in self.columns]
        for (_, second), value in zip(self.pairs, eta[2 * self.size :], strict=True):
            left = rows[second].pop()
            rows[second] += [left * xp.tanh(value), left / xp.cosh(value)]
        return rows


def _dot(first: Sequence[Array], second: Sequence[Array]) -> Array:
    return reduce(add, map(mul, first, second))


@dataclass(frozen=True, repr=False)
class MultivariateNormal(VectorFamily):
    """The normal distribution of several columns that are correlated within a state.

    Its key is a tuple of column names. A row with some columns missing counts with the marginal
    distribution of the others.

    Parameters
    ----------
    mean, sd : None, number, formula, a list of these by state, or a dict of those by column
        Each column's mean (identity link) and standard deviation (log link).
    corr : None, number, formula, or a list of these by state
        The correlations (atanh link). A number fixes them all. With three or more columns a
        formula acts on partial correlations, each pair's given the columns before its first.
    """

    mean: Setting | Mapping[str, Setting] | Keyed = None
    sd: Setting | Mapping[str, Setting] | Keyed = None
    corr: Setting = None

    def tidy(self, name: str, value: Any) -> Any:
        return Family.tidy(self, name, value) if name == "corr" else super().tidy(name, value)

    def bind(self, key: Key, frame: pd.DataFrame) -> Law:
        law = MultivariateNormalLaw(self.columns(key, most=8))
        # With every correlation fixed, the likelihood has a maximum all the same.
        if not all(isinstance(entry, float) for entry in by_state(self.corr)):
            _check_not_collinear(law.columns, read_numbers(frame, law.columns, True))
        return law

    def written(self, law: Law) -> Sequence[Setting]:
        size = len(law.columns)

        def partial(corr: Any, given: int) -> Any:
            if isinstance(corr, tuple):
                return tuple(partial(entry, given) for entry in corr)
            if not isinstance(corr, float):
                return corr
            if not -1 / (size - 1) < corr < 1:
                raise InputError(
                    f"{law.name}.corr is fixed at {corr:g}, but a correlation common to {size} "
                    f"columns must be strictly between {-1 / (size - 1):.3g} and 1. Fix it inside "
                    "that range, or leave it free."
                )
            return corr / (1 + given * corr)

        corr = [partial(self.corr, first) for first, _ in combinations(range(size), 2)]
        return [*self.by_column("mean", law), *self.by_column("sd", law), *corr]


def _check_not_collinear(names: Sequence[str], values: np.ndarray) -> None:
    """Smallest sets first, each in the rows that have all of its columns."""
    seen = ~np.isnan(values.T)
    for size in range(2, len(names) + 1):
        for chosen in map(list, combinations(range(len(names)), size)):
            rows = np.flatnonzero(seen[chosen].all(axis=0))
            # Most sets are cleared by a few of the rows.
            some = rows[:: len(rows) // 500 + 1]
            if len(rows) > size + 2 and all(_collinear(values[r][:, chosen]) for r in (some, rows)):
                *others, last = (names[k] for k in chosen)
                raise InputError(
                    f"Column {last!r} is a linear function of {' and '.join(map(repr, others))}, "
                    "as a change of units or a total is. Their covariance matrix is singular, so "
                    f"MultivariateNormal has no density for them. Leave {last!r} out: it adds "
                    "nothing."
                )


def _collinear(values: np.ndarray) -> bool:
    """To the rounding error of 32-bit numbers. A constant column is a fault of another kind."""
    if not np.ptp(values, axis=0).all():
        return False
    centred = values - values.mean(axis=0)
    singular = np.linalg.svd(centred / np.abs(centred).max(axis=0), compute_uv=False)
    return bool(singular[-1] < 1e-6 * singular[0])
