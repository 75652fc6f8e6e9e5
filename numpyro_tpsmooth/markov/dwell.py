"""How long a chain stays in a state, when each track's steps are a cycle that repeats.

See Koslik and others (2023), Inference on the state process of periodically inhomogeneous hidden
Markov models for animal behavior.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_tpsmooth.markov import semi_markov
from numpyro_tpsmooth.markov.forward_backward import Chain, forward_backward, restarts
from numpyro_tpsmooth.markov.stationary import periodic_law, stationary_law
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.chunks import scan

ByRow = Float[np.ndarray, "states rows"]

_FORGOTTEN = 1e-13
"""A difference between the rows of a product of transition matrices."""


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


class SemiMarkovStays(NamedTuple):
    """As `Stays`. Once its dwell stands still, the rest of a stay is that of a Markov chain."""

    entries: ByRow
    mean: ByRow
    ending: Float[np.ndarray, "dwells-1 states rows"]
    """The probability of each shorter length."""
    reaching: ByRow
    """That of any other."""
    rest: Stays
    rows: Int[np.ndarray, " rows"]
    """At which it begins."""

    def probability(self, duration: int) -> ByRow:
        if duration <= len(self.ending):
            return self.ending[duration - 1]
        return self.reaching * self.rest.probability(duration - len(self.ending))[:, self.rows]


def stays(
    gamma: Float[np.ndarray, "states states *dwells rows"],
    first: Bool[np.ndarray, " rows"],
    initial: Float[np.ndarray, " pairs"] | None = None,
) -> Stays | SemiMarkovStays:
    """In the long run, or from an initial law for a chain that can't return to every state."""
    if gamma.ndim == 4:
        return _semi_markov_stays(gamma, first, initial)
    states, _, rows = gamma.shape
    starts = np.flatnonzero(first)
    lengths = np.diff(starts, append=rows)
    begin = _periodic_laws(gamma, starts, lengths) if initial is None else initial[:, None]
    laws = forward_backward(Chain(begin, gamma, np.zeros((states, rows)), first)).predicted_probs
    moves = gamma * (1 - np.eye(states))[..., None]
    entries = (laws[:, None, _shifted(first, -1)] * moves).sum(axis=0)
    if initial is not None:
        entries[:, first] = begin
    return _markov_stays(entries, _leaving(gamma), first)


def _semi_markov_stays(
    gamma: np.ndarray, first: np.ndarray, initial: np.ndarray | None
) -> SemiMarkovStays:
    states, _, dwells, count = gamma.shape
    starts = np.flatnonzero(first)
    lengths = np.diff(starts, append=count)
    begin = _periodic_laws(gamma, starts, lengths) if initial is None else initial[:, None]
    chain = Chain(begin, gamma, np.zeros((states, count)), first)
    with np.errstate(invalid="ignore"):
        found = semi_markov.forward(restarts(chain), *chain[1:])
    entries = np.exp(found.log_predicted) * found.dwell_probs[:, 0]

    leaving, after, each = _leaving(gamma), _shifted(first, 1), np.arange(states)
    rows, reaching, ending = np.arange(count), np.ones(entries.shape), []
    mean = np.zeros(entries.shape)
    for dwell in range(dwells - 1):
        rows, mean = after[rows], mean + reaching
        ending.append(reaching * leaving[:, dwell, rows])
        reaching = reaching * gamma[each, each, dwell][:, rows]
    rest = _markov_stays(entries, leaving[:, -1], first)
    mean += reaching * np.where(reaching > 0, rest.mean[:, rows], 0.0)
    return SemiMarkovStays(entries, mean, np.array(ending), reaching, rest, rows)


def _leaving(gamma: np.ndarray) -> np.ndarray:
    """From the moves, as 1 - gamma_ii loses the digits of a sticky state."""
    return np.einsum("ij...,ij->i...", gamma, 1 - np.eye(len(gamma)))


def _tracks(first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, its track's first row and length."""
    starts = np.flatnonzero(first)
    lengths = np.diff(starts, append=len(first))
    return np.repeat(starts, lengths), np.repeat(lengths, lengths)


def _shifted(first: np.ndarray, steps: int) -> np.ndarray:
    """The row that is so many steps on, round each track's cycle."""
    start, length = _tracks(first)
    return start + (np.arange(len(first)) - start + steps) % length


def _markov_stays(entries: ByRow, leaving: ByRow, first: np.ndarray) -> Stays:
    """`leaving` is the probability of it on the step into each row."""
    states, after, (start, length) = len(leaving), _shifted(first, 1), _tracks(first)
    leaving = leaving[:, after]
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
    laws = np.empty((gamma[0, ..., 0].size, len(starts)))
    for length in np.unique(lengths):
        rows = starts[lengths == length] + np.roll(np.arange(length), -1)[:, None]
        if gamma.ndim == 4:
            laws[:, lengths == length] = _periodic_pairs(gamma, rows)
        else:
            laws[:, lengths == length] = periodic_law(gamma[:, :, rows].transpose(2, 3, 0, 1)).T
    return laws


def _periodic_pairs(gamma: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A long cycle's last steps are enough, if the chain forgets where it was before them."""
    product: Array | None = None
    for end in range(len(rows), 0, -64):
        earlier = semi_markov.cycle_matrix(gamma[..., rows[max(end - 64, 0) : end]])
        product = earlier if product is None else earlier @ product
        if np.ptp(product, axis=-2).max() < _FORGOTTEN:
            break
    return np.asarray(stationary_law(np.asarray(product))).T
