"""Refuses a model that is too large, with the figures, before its large arrays are made."""

import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula.syntax import DWELL
from numpyro_tpsmooth.model.layout import Layout
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.memory import check_memory

MAX_COEFFICIENTS = 200_000
"""Over all predictors. Only random effects with many levels can come near it in memory."""
_START_BYTES = 1000
_START_ROWS = 4096


def check_table(transitions: Transitions, frame: pd.DataFrame) -> None:
    """What can be refused before any design is made."""
    states, dwells, rows = len(transitions.model.states), transitions.dwells, len(frame)
    needed, remedy = row_bytes(states, 0, rows * dwells), "Use fewer states or rows"
    if dwells > 1:
        if DWELL in frame.columns:
            raise InputError(
                f"The table has a column {DWELL!r}, but in a series the time spent in a state is "
                "hidden, as the state is. Drop it: only a grid for `predict` takes that column."
            )
        remedy += ", a lower `max_dwell`"
    check_memory(
        f"A model of {states} states on {rows:,} rows", needed, f"{remedy}, or a larger machine."
    )


def check_starts(starts: int, states: int, rows: int) -> None:
    """Each start leaves a record of its path and its end, by which later ones are recognised."""
    check_memory(
        f"Trying {starts:,} starts on {rows:,} rows",
        int(starts) * (_START_BYTES + 8 * states * min(rows, _START_ROWS)),
        "Lower `starts`: a few dozen are usually plenty.",
    )


def check_size(layout: Layout) -> None:
    count = sum(positions.size for _, positions in layout.sites.values())
    if count > MAX_COEFFICIENTS:
        widest = max(layout.groups, key=lambda group: group.positions.size)
        raise InputError(
            f"The model would have {count:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS:,}: {widest.formula!r:.80} has {widest.positions.shape[1]:,} for "
            f"each of {len(widest.labels)} predictors. Lower k, use fewer states, or give the "
            "formula to only some transitions."
        )


def row_bytes(states: int, predictors: int, rows: int) -> int:
    """For a pass over the rows, with this many predictors that have covariates."""
    return 8 * (6 * states**2 + 12 * states + 3 * predictors) * rows
