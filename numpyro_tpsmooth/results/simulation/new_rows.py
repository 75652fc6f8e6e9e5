"""Rows whose observations are yet to come, as simulations and forecasts need them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.markov.forward_backward import Chain, StatePosterior, forward_backward
from numpyro_tpsmooth.markov.semi_markov import step
from numpyro_tpsmooth.model.binding import bind_table
from numpyro_tpsmooth.model.initial import Fixed
from numpyro_tpsmooth.model.known_states import allowed_states
from numpyro_tpsmooth.model.layout import Layout, Variable
from numpyro_tpsmooth.model.series import Eta, Series
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.inputs import with_columns
from numpyro_tpsmooth.tables import Tracks, describe_rows, numbers


@dataclass(frozen=True, eq=False)
class NewRows:
    fit: FitData
    frame: pd.DataFrame
    tracks: Tracks
    rows: np.ndarray
    """In track order, the rows to come: the whole of each track, or its end."""
    series: Series
    """On those rows. Its predictors that read observations mean nothing."""
    blank: Mapping[str, np.ndarray]
    """For each formula, the table's rows that lack its covariates."""

    @classmethod
    def of(cls, fit: FitData, frame: pd.DataFrame) -> "NewRows":
        binding = bind_table(fit._layout, with_columns(frame, _stand_ins(fit)), responses=False)
        series, tracks = binding.series, binding.tracks
        if fit.model.known_states is not None and fit.model.known_states in frame.columns:
            series = replace(series, allowed=allowed_states(fit.model, frame)[:, tracks.order])
        series.initial.check(series, tracks)
        blank = {formula: design.blank for formula, design in binding.designs.items()}
        return cls(fit, frame, tracks, np.arange(len(frame)), series, blank)

    def ends(self, kept: np.ndarray) -> "NewRows":
        """Only the end of each track. The law of its first state must then be given."""
        rows, states = np.flatnonzero(kept), self.fit.model.states
        first = ~np.roll(kept, 1)[rows] | self.tracks.first[rows]
        series = replace(self.series.take(rows, first), initial=Fixed.even(states))
        return replace(self, rows=rows, series=series)

    def states(self, eta: Eta, before: np.ndarray | None = None) -> tuple[Chain, StatePosterior]:
        """The chain given any known states. `before` has `filtered_pairs` a row earlier."""
        series = self.series
        chain = series.chain(eta, np.zeros((series.states, series.rows)))
        if before is not None:
            into = chain.gamma.take(series.first_rows, axis=-1, mode="clip")
            if chain.dwells > 1:
                initial = step(before.reshape(into.shape[1:]), into).reshape(before.shape)
            else:
                initial = (before[:, None] * into).sum(axis=0)
            chain = chain._replace(initial=np.asarray(initial))
        state_posterior = forward_backward(chain)
        if (impossible := ~np.isfinite(state_posterior.log_predictive)).any():
            raise InputError(
                f"The known state can't be reached in {self.where(impossible)}. Check it against "
                "the forbidden transitions and the initial distribution."
            )
        return chain, state_posterior

    def columns(self, index: int, y: np.ndarray) -> dict[str, np.ndarray]:
        """A variable's draws, written as in the fitted table."""
        columns = self.series.layout.variables[index].law.to_columns(y)
        return {k: v % (2 * np.pi) if k in self.from_zero else v for k, v in columns.items()}

    def blank_rows(self, variable: Variable, column: str | None = None) -> np.ndarray:
        """The table's rows in which a column, or any of them, lacks a covariate."""
        blank = [self.blank[formula] for formula in self._formulas(variable, column)]
        return np.any([np.zeros(len(self.frame), bool), *blank], axis=0)

    def report_blanks(self, table: pd.DataFrame, result: str) -> None:
        """Say why a result will be missing in some of the table's last rows, which are `table`."""
        last = slice(-len(table), None)
        for variable in self.series.layout.variables:
            for name in variable.law.columns:
                if not (blank := self.blank_rows(variable, name)[last]).any():
                    continue
                formula = next(
                    x for x in self._formulas(variable, name) if self.blank[x][last].any()
                )
                message = (
                    f"There is no {result} of {name!r} in {describe_rows(table, blank)}, where a "
                    f"covariate of {formula!r:.100} is missing or makes it infinite, as an effort "
                    "of zero does. To get one, give values there."
                )
                if blank.all():
                    raise InputError(message)
                warn(message)

    def _formulas(self, variable: Variable, column: str | None) -> list[str]:
        law = variable.law
        used = [k for k, x in enumerate(law.parameters) if column in (None, *law.columns_using(x))]
        labels = {row[k] for row in variable.sources for k in used}
        return [g.formula for g in self.series.layout.groups if labels.intersection(g.labels)]

    def report_undetermined(self, result: str) -> dict[str, np.ndarray]:
        """Warn of the rows to come that rest on undetermined parameters. Gives them by column."""
        kinds, series, layout = self.fit._estimate.kinds, self.series, self.series.layout
        if kinds is None or not len(kinds.undetermined):
            return {}
        probed = [series.predictors(vector) for vector in kinds.probes]

        def reached(labels: Iterable[object]) -> np.ndarray:
            found = np.zeros(series.rows, bool)
            for label in (x for x in labels if isinstance(x, str)):
                values = np.stack([eta[label] for eta in probed], axis=-1)
                lost = kinds.reach(values, linear=True).undetermined
                found |= np.atleast_2d(lost).any(axis=0)  # at any value of dwell()
            return found

        # An arbitrary transition leaves its mark on the rest of its track.
        opening = self.tracks.first[self.rows]
        steps = np.where(
            opening, reached(series.initial.inputs(series)), reached(layout.transitions)
        )
        later = pd.Series(steps).groupby(series.first.cumsum()).cummax()
        allowed = np.ones((series.states, 1), bool) if series.allowed is None else series.allowed
        lost = {
            name: later.to_numpy() | (allowed & np.stack([*map(reached, sources)])).any(axis=0)
            for law, sources in layout.variables
            for name in law.columns
        }
        if names := [name for name, rows in lost.items() if rows.any()]:
            warn(
                f"The data don't determine the {result} of {', '.join(map(repr, names))} in "
                f"{self.where(np.any(list(lost.values()), axis=0))}. It rests on arbitrary values "
                "there, and has no interval. summary() names the parameters."
            )
        return lost

    def where(self, rows: np.ndarray) -> str:
        """Describe some of the rows to come, given as a mask or as positions."""
        mask = np.zeros(len(self.frame), bool)
        mask[self.tracks.order[self.rows[rows]]] = True
        return describe_rows(self.frame, mask)

    @cached_property
    def from_zero(self) -> set[str]:
        """The angles that the user keeps between 0 and 2 pi."""
        names = [v.law.name for v in self.series.layout.variables if v.law.angular]
        angles = {n: numbers(self.fit._binding.frame, n, allow_missing=True) for n in names}
        return {n for n, v in angles.items() if np.nanmin(v) >= 0 and np.nanmax(v) > 3.15}


def response_columns(layout: Layout) -> list[str]:
    return [name for variable in layout.variables for name in variable.law.columns]


def by_state(variable: Variable, eta: Eta) -> list[list[np.ndarray]]:
    """For each of a law's predictors, its values in each state."""
    return [
        [eta[source] if isinstance(source, str) else np.full(1, source) for source in sources]
        for sources in zip(*variable.sources, strict=True)
    ]


def _stand_ins(fit: FitData) -> dict[str, object]:
    """A value for each response, on which formulas that read it can be evaluated."""
    frame, values = fit._binding.frame, {}
    for name in response_columns(fit._layout):
        seen = frame[name].dropna()
        values[name] = seen.iloc[0] if len(seen) else np.nan
    return values
