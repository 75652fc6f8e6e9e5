"""Where the search begins: from the data, from the user's values, or from an earlier fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.mode import position_at
from numpyro_tpsmooth.fitting.candidates import StartCounts, chosen
from numpyro_tpsmooth.fitting.given_start import given_values
from numpyro_tpsmooth.fitting.pilot.pilot import (
    Earlier,
    has_regressions,
    pilot_fit,
    tells_states_apart,
)
from numpyro_tpsmooth.fitting.pilot.without_hessian import approached, spares_hessians
from numpyro_tpsmooth.fitting.problem import EarlierFit, Problem
from numpyro_tpsmooth.fitting.projection import project
from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.likelihood.warm_up import warm_up
from numpyro_tpsmooth.model.binding import Binding, bind_table
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.runtime.threads import small_blas
from numpyro_tpsmooth.tables import describe_rows


class Start(NamedTuple):
    vector: np.ndarray
    """In working coordinates."""
    lambdas: np.ndarray
    """NaN for the default."""
    starts: StartCounts
    labelled: bool
    """Whether the user's start says which state is which."""


def find_start(problem: Problem) -> Start:
    start = problem.settings.start
    with small_blas():
        if isinstance(start, EarlierFit):
            return _warm_start(problem, *start)
        given = given_values(problem.binding.series.layout, {} if start is None else start)
        return _from_pilot(problem, given, names=list(start or ()))


def _warm_start(problem: Problem, earlier: Binding, estimate: Estimate) -> Start:
    """From an earlier fit, which may be of another model or another table."""
    binding, objective = problem.binding, problem.objective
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
            ended = np.where(record.free, record.lambdas, estimate.interior_lambdas)
            return Start(vector, by_name(ended), StartCounts(1, 1), True)

    lambdas, nearest = by_name(estimate.interior_lambdas), None
    needed = [label for r in series.regressions for label in r.labels]
    if all(label in names or label in series.layout.initial for label in needed):
        eta = _predictors_on(binding, old.layout, coefficients) or _means(own)
        # There is no gradient on the plateau of a logit.
        eta |= {label: np.maximum(eta[label], -12) for label in old.layout.transitions}
        moved = {label: eta[source] for label, source in names.items()}
        coefficients = project(series, moved, objective.penalties.size)
        vector = objective.basis.to_working(coefficients)
        if np.isfinite(position_at(objective, vector).value):
            same = _observation_model(series.layout) == _observation_model(old.layout)
            if same or not has_regressions(series):
                return Start(vector, lambdas, StartCounts(1, 1), True)
            # The earlier states may have formed on what the new terms explain.
            nearest = Earlier(
                coefficients, objective.evaluation_at(vector).posterior.smoothed_probs
            )
    given = {label: float(own[source].mean()) for label, source in names.items()}
    start = _from_pilot(problem, {} if nearest else given, nearest)
    return start._replace(lambdas=np.where(np.isnan(start.lambdas), lambdas, start.lambdas))


def _from_pilot(
    problem: Problem,
    given: Mapping[str, float],
    earlier: Earlier | None = None,
    names: Sequence[str] = (),
) -> Start:
    settings, binding, objective, _, fixed = problem
    layout = binding.series.layout
    warm_up(binding.series)
    pilot = pilot_fit(binding, objective, given, settings.starts, settings.seed, earlier)
    # The pilot leaves the initial distribution's coefficients at zero.
    initial = {label: np.full(1, given[label]) for label in layout.initial if label in given}
    for candidate in pilot.candidates if initial else ():
        candidate.coefficients[:] += project(binding.series, initial, objective.penalties.size)
    coefficients, lambdas, agreement = chosen(objective, pilot, fixed)
    vector = objective.basis.to_working(coefficients)
    position = position_at(objective, vector)
    if not np.isfinite(position.value):
        raise InputError(_why_impossible(binding, objective, vector, names))
    if spares_hessians(objective):
        vector = approached(objective, position).vector
    labelled = earlier is not None or tells_states_apart(binding.series, given)
    return Start(vector, lambdas, agreement, labelled)


def _observation_model(layout: Layout) -> list[str]:
    """The names of its coefficients."""
    others = tuple(f"{label}:" for label in (*layout.transitions, *layout.initial))
    return [name for name in layout.coefficient_labels if not name.startswith(others)]


def _why_impossible(
    binding: Binding, objective: SeriesObjective, vector: np.ndarray, names: Sequence[str]
) -> str:
    evaluation = objective.evaluation_at(vector)
    rows = ~np.isfinite(evaluation.posterior.log_predictive)
    for emission in binding.series.emissions:
        zero = ~np.isfinite(emission.log_probs(evaluation.eta)).any(axis=0)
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
            "`known_states` against `forbidden`, `initial`, `exact` and any fixed parameters."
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
    if (
        len({(x.parts.transitions.site, str(x.parts.transitions.references)) for x in (new, old)})
        > 1
    ):
        names = {}
    if len(new.initial) == len(old.initial):
        names |= dict(zip(new.initial, old.initial, strict=True))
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
        label: other.tracks.restore(x.T)[binding.tracks.order].T if len(x) > 1 else x
        for label, x in eta.items()
    }


def _means(eta: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {label: np.full(1, values.mean()) for label, values in eta.items()}
