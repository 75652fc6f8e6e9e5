"""Starts for an angle's mean that turns with its covariates.

Such a regression has an optimum for each way of unwrapping the angles, and Newton's method finds
only the nearest. The slope comes from a periodogram, and a curve from local circular means.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from numpyro_tpsmooth.families.circular import wrap
from numpyro_tpsmooth.fitting.pilot.groups import rows_by_level

_BINS = 256
_LOCAL_ROWS = 25
"""About how many rows make a local mean."""


def unwrapped(
    angles: np.ndarray,
    weights: np.ndarray,
    covariates: Sequence[np.ndarray],
    groups: Sequence[np.ndarray],
) -> np.ndarray:
    """The angles, each moved by whole turns to lie nearest an additive trend in the covariates."""
    arrows = weights * np.exp(1j * angles)
    trend = _trend(arrows, covariates)
    for levels in groups:
        for rows in rows_by_level(levels):
            trend[rows] += _trend(
                arrows[rows] * np.exp(-1j * trend[rows]), [x[rows] for x in covariates]
            )
    return trend + wrap(angles - trend)


def strengths(turns: np.ndarray, weights: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Of a biased walk toward `angles`, (angles, rows), from a regression of the unit vectors.

    Newton's method can stall on its way from zero: near a strength of one, some rows' biases
    cancel their persistence, and their mean direction swings round.
    """
    arrows, targets = np.exp(1j * turns), np.exp(1j * np.vstack([np.zeros(len(turns)), angles]))
    weighted = targets.conj() * weights
    ahead, *biases = np.linalg.lstsq((weighted @ targets.T).real, (weighted @ arrows).real)[0]
    # Unit vectors have lost their lengths, which leaves the scale to be found.
    trials = np.outer([0.15, 0.25, 0.4, 0.6, 1, 1.5, 2], biases) / max(ahead, 0.02)
    return trials[np.argmax(np.cos(turns - np.angle(1 + trials @ targets[1:])) @ weights)]


def _trend(arrows: np.ndarray, covariates: Sequence[np.ndarray]) -> np.ndarray:
    """Its mean lies within half a turn of zero, so that like states and groups come out alike."""
    trend = np.zeros(len(arrows))
    for find, x in product((_line, _curve), covariates):
        trend += find(arrows * np.exp(-1j * trend), x)
    trend -= trend.mean()
    return trend + np.angle(arrows @ np.exp(-1j * trend))


def _line(arrows: np.ndarray, x: np.ndarray) -> np.ndarray:
    place = (x - x.min()) / (np.ptp(x) or 1.0) * (_BINS - 1)
    power = np.abs(np.fft.fft(_sums(arrows, np.round(place).astype(int), _BINS), 8 * _BINS))
    turns = np.fft.fftfreq(8 * _BINS)
    # Where x has few values, many slopes are aliases. The gentlest is meant.
    best = np.argmax(power * (1 - 0.2 * np.sqrt(np.abs(turns))))
    clear = power[best] > 3.5 * np.linalg.norm(arrows)
    return 2 * np.pi * turns[best] * place * clear


def _curve(arrows: np.ndarray, x: np.ndarray) -> np.ndarray:
    count = int(np.clip(np.abs(arrows).sum() / _LOCAL_ROWS, 1, 40))
    edges = np.unique(np.quantile(x, np.linspace(0, 1, count + 1)))
    if len(edges) < 3:
        return np.zeros(len(x))
    means = np.unwrap(np.angle(_sums(arrows, np.searchsorted(edges[1:-1], x), len(edges) - 1)))
    curve = np.interp(x, (edges[1:] + edges[:-1]) / 2, means)
    gain = np.abs(arrows @ np.exp(-1j * curve)) - np.abs(arrows.sum())
    return curve * (gain > np.sqrt(count) * np.linalg.norm(arrows))


def _sums(arrows: np.ndarray, bins: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(bins, arrows.real, count) + 1j * np.bincount(bins, arrows.imag, count)
