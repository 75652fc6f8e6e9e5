"""From values of the predictors to coefficients that come closest to them."""

from collections.abc import Sequence

import numpy as np

from numpyro_tpsmooth.formula.sites import Regression
from numpyro_tpsmooth.model.series import Eta, Series

_ROWS = 2000


def project(series: Series, eta: Eta, size: int) -> np.ndarray:
    """By least squares on some rows. Predictors that `eta` lacks get coefficients of zero."""
    regressions = [r for r in series.regressions if r.terms and not eta.keys().isdisjoint(r.labels)]
    result, count = _tied_coefficients(series, regressions, eta, size), np.zeros(size)
    for regression in regressions:
        matrix, target, tied = _least_squares(series, regression, eta)
        positions = regression.positions
        target = target - (matrix[:, tied] @ result[positions[0, tied]])[:, None]
        np.add.at(result, positions[:, ~tied], _solved(matrix[:, ~tied], target).T)
        np.add.at(count, positions[:, ~tied], 1)
    return result / np.maximum(count, 1)


def _tied_coefficients(
    series: Series, regressions: Sequence[Regression], eta: Eta, size: int
) -> np.ndarray:
    """From all their formulas at once, on what each formula's other terms leave."""
    blocks, targets, places = [], [], []
    for regression in (r for r in regressions if any(term.tie for term in r.terms)):
        matrix, target, tied = _least_squares(series, regression, eta)
        both = np.column_stack([matrix[:, tied], target.mean(axis=1)])
        left = both - matrix[:, ~tied] @ _solved(matrix[:, ~tied], both)
        left[:, np.linalg.norm(left, axis=0) < 1e-9 * np.linalg.norm(both, axis=0)] = 0
        root = np.linalg.qr(left, "r") * np.sqrt(len(regression.labels) / len(left))
        blocks.append(root[:, :-1])
        targets.append(root[:, -1:])
        places.append(regression.positions[0, tied])
    result = np.zeros(size)
    if blocks:
        distinct = np.unique(np.concatenate(places))
        rows = [x @ np.equal.outer(own, distinct) for x, own in zip(blocks, places, strict=True)]
        result[distinct] = _solved(np.vstack(rows), np.vstack(targets))[:, 0]
    return result


def _least_squares(
    series: Series, regression: Regression, eta: Eta
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some rows of the model matrix, a column of targets for each predictor, and which of the
    matrix's columns are tied."""
    labels, terms, offset, positions = regression
    wanted = max(_ROWS, 3 * positions.shape[1])
    shape = regression.dwells, series.rows
    rows = np.sort(np.random.default_rng(0).permutation(shape[0] * shape[1])[:wanted])
    values = [_resized(eta.get(label, 0.0), shape).flat[rows] for label in labels]
    matrix = np.concatenate([term.matrix.take(rows).dense() for term in terms], axis=1)
    tied = np.repeat([bool(term.tie) for term in terms], [term.matrix.width for term in terms])
    return matrix, (np.stack(values) - (0 if offset is None else offset.flat[rows])).T, tied


def _resized(values: np.ndarray | float, shape: tuple[int, int]) -> np.ndarray:
    """To (dwells, rows). An earlier fit's predictor may have had another `max_dwell`."""
    if np.ndim(values) == 2:
        values = np.take(values, range(shape[0]), axis=0, mode="clip")
    return np.broadcast_to(values, shape)


def _solved(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    scale = np.linalg.norm(matrix, axis=0) + 1e-300
    return np.linalg.lstsq(matrix / scale, target, rcond=1e-9)[0] / scale[:, None]


def rising_means(series: Series, eta: Eta) -> np.ndarray:
    """The states in the order of the first variable's mean."""
    # Where ties give states one distribution of the first variable, the next one decides.
    emissions = series.emissions if series.layout.has_ties() else series.emissions[:1]

    def key(state: int) -> list[tuple[float, float]]:
        typical = [
            (e.law, [np.asarray(np.mean(x)) for x in e.arguments(eta, state)]) for e in emissions
        ]
        # Where the means are equal by construction, as in a volatility model, the spread decides.
        return [(law.location(values), law.spread(values) or 0.0) for law, values in typical]

    return np.array(sorted(range(series.states), key=key))
