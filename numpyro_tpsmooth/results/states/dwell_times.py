"""How long one stay in a state lasts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.estimation.limits import widened
from numpyro_tpsmooth.formula.sites import linear_predictor
from numpyro_tpsmooth.markov.dwell import stays
from numpyro_tpsmooth.model.predictors import stack
from numpyro_tpsmooth.posterior.arviz_adapter import interval
from numpyro_tpsmooth.posterior.given import warn_of_fixed_lambdas
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.inputs import series_of, table_of
from numpyro_tpsmooth.results.prediction.covariates import (
    EVERY_DWELL,
    column_names,
    distinct_rows,
    regressions_at,
    variables_of,
    with_lags,
)
from numpyro_tpsmooth.results.prediction.cycles import find_cycle
from numpyro_tpsmooth.results.prediction.predict import warn_of_undetermined
from numpyro_tpsmooth.results.prediction.quantities import transition_groups
from numpyro_tpsmooth.results.result import POSTERIOR_DRAWS
from numpyro_tpsmooth.results.simulation.autoregression import reads_observations
from numpyro_tpsmooth.results.states.groups import Groups, group_names
from numpyro_tpsmooth.runtime.arguments import check_count, check_level, generator
from numpyro_tpsmooth.runtime.types import Names, Posterior, Seed, Table
from numpyro_tpsmooth.tables import column, spelling, split_tracks
from numpyro_tpsmooth.tables.tracks import track_columns


def dwell_times(
    self: FitData,
    data: Table | None = None,
    *,
    by: Names | None = None,
    durations: ArrayLike | None = None,
    cycle: str | None = None,
    period: float | None = None,
    step: float | None = None,
    level: float | None = 0.95,
    seed: Seed = 0,
    posterior: Posterior | None = None,
    draws: int = POSTERIOR_DRAWS,
) -> pd.DataFrame:
    """How long a stay in each state lasts, by the model itself and not by a decoded path.

    With constant transitions and no `dwell()`, it is geometric. With covariates, the chain runs
    through each track of the table as through a cycle that repeats, and a stay counts as much as
    it is likely to begin. Under `initial=Periodic(rows)`, only the tracks' whole cycles are used.

    For a model with `time` the distribution is exponential, in that column's units, and the rates
    must be constant within each group of `by`.

    Parameters
    ----------
    data
        A table with the transitions' covariates. The default is the fitted one.
    by
        A column, or several, whose values at a stay's first row make groups: the hour, say.
    durations
        Numbers of rows, to give the probability of each in place of the mean. With `time` they
        are times, and the result is the density.
    cycle, period, step
        A covariate that goes round while the others are held, as in `predict("periodic")`. Each
        combination of the others in `data` gives a cycle, and a group, of its own.
    level
        Of the intervals, which come from draws. None gives the estimates alone.
    seed
        For those draws.
    posterior
        From `sample` or `laplace`. The default is the Laplace approximation.
    draws
        How many to take, or at most of `posterior`. Four times as many halve the intervals' Monte
        Carlo error. `draws("dwell_times")` gives the values themselves.

    Returns
    -------
    DataFrame
        The groups' columns, `state`, any `duration`, and `estimate`, `lower` and `upper`. The mean
        is infinite for a state that is never left.
    """
    check_count("draws", draws, 2)
    groups, lengths, at = dwell_function(self, data, by, durations, cycle, period, step)
    columns = {"estimate": at(self._coefficients[None])[..., 0]}
    in_rows = self._layout.parts.transitions.in_rows
    if (limits := self._estimate.limits) is not None:
        reach = limits.reach(at(limits.probes), linear=False)
        warn_of_undetermined(reach.undetermined)
    if level is not None:
        vectors = self._vectors(posterior, draws, generator(seed), mirrored=True)
        warn_of_fixed_lambdas(posterior)
        level, never_left = check_level(level), np.isinf(columns["estimate"])
        values = np.minimum(at(vectors), 1e300).reshape(-1, len(vectors))
        ends = np.reshape(interval(values.T, level, "equal-tailed"), (2, *never_left.shape))
        if limits is not None:
            least = 1.0 if lengths is None and in_rows else 0.0
            most = 1.0 if lengths is not None and in_rows else np.inf
            ends = widened(ends, at(limits.extremes(level)), reach, (least, most))
        columns["lower"], columns["upper"] = np.where(never_left, np.inf, ends)
    return groups.table(series_of(self).states, lengths, **columns)


def dwell_function(
    fit: FitData, data: Table | None, by: Any, durations: Any, cycle: Any, period: Any, step: Any
) -> tuple[Groups, np.ndarray | None, Callable[[np.ndarray], np.ndarray]]:
    """The groups, the durations, and a function of coefficients, with draws on its last axis."""
    lengths = None if durations is None else _durations(fit, durations)
    course = _course(fit, data, group_names(by), cycle, period, step)
    alone = len(course.groups.keys) == course.repeats.sum() > 1
    initial, transitions = fit._layout.parts
    cyclic, in_rows = cycle is not None or initial.cycle_rows, transitions.in_rows
    if alone and data is not None and not cyclic and in_rows:
        warn(
            "These dwell times take `data` as a series, so the covariates move on from row to row "
            "during a stay. "
            + (
                "To hold them still, pass one row at a time."
                if transitions.dwells > 1
                else "With them held still, the mean is 1 / (1 - p), for the probability p of "
                "staying in predict('transitions', data)."
            )
        )
    if reads_observations(fit._layout, None):
        warn(
            "The transitions depend on the observations, which these dwell times hold at the "
            "table's values. To let them follow the state, count the stays in `simulate`."
        )

    def at(vectors: np.ndarray) -> np.ndarray:
        return np.stack([_dwell(fit, course, vector, lengths) for vector in vectors], axis=-1)

    return course.groups, lengths, at


class _Course(NamedTuple):
    """The rows through which the chain runs."""

    regressions: list[Any]
    first: np.ndarray
    groups: Groups
    repeats: np.ndarray
    """How many of the table's rows each stands for."""


