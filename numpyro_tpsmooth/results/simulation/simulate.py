"""New series from a fitted model, and checks of the data against them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.markov.paths import choose, draw_paths
from numpyro_tpsmooth.model.reading import check_series
from numpyro_tpsmooth.model.specification import check_observed
from numpyro_tpsmooth.results.fit_data import FitData, bound
from numpyro_tpsmooth.results.inputs import series_of, table_of, tail_levels
from numpyro_tpsmooth.results.simulation.autoregression import (
    is_autoregressive,
    reads,
    reads_observations,
    unroll,
)
from numpyro_tpsmooth.results.simulation.new_rows import NewRows, by_state
from numpyro_tpsmooth.runtime.arguments import check_count, generator
from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.runtime.types import Posterior, Seed, Table
from numpyro_tpsmooth.tables.tracks import track_columns

Replicate = tuple[np.ndarray, dict[str, np.ndarray]]
"""The states, and each response's values, in track order."""

_BATCH = 2**22
"""About how many rows of autoregressions are simulated together."""
_RESULT_BYTES = 3000
"""What pandas takes for a Series, beside its values."""


def simulate(
    self: FitData,
    data: Table | None = None,
    *,
    seed: Seed = None,
    posterior: Posterior | None = None,
    state: str = "state",
) -> pd.DataFrame:
    """A copy of a table, with new states and observations drawn from the model.

    Every row gets observations, even where the table's are missing, unless it lacks their
    covariates or binomial trials too. An autoregression is fed its own simulated lags. It starts
    from the table's first values, which it keeps, and starts again so after such a row. The times
    stay as they are, so a state in `exact` gets no date of entry: fit the result without `exact`.

    Parameters
    ----------
    data
        A table with the covariates. The default is the fitted one. If it has the column of known
        states, the new states agree with them.
    seed
        The same seed gives the same table. With none, each call gives another.
    posterior
        From `sample` or `laplace`, to use one of its draws in place of the estimates.
    state
        The name of the states' column. If the model reads a column of that name, the states go to
        "simulated_state", with a warning.

    Returns
    -------
    DataFrame
        With the table's index and row order.
    """
    rng = generator(seed)
    vector = rng.choice(self._vectors(posterior, None))
    new_rows = NewRows.of(self, table_of(self, data))
    new_rows.report_undetermined("simulation")
    if data is not None:
        check_series(self.model, new_rows.frame)
    new_rows.report_blanks(new_rows.frame, "simulated value")
    allowed = new_rows.series.allowed
    if not self.model.observations and allowed is not None and (allowed.sum(axis=0) == 1).all():
        warn(
            f"{self.model.known_states!r} gives every row's state, so the simulation only repeats "
            "it. For new paths, pass a table in which it is missing after each track's first row."
        )
    name = _state_column(new_rows, state)
    states, values = next(_replicates(new_rows, vector[None], rng))
    _warn_of_undated_entries(new_rows, states)
    table = _table(new_rows, values)
    table[name] = series_of(self).states.take(new_rows.tracks.restore(states))
    return table


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """The result of `predictive_check`.

    Attributes
    ----------
    table
        For each statistic: `observed`; the `median`, `lower` and `upper` of its simulated values;
        and `p_value`, the share of those above the observed one, with ties counted as half. A
        share near 0 or 1 marks a feature of the data that the model doesn't reproduce.
    replicates
        The simulated values, with a row for each simulated table.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table.to_html()


def predictive_check(
    self: FitData,
    statistic: Callable[[pd.DataFrame], Any],
    data: Table | None = None,
    *,
    draws: int = 200,
    level: float = 0.95,
    seed: Seed = 0,
    posterior: Posterior | None = None,
) -> PredictiveCheck:
    """Compare a statistic of the data with its values on tables simulated from the posterior.

    Each simulated table has parameters of its own, the data's covariates and known states, and
    missing values wherever the data have them.

    Parameters
    ----------
    statistic
        A function from a pandas table to a number, or to several as a dict, Series or array.
    data
        A table with the covariates and the observations. The default is the fitted one.
    draws
        How many tables to simulate.
    level
        Of the interval of the simulated values.
    seed
        The same seed gives the same result.
    posterior
        From `sample` or `laplace`. The default is the Laplace approximation.
    """
    check_observed(self.model, "predictive_check")
    if not callable(statistic):
        raise InputError(
            "`statistic` must be a function of a table, such as lambda table: table['y'].max(), "
            f"not {statistic!r:.60}."
        )
    check_count("draws", draws)
    levels, rng = tail_levels(level), generator(seed)
    frame = table_of(self, data)
    missing = _missing(self, bound(self, data).frame)
    observed = _as_numbers(statistic(frame.copy()))
    check_memory(
        f"Keeping {len(observed):,} statistics of {draws:,} simulated tables",
        int(draws) * (_RESULT_BYTES + 32 * (len(observed) + len(self._coefficients))),
        "Lower `draws`.",
    )
    new_rows, vectors = NewRows.of(self, frame), self._vectors(posterior, draws, rng, mirrored=True)
    results = [
        _as_numbers(statistic(_table(new_rows, values, missing)))
        for _, values in _replicates(new_rows, vectors[np.arange(draws) % len(vectors)], rng)
    ]
    replicates = pd.DataFrame([result.reindex(observed.index) for result in results])
    replicates.index = pd.RangeIndex(draws, name="draw")
    if (undefined := replicates.isna().any() | observed.isna()).any():
        warn(
            f"The statistic {undefined.idxmax()!r} is NaN or absent on the data, or on some "
            "simulated tables, which are left out. Make it skip missing values."
        )
    above = (replicates > observed).sum() + (replicates == observed).sum() / 2
    table = {
        "observed": observed,
        "median": replicates.median(),
        "lower": replicates.quantile(levels[0]),
        "upper": replicates.quantile(levels[1]),
        "p_value": (above / replicates.count()).where(observed.notna()),
    }
    return PredictiveCheck(pd.DataFrame(table), replicates)


def _warn_of_undated_entries(new_rows: NewRows, states: np.ndarray) -> None:
    model, series = new_rows.fit.model, new_rows.series
    entered = np.isin(states, [*map(model.states.index, model.exact)])
    entered &= ~series.first & (states != np.roll(states, 1))
    if series.allowed is not None:  # Where the table gives that state, the row is its date.
        entered &= series.allowed.sum(axis=0) > 1
    if entered.any():
        warn(
            f"simulate draws no times of entering {list(model.exact)}: in {entered.sum():,} of the "
            "tracks, that happened at some time before the first row that shows it. To fit these "
            "states, use dataclasses.replace(model, exact=[]), or the rates will be biased."
        )


def _replicates(
    new_rows: NewRows, vectors: np.ndarray, rng: np.random.Generator
) -> Iterator[Replicate]:
    series = new_rows.series
    if is_autoregressive(series.layout):
        batch = max(_BATCH // series.rows, 1)
        for start in range(0, len(vectors), batch):
            yield from _autoregressive_replicates(new_rows, vectors[start : start + batch], rng)
        return
    for vector in vectors:
        values: dict[str, np.ndarray] = {}
        eta = series.predictors(vector)
        states = _path(new_rows, vector, rng)
        for index, variable in enumerate(series.layout.variables):
            own = [np.choose(states, choices) for choices in by_state(variable, eta)]
            values |= new_rows.columns(
                index, variable.law.draw(own, series.emissions[index].y, rng)
            )
        yield states, values


def _path(new_rows: NewRows, vector: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    chain, state_posterior = new_rows.states(new_rows.series.predictors(vector))
    return draw_paths(chain, state_posterior.filtered_probs, 1, rng)[0]


def _first_pairs(new_rows: NewRows, vector: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, the state and dwell with which its track begins."""
    series = new_rows.series
    probs = new_rows.states(series.predictors(vector))[1].filtered_pairs(series.first_rows)
    return choose(probs, rng.random(len(series.first_rows)))[series.first.cumsum() - 1]


