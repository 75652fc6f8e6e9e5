"""Each row's coupling, in its few linear predictors.

By Louis's identity the Hessian is the posterior mean of the complete-data Hessian, plus the
posterior variance of the complete-data score.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_tpsmooth.hessian.coupling import Coupling, RowCoupling
from numpyro_tpsmooth.hessian.stacks import times
from numpyro_tpsmooth.markov.links import Block, Moments


class Scores(NamedTuple):
    """A log density's derivatives in one state."""

    state: int
    places: np.ndarray
    first: Float[np.ndarray, "predictors rows"]
    second: Float[np.ndarray, "predictors predictors rows"]


def likelihood_coupling(
    pairs: Float[np.ndarray, "states states rows"],
    moves: Moments,
    densities: Sequence[Scores],
    varying: int,
) -> RowCoupling:
    """From the posterior law of (S_t-1, S_t), and the transitions' moments under that law.

    The first `varying` predictors vary by row. `moves` is overwritten.
    """
    by_origin, by_target, blocks = moves
    departure, arrival = pairs.sum(axis=1), pairs.sum(axis=0)
    mean = by_origin.sum(axis=1)
    within, summed = _less_square(mean, varying)
    for j, places, first, _ in densities:
        by_origin[places] = first[:, None] * pairs[:, j]
        mean[places] = by_target[places, j] = first * arrival[j]
    for j, places, first, _ in densities:
        # A density's score is nonzero in one state alone, which makes its covariances simple.
        centred, own = by_target[:, j] - mean * arrival[j], places < varying
        within[:, places] = centred[:varying, None] * first
        within[places[own]] = first[own, None] * centred
        constants = places[~own] - varying
        summed[constants] = first[~own] @ centred[varying:].T
        summed[:, constants] = summed[constants].T
    density_hessians = [Block(places, second * arrival[j]) for j, places, _, second in densities]
    _add_blocks(within, summed, [*blocks, *density_hessians])

    # A state that can't be reached has no weight later on, so any law for its origin will do.
    inverse = np.divide(1.0, arrival, out=np.zeros(arrival.shape), where=arrival > 1e-300)
    gain, origin = by_target * inverse, pairs[:-1] * inverse
    return _coupling(
        within,
        summed,
        incoming=by_origin[:, :-1] - mean[:, None] * departure[:-1],
        outgoing=gain[:, :-1] - gain[:, -1:],
        transfer=origin[:, :-1] - origin[:, -1:],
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
    """A periodic initial law, as two laps of its cycle that go before the track's first row.

    Each track has `steps` adjacent rows, with `before` and `after` from `cycle_sensitivity`, and
    `initial_gradient` the log-likelihood's slope in the law. The memory is the law's change. The
    first lap adds that up. The second gives the law's curvature, and ends by turning the change to
    a score.
    """
    value, flows = np.einsum("jkt,kt->jt", after, initial_gradient), before[:, None] * gamma
    probs_change, gradient_change = moments(flows).by_target, moments(gamma * value).by_origin
    first_order = _changes(
        np.einsum("kjt,jlt->klt", probs_change, after), initial_gradient, varying, steps
    )
    within = np.zeros((varying, *probs_change[:, 0].shape))
    summed = np.zeros(first_order.shared.half.shape)
    _add_blocks(within, summed, moments(flows * value).second)
    incoming = gradient_change[:, :-1] - gradient_change[:, -1:]
    transfer = gamma[:-1, :-1] - gamma[-1:, :-1]
    second_order = _coupling(within, summed, incoming, probs_change[:, :-1], transfer)
    _end_in_score(second_order, before[:, ::steps], steps)
    return first_order, second_order


def initial_coupling(
    law: Float[np.ndarray, "states tracks"],
    initial_gradient: Float[np.ndarray, "states tracks"],
    effects: Float[np.ndarray, "predictors states tracks steps"],
    varying: int,
) -> RowCoupling:
    """Any initial law, as one lap, from its derivatives in the predictors of each step's row.

    The law's own curvature is left out.
    """
    steps, by_step = effects.shape[-1], effects.reshape(*effects.shape[:2], -1)
    coupling = _changes(by_step.copy(), np.repeat(initial_gradient, steps, axis=1), varying, steps)
    _end_in_score(coupling, law, steps)
    return coupling


def forget(coupling: RowCoupling, steps: slice | np.ndarray) -> None:
    """Cuts some steps off from all that came before, as at the start of a track."""
    for array in (coupling.incoming, coupling.shared.incoming, coupling.shared.transfer):
        array[steps] = 0


def _changes(
    effects: np.ndarray, initial_gradient: np.ndarray, varying: int, steps: int
) -> RowCoupling:
    """A lap that adds up each step's effect on the law."""
    mean, memory = np.einsum("klt,lt->kt", effects, initial_gradient), len(initial_gradient) - 1
    incoming = mean[:, None] * (initial_gradient[-1:] - initial_gradient[:-1])
    transfer = np.repeat(np.eye(memory)[..., None], len(initial_gradient.T), axis=2)
    coupling = _coupling(*_less_square(mean, varying), incoming, effects[:, :-1], transfer)
    forget(coupling, slice(None, None, steps))
    return coupling


def _end_in_score(coupling: RowCoupling, law: np.ndarray, steps: int) -> None:
    """At each track's last step, turns the memory from the law's change to that of its log."""
    inverse = np.divide(1.0, law.T, out=np.zeros(law.T.shape), where=law.T > 1e-300)
    scoring = inverse[:, :-1, None] * np.eye(len(law) - 1) + inverse[:, -1:, None]
    for array in (coupling.outgoing, coupling.shared.outgoing, coupling.shared.transfer):
        array[steps - 1 :: steps] = times(scoring, array[steps - 1 :: steps])


def _less_square(mean: np.ndarray, varying: int) -> tuple[np.ndarray, np.ndarray]:
    """Minus the mean score's outer product: by row, and for constant predictors summed."""
    return np.einsum("kt,lt->klt", -mean[:varying], mean), -mean[varying:] @ mean[varying:].T


def _add_blocks(within: np.ndarray, summed: np.ndarray, blocks: Sequence[Block]) -> None:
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
