"""Stationary and periodically stationary laws. Here the states are the last axes, for `solve`.

For the first, see Zucchini, MacDonald and Langrock (2016), Hidden Markov Models for Time Series,
chapter 1. For the second, see Koslik and others (2023), Inference on the state process of
periodically inhomogeneous hidden Markov models for animal behavior.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.runtime.arrays import Array, namespace

_TINY = 1e-6


def stationary_law(gamma: Float[Array, "... states states"]) -> Float[Array, "... states"]:
    """The law d with d = d gamma."""
    xp = namespace(gamma)
    if xp is not np and gamma.shape[-1] in (2, 3):
        return _from_spanning_trees(gamma)
    balance = _balance(gamma)
    ones = xp.ones((*gamma.shape[:-1], 1), gamma.dtype)
    law = xp.linalg.solve(xp.swapaxes(balance, -1, -2), ones)[..., 0]
    # Rounding can leave a transient state a probability just below zero.
    law = xp.where(law < 0, 0.0, law)
    # A tiny probability has few digits left. Its inflow over its chance to leave has them all.
    moves = gamma * (1 - np.eye(gamma.shape[-1], dtype=gamma.dtype))
    inflow, leaving = (law[..., None] * moves).sum(axis=-2), moves.sum(axis=-1)
    tiny = (law < _TINY) & (inflow < 2 * _TINY * leaving)
    law = xp.where(tiny, inflow / xp.where(tiny, leaving, 1.0), law)
    return law / law.sum(axis=-1, keepdims=True)


def _from_spanning_trees(gamma: Array) -> Array:
    """By the Markov chain tree theorem, which for so few states compiles far faster than `solve`.

    A state's weight is the sum, over the trees of moves that lead to it, of their probabilities.
    """
    if gamma.shape[-1] == 2:
        weights = [gamma[..., 1, 0], gamma[..., 0, 1]]
    else:
        weights = [
            gamma[..., j, i] * (gamma[..., k, i] + gamma[..., k, j])
            + gamma[..., j, k] * gamma[..., k, i]
            for i, j, k in [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
        ]
    total = sum(weights)
    return namespace(gamma).stack([weight / total for weight in weights], axis=-1)


def periodic_law(cycle: Float[Array, "steps ... states states"]) -> Float[Array, "... states"]:
    """The law d with d = d G(1) ... G(L): the one that holds after the cycle's last step."""
    return stationary_law(_product(cycle))


def laws_round_cycle(
    cycle: Float[np.ndarray, "steps ... states states"],
) -> Float[np.ndarray, "steps ... states"]:
    """The periodically stationary law after each step."""
    laws = np.empty(cycle.shape[:-1])
    law = periodic_law(cycle)[..., None, :]
    for step, gamma in enumerate(cycle):
        law = law @ gamma
        laws[step] = law[..., 0, :]
    return laws


class CycleSensitivity(NamedTuple):
    """A change dG in step s changes the periodic law by `before[s] @ dG @ after[s]`."""

    before: Float[np.ndarray, "steps tracks states"]
    after: Float[np.ndarray, "steps tracks states states"]


def cycle_sensitivity(cycle: Float[np.ndarray, "steps tracks states states"]) -> CycleSensitivity:
    after = np.empty(cycle.shape)
    after[-1] = np.linalg.inv(_balance(_product(cycle)))
    for step in range(len(cycle) - 1, 0, -1):
        after[step - 1] = cycle[step] @ after[step]
    return CycleSensitivity(np.roll(laws_round_cycle(cycle), 1, axis=0), after)


def _balance(gamma: Array) -> Array:
    """I - gamma, plus a constant that makes it invertible and leaves d @ it constant.

    It is built from the off-diagonal entries, as 1 - gamma_ii loses the digits of a sticky state.
    """
    xp = namespace(gamma)
    identity = np.eye(gamma.shape[-1], dtype=gamma.dtype)
    if len(identity) == 1:
        return xp.ones_like(gamma)
    moves = gamma * (1 - identity)
    leaving = moves.sum(axis=-1, keepdims=True)
    return identity * leaving - moves + leaving.mean(axis=-2, keepdims=True)


def _product(matrices: Array) -> Array:
    """In pairs, so that JAX traces log(steps) products and needs no loop."""
    xp = namespace(matrices)
    while len(matrices) > 1:
        even = len(matrices) // 2 * 2
        matrices = xp.concatenate([matrices[0:even:2] @ matrices[1:even:2], matrices[even:]])
    return matrices[0]
