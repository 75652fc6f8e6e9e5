"""Whole paths of states: the most probable one, and random ones.

Either way, each row gets a choice of state for every state that its neighbour might be in. That is
done for all rows at once, and only the walk along those choices is a loop.

The first is the Viterbi algorithm (Zucchini, MacDonald and Langrock (2016), Hidden Markov Models
for Time Series, chapter 5). The second is forward filtering, backward sampling (Chib 1996).
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_tpsmooth.markov import semi_markov_paths
from numpyro_tpsmooth.markov.forward_backward import Chain, restarts
from numpyro_tpsmooth.markov.semi_markov import forward
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.chunks import scan

_BATCH = 2**20
"""About how many numbers the draws that are made together may take."""


def log_steps(chain: Chain) -> Float[np.ndarray, "states states rows"]:
    """log p(S_t = j, y_t | S_t-1 = i). At a track's first row it is the same for every i."""
    if chain.dwells > 1:
        return semi_markov_paths.log_steps(chain)
    states, rows = chain.log_probs.shape
    with np.errstate(divide="ignore"):
        steps = np.broadcast_to(np.log(chain.gamma), (states, states, rows)).copy()
        steps[:, :, chain.first] = np.log(chain.initial)
    steps += chain.log_probs
    return steps


def viterbi(
    steps: Float[np.ndarray, "states states rows"],
) -> tuple[Int[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """The path with the largest sum of `log_steps`, and the rows that no path can pass."""
    if steps.ndim == 4:
        best, sources = semi_markov_paths.best_sources(steps)
    else:
        best, sources = scan(_viterbi_step, np.zeros(len(steps)), (steps,))
    choices = np.roll(sources, -1, axis=1)
    choices[:, -1] = best[:, -1].argmax()
    return _walk_back(choices) // (len(best) // len(steps)), ~(best.max(axis=0) > -np.inf)


def draw_paths(
    chain: Chain, filtered: Float[np.ndarray, "states rows"], draws: int, rng: np.random.Generator
) -> Int[np.ndarray, "draws rows"]:
    """From the law of the path given the data, by sampling backwards."""
    choices = (_pair_choices if chain.dwells > 1 else _choices)(chain, filtered)
    states, rows = filtered.shape
    batch = max(_BATCH // (states**2 * chain.dwells * rows), 1)
    paths = []
    for start in range(0, draws, batch):
        uniform = rng.random((min(batch, draws - start), rows))
        # The draws lie end to end as further tracks, since a last row ignores what follows it.
        paths.append(_walk_back(choices(uniform).reshape(-1, uniform.size)))
    return np.concatenate(paths).reshape(draws, rows) // chain.dwells


def _choices(chain: Chain, filtered: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From uniform numbers to each row's state, for every state of the next row."""
    onward = np.where(np.roll(chain.first, -1), 1.0, np.roll(chain.gamma, -1, axis=-1))
    return partial(choose, (filtered[:, None] * onward)[:, :, None])


def _pair_choices(chain: Chain, filtered: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The same for the pairs of a state and a dwell, most of which have only one source."""
    (states, rows), last = filtered.shape, np.roll(chain.first, -1)
    with np.errstate(invalid="ignore"):
        probs = filtered[:, None] * forward(restarts(chain), *chain[1:]).dwell_probs
    flows, each = probs[:, None] * np.roll(chain.gamma, -1, axis=-1), np.arange(states)
    longest, flows[each, each] = flows[each, each, -2:].swapaxes(0, 1)[:, :, None], 0.0
    entering = flows.swapaxes(1, 2).reshape(-1, states, 1, rows)
    younger = np.arange(len(entering)).reshape(states, -1, 1, 1) - 1

    def choices(uniform: np.ndarray) -> np.ndarray:
        result = younger + np.zeros(uniform.shape, int)
        result[:, 0] = choose(entering, uniform)
        result[:, -1] += choose(longest, uniform)
        result[..., last] = choose(probs[..., last].reshape(len(entering), 1, -1), uniform[:, last])
        return result

    return choices


def choose(weights: Float[Array, "states ..."], uniform: np.ndarray) -> np.ndarray:
    """States in proportion to their weights, for uniform numbers on [0, 1)."""
    cumulative = np.asarray(weights).cumsum(axis=0)
    return (uniform * cumulative[-1] >= cumulative[:-1]).sum(axis=0)


def _walk_back(choices: Int[np.ndarray, "states rows"]) -> Int[np.ndarray, " rows"]:
    return scan(_walk_step, np.zeros((), np.int64), (choices.astype(np.int64),), reverse=True)[0]


def _walk_step(state: Array, choices: Array) -> tuple[Array, tuple[Array]]:
    return choices[state], (choices[state],)


def _viterbi_step(best: Array, steps: Array) -> tuple[Array, tuple[Array, Array]]:
    scores = best[:, None] + steps
    best = scores.max(axis=0)
    # Keeping the best at zero saves the digits that a long series would cost.
    top = best.max()
    return jnp.where(top > -jnp.inf, best - top, 0.0), (best, scores.argmax(axis=0))
