"""Louis's identity for a chain with many states, whose predictors are multinomial logits.

`louis.py` has a term for each pair of the N (N - 1) predictors, and N - 1 products of the size of
the Hessian for each row. But given the state that a step leaves, only that state's own predictors
have a score. So each coefficient need meet one state's expected score alone, which is one such
product in all. Among many states few are possible at any one row, and only those are carried
along. "Many states" in docs/hessian.md derives the arrays here.
"""

from collections.abc import Sequence
from itertools import pairwise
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
    """The coefficients, state by state. One that several states have comes once for each."""

    bounds: Int[np.ndarray, " states+1"]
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


class _Origins(NamedTuple):
    """The states that some steps may leave, sorted by state."""

    step: np.ndarray
    place: np.ndarray
    """Among those that are possible before the step."""
    state: np.ndarray
    size: np.ndarray
    """How many coefficients the state has."""


class _Scores(NamedTuple):
    """An entry for each coefficient of each of the origins."""

    column: np.ndarray
    covariate: np.ndarray
    target: np.ndarray
    """The place of the move's target, among the states that are possible after the step."""
    origin_score: np.ndarray
    """The part of the score that depends on the origin alone."""
    move_score: np.ndarray
    """The rest, expected given the target."""
    mean_score: np.ndarray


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
    size, probs = len(columns.position), rows.probs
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

    bounds, positions = np.cumsum([0, *map(len, reads)]), columns.position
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
    bounds = np.searchsorted(origins[predictor], np.arange(states + 1))
    return _Columns(bounds, position, predictor, covariate, targets[predictor], of_density)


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


def _pairs(rows: _Rows, which: np.ndarray) -> Float[np.ndarray, "steps possible possible"]:
    """The probabilities of the possible pairs. Steps beyond the last change nothing."""
    last = len(rows.moving) - 1
    before, after = (rows.possible[np.minimum(t, last)] for t in (which, which + 1))
    t = np.minimum(which, last - 1)[:, None, None]
    pairs = rows.pair_probs[before[..., None], after[:, None], t]
    pairs[which >= last] = np.diag(rows.probs[rows.possible[-1], -1])
    pairs[pairs < _NEGLIGIBLE] = 0
    return pairs


def _origins(rows: _Rows, columns: _Columns, which: np.ndarray, pairs: np.ndarray) -> _Origins:
    step, place = np.nonzero(pairs.any(axis=2) & (which < len(rows.moving))[:, None])
    state = rows.possible[which[step], place]
    order = np.argsort(state, kind="stable")
    return _Origins(step[order], place[order], state[order], np.diff(columns.bounds)[state[order]])


def _scores(
    rows: _Rows,
    columns: _Columns,
    which: np.ndarray,
    pairs: np.ndarray,
    backward_probs: np.ndarray,
    origins: _Origins,
) -> _Scores:
    (steps, count, _), (moves, varying) = pairs.shape, rows.move_probs.shape
    sizes = origins.size
    column = _ranges(columns.bounds[origins.state], sizes)
    step, place = np.repeat(origins.step, sizes), np.repeat(origins.place, sizes)
    t, predictor, of_density = which[step], columns.predictor[column], columns.of_density[column]
    x = rows.covariates[t, columns.covariate[column]] * (of_density | rows.moving[t])
    origin_score = -rows.move_probs[predictor * ~of_density, np.minimum(t, varying - 1)]
    origin_score[of_density] = rows.density_scores[predictor[of_density] - moves, t[of_density]]
    origin_score *= x

    places = np.full((steps, len(rows.probs)), -1)
    places[np.arange(steps)[:, None], rows.possible.take(which + 1, 0, mode="clip")] = range(count)
    target = places[step, columns.target[column]]
    moved = np.flatnonzero((target >= 0) & ~of_density)
    pair = step[moved], place[moved], target[moved]
    mean_score = origin_score * np.repeat(pairs.sum(axis=2)[origins[:2]], sizes)
    mean_score[moved] += x[moved] * pairs[pair]
    move_score = np.zeros(len(x))
    move_score[moved] = x[moved] * backward_probs[pair]
    return _Scores(column, x, target % count, origin_score, move_score, mean_score)


