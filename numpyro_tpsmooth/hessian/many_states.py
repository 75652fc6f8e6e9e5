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
from jaxtyping import Bool, Float, Int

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


class _Rows(NamedTuple):
    """Step t is the move into row t, with the densities of the row that it leaves.

    So there is one more step than rows, for the last row's densities.
    """

    pair_probs: Float[np.ndarray, "states states rows"]
    probs: Float[np.ndarray, "states rows+1"]
    """Before each step."""
    possible: Int[np.ndarray, "rows+1 possible"]
    """The most probable states before each step."""
    moving: Bool[np.ndarray, " rows+1"]
    move_probs: Float[np.ndarray, "moves #rows"]
    density_scores: Float[np.ndarray, "predictors rows+1"]
    covariates: Float[np.ndarray, "rows+1 covariates"]
    """The step's own row's, and then those of the row before."""


class _Steps(NamedTuple):
    """An axis of `possible` has the states that are possible before the step, or after it."""

    before: Int[np.ndarray, "steps possible"]
    backward_probs: Float[np.ndarray, "steps possible possible"]
    targets: Int[np.ndarray, "steps possible most"]
    """Each coefficient's move leads to this one of the states that are possible after it."""
    covariates: Float[np.ndarray, "steps possible most"]
    origin_score: Float[np.ndarray, "steps possible most"]
    """The part of the score that depends on the origin alone."""
    move_score: Float[np.ndarray, "steps possible most"]
    """The rest, expected given the target."""
    mean_score: Float[np.ndarray, "steps possible most"]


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
    states, rows = len(pair_probs), _rows(pair_probs, gamma, first, moves, densities, covariates)
    columns = _by_state(states, moves, densities, reads, covariates.shape[1])
    size, probs = columns.real.size, rows.probs
    runs = int(np.clip(_STEP // (rows.possible.shape[1] * size), 1, len(first) // 64 + 1))
    each, length = np.arange(runs), len(first) // runs + 1
    moments, means, ends = _moments(rows, columns, np.arange(length)[:, None] + each * length)

    # Each run has further columns, for the indicators of the state before it.
    before = probs[:, np.minimum(each * length, len(first))].T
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


def _rows(
    pair_probs: np.ndarray,
    gamma: np.ndarray,
    first: np.ndarray,
    moves: Moves,
    densities: Sequence[DensityDerivatives],
    covariates: np.ndarray,
) -> _Rows:
    probs = np.hstack([pair_probs.sum(axis=1), pair_probs[..., -1].sum(axis=0)[:, None]])
    count = max(int((probs > _NEGLIGIBLE).sum(axis=0).max()), 1)
    scores = np.concatenate([d.score for d in densities] or [np.zeros((1, len(first)))])
    return _Rows(
        pair_probs,
        probs,
        np.argsort(-probs.T)[:, :count],
        np.append(~first, False),
        gamma[moves.origins, moves.targets],
        np.pad(scores, ((0, 0), (1, 0))),
        np.hstack([np.pad(covariates, ((k, 1 - k), (0, 0))) for k in (0, 1)]),
    )


def _steps(rows: _Rows, columns: _Columns, which: np.ndarray) -> _Steps:
    """Those beyond the last change nothing."""
    (states, _, last), count = rows.pair_probs.shape, rows.possible.shape[1]
    before, after = (rows.possible[np.minimum(t, last)] for t in (which, which + 1))
    t = np.minimum(which, last)[:, None, None]
    pairs = rows.pair_probs[before[..., None], after[:, None], np.minimum(t, last - 1)]
    pairs[which >= last] = np.diag(rows.probs[rows.possible[-1], -1])
    pairs[pairs < _NEGLIGIBLE] = 0
    backward_probs = ratio(pairs, pairs.sum(axis=1)[:, None])

    real, _, predictor, covariate, target, of_density = (x[before] for x in columns)
    counted = np.where(of_density, (which <= last)[:, None, None], rows.moving[t])
    x = rows.covariates[t, covariate] * (real & counted)
    moves, varying = rows.move_probs.shape
    origin_score = x * np.where(
        of_density,
        rows.density_scores[(predictor - moves) * of_density, t],
        -rows.move_probs[predictor * (1 - of_density), np.minimum(t, varying - 1)],
    )
    each, places = np.arange(len(which))[:, None], np.full((len(which), states), -1)
    places[each, after] = np.arange(count)
    targets = places[each[..., None], target]
    moved = x * ((targets >= 0) & (of_density == 0))
    move_score = moved * np.take_along_axis(backward_probs, targets, axis=2)
    mean_score = moved * np.take_along_axis(pairs, targets, axis=2)
    mean_score += origin_score * pairs.sum(axis=2, keepdims=True)
    return _Steps(
        before, backward_probs.mT, targets % count, x, origin_score, move_score, mean_score
    )


def _moments(
    rows: _Rows, columns: _Columns, which: Int[np.ndarray, "length runs"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score's second moments, summed over runs of steps that go side by side; each run's mean
    score; and its expected score given the last state."""
    (length, runs), (states, most), count = which.shape, columns.real.shape, rows.possible.shape[1]
    size, each = states * most, np.arange(runs)[:, None]
    width = size + runs * states
    starts, stops = (rows.possible.take(t, axis=0, mode="clip") for t in (which[0], which[-1] + 1))
    at_once = max(_CACHED // (runs * count * width), 64 // runs)
    expected = np.zeros((min(at_once, length) + 1, runs, count, width))
    expected[0, each, np.arange(count), size + each * states + starts] = 1
    flat, moments = expected.reshape(len(expected), -1), np.zeros((size, width))
    means, within = np.zeros(runs * size), np.zeros((2, states, most, most))

    for span in spans(0, length, at_once):
        found = _steps(rows, columns, which[span].ravel())
        steps = _Steps(*(x.reshape(-1, runs, *x.shape[1:]) for x in found))
        own = steps.before[..., None] * most + np.arange(most)
        at_origin = (each * count + np.arange(count))[..., None] * width + own
        at_target = (each[..., None] * count + steps.targets) * width + own
        for t, backward_probs in enumerate(steps.backward_probs):
            flat[t][at_origin[t]] += steps.origin_score[t]
            np.matmul(backward_probs, expected[t], out=expected[t + 1])
            flat[t + 1][at_target[t]] += steps.move_score[t]
        x, origin, _, mean = (y.reshape(-1, most) for y in found[3:])
        means += np.bincount((each[..., None] * size + own).ravel(), mean.ravel(), len(means))
        given = expected.reshape(-1, width)
        state = np.where(mean.any(axis=1), found.before.ravel(), -1)
        for i in range(states):
            at = np.flatnonzero(state == i)
            weights = mean[at].T
            moments[i * most : (i + 1) * most] += weights @ given[at]
            within[:, i] += weights @ x[at], weights @ origin[at]
        expected[0] = expected[t + 1]

    for i in range(states):
        predictor, of_density = columns.predictor[i], columns.of_density[i]
        same_move = (predictor[:, None] == predictor) & (of_density == 0)
        counted_twice = of_density[:, None] * np.where(of_density, 0.5, 1.0)
        block = slice(i * most, (i + 1) * most)
        moments[block, block] += within[0, i] * same_move / 2 - within[1, i] * counted_twice
    ends = np.zeros((runs, states, width))
    ends[each, stops] = expected[0]
    return moments, means.reshape(runs, size), ends


def _summed(array: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """The last axis's entries, each added to its position."""
    order = np.argsort(positions, kind="stable")
    used, starts = np.unique(positions[order], return_index=True)
    result = np.zeros((*array.shape[:-1], size))
    result[..., used] = np.add.reduceat(array[..., order], starts, axis=-1)
    return result
