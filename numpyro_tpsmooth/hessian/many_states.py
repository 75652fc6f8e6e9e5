"""Louis's identity for a chain with many states, whose predictors are multinomial logits.

`louis.py` has a term for each pair of the N (N - 1) predictors, and N - 1 products of the size of
the Hessian for each row. But given the state that a step leaves, only that state's own predictors
have a score. So each coefficient need meet one state's expected score alone, which is one such
product in all. "Many states" in docs/hessian.md derives the arrays here.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.hessian.coupling import Coupling, merged
from numpyro_tpsmooth.hessian.louis import DensityDerivatives
from numpyro_tpsmooth.hessian.vector_products import ratio
from numpyro_tpsmooth.runtime.arrays import spans

_STEP = 2**15
"""Entries that one step of the recursion should have, for NumPy's overhead to be small."""
_CACHED = 2**20
"""Entries of expected scores that stay in the processor's cache."""
_NEGLIGIBLE = 1e-40
"""Products of smaller probabilities underflow, which slows a processor down tenfold."""


class Moves(NamedTuple):
    """The logits that have coefficients."""

    places: np.ndarray
    origins: np.ndarray
    targets: np.ndarray


class _Columns(NamedTuple):
    """The coefficients, sorted by state. One that several states have comes once for each."""

    position: np.ndarray
    """Among the model's columns."""
    predictor: np.ndarray
    """The moves are numbered first, and then each density's predictors."""
    covariate: np.ndarray
    origin: np.ndarray
    target: np.ndarray
    """A density has none, and is given its own state."""


class _Steps(NamedTuple):
    """Each step is a move, with the densities of the row that it leaves."""

    backward_probs: Float[np.ndarray, "steps runs states states"]
    origin_score: Float[np.ndarray, "steps runs predictors"]
    """The part of the score that depends on the origin alone."""
    move_score: Float[np.ndarray, "steps runs predictors"]
    """The rest, expected given the target."""
    mean_score: Float[np.ndarray, "steps runs predictors"]
    covariates: Float[np.ndarray, "steps runs covariates"]


