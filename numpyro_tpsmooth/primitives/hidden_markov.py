"""A hidden Markov model as a NumPyro distribution over a whole series."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Bool, Float, Int
from numpyro.distributions import constraints

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.forward_backward import Chain, forward_backward, log_likelihood
from numpyro_tpsmooth.markov.leave_one_out import leave_one_out
from numpyro_tpsmooth.primitives.likelihood import (
    WholeSeries,
    check_not_stacked,
    checked_chain,
    row_mask,
)
from numpyro_tpsmooth.primitives.streams import Stream, draw_given
from numpyro_tpsmooth.runtime.arrays import Array, fresh, namespace
from numpyro_tpsmooth.runtime.devices import standard_promotion

_NAME = "HiddenMarkov"


class HiddenMarkov(WholeSeries):
    """The distribution of a whole series, summed over its hidden states.

    A value is (rows,), or (rows, streams) for a list of distributions. NaN in it is missing, and
    so is a row that `handlers.mask` switches off.

    Parameters
    ----------
    initial
        The state's distribution at a track's first row: (N,), or (tracks, N) in the rows' order.
    gamma
        (N, N), or (rows, N, N), where row t holds the step into row t.
    observations
        A distribution with batch shape (N,) or (rows, N), or a list of them for the value's
        columns, which are independent given the state. A multivariate one takes several columns.
    track
        (rows,): each row's track. A track's rows must be adjacent. To draw from a model in which
        nothing else has rows, give this, even for one track.
    known_states
        (rows,): the state's number where it is known, and NaN or -1 elsewhere. `log_prob` is then
        that of the values and these states together, and `sample` draws given these states.

    Examples
    --------
    >>> import numpy as np, numpyro.distributions as dist, numpyro_tpsmooth as tps
    >>> coins = dist.Bernoulli(np.array([0.0, 1.0]))
    >>> series = tps.HiddenMarkov([0.5, 0.5], [[0.9, 0.1], [0.1, 0.9]], coins)
    >>> round(float(np.exp(series.log_prob([1, np.nan, 1]))), 3)
    0.41
    """

    pytree_data_fields = ("initial", "gamma", "observations", "_first", "_allowed", "_kept")
    pytree_aux_fields = ("_rows", "_listed", "_gamma_shape")
    _track: Array | None = None
    """As it was given, to name the tracks in results. It is no part of the pytree."""

    @standard_promotion()
    def __init__(
        self,
        initial: Array,
        gamma: Array,
        observations: dist.Distribution | Sequence[dist.Distribution],
        track: Array | None = None,
        *,
        known_states: Array | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.initial, self.gamma = (jnp.asarray(a, dtype=float) for a in (initial, gamma))
        if self.gamma.ndim not in (2, 3):
            raise InputError(
                f"{_NAME}: gamma must be (states, states) or (rows, states, states), not "
                f"{self.gamma.shape}."
            )
        states, self._gamma_shape = self.gamma.shape[-1], self.gamma.shape
        self._listed = isinstance(observations, list | tuple)
        self.observations = _checked_observations(observations, states)
        self._rows = _common_rows(self.gamma, self.observations, track, known_states)
        rows = self._rows or 1
        chain = checked_chain(_NAME, self.initial, self.gamma, np.zeros((rows, states)), track)
        self._first, self._track = None if track is None else chain.first, track
        self._allowed = None if known_states is None else _allowed(known_states, states)
        self._kept: Array | None = None
        columns = (sum(self._widths),) if self._listed else self.observations[0].event_shape
        # Where only a value can say how many rows there are, one row broadcasts to them.
        super().__init__((), (rows, *columns), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        # NumPyro asks only where the site is latent, as it is in the copy that `obs_mask` makes.
        if self._kept is not None:
            raise InputError(
                f"{_NAME} can't be both latent and masked by rows, as obs_mask makes it. Pass "
                "obs= with NaN where a value is missing."
            )
        support = self.observations[0].support
        if self._listed or any(np.ndim(bound) for bound in jax.tree.leaves(support)):
            support = constraints.real
        return constraints.independent(support, self.event_dim - support.event_dim)

    @standard_promotion()
    def log_prob(self, value: Array, *, pointwise: bool = False) -> Array:
        """Of a whole series, or with `pointwise` each row's log p(y_t | all other y).

        Those are the terms that `az.loo` needs. They are zero where nothing is observed, and
        don't sum to the series' log density.
        """
        check_not_stacked(self.gamma.shape != self._gamma_shape)
        value = numbers_of(value)
        if value.ndim <= self.event_dim:
            chain = chain_at(self, value)
            return leave_one_out(chain).terms if pointwise else log_likelihood(chain)
        self._check_shape(value.shape[-self.event_dim :], value.shape)
        return jax.vmap(lambda one: self.log_prob(one, pointwise=pointwise))(value)

    @standard_promotion()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self._rows is None:
            raise InputError(
                f"{_NAME} can't tell how many rows to draw, since none of its arguments has rows. "
                "Give it `track`, such as np.zeros(rows) for one track."
            )
        return draw_series(self, key, self._rows, sample_shape)[1]

    def mask(self, mask: Array) -> dist.Distribution:
        if not np.ndim(mask):
            return super().mask(mask)
        masked, kept = copy(self), row_mask(_NAME, mask, self._rows or len(mask))
        masked._kept = kept if self._kept is None else kept & self._kept
        masked._rows = len(kept)
        dist.Distribution.__init__(masked, (), (len(kept), *self.event_shape[1:]))
        return masked

    @property
    def _widths(self) -> list[int]:
        return [int(np.prod(own.event_shape)) for own in self.observations]

    def _check_shape(self, shape: tuple[int, ...], given: tuple[int, ...]) -> None:
        rows = self._rows or (shape[0] if shape else 0)
        # One column for one distribution would be read as many series of one row each.
        column = len(given) > len(shape) and self._rows is None and rows == 1
        if not rows or column or shape != (rows, *self.event_shape[1:]):
            wanted = str((self._rows or "rows", *self.event_shape[1:])).replace("'", "")
            raise InputError(
                f"{_NAME} needs a value of shape {wanted}, not {given}. For several columns, give "
                "a list with a distribution for each."
            )


def streams_at(series: HiddenMarkov, value: Array) -> list[Stream]:
    """Each of the distributions, with its own columns of one series' values."""
    check_not_stacked(series.gamma.shape != series._gamma_shape)
    value = numbers_of(value)
    series._check_shape(value.shape, value.shape)
    if series._kept is not None:
        kept = series._kept.reshape(-1, *[1] * (value.ndim - 1))
        value = namespace(value, kept).where(kept, value, np.nan)
    if not series._listed:
        streams = [Stream(series.observations[0], value)]
    else:
        ends = np.cumsum(series._widths)
        streams = [
            Stream(own, value[:, end - width : end].reshape(-1, *own.event_shape))
            for own, width, end in zip(series.observations, series._widths, ends, strict=True)
        ]
    for stream in streams if isinstance(value, np.ndarray) else ():
        partly = stream.observed & np.isnan(stream.values).reshape(len(value), -1).any(axis=1)
        if partly.any():
            raise InputError(
                f"{_NAME}: row {partly.argmax()} has only some of the columns of its "
                f"{type(stream.distribution).__name__}. Make them all NaN, or give a list with a "
                "distribution for each column."
            )
    return streams


