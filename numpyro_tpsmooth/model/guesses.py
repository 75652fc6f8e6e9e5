"""First guesses at which rows belong to which state, and EM steps that turn them into values."""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.gradient import Pass, run_pass
from numpyro_tpsmooth.model.series import Regression, Series

_SWITCHING = 0.1
_RARE = 0.05
_WINDOW = 9
"""Rows in a running mean, which shows what states' persistence adds to the single rows."""


class Guess(NamedTuple):
    labels: np.ndarray
    """Each row's state."""
    by_covariates: bool = False
    """Whether the states differ in their covariates' effects, which constants can't show."""


def guesses(series: Series, rng: np.random.Generator) -> Iterator[Guess]:
    """Endless: first from splits of the data, each for one way to differ, then random ones."""
    states, by_variable = series.states, _features(series)
    features = np.hstack(by_variable)
    lead, even = features[:, 0], np.ones(series.states)
    lasting = _running_mean(features)
    yield Guess(_k_means(features, _quantile_centres(features, states)))
    effects = _effects(series)
    if effects is not None:
        yield Guess(_k_means(effects, _quantile_centres(effects, states)), True)
    for own in by_variable[1 : 1 + further_variables(series)]:
        yield Guess(_k_means(own, _quantile_centres(own, states)))
    yield Guess(_by_rank(lead, even))
    yield Guess(_by_rank(_running_mean((lead - np.median(lead))[:, None] ** 2)[:, 0], even))
    yield Guess(_k_means(lasting, _quantile_centres(lasting, states)))
    if effects is not None:
        yield Guess(_by_rank(effects[:, 0], even), True)
    rare = np.r_[np.full(states - 1, (1 - _RARE) / max(states - 1, 1)), _RARE]
    yield Guess(_by_rank(lasting[:, 0], rare))
    yield Guess(_by_rank(lasting[:, 0], rare[::-1]))
    for turn in count():
        if effects is not None and turn % 2 == 0:
            yield Guess(_k_means(effects, _spread_centres(effects, states, rng)), True)
        elif turn % 3 == 1:
            yield Guess(_by_rank(lead, rng.dirichlet(np.full(states, 1.5))))
        else:
            points = features if turn % 3 else lasting
            yield Guess(_k_means(points, _spread_centres(points, states, rng)))


def further_variables(series: Series) -> int:
    """How many variables beside the first get a guess of their own, as they may split otherwise."""
    linear = sum(e.observed.any() and not e.law.angular for e in series.emissions)
    return int(np.clip(linear - 1, 0, 3))


def regressions_of(series: Series, emission: Emission) -> list[Regression]:
    """Those of a variable's parameters that have covariates."""
    labels = {label for row in emission.sources for label in row}
    return [r for r in series.regressions if r.labels[0] in labels and r.terms and not r.constant]


def soft(labels: np.ndarray, states: int) -> np.ndarray:
    """Weights, (states, rows). Each state gets a little of every row, and so has some spread."""
    members = labels == np.arange(states)[:, None]
    return members + 0.02 * np.maximum(members.mean(axis=1, keepdims=True), 1e-3)


def nearest_states(series: Series, given: Mapping[str, float]) -> np.ndarray:
    """Weights that give each row to the state whose `given` values suit it best.

    Spreads estimated from all rows would be so wide that the states could drift from those values.
    """
    logs = next(em_steps(series, np.ones((series.states, series.rows)), given)).chain.log_probs
    best = logs == logs.max(axis=0)
    return best / np.maximum(best.sum(axis=0), 1) + 0.01 / series.states


def em_steps(series: Series, weights: np.ndarray, given: Mapping[str, float]) -> Iterator[Pass]:
    """Constant predictors, by the families' quick estimates, until the likelihood is zero.

    Those `given` are held.
    """
    states, layout = series.states, series.layout
    unit = 1.0 if series.gaps is None else float(np.median(series.gaps))
    counts = np.where(np.eye(states), 1.0, _SWITCHING / max(states - 1, 1))
    if series.allowed is not None:
        weights = np.where(series.allowed.all(axis=0), weights, series.allowed)
    while True:
        moves = [np.log(counts[i, j] / counts[i, i] / unit) for i, j in layout.pairs]
        values = dict(zip(layout.transitions, moves, strict=True))
        values |= _estimates(series, weights, given) | dict(given)
        with np.errstate(all="ignore"):
            state = run_pass(series, {label: np.full(1, value) for label, value in values.items()})
        yield state
        if not np.isfinite(state.log_likelihood):
            return
        weights = state.smoothing.smoothed
        counts = (state.chain.gamma * state.smoothing.gamma_slope).sum(axis=-1) + 0.5


