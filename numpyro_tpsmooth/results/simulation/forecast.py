"""What comes after the last observations.

For forecast distributions and state prediction, see Zucchini, MacDonald and Langrock (2016), Hidden
Markov Models for Time Series, chapter 5.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.markov.paths import choose, draw_paths
from numpyro_tpsmooth.model.binding import Binding
from numpyro_tpsmooth.model.limits import row_bytes
from numpyro_tpsmooth.model.reading import check_series
from numpyro_tpsmooth.model.series import varying_predictors
from numpyro_tpsmooth.results.fit_data import BoundSeries, FitData, bound
from numpyro_tpsmooth.results.inputs import shares, table_of, tail_levels, with_columns
from numpyro_tpsmooth.results.simulation.autoregression import (
    is_autoregressive,
    reads,
    reads_observations,
    unroll,
)
from numpyro_tpsmooth.results.simulation.mixtures import Mixture
from numpyro_tpsmooth.results.simulation.new_rows import NewRows, by_state, response_columns
from numpyro_tpsmooth.runtime.arguments import check_count, generator, is_whole
from numpyro_tpsmooth.runtime.memory import check_memory
from numpyro_tpsmooth.runtime.types import Posterior, Seed, Table, Whole
from numpyro_tpsmooth.tables import column, split_tracks
from numpyro_tpsmooth.tables.tracks import track_columns

_PATHS = 4000
"""How many futures are simulated where formulas read the observations."""
_BLOCK = 2**18
"""About how many components of mixtures are evaluated together."""
_PREDICTOR_BYTES = 200
"""What Python takes for a small array and its name."""

Piece = tuple[np.ndarray, dict[str, np.ndarray]]
"""Some of the new rows, and some of the result's columns there."""


def forecast(
    self: FitData,
    future: Table | Whole,
    *,
    data: Table | None = None,
    level: float = 0.95,
    draws: int = 200,
    seed: Seed = 0,
    posterior: Posterior | None = None,
) -> pd.DataFrame:
    """The states and the observations in the rows that follow each track's last one.

    Given the parameters the result is exact, and it is averaged over draws of them. Whatever
    depends on lags of the observations comes from 4,000 simulated futures.

    Parameters
    ----------
    future
        A table with the covariates of the rows to come, and their tracks if there are several.
        Known states in it are used, and observations are not. If the model needs no covariates, a
        number of steps will do. With `time`, the first gap is that from the track's last row.
    data
        The history to go on from. The default is the fitted table.
    level
        Of the equal-tailed intervals.
    draws
        How many draws of the parameters. Zero holds them at their estimates.
    seed
        For those draws, and any simulated futures.
    posterior
        From `sample` or `laplace`. The default is the Laplace approximation.

    Returns
    -------
    DataFrame
        With the index and row order of `future`. Its columns are the track; `ahead`, the number
        of steps; `prob[state]` for each state; and `y.mean`, `y.lower` and `y.upper` for each
        observed column y, or `y.prob[label]` if it holds labels. The interval is for the
        observation itself. An angle's is an arc round its mean direction, and may pass pi. A
        variable's columns are NaN where its covariates or binomial trials are missing.
    """
    check_count("draws", draws, least=0)
    if posterior is not None and not draws:
        raise InputError("draws=0 holds the parameters at their estimates. Leave out `posterior`.")
    levels, rng, history = tail_levels(level), generator(seed), bound(self, data)
    if is_whole(future, booleans=True):
        check_count("future", future)
        length = int(future) * len(history.tracks.names)
    else:
        future = table = table_of(self, future)
        length = len(table)
    most = draws if posterior is None else min(draws, len(self._vectors(posterior, None)))
    _check_room(history, length, max(int(most), 1))
    table = _future_table(self, history, future)
    new_rows, origins = _new_rows(self, history, table)
    vectors = self._vectors(posterior if draws else None, draws, rng, mirrored=True)

    columns: dict[str, np.ndarray] = {}
    for rows, values in _pieces(new_rows, history, origins, vectors, levels, rng):
        for name, value in values.items():
            columns.setdefault(name, np.empty(len(new_rows.rows)))[rows] = value
    new_rows.report_blanks(table, "forecast")
    for name, lost in new_rows.report_undetermined("forecast").items():
        for end in columns.keys() & {f"{name}.lower", f"{name}.upper"}:
            columns[end][lost] = np.nan
    # Blank rows at the end of the history may have been forecast too.
    wanted = np.argsort(new_rows.tracks.order[new_rows.rows])[-len(table) :]
    tracks = split_tracks(table, self.model.track)
    ahead = np.arange(1, len(table) + 1) - np.repeat(tracks.first_rows, tracks.lengths)
    result = {name: table[name].array for name in track_columns(self.model.track)}
    result["ahead"] = tracks.restore(ahead)
    for prefix in ("prob[", *(f"{name}." for name in response_columns(self._layout))):
        result |= {k: values[wanted] for k, values in columns.items() if k.startswith(prefix)}
    return pd.DataFrame(result, table.index)


