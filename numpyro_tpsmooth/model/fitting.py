"""From a bound table to an estimate: where the search starts, and what is checked at its end."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.inference.estimate import Estimate
from numpyro_tpsmooth.inference.mode import position_at
from numpyro_tpsmooth.model.binding import Binding, bind_table
from numpyro_tpsmooth.model.degeneracy import collapses, redundancies
from numpyro_tpsmooth.model.given_start import given_values
from numpyro_tpsmooth.model.labelling import Labelling
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.objective import SeriesObjective
from numpyro_tpsmooth.model.pilot import Starts, pilot_fit, tells_states_apart
from numpyro_tpsmooth.model.priors import kinks
from numpyro_tpsmooth.model.projection import project, rising_means
from numpyro_tpsmooth.model.rare import boundary_advice
from numpyro_tpsmooth.model.warm_up import warm_up
from numpyro_tpsmooth.tables import describe_rows


class Start(NamedTuple):
    vector: np.ndarray
    """In working coordinates."""
    lambdas: np.ndarray
    """NaN for the default."""
    starts: Starts
    labelled: bool
    """Whether the user's start says which state is which."""


def cold_start(
    binding: Binding, objective: SeriesObjective, start: Any, starts: int | None, seed: int
) -> Start:
    given = given_values(binding.series.layout, {} if start is None else start)
    return _from_values(binding, objective, given, starts, seed, list(start or ()))


def warm_start(
    binding: Binding, objective: SeriesObjective, earlier: Binding, estimate: Estimate, seed: int
) -> Start:
    """From an earlier fit, which may be of another model or another table."""
    series, old = binding.series, earlier.series
    if old.states != series.states:
        raise InputError(f"`start` is a fit with {old.states} states, not {series.states}.")
    before, after = old.layout.model.states, series.layout.model.states
    if before != after and set(before) == set(after):
        raise InputError(
            f"`start` is a fit with the states {list(before)}, but this model has them in the "
            f"order {list(after)}. List them in the same order."
        )
    record = estimate.record
    coefficients = estimate.objective.basis.to_coefficients(record.vector)
    own = old.predictors(coefficients)
    names = _same_predictors(series.layout, old.layout)

    def by_name(lambdas: np.ndarray) -> np.ndarray:
        known = dict(zip(old.layout.penalties.names, lambdas, strict=True))
        return np.array([known.get(name, np.nan) for name in objective.penalties.names])

    if old.layout.coefficient_labels == series.layout.coefficient_labels:
        vector = objective.basis.to_working(coefficients)
        # The same model on the same data goes on from where it was.
        if abs(position_at(objective, vector).value - estimate.point.mode.position.value) < 1e-6:
            lambdas = np.where(record.free, record.lambdas, estimate.telling_lambdas)
            return Start(vector, by_name(lambdas), Starts(1, 1), True)

    needed = [label for r in series.regressions for label in r.labels]
    if all(label in names or label in series.layout.initial for label in needed):
        eta = _predictors_on(binding, old.layout, coefficients) or _means(own)
        # There is no gradient on the plateau of a logit.
        eta |= {label: np.maximum(eta[label], -12) for label in old.layout.transitions}
        moved = {label: eta[source] for label, source in names.items()}
        vector = objective.basis.to_working(project(series, moved, objective.penalties.size))
        if np.isfinite(position_at(objective, vector).value):
            return Start(vector, by_name(estimate.telling_lambdas), Starts(1, 1), True)
    given = {label: float(own[source].mean()) for label, source in names.items()}
    return _from_values(binding, objective, given, None, seed, [])


def ordered(
    objective: SeriesObjective, estimate: Estimate, search: Callable[..., Estimate]
) -> Estimate:
    """With the states in the order of their means, unless the model tells them apart.

    The pilot fit has them in order, but smooths can change it.
    """
    series, layout, record = objective.series, objective.series.layout, estimate.record
    labelling = Labelling(objective)
    order = labelling.by_mean(objective.state_at(record.vector).eta)
    if (order == np.arange(series.states)).all():
        return estimate
    index = labelling.positions(order)
    vector, lambdas = record.vector[index], record.lambdas.copy()
    blocks = {block.positions[0]: block for block in objective.penalties.blocks}
    ties = [k for block in blocks.values() for k in block.lambdas]
    for first, block in blocks.items():
        source = blocks[index[first]].lambdas
        lambdas[block.lambdas] = record.lambdas[source]
        sizes = [np.bincount(ties)[own] for own in (block.lambdas, source)]
        held = ~(record.free[block.lambdas] & record.free[source])
        # Lambdas that are fixed or tied for only some states tell those states apart.
        if (sizes[0] != sizes[1]).any() or (lambdas != record.lambdas)[block.lambdas[held]].any():
            return estimate
    if layout.initial:
        positions = np.concatenate(
            [g.positions[:, 0] for g in layout.groups if g.name == "initial"]
        )
        logits = np.r_[0, record.vector[positions]][order]
        vector[positions] = logits[1:] - logits[0]
    return search(vector, lambdas)


