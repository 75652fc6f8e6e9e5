"""Each state's share of a variable's marginal law, beside the histogram that it should match."""

from typing import Any

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families import Law
from numpyro_tpsmooth.model.emissions import Emission
from numpyro_tpsmooth.results.inputs import series_of
from numpyro_tpsmooth.results.result import Result
from numpyro_tpsmooth.results.states.decoding import state_probs

_ROWS = 200
"""Over how many rows a law with covariates is averaged."""
_CELLS = 400
_MOST_BARS = 60


def laws_of(fit: Result, site: str | None) -> dict[str, Law]:
    """By observed column."""
    emissions, _ = series_of(fit, None, site).observations
    return {name: emission.law for emission in emissions for name in emission.law.columns}


def density_table(fit: Result, variable: str, bins: Any, site: str | None) -> pd.DataFrame:
    """See `plot.tables.densities`."""
    series = series_of(fit, None, site)
    emissions, eta = series.observations
    emission = next(e for e in emissions if variable in e.law.columns)
    law, column = emission.law, emission.law.columns.index(variable)
    rows = np.flatnonzero(emission.observed & ~np.isnan(emission.y[:, column]))
    values, atoms = emission.y[rows, column], np.array(law.atoms, float)
    atoms = atoms[np.isin(atoms, values)]
    spread = values[~np.isin(values, law.atoms)]
    bars = _edges(spread if len(spread) else values, emission, bins)
    cells = bars
    if not law.discrete:
        inside = [atom for atom in law.atoms if bars[0] < atom < bars[-1]]
        cells = np.union1d(np.linspace(bars[0], bars[-1], _CELLS + 1), inside)

    def part(state: Any, edges: np.ndarray, within: np.ndarray, on: np.ndarray) -> pd.DataFrame:
        left, right = np.r_[edges[:-1], atoms], np.r_[edges[1:], atoms]
        return pd.DataFrame(
            {
                "source": "data" if state is None else "model",
                "state": pd.Series([state] * len(left), dtype=object),
                "value": (left + right) / 2,
                "left": left,
                "right": right,
                "density": np.r_[within / np.diff(edges), on],
            }
        )

    shares = (values[:, None] == atoms).mean(axis=0)
    parts = [part(None, bars, np.histogram(spread, bars)[0] / len(values), shares)]
    probs = state_probs(fit, site=site).to_numpy()[series.tracks.order][rows]
    for j, state in enumerate(series.states):
        less_than, at_most = probs[:, j].mean() * _mean_cdf(
            emission, emission.arguments(eta, j), column, rows, probs[:, j], np.r_[cells, atoms]
        )
        count = len(cells)
        within = np.maximum(less_than[1:count] - at_most[: count - 1], 0)
        parts.append(part(state, cells, within, (at_most - less_than)[count:]))
    table = pd.concat(parts, ignore_index=True)
    if not law.ordered:
        table["value"] = law.to_columns(table[["value"]].to_numpy())[variable].astype(object)
    return table


def _edges(values: np.ndarray, emission: Emission, bins: Any) -> np.ndarray:
    """The histogram's. A long thin tail is left out, since it would squeeze all else."""
    law = emission.law
    if not law.ordered:
        return np.arange(values.max() + 2) - 0.5
    low, high = np.quantile(values, [0.005, 0.995], method="nearest")
    room = (high - low) / 4 or np.inf
    low, high = max(values.min(), low - room), min(values.max(), high + room)
    low, high = (-np.pi, np.pi) if law.angular else (low, high)
    if bins is None:
        bins = _MOST_BARS if law.discrete else int(np.clip(len(values) ** 0.5, 10, _MOST_BARS))
    try:
        edges = np.histogram_bin_edges(values, bins, (low, high))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`bins` must be a count or increasing edges, not {bins!r:.60}."
        ) from error
    if not law.discrete:
        return np.unique(edges)
    if np.ndim(bins):
        return np.unique(np.ceil(edges)) - 0.5
    width = np.ceil((high - low + 1) / (len(edges) - 1))
    return np.arange(low, high + width + 1, width)[: int((high - low) // width) + 2] - 0.5


def _mean_cdf(
    emission: Emission,
    eta: list[np.ndarray],
    column: int,
    rows: np.ndarray,
    weights: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """P(Y < point) and P(Y <= point), averaged over rows that stand for the weighted ones."""
    width = len(emission.law.columns)
    moving = [x[rows] for x in (*eta, *emission.y.T[width:]) if len(x) > 1]
    chosen = rows[:1]
    if moving:
        # Even steps through the rows in the order of their laws leave far less noise than draws.
        order = np.lexsort(moving[::-1])
        total = np.cumsum(weights[order])
        chosen = rows[order][np.searchsorted(total, total[-1] * (np.arange(_ROWS) + 0.5) / _ROWS)]
    y = np.repeat(emission.y[chosen], len(points), axis=0)
    y[:, :width] = np.tile(points, len(chosen))[:, None]
    arguments = [np.repeat(x[chosen], len(points)) if len(x) > 1 else x for x in eta]
    both = np.stack(emission.law.cdf_limits(arguments, y))[..., column]
    return both.reshape(2, len(chosen), len(points)).mean(axis=1)