def _check_room(history: Binding, rows: int, draws: int) -> None:
    """Every draw's predictors and state probabilities are held for all the rows to come."""
    series, layout = history.series, history.series.layout
    dwells = series.transitions.dwells
    states, varying = series.states, dwells * len(varying_predictors(series.regressions))
    arguments = max((len(variable.law.links) for variable in layout.variables), default=0)
    table = row_bytes(states, varying // dwells, dwells * (rows + series.rows))
    table += 16 * rows * history.frame.shape[1]
    each_draw = 8 * (
        rows * 2 * (states + varying)
        + states * (len(history.tracks.names) + 3 * arguments + 10)
        + 3 * layout.penalties.size
    ) + _PREDICTOR_BYTES * sum(len(group.labels) for group in layout.groups)
    paths = 16 * max(_PATHS, draws) * rows if is_autoregressive(layout) else 0
    check_memory(
        f"A forecast of {rows:,} rows with {draws:,} draw{'s' * (draws > 1)}",
        table + draws * each_draw + paths + 8 * _BLOCK * (3 * arguments + 10),
        "Forecast fewer rows, or lower `draws`.",
    )


def _future_table(fit: FitData, history: Binding, future: Table | Whole) -> pd.DataFrame:
    """The columns that the model reads."""
    layout, model, keys = fit._layout, fit.model, track_columns(fit.model.track)
    used = reads(layout, [g for g in layout.groups if g.labels[0] not in layout.initial]).columns
    used |= {name for v in layout.variables for name in v.law.inputs}
    used |= set() if model.time is None else {model.time}
    needed = [c for c in history.frame if c in used and c not in [*response_columns(layout), *keys]]
    heads = history.frame[keys].iloc[history.tracks.order[history.tracks.first_rows]]
    if is_whole(future, booleans=True):
        if needed:
            raise InputError(f"The model needs {needed} in the rows to come. Give them as a table.")
        return heads.iloc[np.repeat(np.arange(len(heads)), future)].reset_index(drop=True)
    table = table_of(fit, future)
    if len(heads) == 1:
        absent = [key for key in keys if key not in table.columns]
        table = with_columns(table, {key: heads[key].array.repeat(len(table)) for key in absent})
    for name in (*keys, *needed):
        column(table, name)
    for name in split_tracks(table, model.track).names:
        if name not in history.tracks.names:
            raise InputError(
                f"The track {name!r} has no history to go on from; the tracks are "
                f"{list(history.tracks.names)!r:.200}. Give its earlier rows as data=, or use "
                "simulate for a new track."
            )
    check_series(model, table)
    lags = [c for c in table if str(c).startswith("lag(")]
    return table[[*keys, *needed, *lags, *(c for c in table if c == model.known_states)]]


def _new_rows(fit: FitData, history: Binding, table: pd.DataFrame) -> tuple[NewRows, np.ndarray]:
    """The rows to come, and for each of their tracks the history's row before them."""
    rows, tracks = len(history.frame), history.tracks
    frame = pd.concat([history.frame, table])
    try:
        new_rows = NewRows.of(fit, frame)
    except InputError as error:
        note = f"Rows are counted through the history's {rows}, and on through `future`."
        raise InputError(f"{error} ({note})") from None
    coming = np.arange(len(frame)) >= rows
    if is_autoregressive(fit._layout):
        # Blank rows at a track's end leave the next lags unknown, so they are simulated too.
        seen = frame[response_columns(fit._layout)].notna().any(axis=1).to_numpy()[tracks.order]
        latest = np.maximum.reduceat(
            np.where(seen | tracks.first, np.arange(rows), 0), tracks.first_rows
        )
        coming[tracks.order] = np.arange(rows) > np.repeat(latest, tracks.lengths)
    ends = new_rows.tracks.order[new_rows.tracks.first_rows + new_rows.tracks.lengths - 1]
    new_rows = new_rows.ends(
        coming[new_rows.tracks.order] & np.repeat(ends >= rows, new_rows.tracks.lengths)
    )
    before = new_rows.tracks.order[new_rows.rows[new_rows.series.first_rows] - 1]
    return new_rows, np.argsort(tracks.order)[before]


def _pieces(
    new_rows: NewRows,
    history: Binding,
    origins: np.ndarray,
    vectors: np.ndarray,
    levels: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[Piece]:
    series, layout = new_rows.series, new_rows.series.layout
    past = BoundSeries.of(history, new_rows.fit._coefficients)
    befores = [past.state_posterior(past.chain(v)).filtered_pairs(origins) for v in vectors]
    moving = reads_observations(layout, None)
    autoregressive = [
        k
        for k, variable in enumerate(layout.variables)
        if moving or reads_observations(layout, variable)
    ]
    for variable in (layout.variables[k] for k in autoregressive):
        if (blank := new_rows.blank_rows(variable)[new_rows.tracks.order[new_rows.rows]]).any():
            raise InputError(
                f"The forecast of {variable.law.name!r} is simulated row by row, so it needs its "
                f"covariates in {new_rows.where(blank)}, counted through the history and on "
                "through `future`. Give values there."
            )
    if not moving:
        exact = [k for k in range(len(layout.variables)) if k not in autoregressive]
        yield from _exact(new_rows, vectors, befores, exact, levels)
    if not autoregressive:
        return
    counts, paths = shares(max(_PATHS, len(vectors)), len(vectors)), []
    for vector, before, count in zip(vectors, befores, counts, strict=True):
        if moving:
            earlier = choose(before[:, None], rng.random((count, len(origins))))
            paths.append(earlier[:, series.first.cumsum() - 1])
        else:
            chain, state_posterior = new_rows.states(series.predictors(vector), before)
            paths.append(draw_paths(chain, state_posterior.filtered_probs, count, rng))
    copies = np.repeat(vectors, counts, axis=0)
    for step in unroll(new_rows, copies, np.concatenate(paths), rng, resumed=True):
        if moving:
            probs = [(step.states == j).mean(axis=0) for j in range(series.states)]
            yield step.rows, _state_columns(new_rows, np.array(probs))
        for index in autoregressive:
            law, (own, y, lacking) = layout.variables[index].law, step.variables[index]
            if lacking.any():
                raise InputError(
                    f"The forecast of {law.name!r} needs a lag that is missing in the history, at "
                    f"{new_rows.where(step.rows[lacking.any(axis=0)])}. End the history at "
                    "complete rows, with data=, and put the later ones in `future`."
                )
            weights = np.full(lacking.T.shape, 1 / len(copies))
            mixture = Mixture(law, [values.T for values in own], y.swapaxes(0, 1), weights)
            yield step.rows, mixture.describe(levels)


def _exact(
    new_rows: NewRows,
    vectors: np.ndarray,
    befores: list[np.ndarray],
    variables: list[int],
    levels: np.ndarray,
) -> Iterator[Piece]:
    series = new_rows.series
    etas = [series.predictors(vector) for vector in vectors]
    probs = np.stack(
        [new_rows.states(*pair)[1].smoothed_probs for pair in zip(etas, befores, strict=True)]
    )
    yield np.arange(series.rows), _state_columns(new_rows, probs.mean(axis=0))
    others = etas[0].keys() - series.layout.transitions
    eta = {label: np.stack([one[label] for one in etas]) for label in others}
    weights = probs.reshape(-1, series.rows).T / len(vectors)
    for rows in np.array_split(
        np.arange(series.rows), min(weights.size // _BLOCK + 1, series.rows)
    ):
        for index in variables:
            variable, y = series.layout.variables[index], series.emissions[index].y[rows]
            own = [
                np.stack([np.broadcast_to(v, probs[:, 0].shape)[:, rows] for v in values], axis=1)
                for values in by_state(variable, eta)
            ]
            own = [values.reshape(-1, len(rows)).T for values in own]
            y = np.broadcast_to(y[:, None], (*own[0].shape, y.shape[1]))
            columns = Mixture(variable.law, own, y, weights[rows]).describe(levels)
            places, law = new_rows.tracks.order[new_rows.rows[rows]], variable.law
            for key, values in columns.items():
                name = key.rpartition(".")[0] if law.ordered else law.name
                columns[key] = np.where(new_rows.blank_rows(variable, name)[places], np.nan, values)
            yield rows, columns


def _state_columns(new_rows: NewRows, probs: np.ndarray) -> dict[str, np.ndarray]:
    return {f"prob[{state}]": p for state, p in zip(new_rows.fit.model.states, probs, strict=True)}
