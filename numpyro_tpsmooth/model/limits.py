"""Refuses a model that is too large, with the figures, before its large arrays are made."""

import math

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.memory import check_memory, gigabytes
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.objective import SeriesObjective
from numpyro_tpsmooth.model.priors import resolve_priors
from numpyro_tpsmooth.model.series import Series

MAX_COEFFICIENTS = 200_000
"""Over all predictors. Only random effects with many levels can come near it in memory."""
_HESSIAN_COPIES = 6
_PENALTY_COPIES = 4
"""Of an array with a row for each lambda and a column for each coefficient."""
_START_BYTES = 1000
_START_ROWS = 4096


def check_rows(states: int, rows: int) -> None:
    """What can be refused before any design is made."""
    check_memory(
        f"A model of {states} states on {rows:,} rows",
        row_bytes(states, 0, rows),
        "Use fewer states or rows, or a larger machine.",
    )


def check_starts(starts: int, states: int, rows: int) -> None:
    """Each start leaves a record of its path and its end, by which later ones are recognised."""
    check_memory(
        f"Trying {starts:,} starts on {rows:,} rows",
        int(starts) * (_START_BYTES + 8 * states * min(rows, _START_ROWS)),
        "Lower `starts`: a few dozen are usually plenty.",
    )


def check_size(layout: Layout) -> None:
    count = sum(math.prod(site.shape) for group in layout.groups for site in group.sites)
    if count > MAX_COEFFICIENTS:
        widest = max(layout.groups, key=lambda group: group.positions.size)
        raise InputError(
            f"The model would have {count:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}: {widest.formula!r:.80} has {widest.positions.shape[1]:,} for "
            f"each of {len(widest.labels)} predictors. Lower k, use fewer states, or give the "
            "formula to only some transitions."
        )


def checked_objective(series: Series) -> SeriesObjective:
    """The objective, if there is the memory to fit it."""
    layout, penalties = series.layout, series.layout.penalties
    objective = SeriesObjective(series, penalties, resolve_priors(layout))
    varying = sum(len(r.labels) for r in series.regressions if not r.constant)
    rows = row_bytes(series.states, varying, series.rows)
    entries = _HESSIAN_COPIES * objective.hessian_entries
    curvature = 8 * (entries + _PENALTY_COPIES * len(penalties.names) * penalties.size)
    check_memory(
        f"This fit, with {gigabytes(curvature)} for its {penalties.size:,} coefficients and "
        f"{gigabytes(rows)} for its {series.rows:,} rows,",
        curvature + rows,
        "Lower k, use fewer states, terms or rows, or use a larger machine.",
    )
    return objective


def row_bytes(states: int, predictors: int, rows: int) -> int:
    """For a pass over the rows, with this many predictors that have covariates."""
    return 8 * (6 * states**2 + 12 * states + 3 * predictors) * rows
