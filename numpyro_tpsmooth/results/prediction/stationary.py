"""Stationary laws of millions of small matrices, whose states are the first axes.

One LAPACK call for each matrix, as in `markov.stationary`, would be most of the cost of a band.
"""

import numpy as np

from numpyro_tpsmooth.markov import semi_markov
from numpyro_tpsmooth.markov.stationary import stationary_law
from numpyro_tpsmooth.runtime.arrays import spans

_ENTRIES = 2**18
"""In the matrices of all pairs of a state and a dwell that are made at once."""


def stationary_laws(gamma: np.ndarray) -> np.ndarray:
    """(states, states, ...) to (states, ...). Only off-diagonal entries count, so rates will do.

    By state reduction (Grassmann, Taksar and Heyman 1985), which has no subtraction.
    """
    moves, laws = gamma.copy(), np.ones(gamma.shape[1:])
    with np.errstate(all="ignore"):
        for n in range(len(gamma) - 1, 0, -1):
            moves[:n, n] /= moves[n, :n].sum(axis=0)
            moves[:n, :n] += moves[:n, n, None] * moves[n, None, :n] if n > 1 else 0
        for n in range(1, len(gamma)):
            laws[n] = (laws[:n] * moves[:n, n]).sum(axis=0)
        laws /= laws.sum(axis=0)
    # The reduction divides by zero where the first state is transient.
    if (failed := ~np.isfinite(laws).all(axis=0)).any():
        laws[:, failed] = stationary_law(np.moveaxis(gamma[:, :, failed], -1, 0)).T
    return laws


def periodic_laws(gamma: np.ndarray) -> np.ndarray:
    """(states, states, steps, cycles, draws) to the law after each step, with one axis of states.

    A semi-Markov chain has an axis for the dwell, before the steps.
    """
    if gamma.ndim == 6:
        return _semi_markov_laws(gamma)
    steps = np.moveaxis(gamma, 2, 0)
    product = steps[0]
    for step in steps[1:]:
        product = np.einsum("ij...,jk...->ik...", product, step)
    law, laws = stationary_laws(product), np.empty(gamma.shape[1:])
    for k, step in enumerate(steps):
        law = laws[:, k] = np.einsum("i...,ij...->j...", law, step)
    return np.minimum(laws, 1, out=laws)


def _semi_markov_laws(gamma: np.ndarray) -> np.ndarray:
    states, _, dwells, steps, cycles, draws = gamma.shape
    laws = np.empty((states, steps, cycles, draws))
    for part in spans(0, draws, max(_ENTRIES // (cycles * (states * dwells) ** 2), 1)):
        law = semi_markov.periodic_law(gamma[..., part]).reshape(states, dwells, cycles, -1)
        for k in range(steps):
            law = semi_markov.step(law, gamma[:, :, :, k, :, part])
            laws[:, k, :, part] = law.sum(axis=1)
    return np.minimum(laws, 1, out=laws)