def unexpected_order(objective: SeriesObjective, estimate: Estimate) -> list[str]:
    """Users name states by size, so they must hear if the model has put them in another order."""
    series = objective.series
    state = objective.state_at(estimate.record.vector)
    order = rising_means(series, state.eta)
    first, states = series.emissions[0], series.layout.model.states
    means = {row[0] if isinstance(row[0], float) else None for row in first.sources}
    explained = series.allowed is not None or len(means) > 1 or not first.law.ordered
    if explained or (order == np.arange(len(order))).all() or redundancies(series, state):
        return []
    return [
        f"In rising order of the mean of {first.law.name!r}, the states are "
        f"{[states[j] for j in order]}, not {list(states)}. The model tells them apart, and fits "
        "best this way round. Check that each name means what you intend; a `start` with a value "
        "for each state settles the order."
    ]


def checked(objective: SeriesObjective, estimate: Estimate) -> Estimate:
    """A collapse is no convergence, whatever the gradient says."""
    found = collapses(objective.series, objective.state_at(estimate.record.vector))
    if not found and estimate.record.failure:
        coefficients = objective.basis.to_coefficients(estimate.record.vector)
        found = kinks(objective.series.layout, objective.priors, coefficients)
    return (
        replace(estimate, record=replace(estimate.record, failure=found[0])) if found else estimate
    )


def concerns(objective: SeriesObjective, estimate: Estimate) -> list[str]:
    """What the user must be told. A redundant state explains what else has gone wrong."""
    layout = objective.series.layout
    general = estimate.concerns(layout.coefficient_labels, lambda x: boundary_advice(layout, x))
    redundant = redundancies(objective.series, objective.state_at(estimate.record.vector))
    return redundant + (general if not redundant or estimate.record.failure else [])


def _from_values(
    binding: Binding,
    objective: SeriesObjective,
    given: Mapping[str, float],
    starts: int | None,
    seed: int,
    names: list[str],
) -> Start:
    layout = binding.series.layout
    warm_up(binding.series)
    coefficients, tried = pilot_fit(objective, given, starts, seed)
    for group in layout.groups:
        if group.labels[0] in layout.initial:
            coefficients[group.positions[:, 0]] = [given.get(x, 0.0) for x in group.labels]
    vector = objective.basis.to_working(coefficients)
    if not np.isfinite(position_at(objective, vector).value):
        raise InputError(_why_impossible(binding, objective, vector, names))
    lambdas = np.full(len(objective.penalties.names), np.nan)
    return Start(vector, lambdas, tried, tells_states_apart(binding.series, given))


def _why_impossible(
    binding: Binding, objective: SeriesObjective, vector: np.ndarray, names: list[str]
) -> str:
    state = objective.state_at(vector)
    rows = ~np.isfinite(state.smoothing.log_predictive)
    for emission in binding.series.emissions:
        zero = ~np.isfinite(emission.log_probs(state.eta)).any(axis=0)
        own = [name for name in names if name.startswith(f"{emission.law.name}.")]
        if zero.any():
            source = f"the starting values of {', '.join(own)}" if own else "its fixed parameters"
            return (
                f"With {source}, {emission.law.name!r} has zero likelihood in every state in "
                f"{describe_rows(binding.frame, binding.tracks.restore(zero))}. Choose values "
                "nearer the data, or leave them out."
            )
    if rows.any():
        where = describe_rows(binding.frame, binding.tracks.restore(rows))
        return (
            f"The likelihood is zero in {where}: no allowed path of states leads there. Check "
            "`known_states` against `forbidden`, `initial` and any fixed parameters."
        )
    return (
        f"The gradient is not finite at the starting values{' of ' * bool(names)}"
        f"{', '.join(names)}. Give a `start` nearer the data."
    )


def _same_predictors(new: Layout, old: Layout) -> dict[str, str]:
    """For each predictor that the earlier model has too, its label there. States go by position."""
    moves = dict(zip(old.pairs, old.transitions, strict=True))
    names = {
        x: moves[pair] for pair, x in zip(new.pairs, new.transitions, strict=True) if pair in moves
    }
    if (new.model.time is None) != (old.model.time is None):
        names = {}
    names |= dict(zip(new.initial, old.initial, strict=False))
    earlier = {
        (law.name, predictor, j): source
        for law, sources in old.variables
        for j, row in enumerate(sources)
        for predictor, source in zip(law.predictors.items(), row, strict=True)
    }
    for law, sources in new.variables:
        for j, row in enumerate(sources):
            for predictor, label in zip(law.predictors.items(), row, strict=True):
                source = earlier.get((law.name, predictor, j))
                if isinstance(label, str) and isinstance(source, str):
                    names[label] = source
    return names


def _predictors_on(binding: Binding, layout: Layout, coefficients: np.ndarray) -> dict[str, Any]:
    """An earlier fit's predictors on this table, or nothing if it lacks their covariates."""
    try:
        other = bind_table(layout, binding.frame, responses=False)
    except InputError:
        return {}
    eta = other.series.predictors(coefficients)
    return {
        label: other.tracks.restore(x)[binding.tracks.order] if len(x) > 1 else x
        for label, x in eta.items()
    }


def _means(eta: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {label: values.mean(keepdims=True) for label, values in eta.items()}
