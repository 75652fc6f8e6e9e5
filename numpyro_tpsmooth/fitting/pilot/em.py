"""The EM algorithm on a pilot model: a homogeneous chain, and the user's observation model.

See Zucchini, MacDonald and Langrock (2016), chapter 4.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.fitting.pilot.complete_data import CompleteData, Regressions
from numpyro_tpsmooth.fitting.ties import alike_states, within_ties
from numpyro_tpsmooth.likelihood.gradient import SeriesEvaluation, evaluate_series
from numpyro_tpsmooth.markov.forward_backward import Chain, forward_backward
from numpyro_tpsmooth.model.series import Series

_SWITCHING = 0.1
_SHUT = 15.0
"""An offset this far from the others switches a transition off, or forces it."""


class Iterate(NamedTuple):
    regressions: Regressions
    evaluation: SeriesEvaluation
    value: float
    """Near `reml`, up to a constant."""

    @property
    def smoothed_probs(self) -> np.ndarray:
        return self.evaluation.posterior.smoothed_probs


def constant_steps(
    series: Series,
    weights: np.ndarray,
    given: Mapping[str, float],
    counts: np.ndarray | None = None,
) -> Iterator[SeriesEvaluation]:
    """Constant predictors, by the families' quick estimates, until the likelihood is zero.

    Those `given` are held.
    """
    counts = persistent_counts(series) if counts is None else counts
    weights = with_known_states(series, weights)
    while True:
        values = _moves(series, counts) | quick_estimates(series, weights, given) | dict(given)
        if series.layout.has_ties():
            values = within_ties(series, values, _evidence(series, weights, counts))
        with np.errstate(all="ignore"):
            evaluation = evaluate_series(
                series, {label: np.full(1, value) for label, value in values.items()}
            )
        yield evaluation
        if not np.isfinite(evaluation.log_likelihood):
            return
        weights, counts = evaluation.posterior.smoothed_probs, expected_counts(evaluation)


def regression_steps(
    model: CompleteData,
    now: Regressions,
    weights: np.ndarray,
    counts: np.ndarray | None = None,
    held: np.ndarray | None = None,
) -> Iterator[Iterate]:
    """Until the likelihood is zero. If some coefficients are `held`, the transitions are too."""
    series = model.pilot.series
    counts = persistent_counts(series) if counts is None else counts
    weights = now.where_possible(with_known_states(series, weights))
    # The coefficients come from other weights, so the first M-step is taken further.
    for _ in range(4):
        before, now = now, model.step(now, weights, held)
        if model.expected(now, weights) < model.expected(before, weights) + 0.03 * series.rows:
            break
    while True:
        evaluation = e_step(series, now, counts)
        value = evaluation.log_likelihood + model.log_prior(now) + now.log_determinants
        yield Iterate(now, evaluation, value if np.isfinite(value) else -np.inf)
        if not np.isfinite(value):
            return
        counts = expected_counts(evaluation) if held is None else counts
        now = model.step(now, evaluation.posterior.smoothed_probs, held)


def e_step(series: Series, now: Regressions, counts: np.ndarray) -> SeriesEvaluation:
    """In discrete time whatever the model's, which saves a matrix exponential for each row."""
    gamma = series.transitions.typical_step(counts)[..., None]
    log_probs = sum(now.log_probs[1:], now.log_probs[0])
    if series.allowed is not None:
        log_probs = np.where(series.allowed, log_probs, -np.inf)
    initial = np.asarray(series.initial.probs(series, now.eta, gamma))
    chain = Chain(initial, gamma, log_probs, series.first)
    return SeriesEvaluation(now.eta, chain, forward_backward(chain), now.log_probs, now.scores)


def expected_counts(evaluation: SeriesEvaluation) -> np.ndarray:
    """Of each transition. The half keeps an unseen one from its boundary."""
    return (evaluation.chain.gamma * evaluation.posterior.gamma_gradient).sum(axis=-1) + 0.5


def persistent_counts(series: Series) -> np.ndarray:
    return np.where(np.eye(series.states), 1.0, _SWITCHING / max(series.states - 1, 1))


def first_counts(series: Series, rng: np.random.Generator) -> np.ndarray:
    """Where ties make states alike, only their transitions can set them apart: so those differ."""
    counts = persistent_counts(series)
    if series.layout.has_ties() and alike_states(series, series.emissions).max() + 1 < len(counts):
        factors = rng.normal(0, 0.7, (len(counts), 1)) + rng.normal(0, 0.5, counts.shape)
        counts = np.where(np.eye(len(counts)), counts, 2 * counts * np.exp(factors))
    return counts


def with_known_states(series: Series, weights: np.ndarray) -> np.ndarray:
    if series.allowed is None:
        return weights
    return np.where(series.allowed.sum(axis=0) > 1, weights * series.allowed, series.allowed)


def quick_estimates(
    series: Series, weights: np.ndarray, given: Mapping[str, float]
) -> dict[str, float]:
    """Of the observation parameters, as if they were constant."""
    values: dict[str, float] = {}
    for emission in series.emissions:
        y = emission.y[emission.observed]
        for sources, own in zip(emission.sources, weights, strict=True):
            known = [given.get(s) if isinstance(s, str) else s for s in sources]
            fixed = {k: value for k, value in enumerate(known) if value is not None}
            guess = emission.law.start(y, own[emission.observed], fixed)
            values |= {s: v for s, v in zip(sources, guess, strict=True) if isinstance(s, str)}
    return values


def transition_predictors(series: Series, evaluation: SeriesEvaluation) -> dict[str, np.ndarray]:
    """Values that give the transitions their expected counts."""
    return about_offsets(series, _moves(series, expected_counts(evaluation)))


def about_offsets(
    series: Series, typical: Mapping[str, np.ndarray | float]
) -> dict[str, np.ndarray]:
    """Predictors with these typical values, about which any offset moves them."""
    eta = {label: np.atleast_1d(value) for label, value in typical.items()}
    for labels, _, offset, _ in series.regressions:
        if offset is not None:
            usual = offset[np.abs(offset - offset[np.abs(offset).argmin()]) < _SHUT]
            centre = (usual if labels[0] in series.layout.transitions else offset).mean()
            eta |= {label: eta[label] + offset - centre for label in labels if label in eta}
    return eta


def _evidence(series: Series, weights: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    """About how many rows speak for each predictor."""
    layout, rows = series.layout, weights.sum(axis=1)
    moves = {x: counts[pair] for x, pair in zip(layout.transitions, layout.pairs, strict=True)}
    return moves | {
        label: rows[j]
        for emission in series.emissions
        for j in range(series.states)
        for label in emission.labels(j)
    }


def _moves(series: Series, counts: np.ndarray) -> dict[str, float]:
    return dict(zip(series.layout.transitions, series.transitions.from_counts(counts), strict=True))
