"""Transitions that the data can't tell from impossible ones, and other boundaries.

As a logit falls, an HMM's likelihood levels off and doesn't reach zero. Where that level is near
the top, a flat prior leaves the sampler free to wander along it.
"""

import numpy as np

from numpyro_tpsmooth.estimation.concerns import boundary_concerns
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.markov.forward_backward import forward_backward
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.series import Series

_CLEAR = 8.0
"""A loss of log-likelihood that a chain all but never accepts."""
_FAR = 25.0


def rare_transitions(objective: SeriesObjective, estimate: Estimate) -> dict[str, float]:
    """Those whose posterior is improper in practice, each with its expected count."""
    series, layout = objective.series, objective.series.layout
    evaluation = objective.evaluation_at(estimate.record.vector)
    counts = (evaluation.chain.gamma * evaluation.posterior.gamma_gradient).sum(axis=-1)
    places = {x: row for g in layout.groups for x, row in zip(g.labels, g.positions, strict=True)}
    flat = (objective.priors.chosen < 0) & ~layout.penalties.diagonals.any(axis=0)
    names = np.array(layout.coefficient_labels)

    def loss(label: str) -> float:
        # A shared intercept can fall only for all the predictors that have it.
        level = [x for x in places[label] if names[x].endswith(":Intercept")][:1]
        falling = {label, *(x for x, own in places.items() if np.isin(level, own).any())}
        if not falling.issubset(layout.transitions):
            return np.inf
        eta = {**evaluation.eta, **{x: evaluation.eta[x] - _FAR for x in falling}}
        try:
            without = forward_backward(series.chain(eta, evaluation.chain.log_probs))
        except np.linalg.LinAlgError:  # The chain has come apart.
            return np.inf
        return evaluation.log_likelihood - without.log_predictive.sum()

    rare = {}
    for label, pair in zip(layout.transitions, layout.pairs, strict=True):
        own = places[label]
        intercept = own[np.char.endswith(names[own], ":Intercept")]
        level_is_free = flat[intercept].all() if len(intercept) else flat[own].any()
        level_is_free &= not estimate.reach.undetermined[own].any()
        if estimate.reach.on_boundary[own].any() or (level_is_free and loss(label) < _CLEAR):
            rare[label] = float(counts[pair].sum())
    return rare


def rarity_concerns(rare: dict[str, float], held: bool) -> list[str]:
    if not rare:
        return []
    named = ", ".join(f"{label} (expected count {count:.1f})" for label, count in rare.items())
    priors = ", ".join(f"{label!r}: dist.Normal(0, 3)" for label in rare)
    return [
        f"The flat prior leaves the posterior improper, as the data hardly show the transition "
        f"{named}, in all rows or in some group of them. "
        + (
            "Its draws come from the profile likelihood. "
            if held
            else "Its draws may drift without end. "
        )
        + f"Fit again with priors={{{priors}}} in the HMM, or list it under `forbidden`."
    ]


def unused(series: Series) -> tuple[str, ...]:
    """How the names of the transitions' coefficients begin, if no track takes a step."""
    moves = set(series.layout.transitions).difference(series.initial.inputs(series))
    return tuple(f"{label}:" for label in moves) if series.first.all() else ()


def unexpected(layout: Layout, on_boundary: list[str]) -> list[str]:
    """Those that call for a warning. With few tracks, initial="estimated" must end there."""
    formulas = layout.parts.initial.formulas
    constant = tuple(f"{label}:" for label, formula in formulas.items() if formula == "1")
    return [x for x in on_boundary if not x.startswith(constant)]


def boundary_advice(layout: Layout, on_boundary: list[str]) -> list[str]:
    """The warning for these coefficients, with a remedy for each kind."""
    labels, remedies = unexpected(layout, on_boundary), []
    for label in labels:
        move = next((x for x in layout.transitions if label.startswith(f"{x}:")), None)
        own = [x for x in layout.coefficient_labels if x.startswith(label.partition(":")[0] + ":")]
        if len(own) > 1:
            remedy = (
                'Where a group never shows an event, s(group, bs="re") in place of the factor lets '
                "it borrow from the others. Otherwise simplify the formula, or give a prior."
            )
        elif move is not None:
            remedy = (
                "If a transition that is never seen is impossible, list it under `forbidden`. If "
                "it is only rare, give it a prior."
            )
        else:
            remedy = (
                "Where a family's parameter vanishes, as a dispersion or a zero mass can, use the "
                "family without it, fix it, or give it a prior."
            )
        remedies.append(remedy)
    return boundary_concerns(labels, " ".join(dict.fromkeys(remedies)))
