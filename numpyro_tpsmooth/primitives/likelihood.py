"""The likelihood of a hidden Markov model, as a NumPyro site."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.forward_backward import Chain, log_likelihood
from numpyro_tpsmooth.markov.leave_one_out import leave_one_out
from numpyro_tpsmooth.markov.tight_loops import MatrixTable
from numpyro_tpsmooth.runtime.arrays import Array


def hmm_factor(
    name: str,
    initial: Array,
    gamma: Array,
    log_probs: Array,
    track: Array | None = None,
    *,
    stochastic: bool = True,
) -> None:
    """Add the log-likelihood of a hidden Markov model to the NumPyro model, as a factor.

    Its derivative is by forward-backward, and is exact with zeros in `gamma`.

    Parameters
    ----------
    name
        The factor's site.
    initial
        The state's distribution at a track's first row: (N,), or (tracks, N) in the order of the
        rows.
    gamma
        (N, N), or (rows, N, N), where row t holds the step into row t.
    log_probs
        (rows, N): each row's log density in each state, and zero where it is missing.
    track
        (rows,): each row's track. A track's rows must be adjacent.
    stochastic
        False admits a `gamma` whose rows don't sum to one, as that of a Markov-modulated Poisson
        process. It then holds some of the data, so the site has no pointwise log-likelihood.
    """
    initial, gamma, log_probs = (jnp.asarray(a, dtype=float) for a in (initial, gamma, log_probs))
    if log_probs.ndim != 2 or not log_probs.size:
        raise InputError(f"{name}: log_probs must be (rows, states), not {log_probs.shape}.")
    chain = checked_chain(name, initial, gamma, log_probs, track)
    chain_factor(name, chain, users_rows=True, stochastic=bool(stochastic))


def checked_chain(
    name: str, initial: Array, gamma: Array, log_probs: Array, track: Array | None
) -> Chain[Array]:
    """From arrays with the states last, whose shapes must agree."""
    rows, states = log_probs.shape
    first = _first_rows(name, track, rows)
    if gamma.shape not in [(states, states), (1, states, states), (rows, states, states)]:
        raise InputError(
            f"{name}: with {rows} rows and {states} states, gamma must be {(states, states)} "
            f"or {(rows, states, states)}, not {gamma.shape}. Row t holds the step into row t, so "
            "the first row is there but unused."
        )
    tracks = int(first.sum()) if isinstance(first, np.ndarray) else len(initial)
    if initial.shape not in [(states,), (1, states), (tracks, states)]:
        raise InputError(
            f"{name}: initial must be {(states,)} or, with a distribution for each track, "
            f"{(tracks, states)}, not {initial.shape}."
        )
    gamma = jnp.moveaxis(gamma.reshape(-1, states, states), 0, -1)
    return Chain(initial.reshape(-1, states).T, gamma, log_probs.T, first)


class WholeSeries(dist.Distribution):
    """A distribution of all rows at once, which a plate would count once for each of its own."""

    def expand(self, batch_shape: Sequence[int]) -> "WholeSeries":
        if math.prod(batch_shape) != 1:
            raise InputError(
                "hmm_factor and HiddenMarkov hold all rows at once, so a numpyro.plate or expand "
                f"of shape {tuple(batch_shape)} would count them {math.prod(batch_shape)} times. "
                "Put the site outside the plate. Lay several series end to end, and give `track`."
            )
        return self


def row_mask(name: str, mask: Array, rows: int) -> Array:
    if np.shape(mask) != (rows,):
        raise InputError(
            f"{name}: handlers.mask needs one entry for each of the {rows} rows, not the shape "
            f"{np.shape(mask)}."
        )
    return mask if isinstance(mask, jax.Array) else np.array(mask)


class ChainLikelihood(WholeSeries):
    """Like the distribution behind `numpyro.factor`, but its value is computed only if asked for.

    `efs` asks for the chain instead, and differentiates the recursions itself.
    """

    support = constraints.real
    pytree_data_fields = ("chain", "table")
    pytree_aux_fields = ("users_rows", "stochastic")

    def __init__(
        self,
        chain: Chain[Array],
        *,
        users_rows: bool,
        stochastic: bool = True,
        table: MatrixTable | None = None,
    ) -> None:
        """The formula level sorts its rows, so they needn't be those that the user knows."""
        self.chain, self.users_rows, self.stochastic = chain, users_rows, stochastic
        self.table = table
        super().__init__((), (0,))

    @property
    def log_factor(self) -> Array:
        check_not_stacked(self.chain.log_probs.ndim != 2)
        return log_likelihood(self.chain, self.table)

    def log_prob(self, value: Array, *, pointwise: bool = False) -> Array:
        """`pointwise` is as for `HiddenMarkov`."""
        if pointwise and not self.stochastic:
            raise InputError("With stochastic=False, hmm_factor has no pointwise log-likelihood.")
        if pointwise:
            return leave_one_out(self.chain).terms
        return jnp.broadcast_to(self.log_factor, np.shape(value)[:-1])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.zeros((*sample_shape, 0))

    def mask(self, mask: Array) -> dist.Distribution:
        """A row that is switched off is missing: the chain still takes its step there."""
        if not np.ndim(mask):
            return super().mask(mask)
        if not self.users_rows:
            raise InputError(
                "handlers.mask can't switch off rows of a fitted tps.HMM. Make their observations "
                "missing in the table."
            )
        if not self.stochastic:
            raise InputError(
                "handlers.mask can't switch off rows of an hmm_factor with stochastic=False, as "
                "gamma holds some of their data. Give those rows a gamma and log_probs without it."
            )
        kept = row_mask("hmm_factor", mask, len(self.chain.first))
        log_probs = jnp.where(kept[None], self.chain.log_probs, 0.0)
        return ChainLikelihood(self.chain._replace(log_probs=log_probs), users_rows=True)


