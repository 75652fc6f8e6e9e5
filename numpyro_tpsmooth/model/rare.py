"""Transitions that the data can't tell from impossible ones.

As a logit falls, an HMM's likelihood levels off and doesn't reach zero. Where that level is near
the top, a flat prior leaves the sampler free to wander along it.
"""

import numpy as np

from numpyro_tpsmooth.inference.estimate import Estimate
from numpyro_tpsmooth.markov.forward_backward import forward_backward
from numpyro_tpsmooth.model.objective import SeriesObjective

_CLEAR = 8.0
"""A loss of log-likelihood that a chain all but never accepts."""
_FAR = 25.0


def rare_transitions(objective: SeriesObjective, estimate: Estimate) -> dict[str, float]:
    """Those whose posterior is improper in practice, each with its expected count."""
    series, layout = objective.series, objective.series.layout
    state = objective.state_at(estimate.record.vector)
    counts = (state.chain.gamma * state.smoothing.gamma_slope).sum(axis=-1)
    places = {x: row for g in layout.groups for x, row in zip(g.labels, g.positions, strict=True)}
    flat = (objective.priors.chosen < 0) & ~layout.penalties.diagonals.any(axis=0)
    names = np.array(layout.coefficient_labels)

    def loss(label: str) -> float:
        eta = {**state.eta, label: state.eta[label] - _FAR}
        try:
            without = forward_backward(series.chain(eta, state.chain.log_probs))
        except np.linalg.LinAlgError:  # The chain has come apart.
            return np.inf
        return state.log_likelihood - without.log_predictive.sum()

    rare = {}
    for label, pair in zip(layout.transitions, layout.pairs, strict=True):
        own = places[label]
        intercept = own[np.char.endswith(names[own], ":Intercept")]
        level_is_free = flat[intercept].all() if len(intercept) else flat[own].any()
        if estimate.held[own].any() or (level_is_free and loss(label) < _CLEAR):
            rare[label] = float(counts[pair])
    return rare


def rarity_concerns(rare: dict[str, float], held: bool) -> list[str]:
    if not rare:
        return []
    named = ", ".join(f"{label} (expected count {count:.1f})" for label, count in rare.items())
    priors = ", ".join(f"{label!r}: dist.Normal(0, 3)" for label in rare)
    return [
        f"The flat prior leaves the posterior improper, as the data hardly show the transition "
        f"{named}, in all rows or in some group of them. "
        + ("The draws hold it at zero there. " if held else "Its draws may drift without end. ")
        + f"Fit again with priors={{{priors}}} in the HMM, or list it under `forbidden`."
    ]
