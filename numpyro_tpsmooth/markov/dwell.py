"""How long a chain stays in a state, when each track's steps are a cycle that repeats.

See Koslik and others (2023), Inference on the state process of periodically inhomogeneous hidden
Markov models for animal behavior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_tpsmooth.markov.forward_backward import Chain, forward_backward
from numpyro_tpsmooth.markov.stationary import periodic_law
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.chunks import scan

ByRow = Float[np.ndarray, "states rows"]


class Stays(NamedTuple):
    """Of a stay that begins at each row."""

    entries: ByRow
    """The probability that one does begin there."""
    mean: ByRow
    leaving: ByRow
    """The probability of leaving on the step out of the row."""
    log_lasting: ByRow
    """The log probability of lasting into the next cycle."""
    start: Int[np.ndarray, " rows"]
    length: Int[np.ndarray, " rows"]
    """With `start`, the row's track."""

    def probability(self, duration: int) -> ByRow:
        """That the stay takes exactly this many rows."""
        position = np.arange(len(self.start)) - self.start
        cycles, rest = np.divmod(position + duration - 1, self.length)
        logs, last = self.log_lasting, self.start + rest
        return np.exp(logs - logs[:, last] + cycles * logs[:, self.start]) * self.leaving[:, last]


def stays(
    gamma: Float[np.ndarray, "states states rows"],
    first: Bool[np.ndarray, " rows"],
    initial: Float[np.ndarray, " states"] | None = None,
) -> Stays:
    """In the long run, or from an initial law for a chain that can't return to every state."""
    states, _, rows = gamma.shape
    starts = np.flatnonzero(first)
    lengths = np.diff(starts, append=rows)
    start, length = np.repeat(starts, lengths), np.repeat(lengths, lengths)
    position = np.arange(rows) - start
    before, after = start + (position - 1) % length, start + (position + 1) % length

    begin = _periodic_laws(gamma, starts, lengths) if initial is None else initial[:, None]
    laws = forward_backward(Chain(begin, gamma, np.zeros((states, rows)), first)).predicted_probs
    moves = gamma * (1 - np.eye(states))[..., None]
    entries = (laws[:, None, before] * moves).sum(axis=0)
    if initial is not None:
        entries[:, first] = begin

    # From the moves, as 1 - gamma_ii loses the digits of a sticky state.
    leaving = moves.sum(axis=1)[:, after]
    inputs = (np.log1p(-np.minimum(leaving, 1 - 1e-16)), first[after])
    within, log_lasting = scan(_lasting_step, np.zeros((2, states)), inputs, reverse=True)
    with np.errstate(divide="ignore"):
        from_start = within[:, start] / np.abs(np.expm1(log_lasting[:, start]))
    mean = within + np.exp(log_lasting) * from_start
    return Stays(entries, mean, leaving, log_lasting, start, length)


def _lasting_step(later: Array, log_staying: Array, last: Array) -> tuple[Array, tuple[Array, ...]]:
    """The expected rows of a stay before the cycle ends, and the log chance of outlasting it."""
    within, log_lasting = jnp.where(last, 0.0, later)
    result = 1 + jnp.exp(log_staying) * within, log_staying + log_lasting
    return jnp.stack(result), result


def _periodic_laws(gamma: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """At each track's first row."""
    laws = np.empty((len(gamma), len(starts)))
    for length in np.unique(lengths):
        rows = starts[lengths == length] + np.roll(np.arange(length), -1)[:, None]
        laws[:, lengths == length] = periodic_law(gamma[:, :, rows].transpose(2, 3, 0, 1)).T
    return laws
