"""Simulation row by row, for models whose formulas read the observations themselves."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.lags import Lag, find_lags
from numpyro_tpsmooth.formula.sites import Group
from numpyro_tpsmooth.formula.syntax import DWELL, Name
from numpyro_tpsmooth.markov.paths import choose
from numpyro_tpsmooth.model.layout import Layout, Variable
from numpyro_tpsmooth.model.predictors import stack
from numpyro_tpsmooth.model.series import designs_at
from numpyro_tpsmooth.results.prediction.covariates import column_names, variables_of, with_lags
from numpyro_tpsmooth.results.simulation.new_rows import NewRows, by_state, response_columns
from numpyro_tpsmooth.tables import is_factor, numbers


class Reads(NamedTuple):
    """What some formulas read."""

    now: set[str]
    lags: set[Lag]

    @property
    def columns(self) -> set[str]:
        return self.now | {name for name, _ in self.lags}


def reads(layout: Layout, groups: list[Group]) -> Reads:
    variables = variables_of(layout.recipes, groups, set())
    return Reads({x.name for x in variables if isinstance(x, Name)}, set(find_lags(variables)))


def groups_of(layout: Layout, variable: Variable | None) -> list[Group]:
    """Those of a variable's predictors, or else those of the transitions."""
    sources = (layout.transitions,) if variable is None else variable.sources
    labels = {label for row in sources for label in row}
    return [group for group in layout.groups if labels.intersection(group.labels)]


def reads_observations(layout: Layout, variable: Variable | None) -> bool:
    """Whether a variable's law, or else the transitions, depend on any observation."""
    inputs = () if variable is None else variable.law.inputs
    used = reads(layout, groups_of(layout, variable)).columns.union(inputs)
    return not used.isdisjoint(response_columns(layout))


def is_autoregressive(layout: Layout) -> bool:
    return any(reads_observations(layout, variable) for variable in (None, *layout.variables))


class Drawn(NamedTuple):
    """One variable in one step, with (copies, rows) as the first axes."""

    eta: list[np.ndarray]
    y: np.ndarray
    lacking: np.ndarray
    """Where a lag is unknown, so that the table's own value stands."""


class Step(NamedTuple):
    rows: np.ndarray
    """Among the new rows: one for each track that is long enough."""
    states: np.ndarray
    variables: dict[int, Drawn]
    values: dict[str, np.ndarray]


def unroll(
    new_rows: NewRows,
    vectors: np.ndarray,
    paths: np.ndarray,
    rng: np.random.Generator,
    *,
    resumed: bool = False,
) -> Iterator[Step]:
    """All tracks of all copies advance together. Each copy has its coefficients and its path.

    Where the transitions read the observations, only the paths' first states are used: as those of
    the first rows, or, if the tracks are `resumed`, of the rows before them. In a semi-Markov
    model they then stand for pairs of a state and a dwell.
    """
    layout, series = new_rows.series.layout, new_rows.series
    order, moving = _drawing_order(layout), reads_observations(layout, None)
    steered = resumed | ~series.first  # a first state is drawn given what is known of it
    if moving and series.allowed is not None and not series.allowed[:, steered].all():
        raise InputError(
            "The transitions depend on the observations, so a simulation can't be steered through "
            f"known states. Drop the column {layout.model.known_states!r} from the table, or "
            "leave it missing after each track's first row."
        )
    table, read_now = _Table.of(new_rows), reads(layout, list(layout.groups)).now
    lengths, copies = np.diff(series.first_rows, append=series.rows), len(vectors)
    past, current = table.past(new_rows, copies), paths[:, series.first_rows]
    for step in range(lengths.max()):
        active = np.flatnonzero(lengths > step)
        rows = series.first_rows[active] + step
        now = table.at(rows, copies)
        for name, k in table.lags:
            now[_lag_name(name, k)] = past[name][k - 1][:, active].ravel()
        states = paths[:, rows]
        if moving and (step or resumed):
            states = _move(new_rows, vectors, now, rows, current[:, active], rng)
        current[:, active] = states
        states = states // series.transitions.dwells if moving else states
        drawn, values = {}, {}
        for index in order:
            drawn[index] = _draw(new_rows, index, vectors, now, rows, states, rng)
            for name, new in new_rows.columns(index, drawn[index].y).items():
                values[name] = np.where(
                    drawn[index].lacking, table.own[name][new_rows.rows[rows]], new
                )
                now[name] = values[name].ravel()
                if name in read_now and (blank := pd.isna(values[name]).any(axis=0)).any():
                    raise InputError(
                        f"Another formula reads {name!r}, which lacks the lags, covariates or "
                        f"trials to be simulated in {new_rows.where(rows[blank])}. Give it there."
                    )
        for name, earlier in past.items():
            latest = np.empty(current.shape, values[name].dtype)
            latest[:, active] = values[name]
            earlier.appendleft(latest)
        yield Step(rows, states, drawn, values)