def _autoregressive_replicates(
    new_rows: NewRows, vectors: np.ndarray, rng: np.random.Generator
) -> Iterator[Replicate]:
    series = new_rows.series
    paired = series.transitions.dwells > 1 and reads_observations(series.layout, None)
    paths = np.stack([(_first_pairs if paired else _path)(new_rows, x, rng) for x in vectors])
    steps = [(s.rows, s.states, s.values) for s in unroll(new_rows, vectors, paths, rng)]
    order = np.argsort(np.concatenate([rows for rows, _, _ in steps]))
    states = np.hstack([states for _, states, _ in steps])[:, order]
    values = {k: np.hstack([step[2][k] for step in steps])[:, order] for k in steps[0][2]}
    _check_started(new_rows, {name: column[0] for name, column in values.items()})
    for copy in range(len(vectors)):
        yield states[copy], {name: column[copy] for name, column in values.items()}


def _check_started(new_rows: NewRows, values: Mapping[str, np.ndarray]) -> None:
    layout = new_rows.series.layout
    for name, k in sorted(reads(layout, list(layout.groups)).lags):
        if name in values:
            blank = np.logical_and.reduceat(pd.isna(values[name]), new_rows.series.first_rows)
            message = (
                f"An autoregression starts from the table's own values, but {name!r} has none in "
                f"the track {new_rows.tracks.names[blank.argmax()]!r}, so it can't be simulated "
                f"there. Give it in the first {k} row{'s' * (k > 1)} of each track."
            )
            if blank.all():
                raise InputError(message)
            if blank.any():
                warn(message)


