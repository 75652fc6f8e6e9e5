"""Each row's terms of the Hessian, in its few linear predictors, by Louis's identity.

The Hessian is the posterior mean of the complete-data Hessian, plus the posterior variance of the
complete-data score (Louis 1982, Journal of the Royal Statistical Society B 44, 226-233).
docs/hessian.md derives each array here, under the same name. Rows are the last axis.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.hessian.coupling import Coupling, RowCoupling
from numpyro_tpsmooth.hessian.stacks import times
from numpyro_tpsmooth.markov.links import Block, Moments


class DensityDerivatives(NamedTuple):
    """A log density's derivatives in one state, in the predictors at `places`."""

    state: int
    places: np.ndarray
    score: Float[np.ndarray, "predictors rows"]
    hessian: Float[np.ndarray, "predictors predictors rows"]


def likelihood_coupling(
    pair_probs: Float[np.ndarray, "states states rows"],
    transitions: Moments,
    densities: Sequence[DensityDerivatives],
    varying: int,
) -> RowCoupling:
    """Each row's `within`, `incoming`, `outgoing` and `transfer`.

    `pair_probs` is P(S_t-1, S_t | y), and `transitions` has the moments of gamma's derivatives
    under it, and is overwritten. The first `varying` predictors vary by row. The others are
    constant, so their block of `within` is kept only as `summed` over the rows.
    """
    by_origin, by_target, blocks = transitions
    earlier_probs, smoothed_probs = pair_probs.sum(axis=1), pair_probs.sum(axis=0)
    mean_score = by_origin.sum(axis=1)
    # The transitions' own block is E[D^2 gamma / gamma], from `blocks`, less this outer product.
    within, summed = _minus_outer(mean_score, varying)
    for j, places, score, _ in densities:
        by_origin[places] = score[:, None] * pair_probs[:, j]
        mean_score[places] = by_target[places, j] = score * smoothed_probs[j]
    for j, places, score, _ in densities:
        # A density's score is `score` times the indicator of state j, so its covariance with any
        # score is `score` times the indicator's.
        state_covariance, own = by_target[:, j] - mean_score * smoothed_probs[j], places < varying
        within[:, places] = state_covariance[:varying, None] * score
        within[places[own]] = score[own, None] * state_covariance
        constants = places[~own] - varying
        summed[constants] = score[~own] @ state_covariance[varying:].T
        summed[:, constants] = summed[constants].T
    density_hessians = [
        Block(places, hessian * smoothed_probs[j]) for j, places, _, hessian in densities
    ]
    _add_blocks(within, summed, [*blocks, *density_hessians])

    # A state that can't be reached has no weight later on, so any `backward_probs` will do.
    inverse = np.divide(
        1.0, smoothed_probs, out=np.zeros(smoothed_probs.shape), where=smoothed_probs > 1e-300
    )
    expected_score, backward_probs = by_target * inverse, pair_probs[:-1] * inverse
    return _coupling(
        within,
        summed,
        incoming=by_origin[:, :-1] - mean_score[:, None] * earlier_probs[:-1],
        outgoing=expected_score[:, :-1] - expected_score[:, -1:],
        transfer=backward_probs[:, :-1] - backward_probs[:, -1:],
    )


def periodic_initial_couplings(
    before: Float[np.ndarray, "states rows"],
    gamma: Float[np.ndarray, "states states rows"],
    after: Float[np.ndarray, "states states rows"],
    initial_gradient: Float[np.ndarray, "states rows"],
    moments: Callable[[np.ndarray], Moments],
    varying: int,
    steps: int,
) -> tuple[RowCoupling, RowCoupling]:
    """A periodically stationary initial distribution d, as its cycle put twice before the track.

    Each track has `steps` adjacent rows, with `before` and `after` from `cycle_sensitivity`.
    `initial_gradient` is g, the log-likelihood's gradient in d. These steps pass on a change in the
    distribution. `first_order` adds up Dd, and gives -m m' for m = g Dd. `second_order` gives
    g D^2 d, and ends by turning Dd into the score of log d.
    """
    later_gradient = np.einsum("jkt,kt->jt", after, initial_gradient)
    pair_probs = before[:, None] * gamma
    probs_change = moments(pair_probs).by_target
    gradient_change = moments(gamma * later_gradient).by_origin
    # `probs_change` is before DG, so each step's effect on d is that times `after`.
    first_order = _summed_effects(
        np.einsum("kjt,jlt->klt", probs_change, after), initial_gradient, varying, steps
    )
    within = np.zeros((varying, *probs_change[:, 0].shape))
    summed = np.zeros(first_order.shared.half.shape)
    _add_blocks(within, summed, moments(pair_probs * later_gradient).second)
    incoming = gradient_change[:, :-1] - gradient_change[:, -1:]
    transfer = gamma[:-1, :-1] - gamma[-1:, :-1]
    second_order = _coupling(within, summed, incoming, probs_change[:, :-1], transfer)
    _end_in_score(second_order, before[:, ::steps], steps)
    return first_order, second_order


