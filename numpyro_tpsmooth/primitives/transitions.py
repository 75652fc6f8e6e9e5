"""Transition matrices and stationary distributions, with the states as the last axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.links import Softmax, off_diagonal
from numpyro_tpsmooth.markov.rates import Rates
from numpyro_tpsmooth.markov.stationary import periodic_law, stationary_law
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import standard_promotion


@standard_promotion()
def transition_matrix(eta: Array, gaps: Array | None = None) -> Array:
    """Transition matrices whose rows are softmaxes, or in continuous time exp(Q * gap).

    Parameters
    ----------
    eta
        Of shape (..., N * (N - 1)): the off-diagonal entries, row by row. They are logits with the
        diagonal as reference, or with `gaps` log rates. Minus infinity forbids a move.
    gaps
        The time since the row before, broadcast against the leading axes of `eta`. A track's
        first row has none: give it 1, and its matrix has the rates' stationary distribution.

    Returns
    -------
    Array
        Of shape (..., N, N).

    Examples
    --------
    >>> import numpy as np, numpyro_tpsmooth as tps
    >>> tps.transition_matrix(np.log([0.1, 0.3]), gaps=[0.0, 2.5])[0, 0].tolist()
    [1.0, 0.0]
    """
    eta = jnp.asarray(eta, dtype=float)
    states = _states_for(eta.shape)
    if gaps is None:
        gamma = Softmax(states, off_diagonal(states)).matrices(jnp.moveaxis(eta, -1, 0))
        return jnp.moveaxis(gamma, (0, 1), (-2, -1))
    gaps = _checked_gaps(gaps, eta.shape)
    shape = np.broadcast_shapes(eta.shape[:-1], gaps.shape)
    gaps = jnp.broadcast_to(gaps, shape).ravel()
    eta = jnp.broadcast_to(eta, (*shape, eta.shape[-1])).reshape(len(gaps), eta.shape[-1])
    gamma = Rates(states, off_diagonal(states)).matrices(eta.T, gaps)
    return jnp.moveaxis(gamma, -1, 0).reshape(*shape, states, states)


@standard_promotion()
def semi_markov_matrix(hazards: Array, jumps: Array | None = None) -> Array:
    """Transition matrices of a semi-Markov chain, whose states count the rows spent in them.

    Expanded state `i * R + r` is state i in the (r + 1)-th row of a stay, so `hmm_factor` takes
    these matrices with `jnp.repeat(log_probs, R, axis=1)`.

    Parameters
    ----------
    hazards
        Of shape (..., N, R): the probability of leaving each state after 1, 2, ..., R rows in it.
        The last holds for longer stays too, whose lengths thus have a geometric tail.
    jumps
        Of shape (..., N, N), with a zero diagonal and rows that sum to one: where a state goes
        when it is left. Two states need none.

    Returns
    -------
    Array
        Of shape (..., N * R, N * R).

    Examples
    --------
    >>> import numpyro_tpsmooth as tps
    >>> tps.semi_markov_matrix([[0.0, 0.5], [0.25, 1.0]]).tolist()[:2]
    [[0.0, 1.0, 0.0, 0.0], [0.0, 0.5, 0.5, 0.0]]
    """
    hazards = jnp.asarray(hazards, dtype=float)
    if hazards.ndim < 2 or hazards.shape[-2] < 2 or not hazards.shape[-1]:
        raise InputError(
            "semi_markov_matrix needs hazards of shape (..., states, dwell times), with two states "
            f"or more, not {hazards.shape}."
        )
    if _known(hazards) and not ((hazards >= 0) & (hazards <= 1)).all():
        raise InputError("Hazards are probabilities. Pass logits through jax.nn.sigmoid first.")
    states, ages = hazards.shape[-2:]
    jumps = jnp.asarray(_checked_jumps(jumps, states), hazards.dtype)
    # The axes are the state and its age, before the step and after it.
    age, hazards = np.arange(ages), hazards[..., None, None]
    older = np.minimum(age + 1, ages - 1)[:, None, None] == age
    stays = np.eye(states, dtype=bool)[:, None, :, None] & older
    gamma = jnp.where(
        stays, 1 - hazards, jnp.where(age == 0, hazards * jumps[..., None, :, None], 0)
    )
    return gamma.reshape(*gamma.shape[:-4], states * ages, states * ages)


@standard_promotion()
def stationary(gamma: Array, periodic: bool = False) -> Array:
    """The stationary distribution of a transition matrix, or of each in a batch.

    Parameters
    ----------
    gamma
        Of shape (..., N, N).
    periodic
        Take the third axis from the end as the rows of one cycle, and give the periodically
        stationary distribution at its first row: the d with d = d G(2) ... G(L) G(1).
    """
    gamma = jnp.asarray(gamma, dtype=float)
    if gamma.ndim < 2 + periodic or gamma.shape[-1] != gamma.shape[-2]:
        wanted = "(..., rows, N, N)" if periodic else "(..., N, N)"
        raise InputError(f"stationary needs matrices of shape {wanted}, not {gamma.shape}.")
    if periodic:
        law = periodic_law(jnp.roll(jnp.moveaxis(gamma, -3, 0), -1, axis=0))
    else:
        law = stationary_law(gamma)
    if _known(law) and np.isfinite(gamma).all() and not np.isfinite(law).all():
        raise InputError(
            "The chain has no single stationary distribution, since some states can never reach "
            "others. In continuous time, give the first row a gap of 1, not 0. Otherwise state an "
            "initial distribution."
        )
    return law


def _states_for(shape: tuple[int, ...]) -> int:
    """The N for which the last axis has an entry for each of N * (N - 1) transitions."""
    states = round((1 + np.sqrt(1 + 4 * shape[-1])) / 2) if shape else 0
    if not shape or states * (states - 1) != shape[-1]:
        raise InputError(
            "transition_matrix needs N * (N - 1) entries on the last axis (2, 6, 12, ... for 2, 3, "
            f"4, ... states), but the shape is {shape}."
        )
    return states


def _checked_gaps(gaps: Array, shape: tuple[int, ...]) -> Array:
    if _known(gaps):
        gaps = np.asarray(gaps)
        if gaps.dtype.kind not in "iuf":
            raise InputError(
                f"`gaps` must be numbers, not {gaps.dtype}. Divide durations by a unit of time, "
                "such as np.timedelta64(1, 'D')."
            )
        if len(bad := np.flatnonzero(~(np.isfinite(gaps) & (gaps >= 0)))):
            raise InputError(
                f"`gaps` must be finite and not negative, but entry {bad[0]} is "
                f"{gaps.flat[bad[0]]}. Sort the rows by time, and give each first row a gap of 1."
            )
    gaps = jnp.asarray(gaps, dtype=float)
    try:
        np.broadcast_shapes(shape[:-1], gaps.shape)
    except ValueError:
        raise InputError(
            f"`gaps` of shape {gaps.shape} doesn't match log rates of shape {shape}. Give a gap "
            "for every row, the first included."
        ) from None
    # Traced gaps can't be checked, and a negative one must not pass for a probability.
    return jnp.where(gaps >= 0, gaps, jnp.nan)


def _checked_jumps(jumps: Array | None, states: int) -> Array:
    if jumps is None and states == 2:
        return 1 - np.eye(2)
    if not _known(jumps):
        jumps = jnp.asarray(jumps)
    valid = jumps is not None and np.shape(jumps)[-2:] == (states, states)
    if valid and _known(jumps):
        jumps = np.asarray(jumps, float)
        valid = bool((jumps >= 0).all()) and np.allclose(jumps.sum(axis=-1), 1, atol=1e-4)
        valid = valid and not np.diagonal(jumps, axis1=-2, axis2=-1).any()
    if jumps is None or not valid:
        raise InputError(
            f"`jumps` must be probabilities of shape (..., {states}, {states}), with a zero "
            "diagonal and rows that sum to one: where each state goes when it is left."
        )
    return jumps


def _known(values: Any) -> bool:
    """Whether the values can be looked at, as they can't under `jit` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
