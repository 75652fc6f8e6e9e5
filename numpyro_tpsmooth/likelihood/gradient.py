"""The log-likelihood and its gradient, from one forward-backward pass.

The gradient is the posterior mean of the complete-data score: Fisher's identity, as in Louis
(1982). It is taken in each row's predictors, and then multiplied by the transposed model matrices.
"""

from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.formula.sites import is_intercept
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior, forward_backward
from numpyro_tpsmooth.markov.links import EstimatedInitial
from numpyro_tpsmooth.markov.stationary import cycle_sensitivity
from numpyro_tpsmooth.model.series import Eta, Series, stack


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
    log_probs, scores = zip(*(emission.scores(eta) for emission in series.emissions), strict=True)
    chain = series.chain(eta, sum(log_probs[1:], log_probs[0]))
    return SeriesEvaluation(eta, chain, forward_backward(chain), list(log_probs), list(scores))


def gradient(series: Series, evaluation: SeriesEvaluation, size: int) -> np.ndarray:
    """In the coefficients that the regressions' positions index."""
    eta_gradients = _transition_gradients(series, evaluation)
    for emission, by_state in zip(series.emissions, evaluation.scores, strict=True):
        for j, scores in enumerate(by_state):
            weights = evaluation.posterior.smoothed_probs[j]
            for label, score in zip(emission.labels(j), scores, strict=True):
                eta_gradients[label] = weighted(score, weights)

    result = np.zeros(size)
    for labels, terms, _, positions in series.regressions:
        values = np.stack([eta_gradients[label] for label in labels])
        for term in terms:
            summed = is_intercept(term)
            part = values.sum(axis=1)[:, None] if summed else term.matrix.transpose_dot(values)
            np.add.at(result, positions[:, term.columns], part)
    return result


def weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The product, which is zero where a state is impossible, whatever its derivative there."""
    return np.where(weights > 0, values * weights, 0.0)


def _transition_gradients(series: Series, evaluation: SeriesEvaluation) -> dict[str, np.ndarray]:
    """In the predictors of the transitions and of the initial law, by label."""
    layout, window, gamma = series.layout, series.window, evaluation.chain.gamma
    gamma_gradient, eta_gradients = evaluation.posterior.gamma_gradient, {}
    if window is not None:
        cycle = series.cycle(evaluation.eta, gamma)
        before, after = cycle_sensitivity(cycle)
        initial_gradient = evaluation.posterior.predicted_gradient[:, series.first_rows].T
        if cycle.shape[1] == 1:
            initial_gradient = initial_gradient.sum(axis=0, keepdims=True)
        # A change dG in a step of the cycle changes the initial law by before @ dG @ after.
        through_initial = np.einsum(
            "smi,smj->ijsm", before, np.einsum("smjk,mk->smj", after, initial_gradient)
        )
        if isinstance(window.link, EstimatedInitial):
            eta, matrix = stack(evaluation.eta, window.labels), cycle[0, 0][..., None]
            values = window.link.gradient(eta, None, matrix, through_initial[:, :, 0])
            eta_gradients = dict(zip(window.labels, values, strict=True))
        elif gamma.shape[-1] == 1:
            gamma_gradient = gamma_gradient + through_initial[:, :, 0]
        else:
            gamma_gradient = gamma_gradient.copy()
            gamma_gradient[:, :, window.rows] += through_initial
    values = layout.link.gradient(
        stack(evaluation.eta, layout.transitions), series.gaps, gamma, gamma_gradient
    )
    return eta_gradients | dict(zip(layout.transitions, values, strict=True))
