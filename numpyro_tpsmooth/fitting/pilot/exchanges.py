"""Ways out of an optimum in which the states are right in most rows, and mixed up in the rest.

Each state has its own effects, so two states can trade places in one animal, one habitat or one
stretch of a covariate, and no small step leads back. Each function here proposes new weights.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, count, islice
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.fitting.degeneracy import find_collapses
from numpyro_tpsmooth.fitting.labelling import state_orders
from numpyro_tpsmooth.fitting.pilot.complete_data import CompleteData, Regressions
from numpyro_tpsmooth.fitting.pilot.em import (
    Iterate,
    expected_counts,
    persistent_counts,
    regression_steps,
)
from numpyro_tpsmooth.fitting.pilot.groups import Groups, rows_by_level
from numpyro_tpsmooth.fitting.pilot.guesses import by_rank, distances, k_means, soft, spread_centres
from numpyro_tpsmooth.fitting.pilot.split_merge import proposals
from numpyro_tpsmooth.markov.forward_backward import forward_backward

_BINS = 24
_CENTRES = 100
_END = 0.04
_GROUP_STEPS = 3


def by_neighbours(model: CompleteData, now: Iterate) -> np.ndarray:
    """P(state | all other rows). It mends a mix-up in rows that are scattered in time."""
    counts = persistent_counts(model.pilot.series)
    gamma = (counts / counts.sum(axis=1, keepdims=True))[..., None]
    logs = forward_backward(now.evaluation.chain._replace(gamma=gamma)).log_given_others
    weights = np.exp(2 * (logs - logs.max(axis=0)))
    return weights / weights.sum(axis=0)


def at_crossings(now: Iterate, covariates: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """Two states exchanged beyond a point where they nearly touch, and perhaps should cross; or
    between two such points, as cyclic curves need."""
    smoothed, cuts = now.smoothed_probs, []
    for x in covariates:
        edges = np.unique(np.quantile(x, np.linspace(0, 1, _BINS + 1)))
        bins = np.searchsorted(edges[1:-1], x)
        for i, j in combinations(range(len(smoothed)), 2):
            apart = _apart(now, i, j, bins)
            dips = 1 + np.flatnonzero((apart[1:-1] < apart[:-2]) & (apart[1:-1] <= apart[2:]))
            points = [
                (apart[k] / (min(apart[:k].max(), apart[k + 1 :].max()) + 1e-9), x > middle)
                for k, middle in zip(dips, (edges[dips] + edges[dips + 1]) / 2, strict=True)
            ]
            points += [(max(a[0], b[0]), a[1] ^ b[1]) for a, b in combinations(points, 2)]
            cuts += [(depth, i, j, rows) for depth, rows in points if depth < 0.75]
    for _, i, j, beyond in sorted(cuts, key=lambda cut: cut[0])[: 3 * len(smoothed)]:
        yield exchanged(smoothed, i, j, beyond)


def in_regions(now: Iterate, points: np.ndarray) -> Iterator[np.ndarray]:
    """The same for surfaces: two states exchanged in one region where they lie apart.

    Rows are pooled round some of the `points`, (rows, covariates). A region is all that leads
    uphill to one peak of the distance between the two states.
    """
    points = np.argsort(np.argsort(points, axis=0), axis=0) / len(points)
    centres = points[:: max(len(points) // _CENTRES, 6)]
    cells = distances(points, centres).argmin(axis=1)
    neighbours = np.argsort(distances(centres, centres), axis=1)[:, : 3 * points.shape[1] + 1]
    regions = []
    for i, j in combinations(range(len(now.smoothed_probs)), 2):
        apart = _apart(now, i, j, cells, len(centres))[neighbours].mean(axis=1)
        peaks = neighbours[np.arange(len(centres)), apart[neighbours].argmax(axis=1)]
        for _ in range(8):
            peaks = peaks[peaks]
        own = [peaks[cells] == peak for peak in np.unique(peaks)]
        regions += [(i, j, rows) for rows in sorted(own, key=np.sum)[:-1]]
    for i, j, rows in sorted(regions, key=lambda x: -x[2].sum())[: 3 * len(now.smoothed_probs)]:
        yield exchanged(now.smoothed_probs, i, j, rows)


def _apart(now: Iterate, i: int, j: int, cells: np.ndarray, size: int = 0) -> np.ndarray:
    """In each cell, how clearly the rows tell two states apart."""
    logs, both = now.evaluation.chain.log_probs, now.smoothed_probs[[i, j]].sum(axis=0) + 1e-9
    with np.errstate(invalid="ignore"):
        evidence = np.sqrt(np.nan_to_num(np.abs(logs[i] - logs[j]), posinf=1e3))
    return np.bincount(cells, both * evidence, size) / (np.bincount(cells, both, size) + 1e-9)


def exchanged(weights: np.ndarray, i: int, j: int, rows: np.ndarray | bool = True) -> np.ndarray:
    order = np.arange(len(weights))
    order[[i, j]] = j, i
    return np.where(rows, weights[order], weights)


class Losses(NamedTuple):
    """The least that other states would lose in any one group."""

    credited: float = np.inf
    plain: float = np.inf
    """Without the credit for correlated effects."""


class ByGroup(NamedTuple):
    regressions: Regressions
    weights: np.ndarray
    losses: Losses


def best_by_group(
    model: CompleteData, now: Iterate, groups: Groups, trials: Iterator[np.ndarray]
) -> ByGroup:
    """In each group, the best of several proposals.

    With the common coefficients held, the groups are independent, so one fit tries a proposal
    in all of them.
    """
    levels, owners, start = groups.levels, groups.owners, now.regressions.coefficients
    size, counts = levels.max() + 1, expected_counts(now.evaluation)

    def values(at: Iterate) -> np.ndarray:
        priors = np.bincount(owners + 1, model.log_priors(at.regressions), size + 1)[1:]
        total = np.bincount(levels, at.evaluation.posterior.log_predictive, size) + priors
        for collapse in find_collapses(model.pilot.series, at.evaluation):
            total[levels[collapse.rows]] -= 1e6
        return total

    best, coefficients, weights = np.full(size, 0.1), start, now.smoothed_probs
    losses, before = np.full(2, np.inf), values(now)
    for proposal in trials:
        steps = regression_steps(model, now.regressions, proposal, counts, owners < 0)
        *_, trial = islice(steps, _GROUP_STEPS)
        plain = values(trial) - before
        gains = plain + groups.changes_of_credit(start, trial.regressions.coefficients)
        moved = (
            np.bincount(levels, np.abs(trial.smoothed_probs - now.smoothed_probs).sum(axis=0)) / 2
        )
        other = (moved > 0.15 * np.bincount(levels)) & np.isfinite(gains)
        losses = np.minimum(losses, [np.min(-x[other], initial=np.inf) for x in (gains, plain)])
        better = other & (gains > best)
        best = np.where(better, gains, best)
        taken = np.append(better, False)[owners]
        coefficients = np.where(taken, trial.regressions.coefficients, coefficients)
        weights = np.where(better[levels], trial.smoothed_probs, weights)
    return ByGroup(model.at(coefficients, now.regressions.lambdas), weights, Losses(*losses))


def relabellings(now: Iterate) -> Iterator[np.ndarray]:
    """Every exchange of two states, and every cycle of three."""
    for order in state_orders(len(now.smoothed_probs)):
        if 0 < np.count_nonzero(order != np.arange(len(order))) <= 3:
            yield now.smoothed_probs[order]


def without_ends(now: Iterate, covariates: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """A smooth can bend to a few wrong labels at a covariate's end. So those rows are left out."""
    for x in covariates:
        low, high = np.quantile(x, [_END, 1 - _END])
        yield now.smoothed_probs * ((low <= x) & (x <= high))


