"""The log-likelihood and its gradient, from one forward-backward pass.

The gradient is the posterior mean of the complete-data score: Fisher's identity, as in Louis
(1982). It is taken in each row's predictors, and then multiplied by the transposed model matrices.
"""

from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.formula.sites import is_intercept
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior, forward_backward
from numpyro_tpsmooth.model.predictors import stack
from numpyro_tpsmooth.model.series import Eta, Series


class SeriesEvaluation(NamedTuple):
    """What the gradient and the Hessian both start from."""

    eta: Eta
    chain: Chain
    posterior: StatePosterior
    log_probs: list[np.ndarray]
    """Each variable's own, (states, rows)."""
    scores: list[list[np.ndarray]]
    """For each variable and state, the log density's derivatives in its free predictors."""

    @property
    def log_likelihood(self) -> float:
        return float(self.posterior.log_predictive.sum())


def evaluate_series(series: Series, eta: Eta) -> SeriesEvaluation:
    found = [emission.scores(eta) for emission in series.emissions]
    log_probs, scores = [x[0] for x in found], [x[1] for x in found]
    chain = series.chain(eta, series.total(log_probs))
    return SeriesEvaluation(eta, chain, forward_backward(chain), log_probs, scores)


def gradient(series: Series, evaluation: SeriesEvaluation, size: int) -> np.ndarray:
    """In the coefficients that the regressions' positions index."""
    eta_gradients = _transition_gradients(series, evaluation)
    for emission, by_state in zip(series.emissions, evaluation.scores, strict=True):
        for j, scores in enumerate(by_state):
            weights = evaluation.posterior.smoothed_probs[j]
            for label, score in zip(emission.free(j), scores, strict=True):
                eta_gradients[label] = weighted(score, weights)

    result = np.zeros(size)
    for labels, terms, _, positions in (r for r in series.regressions if r.terms):
        values = np.stack([eta_gradients[label] for label in labels])
        for term in terms:
            summed = is_intercept(term)
            part = values.sum(axis=1)[:, None] if summed else term.matrix.transpose_dot(values)
            np.add.at(result, positions[:, term.columns], part)
    return result


def weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The product, which is zero where a state is impossible, whatever its derivative there."""
    return np.where(weights > 0, values, 0.0) * weights


def _transition_gradients(series: Series, evaluation: SeriesEvaluation) -> dict[str, np.ndarray]:
    """In the predictors of the transitions and of the initial law, by label."""
    eta, labels, gamma = evaluation.eta, series.layout.transitions, evaluation.chain.gamma
    gamma_gradient, own = series.initial.gradient(series, eta, gamma, evaluation.posterior)
    values = series.transitions.gradient(stack(eta, labels), gamma, gamma_gradient)
    return {**own, **dict(zip(labels, values, strict=True))}
