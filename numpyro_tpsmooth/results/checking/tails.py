"""Tail probabilities too small for a distribution function, as sums of the density in logs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from numpyro_tpsmooth.families.law import ScalarLaw
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.series import Eta

LogDensity = Callable[[np.ndarray], np.ndarray]
"""From values of shape (rows, points) to each row's log density there."""

_BATCH = 256
_COUNTS = np.unique(np.rint(np.exp(np.arange(0, 23, 0.01))))
"""Every distance up to a hundred, and then steps of one per cent."""


def log_tail(
    emission: Emission,
    eta: Eta,
    state: int,
    column: int,
    rows: np.ndarray,
    sign: int,
    reach: np.ndarray | None = None,
) -> np.ndarray:
    """log P(Y > y) at some rows, or log P(Y < y) for a negative sign.

    `reach` is the distance at which each row's tail ends, if not at the end of the support.
    """
    law, result = emission.law, np.empty(len(rows))
    for start in range(0, len(rows), _BATCH):
        batch = slice(start, start + _BATCH)
        density = log_density(emission, eta, state, column, rows[batch])
        y = emission.y[rows[batch], column, None]

        def beyond(distance: np.ndarray, y: np.ndarray = y, f: LogDensity = density) -> np.ndarray:
            return f(y + sign * distance)

        with np.errstate(all="ignore"):
            if law.discrete:
                terms = [beyond(_COUNTS) + np.log(np.gradient(_COUNTS))]
            else:
                end = _end_of_support(beyond, len(y)) if reach is None else reach[batch, None]
                terms = [_integral_terms(beyond, end)]
            for atom in law.atoms:
                terms.append(np.where(sign * (atom - y) > 0, density(0 * y + atom), -np.inf))
            result[batch] = scipy.special.logsumexp(np.hstack(terms), axis=1)
    return result


def log_density(
    emission: Emission, eta: Eta, state: int, column: int, rows: np.ndarray
) -> LogDensity:
    """One column's marginal law in one state, with minus infinity outside its support."""
    law = emission.law

    def evaluate(values: np.ndarray) -> np.ndarray:
        each, flat = np.repeat(rows, values.shape[1]), values.ravel()
        y = emission.y[each]
        y[:, : len(law.columns)] = np.nan
        y[:, column] = flat
        inside = np.isfinite(flat)
        if isinstance(law, ScalarLaw) and not law.angular:
            for outside, _, _ in law.faults(flat):
                inside &= ~outside
            if y.shape[1] > 1:  # a binomial law's trials
                inside &= flat <= y[:, 1]
        # The emission's own code is compiled already.
        one = replace(emission, sources=(emission.sources[state],), y=y, observed=inside)
        own = {k: eta[k] if len(eta[k]) == 1 else eta[k][each] for k in emission.labels(state)}
        logs = one.log_probs(own)[0]
        return np.where(inside & (logs < np.inf), logs, -np.inf).reshape(values.shape)

    return evaluate


def _end_of_support(beyond: LogDensity, rows: int) -> np.ndarray:
    """On ever finer grids in the log of the distance."""
    low, width, parts = np.full((rows, 1), -700.0), 1400.0, 32
    for _ in range(10):
        width /= parts
        inside = beyond(np.exp(low + width * np.arange(1, parts))) > -np.inf
        low += width * inside.cumprod(axis=1).sum(axis=1, keepdims=True)
    return np.exp(low)


def _integral_terms(beyond: LogDensity, end: np.ndarray) -> np.ndarray:
    """The trapezoid rule in the logit of distance / end, where it converges very fast."""

    def integrand(t: np.ndarray) -> np.ndarray:
        log_distance = np.log(end) + scipy.special.log_expit(t)
        return beyond(np.exp(log_distance)) + log_distance + scipy.special.log_expit(-t)

    coarse = np.arange(-1400.0, 20.0, 4.0)
    peak = coarse[integrand(coarse).argmax(axis=1), None]
    step = 0.25
    return integrand(peak + np.arange(-30.0, 30.0, step)) + np.log(step)
