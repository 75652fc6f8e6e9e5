"""From values of the predictors to coefficients that come closest to them."""

import numpy as np

from numpyro_tpsmooth.model.series import Eta, Series

_ROWS = 2000


def project(series: Series, eta: Eta, size: int) -> np.ndarray:
    """By least squares on some rows. Predictors that `eta` lacks get coefficients of zero."""
    total, count = np.zeros(size), np.zeros(size)
    for labels, terms, offset, positions in series.regressions:
        if not terms or eta.keys().isdisjoint(labels):
            continue
        wanted = max(_ROWS, 3 * positions.shape[1])
        rows = np.sort(np.random.default_rng(0).permutation(series.rows)[:wanted])
        values = [np.broadcast_to(eta.get(label, 0.0), series.rows)[rows] for label in labels]
        matrix = np.concatenate([term.matrix.take(rows).dense() for term in terms], axis=1)
        scale = np.linalg.norm(matrix, axis=0) + 1e-300
        target = np.stack(values) - (0 if offset is None else offset[rows])
        solution = np.linalg.lstsq(matrix / scale, target.T, rcond=1e-9)[0].T / scale
        np.add.at(total, positions, solution)
        np.add.at(count, positions, 1)
    return total / np.maximum(count, 1)


def rising_means(series: Series, eta: Eta) -> np.ndarray:
    """The states in the order of the first variable's mean."""
    if not series.emissions:
        return np.arange(series.states)
    first = series.emissions[0]
    typical = [[float(np.mean(x)) for x in first.arguments(eta, j)] for j in range(series.states)]
    # Where the means are equal by construction, as in a volatility model, the spread decides.
    keys = [(first.law.location(values), first.law.spread(values) or 0.0) for values in typical]
    return np.array(sorted(range(series.states), key=keys.__getitem__))