def _table(
    new_rows: NewRows,
    values: Mapping[str, np.ndarray],
    missing: Mapping[str, np.ndarray] | None = None,
) -> pd.DataFrame:
    table, fitted = new_rows.frame.copy(), new_rows.fit._binding.frame
    for variable in new_rows.series.layout.variables:
        law = variable.law
        for name in law.columns:
            new = pd.Series(new_rows.tracks.restore(values[name]))
            blank = new_rows.blank_rows(variable, name)
            new = new.mask(blank if missing is None else blank | missing[name])
            table[name] = (_like(new, fitted[name]) if law.discrete else new).array
    return table


def _like(new: pd.Series, old: pd.Series) -> pd.Series:
    """Counts and labels in the type of the user's column, if it can hold them."""
    if (
        isinstance(old.dtype, pd.CategoricalDtype)
        and not new.dropna().isin(old.dtype.categories).all()
    ):
        return new
    try:
        cast = new.astype(old.dtype)
    except (TypeError, ValueError):
        return new
    seen = new.notna()
    return cast if cast.notna().equals(seen) and (cast[seen] == new[seen]).all() else new


def _missing(fit: FitData, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    masks: dict[str, np.ndarray] = {}
    for law in (variable.law for variable in fit._layout.variables):
        y, observed = law.read(frame)
        masks |= {name: ~observed | np.isnan(y[:, k]) for k, name in enumerate(law.columns)}
    return masks


def _state_column(new_rows: NewRows, name: str) -> str:
    layout, model = new_rows.series.layout, new_rows.fit.model
    used = {*track_columns(model.track), model.time, model.known_states}
    used |= reads(layout, list(layout.groups)).columns
    used |= {n for v in layout.variables for n in (*v.law.columns, *v.law.inputs)}
    return state_column(new_rows.frame, used, name)


def state_column(frame: pd.DataFrame, used: Collection[object], asked: str) -> str:
    """The name for simulated states, given the columns that the model reads."""
    if not isinstance(name := asked, str):
        raise InputError(f"`state` must be the name for a column, not {name!r:.60}.")
    while name in used:
        name = f"simulated_{name}"
    if name != asked:
        warn(
            f"The model reads the column {asked!r}, so the simulated states are in {name!r}. "
            "Choose a name for them with state=."
        )
    if name in frame.columns:
        warn(
            f"The simulated states replace the column {name!r} in the new table. To keep it, "
            "give them another name with state=."
        )
    return name


def _as_numbers(result: Any) -> pd.Series:
    try:
        if np.ndim(result) == 0 and not isinstance(result, Mapping):
            return pd.Series({"statistic": float(result)})
        return pd.Series(result, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            "`statistic` must return a number, or a dict, Series or flat array of numbers, not "
            f"{type(result).__name__} {result!r:.60}."
        ) from None
