"""First guesses at which rows belong to which state, and EM steps that turn them into values."""

from collections.abc import Iterator, Mapping
from itertools import count, islice, permutations

import numpy as np

from numpyro_tpsmooth.model.gradient import run_pass
from numpyro_tpsmooth.model.projection import state_kinds
from numpyro_tpsmooth.model.series import Series

_EM_STEPS = 6
_SWITCHING = 0.1


def guesses(series: Series, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Endless weights, (states, rows): first from splits of the data, then random ones."""
    states, features = series.states, _features(series)
    lead = features[:, 0]
    splits = [
        _k_means(features, _quantile_centres(features, states)),
        _by_rank(lead, np.ones(states)),
        _by_rank(_running_mean((lead - np.median(lead)) ** 2, 9), np.ones(states)),
        _by_rank(_running_mean(lead, 9), np.ones(states)),
    ]
    for labels in splits:
        for assignment in assignments(series):
            yield _weights(assignment[labels], states)
    for turn in count():
        if turn % 2:
            labels = _by_rank(lead, rng.dirichlet(np.full(states, 2.0)))
        else:
            labels = _k_means(features, _spread_centres(features, states, rng))
        yield _weights(rng.permutation(states)[labels], states)


def assignments(series: Series) -> list[np.ndarray]:
    """The different ways to hand clusters to states, where fixed parameters tell states apart."""
    kinds = np.array(state_kinds(series))
    distinct: dict[tuple[int, ...], np.ndarray] = {}
    for order in islice(permutations(range(series.states)), 720):
        distinct.setdefault(tuple(kinds[list(order)]), np.array(order))
    return list(distinct.values())[:6]


def expectation_maximisation(
    series: Series, weights: np.ndarray, given: Mapping[str, float], steps: int = _EM_STEPS
) -> dict[str, np.ndarray]:
    """Constant predictors, by the families' quick estimates. Those `given` are held."""
    states, layout = series.states, series.layout
    unit = 1.0 if series.gaps is None else float(np.median(series.gaps))
    counts = np.where(np.eye(states), 1.0, _SWITCHING / max(states - 1, 1))
    if series.allowed is not None:
        weights = weights * series.allowed / (weights * series.allowed).sum(axis=0)
    for step in range(steps + 1):
        moves = [np.log(counts[i, j] / counts[i, i] / unit) for i, j in layout.pairs]
        values = dict(zip(layout.transitions, moves, strict=True))
        values |= _estimates(series, weights, given) | dict(given)
        eta = {label: np.full(1, value) for label, value in values.items()}
        if step == steps:
            break
        with np.errstate(all="ignore"):
            state = run_pass(series, eta)
        if not np.isfinite(state.log_likelihood):
            break
        weights = state.smoothing.smoothed
        counts = (state.chain.gamma * state.smoothing.gamma_slope).sum(axis=-1) + 0.5
    return eta


def _estimates(series: Series, weights: np.ndarray, given: Mapping[str, float]) -> dict[str, float]:
    values = {}
    for emission in series.emissions:
        y = emission.y[emission.observed]
        for sources, own in zip(emission.sources, weights, strict=True):
            known = [given.get(s) if isinstance(s, str) else s for s in sources]
            fixed = {k: value for k, value in enumerate(known) if value is not None}
            guess = emission.law.start(y, own[emission.observed], fixed)
            values |= {s: v for s, v in zip(sources, guess, strict=True) if isinstance(s, str)}
    return values


def _features(series: Series) -> np.ndarray:
    """Standardised, with missing rows taken from their neighbours. Angles count for less."""
    columns, rows = [], np.arange(series.rows)
    for emission in sorted(series.emissions, key=lambda emission: emission.law.angular):
        if emission.observed.any():
            for column in emission.law.features(emission.y[emission.observed]).T:
                standard = (column - column.mean()) / (column.std() or 1.0)
                weight = 0.3 if emission.law.angular else 1.0
                columns.append(weight * np.interp(rows, rows[emission.observed], standard))
    return np.column_stack(columns or [np.zeros(series.rows)])


def _weights(labels: np.ndarray, states: int) -> np.ndarray:
    """A little of every row goes to every state, so that none starts without spread."""
    return 0.98 * (labels == np.arange(states)[:, None]) + 0.02 / states


def _by_rank(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    ranks = np.argsort(np.argsort(values, kind="stable")) / len(values)
    return np.searchsorted(np.cumsum(shares)[:-1] / shares.sum(), ranks, side="right")


def _running_mean(values: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(values, width // 2, "edge"), np.ones(width) / width, "valid")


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