def chain_at(series: HiddenMarkov, value: Array) -> Chain[Array]:
    """The chain, given one series' values and the known states."""
    streams = streams_at(series, value)
    chain = prior_chain(series, len(streams[0].values))
    return chain._replace(log_probs=sum((own.log_probs() for own in streams), chain.log_probs))


def prior_chain(series: HiddenMarkov, rows: int) -> Chain[Array]:
    """The chain given the known states alone: its `log_probs` are zero or minus infinity."""
    states = series.gamma.shape[-1]
    log_probs = jnp.zeros((states, rows))
    if series._allowed is not None:
        log_probs = jnp.where(series._allowed, log_probs, -jnp.inf)
    return Chain(
        series.initial.reshape(-1, states).T,
        jnp.moveaxis(series.gamma.reshape(-1, states, states), 0, -1),
        log_probs,
        np.arange(rows) == 0 if series._first is None else series._first,
    )


def draw_series(
    series: HiddenMarkov, key: Array, rows: int, shape: tuple[int, ...] = ()
) -> tuple[Int[Array, "... rows"], Array]:
    """New states, given the known ones, and new values in them."""
    chain, (for_states, for_values) = prior_chain(series, rows), jax.random.split(key)
    weights = jnp.broadcast_to(chain.gamma, (*chain.gamma.shape[:2], rows))
    track = jnp.minimum(jnp.cumsum(chain.first), chain.initial.shape[1]) - 1
    weights = jnp.where(chain.first, chain.initial[:, track], weights)
    if series._allowed is not None:
        # This is in proportion to the probability of the known states from each row on.
        weights = weights * forward_backward(chain).predicted_gradient

    def step(state: jax.Array, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        cumulative, uniform = row[0][state], row[1][..., None]
        state = (uniform * cumulative[..., -1:] >= cumulative[..., :-1]).sum(axis=-1)
        return state, state

    inputs = (
        jnp.moveaxis(weights.cumsum(axis=1), -1, 0),
        jax.random.uniform(for_states, (rows, *shape)),
    )
    states = jnp.moveaxis(jax.lax.scan(step, jnp.zeros(shape, int), inputs)[1], 0, -1)
    return states, draw_values(series, for_values, states)


def draw_values(series: HiddenMarkov, key: Array, states: Int[Array, "... rows"]) -> Array:
    """A value in each of `states`, with the columns of the series' own."""
    keys = jax.random.split(key, len(series.observations))
    parts = [draw_given(*pair, states) for pair in zip(series.observations, keys, strict=True)]
    if not series._listed:
        return parts[0]
    return jnp.concatenate([part.reshape(*states.shape, -1) for part in parts], axis=-1)


def numbers_of(value: Any) -> Float[Array, "..."]:
    """Floats, with NaN for whatever the user's library calls missing."""
    if isinstance(value, jax.Array):
        return value.astype(float)
    try:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.to_numpy(float, na_value=np.nan)
        return fresh(np.ma.filled(np.ma.asarray(value, float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{_NAME} takes numbers, with NaN where one is missing ({error}). Code labels as 0, 1, "
            "2 and so on."
        ) from None


def _checked_observations(observations: Any, states: int) -> tuple[dist.Distribution, ...]:
    listed = tuple(observations) if isinstance(observations, list | tuple) else (observations,)
    if not listed or not all(isinstance(own, dist.Distribution) for own in listed):
        raise InputError(
            f"{_NAME}: `observations` must be a NumPyro distribution, such as dist.Normal(means, "
            f"1.0), or a list with one for each column, not {observations!r:.80}."
        )
    for own in listed:
        if len(own.batch_shape) > 2 or own.batch_shape[-1:] not in [(), (1,), (states,)]:
            raise InputError(
                f"{_NAME}: with {states} states, {type(own).__name__} must have the batch shape "
                f"({states},) or (rows, {states}), not {own.batch_shape}. The states come last."
            )
    return listed


def _common_rows(
    gamma: Array, observations: Sequence[dist.Distribution], track: Any, known_states: Any
) -> int | None:
    """None if no argument has rows."""
    shapes = {f"observations[{k}]": own.batch_shape[:-1] for k, own in enumerate(observations)}
    shapes = {"gamma": gamma.shape[:-2], **shapes}
    rows = {name: shape[0] for name, shape in shapes.items() if shape not in [(), (1,)]}
    for name, column in {"track": track, "known_states": known_states}.items():
        if column is not None:
            if np.ndim(column) != 1 or not len(column):
                raise InputError(f"{_NAME}: {name} must be (rows,), not {np.shape(column)}.")
            rows[name] = len(column)
    if len(set(rows.values())) > 1:
        raise InputError(
            f"{_NAME}: the arguments differ in their numbers of rows: {rows}. Row t of gamma holds "
            "the step into row t, so its first row is there but unused."
        )
    return next(iter(rows.values()), None)


def _allowed(known_states: Any, states: int) -> Bool[Array, "states rows"]:
    known = numbers_of(known_states)
    unknown = namespace(known).isnan(known) | (known == -1)
    allowed = unknown | (known == np.arange(states)[:, None])
    if isinstance(allowed, np.ndarray) and not allowed.any(axis=0).all():
        row = allowed.any(axis=0).argmin()
        raise InputError(
            f"{_NAME}: known_states has {known[row]:g} at row {row}. Number the states from 0 to "
            f"{states - 1}, and give NaN or -1 where the state is unknown."
        )
    return allowed
