"""Louis's identity for a chain with many states, whose predictors are multinomial logits.

`louis.py` has a term for each pair of the N (N - 1) predictors, and N - 1 products of the size of
the Hessian for each row. But given the state that a step leaves, only that state's own predictors
have a score. So each coefficient need meet one state's expected score alone, which is one such
product in all. Among many states few are possible at any one row, and only those are carried
along. "Many states" in docs/hessian.md derives the arrays here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from numpyro_tpsmooth.hessian.coupling import Coupling, merged
from numpyro_tpsmooth.hessian.louis import DensityDerivatives
from numpyro_tpsmooth.hessian.vector_products import ratio
from numpyro_tpsmooth.runtime.arrays import spans

_STEP = 2**14
"""Entries that one step of the recursion should have, for NumPy's overhead to be small."""
_CACHED = 2**21
"""Entries of expected scores that stay in the processor's cache."""
_NEGLIGIBLE = 1e-17
"""A state with less probability than this changes no sum that the others are in."""


class Moves(NamedTuple):
    """The logits that have coefficients."""

    places: np.ndarray
    origins: np.ndarray
    targets: np.ndarray


class _Columns(NamedTuple):
    """Each state's coefficients, (states, most). One that several states have comes once for each.

    A state with fewer than the most is filled up with zeros, which are not `real`.
    """

    real: np.ndarray
    position: np.ndarray
    """Among the model's columns."""
    predictor: np.ndarray
    """The moves are numbered first, and then each density's predictors."""
    covariate: np.ndarray
    target: np.ndarray
    """Of a move."""
    of_density: np.ndarray


