"""Refuses a fit for whose Hessian there is no memory, before any is taken."""

from numpyro_tpsmooth.likelihood.objective import SeriesObjective
from numpyro_tpsmooth.model.limits import row_bytes
from numpyro_tpsmooth.model.priors import resolve_priors
from numpyro_tpsmooth.model.series import Series
from numpyro_tpsmooth.runtime.memory import check_memory, gigabytes

_HESSIAN_COPIES = 6
_STATIONARY_COPIES = 6
"""Of each track's transition matrix on all pairs of a state and a dwell."""
_PENALTY_COPIES = 4
"""Of an array with a row for each lambda and a column for each coefficient."""


def checked_objective(series: Series) -> SeriesObjective:
    """The objective, if there is the memory to fit it."""
    layout, penalties = series.layout, series.layout.penalties
    objective = SeriesObjective(series, penalties, resolve_priors(layout))
    varying = sum(len(r.labels) for r in series.regressions if not r.constant)
    dwells = series.transitions.dwells
    rows = row_bytes(series.states, varying, series.rows * dwells)
    if dwells > 1 and series.initial.cycle(series) is not None:
        rows += 8 * _STATIONARY_COPIES * len(series.first_rows) * (series.states * dwells) ** 2
    entries = _HESSIAN_COPIES * objective.hessian_entries
    curvature = 8 * (entries + _PENALTY_COPIES * len(penalties.names) * penalties.size)
    check_memory(
        f"This fit, with {gigabytes(curvature)} for its {penalties.size:,} coefficients and "
        f"{gigabytes(rows)} for its {series.rows:,} rows,",
        curvature + rows,
        "Lower k, use fewer states, terms or rows, or use a larger machine.",
    )
    return objective