def splits_and_merges(
    now: Iterate, groups: np.ndarray, covariates: Sequence[np.ndarray]
) -> Iterator[np.ndarray]:
    """In each group, one state given up and another split, by its residuals or their trends."""
    smoothed, logs = now.smoothed_probs, np.sum(now.regressions.log_probs, axis=0)
    effects = np.column_stack([np.ones(len(groups)), *(x - x.mean() for x in covariates)])
    features = []
    for scores in zip(*now.regressions.scores, strict=True):
        first = np.nan_to_num(
            np.concatenate([*(x[:1] for x in scores), np.zeros((1, len(groups)))])[0]
        )
        # A score has heavy tails wherever the state is unlikely.
        features.append(np.cbrt(first)[:, None] * effects)
    members = [rows for rows in rows_by_level(groups) if len(rows)]
    each = [proposals([x[k] for x in features], smoothed[:, k], logs[:, k]) for k in members]
    for parts in zip(*each, strict=True):
        weights = np.empty(smoothed.shape)
        weights[:, np.concatenate(members)] = np.hstack(parts)
        yield weights + 1e-3


def splits_within(
    now: Iterate, groups: np.ndarray, features: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Endless: each group's rows clustered afresh."""
    states, shares = len(now.smoothed_probs), now.smoothed_probs.sum(axis=1)
    members = rows_by_level(groups)
    rising = _rising(now.smoothed_probs, features[:, 0])
    labels = np.zeros(len(groups), int)
    for turn in count():
        for rows in members:
            if turn % 2:
                labels[rows] = k_means(features[rows], spread_centres(features[rows], states, rng))
            else:
                own = rng.dirichlet(np.full(states, 0.7)) if turn else shares[rising]
                labels[rows] = rising[by_rank(features[rows, 0], own + 1e-9)]
        yield (
            aligned(soft(labels, states), now.smoothed_probs, groups)
            if turn % 2
            else soft(labels, states)
        )


def shifts_within(now: Iterate, groups: np.ndarray, feature: np.ndarray) -> Iterator[np.ndarray]:
    """In each group, each state's rows given to its neighbour in the order of `feature`.

    A group's level is as well explained by the next state's, if it seldom visits the last. So the
    last is left with the rows that lie furthest out.
    """
    smoothed = now.smoothed_probs
    for x in (feature, -feature):
        rising = _rising(smoothed, x)
        last, weights = smoothed[rising[-1]], np.zeros(smoothed.shape)
        totals = np.bincount(groups, last) + 1e-9
        deviations = x - (np.bincount(groups, last * x) / totals)[groups]
        far = deviations > np.sqrt(np.bincount(groups, last * deviations**2) / totals)[groups]
        weights[rising[:-1]] = smoothed[rising[1:]]
        weights[rising[0]] += smoothed[rising[0]]
        weights[rising[-2:]] = last * ~far, last * far
        yield weights + 1e-3


def crossings_within(
    now: Iterate, groups: np.ndarray, x: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Endless: in each group, two states exchanged between two points where they nearly touch."""
    pairs, smoothed = list(combinations(range(len(now.smoothed_probs)), 2)), now.smoothed_probs
    logs = np.maximum(now.evaluation.chain.log_probs, -1e6)
    touch = [(smoothed[i] + smoothed[j]) / (0.3 + np.abs(logs[i] - logs[j])) ** 2 for i, j in pairs]
    touching = np.array(touch) + 1e-9
    while True:
        weights = smoothed.copy()
        for rows in rows_by_level(groups):
            chances = touching[:, rows]
            pair = rng.choice(len(pairs), p=chances.sum(axis=1) / chances.sum())
            ends = x[rng.choice(rows, 2, p=chances[pair] / chances[pair].sum())]
            # If the points are near each other, all that lies beyond them is exchanged.
            far = np.ptp(ends) > np.ptp(x[rows]) / 6
            inside = (x[rows] > ends.min()) & (x[rows] <= (ends.max() if far else np.inf))
            weights[:, rows] = exchanged(
                smoothed[:, rows], *pairs[pair], inside ^ (rng.random() < 0.5)
            )
        yield weights


def in_usual_order(
    weights: np.ndarray, usual: np.ndarray, groups: np.ndarray, feature: np.ndarray
) -> np.ndarray:
    """In each group, the states ranked by a feature as `usual` ranks them in all the rows."""
    ranks = np.argsort(_rising(usual, feature))
    means = [np.bincount(groups, x * feature) / (np.bincount(groups, x) + 1e-9) for x in weights]
    return np.take_along_axis(weights, np.argsort(means, axis=0)[ranks][:, groups], axis=0)


def _rising(weights: np.ndarray, feature: np.ndarray) -> np.ndarray:
    """The states, in the order of their means of a feature."""
    return np.argsort(weights @ feature / (weights.sum(axis=1) + 1e-9))


def aligned(weights: np.ndarray, model: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """In each group, the states reordered to agree best with `model`."""
    orders = np.array(list(state_orders(len(weights))))
    overlap = np.array([[np.bincount(groups, own * other) for own in weights] for other in model])
    best = overlap[np.arange(len(weights)), orders].sum(axis=1).argmax(axis=0)
    return np.take_along_axis(weights, orders[best[groups]].T, axis=0)