class _Steps(NamedTuple):
    """Each step is a move, with the densities of the row that it leaves.

    An axis of `possible` has the states that are possible before the step, or after it.
    """

    before: Int[np.ndarray, "steps runs possible"]
    after: Int[np.ndarray, "steps runs possible"]
    backward_probs: Float[np.ndarray, "steps runs possible possible"]
    targets: Int[np.ndarray, "steps runs possible most"]
    """Each coefficient's move leads to this one of the states `after`."""
    covariates: Float[np.ndarray, "steps runs possible most"]
    origin_score: Float[np.ndarray, "steps runs possible most"]
    """The part of the score that depends on the origin alone."""
    move_score: Float[np.ndarray, "steps runs possible most"]
    """The rest, expected given the target."""
    mean_score: Float[np.ndarray, "steps runs possible most"]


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
    states, rows = len(pair_probs), len(covariates)
    columns = _by_state(states, moves, densities, reads, covariates.shape[1])
    probs = np.hstack([pair_probs.sum(axis=1), pair_probs[..., -1].sum(axis=0)[:, None]])
    count = max(int((probs > _NEGLIGIBLE).sum(axis=0).max()), 1)
    size = columns.real.size
    runs = int(np.clip(_STEP // (count * size), 1, rows // 64 + 1))
    possible = np.argsort(-probs.T)[:, :count]
    scores = _origin_scores(gamma, moves, densities, rows)
    steps = _steps(pair_probs, probs[:, -1], possible, first, scores, columns, covariates, runs)
    moments, means, ends = _moments(steps, columns)

    # Each run has further columns, for the indicators of the state before it.
    each = np.arange(runs)
    before = probs[:, np.minimum(each * len(steps.before), rows)].T
    incoming = moments[:, size:].T.reshape(runs, states, size) - before[..., None] * means[:, None]
    contrasts = ends[:, :-1] - ends[:, -1:]
    transfer = contrasts[..., size:].reshape(runs, states - 1, runs, states)[each, :, each, :-1]
    half = moments[:, :size] - means.T @ means / 2
    whole = merged(Coupling(half, incoming[:, :-1], contrasts[..., :size], transfer))

    bounds, positions = np.cumsum([0, *map(len, reads)]), columns.position.ravel()
    half, incoming, outgoing = (_summed(x, positions, bounds[-1]) for x in whole[:3])
    half = _summed(half.T, positions, bounds[-1])
    for j, places, _, hessian in densities:
        for (a, b), weights in zip(
            np.ndindex(hessian.shape[:2]), np.concatenate(hessian), strict=True
        ):
            left, right = (covariates[:, reads[places[k]]] for k in (a, b))
            block = tuple(slice(bounds[places[k]], bounds[places[k] + 1]) for k in (a, b))
            half[block] += (left.T * (weights * probs[j, 1:])) @ right / 2
    return Coupling(half, incoming, outgoing, whole.transfer)


def _by_state(
    states: int,
    moves: Moves,
    densities: Sequence[DensityDerivatives],
    reads: Sequence[np.ndarray],
    width: int,
) -> _Columns:
    own = [(place, j, j) for j, places, _, _ in densities for place in places]
    places, origins, targets = np.hstack([moves, np.array(own, int).reshape(-1, 3).T])
    order, widths = np.argsort(origins, kind="stable"), np.array([len(x) for x in reads])
    predictor = np.repeat(order, widths[places[order]])
    within = np.concatenate([np.arange(widths[place]) for place in places[order]])
    position = (np.cumsum(widths) - widths)[places[predictor]] + within
    of_density = predictor >= len(moves.places)
    # A density reads the covariates of the row before, which are put after the row's own.
    covariate = np.concatenate(reads)[position] + width * of_density
    counts = np.bincount(origins[predictor], minlength=states)
    real = np.arange(counts.max()) < counts[:, None]
    tables = np.zeros((5, *real.shape), int)
    tables[:, real] = position, predictor, covariate, targets[predictor], of_density
    return _Columns(real, *tables)


def _origin_scores(
    gamma: np.ndarray, moves: Moves, densities: Sequence[DensityDerivatives], rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The moves', (moves, #rows), and the densities', with a column of zeros before the first."""
    of_densities = np.concatenate([d.score for d in densities] or [np.zeros((1, rows))])
    return -gamma[moves.origins, moves.targets], np.pad(of_densities, ((0, 0), (1, 0)))


def _steps(
    pair_probs: np.ndarray,
    last_probs: np.ndarray,
    possible: np.ndarray,
    first: np.ndarray,
    scores: tuple[np.ndarray, np.ndarray],
    columns: _Columns,
    covariates: np.ndarray,
    runs: int,
) -> _Steps:
    """The rows, cut into runs that go side by side, and filled with steps that change nothing."""
    (states, _, rows), count = pair_probs.shape, possible.shape[1]
    t = np.arange(runs * (rows // runs + 1))
    before, after = possible[np.minimum(t, rows)], possible[np.minimum(t + 1, rows)]
    row, each = np.minimum(t, rows - 1)[:, None, None], t[:, None, None]
    pairs = pair_probs[before[..., None], after[:, None], row]
    pairs[rows:] = np.diag(last_probs[possible[-1]])
    pairs[pairs < _NEGLIGIBLE] = 0
    backward_probs = ratio(pairs, pairs.sum(axis=1)[:, None])

    real, _, predictor, covariate, target, of_density = (x[before] for x in columns)
    both = np.hstack([np.pad(covariates, ((k, len(t) - rows - k), (0, 0))) for k in (0, 1)])
    x = both[each, covariate] * real
    x[np.flatnonzero(first)] *= of_density[np.flatnonzero(first)]
    of_moves, of_densities = scores
    origin_score = x * np.where(
        of_density,
        of_densities[(predictor - len(of_moves)) * of_density, np.minimum(each, rows)],
        of_moves[predictor * (1 - of_density), np.minimum(row, of_moves.shape[1] - 1)],
    )
    places = np.full((len(t), states), -1)
    places[t[:, None], after] = np.arange(count)
    targets = places[each, target]
    moved = x * ((targets >= 0) > of_density)
    move_score = moved * np.take_along_axis(backward_probs, targets, axis=2)
    mean_score = moved * np.take_along_axis(pairs, targets, axis=2)
    mean_score += origin_score * pairs.sum(axis=2, keepdims=True)
    steps = before, after, backward_probs.mT, targets % count, x
    arrays = *steps, origin_score, move_score, mean_score
    return _Steps(*(y.reshape(runs, -1, *y.shape[1:]).swapaxes(0, 1) for y in arrays))


def _moments(steps: _Steps, columns: _Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score's second moments, summed over the runs; each run's mean score; and its expected
    score given the last state."""
    (length, runs, count, most), states = steps.targets.shape, len(columns.real)
    size, each = states * most, np.arange(runs)[:, None]
    width = size + runs * states
    at_once = max(_CACHED // (runs * count * width), 64 // runs)
    expected = np.zeros((min(at_once, length) + 1, runs, count, width))
    expected[0, each, np.arange(count), size + each * states + steps.before[0]] = 1
    flat, moments = expected.reshape(len(expected), -1), np.zeros((size, width))
    means, within = np.zeros(runs * size), np.zeros((2, states, most, most))

    for span in spans(0, length, at_once):
        own = steps.before[span, ..., None] * most + np.arange(most)
        at_origin = (each * count + np.arange(count))[..., None] * width + own
        at_target = (each[..., None] * count + steps.targets[span]) * width + own
        x, origin, move, mean = (np.ascontiguousarray(y[span]) for y in steps[4:])
        for t, backward_probs in enumerate(steps.backward_probs[span]):
            flat[t][at_origin[t]] += origin[t]
            np.matmul(backward_probs, expected[t], out=expected[t + 1])
            flat[t + 1][at_target[t]] += move[t]
        means += np.bincount((each[..., None] * size + own).ravel(), mean.ravel(), len(means))
        x, origin, mean = (y.reshape(-1, most) for y in (x, origin, mean))
        given, state = expected.reshape(-1, width), steps.before[span].ravel()
        state = np.where(mean.any(axis=1), state, -1)
        for i in range(states):
            rows = np.flatnonzero(state == i)
            weights = mean[rows].T
            moments[i * most : (i + 1) * most] += weights @ given[rows]
            within[:, i] += weights @ x[rows], weights @ origin[rows]
        expected[0] = expected[t + 1]

    for i in range(states):
        predictor, of_density = columns.predictor[i], columns.of_density[i]
        same_move = (predictor[:, None] == predictor) > of_density
        counted_twice = of_density[:, None] * np.where(of_density, 0.5, 1.0)
        block = slice(i * most, (i + 1) * most)
        moments[block, block] += within[0, i] * same_move / 2 - within[1, i] * counted_twice
    ends = np.zeros((runs, states, width))
    ends[each, steps.after[-1]] = expected[0]
    return moments, means.reshape(runs, size), ends


def _summed(array: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """The last axis's entries, each added to its position."""
    order = np.argsort(positions, kind="stable")
    used, starts = np.unique(positions[order], return_index=True)
    result = np.zeros((*array.shape[:-1], size))
    result[..., used] = np.add.reduceat(array[..., order], starts, axis=-1)
    return result