@dataclass(frozen=True)
class _Table:
    """What autoregressive formulas need from the user's table."""

    covariates: dict[str, Any]
    """At the new rows, their lags included."""
    own: dict[str, np.ndarray]
    """The responses at all rows, in track order."""
    lags: list[Lag]
    """Those of responses."""

    @classmethod
    def of(cls, new_rows: NewRows) -> "_Table":
        layout, order = new_rows.series.layout, new_rows.tracks.order
        responses = response_columns(layout)
        variables = variables_of(layout.recipes, layout.groups, set())
        lags = sorted(lag for lag in find_lags(variables) if lag[0] in responses)
        for name, k in lags:
            for given in {_lag_name(name, k), f"lag({name},{k})", f"lag({name})"} & {
                *new_rows.frame
            }:
                raise InputError(f"The column {given!r} would hide the simulated lags. Drop it.")
        others = [x for x in variables if not set(find_lags([x])).intersection(lags)]
        frame = with_lags(layout.model.track, new_rows.frame, others)
        names = {*column_names(others), *(n for v in layout.variables for n in v.law.inputs)}
        names -= {*responses, DWELL}
        covariates = {n: frame[n].array.take(order[new_rows.rows]) for n in names}
        return cls(
            covariates, {name: _own_values(new_rows, name)[order] for name in responses}, lags
        )

    def at(self, rows: np.ndarray, copies: int) -> dict[str, Any]:
        tiled = np.tile(rows, copies)
        return {name: values.take(tiled) for name, values in self.covariates.items()}

    def past(self, new_rows: NewRows, copies: int) -> dict[str, deque[np.ndarray]]:
        """Each lagged response's latest values before the new rows, the last one first."""
        begin, past = new_rows.rows[new_rows.series.first_rows], {}
        for name, depth in dict(self.lags).items():
            sources = [_earlier(new_rows, begin, k) for k in range(1, depth + 1)]
            values = [np.where(source < 0, np.nan, self.own[name][source]) for source in sources]
            past[name] = deque((np.tile(v, (copies, 1)) for v in values), maxlen=depth)
        return past


def _lag_name(name: str, k: int) -> str:
    return f"lag({name}, {k})"


def _earlier(new_rows: NewRows, rows: np.ndarray, k: int) -> np.ndarray:
    """In track order, the rows k before these, or -1 before a track begins."""
    starts = np.repeat(new_rows.tracks.first_rows, new_rows.tracks.lengths)[rows]
    return np.where(rows - k >= starts, rows - k, -1)


def _own_values(new_rows: NewRows, name: str) -> np.ndarray:
    frame = new_rows.frame
    if name not in frame.columns:
        return np.full(len(frame), np.nan)
    if is_factor(frame, name) and pd.api.types.infer_dtype(frame[name]) != "boolean":
        return frame[name].to_numpy(object, na_value=np.nan)
    return numbers(frame, name, allow_missing=True)


def _drawing_order(layout: Layout) -> list[int]:
    """A variable that another reads in the same row comes first."""
    owner = {name: k for k, v in enumerate(layout.variables) for name in v.law.columns}
    if same_row := reads(layout, groups_of(layout, None)).now & owner.keys():
        raise InputError(
            f"The step into a row depends on that row's {min(same_row)!r}, which depends on the "
            f"state in turn, so this model can't be simulated. Use lag({min(same_row)})."
        )
    needs = {
        k: [
            owner[n]
            for n in (*reads(layout, groups_of(layout, v)).now, *v.law.inputs)
            if n in owner
        ]
        for k, v in enumerate(layout.variables)
    }
    try:
        return list(TopologicalSorter({k: sorted(v) for k, v in needs.items()}).static_order())
    except CycleError as error:
        names = [layout.variables[k].law.name for k in error.args[1][1:]]
        raise InputError(
            f"Each of {names} is explained by one of them in the same row, so this model can't be "
            "simulated. Use lag() in one of their formulas."
        ) from None


