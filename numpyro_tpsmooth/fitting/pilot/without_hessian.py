"""Towards the optimum of a model with many states, where a Hessian costs twenty gradients."""

import numpy as np

from numpyro_tpsmooth.estimation.dense import DenseInformation
from numpyro_tpsmooth.estimation.mode import Position, lbfgs, repaired
from numpyro_tpsmooth.estimation.objective import Information, Vector
from numpyro_tpsmooth.fitting.pilot.em import transition_predictors
from numpyro_tpsmooth.fitting.projection import project
from numpyro_tpsmooth.likelihood.gradient import weighted
from numpyro_tpsmooth.likelihood.objective import SeriesObjective

DEAR = 12
"""States from which it pays to spare starts and Hessians."""
_RECOUNTS = 3
_NEAR = 1e-6
"""In standard errors. From there, the search's first Hessian is also its last."""


def recounted(full: SeriesObjective, coefficients: Vector) -> Vector:
    """After EM steps for the transitions on all rows, while they gain one for each move.

    Among many moves, a subsample misses some, and Newton's steps come back from there slowly.
    """
    series, vector = full.series, full.basis.to_working(coefficients)
    moves = np.zeros(len(vector), bool)
    for labels, _, _, positions in series.regressions:
        moves[positions] = labels[0] in series.layout.transitions
    for _ in range(_RECOUNTS if series.transitions.markov() is series.transitions else 0):
        evaluation = full.evaluation_at(vector)
        counted = project(series, transition_predictors(series, evaluation), len(vector))
        trial = np.where(moves, counted, coefficients)
        vector = full.basis.to_working(trial)
        gain = full.log_likelihood(vector) - evaluation.log_likelihood
        coefficients = trial if gain > 0 else coefficients
        if not gain > moves.sum():
            break
    return coefficients


def spares_hessians(objective: SeriesObjective) -> bool:
    """Whether the states are many, and each coefficient is a constant with no penalty."""
    series = objective.series
    constant = not objective.raw.varying and not objective.penalties.names
    return series.states >= DEAR and series.transitions.plain_logits and constant


def approached(objective: SeriesObjective, position: Position) -> Position:
    none = np.zeros(0)
    try:
        factor = repaired(objective, complete_information(objective, position.vector), none)[0]
    except FloatingPointError:
        return position
    return lbfgs(objective, none, position, factor, _NEAR)


def complete_information(objective: SeriesObjective, vector: Vector) -> Information:
    """What the information would be if the states were known, as a first guess for L-BFGS."""
    series, evaluation = objective.series, objective.evaluation_at(vector)
    places = {
        label: int(row[0])
        for r in series.regressions
        for label, row in zip(r.labels, r.positions, strict=True)
        if len(row)
    }
    # A little more keeps the steps finite where the rows say nothing.
    matrix, probs = np.diag(objective.units**-2.0) * 1e-3, evaluation.posterior.smoothed_probs

    def add(labels: list[str], block: np.ndarray) -> None:
        own = [places[label] for label in labels]
        np.add.at(matrix, np.ix_(own, own), block)

    moves = dict(zip(series.layout.pairs, series.layout.transitions, strict=True))
    for i, weights in enumerate(probs):
        labels = {j: x for (origin, j), x in moves.items() if origin == i and x in places}
        shares = evaluation.chain.gamma[i, list(labels)].mean(axis=-1)
        add(list(labels.values()), weights.sum() * (np.diag(shares) - np.outer(shares, shares)))
        for emission, scores in zip(series.emissions, evaluation.scores, strict=True):
            roots = weighted(scores[i], np.sqrt(weights))
            add(emission.free(i), roots @ roots.T)
    for label in places.keys() & series.layout.initial:
        add([label], np.full((1, 1), len(series.first_rows) / series.states))
    return DenseInformation(matrix)
