"""One-step-ahead pseudo-residuals.

They are the forecast pseudo-residuals of Zucchini, MacDonald and Langrock (2016), Hidden Markov
Models for Time Series, chapter 6, randomised for counts as by Dunn and Smyth (1996).
"""

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import scipy

from numpyro_tpsmooth.families.circular import wrap
from numpyro_tpsmooth.families.law import ScalarLaw
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.series import Eta
from numpyro_tpsmooth.results.angles import mean_vector, unwound_cdf
from numpyro_tpsmooth.results.checking.tails import log_density, log_tail
from numpyro_tpsmooth.results.inputs import series_of
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.runtime.arguments import generator
from numpyro_tpsmooth.runtime.types import Seed, Table

_FAR = 1e-9
"""A distribution function's rounding error leaves a smaller tail with too few digits."""


def residuals(
    self: Result, data: Table | None = None, *, seed: Seed = 0, site: str | None = None
) -> pd.DataFrame:
    """Each observation's place in its distribution given the earlier rows, as a normal quantile.

    Under the right model each column is standard normal and has no autocorrelation. A count, or a
    value with a point mass, gets a random place within its own probability. An angle is measured
    round the circle from the point opposite the direction that was expected, so a large residual
    is a turn far from that direction. Each column of a multivariate family has its marginal
    distribution.

    Parameters
    ----------
    data
        A table with the covariates and the observations. The default is the fitted one. Known
        states are used if it has their column.
    seed
        For the random places.
    site
        In a NumPyro model with several hidden chains, the name of the one that is meant.

    Returns
    -------
    DataFrame
        A column for each observed one, with the table's index and row order. It is NaN where the
        observation is missing or lacks the lags that its formula needs, and throughout for
        `Categorical`, whose labels have no order.
    """
    series, rng = series_of(self, data, site), generator(seed)
    emissions, eta = series.observations
    weights = series.predicted_probs(self._coefficients)
    columns: dict[str, np.ndarray] = {}
    for emission in emissions:
        values = _residuals(emission, eta, weights, rng.random(len(series.frame)))
        columns.update(zip(emission.law.columns, series.tracks.restore(values).T, strict=True))
    return pd.DataFrame(columns, series.frame.index)


class _Places(NamedTuple):
    """Of the observations, as (states, rows, columns)."""

    less_than: np.ndarray
    at_most: np.ndarray
    turn: np.ndarray | None = None
    """For angles, each row's distance from the cut."""


def _residuals(
    emission: Emission, eta: Eta, weights: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    law = emission.law
    values = emission.y[:, : len(law.columns)]
    if not law.ordered:
        return np.full(values.shape, np.nan)
    places = _angle_places(emission, eta, weights) if law.angular else _places(emission, eta)
    within = places.less_than + uniform[:, None] * (places.at_most - places.less_than)
    level = np.einsum("jt,jtk->tk", weights, within)
    level[~emission.observed[:, None] | np.isnan(values)] = np.nan
    result = scipy.special.ndtri(level)
    for sign, far in ((-1, level < _FAR), (1, level > 1 - _FAR)):
        for column in np.flatnonzero(far.any(axis=0)):
            rows = np.flatnonzero(far[:, column])
            tails = _far_tails(emission, eta, places, uniform, rows, int(column), sign)
            mixed = scipy.special.logsumexp(tails, b=weights[:, rows], axis=0)
            result[rows, column] = -sign * scipy.special.ndtri_exp(mixed)
    return result


def _places(emission: Emission, eta: Eta) -> _Places:
    law, y = emission.law, emission.y
    by_state = [emission.arguments(eta, state) for state in range(len(emission.sources))]
    if isinstance(law, ScalarLaw) and not law.discrete and not law.atoms:
        at_most = np.stack([law.cdf(one, y) for one in by_state])[..., None]
        return _Places(at_most, at_most)
    less_than, at_most = np.stack([law.cdf_limits(one, y) for one in by_state], axis=1)
    return _Places(less_than, at_most)


def _angle_places(emission: Emission, eta: Eta, weights: np.ndarray) -> _Places:
    """The cut lies opposite the mean of the state with the longest weighted mean vector."""
    law, rows = cast(ScalarLaw, emission.law), np.arange(len(emission.y))
    by_state = [emission.arguments(eta, state) for state in range(len(emission.sources))]
    vectors = np.stack(np.broadcast_arrays(*(mean_vector(law, one) for one in by_state)))
    leader = (weights * np.abs(vectors)).argmax(axis=0)
    cuts = np.angle(vectors) - np.pi

    def chosen(by_leader: np.ndarray) -> np.ndarray:
        return np.broadcast_to(by_leader, weights.shape)[leader, rows]

    cut = chosen(cuts)
    turn = np.pi + wrap(emission.y[:, 0] - cut - np.pi)
    arcs = [unwound_cdf(law, e, cut + turn) - chosen(unwound_cdf(law, e, cuts)) for e in by_state]
    at_most = np.clip(arcs, 0, 1)[..., None]
    # An angle on the cut itself has no tail beyond it, and would have an infinite residual.
    return _Places(at_most, at_most, np.clip(turn, 1e-6, 2 * np.pi - 1e-6))


def _far_tails(
    emission: Emission,
    eta: Eta,
    places: _Places,
    uniform: np.ndarray,
    rows: np.ndarray,
    column: int,
    sign: int,
) -> np.ndarray:
    """In each state, the log of the probability beyond the place of some rows' observations."""
    law, y = emission.law, emission.y[rows, column]
    beyond = places.less_than[:, rows, column] if sign < 0 else 1 - places.at_most[:, rows, column]
    tails = np.log(np.maximum(beyond, _FAR))
    own_share = np.log(uniform[rows] if sign < 0 else 1 - uniform[rows])
    has_mass = np.isin(y, law.atoms) | law.discrete
    for state, far in enumerate(beyond < _FAR):
        turn = None if places.turn is None else places.turn[rows[far]]
        reach = turn if turn is None or sign < 0 else 2 * np.pi - turn
        tails[state, far] = log_tail(emission, eta, state, column, rows[far], sign, reach)
        if has_mass.any():
            mass = log_density(emission, eta, state, column, rows)(y[:, None])[:, 0]
            tails[state] = np.logaddexp(tails[state], np.where(has_mass, own_share + mass, -np.inf))
    return tails
