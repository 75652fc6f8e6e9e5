"""Optima that are no answer: a collapsed state, an empty one, and two that coincide."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.families.circular import BiasedLaw
from numpyro_tpsmooth.fitting.ties import alike_states
from numpyro_tpsmooth.likelihood.gradient import SeriesEvaluation
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.series import Series

_SPIKE = 4.0
"""A density this many times the inverse of the gap to the next value is a spike: for a normal law,
a standard deviation of a tenth of that gap."""
_CANCELLED, _NEARLY_CANCELLED = 1e9, 1e3
"""The squares of the rates at which a biased walk's mean direction changes with its strengths."""


class Collapse(NamedTuple):
    column: str
    state: int
    rows: np.ndarray
    values: np.ndarray


def collapses(series: Series, evaluation: SeriesEvaluation) -> list[str]:
    labels = series.layout.model.states
    return [
        _collapse(x.column, labels[x.state], x.values) for x in find_collapses(series, evaluation)
    ] + [
        f"{where}, so that its mean direction is undefined, and the likelihood has no derivative. "
        "Try other starting values, or fewer terms in the strengths."
        for where, information in _cancelling(series, evaluation)
        if information.max() > _CANCELLED
    ]


def near_cancellations(series: Series, evaluation: SeriesEvaluation) -> list[str]:
    return [
        f"The fit is near a singular point: {where}, or nearly so. That row holds most of the "
        "information on the strengths, whose intervals may be much too narrow. Take them from "
        "sample()."
        for where, information in _cancelling(series, evaluation)
        if information.max() > max(0.9 * information.sum(), _NEARLY_CANCELLED)
    ]


def _cancelling(series: Series, evaluation: SeriesEvaluation) -> Iterator[tuple[str, np.ndarray]]:
    """For each state of a biased walk, each row's squared change in mean with the strengths."""
    for emission in series.emissions:
        if not isinstance(law := emission.law, BiasedLaw):
            continue
        for j, label in enumerate(series.layout.model.states):
            eta = emission.arguments(evaluation.eta, j)
            left, ahead = law.heading(eta)
            turning = sum((np.sin(z) * ahead - np.cos(z) * left) ** 2 for z in eta[3::2])
            weights = evaluation.posterior.smoothed_probs[j] * emission.observed
            where = f"in one row of state {label!r}, the biases of {law.name!r} cancel persistence"
            yield where, np.asarray(weights * turning / (left**2 + ahead**2 + 1e-60) ** 2)


def find_collapses(series: Series, evaluation: SeriesEvaluation) -> Iterator[Collapse]:
    """Where a state's density has narrowed onto single values, and the likelihood has no bound."""
    for emission, joint in zip(series.emissions, evaluation.log_probs, strict=True):
        columns = () if emission.law.discrete else emission.law.columns
        for column, name in enumerate(columns):
            values = emission.y[:, column]
            used = emission.observed & ~np.isnan(values) & ~np.isin(values, emission.law.atoms)
            if not used.any():
                continue
            logs = (
                joint
                if len(columns) == 1
                else _marginal(emission, column).log_probs(evaluation.eta)
            )
            spikes = _spikes(np.asarray(logs).compress(used, axis=1), values[used])
            for j in np.flatnonzero(spikes.any(axis=1)):
                weights = evaluation.posterior.smoothed_probs[j, used]
                # A law's first parameter is its location. With the rest fixed, it can't narrow.
                free = {source for source in emission.sources[j][1:] if isinstance(source, str)}
                # With covariates, it can narrow in a few rows and stay wide in the others.
                least = 0.5 if free & emission.varying else max(weights.sum() / 2, 0.5)
                if free and weights @ spikes[j] > least:
                    held = spikes[j] & (weights >= weights[spikes[j]].max() / 2)
                    yield Collapse(name, int(j), np.flatnonzero(used)[held], values[used][held])


def _marginal(emission: Emission, column: int) -> Emission:
    own = np.arange(len(emission.law.columns)) == column
    return replace(emission, y=np.where(own, emission.y, np.nan))


def _spikes(logs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By each value's distance from the nearest other, or the usual such distance if less."""
    gaps = np.diff(ordered := np.sort(values))
    distinct, gaps = np.append(ordered[0], ordered[1:][gaps > 0]), gaps[gaps > 0]
    usual = np.median(gaps) if len(gaps) else abs(distinct[0]) or 1.0
    spikes = logs > np.log(_SPIKE / usual)
    # Only these few need their own distance.
    rows = np.flatnonzero(spikes.any(axis=0))
    place, gaps = np.searchsorted(distinct, values[rows]), np.r_[np.inf, gaps, np.inf]
    spikes[:, rows] &= logs[:, rows] > np.log(_SPIKE) - np.log(
        np.minimum(gaps[place], gaps[place + 1])
    )
    return spikes


def _collapse(name: str, label: object, held: np.ndarray) -> str:
    start = f"the spread of {name!r} in state {label!r} has collapsed on"
    if np.ptp(held):
        return (
            f"{start} {len(held)} rows that it fits exactly. Fix that spread, or use fewer terms."
        )
    rows = "one row holds" if len(held) == 1 else f"{len(held)} rows hold"
    return (
        f"{start} the value {held[0]:g}, which {rows}. If that is a code or a detection limit, "
        "make it missing or give it a point mass (tps.ZeroInflated); otherwise fix that spread, "
        "or use fewer states."
    )


def redundancies(series: Series, evaluation: SeriesEvaluation) -> list[str]:
    labels, smoothed = series.layout.model.states, evaluation.posterior.smoothed_probs
    rows = smoothed.sum(axis=1)
    empty = (rows < 1.5) & (series.states > 1)
    messages = [
        f"State {labels[j]!r} is empty: it is expected to hold {rows[j]:.2g} rows, so its "
        "parameters mean nothing. Use fewer states, or try other starting values."
        for j in np.flatnonzero(empty)
    ]
    log_probs = sum(evaluation.log_probs)
    observed = np.any([emission.observed for emission in series.emissions], axis=0)
    alike = alike_states(series, series.emissions)
    # Nothing is observed in a state such as death, whose distribution is only a placeholder.
    seen = (smoothed * observed).sum(axis=1) > 0.5
    for i, j in combinations(np.flatnonzero(~empty & seen), 2):
        if alike[i] == alike[j]:
            continue
        weights = (smoothed[i] + smoothed[j]) * observed
        with np.errstate(invalid="ignore"):
            difference = np.nan_to_num(np.abs(log_probs[i] - log_probs[j]), posinf=1e3)  # type: ignore[index]
        # With rare events, a small difference in most rows can add up to clear evidence.
        if weights @ difference < 0.02 * weights.sum() and weights @ difference**2 < 4:
            messages.append(
                f"States {labels[i]!r} and {labels[j]!r} coincide: they have the same observation "
                "distribution, so the data can't tell which is which. Use fewer states, or try "
                "other starting values."
            )
    return messages
