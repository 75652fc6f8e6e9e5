"""The log-likelihood and its gradient, from one forward-backward pass."""

from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.formula.sites import is_intercept
from numpyro_tpsmooth.markov.forward_backward import Chain, Smoothing, forward_backward
from numpyro_tpsmooth.markov.links import FreeStart
from numpyro_tpsmooth.markov.stationary import cycle_sensitivity
from numpyro_tpsmooth.model.series import Eta, Series, stack


class Pass(NamedTuple):
    """What the gradient and the Hessian both start from."""

    eta: Eta
    chain: Chain
    smoothing: Smoothing
    log_probs: list[np.ndarray]
    """Each variable's own, (states, rows)."""
    scores: list[list[np.ndarray]]
    """For each variable and state, the log density's derivatives in its free predictors."""

    @property
    def log_likelihood(self) -> float:
        return float(self.smoothing.log_predictive.sum())


def run_pass(series: Series, eta: Eta) -> Pass:
    log_probs, scores = zip(*(emission.scores(eta) for emission in series.emissions), strict=True)
    chain = series.chain(eta, sum(log_probs[1:], log_probs[0]))
    return Pass(eta, chain, forward_backward(chain), list(log_probs), list(scores))


def gradient(series: Series, state: Pass, size: int) -> np.ndarray:
    """In the coefficients that the regressions' positions index."""
    slopes = _transition_slopes(series, state)
    for emission, by_state in zip(series.emissions, state.scores, strict=True):
        for j, scores in enumerate(by_state):
            weights = state.smoothing.smoothed[j]
            for label, score in zip(emission.labels(j), scores, strict=True):
                slopes[label] = weighted(score, weights)

    result = np.zeros(size)
    for labels, terms, _, positions in series.regressions:
        values = np.stack([slopes[label] for label in labels])
        for term in terms:
            summed = is_intercept(term)
            part = values.sum(axis=1)[:, None] if summed else term.matrix.transpose_dot(values)
            np.add.at(result, positions[:, term.columns], part)
    return result


def weighted(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The product, which is zero where a state is impossible, whatever its derivative there."""
    return np.where(weights > 0, values * weights, 0.0)


def _transition_slopes(series: Series, state: Pass) -> dict[str, np.ndarray]:
    layout, window, gamma = series.layout, series.window, state.chain.gamma
    slope, slopes = state.smoothing.gamma_slope, {}
    if window is not None:
        cycle = series.cycle(state.eta, gamma)
        before, after = cycle_sensitivity(cycle)
        pull = state.smoothing.predicted_slope[:, series.starts].T
        if cycle.shape[1] == 1:
            pull = pull.sum(axis=0, keepdims=True)
        extra = np.einsum("smi,smj->ijsm", before, np.einsum("smjk,mk->smj", after, pull))
        if isinstance(window.link, FreeStart):
            eta, matrix = stack(state.eta, window.labels), cycle[0, 0][..., None]
            values = window.link.gradient(eta, None, matrix, extra[:, :, 0])
            slopes = dict(zip(window.labels, values, strict=True))
        elif gamma.shape[-1] == 1:
            slope = slope + extra[:, :, 0]
        else:
            slope = slope.copy()
            slope[:, :, window.rows] += extra
    values = layout.link.gradient(stack(state.eta, layout.transitions), series.gaps, gamma, slope)
    return slopes | dict(zip(layout.transitions, values, strict=True))