def _moments(
    rows: _Rows, columns: _Columns, which: Int[np.ndarray, "length runs"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score's second moments, summed over runs of steps that go side by side; each run's mean
    score; and its expected score given the last state."""
    (length, runs), states, count = which.shape, len(rows.probs), rows.possible.shape[1]
    size, each = len(columns.position), np.arange(runs)[:, None]
    width = size + runs * states
    starts, stops = (rows.possible.take(t, axis=0, mode="clip") for t in (which[0], which[-1] + 1))
    expected = np.zeros((runs, count, width))
    expected[each, np.arange(count), size + each * states + starts] = 1
    moments, means = np.zeros((size, width)), np.zeros(runs * size)
    blocks = [slice(*x) for x in pairwise(columns.bounds)]
    within = [np.zeros((2, *moments[block, block].shape)) for block in blocks]

    for span in spans(0, length, max(_CACHED // expected.size, 64 // runs, 1)):
        steps = which[span].ravel()
        pairs = _pairs(rows, steps)
        backward_probs = ratio(pairs, pairs.sum(axis=1)[:, None])
        origins = _origins(rows, columns, steps, pairs)
        scores = _scores(rows, columns, steps, pairs, backward_probs, origins)
        given, expected = _carried(expected, backward_probs, origins, scores)
        places = np.repeat(origins.step % runs * size, origins.size) + scores.column
        means += np.bincount(places, scores.mean_score, len(means))
        own = np.searchsorted(origins.state, np.arange(states + 1))
        entries = np.append(0, np.cumsum(origins.size))[own]
        stacked = np.stack([scores.mean_score, scores.covariate, scores.origin_score])
        for i in np.flatnonzero(np.diff(entries)):
            found = stacked[:, entries[i] : entries[i + 1]].reshape(3, own[i + 1] - own[i], -1)
            moments[blocks[i]] += found[0].T @ given[own[i] : own[i + 1]]
            within[i] += found[0].T @ found[1:]

    for block, (with_covariate, with_origin) in zip(blocks, within, strict=True):
        predictor, of_density = columns.predictor[block], columns.of_density[block]
        same_move = (predictor[:, None] == predictor) & ~of_density
        counted_twice = of_density[:, None] * np.where(of_density, 0.5, 1.0)
        moments[block, block] += with_covariate * same_move / 2 - with_origin * counted_twice
    ends = np.zeros((runs, states, width))
    ends[each, stops] = expected
    return moments, means.reshape(runs, size), ends


def _carried(
    expected: Float[np.ndarray, "runs possible width"],
    backward_probs: Float[np.ndarray, "steps possible possible"],
    origins: _Origins,
    scores: _Scores,
) -> tuple[np.ndarray, np.ndarray]:
    """The recursion: the expected score given each of the origins, and that after the last step."""
    (runs, count, width), steps, sizes = expected.shape, len(backward_probs), origins.size
    # States that can't be left are all sent to one spare row.
    given, stored = np.empty((len(sizes) + 1, width)), np.full((steps, count), -1)
    stored[origins[:2]] = np.arange(len(sizes))

    in_time = stored[stored >= 0]
    order = _ranges((np.cumsum(sizes) - sizes)[in_time], sizes[in_time])
    step, place = (np.repeat(x[in_time], sizes[in_time]) for x in origins[:2])
    base = step % runs * count * width + scores.column[order]
    at_origin, at_target = base + place * width, base + scores.target[order] * width
    origin_score, move_score = scores.origin_score[order], scores.move_score[order]
    bounds = pairwise(np.searchsorted(step, np.arange(0, steps + 1, runs)).tolist())

    expected, following = expected.copy(), np.empty_like(expected)
    side_by_side = backward_probs.mT.reshape(-1, runs, count, count)
    for probs, at, (a, b) in zip(
        side_by_side, stored.reshape(-1, runs, count), bounds, strict=True
    ):
        expected.ravel()[at_origin[a:b]] += origin_score[a:b]
        given[at] = expected
        np.matmul(probs, expected, out=following)
        following.ravel()[at_target[a:b]] += move_score[a:b]
        expected, following = following, expected
    return given, expected


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """End to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - np.cumsum(lengths) + lengths, lengths)


def _summed(array: np.ndarray, positions: np.ndarray, size: int) -> np.ndarray:
    """The last axis's entries, each added to its position."""
    used, first = np.unique(positions, return_index=True)
    source = np.zeros(size, int)
    source[used] = first
    result = array.take(source, axis=-1) * np.isin(np.arange(size), used)
    for k in np.setdiff1d(np.arange(len(positions)), first):
        result[..., positions[k]] += array[..., k]
    return result
