"""The Viterbi recursion for a semi-Markov chain, on the pairs of a state and a dwell.

A path of states settles every dwell, but for those of a track's first stay, which may have begun
before the first row. Those are summed over, so that the path is the most probable one of the
states alone: the first stay takes one more place on the dwell's axis, with its own probabilities.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from numpyro_tpsmooth.markov.forward_backward import Chain
from numpyro_tpsmooth.markov.semi_markov import step
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.chunks import scan

Steps = Float[np.ndarray, "states states dwells+2 rows"]
"""From each dwell, then from the first stay, and then from the end of the track before."""


def log_steps(chain: Chain) -> Steps:
    """The log probability of each move, and of the row's observations."""
    states, _, dwells, rows = chain.gamma.shape
    starts = np.flatnonzero(chain.first)
    lengths, stays = np.diff(starts, append=rows), np.eye(states)[..., None, None]
    steps = np.concatenate([chain.gamma, chain.gamma[:, :, -1:], 0 * chain.gamma[:, :, :1]], axis=2)
    probs = chain.initial.reshape(states, dwells, -1) * np.ones(len(starts))
    steps[..., starts] = 0.0
    steps[:, :, -1, starts] = probs.sum(axis=1)
    for age in range(1, dwells):  # After these, the dwell stands still.
        starts, probs, lengths = (x[..., lengths > age] for x in (starts, probs, lengths))
        probs = probs / np.maximum(probs.sum(axis=1, keepdims=True), 1e-300)
        gamma = chain.gamma[..., starts + age]
        steps[:, :, -2, starts + age] = (probs[:, None] * gamma).sum(axis=2)
        probs = step(probs, gamma * stays)
    with np.errstate(divide="ignore"):
        return np.log(steps) + chain.log_probs[:, None]


def best_sources(
    steps: Steps,
) -> tuple[Float[np.ndarray, "pairs rows"], Int[np.ndarray, "pairs rows"]]:
    """The best path's log probability on reaching each pair, and where it was a row earlier."""
    best, sources = scan(_viterbi_step, np.zeros(steps[0, :, 1:, 0].shape), (steps,))
    return best.reshape(-1, best.shape[-1]), sources.reshape(-1, best.shape[-1])


def _viterbi_step(best: Array, steps: Array) -> tuple[Array, tuple[Array, Array]]:
    each, places = np.arange(len(best)), np.arange(best.size).reshape(best.shape)
    scores = best[:, None] + steps[..., :-1]
    moves = jnp.where((each[:, None] == each)[..., None], -jnp.inf, scores)
    moves, stays = moves.swapaxes(0, 1).reshape(len(best), -1), scores[each, each]
    longer, afresh = stays[:, -2] > stays[:, -3], best.max() + steps[0, :, -1]
    sources = jnp.column_stack(
        [
            moves.argmax(axis=1),
            places[:, :-3],
            places[:, -3] + longer,
            jnp.where(afresh > stays[:, -1], best.argmax(), places[:, -1]),
        ]
    )
    ends = stays[:, -3:-1].max(axis=1), jnp.maximum(afresh, stays[:, -1])
    best = jnp.column_stack([moves.max(axis=1), stays[:, :-3], *ends])
    top = best.max()
    return jnp.where(top > -jnp.inf, best - top, 0.0), (best, sources)
