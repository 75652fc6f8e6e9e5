"""What is checked at the end of a search: the order of the states, and degenerate optima."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.fitting.degeneracy import collapses, near_cancellations, redundancies
from numpyro_tpsmooth.fitting.labelling import Labelling
from numpyro_tpsmooth.fitting.projection import rising_means
from numpyro_tpsmooth.fitting.rare import boundary_advice, unused
from numpyro_tpsmooth.fitting.start import Start
from numpyro_tpsmooth.fitting.ties import alike_states
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.priors import kinks


def ordered(
    objective: SeriesObjective, estimate: Estimate, search: Callable[..., Estimate]
) -> Estimate:
    """With the states in the order of their means, unless the model tells them apart.

    The pilot fit has them in order, but smooths can change it.
    """
    series, layout, record = objective.series, objective.series.layout, estimate.record
    labelling = Labelling(objective)
    order = labelling.by_mean(objective.evaluation_at(record.vector).eta)
    if (order == np.arange(series.states)).all():
        return estimate
    vector, lambdas = labelling.relabelled(record.vector, order), record.lambdas.copy()
    ties = [k for block in objective.penalties.blocks for k in block.lambdas]
    for own, source in labelling.lambda_sources(order):
        lambdas[own] = record.lambdas[source]
        sizes = [np.bincount(ties)[which] for which in (own, source)]
        held = ~(record.free[own] & record.free[source])
        # Lambdas that are fixed or tied for only some states tell those states apart.
        if (sizes[0] != sizes[1]).any() or (lambdas != record.lambdas)[own[held]].any():
            return estimate
    initial = layout.parts.initial
    for group in (group for group in layout.groups if group.labels[0] in layout.initial):
        vector[group.positions] = initial.relabelled(record.vector[group.positions], order)
    return search(vector, lambdas)


def unexpected_order(objective: SeriesObjective, start: Start, estimate: Estimate) -> list[str]:
    """Users name states by size, so they must hear if the model has put them in another order."""
    if start.labelled or estimate.record.failure is not None or not objective.series.emissions:
        return []
    series = objective.series
    evaluation = objective.evaluation_at(estimate.record.vector)
    order = rising_means(series, evaluation.eta)
    first, states = series.emissions[0], series.layout.model.states
    if series.layout.has_ties():  # Of states that share a distribution, the first stands for all.
        order = order[
            np.isin(order, np.unique(alike_states(series, [first]), return_index=True)[1])
        ]
    means = {row[0] if isinstance(row[0], float) else None for row in first.sources}
    explained = series.allowed is not None or len(means) > 1 or not first.law.ordered
    if explained or (np.diff(order) > 0).all() or redundancies(series, evaluation):
        return []
    return [
        f"In rising order of the mean of {first.law.name!r}, the states are "
        f"{[states[j] for j in order]}, not {[states[j] for j in sorted(order)]}. The model tells "
        "them apart, and fits best this way round. Check that each name means what you intend; a "
        "`start` with a value for each state settles the order."
    ]


def checked(objective: SeriesObjective, estimate: Estimate) -> Estimate:
    """A collapse is no convergence, whatever the gradient says."""
    found = collapses(objective.series, objective.evaluation_at(estimate.record.vector))
    if not found and estimate.record.failure:
        coefficients = objective.basis.to_coefficients(estimate.record.vector)
        found = kinks(objective.series.layout, objective.priors, coefficients)
    return (
        replace(estimate, record=replace(estimate.record, failure=found[0])) if found else estimate
    )


def concerns(objective: SeriesObjective, estimate: Estimate) -> list[str]:
    """What the user must be told. A redundant state explains what else has gone wrong."""
    layout = objective.series.layout
    general = estimate.concerns(
        layout.coefficient_labels, lambda x: boundary_advice(layout, x), unused(objective.series)
    )
    evaluation = objective.evaluation_at(estimate.record.vector)
    general += [] if estimate.record.failure else near_cancellations(objective.series, evaluation)
    redundant = redundancies(objective.series, evaluation)
    return redundant + (general if not redundant or estimate.record.failure else [])