def chain_factor(
    name: str,
    chain: Chain[Array],
    *,
    users_rows: bool = False,
    stochastic: bool = True,
    table: MatrixTable | None = None,
) -> None:
    factor = ChainLikelihood(chain, users_rows=users_rows, stochastic=stochastic, table=table)
    with OneWeight():
        numpyro.sample(name, factor, obs=np.zeros(0), infer={"is_auxiliary": True})


class OneWeight(Messenger):
    """Refuses an array of weights, by whose sum NumPyro would multiply a site's one density."""

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and np.ndim(msg["scale"]):
            raise InputError(
                f"handlers.scale gives the site {msg['name']!r} an array of weights, but its log "
                "density is no sum over rows. Give one number, or move the site out of the handler."
            )


def check_not_stacked(stacked: bool) -> None:
    if stacked:
        raise InputError(
            "hmm_factor and HiddenMarkov can't stand in the body of NumPyro's scan, which stacks "
            "their arrays. Lay the series end to end, and give `track`."
        )


def _first_rows(name: str, track: Array | None, rows: int) -> Array:
    if track is None:
        return np.arange(rows) == 0
    if np.shape(track) != (rows,):
        raise InputError(f"{name}: track must have shape {(rows,)}, not {np.shape(track)}.")
    if isinstance(track, jax.core.Tracer):
        return jnp.concatenate([jnp.ones(1, bool), track[1:] != track[:-1]])
    track = np.asarray(track)
    if (missing := pd.isna(track)).any():
        raise InputError(f"{name}: row {missing.argmax()} has no track. Give every row one.")
    first = np.concatenate([[True], track[1:] != track[:-1]])
    seen = set()
    for row, label in zip(np.flatnonzero(first), track[first].tolist(), strict=True):
        if label in seen:
            raise InputError(
                f"{name}: the track {label!r} at row {row} has come up before. Sort the rows by "
                "track and then by time."
            )
        seen.add(label)
    return first