def coupling_by_origin(
    pair_probs: Float[np.ndarray, "states states rows"],
    gamma: Float[np.ndarray, "states states #rows"],
    first: np.ndarray,
    moves: Moves,
    densities: Sequence[DensityDerivatives],
    covariates: Float[np.ndarray, "rows covariates"],
    reads: Sequence[np.ndarray],
) -> Coupling:
    """Adjacent rows as one step, in the model's columns.

    `reads` has, for each predictor, the covariates that its coefficients multiply. No move leads
    into a track's `first` row.
    """
    states, columns = len(pair_probs), _sorted_columns(moves, densities, reads, covariates.shape[1])
    runs = int(np.clip(_STEP // (states * len(columns.origin)), 1, len(covariates) // 64 + 1))
    steps = _steps(pair_probs, gamma, first, moves, densities, covariates, runs)
    moments, means, ends = _moments(steps, columns, columns.predictor >= len(moves.places))

    # Each run has further columns, for the indicators of the state before it.
    size, each = len(columns.origin), np.arange(runs)
    earlier = np.pad(pair_probs.sum(axis=1), ((0, 0), (0, 1)))
    earlier[:, -1] = pair_probs[..., -1].sum(axis=0)
    before = earlier[:, np.minimum(each * len(steps.mean_score), len(covariates))].T
    incoming = moments[:, size:].T.reshape(runs, states, size) - before[..., None] * means[:, None]
    contrasts = ends[:, :-1] - ends[:, -1:]
    transfer = contrasts[..., size:].reshape(runs, states - 1, runs, states)[each, :, each, :-1]
    half = moments[:, :size] - means.T @ means / 2
    whole = merged(Coupling(half, incoming[:, :-1], contrasts[..., :size], transfer))

    bounds = np.cumsum([0, *map(len, reads)])
    half, incoming, outgoing = (_summed(x, columns.position, bounds[-1]) for x in whole[:3])
    half = _summed(half.T, columns.position, bounds[-1])
    for j, places, _, hessian in densities:
        for (a, b), weights in zip(
            np.ndindex(hessian.shape[:2]), np.concatenate(hessian), strict=True
        ):
            left, right = (covariates[:, reads[places[k]]] for k in (a, b))
            block = tuple(slice(bounds[places[k]], bounds[places[k] + 1]) for k in (a, b))
            half[block] += (left.T * (weights * earlier[j, 1:])) @ right / 2
    return Coupling(half, incoming, outgoing, whole.transfer)


def _sorted_columns(
    moves: Moves, densities: Sequence[DensityDerivatives], reads: Sequence[np.ndarray], width: int
) -> _Columns:
    own = [(place, j, j) for j, places, _, _ in densities for place in places]
    places, origins, targets = np.hstack([moves, np.array(own, int).reshape(-1, 3).T])
    order, widths = np.argsort(origins, kind="stable"), np.array([len(x) for x in reads])
    predictor = np.repeat(order, widths[places[order]])
    within = np.concatenate([np.arange(widths[place]) for place in places[order]])
    position = (np.cumsum(widths) - widths)[places[predictor]] + within
    # A density reads the covariates of the row before, which are put after the row's own.
    covariate = np.concatenate(reads)[position] + width * (predictor >= len(moves.places))
    return _Columns(position, predictor, covariate, origins[predictor], targets[predictor])


def _steps(
    pair_probs: np.ndarray,
    gamma: np.ndarray,
    first: np.ndarray,
    moves: Moves,
    densities: Sequence[DensityDerivatives],
    covariates: np.ndarray,
    runs: int,
) -> _Steps:
    """The rows, cut into runs that go side by side, and filled with steps that change nothing."""
    states, _, rows = pair_probs.shape
    length, (_, origins, targets) = rows // runs + 1, moves
    pairs = np.empty((runs * length, states, states))
    pairs[:rows], pairs[rows:] = pair_probs.transpose(2, 0, 1), np.diag(pair_probs[..., -1].sum(0))
    pairs[pairs < _NEGLIGIBLE] = 0
    earlier, later = pairs.sum(axis=2), pairs.sum(axis=1)
    backward_probs = ratio(pairs, later[:, None])

    of_state = [j for j, places, _, _ in densities for _ in places]
    origin_score, move_score = np.zeros((2, len(pairs), len(origins) + len(of_state)))
    origin_score[:rows, : len(origins)] = -gamma[origins, targets].T
    if of_state:
        origin_score[1 : rows + 1, len(origins) :] = np.concatenate([d.score for d in densities]).T
    move_score[:, : len(origins)] = backward_probs[:, origins, targets]
    mean_score = origin_score * earlier[:, [*origins, *of_state]]
    mean_score[:, : len(origins)] += pairs[:, origins, targets]
    for score in (origin_score, move_score, mean_score):
        score[np.flatnonzero(first), : len(origins)] = 0

    spare = len(pairs) - rows
    both = np.hstack([np.pad(covariates, ((k, spare - k), (0, 0))) for k in (0, 1)])
    arrays = backward_probs.mT, origin_score, move_score, mean_score, both
    return _Steps(*(x.reshape(runs, length, *x.shape[1:]).swapaxes(0, 1) for x in arrays))


def _moments(
    steps: _Steps, columns: _Columns, of_density: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score's second moments, summed over the runs; each run's mean score; and its expected
    score given the last state."""
    length, runs, states, _ = steps.backward_probs.shape
    size, width = len(columns.origin), len(columns.origin) + runs * states
    at_once = max(_CACHED // (runs * states * width), 64 // runs)
    expected = np.zeros((min(at_once, length) + 1, runs, states, width))
    expected[0, ..., size:] = np.eye(runs * states).reshape(runs, states, -1)
    flat, first = expected.reshape(len(expected), -1), np.arange(runs)[:, None] * states
    at_origin, at_target = (
        (first + state) * width + np.arange(size) for state in (columns.origin, columns.target)
    )
    blocks = [slice(*x) for x in pairwise(np.searchsorted(columns.origin, np.arange(states + 1)))]
    moments, means = np.zeros((size, width)), np.zeros((runs, size))
    same_move = (columns.predictor[:, None] == columns.predictor) & ~of_density
    counted_twice = of_density[:, None] * np.where(of_density, 0.5, 1.0)

    for span in spans(0, length, at_once):
        x = steps.covariates[span].take(columns.covariate, axis=2)
        origin, move, mean = (y[span].take(columns.predictor, axis=2) * x for y in steps[1:4])
        for t, backward_probs in enumerate(steps.backward_probs[span]):
            flat[t][at_origin] += origin[t]
            np.matmul(backward_probs, expected[t], out=expected[t + 1])
            flat[t + 1][at_target] += move[t]
        means += mean.sum(axis=0)
        x, origin, mean = (y.reshape(-1, size) for y in (x, origin, mean))
        given = expected[: t + 1].reshape(len(mean), states, width)
        for i, own in enumerate(blocks):
            weights = mean[:, own].T
            # With many states, most are impossible at any one row.
            possible = np.flatnonzero(weights.any(axis=0))
            rows = possible if 2 * len(possible) < len(mean) else slice(None)
            moments[own] += weights[:, rows] @ given[rows, i]
            moments[own, own] += weights @ x[:, own] * same_move[own, own] / 2
            moments[own, own] -= weights @ origin[:, own] * counted_twice[own, own]
        expected[0] = expected[t + 1]
    return moments, means, expected[0]


def _summed(array: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """The last axis's entries, each added to its position."""
    order = np.argsort(positions, kind="stable")
    used, starts = np.unique(positions[order], return_index=True)
    result = np.zeros((*array.shape[:-1], size))
    result[..., used] = np.add.reduceat(array[..., order], starts, axis=-1)
    return result