def _course(
    fit: FitData, data: Table | None, by: list[str], cycle: str | None, period: Any, step: Any
) -> _Course:
    layout, model = fit._layout, fit.model
    moves = transition_groups(layout)
    variables = variables_of(layout.recipes, moves, {EVERY_DWELL})
    frame = with_lags(model.track, table_of(fit, data), variables)
    needed = column_names(variables)
    cycle, *by = (spelling(name, {*frame, *needed}) for name in (cycle, *by))
    if cycle is not None:
        if cycle not in needed:
            raise InputError(f"`cycle` names {cycle!r}, but the transitions depend on {needed}.")
        others = [name for name in needed if name != cycle]
        by = list(dict.fromkeys([*others, *by]))
        held = Groups.of(frame, [name for name in by if name != cycle]).keys
        found = find_cycle(fit, cycle, period, step)
        phases = found.phases(np.array([found.start + abs(found.step) / 2])).ravel()
        frame = held.merge(pd.DataFrame({cycle: phases}), how="cross")
        first = np.arange(len(frame)) % found.steps == 0
    elif period is not None or step is not None:
        raise InputError("`period` and `step` describe a cycle. Name its covariate with cycle=.")
    else:
        keys = track_columns(model.track)
        tracks = split_tracks(frame, keys if {*keys} & {*frame} else None)
        lengths = np.repeat(tracks.lengths, tracks.lengths)
        position = np.arange(len(frame)) - np.repeat(tracks.first_rows, tracks.lengths)
        rows = layout.parts.initial.cycle_rows or 1
        kept = (position < lengths // rows * rows) | (lengths < rows)
        lags = [name for name in needed if name.startswith("lag(")]
        kept &= frame[lags].notna().all(axis=1).to_numpy()[tracks.order]
        frame = frame.iloc[tracks.order[kept]]
        first = np.diff(tracks.first.cumsum()[kept], prepend=0) > 0
    repeats, transitions = np.ones(len(frame)), layout.parts.transitions
    # Every draw has a pass over the rows, at every value of dwell().
    if transitions.dwells > 1 and (transitions.reachable.all() or not needed):
        read = [column(frame, name) for name in dict.fromkeys([*needed, *by])]
        kept, repeats = _shortest_cycles(distinct_rows(read, len(frame))[1], first)
        frame, first = frame.iloc[kept], first[kept]
    regressions = regressions_at(fit._predictors, moves, frame, {EVERY_DWELL})
    return _Course(regressions, first, Groups.of(frame, by), repeats)


def _shortest_cycles(codes: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of one turn of each distinct cycle in the tracks, and how often each comes."""
    cycles: dict[bytes, np.ndarray] = {}
    repeats = np.zeros(len(codes))
    for rows in np.split(np.arange(len(codes)), np.flatnonzero(first)[1:]):
        own, lengths = codes[rows], np.arange(1, len(rows) + 1)
        length = next(x for x in lengths[len(rows) % lengths == 0] if (own[x:] == own[:-x]).all())
        repeats[cycles.setdefault(own[:length].tobytes(), rows[:length])] += len(rows) // length
    return np.flatnonzero(repeats), repeats[repeats > 0]


def _dwell(
    fit: FitData, course: _Course, coefficients: np.ndarray, durations: np.ndarray | None
) -> np.ndarray:
    layout, groups = fit._layout, course.groups
    eta: dict[str, np.ndarray] = {}
    for labels, terms, offset, positions in course.regressions:
        eta.update(
            zip(labels, linear_predictor(terms, offset, coefficients[positions]), strict=True)
        )
    predictors = stack(eta, layout.transitions)
    gamma = np.asarray(layout.parts.transitions.natural(predictors))
    if not layout.parts.transitions.in_rows:
        return _exponential(-np.einsum("iit->it", gamma), groups, durations)
    first = course.first if gamma.shape[-1] > 1 else np.ones(1, bool)
    law = stays(gamma, first, _initial_law(fit, coefficients))
    shape = (len(gamma), len(course.first))
    # The floor gives equal weights in a group where no stay begins.
    weights = np.broadcast_to(law.entries + 1e-200, shape) * course.repeats
    total = groups.sum(weights)
    if durations is None:
        return groups.sum(weights * law.mean) / total
    return np.stack([groups.sum(weights * law.probability(r)) / total for r in durations])


def _initial_law(fit: FitData, coefficients: np.ndarray) -> np.ndarray | None:
    """None if every state can be reached from every other, so that the start is forgotten."""
    series = fit._binding.series
    if series.transitions.reachable.all():
        return None
    chain = series.chain(series.predictors(coefficients), np.zeros((series.states, 1)))
    return chain.initial.mean(axis=1)


def _exponential(leaving: np.ndarray, groups: Groups, durations: np.ndarray | None) -> np.ndarray:
    leaving = np.broadcast_to(leaving, (len(leaving), len(groups.codes)))
    rate = groups.sum(leaving) / np.bincount(groups.codes)
    if not np.allclose(rate[:, groups.codes], leaving, rtol=1e-9, atol=0):
        raise InputError(
            "In continuous time, dwell times are given with the covariates held still. Pass a "
            "grid of them as `data`, and name them all in by=."
        )
    if durations is None:
        with np.errstate(divide="ignore"):
            return 1 / np.abs(rate)
    return rate * np.exp(-rate * durations[:, None, None])


def _durations(fit: FitData, durations: Any) -> np.ndarray:
    values, counted = np.atleast_1d(durations), fit._layout.parts.transitions.in_rows
    if (
        values.ndim == 1
        and len(values)
        and values.dtype.kind in "iuf"
        and np.isfinite(values).all()
    ):
        if not counted and (values >= 0).all():
            return values.astype(float)
        if counted and (values >= 1).all() and not (values % 1).any():
            return values.astype(np.int64)
    wanted = (
        "whole numbers of rows from 1 up, such as range(1, 25)" if counted else "times from 0 up"
    )
    raise InputError(f"`durations` must be {wanted}, not {durations!r:.60}.")
