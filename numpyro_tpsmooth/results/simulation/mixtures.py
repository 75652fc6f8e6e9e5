"""A forecast's law: in each row, a mixture over the states and the draws of the parameters."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from numpyro_tpsmooth.families.law import Law, ScalarLaw, VectorLaw
from numpyro_tpsmooth.results.angles import mean_vector, unwound_cdf
from numpyro_tpsmooth.runtime.arrays import Array

Cdf = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From values, and the row of each, to probabilities."""


class Mixture(NamedTuple):
    """Each array has (rows, components) as its first axes."""

    law: Law
    eta: list[np.ndarray]
    y: np.ndarray
    weights: np.ndarray

    def describe(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        """Each column's mean and interval, or each label's probability."""
        law = self.law
        if not law.ordered:
            return {f"{law.name}.{k}": self._mix(v) for k, v in law.natural(self.eta).items()}
        result: dict[str, np.ndarray] = {}
        for index, name in enumerate(law.columns):
            values = self._arc(levels) if law.angular else self._interval(index, levels)
            keys = (f"{name}.{key}" for key in ("mean", "lower", "upper"))
            result.update(zip(keys, values, strict=True))
        return result

    def _interval(self, index: int, levels: np.ndarray) -> list[np.ndarray]:
        law = cast(ScalarLaw | VectorLaw, self.law)

        def cdf(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
            y = self.y[rows]
            y[..., : len(law.columns)] = values[:, None, None]
            at_most = law.cdf([values[rows] for values in self.eta], y)
            return self._mix(at_most if isinstance(law, ScalarLaw) else at_most[..., index], rows)

        means = law.mean(self.eta, self.y)[..., index]
        centre = np.median(np.nan_to_num(means, posinf=0, neginf=0), axis=1)
        ends = [_quantiles(law, cdf, centre, level) for level in levels]
        # Such as a binomial count whose trials aren't given.
        unknown = np.isnan(law.to_columns(self.y)[law.columns[index]]).any(axis=1)
        return [np.where(unknown, np.nan, values) for values in (self._mix(means), *ends)]

    def _arc(self, levels: np.ndarray) -> list[np.ndarray]:
        """The tails meet opposite the mean direction."""
        law = cast(ScalarLaw, self.law)
        mean = np.angle(self._mix(mean_vector(law, self.eta)))

        def unwound(angles: np.ndarray, rows: np.ndarray) -> np.ndarray:
            eta = [values[rows] for values in self.eta]
            return self._mix(unwound_cdf(law, eta, angles[:, None]), rows)

        at_cut = unwound(mean - np.pi, np.arange(len(mean)))

        def cdf(angles: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return unwound(angles, rows) - at_cut[rows]

        return [mean, *(_quantiles(law, cdf, mean, level) for level in levels)]

    def _mix(self, values: Array, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        weights = self.weights[rows]
        return (weights * np.where(weights > 0, values, 0)).sum(axis=1)


def _quantiles(law: Law, cdf: Cdf, centre: np.ndarray, level: float) -> np.ndarray:
    """In each row, the least value at which the distribution function reaches the level."""
    from scipy.optimize.elementwise import bracket_root, find_root

    def excess(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        gaps = cdf(values.ravel(), rows.ravel().astype(int)).reshape(values.shape) - level
        return np.where(gaps == 0, 1e-17, gaps)  # a flat stretch must not pass for the root

    rows, width = np.arange(len(centre)), np.where(centre == 0, 1.0, np.abs(centre) / 2)
    bracket = bracket_root(excess, centre - width, centre + width, args=(rows,), factor=4).bracket
    least = 0.25 if law.discrete else 1e-13 * width.min()
    tolerances = {"xatol": least, "xrtol": 1e-11}
    low, high = find_root(excess, bracket, args=(rows,), tolerances=tolerances).bracket
    for atom in law.atoms:
        high = np.where((low <= atom) & (atom <= high), atom, high)
    return np.floor(high) if law.discrete else high
