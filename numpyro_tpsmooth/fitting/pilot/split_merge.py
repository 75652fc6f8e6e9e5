"""Improves a start by merging two that are alike and splitting another.

Among many states, nearly every guess puts two on one cluster and one on two, and EM can't move a
state past its neighbours. See Ueda, Nakano, Ghahramani and Hinton (2000), Neural Computation 12,
2109-2128.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from numpyro_tpsmooth.fitting.degeneracy import collapses
from numpyro_tpsmooth.fitting.pilot.em import constant_steps, expected_counts
from numpyro_tpsmooth.likelihood.gradient import SeriesEvaluation
from numpyro_tpsmooth.model.series import Series

MANY_STATES = 6
_TRIALS = ((0, 0), (1, 0), (0, 2))
"""Ranks of the splits and merges that are tried. Each pair of like states ranks twice."""
_EM_STEPS = 3
_CHANCE = 10.0
"""Evidence for a split that a true state all but never reaches: five standard deviations."""
_FLOOR = -1e3
"""For a log density, so that a row that a state can't give has a finite cost."""


def split_and_merged(
    series: Series, features: np.ndarray, now: SeriesEvaluation, given: Mapping[str, float]
) -> Iterator[SeriesEvaluation]:
    """Better and better evaluations, until the most promising moves all fail."""
    for _ in range(series.states):
        # EM alone is the yardstick, or any move would get the credit for its further steps.
        now = _after_em(series, now.posterior.smoothed_probs, given, expected_counts(now))
        yield now
        same = [features] * series.states
        moves = proposals(same, now.posterior.smoothed_probs, np.sum(now.log_probs, axis=0))
        trials = (_after_em(series, weights, given) for weights in moves)
        least = now.log_likelihood + series.states
        better = (x for x in trials if x.log_likelihood > least and not collapses(series, x))
        if (found := next(better, None)) is None:
            return
        now = found


def _after_em(
    series: Series,
    weights: np.ndarray,
    given: Mapping[str, float],
    counts: np.ndarray | None = None,
) -> SeriesEvaluation:
    if counts is None:
        counts = weights[:, :-1] @ weights[:, 1:].T + 0.5
    return list(islice(constant_steps(series, weights + 1e-9, given, counts), _EM_STEPS))[-1]


def proposals(
    features: Sequence[np.ndarray], weights: np.ndarray, log_probs: np.ndarray
) -> Iterator[np.ndarray]:
    """State probabilities after the few moves that promise most.

    Each state has its own `features`, (rows, columns), by which it may be split.
    """
    logs = np.maximum(log_probs, _FLOOR)
    second, best = np.sort(logs, axis=0)[-2:]
    # What is lost if a state's rows go to the others.
    loss = (weights * (logs - np.where(logs == best, second, best))).sum(axis=1)
    evidence, halves = zip(*map(_split, features, weights), strict=True)
    for which_split, which_merge in _TRIALS:
        split = np.argsort(evidence)[-1 - which_split]
        others = [j for j in np.argsort(loss) if j != split]
        freed, moved = others[min(which_merge, len(others) - 1)], weights.copy()
        heirs = np.where(np.arange(len(logs))[:, None] == freed, -np.inf, logs).argmax(axis=0)
        moved[heirs, np.arange(len(heirs))] += weights[freed]
        moved[freed], moved[split] = moved[split] * halves[split], moved[split] * ~halves[split]
        yield moved


def has_state_to_split(features: np.ndarray, weights: np.ndarray) -> bool:
    return any(_split(features, own)[0] > _CHANCE for own in weights)


def _split(features: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The evidence that a state is two, and the rows of one of them.

    Within a true state, adjacent rows are uncorrelated, in their levels and in their spreads.
    """
    levels = _standard(features, weights)
    both = np.hstack([levels, _standard(np.abs(levels), weights)]) * weights[:, None]
    lagged = both[:-1].T @ both[1:]
    values, vectors = np.linalg.eigh(lagged + lagged.T)
    along = np.convolve(both @ vectors[:, -1], [0.5, 1, 0.5])[1:-1]
    return values[-1] / np.sqrt(weights[:-1] ** 2 @ weights[1:] ** 2 + 1), along > 0


def _standard(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    shares = weights / (weights.sum() + 1e-300)
    centred = columns - shares @ columns
    return centred / (np.sqrt(shares @ centred**2) + 1e-9)
