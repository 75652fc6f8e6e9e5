"""First guesses at which rows belong to which state."""

from collections.abc import Iterator, Sequence
from itertools import count, islice, permutations, product

import numpy as np

from numpyro_tpsmooth.families.circular import wrap
from numpyro_tpsmooth.families.law import with_values
from numpyro_tpsmooth.fitting.ties import alike_states
from numpyro_tpsmooth.formula.sites import Regression
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.model.series import Eta, Series

_RARE = 0.05
_WINDOW = 9
"""Rows in a running mean, which shows what states' persistence adds to the single rows."""
_WIDEST = 150
"""Columns of a term beyond which its changes in time are not looked for."""


def guesses(
    by_variable: Sequence[np.ndarray], states: int, further: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Each row's state, endlessly: splits that each suit one way to differ, then random ones."""
    features = np.hstack(by_variable)
    lead, even = features[:, 0], np.ones(states)
    lasting = _running_mean(features)
    for own in (features, *by_variable[1 : 1 + further]):
        yield k_means(own, _quantile_centres(own, states))
    yield by_rank(lead, even)
    yield by_rank(_running_mean((lead - np.median(lead))[:, None] ** 2)[:, 0], even)
    yield k_means(lasting, _quantile_centres(lasting, states))
    rare = np.r_[np.full(states - 1, (1 - _RARE) / max(states - 1, 1)), _RARE]
    yield by_rank(lasting[:, 0], rare)
    yield by_rank(lasting[:, 0], rare[::-1])
    for turn in count():
        if turn % 3 == 1:
            yield by_rank(lead, rng.dirichlet(np.full(states, 1.5)))
        else:
            points = features if turn % 3 else lasting
            yield k_means(points, spread_centres(points, states, rng))


def guesses_within_ties(
    series: Series, by_variable: Sequence[np.ndarray], rng: np.random.Generator
) -> Iterator[list[np.ndarray]] | None:
    """For a model in which each variable has fewer distributions than there are states.

    A variable's rows are split among its own distributions, and a state gets the rows that have
    all of its. Each guess is the weights for several ways to hand those clusters out.
    """
    splits: dict[tuple[int, ...], list[np.ndarray]] = {}
    for emission, features in zip(_in_order(series), by_variable, strict=False):
        if (alike := alike_states(series, [emission])).any():
            splits.setdefault(tuple(alike), []).append(features)
    if not (series.layout.has_ties() and splits) or max(map(max, splits)) + 1 == series.states:
        return None

    def handed_out(*labels: np.ndarray) -> list[np.ndarray]:
        clusters = [soft(own, max(alike) + 1) for own, alike in zip(labels, splits, strict=True)]
        ways = [
            [own[np.take(order, alike)] for order in islice(permutations(range(len(own))), 6)]
            for own, alike in zip(clusters, splits, strict=True)
        ]
        weights = (np.prod(parts, axis=0) for parts in islice(product(*ways), 6))
        return [x / x.sum(axis=0) for x in weights]

    streams = (guesses(own, max(x) + 1, len(own) - 1, rng) for x, own in splits.items())
    return map(handed_out, *streams)


def guesses_by_effects(
    series: Series, residuals: Sequence[np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """For states that differ in their covariates' effects, which no level would show."""
    effects, states = _local_effects(series, residuals), series.states
    yield k_means(effects, _quantile_centres(effects, states))
    yield by_rank(effects[:, 0], np.ones(states))
    while True:
        yield k_means(effects, spread_centres(effects, states, rng))


def further_variables(series: Series) -> int:
    """How many variables beside the first get a guess of their own, as they may split otherwise."""
    linear = sum(e.observed.any() and not e.law.angular for e in series.emissions)
    return int(np.clip(linear - 1, 0, 3))


def regressions_of(series: Series, emission: Emission) -> list[Regression]:
    """Those of a variable's parameters that differ between rows."""
    labels = {label for row in emission.sources for label in row} & emission.varying
    return [r for r in series.regressions if r.labels[0] in labels]


def soft(labels: np.ndarray, states: int) -> np.ndarray:
    """Weights, (states, rows). Each state gets a little of every row, and so has some spread."""
    members = labels == np.arange(states)[:, None]
    return members + 0.02 * np.maximum(members.mean(axis=1, keepdims=True), 1e-3)


def features_of(series: Series, pooled: Eta | None = None) -> list[np.ndarray]:
    """Each variable's, standardised, with missing rows taken from their neighbours.

    With the predictors of a one-state fit, they are residuals.
    """
    features, rows = [], np.arange(series.rows)
    emissions = _in_order(series)
    for emission in emissions:
        own = regressions_of(series, emission) if pooled else []
        seen = emission.observed
        columns = _residuals(emission, pooled, own) if pooled and own else None
        columns = emission.law.features(emission.y[seen]) if columns is None else columns
        filled = [np.interp(rows, rows[seen], _standard(x)) for x in columns.T]
        # Beside other variables, angles are mostly noise in any one row.
        weak = emission.law.angular and not emissions[0].law.angular
        features.append((0.3 if weak else 1.0) * np.column_stack(filled))
    return features or [np.zeros((series.rows, 1))]


def _in_order(series: Series) -> list[Emission]:
    seen = [emission for emission in series.emissions if emission.observed.any()]
    return sorted(seen, key=lambda emission: emission.law.angular)


def _standard(values: np.ndarray) -> np.ndarray:
    """A heavy tail is drawn in, or its few rows would make a cluster and flatten the rest."""
    low, high = np.quantile(values, [0.025, 0.975])
    if high > low:
        values = np.clip(values, 2 * low - high, 2 * high - low)
    return (values - values.mean()) / (values.std() or 1.0)


def _residuals(emission: Emission, pooled: Eta, regressions: list[Regression]) -> np.ndarray:
    """Features less their trend in the predictors, over their spread. No link need suit them."""
    seen, y = emission.observed, emission.y[emission.observed]
    eta = [np.broadcast_to(pooled[r.labels[0]], len(seen))[seen] for r in regressions]
    if emission.law.angular:
        arguments = emission.arguments(pooled, 0)
        direction = ({"mean": arguments[0]} | emission.law.directions(arguments))["mean"]
        mean = np.broadcast_to(direction, len(seen))[seen]
        return emission.law.features(with_values(y, wrap(y[:, 0] - mean)))[:, ::-1]
    features = np.column_stack([_standard(x) for x in emission.law.features(y).T])
    lines = np.column_stack([np.ones(len(y)), *map(_standard, eta)])
    design = np.hstack([lines, lines[:, 1:] ** 2])
    errors = features - design @ np.linalg.lstsq(design, features)[0]
    sizes = np.log(np.abs(errors) + 0.3 * np.abs(errors).mean(axis=0) + 1e-300)
    return errors / np.exp(lines @ np.linalg.lstsq(lines, sizes - sizes.mean(axis=0))[0])


def _local_effects(series: Series, residuals: Sequence[np.ndarray]) -> np.ndarray:
    """How regression coefficients would move if fitted locally in time, main directions first."""
    columns: list[np.ndarray] = []
    for emission, own in zip(_in_order(series), residuals, strict=False):
        seen = emission.observed
        terms = [term for r in regressions_of(series, emission) for term in r.terms]
        narrow = {term.label: term.matrix for term in terms if term.matrix.width <= _WIDEST}
        design = np.hstack([np.ones((seen.sum(), 1)), *(x.dense()[seen] for x in narrow.values())])
        design = design / (np.abs(design).max(axis=0) + 1e-300)
        sizes, vectors = np.linalg.eigh(design.T @ design)
        kept = sizes > 1e-12 * sizes[-1]
        basis = np.zeros((series.rows, kept.sum()))
        basis[seen] = design @ (vectors[:, kept] / np.sqrt(sizes[kept]))
        # Dividing by the leverage keeps a row with extreme covariates from making a state.
        leverage = (basis**2).sum(axis=1, keepdims=True)
        leverage = _running_mean(leverage) + 0.2 * leverage.mean()
        columns += [_running_mean(basis * own[:, :1]) / leverage] * bool(terms or not columns)
    local = np.hstack(columns)
    return local @ np.linalg.eigh(local.T @ local)[1][:, : -series.states - 1 : -1]


def by_rank(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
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


def spread_centres(features: np.ndarray, states: int, rng: np.random.Generator) -> np.ndarray:
    """Each is drawn in proportion to its squared distance from those before it."""
    centres = features[rng.integers(len(features), size=1)]
    while len(centres) < states:
        far = distances(features, centres).min(axis=1) + 1e-12
        centres = np.vstack([centres, features[rng.choice(len(features), p=far / far.sum())]])
    return centres


def k_means(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    for _ in range(10):
        labels = distances(features, centres).argmin(axis=1)
        members = labels == np.arange(len(centres))[:, None]
        sizes = members.sum(axis=1, keepdims=True)
        centres = np.where(sizes > 0, members @ features / np.maximum(sizes, 1), centres)
    return np.argsort(np.argsort(centres[:, 0]))[labels]


def distances(features: np.ndarray, centres: np.ndarray) -> np.ndarray:
    squares = (features**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
    return np.maximum(squares - 2 * features @ centres.T, 0)