def initial_coupling(
    initial: Float[np.ndarray, "states tracks"],
    initial_gradient: Float[np.ndarray, "states tracks"],
    effects: Float[np.ndarray, "predictors states tracks steps"],
    varying: int,
) -> RowCoupling:
    """Any initial distribution d, from `effects`, its derivatives in each step's predictors.

    This is `first_order` alone, so the caller adds g D^2 d.
    """
    steps, by_step = effects.shape[-1], effects.reshape(*effects.shape[:2], -1)
    coupling = _summed_effects(
        by_step.copy(), np.repeat(initial_gradient, steps, axis=1), varying, steps
    )
    _end_in_score(coupling, initial, steps)
    return coupling


def start_afresh(coupling: RowCoupling, steps: slice | np.ndarray) -> None:
    """Cuts some steps off from all that came before, as at the start of a track."""
    for array in (coupling.incoming, coupling.shared.incoming, coupling.shared.transfer):
        array[steps] = 0


def _summed_effects(
    effects: np.ndarray, initial_gradient: np.ndarray, varying: int, steps: int
) -> RowCoupling:
    """Steps that add up their effects on the initial distribution, and give -m m'."""
    mean_score = np.einsum("klt,lt->kt", effects, initial_gradient)
    contrasts = len(initial_gradient) - 1
    incoming = mean_score[:, None] * (initial_gradient[-1:] - initial_gradient[:-1])
    transfer = np.repeat(np.eye(contrasts)[..., None], len(initial_gradient.T), axis=2)
    coupling = _coupling(*_minus_outer(mean_score, varying), incoming, effects[:, :-1], transfer)
    start_afresh(coupling, slice(None, None, steps))
    return coupling


def _end_in_score(coupling: RowCoupling, initial: np.ndarray, steps: int) -> None:
    """At each track's last step, turns Dd into the contrasts of the score Dd / d."""
    inverse = np.divide(1.0, initial.T, out=np.zeros(initial.T.shape), where=initial.T > 1e-300)
    to_score = inverse[:, :-1, None] * np.eye(len(initial) - 1) + inverse[:, -1:, None]
    for array in (coupling.outgoing, coupling.shared.outgoing, coupling.shared.transfer):
        array[steps - 1 :: steps] = times(to_score, array[steps - 1 :: steps])


def _minus_outer(mean_score: np.ndarray, varying: int) -> tuple[np.ndarray, np.ndarray]:
    """Minus the mean score's outer product: by row, and for constant predictors summed."""
    by_row = np.einsum("kt,lt->klt", -mean_score[:varying], mean_score)
    return by_row, -mean_score[varying:] @ mean_score[varying:].T


def _add_blocks(within: np.ndarray, summed: np.ndarray, blocks: Sequence[Block]) -> None:
    """In place, each entry to the array that holds it."""
    varying = len(within)
    for places, values in blocks:
        own = places < varying
        within[places[own, None], places] += values[own]
        constants = places[~own] - varying
        summed[constants[:, None], constants] += values.sum(axis=-1)[~own][:, ~own]


def _coupling(
    within: np.ndarray,
    summed: np.ndarray,
    incoming: np.ndarray,
    outgoing: np.ndarray,
    transfer: np.ndarray,
) -> RowCoupling:
    """Rows come first from here on, as they do in a model matrix."""
    own = len(within)
    shared = Coupling(summed / 2, incoming[own:].T, outgoing[own:].T, transfer.T)
    across = within[:, own:].transpose(2, 0, 1)
    return RowCoupling(shared, within[:, :own].T, across, incoming[:own].T, outgoing[:own].T)