def _predictors(
    new_rows: NewRows,
    variable: Variable | None,
    vectors: np.ndarray,
    now: Mapping[str, Any],
    rows: np.ndarray,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each as (copies, rows), and where a lag is unknown."""
    layout, shape = new_rows.series.layout, (len(vectors), len(rows))
    groups, eta, lacking = groups_of(layout, variable), {}, np.zeros(shape, bool)
    formulas = list({group.formula for group in groups} - {"1"})
    places = np.tile(new_rows.tracks.order[new_rows.rows[rows]], len(vectors))
    blank = {formula: new_rows.blank[formula][places] for formula in formulas}
    designs = designs_at(layout, _frame(now, shape), formulas, optional=blank) if formulas else {}
    for group in groups:
        values = vectors[:, group.positions]
        if group.formula != "1":
            design = designs[group.formula]
            values = values @ design.matrix.reshape(*shape, -1).transpose(0, 2, 1)
            if design.offset is not None:
                values = values + design.offset.reshape(shape)[:, None]
            lacking |= design.undefined.reshape(shape)
        eta.update({k: np.broadcast_to(values[:, i], shape) for i, k in enumerate(group.labels)})
    return eta, lacking


def _frame(now: Mapping[str, Any], shape: tuple[int, ...]) -> pd.DataFrame:
    return pd.DataFrame(now, pd.RangeIndex(shape[0] * shape[1]), copy=False)


def _move(
    new_rows: NewRows,
    vectors: np.ndarray,
    now: Mapping[str, Any],
    rows: np.ndarray,
    pairs: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    layout, transitions = new_rows.series.layout, new_rows.series.transitions
    states, dwell = np.divmod(pairs, transitions.dwells)
    now = {**now, DWELL: dwell.ravel() + 1} if transitions.dwells > 1 else now
    eta, lacking = _predictors(new_rows, None, vectors, now, rows)
    if lacking.any():
        raise InputError(
            f"The transitions lack a lag in {new_rows.where(rows[lacking.any(axis=0)])}. "
            "Give the observations of the rows before it."
        )
    flat = stack(eta, layout.transitions).reshape(len(eta), -1)
    gamma = transitions.take(np.tile(rows, len(states))).matrices(flat)
    weights = gamma[states.ravel(), :, np.arange(states.size)].T
    new = choose(weights, rng.random(states.size)).reshape(states.shape)
    return new * transitions.dwells + (new == states) * np.minimum(
        dwell + 1, transitions.dwells - 1
    )


def _draw(
    new_rows: NewRows,
    index: int,
    vectors: np.ndarray,
    now: Mapping[str, Any],
    rows: np.ndarray,
    states: np.ndarray,
    rng: np.random.Generator,
) -> Drawn:
    variable = new_rows.series.layout.variables[index]
    law, y = variable.law, new_rows.series.emissions[index].y[rows]
    eta, lacking = _predictors(new_rows, variable, vectors, now, rows)
    if law.inputs:
        y = law.read(_frame(now, states.shape), responses=False)[0].reshape(*states.shape, -1)
    own = [np.choose(states, values) for values in by_state(variable, eta)]
    # Any valid law will do where a lag is unknown, since that draw is dropped.
    own = [np.where(lacking, 0.0, values) for values in own]
    try:
        with np.errstate(over="raise"):
            y = law.draw(own, y, rng)
        exploded = np.abs(y).max() > 1e150
    except (FloatingPointError, ValueError):
        exploded = True
    if exploded:
        raise InputError(
            f"The simulated {law.name!r} grows without bound by {new_rows.where(rows[:1])}: "
            "the autoregression is explosive. Under a log link, use log(lag(y)) or log1p(lag(y))."
        )
    return Drawn(own, y, lacking)