def _estimates(series: Series, weights: np.ndarray, given: Mapping[str, float]) -> dict[str, float]:
    values: dict[str, float] = {}
    for emission in series.emissions:
        y = emission.y[emission.observed]
        for sources, own in zip(emission.sources, weights, strict=True):
            known = [given.get(s) if isinstance(s, str) else s for s in sources]
            fixed = {k: value for k, value in enumerate(known) if value is not None}
            guess = emission.law.start(y, own[emission.observed], fixed)
            values |= {s: v for s, v in zip(sources, guess, strict=True) if isinstance(s, str)}
    return values


def _features(series: Series) -> list[np.ndarray]:
    """Each variable's, standardised, with missing rows taken from their neighbours."""
    features, rows = [], np.arange(series.rows)
    for emission in sorted(series.emissions, key=lambda emission: emission.law.angular):
        if emission.observed.any():
            columns = emission.law.features(emission.y[emission.observed]).T
            standard = [(x - x.mean()) / (x.std() or 1.0) for x in columns]
            filled = [np.interp(rows, rows[emission.observed], x) for x in standard]
            # Angles are mostly noise in any one row.
            features.append((0.3 if emission.law.angular else 1.0) * np.column_stack(filled))
    return features or [np.zeros((series.rows, 1))]


def _effects(series: Series) -> np.ndarray | None:
    """How regression coefficients would move if fitted locally in time, main directions first.

    None if no observation parameter has covariates.
    """
    columns = []
    for emission in series.emissions:
        own, seen = regressions_of(series, emission), emission.observed
        matrices = [term.matrix.dense()[seen] for r in own for term in r.terms]
        if not matrices or not seen.any():
            continue
        design = np.hstack([np.ones((seen.sum(), 1)), *matrices])
        left, sizes, _ = np.linalg.svd(design / (np.abs(design).max(axis=0) + 1e-300), False)
        basis = left[:, sizes > 1e-9 * sizes[0]]
        values = emission.law.features(emission.y[seen])[:, 0]
        errors = values - basis @ (basis.T @ values)
        scores = np.zeros((series.rows, basis.shape[1]))
        scores[seen] = basis * (errors / (errors.std() or 1.0))[:, None]
        # Dividing by the leverage keeps a row with extreme covariates from making a state.
        leverage = np.zeros((series.rows, 1))
        leverage[seen, 0] = (basis**2).sum(axis=1)
        columns.append(_running_mean(scores) / (_running_mean(leverage) + 0.2 * leverage.mean()))
    if not columns:
        return None
    left, sizes, _ = np.linalg.svd(np.hstack(columns), False)
    return (left * sizes)[:, : series.states]


def _by_rank(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    ranks = np.argsort(np.argsort(values, kind="stable")) / len(values)
    return np.searchsorted(np.cumsum(shares)[:-1] / shares.sum(), ranks, side="right")


def _running_mean(columns: np.ndarray) -> np.ndarray:
    sums = np.pad(columns, ((_WINDOW // 2 + 1, _WINDOW // 2), (0, 0)), "edge").cumsum(axis=0)
    return (sums[_WINDOW:] - sums[:-_WINDOW]) / _WINDOW


def _quantile_centres(features: np.ndarray, states: int) -> np.ndarray:
    ranks = ((np.arange(states) + 0.5) / states * len(features)).astype(int)
    centres = np.zeros((states, features.shape[1]))
    centres[:, 0] = np.sort(features[:, 0])[ranks]
    return centres


def _spread_centres(features: np.ndarray, states: int, rng: np.random.Generator) -> np.ndarray:
    """Each is drawn in proportion to its squared distance from those before it."""
    centres = features[rng.integers(len(features), size=1)]
    while len(centres) < states:
        distances = _distances(features, centres).min(axis=1) + 1e-12
        centres = np.vstack(
            [centres, features[rng.choice(len(features), p=distances / distances.sum())]]
        )
    return centres


def _k_means(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    for _ in range(10):
        labels = _distances(features, centres).argmin(axis=1)
        members = labels == np.arange(len(centres))[:, None]
        sizes = members.sum(axis=1, keepdims=True)
        centres = np.where(sizes > 0, members @ features / np.maximum(sizes, 1), centres)
    return np.argsort(np.argsort(centres[:, 0]))[labels]


def _distances(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    squares = (features**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
    return np.maximum(squares - 2 * features @ centres.T, 0)
